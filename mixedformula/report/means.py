"""The text of marginal means and their contrasts, in emmeans' layout."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mixedformula._numbers import format_numbers
from mixedformula.report.coefficients import rounded
from mixedformula.report.layout import escaped, label_cells, matrix_lines, padded, width

# The significant digits of a table that has no standard errors to go by.
_DIGITS_WITHOUT_ERRORS = 4


def _significant_digits(estimate: np.ndarray, error: np.ndarray) -> int:
    """Return the significant digits to print: from 3 to 7, enough to reach each standard error."""
    has_error = error > 0
    ratio = (np.abs(estimate[has_error]) / error[has_error]).max(initial=0) + 1
    return int(np.clip(round(np.log10(ratio)) + 1, 3, 7))


def _p_value_text(p: float) -> str:
    """Return a p-value to four decimals, or as a bound if it would round to zero."""
    if np.isnan(p):
        return "NA"
    return "<.0001" if p < 5e-5 else f"{p:.4f}"


def _number_cells(name: str, values: np.ndarray, digits: int, missing: str) -> list[str]:
    """Return the column of numbers called `name` as text, with `missing` in place of NaN."""
    if name == "p.value":
        return [_p_value_text(p) for p in values]
    if name in ("t.ratio", "z.ratio", "F.ratio"):
        return format_numbers(rounded(values, 3), nsmall=3)
    if name == "df2":
        return format_numbers(rounded(values, 2), missing=missing)
    # A difference that is zero but for rounding error would turn its column scientific.
    largest = np.abs(values[np.isfinite(values)]).max(initial=0)
    values = np.where(np.abs(values) < 1e-13 * largest, 0.0, values)
    return format_numbers(rounded(values, 2) if name == "df" else values, digits, missing=missing)


def _identifying_cells(column: pd.Series, digits: int) -> list[str]:
    """Return a column that identifies the rows, such as a factor's levels, as text."""
    cells = format_numbers(column, digits) if column.dtype.kind == "f" else label_cells(column)
    if column.dtype == bool:
        return [cell.rjust(max(map(len, cells))) for cell in cells]
    return cells


def means_lines(
    frame: pd.DataFrame, labels: Sequence[str], by: Sequence[str], notes: Sequence[str]
) -> list[str]:
    """Return the printed lines of marginal means: a table for each combination of `by`.

    `labels` and `by` name the columns that identify a row. The numbers follow, of which the first
    is the estimate, and then any columns of text. The lines of `notes` come last.
    """
    others = [name for name in frame.columns if name not in (*labels, *by)]
    numbers = [name for name in others if frame[name].dtype.kind in "iuf"]
    digits = _DIGITS_WITHOUT_ERRORS
    if "SE" in numbers:
        digits = _significant_digits(frame[numbers[0]].to_numpy(), frame["SE"].to_numpy())
    headers, columns = [], []
    for name in labels:
        cells = [escaped(cell) for cell in (name, *_identifying_cells(frame[name], digits))]
        if frame[name].dtype.kind not in "iuf":
            cells = [padded(cell, max(map(width, cells)), right=False) for cell in cells]
        headers.append(cells[0])
        columns.append(cells[1:])
    for position, name in enumerate(numbers):
        missing = "nonEst" if position == 0 else "NA"
        headers.append(name)
        columns.append(_number_cells(name, frame[name].to_numpy(float), digits, missing))
    for name in others[len(numbers) :]:
        cells = [name, *frame[name]]
        header, *cells = (padded(cell, max(map(width, cells)), right=False) for cell in cells)
        headers.append(header)
        columns.append(cells)
    titles = [""] * len(frame)
    if by:
        settings = [
            [f"{name} = {cell}" for cell in _identifying_cells(frame[name], digits)] for name in by
        ]
        titles = [", ".join(parts) for parts in zip(*settings, strict=True)]
    lines = []
    for title in dict.fromkeys(titles):
        rows = [k for k, row_title in enumerate(titles) if row_title == title]
        if by:
            lines.append(f"{escaped(title)}:")
        selected = [[column[row] for row in rows] for column in columns]
        lines += [*matrix_lines([""] * len(rows), headers, selected, right=True), ""]
    return lines + [f"{note} " for note in notes]
