"""A whole search: several starts, the boundary made exact, and the optimality check."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from mixedformula._types import Floats
from mixedformula.covariance import JointStructure
from mixedformula.errors import FitError
from mixedformula.optimize.external import NLOPT, SCIPY, external
from mixedformula.optimize.newton import Model, newton
from mixedformula.optimize.problem import (
    MATTERS,
    Check,
    Counted,
    Criterion,
    Observer,
    Outcome,
    Position,
)

OPTIMIZERS = ("newton", *SCIPY, *NLOPT)

_TIGHT, ROUGH = 1e-10, 1e-5
# Evaluations that the optimality check may spend.
_PROBE = 30
# Less curvature than this, or an SD below this share of its resolution, calls for more starts.
SHARP, NEAR = 5.0, 0.1
# Further starts may cost this many flops for each evaluation, in all.
_START_BUDGET = 6e8
# What the interpreter spends on one evaluation, counted in flops.
_OVERHEAD = 2e7


@dataclass(frozen=True)
class Settings:
    """The optimizer's options; None leaves `maxfun` unlimited and `n_starts` to the search."""

    optimizer: str = "newton"
    maxfun: int | None = None
    tol: float = _TIGHT
    n_starts: int | None = None


@dataclass(frozen=True)
class Record:
    """How a search went.

    Attributes
    ----------
    iterations : int
        Those of the run that won.
    evaluations, starts : int
        Over all runs.
    """

    optimizer: str
    message: str
    iterations: int
    evaluations: int
    starts: int
    check: Check

    @property
    def converged(self) -> bool:
        """Whether what remains to be gained is too small to matter."""
        return self.check.remaining <= MATTERS


def minimize(
    criterion: Criterion, start: Position, settings: Settings, observer: Observer | None = None
) -> tuple[Outcome, Record]:
    """Find the least value of a criterion.

    Raises
    ------
    FitError
        If the criterion cannot be computed at the start.
    """
    problem = Counted(criterion, settings.maxfun or np.inf, observer)
    own = settings.optimizer == "newton"
    run = partial(newton if own else partial(external, name=settings.optimizer), problem)
    best = run(start, settings.tol)
    if best is None:
        raise FitError(
            "The criterion cannot be computed at the starting values. If you gave `start`, leave "
            "it out or bring it nearer to the data's scale; otherwise check for extreme values."
        )
    rivals = _rival_starts(criterion, best) if settings.n_starts != 1 else []
    starts, spread = 1, chain(rivals, _spread_starts(criterion, best.position))
    wanted = settings.n_starts or (len(rivals) + _starts_needed(criterion, best) if own else 1)
    while starts < wanted and not problem.exhausted:
        # Most starts come back to the same optimum, and need not be polished to show it.
        other, starts = (
            run(next(spread), max(settings.tol, ROUGH) if own else settings.tol),
            starts + 1,
        )
        if other is not None and _better(other, best):
            best = _polished(problem, other, settings.tol) if own else other
    if own and not (best.finished or problem.exhausted):
        # Newton's method crawls where its approximate curvature is far too high; BFGS learns it.
        other = external(problem, best.position, settings.tol, "BFGS")
        if other is not None and _better(other, best):
            best = _polished(problem, other, settings.tol)
    best = _snapped(problem, best)
    if not (own and best.finished and settings.tol <= _TIGHT):
        best = _checked(criterion, best)
        if not own and best.check.remaining > MATTERS and not problem.exhausted:
            # Try again, a step away from whatever held the optimizer.
            again = run(_nudged(criterion, best), settings.tol)
            if again is not None and _better(again, best):
                best = _checked(criterion, _snapped(problem, again))
    record = Record(
        settings.optimizer, best.message, best.iterations, problem.evaluations, starts, best.check
    )
    return best, record


def _better(new: Outcome, old: Outcome) -> bool:
    return new.evaluation.value < old.evaluation.value - max(
        1e-8, old.evaluation.noise + new.evaluation.noise
    )


def _polished(problem: Counted, rough: Outcome, tol: float) -> Outcome:
    fine = None if problem.exhausted else newton(problem, rough.position, tol)
    if fine is None:
        return replace(rough, finished=False)
    return replace(fine, iterations=rough.iterations + fine.iterations)


