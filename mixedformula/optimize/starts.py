"""Where the search starts again, once it has reached a first minimum.

There are two sources of further starts. Every minimum is tested for parts of the data that
disagree with it, which suggests starts (`engine/other_minima.py`). And where the data say little
about the covariance, chance alone makes other minima, so starts are spread over all covariances.
"""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from mixedformula._types import Bools, Floats
from mixedformula.covariance import JointStructure
from mixedformula.optimize import tuning
from mixedformula.optimize.problem import Criterion, Outcome, Position


def suggested_starts(criterion: Criterion, outcome: Outcome) -> list[Position]:
    """Return the starts that the criterion's test for other minima suggests at `outcome`."""
    joint, position = criterion.structure, outcome.position
    try:
        with np.errstate(all="ignore"):
            suggestions = outcome.evaluation.other_starts(position.chart.root, position.unbounded)
    except np.linalg.LinAlgError:  # Rounding error spoils the test, so look far and wide instead.
        thetas = sized_starts(joint, tuning.FALLBACK_START_SIZES)
        return [Position(joint.chart(theta), position.unbounded) for theta in thetas]
    return [
        Position(joint.chart(joint.nearest(_off_the_boundary(joint, template))), unbounded)
        for template, unbounded in suggestions
    ]


def _off_the_boundary(joint: JointStructure, template: Floats) -> Floats:
    """Return `template` made positive definite, as the terms that were not tested may not be."""
    floors = [
        np.eye(structure.size) * (tuning.LEAST_START_SD * resolution) ** 2
        for structure, resolution in zip(joint.structures, joint.resolutions, strict=True)
    ]
    # Beside a huge variance the floor would be lost in rounding, so a relative one is added too.
    return template + joint.assemble(floors) + 1e-9 * np.diag(template.diagonal())


def is_settled(joint: JointStructure, inside: Bools | bool, curvature: Floats | float) -> Bools:
    """Return whether the data determine a minimum so well that it needs no spread starts.

    `inside` says that no spread is near zero, and `curvature` is the Hessian's least eigenvalue.
    """
    is_sharp = np.greater(curvature, tuning.SHARP_CURVATURE)
    return is_sharp & inside & (not joint.has_competing_effects)


def spread_starts_needed(criterion: Criterion, first: Outcome) -> int:
    """Return 0 if the minimum `first` is settled, and else as many spread starts as are cheap."""
    if not criterion.structure.size:
        return 0
    chart = first.position.chart
    inside = chart.snapped(tuning.NEAR_BOUNDARY) is chart and chart.smallest_spread() > 0
    if is_settled(criterion.structure, inside, first.check.curvature):
        return 0
    count = affordable_starts(criterion.structure, criterion.flops)
    return max(count, tuning.LEAST_STARTS_IF_HIDDEN) if chart.may_hide_descent() else count


def affordable_starts(joint: JointStructure, flops: float) -> int:
    """Return as many spread starts as are useful, and cheap if an evaluation costs `flops`."""
    useful = min(tuning.STARTS_PER_PARAMETER * len(joint.lower) - 2, tuning.MOST_STARTS)
    return min(int(tuning.START_BUDGET / (flops + tuning.EVALUATION_OVERHEAD)), useful)


def spread_starts(criterion: Criterion, first: Position) -> Iterator[Position]:
    """Yield large and small starts, `first` with an axis lost, and then random ones for ever."""
    joint = criterion.structure
    if not joint.size:  # With no random terms there is no covariance to vary.
        return
    sized = map(joint.chart, sized_starts(joint, criterion.start_sizes))
    collapsed = first.chart.collapsed(tuning.COLLAPSED_SPREAD, tuning.TIED_SPREADS)
    for chart in chain(sized, collapsed, map(joint.chart, random_starts(joint))):
        yield Position(chart, first.unbounded)


def _theta(joint: JointStructure, roots: Sequence[Floats]) -> Floats:
    """Return the theta nearest to the covariances that have these roots, one for each term."""
    return joint.nearest(joint.assemble([root @ root.T for root in roots]))


def sized_starts(joint: JointStructure, sizes: Sequence[float]) -> Iterator[Floats]:
    """Yield uncorrelated effects whose SDs are each of `sizes` times their term's resolution."""
    terms = list(zip(joint.structures, joint.resolutions, strict=True))
    for size in sizes:
        yield _theta(
            joint, [np.eye(structure.size) * size * resolution for structure, resolution in terms]
        )


def random_starts(joint: JointStructure) -> Iterator[Floats]:
    """Yield covariances of every size and orientation, the same ones for every fit.

    Local optima differ in which axes have collapsed, so each axis starts either large or small.
    """
    rng = np.random.default_rng(0)
    while True:
        roots = []
        for structure, resolution in zip(joint.structures, joint.resolutions, strict=True):
            large = rng.random(structure.size) < 0.5
            sizes = 10 ** rng.uniform(0, tuning.RANDOM_DECADES, structure.size)
            spreads = resolution * np.where(large, sizes, tuning.SMALL_RANDOM_SD)
            roots.append(structure.random_axes(rng) * spreads)
        yield _theta(joint, roots)
