"""A coefficient, or the test of a whole term, as a phrase in APA style."""

import math

import numpy as np
import pandas as pd

from mixedformula.errors import MixedFormulaError
from mixedformula.inference.ratios import RatioScale
from mixedformula.inference.test_statistics import critical, two_sided
from mixedformula.inference.wald import WaldMethod
from mixedformula.report.paper import interval_name, statistic_phrase, with_decimals

_USUAL_DECIMALS = 2


def coefficient_phrase(
    method: WaldMethod, position: int, level: float, ratios: RatioScale | None, decimals: int | None
) -> str:
    """Return the coefficient at a position in beta, with its interval and its t or z test."""
    L = np.eye(1, len(method.beta), position)
    estimate, error, df = L @ method.beta, method.errors(L), method.df(L)
    values = estimate + np.array([0, -1, 1]) * critical(level, df) * error
    symbol, smallest = "b", values[2] - values[0]
    if ratios is not None:
        values = ratios.exponential(values)
        symbol = ratios.ratio.quantity if ratios.is_baseline[position] else ratios.ratio.symbol
        smallest = min(values[0], values[2] - values[0])
    if decimals is None:
        decimals = _decimals_to_show(smallest)
    middle, lower, upper = (with_decimals(value, decimals) for value in values)
    statistic = estimate / error
    test_symbol, dfs = ("z", []) if method.is_asymptotic else ("t", [df.item()])
    test = statistic_phrase(test_symbol, dfs, statistic.item(), two_sided(statistic, df).item())
    return f"{symbol} = {middle}, {interval_name(level)} [{lower}, {upper}], {test}"


def _decimals_to_show(size: float) -> int:
    """Return the usual two decimals, or as many as it takes to reach the first digit of `size`."""
    if not 0 < size < math.inf:
        return _USUAL_DECIMALS
    return max(_USUAL_DECIMALS, -math.floor(math.log10(size)))


def term_phrase(tests: pd.DataFrame, term: str) -> str:
    """Return a term's F or chi-square test, given the table of an analysis of variance."""
    row = tests.loc[term]
    if "F value" in row:
        symbol, dfs, statistic = "F", [row["NumDF"], row["DenDF"]], row["F value"]
    else:
        symbol, dfs, statistic = "\u03c7\u00b2", [row["Df"]], row["Chisq"]
    if dfs[0] == 0:
        raise MixedFormulaError(
            f"Nothing of {term} can be tested, since it is aliased with other terms. Remove one of "
            "them, or try type=1."
        )
    return statistic_phrase(symbol, dfs, statistic, row.iloc[-1])
