"""Where the search starts again, once it has found a first minimum.

There are two sources of further starts. Every minimum is tested for parts of the data that
disagree with it, which suggests starts (`engine/other_minima.py`). And where the data say little
about the covariance, chance alone makes other minima, so starts are spread over all covariances.
"""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from mixedformula._types import Floats
from mixedformula.covariance import JointStructure
from mixedformula.optimize.problem import Criterion, Outcome, Position

# Less curvature than this, or an SD below this share of its resolution, calls for spread starts.
SHARP, NEAR = 5.0, 0.1
# Spread starts may cost this many flops for each evaluation, in all, and be this many at most.
_START_BUDGET, _MOST_STARTS = 1e9, 30
# What the interpreter spends on one evaluation, counted in flops.
_OVERHEAD = 2e7


def suggested_starts(criterion: Criterion, outcome: Outcome) -> list[Position]:
    """Return the starts that the criterion's own test for other minima suggests, if it has one."""
    joint, position = criterion.structure, outcome.position
    if (suggest := getattr(outcome.evaluation, "other_starts", None)) is None:
        return []
    try:
        with np.errstate(all="ignore"):
            suggestions = suggest(position.chart.root, position.unbounded)
    except np.linalg.LinAlgError:  # rounding error spoils the test, so look everywhere instead
        return [
            Position(joint.chart(t), position.unbounded) for t in sized_starts(joint, (30.0, 0.1))
        ]
    # The terms that a suggestion leaves as they are may be singular, and a start must not be.
    pairs = zip(joint.structures, joint.resolutions, strict=True)
    floor = joint.assemble([np.eye(s.size) * (0.03 * resolution) ** 2 for s, resolution in pairs])
    return [
        Position(joint.chart(joint.nearest(t + floor + 1e-9 * np.diag(t.diagonal()))), unbounded)
        for t, unbounded in suggestions
    ]


def spread_starts_needed(criterion: Criterion, first: Outcome) -> int:
    """Return 0 if the data pin down a covariance that is not singular, else all that are cheap."""
    chart = first.position.chart
    inside = chart.snapped(NEAR) is chart and chart.smallest_spread() > 0
    if inside and first.check.curvature > SHARP and not criterion.structure.has_competing_effects:
        return 0
    count = affordable_starts(criterion.structure, criterion.flops)
    return max(count, 4) if chart.may_hide_descent() else count


def affordable_starts(joint: JointStructure, flops: float) -> int:
    """Return as many spread starts as are useful, and cheap at this cost of an evaluation."""
    useful = min(6 * len(joint.lower) - 2, _MOST_STARTS)
    return min(int(_START_BUDGET / (flops + _OVERHEAD)), useful)


def spread_starts(criterion: Criterion, first: Position) -> Iterator[Position]:
    """Yield large and small starts, `first` with an axis lost, and then random ones for ever."""
    joint = criterion.structure
    sized = map(joint.chart, sized_starts(joint, criterion.start_sizes))
    for chart in chain(sized, first.chart.collapsed(), map(joint.chart, random_starts(joint))):
        yield Position(chart, first.unbounded)


def _theta(joint: JointStructure, roots: Sequence[Floats]) -> Floats:
    return joint.nearest(joint.assemble([root @ root.T for root in roots]))


def sized_starts(joint: JointStructure, sizes: Sequence[float]) -> Iterator[Floats]:
    """Yield uncorrelated effects whose SDs are each of `sizes` times their term's resolution."""
    terms = list(zip(joint.structures, joint.resolutions, strict=True))
    for size in sizes:
        yield _theta(joint, [np.eye(s.size) * size * resolution for s, resolution in terms])


def random_starts(joint: JointStructure) -> Iterator[Floats]:
    """Yield covariances of every size and orientation, the same ones for every fit.

    Local optima differ in which axes have collapsed, so each axis starts either large or small.
    """
    rng = np.random.default_rng(0)
    while True:
        roots = []
        for structure, resolution in zip(joint.structures, joint.resolutions, strict=True):
            large = rng.random(structure.size) < 0.5
            spreads = resolution * np.where(large, 10 ** rng.uniform(0, 2, structure.size), 0.1)
            roots.append(structure.random_axes(rng) * spreads)
        yield _theta(joint, roots)
