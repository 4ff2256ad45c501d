"""From a family and a design's response to a likelihood, with the checks on that response."""

from typing import Any

import numpy as np

from mixedformula import families
from mixedformula._arguments import shown, spelled, suggestion
from mixedformula._numbers import number_text
from mixedformula._types import Bools, Floats
from mixedformula.errors import DataError, DataWarning, MixedFormulaError, warn
from mixedformula.families import distributions
from mixedformula.families.likelihood import BinomialLikelihood, Likelihood
from mixedformula.families.links import LINKS
from mixedformula.fitting.checks import check_numeric_response, check_room
from mixedformula.fitting.success import warn_of_text_response
from mixedformula.formula import Design
from mixedformula.formula.row_values import weights_or_ones

_LIKELIHOODS: dict[type[families.Family], Any] = {
    families.Poisson: distributions.PoissonLikelihood,
    families.NegativeBinomial: distributions.NegativeBinomialLikelihood,
    families.Gamma: distributions.GammaLikelihood,
    families.InverseGaussian: distributions.InverseGaussianLikelihood,
    families.Gaussian: distributions.GaussianLikelihood,
}
_BY_NAME: dict[str, Any] = {
    "binomial": families.Binomial,
    **{kind.name: kind for kind in _LIKELIHOODS if kind is not families.NegativeBinomial},
}
_BINOMIAL_FORMS = (
    "A binomial response is 0 or 1, boolean, a factor, cbind(successes, failures), "
    "or successes/trials with weights= set to the trials."
)


def family_of(given: Any) -> families.Family:
    """A family from its R name, its class, or itself."""
    if isinstance(given, families.Family):
        return given
    given = spelled(given, _BY_NAME)
    for name, kind in _BY_NAME.items():
        if given is kind or (isinstance(given, str) and given == name):
            return kind()
    kind = given if isinstance(given, type) else type(given)
    if kind.__module__.startswith("statsmodels."):
        name = kind.__name__ if kind.__name__ in families.__all__ else "Binomial"
        raise MixedFormulaError(
            f"family is one of statsmodels'. Use one of mixedformula's, such as "
            f"mixedformula.families.{name}, which takes its link as text."
        )
    raise MixedFormulaError(
        f"family must be one of {', '.join(map(repr, _BY_NAME))}, or an object such as "
        f"families.Binomial(link='probit') or families.NegativeBinomial(theta), not {shown(given)}."
        f"{suggestion(given, _BY_NAME)} For overdispersed counts there is glmer_nb()."
    )


def _refuse(design: Design, values: Floats, bad: Bools, rule: str) -> None:
    if bad.any():
        row = int(np.argwhere(bad)[0][0])
        raise DataError(
            f"The response {design.formula.response} has the value {number_text(values[bad][0])} "
            f"(at index {design.index.tolist()[row]!r}). {rule}"
        )


def _warn_of_fractions(design: Design, counts: Floats, remedy: str) -> None:
    fractional = np.abs(counts - counts.round()) > 1e-3
    if fractional.any():
        warn(
            f"The response {design.formula.response} gives non-integer counts, such as "
            f"{counts[fractional][0]:.4g}, so the likelihood is not that of any data. {remedy}",
            DataWarning,
        )


def _binomial(design: Design, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """The proportions, their weights and their trials."""
    y, name = design.y, design.formula.response
    if (levels := design.response_levels) is not None:
        warn_of_text_response(design)
        if len(levels) > 2:
            warn(
                f"The response {name} has {len(levels)} levels. As in R, {levels[0]!r} is failure "
                "and all others are success. Recode it to two levels to say so yourself.",
                DataWarning,
            )
        y = 1.0 * (y > 0)
    if y.ndim == 1:
        _refuse(design, y, (y < 0) | (y > 1), _BINOMIAL_FORMS)
        if ((y > 0) & (y < 1)).any():
            _warn_of_fractions(design, y * weights, "Pass the numbers of trials as weights=.")
        return y, weights, weights
    if y.shape[1] != 2:
        raise DataError(f"The response {name} has {y.shape[1]} columns. {_BINOMIAL_FORMS}")
    _refuse(design, y, y < 0, "cbind() takes counts of successes and of failures, not of trials.")
    _warn_of_fractions(design, y, "cbind() takes counts of successes and of failures.")
    trials = y.sum(axis=1)
    return y[:, 0] / np.where(trials > 0, trials, 1.0), weights * trials, trials


def likelihood_of(family: families.Family, design: Design) -> Likelihood:
    """Check the response against the family's range, and pair it with the link."""
    link = LINKS[family.link]
    weights = weights_or_ones(design)
    if isinstance(family, families.Binomial):
        y, weights, trials = _binomial(design, weights)
        likelihood: Likelihood = BinomialLikelihood(y, weights, link, trials)
    else:
        check_numeric_response(design)
        check_room(design)
        y = design.y
        if isinstance(family, families.Poisson | families.NegativeBinomial):
            _refuse(design, y, y < 0, f"The {family.name} family takes counts, from 0 up.")
            _warn_of_fractions(design, y, "For a rate, model the count with offset(log(exposure)).")
        elif not isinstance(family, families.Gaussian):
            _refuse(design, y, y <= 0, f"The {family.name} family takes positive values only.")
        likelihood = _LIKELIHOODS[type(family)](y, weights, link)
    seen = y[weights > 0]
    if not len(seen) or np.ptp(seen) == 0:
        raise DataError(
            f"The response {design.formula.response} is constant, so there is nothing to model. "
            "Check the column, and the rows that are in use."
        )
    return likelihood
