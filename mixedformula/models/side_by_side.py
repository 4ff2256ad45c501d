"""One table of several fits, with a column for each."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from mixedformula._arguments import count, explains_wrong_arguments, fit_names
from mixedformula._numbers import format_numbers
from mixedformula.errors import MixedFormulaError
from mixedformula.fitting.abilities import Ability
from mixedformula.report import Table
from mixedformula.report.anova import FrameTable
from mixedformula.report.coefficients import stars
from mixedformula.report.markup import as_numbers
from mixedformula.results.fit import MerMod
from mixedformula.results.tidy import fixed_rows, variance_rows


def _column(fit: MerMod, ddf: str | None, digits: int) -> list[dict[str, str]]:
    """Return one fit's cells by row name: its fixed effects, variances, sizes and criteria."""

    def text(value: float) -> str:
        return format_numbers([value], digits, missing="NaN")[0]

    fixed = {
        row["term"]: f"{text(row['estimate'])} ({text(row['std.error'])})"
        + stars(row.get("p.value", np.nan)).strip(" .")
        for row in fixed_rows(fit, ddf, None).to_dict("records")
    }
    random = {
        "sigma" if term == "sd__Observation" else f"{term.replace('__', ' ', 1)} | {group}": text(x)
        for group, term, x, _ in variance_rows(fit._estimates).to_numpy()
    }
    counts = {f"Groups: {name}": str(levels) for name, levels in fit.ngrps().items()}
    criteria = {name: f"{getattr(fit, name)():.1f}" for name in ("logLik", "AIC", "BIC")}
    sizes = {"Observations": str(fit.nobs())} | counts
    return [fixed, random, sizes, criteria | {"Method": "REML" if fit.isREML() else "ML"}]


@explains_wrong_arguments
def side_by_side(
    *fits: MerMod,
    names: Sequence[str] | None = None,
    ddf: Literal["Satterthwaite", "Kenward-Roger"] | None = None,
    digits: int = 4,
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
    digits = count("digits", digits, most=22)
    takes_ddf = [fit._estimates.can(Ability.DENOMINATOR_DF) for fit in fits]
    # ddf is for the linear fits. If there is none, the others get it, and refuse it.
    columns = [
        _column(fit, ddf if applies or not any(takes_ddf) else None, digits)
        for fit, applies in zip(fits, takes_ddf, strict=True)
    ]
    parts = [
        pd.DataFrame(list(cells), fit_names(names, len(fits)), dtype=object).T
        for cells in zip(*columns, strict=True)
    ]
    parts[1] = parts[1].iloc[np.argsort(parts[1].index == "sigma", kind="stable")]
    table = pd.concat([part.where(part.notna(), "") for part in parts if len(part)])
    starred = any(cell.endswith("*") for cells in columns for cell in cells[0].values())
    note = "Standard errors are in parentheses."
    if starred:
        note += " *** p<0.001, ** p<0.01, * p<0.05"
    return FrameTable(as_numbers(table), notes=[note])
