"""Tables of coefficients and tests, with R's rounding, p-values and stars."""

import math
from collections.abc import Iterable

import numpy as np
import pandas as pd

from mixedformula._numbers import format_numbers
from mixedformula._types import Floats
from mixedformula.report.layout import matrix_lines

# As in R, a p-value under this is printed only as a bound, such as "< 2e-16".
_SMALLEST_P = float(np.finfo(float).eps)
_STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))
_LEGEND = (
    "Signif. codes:  0 \u2018***\u2019 0.001 \u2018**\u2019 0.01 \u2018*\u2019 0.05 "
    "\u2018.\u2019 0.1 \u2018 \u2019 1"
)


def rounded(values: Iterable[float], decimals: int) -> list[float]:
    """Return the values rounded to `decimals` places in decimal arithmetic, unlike NumPy."""
    return [round(float(value), decimals) for value in values]


def zapsmall(values: Floats, digits: int = 7) -> list[float]:
    """Return the values rounded to the decimal place at which the largest keeps `digits` digits."""
    largest = float(np.abs(values[np.isfinite(values)]).max(initial=0))
    decimals = max(math.floor(digits - math.log10(largest) + 0.5), 0) if largest else digits
    return rounded(values, decimals)


def format_p_values(values: Floats, digits: int) -> list[str]:
    """Return p-values as text, as R's ``format.pval`` does.

    Large values share one format and small values another. Those under the machine's precision are
    written as a bound.
    """
    result = np.full(len(values), "NA", dtype=object)
    tiny = values < _SMALLEST_P
    large = values >= (1e-4 if digits > 1 else 1e-3)
    for part in (large, ~large & (values >= _SMALLEST_P)):
        result[part] = format_numbers(values[part], digits)
    if tiny.any():
        # The bound gets fewer digits, so that with its "<" it is no wider than the other values.
        digits = max(1, digits - 2)
        widest = max(map(len, result[values >= _SMALLEST_P]), default=0)
        if widest and digits > 1 and digits + 6 > widest:
            digits = max(1, widest - 7)
        tight = digits == 1 and widest <= 6
        result[tiny] = f"<{'' if tight else ' '}{format_numbers([_SMALLEST_P], digits)[0]}"
    return result.tolist()


def coefficient_lines(table: pd.DataFrame, digits: int) -> list[str]:
    """Return the printed lines of a table of coefficients, as R's ``printCoefmat`` does.

    The leading columns (estimates, standard errors and any df) share one format. A test statistic
    follows them, and then perhaps a p-value.
    """
    values = table.to_numpy(float)
    headers = list(table.columns)
    has_p = headers[-1].startswith("Pr(")
    statistic_column = len(headers) - (2 if has_p else 1)
    test_digits = max(1, min(5, digits - 1))
    leading = values[:, :statistic_column].T.ravel()
    sizes = np.abs(leading[np.isfinite(leading) & (leading != 0)])
    smallest_magnitude = math.floor(math.log10(sizes.min())) + 1 if len(sizes) else 1
    shared = format_numbers(rounded(leading, max(1, digits - smallest_magnitude)), digits)
    columns = [shared[k * len(values) : (k + 1) * len(values)] for k in range(statistic_column)]
    columns.append(format_numbers(rounded(values[:, statistic_column], test_digits), digits))
    p = values[:, -1] if has_p else None
    return starred_lines(list(table.index), headers, columns, p, test_digits, "NA")


def stars(p: float) -> str:
    """Return R's significance mark for a p-value, or a space if it is above 0.1."""
    return next((mark for bound, mark in _STARS if p <= bound), " ")


def starred_lines(
    rows: list[str],
    headers: list[str],
    columns: list[list[str]],
    p: Floats | None,
    digits: int,
    missing: str,
) -> list[str]:
    """Return the printed lines of a table of text, with any p-values and their stars at its right.

    `headers` includes the header of the p-values `p`, which get `digits` digits, or the text
    `missing` where they are NaN. A legend follows the table if any p-value is under 0.1.
    """
    legend = []
    if p is not None:
        p_cells = [missing if text == "NA" else text for text in format_p_values(p, digits)]
        columns = [*columns, p_cells]
        if (p < 0.1).any():
            marks = [stars(value) for value in p]
            columns.append([mark.ljust(max(map(len, marks))) for mark in marks])
            headers = [*headers, ""]
            legend = ["---", _LEGEND]
    return matrix_lines(rows, headers, columns, right=True) + legend
