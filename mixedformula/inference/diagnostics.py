"""How much each row matters to a fit, and whether counts vary more than their family allows."""

import numpy as np

from mixedformula._types import Floats
from mixedformula.errors import MixedFormulaError
from mixedformula.fitting.estimates import Estimates
from mixedformula.fitting.generalized_estimates import GeneralizedEstimates
from mixedformula.inference.uncertainty import leverages


def _leverages_and_rest(estimates: Estimates) -> tuple[Floats, Floats]:
    """A row with a parameter of its own has nothing left, and its measures are NaN."""
    hat = leverages(estimates)
    return hat, np.where(hat < 1 - 1e-10, 1 - hat, np.nan)


def cooks_distances(estimates: Estimates) -> Floats:
    """From the leverages and Pearson residuals, for each fixed effect."""
    if not len(estimates.beta):
        raise MixedFormulaError(
            "Cook's distance is for each fixed effect, and this model has none. Use rstudent()."
        )
    hat, rest = _leverages_and_rest(estimates)
    scaled = estimates.residuals("pearson") / (estimates.sigma or 1.0)
    return (scaled / rest) ** 2 * hat / len(estimates.beta)


def studentized_residuals(estimates: Estimates) -> Floats:
    """The signed root of the change in deviance on deleting a row (Williams 1987)."""
    hat, rest = _leverages_and_rest(estimates)
    deviance, pearson = estimates.residuals("deviance"), estimates.residuals("pearson")
    change = deviance**2 + hat * pearson**2 / rest
    return np.sign(deviance) * np.sqrt(change) / (estimates.sigma or 1.0)


def pearson_statistic(estimates: GeneralizedEstimates) -> float:
    """The sum of squared Pearson residuals, where it can show overdispersion."""
    family = estimates.state.family
    if family.has_dispersion:
        raise MixedFormulaError(
            f"The {family.name} family estimates its dispersion, so it cannot be overdispersed. "
            "See sigma(), and plot('scale-location')."
        )
    if estimates.state.system.likelihood.is_binary:
        raise MixedFormulaError(
            "A response of 0 or 1 cannot show overdispersion. Sum the rows that share their "
            "predictors into cbind(successes, failures), and check that fit."
        )
    return float(np.sum(estimates.residuals("pearson") ** 2))


def deletion_distances(changes: Floats, vcov: Floats) -> Floats:
    """Cook's distance for each row of changes in beta, with lme4's small-sample factor."""
    count, p = changes.shape
    errors = np.sqrt(vcov.diagonal())
    scaled = np.nan_to_num(changes) / errors
    squares = np.einsum(
        "ij,ji->i", scaled, np.linalg.solve(vcov / errors / errors[:, None], scaled.T)
    )
    # With no more deletions than coefficients that factor would be negative.
    factor = (count - p) / count if count > p else 1.0
    return np.where(np.isnan(changes).any(axis=1), np.nan, factor * squares / p)
