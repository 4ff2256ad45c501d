"""The variances behind the intraclass correlation and R squared (Nakagawa and Schielzeth 2013)."""

from collections.abc import Callable
from dataclasses import dataclass

from mixedformula.fitting.abilities import Ability, UndefinedError
from mixedformula.fitting.estimates import Estimates
from mixedformula.inference.uncertainty import prior_variances


@dataclass(frozen=True)
class VarianceShares:
    """The variances of the fixed part, the random part and the rest, on the scale of the link.

    `by_group` has the variance of all the terms of each grouping factor. The factors that are
    named in `by_row` have a level for every row, and count in `residual` rather than in `random`.
    The `notes` say how a residual structure was counted.
    """

    fixed: float
    random: float
    residual: float
    by_group: dict[str, float]
    by_row: frozenset[str]
    notes: tuple[str, ...] = ()


def variance_shares(estimates: Estimates, null_intercept: Callable[[], float]) -> VarianceShares:
    """Split a fit's variance by its source; `null_intercept` is passed to `latent_variance`.

    Random slopes count by their mean variance over the rows (Johnson 2014), and a term with a
    level for every row counts as residual.
    """
    estimates.require(Ability.EXPLAINED_VARIANCE)
    residual = estimates.latent_variance(null_intercept)
    if residual is None:
        raise UndefinedError(
            "This family and link have no residual variance on the scale of the link, which the "
            "ICC and R2 need. They are defined for the binomial with the logit, probit or cloglog "
            "link, for counts and the Gamma with the log link, and for the Gaussian with the "
            "identity link."
        )
    design, random = estimates.design, 0.0
    by_group: dict[str, float] = {}
    by_row = set()
    for k, (term, columns) in enumerate(zip(design.terms, design.random_columns(), strict=True)):
        variance = float(prior_variances(estimates, k, columns).sum()) / design.nobs
        by_group[term.group.name] = by_group.get(term.group.name, 0.0) + variance
        if term.group.n_levels == design.nobs:
            by_row.add(term.group.name)
            residual += variance
        else:
            random += variance
    fixed = design.variance_of_fixed_part(estimates.beta)
    return VarianceShares(
        fixed, random, residual, by_group, frozenset(by_row), estimates.residual_notes()
    )
