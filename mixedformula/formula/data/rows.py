"""The arguments that have a value for each row, and the choice of rows."""

import re
from typing import Any

import numpy as np
import pandas as pd

from mixedformula._types import Bools, Floats, Ints
from mixedformula.errors import DataError
from mixedformula.formula.data.columns import misread_number, read_column
from mixedformula.formula.data.table import DataTable, as_column
from mixedformula.formula.data.values import Factor, Numbers


def _read(name: str, given: Any, table: DataTable, whole: bool = True) -> Numbers:
    """An argument that is a column's name or an array."""
    if isinstance(given, str):
        if given not in table:
            remedy = table.absence(given)
            if re.search(r"[<>=*/(]", given):
                remedy = (
                    f"An expression such as {given!r} is not evaluated; compute it first, as "
                    f"pandas' data.eval({given!r}) does."
                )
            raise DataError(f"{name}= takes a column's name or an array. {remedy}")
        column = table[given]
    elif (column := as_column(given)) is None:
        raise DataError(f"{name}= takes a column's name, or an array with a value for each row.")
    value = read_column(name, column)
    if isinstance(value, Factor):
        cell = misread_number(value) or next(iter(value.names), "")
        raise DataError(f"{name} must hold numbers, but has values such as {cell!r}. Convert them.")
    if not (whole or value.logical):
        return value
    if len(value) != len(table.index):
        raise DataError(
            f"{name} has length {len(value)}, but the data have {len(table.index)} rows. "
            "Give a value for each row, before any are dropped."
        )
    if isinstance(given, pd.Series | pd.DataFrame) and not given.index.equals(table.index):
        raise DataError(
            f"The index of {name} is not the data's. Reindex it, or pass {name}.to_numpy() to "
            "match by position."
        )
    return value


def row_numbers(name: str, given: Any, table: DataTable) -> Floats:
    """Weights or an offset."""
    return _read(name, given, table).values


def subset_rows(given: Any, table: DataTable) -> tuple[Ints, Bools]:
    """The positions that a subset selects, or leaves undecided; and which are undecided."""
    value = _read("subset", given, table, whole=False)
    if value.logical:
        rows = np.flatnonzero(value.values != 0)
        return rows, value.missing[rows]
    positions, count = value.values, len(table.index)
    like_a_mask = isinstance(given, str) or (len(positions) == count > 2 and positions.max() <= 1)
    if like_a_mask or not ((positions >= 0) & (positions < count) & (positions % 1 == 0)).all():
        raise DataError(
            f"subset must be True or False for each row, or positions from 0 to {count - 1}. "
            "For a column of 0 and 1, pass column == 1."
        )
    return positions.astype(np.intp), np.zeros(len(positions), dtype=bool)


def plural(count: int) -> str:
    """So many rows."""
    return f"{count} row{'s' * (count != 1)}"


def check_finite(name: str, values: Floats, new: bool = False) -> None:
    """Raise if any row is infinite, among the rows of a fit or those of `new` data."""
    if np.isfinite(values).all():
        return
    count = np.count_nonzero(~np.isfinite(values.reshape(len(values), -1)).all(axis=1))
    remedy = "Leave them out with subset=, or change the transformation."
    if new:
        remedy = "Remove them from the new data, or change their values."
    raise DataError(f"{name} is infinite in {plural(int(count))}. {remedy}")
