"""SciPy's and NLopt's optimizers, run on the whitened theta and the scaled other parameters."""

from contextlib import suppress
from typing import Any

import numpy as np

from mixedformula._types import Floats
from mixedformula.errors import MUTED, MixedFormulaError
from mixedformula.optimize import tuning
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

# The value reported where the criterion cannot be computed, since some optimizers fail on infinity.
_NOT_COMPUTABLE = 1e10
# The first step of a method without gradients, which is moderate on the whitened scale.
_FIRST_STEP = 0.2
# A value is counted as higher by this multiple of its rounding error, which is only an estimate.
_NOISE_MARGIN = 10


class _SpentError(Exception):
    """The budget of evaluations ran out inside another library's loop."""


def import_nlopt(name: str) -> Any:
    """Return the nlopt module, or raise an error that says the optimizer `name` needs it."""
    try:
        import nlopt
    except ImportError:
        raise MixedFormulaError(
            f"The optimizer {name!r} needs the nlopt package. Install it with `pip install nlopt` "
            "(mixedformula's `nlopt` extra), or use the default optimizer."
        ) from None
    return nlopt


def _pessimistic_value(evaluation: Evaluation) -> float:
    """Return the value at its worst, so that rounding error cannot attract an optimizer."""
    return evaluation.value + _NOISE_MARGIN * evaluation.noise


class _Objective:
    """The criterion as a function of a vector with no bounds, which remembers its best point.

    A gradient method stalls on a bound at zero, where the gradient vanishes by symmetry. So there
    are no bounds. An element of theta takes either sign where that does not matter. Elsewhere an SD
    is the square of its coordinate, and a correlation a scaled sine of it.
    """

    def __init__(self, counted: CountedCriterion, start: Position, first: Evaluation) -> None:
        self.counted = counted
        self.joint = counted.criterion.structure
        self.units = counted.criterion.unbounded_units
        self.best = (start, first)
        self.first = first.value
        self.improvements, self.calls = 0, 0
        sign_free = [
            np.full(len(structure.lower), structure.is_sign_free)
            for structure in self.joint.structures
        ]
        reflected = ~np.concatenate([np.empty(0, bool), *sign_free])
        self.squared = np.flatnonzero(reflected & np.isinf(self.joint.upper))
        self.angles = np.flatnonzero(reflected & np.isfinite(self.joint.upper))
        low, high = self.joint.lower[self.angles], self.joint.upper[self.angles]
        self.middle, self.half_range = (high + low) / 2, (high - low) / 2
        point = start.chart.theta()
        point[self.squared] = np.sqrt(point[self.squared])
        sines = (point[self.angles] - self.middle) / self.half_range
        point[self.angles] = np.arcsin(sines.clip(-1, 1))
        self.start = np.concatenate([point, start.unbounded / self.units])

    def _evaluate(self, point: Floats) -> tuple[Floats, Evaluation | None]:
        """Return the theta at `point`, and the evaluation there or None."""
        self.calls += 1
        if self.counted.exhausted or self.calls > tuning.MOST_EXTERNAL_EVALUATIONS:
            raise _SpentError
        theta = np.array(point[: len(self.joint.lower)])
        unbounded = point[len(theta) :] * self.units
        theta[self.squared] **= 2
        rho = self.middle + self.half_range * np.sin(theta[self.angles])
        theta[self.angles] = rho.clip(self.joint.lower[self.angles], self.joint.upper[self.angles])
        evaluation = self.counted.evaluate(self.joint.factor(theta), unbounded)
        if evaluation is not None and _pessimistic_value(evaluation) < _pessimistic_value(
            self.best[1]
        ):
            self.best = Position(self.joint.chart(theta), unbounded), evaluation
            self.improvements += 1
            self.counted.report(self.improvements, evaluation.value, self.best[0])
        return theta, evaluation

    def value(self, point: Floats, *_: object) -> float:
        """Return the change from the start, so that relative tolerances mean the same for any n."""
        evaluation = self._evaluate(point)[1]
        return (
            _NOT_COMPUTABLE if evaluation is None else _pessimistic_value(evaluation) - self.first
        )

    def value_and_gradient(self, point: Floats) -> tuple[float, Floats]:
        """Return the change of the criterion from the start, and its exact gradient."""
        theta, evaluation = self._evaluate(point)
        if evaluation is None:
            return _NOT_COMPUTABLE, np.zeros(len(point))
        gradient = np.tensordot(self.joint.jacobian(theta), evaluation.covariance_gradient)
        gradient[self.squared] *= 2 * point[self.squared]
        gradient[self.angles] *= self.half_range * np.cos(point[self.angles])
        return _pessimistic_value(evaluation) - self.first, np.append(
            gradient, evaluation.unbounded_gradient * self.units
        )


