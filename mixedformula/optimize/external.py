"""SciPy's and NLopt's optimizers, on the whitened theta and the scaled free parameters."""

from contextlib import suppress
from typing import Any

import numpy as np

from mixedformula._types import Floats
from mixedformula.errors import MUTED, MixedFormulaError
from mixedformula.optimize.problem import CountedCriterion, Evaluation, Outcome, Position

# Each method's name, and whether it takes the gradient.
SCIPY = {
    "L-BFGS-B": True,
    "BFGS": True,
    "Nelder-Mead": False,
    "Powell": False,
    "trust-constr": True,
    "SLSQP": True,
    "TNC": True,
    "COBYLA": False,
    "CG": True,
}
NLOPT = {"bobyqa": "LN_BOBYQA", "newuoa": "LN_NEWUOA", "praxis": "LN_PRAXIS", "sbplx": "LN_SBPLX"}

_MOST_EVALUATIONS = 100_000


class _SpentError(Exception):
    """The budget of evaluations ran out inside another library's loop."""


def import_nlopt(name: str) -> Any:
    """The nlopt module, for the optimizer `name`."""
    try:
        import nlopt
    except ImportError:
        raise MixedFormulaError(
            f"The optimizer {name!r} needs the nlopt package. Install it with `pip install nlopt` "
            "(mixedformula's `nlopt` extra), or use the default optimizer."
        ) from None
    return nlopt


def _sure(evaluation: Evaluation) -> float:
    """The value at its worst, so that no optimizer is drawn to where rounding error lowers it."""
    return evaluation.value + 10 * evaluation.noise


class _Objective:
    """The criterion on a vector with no bounds; it remembers the best point that it saw.

    A gradient method stalls on a bound at zero, where the gradient vanishes by symmetry. So
    there are none: signs are free where they do not matter, and elsewhere theta is folded.
    """

    def __init__(self, problem: CountedCriterion, start: Position, first: Evaluation) -> None:
        self.problem, self.joint = problem, problem.criterion.structure
        self.units = problem.criterion.unbounded_units
        self.best, self.first = (start, first), first.value
        self.improvements, self.calls = 0, 0
        free_sign = [np.full(len(s.lower), s.is_sign_free) for s in self.joint.structures]
        folded = ~np.concatenate(free_sign)
        self.squared = np.flatnonzero(folded & np.isinf(self.joint.upper))
        self.angles = np.flatnonzero(folded & np.isfinite(self.joint.upper))
        low, high = self.joint.lower[self.angles], self.joint.upper[self.angles]
        self.middle, self.reach = (high + low) / 2, (high - low) / 2
        point = start.chart.theta()
        point[self.squared] = np.sqrt(point[self.squared])
        sines = (point[self.angles] - self.middle) / self.reach
        point[self.angles] = np.arcsin(sines.clip(-1, 1))
        self.start = np.concatenate([point, start.unbounded / self.units])

    def _evaluate(self, point: Floats) -> tuple[Floats, Evaluation | None]:
        self.calls += 1
        if self.problem.exhausted or self.calls > _MOST_EVALUATIONS:
            raise _SpentError
        theta = np.array(point[: len(self.joint.lower)])
        unbounded = point[len(theta) :] * self.units
        theta[self.squared] **= 2
        rho = self.middle + self.reach * np.sin(theta[self.angles])
        theta[self.angles] = rho.clip(self.joint.lower[self.angles], self.joint.upper[self.angles])
        evaluation = self.problem.evaluate(self.joint.factor(theta), unbounded)
        if evaluation is not None and _sure(evaluation) < _sure(self.best[1]):
            self.best = Position(self.joint.chart(theta), unbounded), evaluation
            self.improvements += 1
            self.problem.report(self.improvements, evaluation.value, self.best[0])
        return theta, evaluation

    def value(self, point: Floats, *_: object) -> float:
        """The change from the start, so that relative tolerances mean the same for any n."""
        evaluation = self._evaluate(point)[1]
        return 1e10 if evaluation is None else _sure(evaluation) - self.first

    def value_and_gradient(self, point: Floats) -> tuple[float, Floats]:
        """The same with its exact gradient."""
        theta, evaluation = self._evaluate(point)
        if evaluation is None:
            return 1e10, np.zeros(len(point))
        gradient = np.tensordot(self.joint.jacobian(theta), evaluation.covariance_gradient)
        gradient[self.squared] *= 2 * point[self.squared]
        gradient[self.angles] *= self.reach * np.cos(point[self.angles])
        return _sure(evaluation) - self.first, np.append(
            gradient, evaluation.unbounded_gradient * self.units
        )


