"""The summary of a `MixedLM`, in statsmodels' layout."""

from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any

import pandas as pd

from mixedformula.report.layout import escaped, padded, width
from mixedformula.report.markup import Block
from mixedformula.report.table import Table

_TITLE = "Mixed Linear Model Regression Results"


def _aligned(rows: Sequence[Sequence[str]], right: bool, total: int = 0) -> list[str]:
    """Return rows of cells as lines, with the gaps widened to fill `total` columns.

    The first column is aligned left, and the others are aligned right if `right` is true.
    """
    rows = [[escaped(cell) for cell in row] for row in rows]
    sizes = [max(map(width, column)) for column in zip(*rows, strict=True)]
    gap = " " * max((total - sum(sizes)) // (len(sizes) - 1), 1)
    return [
        gap.join(padded(cell, sizes[k], right and k > 0) for k, cell in enumerate(row))
        for row in rows
    ]


class MixedLMSummary(Table):
    """The summary of a `MixedLM`.

    Attributes
    ----------
    tables : list of DataFrame
        The model's description and its coefficients, as text.
    """

    def __init__(
        self, left: Mapping[str, Any], right: Mapping[str, Any], frame: pd.DataFrame
    ) -> None:
        left_cells = [(f"{name}:", str(value)) for name, value in left.items()]
        right_cells = [(f"{name}:", str(value)) for name, value in right.items()]
        pairs = zip_longest(left_cells, right_cells, fillvalue=("", ""))
        rows = [(*on_left, *on_right) for on_left, on_right in pairs]
        self._frame = frame
        self.tables = [pd.DataFrame(rows), frame.map(lambda x: "" if pd.isna(x) else f"{x:.3f}")]

    def to_frame(self) -> pd.DataFrame:
        """Return the coefficients, as numbers."""
        return self._frame.copy()

    def as_text(self) -> str:
        """Return the printed text."""
        return str(self)

    def as_html(self) -> str:
        """Return the tables as HTML."""
        return self.to_html()

    def as_latex(self) -> str:
        """Return the tables as LaTeX."""
        return self.to_latex()

    def _lines(self) -> list[str]:
        """Return the printed lines: the title, the description and the coefficients, with rules."""
        facts = self.tables[0].to_numpy().tolist()
        table = self.tables[1]
        rows = [["", *table.columns], *table.reset_index().to_numpy().tolist()]
        total = max(width(_aligned(cells, True)[0]) for cells in (facts, rows))
        head, *body = _aligned(rows, True, total)
        double, single = "=" * total, "-" * total
        top = [_TITLE.center(total).rstrip(), double, *_aligned(facts, False, total)]
        return [*top, single, head, single, *body, double]

    def _blocks(self) -> list[Block]:
        """Return the title and the two tables, for a notebook or an export."""
        return [_TITLE, self.tables[0].set_axis([""] * 4, axis=1), self._frame]
