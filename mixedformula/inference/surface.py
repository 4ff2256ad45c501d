"""The deviance over all parameters, and its minimum with any one of them held."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import null_space

from mixedformula._types import Floats
from mixedformula.covariance import JointChart
from mixedformula.engine.accuracy import Discrepancy, LaplaceCheck
from mixedformula.engine.conditioning import triangular_inverse
from mixedformula.engine.laplace import LaplaceSolution
from mixedformula.engine.unprofiled import UnprofiledCriterion
from mixedformula.fitting.estimates import Estimates
from mixedformula.fitting.generalized_estimates import GeneralizedEstimates
from mixedformula.fitting.linear_estimates import LinearEstimates
from mixedformula.inference.parameters import Parameter
from mixedformula.optimize.newton import newton
from mixedformula.optimize.problem import CountedCriterion, Criterion, Evaluation, Outcome, Position

_TOLERANCE, _MOST_EVALUATIONS = 1e-8, 200
# The tolerance where an estimate is infinite, since the last gains on the way there come slowly.
_LOOSE = 1e-5
# A search that is cut short is continued, this often at most, until a run gains less than this.
_MOST_RUNS, _SETTLED = 3, 1e-3
# A deviance whose rounding error exceeds this cannot place a limit.
_NOISY = 1e-2
_EXACT, _HOLE = Discrepancy("", 0.0, 1.0), Discrepancy("", np.inf, 1.0)


class _Restricted:
    """A criterion whose free parameters are `origin` plus a combination of the columns `span`."""

    start_sizes: tuple[float, ...] = ()

    def __init__(self, whole: Criterion, origin: Floats, span: Floats) -> None:
        self.whole, self.origin, self.span = whole, origin, span
        self.structure, self.flops = whole.structure, whole.flops
        self.unbounded_units: Floats = np.ones(span.shape[1])

    def evaluate(self, root: Floats, unbounded: Floats) -> Evaluation:
        return _Projected(self.whole.evaluate(root, self.origin + self.span @ unbounded), self.span)


class _Projected:
    def __init__(self, whole: Evaluation, span: Floats) -> None:
        self.whole, self.span, self.value, self.noise = whole, span, whole.value, whole.noise

    @property
    def covariance_gradient(self) -> Floats:
        return self.whole.covariance_gradient

    @property
    def unbounded_gradient(self) -> Floats:
        return self.whole.unbounded_gradient @ self.span

    def information(self, directions: Floats) -> Floats:
        count, (rows, columns) = len(directions), self.span.shape
        change = np.eye(count + rows, count + columns)
        change[count:, count:] = self.span
        return change.T @ self.whole.information(directions) @ change

    def other_starts(self, root: Floats, unbounded: Floats) -> list[tuple[Floats, Floats]]:
        """Return no further starts, since a profile follows one minimum."""
        return []


@dataclass(frozen=True)
class ProfilePoint:
    """A minimum with one parameter held.

    Attributes
    ----------
    excess : float
        Its deviance less the fit's.
    eta : ndarray, optional
        A generalized model's linear predictor, from which a neighbour's modes are sought.
    discrepancy : Discrepancy
        The error of the Laplace approximation, which is infinite if its curvature has vanished.
    """

    excess: float
    theta: Floats
    unbounded: Floats
    eta: Floats | None = None
    discrepancy: Discrepancy = _EXACT


class Surface:
    """The likelihood of a fit by maximum likelihood. The free parameters are beta, then phi."""

    def __init__(self, estimates: Estimates) -> None:
        self.estimates, p = estimates, len(estimates.beta)
        self._unbounded: Floats | None = None
        if isinstance(estimates, LinearEstimates):
            self._linear = UnprofiledCriterion(estimates.criterion, estimates.root)
            self.to_beta, self.beta_unit = estimates.sigma * triangular_inverse(estimates.RX), 1.0
            self.best = ProfilePoint(0.0, estimates.whitened_theta, np.zeros(p + 1))
        else:
            assert isinstance(estimates, GeneralizedEstimates)
            state = estimates.state
            unbounded = np.append(state.coefficients, [state.phi] * state.phi_is_estimated)
            self.to_beta, self.beta_unit = triangular_inverse(state.basis), 0.2
            if (span := estimates.infinite_directions[0]).size:
                self._unbounded = np.linalg.qr(np.pad(span, ((0, len(unbounded) - p), (0, 0))))[0]
            discrepancy = self._discrepancy(estimates.root, state.eta, state.phi)
            self.best = ProfilePoint(
                0.0, estimates.whitened_theta, unbounded, state.eta, discrepancy
            )
        self._tolerance = _TOLERANCE if self._unbounded is None else _LOOSE
        self.least = self._criterion(self.best).evaluate(estimates.root, self.best.unbounded).value

    def _criterion(self, near: ProfilePoint) -> Criterion:
        estimates = self.estimates
        if not isinstance(estimates, GeneralizedEstimates):
            return self._linear
        assert near.eta is not None
        return replace(estimates.state, eta=near.eta).new_criterion(estimates.terms.structure)

    def _discrepancy(self, root: Floats, eta: Floats, phi: float) -> Discrepancy:
        assert isinstance(self.estimates, GeneralizedEstimates)
        if self.estimates.state.nAGQ > 1:
            return _EXACT
        check = LaplaceCheck(self.estimates.state.system, root, eta, phi)
        return _HOLE if check.curvature_has_vanished() else check.discrepancy()

    def _large_steps(self, criterion: Criterion, near: ProfilePoint) -> Floats:
        """Columns that are large steps in the free parameters.

        Toward an infinite estimate, a step is large only if it is a good part of the way so far.
        """
        steps = np.diag(criterion.unbounded_units)
        if (axes := self._unbounded) is None:
            return steps
        return steps + axes @ axes.T * np.linalg.norm(near.unbounded @ axes) / 10

    def _value(self, near: ProfilePoint, root: Floats, unbounded: Floats) -> float:
        try:
            return self._criterion(near).evaluate(root, unbounded).value
        except np.linalg.LinAlgError:
            return np.inf

    def held(
        self, own: Parameter, value: float, near: ProfilePoint, guess: Floats | None = None
    ) -> ProfilePoint | None:
        """The minimum at one value of a parameter, from a point near it; None if none is found.

        The search starts from a `guess` at the free parameters, if that is better than `near`'s.
        A search that falls into a hole of the Laplace approximation gives the point where it ends.
        """
        criterion = self._criterion(near)
        estimates, joint = self.estimates, criterion.structure
        charts = list(joint.chart(near.theta).charts)
        origin, span = near.unbounded, self._large_steps(criterion, near)
        if own.kind in ("sd", "cor"):
            k = own.position
            scaled = value / estimates.unit if own.kind == "sd" else value
            whitening, floor = estimates.terms.whitenings[k], 0.05 * joint.resolutions[k]
            structure, theta = joint.split(near.theta)[k]
            charts[k] = structure.constrained_chart(theta, whitening, own.which, scaled, floor)
        else:
            row = np.eye(len(origin))[-1]
            if own.kind == "beta":
                row = np.pad(self.to_beta[own.position], (0, len(origin) - len(self.to_beta)))
                change = value - estimates.beta[own.position]
            else:
                change = 2 * np.log(value / (estimates.sigma or 1.0))
            move = row if self._unbounded is None else span @ (row @ span)
            origin = origin + move * (change - row @ (origin - self.best.unbounded)) / (row @ move)
            span = span @ null_space((row @ span)[None])
        start = Position(JointChart(joint, charts), np.zeros(span.shape[1]))
        if guess is not None:
            origin = min(origin, guess, key=partial(self._value, near, start.chart.root))
        with np.errstate(all="ignore"):
            outcome = _descend(_Restricted(criterion, origin, span), start, self._tolerance)
        if outcome is None:
            return None
        end, evaluation = outcome.position, outcome.evaluation
        assert isinstance(evaluation, _Projected)
        point = ProfilePoint(
            evaluation.value - self.least, end.chart.theta(), origin + span @ end.unbounded
        )
        if isinstance(solution := evaluation.whole, LaplaceSolution):
            discrepancy = self._discrepancy(end.chart.root, solution.point.eta, solution.phi)
            point = replace(point, eta=solution.point.eta, discrepancy=discrepancy)
        solved = outcome.finished and not outcome.blocked and evaluation.noise < _NOISY
        return point if solved or point.discrepancy is _HOLE else None


def _descend(criterion: Criterion, start: Position, tolerance: float) -> Outcome | None:
    """Newton's method; a search that crawls along a ridge is finished once it gains nothing."""
    last = np.inf
    for _ in range(_MOST_RUNS):
        outcome = newton(CountedCriterion(criterion, _MOST_EVALUATIONS, None), start, tolerance)
        if outcome is None or outcome.finished:
            break
        if last - outcome.evaluation.value < _SETTLED:
            return replace(outcome, finished=True)
        start, last = outcome.position, outcome.evaluation.value
    return outcome
