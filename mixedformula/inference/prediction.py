"""Predictions for the fitted rows or for new ones, with their errors and intervals."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mixedformula._types import Floats
from mixedformula.errors import DataError, MixedFormulaError
from mixedformula.fitting.estimates import Estimates
from mixedformula.fitting.generalized_estimates import GeneralizedEstimates
from mixedformula.formula import NewDesign, new_design, select_terms, snapshot
from mixedformula.formula.data.rows import row_numbers
from mixedformula.formula.newdata import select_columns
from mixedformula.formula.row_values import offset_or_zero, term_contribution, weights_or_ones
from mixedformula.inference.uncertainty import fitted_variances, prior_variances, variances

# Equally likely values of the linear predictor, which stand for its normal distribution.
_NODES = 400


class Prediction:
    """The linear predictor of some rows, with the terms that `re_form` keeps."""

    def __init__(
        self, estimates: Estimates, newdata: Any, re_form: Any, allow_new_levels: bool, offset: Any
    ) -> None:
        design = estimates.design
        self.estimates, self.re_form = estimates, re_form
        self.columns = select_columns(design, re_form)
        self.chosen = list(self.columns)
        self.table = None if newdata is None else snapshot(newdata, copy=False)
        self.given_offset = offset
        if self.table is not None:
            options = {"allow_new_levels": allow_new_levels, "offset": offset}
            self.rows = new_design(design, self.table, terms=self.chosen, **options)
        elif offset is not None:
            raise DataError("offset= applies to newdata; pass the data as newdata to change it.")
        else:
            terms = [design.terms[k] for k in self.chosen]
            values, codes = [t.values for t in terms], [t.group.codes for t in terms]
            self.rows = NewDesign(
                design.X, design.offset, values, codes, np.zeros(len(design.y), bool), design.index
            )
        named = sum(map(np.count_nonzero, self.columns.values()))
        self.is_fitted = self.table is None and named == estimates.terms.structure.size
        self.rows = replace(self.rows, values=self._named(self.rows.values))
        self.link = estimates.linear_predictor.copy() if self.is_fitted else self._link()

    def _named(self, values: list[Floats]) -> list[Floats]:
        """The chosen terms' columns, with zeros for those that `re_form` leaves out."""
        pairs = zip(values, self.columns.values(), strict=True)
        return [own if kept.all() else own * kept for own, kept in pairs]

    def _link(self) -> Floats:
        rows = self.rows
        link = rows.X @ self.estimates.beta + offset_or_zero(rows.offset)
        for k, values, codes in zip(self.chosen, rows.values, rows.codes, strict=True):
            # A code of -1, for a new level, picks an added row of zeros.
            effects = np.pad(self.estimates.effects[k], ((0, 1), (0, 0)))
            link += term_contribution(values, effects, codes)
        return np.where(rows.missing, np.nan, link)

    def series(self, values: Floats) -> pd.Series:
        """With the data's index."""
        if self.table is None:
            return self.estimates.design.pad(values)
        return pd.Series(values, index=self.rows.index)

    def _variance(self) -> Floats:
        estimates, rows = self.estimates, self.rows
        if self.is_fitted:
            return fitted_variances(estimates, estimates.vcov)
        found = variances(estimates, rows.X, self.chosen, rows.values, rows.codes)
        return np.where(rows.missing, np.nan, found)

    def _omitted_variance(self) -> Floats | float:
        """A new observation has the effects that `re_form` leaves out, though nobody knows them."""
        design = self.estimates.design
        omitted = sorted(set(range(len(design.terms))) - set(select_terms(design, self.re_form)))
        parts = zip(omitted, self._omitted_values(omitted) if omitted else [], strict=True)
        return sum(prior_variances(self.estimates, k, own) for k, own in parts)

    def _omitted_values(self, omitted: list[int]) -> list[Floats]:
        design = self.estimates.design
        if self.table is None:
            return [design.terms[k].values for k in omitted]
        return new_design(
            design, self.table, terms=omitted, offset=self.given_offset, groups=False
        ).values

    def _weights(self, given: Any) -> Floats:
        """Each row's precision, or its binomial trials."""
        design = self.estimates.design
        if self.table is None and given is None:
            own = weights_or_ones(design)
            return design.y.sum(axis=1) if design.y.ndim == 2 else own
        if given is None and design.is_weighted:
            raise DataError(
                "A prediction interval for new rows of this fit needs weights=: each row's weight, "
                "or for the binomial its number of trials."
            )
        if given is None:
            return np.ones(len(self.link))
        weights = row_numbers("weights", given, self.table or design.table)
        if not ((weights > 0) & np.isfinite(weights)).all():
            raise DataError("The weights of a prediction interval must all be positive and finite.")
        return weights if self.table else weights[design.rows]

    def frame(
        self, as_mean: bool, interval: str | None, level: float, weights: Any
    ) -> pd.DataFrame:
        """The columns fit, se_fit, lwr and upr."""
        if (
            interval == "prediction"
            and not as_mean
            and isinstance(self.estimates, GeneralizedEstimates)
        ):
            raise MixedFormulaError(
                "A new observation is on the response scale. Add type='response'."
            )
        estimates, link, variance = self.estimates, self.link, self._variance()
        error, z = np.sqrt(variance), ndtri((1 + level) / 2)
        ends = np.array([link - z * error, link + z * error])
        if interval == "prediction":
            ends = self._range(variance + self._omitted_variance(), level, self._weights(weights))
        elif as_mean:
            ends = np.sort(estimates.to_mean(ends), axis=0)
        if as_mean:
            link, error = estimates.to_mean(link), error * np.abs(estimates.mean_derivative(link))
        columns = {"fit": link, "se_fit": error, "lwr": ends[0], "upr": ends[1]}
        return pd.DataFrame({name: self.series(values) for name, values in columns.items()})

    def _range(self, variance: Floats, level: float, weights: Floats) -> Floats:
        """The central part of a new observation's distribution."""
        estimates, tails = self.estimates, np.array([1 - level, 1 + level]) / 2
        if not isinstance(estimates, GeneralizedEstimates):
            return self.link + ndtri(tails)[:, None] * np.sqrt(
                variance + estimates.unit**2 / weights
            )
        family, phi, ends = estimates.state.family, estimates.state.phi, []
        nodes = ndtri((np.arange(_NODES) + 0.5) / _NODES)[:, None]
        for rows in np.array_split(np.arange(len(weights)), len(weights) // 2000 + 1):
            means = estimates.to_mean(self.link[rows] + nodes * np.sqrt(variance[rows]))
            with np.errstate(all="ignore"):
                components = family.distribution(means, phi, weights[rows])
                ends.append(
                    [_mixture_quantile(components, tail, family._is_discrete) for tail in tails]
                )
        return family._on_mean_scale(np.hstack(ends), weights)


def _mixture_quantile(components: Any, probability: float, discrete: bool) -> Floats:
    """Return a quantile of each row's equal mixture of distributions, by bisection.

    `components` is a frozen SciPy distribution of shape (components, rows). Components whose mean
    is out of range give NaN, and are left out.
    """
    quantiles = components.ppf(probability)
    low, high = np.fmin.reduce(quantiles), np.fmax.reduce(quantiles)
    if discrete:
        low = low - 1  # the answer lies above `low`, and can be the least of the quantiles
    n_valid = np.isfinite(quantiles).sum(axis=0)
    for _ in range(60):
        middle = np.floor((low + high) / 2) if discrete else (low + high) / 2
        enough = np.nansum(components.cdf(middle), axis=0) >= probability * n_valid
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        if not (high - low > (1 if discrete else 1e-9 * np.abs(high))).any():
            break
    return high
