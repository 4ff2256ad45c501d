"""Reading of the arguments that have a value for each row: weights, offset and subset."""

import re
from typing import Any

import numpy as np
import pandas as pd

from mixedformula._types import Bools, Floats, Ints
from mixedformula.errors import DataError
from mixedformula.formula.data.columns import misread_number, read_column
from mixedformula.formula.data.table import DataTable, as_column
from mixedformula.formula.data.values import Factor, Numbers


def _read_argument(
    name: str, argument: Any, table: DataTable, allow_positions: bool = False
) -> Numbers:
    """Return the numbers in an argument that is a column's name or an array.

    It must have a value for each row of the table, unless `allow_positions` is set and it is not
    logical. `name` is the argument's name, for errors.
    """
    if isinstance(argument, str):
        if argument not in table:
            remedy = table.absence(argument)
            if re.search(r"[<>=*/(]", argument):
                remedy = (
                    f"An expression such as {argument!r} is not evaluated; compute it first, as "
                    f"pandas' data.eval({argument!r}) does."
                )
            raise DataError(f"{name}= takes a column's name or an array. {remedy}")
        column = table[argument]
    elif (column := as_column(argument)) is None:
        raise DataError(f"{name}= takes a column's name, or an array with a value for each row.")
    value = read_column(name, column)
    if isinstance(value, Factor):
        cell = misread_number(value) or next(iter(value.names), "")
        raise DataError(f"{name} must hold numbers, but has values such as {cell!r}. Convert them.")
    if allow_positions and not value.logical:
        return value
    if len(value) != len(table.index):
        raise DataError(
            f"{name} has length {len(value)}, but the data have {len(table.index)} rows. "
            "Give a value for each row, before any are dropped."
        )
    if isinstance(argument, pd.Series | pd.DataFrame) and not argument.index.equals(table.index):
        raise DataError(
            f"The index of {name} is not the data's. Reindex it, or pass {name}.to_numpy() to "
            "match by position."
        )
    return value


def row_numbers(name: str, argument: Any, table: DataTable) -> Floats:
    """Return the weights or the offset, given as a column's name or an array, for every row."""
    return _read_argument(name, argument, table).values


def subset_rows(argument: Any, table: DataTable) -> tuple[Ints, Bools]:
    """Return the positions of the rows that `subset=` selects, and a mask over those positions.

    A row where a logical subset is missing is among the positions and is true in the mask, so that
    it can be dropped as any other row with a missing value is.
    """
    value = _read_argument("subset", argument, table, allow_positions=True)
    if value.logical:
        rows = np.flatnonzero(value.values != 0)
        return rows, value.missing[rows]
    positions = value.values
    count = len(table.index)
    resembles_mask = isinstance(argument, str) or (
        len(positions) == count > 2 and positions.max() <= 1
    )
    if resembles_mask or not ((positions >= 0) & (positions < count) & (positions % 1 == 0)).all():
        raise DataError(
            f"subset must be True or False for each row, or positions from 0 to {count - 1}. "
            "For a column of 0 and 1, pass column == 1."
        )
    return positions.astype(np.intp), np.zeros(len(positions), dtype=bool)


def rows_in_words(count: int) -> str:
    """Return a count of rows in words, such as "1 row" or "3 rows"."""
    return "1 row" if count == 1 else f"{count} rows"


def check_finite(name: str, values: Floats, new: bool = False) -> None:
    """Raise DataError if any value is not finite; `new` words the remedy for new data."""
    if np.isfinite(values).all():
        return
    count = np.count_nonzero(~np.isfinite(values.reshape(len(values), -1)).all(axis=1))
    remedy = "Leave them out with subset=, or change the transformation."
    if new:
        remedy = "Remove them from the new data, or change their values."
    raise DataError(f"{name} is infinite in {rows_in_words(int(count))}. {remedy}")
