"""A whole search: several starts, the boundary made exact, and the optimality check."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from mixedformula.errors import FitError
from mixedformula.optimize.external import NLOPT, SCIPY, external
from mixedformula.optimize.newton import QuadraticModel, newton
from mixedformula.optimize.problem import (
    MATTERS,
    CountedCriterion,
    Criterion,
    Observer,
    OptimalityCheck,
    Outcome,
    Position,
)
from mixedformula.optimize.starts import spread_starts, spread_starts_needed, suggested_starts

OPTIMIZERS = ("newton", *SCIPY, *NLOPT)

_TIGHT, ROUGH = 1e-10, 1e-5
# Evaluations that the optimality check may spend.
_PROBE = 30
# Each lower minimum is tested for others in its turn, but a criterion with no minimum must stop.
_MOST_TESTED_MINIMA = 4


@dataclass(frozen=True)
class SearchSettings:
    """The optimizer's options; None leaves `maxfun` unlimited and `n_starts` to the search."""

    optimizer: str = "newton"
    maxfun: int | None = None
    tol: float = _TIGHT
    n_starts: int | None = None


@dataclass(frozen=True)
class OptimizerSummary:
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
    check: OptimalityCheck

    @property
    def converged(self) -> bool:
        """Whether what remains to be gained is too small to matter."""
        return self.check.remaining <= MATTERS


def minimize(
    criterion: Criterion,
    start: Position,
    settings: SearchSettings,
    observer: Observer | None = None,
) -> tuple[Outcome, OptimizerSummary]:
    """Find the least value of a criterion.

    Raises
    ------
    FitError
        If the criterion cannot be computed at the start.
    """
    problem = CountedCriterion(criterion, settings.maxfun or np.inf, observer)
    own = settings.optimizer == "newton"
    run = partial(newton if own else partial(external, name=settings.optimizer), problem)
    best = run(start, settings.tol)
    if best is None:
        raise FitError(
            "The criterion cannot be computed at the starting values. If you gave `start`, leave "
            "it out or bring it nearer to the data's scale; otherwise check for extreme values."
        )
    best, starts = _restarted(problem, best, settings)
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
    record = OptimizerSummary(
        settings.optimizer, best.message, best.iterations, problem.evaluations, starts, best.check
    )
    return best, record


def _better(new: Outcome, old: Outcome) -> bool:
    return new.evaluation.value < old.evaluation.value - max(
        1e-8, old.evaluation.noise + new.evaluation.noise
    )


def _polished(problem: CountedCriterion, rough: Outcome, tol: float) -> Outcome:
    fine = None if problem.exhausted else newton(problem, rough.position, tol)
    if fine is None:
        return replace(rough, finished=False)
    return replace(fine, iterations=rough.iterations + fine.iterations)


def _restarted(
    problem: CountedCriterion, best: Outcome, settings: SearchSettings
) -> tuple[Outcome, int]:
    """Run the optimizer from further starts; return the best end, and the number of starts."""
    criterion, is_newton = problem.criterion, settings.optimizer == "newton"
    if settings.n_starts == 1:
        return best, 1
    count = settings.n_starts or (spread_starts_needed(criterion, best) if is_newton else 0)
    spread = islice(spread_starts(criterion, best.position), count)
    suggested, starts, known_minima = suggested_starts(criterion, best), 1, [best.evaluation.value]
    while starts != settings.n_starts and not problem.exhausted:
        if (position := suggested.pop() if suggested else next(spread, None)) is None:
            break
        starts += 1
        if is_newton:
            # Most starts come back to the same optimum, and need not be polished to show it.
            other = newton(problem, position, max(settings.tol, ROUGH), known_minima)
        else:
            other = external(problem, position, settings.tol, settings.optimizer)
        if other is None or not _better(other, best):
            continue
        is_new_minimum = other.evaluation.value < best.evaluation.value - MATTERS
        best = _polished(problem, other, settings.tol) if is_newton else other
        if is_new_minimum and len(known_minima) < _MOST_TESTED_MINIMA:
            known_minima.append(best.evaluation.value)
            suggested += suggested_starts(criterion, best)
    return best, starts


def _snapped(problem: CountedCriterion, outcome: Outcome) -> Outcome:
    """Set to exactly zero what is zero at the optimum."""
    tried = outcome.position.chart
    for fraction in (1e-2, 1e-4):
        chart = outcome.position.chart.snapped(fraction)
        if chart is outcome.position.chart or np.array_equal(chart.root, tried.root):
            continue
        position, tried = Position(chart, outcome.position.unbounded), chart
        evaluation = problem.at(position)
        allowed = outcome.evaluation.value + max(1e-9, outcome.evaluation.noise)
        if evaluation is not None and evaluation.value <= allowed:
            return replace(outcome, position=position, evaluation=evaluation)
    return outcome


def _checked(criterion: Criterion, outcome: Outcome) -> Outcome:
    """Judge an end point by what Newton's method really gains from it, on a budget of its own."""
    gains = [0.0]
    for position in filter(None, (outcome.position, _shrunk(outcome.position))):
        if (
            probe := newton(CountedCriterion(criterion, _PROBE, None), position, _TIGHT)
        ) is not None:
            gains.append(outcome.evaluation.value - probe.evaluation.value)
    model = QuadraticModel(outcome.position, outcome.evaluation, criterion.unbounded_units, [])
    return replace(outcome, check=model.check(max(gains)))


def _shrunk(position: Position) -> Position | None:
    """Toward an infinite theta the criterion can level off, and hide that it falls further in."""
    chart = position.chart.shrunk()
    return None if chart is None else Position(chart, position.unbounded)


def _nudged(criterion: Criterion, outcome: Outcome) -> Position:
    model = QuadraticModel(outcome.position, outcome.evaluation, criterion.unbounded_units, [])
    return _shrunk(outcome.position) or outcome.position.moved(model.step(0.3)[0] * model.units)
