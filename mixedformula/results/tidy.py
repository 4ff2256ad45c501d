"""A fit's estimates and criteria as the tables of broom.mixed, `tidy` and `glance`."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mixedformula._arguments import option
from mixedformula._types import Floats
from mixedformula.errors import MixedFormulaError
from mixedformula.fitting.estimates import Estimates
from mixedformula.inference.ratios import RatioScale
from mixedformula.inference.residual_wald import residual_limits
from mixedformula.inference.test_statistics import critical
from mixedformula.results.describe import information_criteria, random_effects, term_covariances
from mixedformula.results.fit_base import FitBase

_COLUMNS = (
    "effect group level term estimate std.error statistic df p.value conf.low conf.high measure"
)


def tidy(
    fit: FitBase,
    effects: str | Sequence[str],
    ddf: str | None,
    level: float | None,
    ratios: RatioScale | None,
) -> pd.DataFrame:
    """Return the long table of the kinds of `effects`, with Wald intervals if there is a level.

    Given `ratios`, the fixed effects are exponentiated.
    """
    makers = {
        "fixed": lambda: fixed_rows(fit, ddf, level, ratios),
        "ran_pars": lambda: variance_rows(fit._estimates, level),
        "ran_vals": lambda: _mode_rows(fit._estimates, level),
    }
    listed = effects if isinstance(effects, list | tuple) and effects else [effects]
    wanted = {option("effects", name, makers) for name in listed}
    if ddf is not None and "fixed" not in wanted:
        raise MixedFormulaError("ddf= applies to the fixed effects. Add 'fixed' to effects.")
    if ratios is not None and "ran_vals" in wanted and "fixed" not in wanted:
        raise MixedFormulaError(
            "exponentiate= applies to the fixed effects. For each level's ratio to a typical "
            "level, apply numpy.exp() to the conditional modes."
        )
    parts = [make() for name, make in makers.items() if name in wanted]
    table = pd.concat([part for part in parts if len(part)] or parts, ignore_index=True)
    return table[[name for name in _COLUMNS.split() if name in table]]


def fixed_rows(
    fit: FitBase, ddf: str | None, level: float | None, ratios: RatioScale | None = None
) -> pd.DataFrame:
    """Return the summary's table of fixed effects under broom's names; see `coefficient_rows`."""
    return coefficient_rows(fit, fit._summary_parts(ddf, None).coefficients, level, ratios)


def coefficient_rows(
    fit: FitBase, table: pd.DataFrame, level: float | None, ratios: RatioScale | None
) -> pd.DataFrame:
    """Return a table of t or z tests of a fit's coefficients under broom's names.

    Given a `level`, it has intervals. Given `ratios`, the estimates, errors and limits are those of
    the ratios, and the column "measure" says what they are.
    """
    has_df = "df" in table
    names = ["estimate", "std.error", "df", "statistic", "p.value"]
    if not has_df:
        names.remove("df")
    table = table.set_axis(names[: table.shape[1]], axis=1).reset_index(drop=True)
    if level is not None:
        df = table["df"].to_numpy() if has_df else np.full(len(table), np.inf)
        table = _with_interval(table, critical(level, df))
    if ratios is not None:
        table["std.error"] = ratios.errors(table["estimate"], table["std.error"])
        for name in table.columns.intersection(["estimate", "conf.low", "conf.high"]):
            table[name] = ratios.exponential(table[name])
        table["measure"] = ratios.measures
    return table.assign(effect="fixed", term=list(fit._estimates.design.names))


def variance_rows(estimates: Estimates, level: float | None = None) -> pd.DataFrame:
    """Return a row for each SD and correlation of the random terms, and then for the residual's.

    A structured term has a row for each entry of its matrix, though it has fewer parameters. Given
    a `level`, the parameters of a residual structure and its sigma have Wald's intervals.
    """
    rows = []
    for term in term_covariances(estimates):
        names, correlation = term.columns, term.correlation
        for i, j in combinations_with_replacement(range(len(names)), 2):
            if i == j:
                rows.append((term.name, f"sd__{names[i]}", np.sqrt(term.covariance[i, i])))
            elif term.structure.has_correlations:
                rows.append((term.name, f"cor__{names[i]}.{names[j]}", correlation[i, j]))
    of_response = [
        parameter for parameter in estimates.reported_parameters if parameter.is_of_the_response
    ]
    for parameter in of_response:
        name = "sd__Observation" if parameter.kind == "sigma" else parameter.name
        rows.append(("Residual", name, parameter.estimate))
    table = pd.DataFrame(rows, columns=["group", "term", "estimate"]).assign(effect="ran_pars")
    if level is None or not estimates.has_residual_structure:
        return table
    limits = residual_limits(estimates, of_response, level)
    last_rows = table.index[-len(of_response) :]
    return table.join(pd.DataFrame(limits, last_rows, ["conf.low", "conf.high"]))


def _mode_rows(estimates: Estimates, level: float | None) -> pd.DataFrame:
    """Return a row for each conditional mode, with its conditional SD and perhaps an interval."""
    estimates.require_random_terms("effects='ran_vals'")
    table = random_effects(estimates).to_frame()
    table = table.set_axis(["group", "term", "level", "estimate", "std.error"], axis=1)
    if level is not None:
        table = _with_interval(table, ndtri((1 + level) / 2))
    return table.assign(effect="ran_vals")


def _with_interval(table: pd.DataFrame, critical_value: Floats | float) -> pd.DataFrame:
    """Return the table with limits that lie `critical_value` standard errors from the estimates."""
    margin = critical_value * table["std.error"]
    limits = {"conf.low": table.estimate - margin, "conf.high": table.estimate + margin}
    return table.assign(**limits)


def glance(estimates: Estimates) -> pd.DataFrame:
    """Return one row with a fit's size, sigma and criteria."""
    criteria = information_criteria(estimates)
    row = {
        "nobs": estimates.nobs,
        "sigma": estimates.sigma_or_one,
        **{name: criteria[name] for name in ("logLik", "AIC", "BIC")},
        "REMLcrit" if estimates.reml else "deviance": estimates.deviance,
        "df.residual": estimates.df_residual,
    }
    return pd.DataFrame([row])