def external(
    problem: CountedCriterion, position: Position, tol: float, name: str
) -> Outcome | None:
    """Run a named optimizer; None if the start is not finite."""
    first = problem.at(position)
    if first is None:
        return None
    problem.report(0, first.value, position)
    objective = _Objective(problem, position, first)
    try:
        message, finished = (_scipy if name in SCIPY else _nlopt)(objective, name, tol), True
    except _SpentError:
        message, finished = "stopped after maxfun evaluations", False
    return Outcome(*objective.best, objective.improvements, message, finished)


def _scipy(objective: _Objective, name: str, tol: float) -> str:
    from scipy import optimize

    many, step = 10 * _MOST_EVALUATIONS, float(np.sqrt(tol)) / 10
    options: dict[str, dict[str, Any]] = {
        "L-BFGS-B": {"ftol": tol / 1e3, "gtol": step, "maxfun": many, "maxiter": many},
        "CG": {"gtol": step, "maxiter": many},
        "BFGS": {"gtol": step, "maxiter": many},
        "Nelder-Mead": {"fatol": tol, "xatol": step, "maxfev": many, "adaptive": True},
        "Powell": {"ftol": tol / 100, "xtol": step, "maxfev": many},
        "trust-constr": {"gtol": step, "xtol": step / 100, "maxiter": many},
        "SLSQP": {"ftol": tol, "maxiter": many},
        "TNC": {"ftol": tol / 100, "gtol": step, "xtol": step / 1e3, "maxfun": many},
        "COBYLA": {"tol": step / 10, "rhobeg": 0.2, "maxiter": many},
    }
    own = options[name]
    if name == "Nelder-Mead":
        count = len(objective.start)
        own["initial_simplex"] = objective.start + 0.2 * np.eye(count + 1, count, -1)
        own["adaptive"] = count > 2
    function = objective.value_and_gradient if SCIPY[name] else objective.value
    with MUTED:
        result = optimize.minimize(
            function, objective.start, method=name, jac=SCIPY[name] or None, options=own
        )
    return str(result.message)


def _nlopt(objective: _Objective, name: str, tol: float) -> str:
    nlopt = import_nlopt(name)
    count = len(objective.start)
    # NEWUOA and PRAXIS need two dimensions; a second one that is already at its best does no harm.
    start = np.append(objective.start, np.zeros(max(2 - count, 0)))
    optimizer = nlopt.opt(getattr(nlopt, NLOPT[name]), len(start))
    failures: list[BaseException] = []

    def function(point: Floats, _: Floats) -> float:
        try:
            return objective.value(point[:count]) + float(point[count:] @ point[count:])
        except BaseException as error:  # it cannot cross NLopt's C code
            failures.append(error)
            optimizer.force_stop()
            return 1e10

    optimizer.set_min_objective(function)
    optimizer.set_xtol_abs(float(np.sqrt(tol)) / 1e3)
    optimizer.set_initial_step(0.2)
    nlopt.srand(0)
    with suppress(nlopt.RoundoffLimited, nlopt.ForcedStop):
        optimizer.optimize(start)
    if failures:
        raise failures[0]
    return f"NLopt ended with code {optimizer.last_optimize_result()}"
