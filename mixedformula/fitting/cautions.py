"""The cautions that a generalized fit gives about its estimates."""

from typing import TYPE_CHECKING

import numpy as np

from mixedformula.fitting.infinite import separated_within

if TYPE_CHECKING:
    from mixedformula.fitting.generalized_estimates import GeneralizedEstimates


def generalized_cautions(estimates: "GeneralizedEstimates") -> list[tuple[str, str]]:
    """A finding, and its advice, for each thing that cannot be taken at face value."""
    cautions, family = [], estimates.problem.family
    if infinite := _infinite_estimates(estimates) or _separation_within_groups(estimates):
        cautions.append(infinite)
    if estimates.is_on_the_edge:
        cautions.append(
            (
                f"some fitted means lie on the edge of the {family.link} link's range",
                f"Standard errors and tests do not hold there. {family._edge_remedy}",
            )
        )
    if group := estimates.deciding_group():
        advice = f"Its variance is really infinite. Analyse one row for each {group}."
        cautions.append((f"the response is all successes or all failures in each {group}", advice))
    elif (not infinite or estimates.curvature_has_vanished) and estimates.breakdown:
        cautions.append(estimates.breakdown)
    if estimates.problem.phi_is_estimated and (
        about_phi := family._phi_caution(estimates.phi, estimates.mean)
    ):
        cautions.append(about_phi)
    return cautions


def _infinite_estimates(estimates: "GeneralizedEstimates") -> tuple[str, str] | None:
    names = ", ".join(estimates.design.names[j] for j in estimates.infinite_coefficients)
    if not names:
        return None
    if estimates.is_discrete:
        return (
            f"the data are separated in {names}",
            "Some rows are fitted perfectly, so those estimates are really infinite and their "
            "standard errors mean nothing. Merge or drop the levels or predictors concerned.",
        )
    return (
        f"the estimate is really infinite for {names}",
        f"Some rows are best fitted by a mean that the {estimates.problem.family.link} link only "
        "approaches, so those estimates and their standard errors mean nothing. Merge or drop "
        "the levels or predictors concerned, or use the identity link.",
    )


def _separation_within_groups(estimates: "GeneralizedEstimates") -> tuple[str, str] | None:
    y, design, used = estimates.response, estimates.design, estimates.prior_weights > 0
    if not estimates.problem.system.likelihood.is_binary:
        return None
    fixed = (design.X @ estimates.beta)[used]
    for term in design.terms:
        codes, group = term.group.codes, term.group.name
        if "(Intercept)" not in term.columns or not separated_within(
            codes[used], y[used] == 1, fixed, len(estimates.beta)
        ):
            continue
        one_row = np.zeros(term.group.n_levels, dtype=np.int64)
        one_row[codes] = np.arange(len(codes))
        varying = (design.X[one_row[codes]] != design.X).any(axis=0)
        names = ", ".join(np.array(design.names)[varying])
        return (
            f"within each {group}, the data are separated in {names}",
            f"Those estimates and the variance of {group} are really infinite, and their "
            "standard errors mean nothing. Drop the predictors concerned.",
        )
    return None
