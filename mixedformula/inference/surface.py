"""The deviance over all parameters, and its minimum with any one of them held."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from mixedformula._types import Floats
from mixedformula.covariance import JointChart
from mixedformula.covariance.pinned import pinned_chart
from mixedformula.engine.conditioning import triangular_inverse
from mixedformula.engine.unprofiled import UnprofiledCriterion
from mixedformula.inference.generalized import GeneralizedEstimates, criterion_of
from mixedformula.inference.parameters import Parameter
from mixedformula.inference.record import Estimates, LinearEstimates
from mixedformula.optimize.newton import newton
from mixedformula.optimize.problem import Counted, Criterion, Evaluation, Position

_TOLERANCE, _MOST_EVALUATIONS = 1e-8, 200


class _Restricted:
    """A criterion whose free parameters are `origin` plus a combination of the columns `span`."""

    start_sizes: tuple[float, ...] = ()

    def __init__(self, whole: Criterion, origin: Floats, span: Floats) -> None:
        self.whole, self.origin, self.span = whole, origin, span
        self.structure, self.flops = whole.structure, whole.flops
        self.free_units: Floats = np.ones(span.shape[1])

    def evaluate(self, root: Floats, free: Floats) -> Evaluation:
        return _Projected(self.whole.evaluate(root, self.origin + self.span @ free), self.span)


class _Projected:
    def __init__(self, whole: Evaluation, span: Floats) -> None:
        self.whole, self.span, self.value, self.noise = whole, span, whole.value, whole.noise

    @property
    def slope(self) -> Floats:
        return self.whole.slope

    @property
    def free_slope(self) -> Floats:
        return self.whole.free_slope @ self.span

    def information(self, directions: Floats) -> Floats:
        count, (rows, columns) = len(directions), self.span.shape
        change = np.eye(count + rows, count + columns)
        change[count:, count:] = self.span
        return change.T @ self.whole.information(directions) @ change


@dataclass(frozen=True)
class Point:
    """A minimum with one parameter held; `excess` is its deviance less the fit's."""

    excess: float
    theta: Floats
    free: Floats


class Surface:
    """The likelihood of a fit by maximum likelihood. The free parameters are beta, then phi."""

    def __init__(self, estimates: Estimates) -> None:
        self.estimates, p = estimates, len(estimates.beta)
        self.criterion: Callable[[], Criterion]
        if isinstance(estimates, LinearEstimates):
            linear = UnprofiledCriterion(estimates.criterion, estimates.root)
            self.criterion, free = lambda: linear, np.zeros(p + 1)
            self.to_beta, self.beta_unit = estimates.sigma * triangular_inverse(estimates.RX), 1.0
        else:
            assert isinstance(estimates, GeneralizedEstimates)
            problem = estimates.problem
            self.criterion = lambda: criterion_of(problem, estimates.terms.structure)
            free = np.append(problem.coefficients, [problem.phi] * problem.free_phi)
            self.to_beta, self.beta_unit = triangular_inverse(problem.basis), 0.2
        self.best = Point(0.0, estimates.white_theta, free)
        self.least = self.criterion().evaluate(estimates.root, free).value

    def held(self, criterion: Criterion, own: Parameter, value: float, near: Point) -> Point | None:
        """The minimum at one value of a parameter, from a point near it; None if there is none."""
        estimates, joint = self.estimates, criterion.structure
        charts = list(joint.chart(near.theta).charts)
        origin, span = near.free, np.diag(criterion.free_units)
        if own.kind in ("sd", "cor"):
            k = own.position
            scaled = value / estimates.unit if own.kind == "sd" else value
            whitening, floor = estimates.terms.whitenings[k], 0.05 * joint.resolutions[k]
            charts[k] = pinned_chart(
                *joint.split(near.theta)[k], whitening, own.which, scaled, floor
            )
        else:
            row = np.eye(len(origin))[-1]
            if own.kind == "beta":
                row = np.pad(self.to_beta[own.position], (0, len(origin) - len(self.to_beta)))
                change = value - estimates.beta[own.position]
            else:
                change = 2 * np.log(value / (estimates.sigma or 1.0))
            origin = origin + row * (change - row @ (origin - self.best.free)) / (row @ row)
            span = span @ null_space((row @ span)[None])
        problem = Counted(_Restricted(criterion, origin, span), _MOST_EVALUATIONS, None)
        start = Position(JointChart(joint, charts), np.zeros(span.shape[1]))
        if (outcome := newton(problem, start, _TOLERANCE)) is None:
            return None
        end = outcome.position
        return Point(
            outcome.evaluation.value - self.least, end.chart.theta(), origin + span @ end.free
        )
