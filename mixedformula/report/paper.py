"""Numbers and tests as journals print them, after the APA's Publication Manual (7th edition)."""

import math

from mixedformula._numbers import format_numbers

_P_DECIMALS = 3
_SMALLEST_P = 10.0**-_P_DECIMALS
# A number of this size has no digits left for its decimals, so it is written with an exponent.
_LARGEST_FIXED = 1e15


def with_decimals(value: float, decimals: int) -> str:
    """Return a number with a fixed number of decimals, and with no minus sign before a zero."""
    if not math.isfinite(value):
        return format_numbers([value], missing="NaN")[0]
    return format(value, f"z.{decimals}{'f' if abs(value) < _LARGEST_FIXED else 'e'}")


def p_value_text(p: float) -> str:
    """Return a p-value with three decimals, or as "<0.001" or ">0.999" beyond those bounds."""
    if p < _SMALLEST_P:
        return f"<{with_decimals(_SMALLEST_P, _P_DECIMALS)}"
    if p > 1 - _SMALLEST_P:
        return f">{with_decimals(1 - _SMALLEST_P, _P_DECIMALS)}"
    return with_decimals(p, _P_DECIMALS)


def capitalized(text: str) -> str:
    """Return text with a capital first letter; the rest, which may name a column, is unchanged."""
    return text[:1].upper() + text[1:]


def interval_name(level: float) -> str:
    """Return the heading of a confidence interval, such as "95% CI"."""
    return f"{100 * level:g}% CI"


def statistic_phrase(symbol: str, dfs: list[float], statistic: float, p: float) -> str:
    """Return a test as a phrase, such as "F(2, 21.58) = 1.94, p = .168"; a z test has no `dfs`."""
    if dfs:
        symbol += f"({', '.join(with_decimals(df, 2).removesuffix('.00') for df in dfs)})"
    # The style leaves out the zero before the point of a number that cannot exceed 1.
    p_text = p_value_text(p).replace("0.", ".", 1)
    relation = f"{p_text[0]} {p_text[1:]}" if p_text[0] in "<>" else f"= {p_text}"
    return f"{symbol} = {with_decimals(statistic, 2)}, p {relation}"
