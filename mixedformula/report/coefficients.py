"""Tables of coefficients and tests, with R's rounding, p-values and stars."""

import math
from collections.abc import Iterable

import numpy as np
import pandas as pd

from mixedformula._numbers import format_numbers
from mixedformula._types import Floats
from mixedformula.report.layout import matrix_lines

_SMALLEST_P = float(np.finfo(float).eps)
_STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))
_LEGEND = "Signif. codes:  0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1"


def rounded(values: Iterable[float], decimals: int) -> list[float]:
    """Round in decimal arithmetic, which NumPy does not."""
    return [round(float(value), decimals) for value in values]


def zapsmall(values: Floats, digits: int = 7) -> list[float]:
    """Round so that the largest value keeps `digits` digits."""
    largest = float(np.abs(values[np.isfinite(values)]).max(initial=0))
    return rounded(
        values, max(math.floor(digits - math.log10(largest) + 0.5), 0) if largest else digits
    )


def format_p_values(values: Floats, digits: int) -> list[str]:
    """Large ones share a fixed format and small ones a scientific one; the least is a bound."""
    result = np.full(len(values), "NA", dtype=object)
    tiny = values < _SMALLEST_P
    large = values >= (1e-4 if digits > 1 else 1e-3)
    for part in (large, ~large & (values >= _SMALLEST_P)):
        result[part] = format_numbers(values[part], digits)
    if tiny.any():
        digits = max(1, digits - 2)
        widest = max(map(len, result[values >= _SMALLEST_P]), default=0)
        if widest and digits > 1 and digits + 6 > widest:
            digits = max(1, widest - 7)
        tight = digits == 1 and widest <= 6
        result[tiny] = f"<{'' if tight else ' '}{format_numbers([_SMALLEST_P], digits)[0]}"
    return result.tolist()


def coefficient_lines(table: pd.DataFrame, digits: int) -> list[str]:
    """Estimates, errors and any df, which share a format; a statistic; and perhaps a p-value."""
    values, headers = table.to_numpy(float), list(table.columns)
    has_p = headers[-1].startswith("Pr(")
    last, test_digits = len(headers) - 1 - has_p, max(1, min(5, digits - 1))
    leading = values[:, :last].T.ravel()
    sizes = np.abs(leading[np.isfinite(leading) & (leading != 0)])
    least = math.floor(math.log10(sizes.min())) + 1 if len(sizes) else 1
    shared = format_numbers(rounded(leading, max(1, digits - least)), digits)
    columns = [shared[k * len(values) : (k + 1) * len(values)] for k in range(last)]
    columns.append(format_numbers(rounded(values[:, last], test_digits), digits))
    p = values[:, -1] if has_p else None
    return starred_lines(list(table.index), headers, columns, p, test_digits, "NA")


def stars(p: float) -> str:
    """R's mark for a p-value."""
    return next((mark for bound, mark in _STARS if p <= bound), " ")


def starred_lines(
    rows: list[str],
    headers: list[str],
    columns: list[list[str]],
    p: Floats | None,
    digits: int,
    missing: str,
) -> list[str]:
    """Columns of text, and then any p-values with their stars and legend."""
    legend = []
    if p is not None:
        columns = [
            *columns,
            [missing if text == "NA" else text for text in format_p_values(p, digits)],
        ]
        if (p < 0.1).any():
            marks = [stars(own) for own in p]
            columns.append([mark.ljust(max(map(len, marks))) for mark in marks])
            headers, legend = [*headers, ""], ["---", _typographic(_LEGEND)]
    return matrix_lines(rows, headers, columns, right=True) + legend


def _typographic(text: str) -> str:
    pieces = text.split("'")
    return (
        "".join(piece + "\u2018\u2019"[k % 2] for k, piece in enumerate(pieces[:-1])) + pieces[-1]
    )
