"""The base of every result that prints as a table."""

import html
from collections.abc import Iterator, Mapping
from typing import Generic, TypeVar

import pandas as pd

from mixedformula.report.layout import frame_lines

Part = TypeVar("Part")


def preformatted(text: str) -> str:
    """Text for a notebook, where it stays text."""
    return f"<pre>{html.escape(text)}</pre>"


class Table:
    """A result that prints R's text, and converts to a DataFrame."""

    def _lines(self) -> list[str]:
        return frame_lines(self.to_frame())

    def to_frame(self) -> pd.DataFrame:
        """Return the table as a new DataFrame, with R's row and column names."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n".join(self._lines())

    def _repr_html_(self) -> str:
        return preformatted(repr(self))


class NamedTable(Table, Mapping[str, Part], Generic[Part]):
    """A table that also maps names to its parts; a part that is a DataFrame comes as a copy."""

    def __init__(self, parts: Mapping[str, Part]) -> None:
        self._parts = dict(parts)

    def __getitem__(self, name: str) -> Part:
        if name not in self._parts:
            raise KeyError(f"{name!r} is not among {', '.join(map(repr, self._parts))}")
        part = self._parts[name]
        return part.copy() if isinstance(part, pd.DataFrame) else part

    def __iter__(self) -> Iterator[str]:
        return iter(self._parts)

    def __len__(self) -> int:
        return len(self._parts)
