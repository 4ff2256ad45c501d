"""Tables of t, F and chi-square tests, under R's column names."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from mixedformula._types import Floats
from mixedformula.formula.matrix import independent_columns
from mixedformula.inference.wald import WaldMethod


def two_sided(statistic: Floats, df: Floats) -> Floats:
    """The p-value of t, or of z where df is infinite."""
    tail = special.stdtr(np.where(np.isinf(df), 1, df), -np.abs(statistic))
    return 2 * np.where(np.isinf(df), special.ndtr(-np.abs(statistic)), tail)


def critical(level: float, df: Floats) -> Floats:
    """The half-width of an interval, in standard errors."""
    tail = (1 + level) / 2
    return np.where(
        np.isinf(df), special.ndtri(tail), special.stdtrit(np.where(np.isinf(df), 1, df), tail)
    )


def chi_square_p(statistic: float, df: float) -> float:
    """NaN where there are no degrees of freedom."""
    return float(special.chdtrc(df, max(statistic, 0.0))) if df > 0 else np.nan


def t_tests(method: WaldMethod, L: Floats, rhs: Floats | float = 0.0) -> pd.DataFrame:
    """Each row on its own."""
    estimate, error, df = L @ method.beta, method.errors(L), method.df(L)
    statistic = (estimate - rhs) / error
    columns = {"Estimate": estimate, "Std. Error": error, "df": df}
    if method.name == "asymptotic":
        del columns["df"]
    letter = "t" if "df" in columns else "z"
    tests = {f"{letter} value": statistic, f"Pr(>|{letter}|)": two_sided(statistic, df)}
    return pd.DataFrame(columns | tests, copy=True)


def joint_tests(method: WaldMethod, hypotheses: Mapping[str, Floats], sigma: float) -> pd.DataFrame:
    """Each hypothesis as a whole, by F; by chi-square if the method is asymptotic."""
    wald = method.name == "asymptotic"
    names = ["Sum Sq", "Mean Sq", "NumDF", "DenDF", "F value", "Pr(>F)"]
    names = ["Chisq", "Df", "Pr(>Chisq)"] if wald else names
    table = pd.DataFrame(np.nan, index=list(hypotheses), columns=names)
    table["Df" if wald else "NumDF"] = 0
    for k, L in enumerate(hypotheses.values()):
        if not len(L):
            continue
        L = L[independent_columns(L.T)]
        statistic, q = method.statistic(L), len(L)
        if wald:
            table.iloc[k] = [statistic, q, chi_square_p(statistic, q)]
        else:
            F, df = method.joint(L)
            squares = statistic * sigma**2
            table.iloc[k] = [squares, squares / q, q, df, F, special.fdtrc(q, df, F)]
    return table
