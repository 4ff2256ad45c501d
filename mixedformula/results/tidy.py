"""broom.mixed's tables of one fit, and the table of several fits side by side."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mixedformula._arguments import count, fit_names, option
from mixedformula._numbers import format_numbers
from mixedformula.errors import MixedFormulaError
from mixedformula.inference.test_statistics import critical
from mixedformula.report import Table
from mixedformula.report.anova import FrameTable
from mixedformula.report.coefficients import stars
from mixedformula.report.markup import as_numbers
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
            elif term.structure != "diag":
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


def _column(fit: MerMod[Any], ddf: str | None, digits: int) -> list[dict[str, str]]:
    """One fit's cells, in three parts."""

    def text(value: float) -> str:
        return format_numbers([value], digits, missing="NaN")[0]

    fixed = {
        row["term"]: f"{text(row['estimate'])} ({text(row['std.error'])})"
        + stars(row.get("p.value", np.nan)).strip(" .")
        for row in _fixed(fit, ddf, None).to_dict("records")
    }
    random = {
        "sigma" if term == "sd__Observation" else f"{term.replace('__', ' ', 1)} | {group}": text(x)
        for group, term, x, _ in _parameters(fit).to_numpy()
    }
    counts = {f"Groups: {name}": str(levels) for name, levels in fit.ngrps().items()}
    criteria = {name: f"{getattr(fit, name)():.1f}" for name in ("logLik", "AIC", "BIC")}
    sizes = {"Observations": str(fit.nobs())} | counts
    return [fixed, random, sizes, criteria | {"Method": "REML" if fit.isREML() else "ML"}]


def side_by_side(
    *fits: Any, names: Sequence[str] | None = None, ddf: str | None = None, digits: int = 4
) -> Table:
    """Put several fits in one table, a column for each.

    Parameters
    ----------
    *fits : fit
        Of any kind, and to any data.
    names : list of str, optional
        The columns' names; by default ``fit1``, ``fit2`` and so on.
    ddf : {"Satterthwaite", "Kenward-Roger"}, optional
        Give linear fits' coefficients stars, as those of generalized fits have.
    digits : int, default 4
        Significant digits.

    Returns
    -------
    Table
        Of text: estimates with their standard errors, then SDs and correlations, sizes and
        criteria. `tidy` and `glance` have the numbers.
    """
    if not fits or not all(isinstance(fit, MerMod) for fit in fits):
        raise MixedFormulaError("side_by_side() takes one or more fits, as in (fit1, fit2).")
    digits, linear = (
        count("digits", digits, most=22),
        [fit._kind.startswith("lmer") for fit in fits],
    )
    columns = [
        _column(fit, ddf if own or not any(linear) else None, digits)
        for fit, own in zip(fits, linear, strict=True)
    ]
    parts = [
        pd.DataFrame(list(cells), fit_names(names, len(fits)), dtype=object).T
        for cells in zip(*columns, strict=True)
    ]
    parts[1] = parts[1].iloc[np.argsort(parts[1].index == "sigma", kind="stable")]
    table = pd.concat([part.where(part.notna(), "") for part in parts if len(part)])
    starred = any(cell.endswith("*") for cells in columns for cell in cells[0].values())
    note = "Standard errors are in parentheses." + " *** p<0.001, ** p<0.01, * p<0.05" * starred
    return FrameTable(as_numbers(table), notes=[note])
