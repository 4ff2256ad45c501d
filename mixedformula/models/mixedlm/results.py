"""A fitted `MixedLM`, with statsmodels' attributes."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtr, ndtri

from mixedformula._arguments import probability, refuse_unknown
from mixedformula._types import Bools, Floats, Ints
from mixedformula.errors import DataError, MixedFormulaError
from mixedformula.fitting.linear_estimates import LinearEstimates
from mixedformula.formula.data import column_names, float_array, is_table, snapshot
from mixedformula.models.mixedlm.arrays import rows_by_group
from mixedformula.models.mixedlm.bridge import Bridge
from mixedformula.models.mixedlm.formulas import frame_of
from mixedformula.models.mixedlm.params import MixedLMParams
from mixedformula.models.mixedlm.scale_free import ScaleFree
from mixedformula.report.mixedlm import MixedLMSummary
from mixedformula.results.linear_fit import LmerMod

# Numbers with None among them come as objects, which would be read as labels.


class MixedLMResults:
    """A fitted `MixedLM`. Results have pandas' labels if `endog` or `exog` had.

    Attributes
    ----------
    fe_params, cov_re, vcomp, scale
        The estimates, in the user parameterization; `cov_re_unscaled` is over the scale.
    params, params_object
        The fixed effects and then the variances over the scale, packed and as `MixedLMParams`.
    llf, aic, bic : float
        The last two are NaN for a REML fit, as in statsmodels.
    converged : bool
    model, method, nobs, df_resid
        As in statsmodels.
    """

    def __init__(
        self,
        model: Any,
        bridge: Bridge,
        estimates: LinearEstimates,
        free: Bools,
        converged: bool,
        fit: LmerMod | None,
    ) -> None:
        self.model, self._bridge, self._estimates, self._fit = model, bridge, estimates, fit
        self._arrays = arrays = bridge.translation.arrays
        self._free, k = np.append(np.ones(model.k_fe, bool), free), model.k_re
        self._names = arrays.fixed_names + arrays.variance_names
        template = bridge.template(estimates)
        own = MixedLMParams(estimates.beta.copy(), template[:k, :k], template.diagonal()[k:].copy())
        self.params_object, self._packed = own, own.get_packed(False, True)
        self.scale, self.llf, self.converged = (
            estimates.sigma**2,
            -estimates.value / 2,
            bool(converged),
        )
        self.params = self._labelled(self._packed.copy(), self._names)
        self.fe_params = self._labelled(estimates.beta.copy(), arrays.fixed_names)
        self.cov_re = self._labelled(own.cov_re * self.scale, *[arrays.random_labels] * 2)
        self.cov_re_unscaled = self.cov_re / self.scale
        self.vcomp, self.method = own.vcomp * self.scale, "REML" if model.reml else "ML"
        self.nobs, self.df_resid = model.nobs, model.nobs - model.k_fe
        size = np.nan if model.reml else self._free.sum() + 1
        self.aic, self.bic = (
            float(estimates.value + cost * size) for cost in (2, np.log(self.nobs))
        )

    def _labelled(self, values: Floats, rows: Any, columns: Sequence[Any] | None = None) -> Any:
        if self._arrays.index is None:
            return values
        return pd.Series(values, rows) if columns is None else pd.DataFrame(values, rows, columns)

    def to_lmer(self) -> LmerMod:
        """Return the same fit as `lmer` gives it, with lme4's tables and tests.

        It has the terms of the model's formula, if `lmer` reads that as the same model. Otherwise
        each column of `exog` is a term.
        """
        if self._fit is None:
            raise MixedFormulaError(
                "No formula of lme4's holds the parameters that free= held. Fit without it, or "
                "with a block-diagonal cov_re in the mask."
            )
        return self._with_terms or self._fit

    @cached_property
    def _with_terms(self) -> LmerMod | None:
        return self._fit and self._bridge.with_terms(self._fit)

    @cached_property
    def _surface(self) -> ScaleFree:
        own = MixedLMParams.from_packed(self._packed, self.model.k_fe, self.model.k_re, False, True)
        return self.model._surface(own, self.method == "REML", False)

    @cached_property
    def _covariance(self) -> Floats:
        """The inverse information. On a boundary, where there is none, the variances are held."""
        information, free = -self._surface.hessian(), self._free
        found = np.zeros(information.shape)
        if self._fit is not None and self._fit.isSingular():
            template = self._bridge.template(self._estimates)
            rows, columns = np.tril_indices(self.model.k_re)
            live = (
                np.append(template.diagonal()[rows] * template.diagonal()[columns], self.vcomp) > 0
            )
            found[self.model.k_fe :, self.model.k_fe :][~live, ~live] = np.nan
            free = free & np.append(np.ones(self.model.k_fe, bool), live)
        for attempt in (free, np.arange(len(free)) < self.model.k_fe):
            own = information[np.ix_(attempt, attempt)]
            scale = np.sqrt(np.abs(own.diagonal()))
            own = own / scale / scale[:, None]
            if np.linalg.eigvalsh(own).min(initial=1) > 1e-10:
                found[np.ix_(attempt, attempt)] = np.linalg.inv(own) / scale / scale[:, None]
                break
            found[free, free] = np.nan
        return found

    @property
    def _errors(self) -> Floats:
        return np.sqrt(self._covariance.diagonal())

    @property
    def _ratios(self) -> Floats:
        return self._packed / np.where(self._errors > 0, self._errors, np.nan)

    def cov_params(self) -> Any:
        """Return the covariance of `params`: the inverse of the observed information."""
        return self._labelled(self._covariance.copy(), self._names, self._names)

    @property
    def bse(self) -> Any:
        """The standard errors of `params`; NaN for a variance on a boundary."""
        return self._labelled(self._errors, self._names)

    @property
    def bse_fe(self) -> Any:
        """The standard errors of the fixed effects."""
        return self._labelled(self._errors[: self.model.k_fe], self._arrays.fixed_names)

    @property
    def bse_re(self) -> Any:
        """Those of `cov_re`'s lower triangle and `vcomp`, in their own units."""
        first, surface = self.model.k_fe, self._surface
        own, covariance = self._packed[first:], self._covariance[first:, first:]
        change = np.eye(len(own)) - np.outer(own, surface.falls)
        variances = (
            change @ np.nan_to_num(covariance) @ change.T
        ).diagonal() + 2 * own**2 / surface.nu
        errors = np.where(np.isnan(covariance.diagonal()), np.nan, self.scale * np.sqrt(variances))
        return self._labelled(errors, self._names[first:])

    @property
    def tvalues(self) -> Any:
        """`params` over their standard errors."""
        return self._labelled(self._ratios, self._names)

    @property
    def pvalues(self) -> Any:
        """Those of `tvalues`, from the normal distribution."""
        return self._labelled(2 * ndtr(-np.abs(self._ratios)), self._names)

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Return Wald intervals for `params`.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the coverage.
        """
        half = np.outer(self._errors, [-1, 1]) * ndtri(1 - probability("alpha", alpha) / 2)
        return self._labelled(self._packed[:, None] + half, self._names, [0, 1])

    @cached_property
    def _effects(self) -> tuple[list[Ints], np.ndarray]:
        """Each group's effects among the model's, and every effect's name."""
        arrays = self._arrays
        owners = [np.repeat(np.arange(len(arrays.groups)), len(arrays.random_names))]
        names = arrays.random_labels * len(arrays.groups)
        for component in arrays.components:
            owners.append(component.owners)
            names += [f"{component.name}[{label}]" for label in component.labels]
        members = rows_by_group(np.concatenate(owners))
        members += [np.empty(0, np.intp)] * (len(arrays.groups) - len(members))
        return members, np.array(names, dtype=object)

    @cached_property
    def random_effects(self) -> dict[Any, pd.Series]:
        """Each group's conditional means."""
        modes, (members, names) = self._bridge.effects(self._estimates), self._effects
        pairs = zip(self.model.group_labels, members, strict=True)
        return {label: pd.Series(modes[own], names[own]) for label, own in pairs}

    @cached_property
    def random_effects_cov(self) -> dict[Any, pd.DataFrame]:
        """Each group's conditional covariance."""
        (members, names), to_model = self._effects, self._bridge.from_engine(self._estimates)
        # Groups are independent, so one solve serves the j-th effect of them all.
        picks = np.zeros((len(names), max(map(len, members))))
        for own in members:
            picks[own, np.arange(len(own))] = 1
        solved = self.scale * (to_model @ self._estimates.factor().solve(to_model.T @ picks))
        # An effect whose column is all zero keeps its prior variance.
        sizes = [len(component.owners) for component in self._arrays.components]
        prior = np.append(np.zeros(len(names) - sum(sizes)), np.repeat(self.vcomp, sizes))
        solved += picks * (prior * (np.diff(to_model.indptr) == 0))[:, None]
        pairs = zip(self.model.group_labels, members, strict=True)
        return {
            k: pd.DataFrame(solved[own, : len(own)], names[own], names[own]) for k, own in pairs
        }

    @cached_property
    def _fitted(self) -> Floats:
        arrays, modes = self._arrays, self._bridge.effects(self._estimates)
        first, rest = np.split(modes, [len(arrays.groups) * len(arrays.random_names)])
        own = first.reshape(len(arrays.groups), len(arrays.random_names))[arrays.codes]
        total = arrays.X @ self._estimates.beta + (arrays.random * own).sum(axis=1)
        if arrays.components:
            total += sparse.hstack([component.matrix for component in arrays.components]) @ rest
        return total

    @property
    def fittedvalues(self) -> Any:
        """The fitted values, with the random effects."""
        return self._labelled(self._fitted.copy(), self._arrays.index)

    @property
    def resid(self) -> Any:
        """The response less those."""
        return self._labelled(self._arrays.y - self._fitted, self._arrays.index)

    def predict(self, exog: Any = None, **unknown: Any) -> Any:
        """Predict from the fixed effects alone, as statsmodels does.

        Parameters
        ----------
        exog : array or table, optional
            New rows: data, if the model came from a formula. By default, the fitted rows.
        """
        refuse_unknown("predict", unknown, ["exog"])
        beta, recipe = self._estimates.beta, self.model._recipe
        if exog is None:
            return self._labelled(self._arrays.X @ beta, self._arrays.index)
        if recipe is not None:
            table = snapshot(exog)
            for name in recipe.side.columns:
                if name not in table:
                    raise DataError(table.absence(name, "The new data"))
            columns, values = recipe.side.columns, np.full(len(table.index), np.nan)
            complete = np.ones(len(values), bool)
            for name in columns:
                complete &= table[name].notna().to_numpy()
            if len(rows := np.flatnonzero(complete)):
                values[rows] = recipe.on(frame_of(table, columns, rows)) @ beta
            return pd.Series(values, table.index)
        labelled, names = isinstance(exog, pd.DataFrame), self._arrays.fixed_names
        X = float_array("exog", exog, None)
        if is_table(exog) and sorted(given := column_names(exog)) == sorted(set(names)):
            X = X[:, [given.index(name) for name in names]]
        X = X.reshape(-1, 1) if X.ndim < 2 and len(beta) == 1 else np.atleast_2d(X)
        if X.shape[1:] != beta.shape:
            raise DataError(f"exog has shape {X.shape}, but the model has {len(beta)} columns.")
        return pd.Series(X @ beta, exog.index) if labelled else X @ beta

    def summary(self, *, alpha: float = 0.05, **unknown: Any) -> MixedLMSummary:
        """Return statsmodels' summary; ``.tables`` has its two tables.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the intervals' coverage.
        """
        refuse_unknown("summary", unknown, ["alpha"])
        first, sizes = self.model.k_fe, np.bincount(self._arrays.codes)
        columns = [self._packed, self._errors, self.tvalues, self.pvalues, self.conf_int(alpha)]
        values = np.column_stack(columns)
        values[first:] = np.nan
        values[first:, 0], values[first:, 1] = self._packed[first:] * self.scale, self.bse_re
        heads = ["Coef.", "Std.Err.", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        left = {"Model": "MixedLM", "No. Observations": self.nobs, "No. Groups": len(sizes)}
        left |= {"Min. group size": sizes.min(), "Max. group size": sizes.max()}
        left["Mean group size"] = f"{sizes.mean():.1f}"
        right = {"Dependent Variable": self._arrays.response, "Method": self.method}
        right |= {"Scale": f"{self.scale:.4f}", "Log-Likelihood": f"{self.llf:.4f}"}
        right["Converged"] = "Yes" if self.converged else "No"
        return MixedLMSummary(left, right, pd.DataFrame(values, self._names, heads))
