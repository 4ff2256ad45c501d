"""broom.mixed's tables of one fit, and the table of several fits side by side."""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mixedformula._arguments import option
from mixedformula.errors import MixedFormulaError
from mixedformula.inference.test_statistics import critical
from mixedformula.results.fit import MerMod

_COLUMNS = "effect group level term estimate std.error statistic df p.value conf.low conf.high"


def _fixed(fit: MerMod[Any], ddf: str | None, level: float | None) -> pd.DataFrame:
    table = fit._summary_parts(ddf, None)[1]
    names = ["estimate", "std.error", *["df"] * ("df" in table), "statistic", "p.value"]
    table = table.set_axis(names[: table.shape[1]], axis=1).reset_index(drop=True)
    if level is not None:
        df = table["df"].to_numpy() if "df" in table else np.full(len(table), np.inf)
        table = _with_interval(table, critical(level, df))
    return table.assign(effect="fixed", term=list(fit._estimates.design.names))


def _with_interval(table: pd.DataFrame, multiple: Any) -> pd.DataFrame:
    half = multiple * table["std.error"]
    return table.assign(**{"conf.low": table.estimate - half, "conf.high": table.estimate + half})


def _parameters(fit: MerMod[Any]) -> pd.DataFrame:
    rows = []
    for term in fit.VarCorr()._terms:
        names, correlation = term.columns, term.correlation
        for i, j in combinations_with_replacement(range(len(names)), 2):
            if i == j:
                rows.append((term.name, f"sd__{names[i]}", np.sqrt(term.covariance[i, i])))
            elif term.structure.has_correlations:
                rows.append((term.name, f"cor__{names[i]}.{names[j]}", correlation[i, j]))
    if fit._estimates.sigma is not None:
        rows.append(("Residual", "sd__Observation", fit.sigma()))
    return pd.DataFrame(rows, columns=["group", "term", "estimate"]).assign(effect="ran_pars")


def _modes(fit: MerMod[Any], level: float | None) -> pd.DataFrame:
    table = fit.ranef().to_frame()
    table = table.set_axis(["group", "term", "level", "estimate", "std.error"], axis=1)
    table = table if level is None else _with_interval(table, ndtri((1 + level) / 2))
    return table.assign(effect="ran_vals")


def tidy(fit: MerMod[Any], effects: Any, ddf: str | None, level: float | None) -> pd.DataFrame:
    """The work of `tidy`; a `level` asks for intervals."""
    makers = {
        "fixed": lambda: _fixed(fit, ddf, level),
        "ran_pars": lambda: _parameters(fit),
        "ran_vals": lambda: _modes(fit, level),
    }
    listed = effects if isinstance(effects, list | tuple) and effects else [effects]
    wanted = {option("effects", name, makers) for name in listed}
    if ddf is not None and "fixed" not in wanted:
        raise MixedFormulaError("ddf= applies to the fixed effects. Add 'fixed' to effects.")
    parts = [make() for name, make in makers.items() if name in wanted]
    table = pd.concat([part for part in parts if len(part)] or parts, ignore_index=True)
    return table[[name for name in _COLUMNS.split() if name in table]]


def glance(fit: Any) -> pd.DataFrame:
    """The work of `glance`."""
    row = {name: getattr(fit, name)() for name in ("nobs", "sigma", "logLik", "AIC", "BIC")}
    row["REMLcrit" if fit.isREML() else "deviance"] = fit.deviance()
    return pd.DataFrame([row | {"df.residual": fit.df_residual()}])
