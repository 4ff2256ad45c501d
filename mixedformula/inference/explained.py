"""The variances behind the intraclass correlation and R squared (Nakagawa and Schielzeth 2013)."""

from collections.abc import Callable
from dataclasses import dataclass

from mixedformula.errors import MixedFormulaError
from mixedformula.fitting.estimates import Estimates
from mixedformula.fitting.generalized_estimates import GeneralizedEstimates
from mixedformula.fitting.sufficient_statistics import by_term
from mixedformula.formula.variables import fixed_columns
from mixedformula.formula.without_rows import DesignWithoutRows
from mixedformula.inference.uncertainty import prior_variances


class UndefinedError(MixedFormulaError):
    """The family and link have no variance to share."""


@dataclass(frozen=True)
class VarianceShares:
    """The variances of the fixed part, the random part and the rest, on the scale of the link."""

    fixed: float
    random: float
    residual: float


def _residual(estimates: Estimates, null_intercept: Callable[[], float]) -> float | None:
    if not isinstance(estimates, GeneralizedEstimates):
        return estimates.unit**2
    return estimates.state.family._latent_variance(estimates.phi, null_intercept)


def variance_shares(estimates: Estimates, null_intercept: Callable[[], float]) -> VarianceShares:
    """Split the variance. `null_intercept` fits the model with no predictors, which counts need.

    Random slopes count by their mean variance over the rows (Johnson 2014), and a term with a
    level for every row counts as residual.
    """
    design, random = estimates.design, 0.0
    if (residual := _residual(estimates, null_intercept)) is None:
        raise UndefinedError(
            "This family and link have no residual variance on the scale of the link, which the "
            "ICC and R2 need. They are defined for the binomial with the logit, probit or cloglog "
            "link, for counts and the Gamma with the log link, and for the Gaussian with the "
            "identity link."
        )
    if isinstance(design, DesignWithoutRows):
        # Below its first row, which is that of the ones, a triangle's columns are centred.
        values, centred = (
            by_term(design, design.digest.random),
            fixed_columns(design)[1:] @ estimates.beta,
        )
    else:
        values, fixed = [term.values for term in design.terms], design.X @ estimates.beta
        centred = fixed - fixed.mean()
    for k, term in enumerate(design.terms):
        variance = float(prior_variances(estimates, k, values[k]).sum()) / design.nobs
        if term.group.n_levels == design.nobs:
            residual += variance
        else:
            random += variance
    return VarianceShares(float(centred @ centred) / (design.nobs - 1), random, residual)
