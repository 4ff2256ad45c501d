"""The estimates of models with no random terms, under the conventions of R's lm() and glm()."""

from dataclasses import dataclass, fields
from typing import Any

from mixedformula.fitting.abilities import Ability
from mixedformula.fitting.call import Call
from mixedformula.fitting.estimates import Estimates
from mixedformula.fitting.linear import estimate_linear
from mixedformula.fitting.linear_estimates import LinearEstimates
from mixedformula.fitting.optimum import SavedOptimum
from mixedformula.fitting.options import LinearOptions
from mixedformula.formula import Design


@dataclass(frozen=True, eq=False)
class LeastSquaresEstimates(LinearEstimates):
    """The estimates of a linear model with no random terms.

    The criterion is REML's, whose sigma has n - p degrees of freedom, as the standard errors need.
    The log-likelihood that is reported is the maximum of the full one.
    """

    abilities = frozenset({Ability.SIMULATION, Ability.PREDICTION_ERRORS, Ability.LEVERAGES})

    @property
    def reml(self) -> bool:
        """Whether `value` is the REML criterion, which it never is."""
        return False

    @property
    def df_residual(self) -> int:
        """The number of rows less the number of fixed effects."""
        return self.nobs - len(self.beta)


def estimate_least_squares(
    call: Call[LinearOptions],
    design: Design,
    earlier: LinearEstimates | None,
    saved: SavedOptimum | None = None,
) -> LeastSquaresEstimates:
    """Fit a linear model with no random terms; the arguments are those of `estimate_linear`."""
    restricted = estimate_linear(call.with_options(REML=True), design, earlier, saved)
    return LeastSquaresEstimates(**_fields_of(restricted))


def _fields_of(estimates: Estimates) -> dict[str, Any]:
    """Return the arguments from which some estimates were made."""
    return {field.name: getattr(estimates, field.name) for field in fields(estimates)}