def _starts_needed(criterion: Criterion, first: Outcome) -> int:
    """One where the data pin the covariance down inside its bounds; else as many as are cheap."""
    chart = first.position.chart
    inside = chart.snapped(NEAR) is chart and chart.smallest_spread() > 0
    if inside and first.check.curvature > SHARP and not criterion.structure.entangled:
        return 1
    return 1 + max(further_starts(criterion.structure, criterion.flops), 4 * chart.hides_descent())


def further_starts(joint: JointStructure, flops: float) -> int:
    """As many as are useful, and cheap at this cost of an evaluation."""
    return min(int(_START_BUDGET / (flops + _OVERHEAD)), 6 * len(joint.lower) - 2)


def _theta(joint: JointStructure, roots: Sequence[Floats]) -> Floats:
    return joint.nearest(joint.assemble([root @ root.T for root in roots]))


def sized_starts(joint: JointStructure, sizes: Sequence[float]) -> Iterator[Floats]:
    """Uncorrelated effects, each of some multiple of its term's resolution."""
    terms = list(zip(joint.structures, joint.resolutions, strict=True))
    return (
        _theta(joint, [np.eye(own.size) * size * unit for own, unit in terms]) for size in sizes
    )


def random_starts(joint: JointStructure) -> Iterator[Floats]:
    """Covariances of every size and orientation, the same ones for every fit.

    Local optima differ in which axes have collapsed, so each axis starts either large or small.
    """
    rng = np.random.default_rng(0)
    while True:
        roots = []
        for own, resolution in zip(joint.structures, joint.resolutions, strict=True):
            large = rng.random(own.size) < 0.5
            spreads = resolution * np.where(large, 10 ** rng.uniform(0, 2, own.size), 0.1)
            roots.append(own.random_axes(rng) * spreads)
        yield _theta(joint, roots)


def _rival_starts(criterion: Criterion, first: Outcome) -> list[Position]:
    """Those that the criterion itself suggests, if it can."""
    joint, position = criterion.structure, first.position
    suggest = getattr(first.evaluation, "rivals", None)
    return [
        Position(joint.chart(joint.nearest(own)), position.free)
        for own in (suggest(position.chart.root) if suggest else ())
    ]


def _spread_starts(criterion: Criterion, first: Position) -> Iterator[Position]:
    joint = criterion.structure
    sized = map(joint.chart, sized_starts(joint, criterion.start_sizes))
    for chart in chain(sized, first.chart.collapsed(), map(joint.chart, random_starts(joint))):
        yield Position(chart, first.free)


def _snapped(problem: Counted, outcome: Outcome) -> Outcome:
    """Set to exactly zero what is zero at the optimum."""
    tried = outcome.position.chart
    for fraction in (1e-2, 1e-4):
        chart = outcome.position.chart.snapped(fraction)
        if chart is outcome.position.chart or np.array_equal(chart.root, tried.root):
            continue
        position, tried = Position(chart, outcome.position.free), chart
        evaluation = problem.at(position)
        allowed = outcome.evaluation.value + max(1e-9, outcome.evaluation.noise)
        if evaluation is not None and evaluation.value <= allowed:
            return replace(outcome, position=position, evaluation=evaluation)
    return outcome


def _checked(criterion: Criterion, outcome: Outcome) -> Outcome:
    """Judge an end point by what Newton's method really gains from it, on a budget of its own."""
    gains = [0.0]
    for position in filter(None, (outcome.position, _shrunk(outcome.position))):
        if (probe := newton(Counted(criterion, _PROBE, None), position, _TIGHT)) is not None:
            gains.append(outcome.evaluation.value - probe.evaluation.value)
    model = Model(outcome.position, outcome.evaluation, criterion.free_units, [])
    return replace(outcome, check=model.check(max(gains)))


def _shrunk(position: Position) -> Position | None:
    """Toward an infinite theta the criterion can level off, and hide that it falls further in."""
    chart = position.chart.shrunk()
    return None if chart is None else Position(chart, position.free)


def _nudged(criterion: Criterion, outcome: Outcome) -> Position:
    model = Model(outcome.position, outcome.evaluation, criterion.free_units, [])
    return _shrunk(outcome.position) or outcome.position.moved(model.step(0.3)[0] * model.units)
