"""Trust-region Newton steps with the exact gradient and average-information curvature.

The curvature in a chart's coordinates is the criterion's own, along the chart's directions,
plus the gradient times the chart's bending. The second part is what leads off a false
boundary solution, and what makes convergence to a true one fast.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mixedformula._types import Bools, Floats
from mixedformula.optimize.problem import (
    MATTERS,
    CountedCriterion,
    Evaluation,
    OptimalityCheck,
    Outcome,
    Position,
)
from mixedformula.optimize.trust import trust_step

_FIRST_RADIUS, _LARGEST_RADIUS = 1.0, 10.0
# A relative step this small changes no printed digit.
_NEGLIGIBLE = 3e-7
# Recent steps, within this distance, correct the approximate curvature.
_MEMORY, _NEAR = 6, 0.2
# How fast the true curvature changes, relatively, with distance.
_DRIFT = 5.0
# Unless the user sets a budget of evaluations.
_MOST_ITERATIONS = 500
# Within this share of a large step, the quadratic model predicts the end of a descent well. It is
# taken to be a known minimum if the prediction misses that by under this share of what is left.
_SHORT_STEP, _SAME_MINIMUM = 0.2, 0.1


@dataclass(frozen=True)
class Visit:
    """An earlier point, its derivatives, and the length of the step that left it."""

    covariance: Floats
    unbounded: Floats
    covariance_gradient: Floats
    unbounded_gradient: Floats
    length: float = 0.0


class QuadraticModel:
    """The quadratic model at a point, in coordinates where a step of 1 is large."""

    def __init__(
        self, position: Position, evaluation: Evaluation, unbounded_units: Floats, past: list[Visit]
    ) -> None:
        chart = position.chart
        self.here = Visit(
            chart.root @ chart.root.T,
            position.unbounded,
            evaluation.covariance_gradient,
            evaluation.unbounded_gradient,
        )
        path = [*past, self.here]
        own = chart.directions()
        moves = [after.covariance - before.covariance for before, after in zip(past, path[1:])]  # noqa: B905
        directions = np.concatenate([own, moves]) if past else own
        flat = directions.reshape(len(directions), -1)
        hessian = evaluation.information(directions)
        gradient = np.concatenate(
            [flat @ self.here.covariance_gradient.ravel(), self.here.unbounded_gradient]
        )
        count = len(own)
        if past:
            _correct(hessian, flat, path)
            keep = np.r_[:count, len(flat) : len(gradient)]
            hessian, gradient = hessian[keep[:, None], keep], gradient[keep]
        hessian[:count, :count] += chart.curvature(self.here.covariance_gradient)
        self.units = np.concatenate([chart.units(), unbounded_units])
        self.gradient = gradient * self.units
        self.hessian = hessian * self.units[:, None] * self.units

    def step(self, radius: float) -> tuple[Floats, float]:
        """The best step within a radius, and its predicted decrease."""
        return trust_step(self.gradient, self.hessian, radius)

    def check(self, remaining: float) -> OptimalityCheck:
        """The first- and second-order conditions here."""
        least = float(np.linalg.eigvalsh(self.hessian)[0])
        return OptimalityCheck(remaining, float(np.abs(self.gradient).max()), least)


def _correct(hessian: Floats, flat: Floats, path: list[Visit]) -> None:
    """Symmetric rank-one updates in place; the last rows of `flat` are the path's steps.

    They are made on the covariance itself, which is the same in every chart. There the true
    curvature can be negative, so BFGS would not do.
    """
    steps = len(path) - 1
    for k, (before, after) in enumerate(zip(path, path[1:])):  # noqa: B905, RUF007
        step = np.zeros(len(hessian))
        step[len(flat) - steps + k], step[len(flat) :] = 1, after.unbounded - before.unbounded
        change = np.concatenate(
            [
                flat @ (after.covariance_gradient - before.covariance_gradient).ravel(),
                after.unbounded_gradient - before.unbounded_gradient,
            ]
        )
        expected = hessian @ step
        error = change - expected
        # A mismatch that the distance alone explains says nothing about the curvature here.
        distance = sum(visit.length for visit in path[k:])
        if abs(error @ step) > _DRIFT * distance * abs(expected @ step):
            hessian += error[:, None] * (error / (error @ step))


def is_closing_in(
    excess: Floats | float,
    predicted: Floats | float,
    length: Floats | float,
    radius: Floats | float,
) -> Bools:
    """Whether a short Newton step is predicted to end at a value that is `excess` lower."""
    is_short = length < _SHORT_STEP * np.minimum(radius, 1)
    return is_short & (np.abs(excess - predicted) < _SAME_MINIMUM * excess)


def newton(
    problem: CountedCriterion, position: Position, tol: float, known_minima: Sequence[float] = ()
) -> Outcome | None:
    """Descend until the predicted decrease is below `tol`; None if the start is not finite.

    The descent also ends once it is closing in on one of the values in `known_minima`.
    """
    evaluation = problem.at(position)
    if evaluation is None:
        return None
    problem.report(0, evaluation.value, position)
    radius, iterations, last = _FIRST_RADIUS, 0, np.inf
    walls = 0  # trials that could not be computed
    past: list[Visit] = []
    model = QuadraticModel(position, evaluation, problem.criterion.unbounded_units, past)
    while True:
        step, predicted = model.step(radius)
        length = float(np.sqrt(step @ step))
        unseen = predicted < evaluation.noise
        if predicted < tol or length < _NEGLIGIBLE or (unseen and predicted > 0.9 * last):
            blocked = walls > 3 and (beyond := model.step(0.1)[1]) > MATTERS
            check = model.check(beyond if blocked else max(predicted, 0.0))
            reason = "no further step can be computed" if blocked else "no step can gain more"
            return Outcome(position, evaluation, iterations, reason, True, check, blocked)
        excesses = (evaluation.value - minimum for minimum in known_minima)
        if any(is_closing_in(excess, predicted, length, radius) for excess in excesses):
            return Outcome(position, evaluation, iterations, "it led to a known minimum", False)
        if problem.exhausted or (iterations >= _MOST_ITERATIONS and problem.budget == np.inf):
            reason = "maxfun evaluations" if problem.exhausted else f"{iterations} iterations"
            return Outcome(position, evaluation, iterations, f"stopped after {reason}", False)
        target = position.moved(step * model.units)
        trial = problem.at(target)
        walls += trial is None
        gain = -np.inf if trial is None else evaluation.value - trial.value
        # Below the value's rounding error the gradient is the better guide.
        ratio = 0.5 if unseen and gain > -evaluation.noise else gain / predicted
        if ratio < 0.25:
            radius = length / 4
        elif ratio > 0.75:
            radius = min(max(radius, 2 * length), _LARGEST_RADIUS)
        if trial is None or ratio <= 0:
            if past:  # the corrections misled
                past = []
                model = QuadraticModel(
                    position, evaluation, problem.criterion.unbounded_units, past
                )
            continue
        here = model.here
        past.append(
            Visit(
                here.covariance,
                here.unbounded,
                here.covariance_gradient,
                here.unbounded_gradient,
                length,
            )
        )
        while len(past) > _MEMORY or sum(visit.length for visit in past) > _NEAR:
            del past[0]
        position, evaluation, last = target, trial, predicted
        iterations += 1
        problem.report(iterations, evaluation.value, position)
        model = QuadraticModel(position, evaluation, problem.criterion.unbounded_units, past)