def external(
    counted: CountedCriterion, position: Position, tol: float, name: str
) -> Outcome | None:
    """Run the optimizer called `name`; return None if the start cannot be evaluated."""
    first = counted.evaluate_at(position)
    if first is None:
        return None
    counted.report(0, first.value, position)
    objective = _Objective(counted, position, first)
    run = _scipy if name in SCIPY else _nlopt
    try:
        message, finished = run(objective, name, tol), True
    except _SpentError:
        message, finished = "stopped after maxfun evaluations", False
    return Outcome(*objective.best, objective.improvements, message, finished)


def _scipy(objective: _Objective, name: str, tol: float) -> str:
    """Minimize `objective` with one of SciPy's methods, and return SciPy's message."""
    from scipy import optimize

    many = 10 * tuning.MOST_EXTERNAL_EVALUATIONS  # so that our limit comes before SciPy's
    step = float(np.sqrt(tol)) / 10  # near a minimum, the decrease is about a step's square
    options: dict[str, dict[str, Any]] = {
        "L-BFGS-B": {"ftol": tol / 1e3, "gtol": step, "maxfun": many, "maxiter": many},
        "CG": {"gtol": step, "maxiter": many},
        "BFGS": {"gtol": step, "maxiter": many},
        "Nelder-Mead": {"fatol": tol, "xatol": step, "maxfev": many, "adaptive": True},
        "Powell": {"ftol": tol / 100, "xtol": step, "maxfev": many},
        "trust-constr": {"gtol": step, "xtol": step / 100, "maxiter": many},
        "SLSQP": {"ftol": tol, "maxiter": many},
        "TNC": {"ftol": tol / 100, "gtol": step, "xtol": step / 1e3, "maxfun": many},
        "COBYLA": {"tol": step / 10, "rhobeg": _FIRST_STEP, "maxiter": many},
    }
    chosen = options[name]
    if name == "Nelder-Mead":
        count = len(objective.start)
        chosen["initial_simplex"] = objective.start + _FIRST_STEP * np.eye(count + 1, count, -1)
        chosen["adaptive"] = count > 2
    function = objective.value_and_gradient if SCIPY[name] else objective.value
    with MUTED:
        result = optimize.minimize(
            function, objective.start, method=name, jac=SCIPY[name] or None, options=chosen
        )
    return str(result.message)


def _nlopt(objective: _Objective, name: str, tol: float) -> str:
    """Minimize `objective` with one of NLopt's methods, and return a message on how it ended."""
    nlopt = import_nlopt(name)
    count = len(objective.start)
    # NEWUOA and PRAXIS need two dimensions; a second one that is already at its best does no harm.
    start = np.append(objective.start, np.zeros(max(2 - count, 0)))
    optimizer = nlopt.opt(getattr(nlopt, NLOPT[name]), len(start))
    failures: list[BaseException] = []

    def function(point: Floats, _: Floats) -> float:
        try:
            return objective.value(point[:count]) + float(point[count:] @ point[count:])
        except BaseException as error:  # An exception cannot cross NLopt's C code
            failures.append(error)
            optimizer.force_stop()
            return _NOT_COMPUTABLE

    optimizer.set_min_objective(function)
    optimizer.set_xtol_abs(float(np.sqrt(tol)) / 1e3)
    optimizer.set_initial_step(_FIRST_STEP)
    nlopt.srand(0)
    with suppress(nlopt.RoundoffLimited, nlopt.ForcedStop):
        optimizer.optimize(start)
    if failures:
        raise failures[0]
    return f"NLopt ended with code {optimizer.last_optimize_result()}"
