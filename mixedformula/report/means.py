"""The text of marginal means and their contrasts, in emmeans' layout."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mixedformula._numbers import format_numbers
from mixedformula.report.coefficients import rounded
from mixedformula.report.layout import escaped, label_cells, matrix_lines, padded, width


def _digits(estimate: np.ndarray, error: np.ndarray) -> int:
    """At least three, and enough to reach the standard error's first digit."""
    known = error > 0
    ratio = (np.abs(estimate[known]) / error[known]).max(initial=0) + 1
    return int(np.clip(round(np.log10(ratio)) + 1, 3, 7))


def _numbers(name: str, values: np.ndarray, digits: int, missing: str) -> list[str]:
    if name == "p.value":
        return ["NA" if np.isnan(p) else "<.0001" if p < 5e-5 else f"{p:.4f}" for p in values]
    if name in ("t.ratio", "z.ratio"):
        return format_numbers(rounded(values, 3), nsmall=3)
    # A difference that is zero but for rounding error would turn its column scientific.
    largest = np.abs(values[np.isfinite(values)]).max(initial=0)
    values = np.where(np.abs(values) < 1e-13 * largest, 0.0, values)
    return format_numbers(rounded(values, 2) if name == "df" else values, digits, missing=missing)


def _labels(column: pd.Series, digits: int) -> list[str]:
    cells = format_numbers(column, digits) if column.dtype.kind == "f" else label_cells(column)
    return [cell.rjust(max(map(len, cells))) for cell in cells] if column.dtype == bool else cells


def means_lines(
    frame: pd.DataFrame, labels: Sequence[str], by: Sequence[str], notes: Sequence[str]
) -> list[str]:
    """A table for each combination of `by`; the first of the numbers is the estimate."""
    numbers = [name for name in frame.columns if name not in (*labels, *by)]
    digits = _digits(frame[numbers[0]].to_numpy(), frame["SE"].to_numpy())
    headers, columns = [], []
    for name in labels:
        cells = [escaped(cell) for cell in (name, *_labels(frame[name], digits))]
        if frame[name].dtype.kind not in "iuf":
            cells = [padded(cell, max(map(width, cells)), right=False) for cell in cells]
        headers.append(cells[0])
        columns.append(cells[1:])
    for k, name in enumerate(numbers):
        headers.append(name)
        columns.append(_numbers(name, frame[name].to_numpy(float), digits, "NA" if k else "nonEst"))
    titles = [
        ", ".join(parts)
        for parts in zip(
            *([f"{name} = {cell}" for cell in _labels(frame[name], digits)] for name in by),
            strict=True,
        )
    ] or [""] * len(frame)
    lines = []
    for title in dict.fromkeys(titles):
        rows = [k for k, own in enumerate(titles) if own == title]
        lines += [f"{escaped(title)}:"] if by else []
        lines += [
            *matrix_lines(
                [""] * len(rows), headers, [[c[k] for k in rows] for c in columns], right=True
            ),
            "",
        ]
    return lines + [f"{note} " for note in notes]
