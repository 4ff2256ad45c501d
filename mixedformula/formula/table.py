"""A private snapshot of the user's data, whatever kind of table it came in."""

from collections import Counter
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from mixedformula.errors import DataError

# From pandas 3 on, a shallow copy is safe from later changes.
_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


class Table:
    """Columns by name, each as a pandas Series.

    Attributes
    ----------
    names : list of str
        The columns.
    index : pandas.Index
        The rows' labels.
    name : str or None
        What to print as the data's name.
    """

    def __init__(self, frame: Any, keys: list[Any], index: pd.Index, name: object = None) -> None:
        self._frame, self.index = frame, index
        self.name = name if isinstance(name, str) else None
        self._read: dict[str, pd.Series] = {}
        self.names = [str(key) for key in keys]
        self._keys = dict(zip(self.names, keys, strict=True))
        if len(self._keys) < len(keys):
            twice = [name for name, count in Counter(self.names).items() if count > 1]
            raise DataError(
                f"The data have duplicate column names: {', '.join(map(repr, twice))}. "
                "Rename or drop the copies."
            )

    def __contains__(self, name: str) -> bool:
        return name in self._keys

    def __getitem__(self, name: str) -> pd.Series:
        if name not in self._read:
            column = as_series(self._frame[self._keys[name]])
            # A frame can be a view of the user's NumPy arrays, which they may fill again.
            self._read[name] = column.copy() if column.dtype.kind in "biuf" else column
        return self._read[name]

    def absence(self, name: str, what: str = "The data") -> str:
        """A message that there is no such column, with the nearest name."""
        folded = {" ".join(own.lower().split()): own for own in self.names}
        near = get_close_matches(name.lower().strip(), folded, n=1)
        if name in self.index.names:
            remedy = "It is the index; make it a column with reset_index()."
        elif joined := [m for own in self.names if (m := _joined(name, own))]:
            remedy = f"It is part of one column's name, so read the file with sep={joined[0]!r}."
        elif near:
            remedy = f"Did you mean {folded[near[0]]!r}?"
        else:
            remedy = f"The columns are {', '.join(map(repr, self.names[:12]))}"
            remedy += ", ..." if len(self.names) > 12 else "."
            titled = len(self.names) == 1 or any(k.startswith("Unnamed: ") for k in self.names[1:])
            if titled and what == "The data":
                remedy += " If the file has lines above its header, read it with skiprows=."
        return f"{what} have no column {name!r}. {remedy}"


def _joined(name: str, header: str) -> str | None:
    """The separator at which a header splits into names, with this one among them."""
    splits = {sep: [part.strip('" ') for part in header.split(sep)] for sep in ";\t|,"}
    return next((sep for sep, parts in splits.items() if len(parts) > 1 and name in parts), None)


def _library(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def is_dask(data: object) -> bool:
    """Whether data are a Dask DataFrame, without importing Dask."""
    return _library(data) in ("dask", "dask_expr") and type(data).__name__ == "DataFrame"


def as_series(column: Any) -> pd.Series:
    """A column of any supported library, with its nulls, its exact integers and its levels."""
    if isinstance(column, pd.Series):
        return column
    if _library(column) == "pyarrow":
        return column.to_pandas(integer_object_nulls=True)
    if _library(column) == "polars":
        if type(column.dtype).__name__ == "Enum":
            return pd.Series(pd.Categorical(column.to_list(), column.dtype.categories.to_list()))
        wide = str(column.dtype).endswith("128")  # NumPy has no such type
        exact = column.dtype.is_integer() and (column.null_count() or wide)
        return pd.Series(column.to_list(), dtype=object) if exact else pd.Series(column.to_numpy())
    if isinstance(column, list | tuple) and any(item is None for item in column):
        return pd.Series(column, dtype=object)
    if isinstance(column, np.ndarray) and not column.dtype.isnative:
        column = column.astype(column.dtype.newbyteorder("="))
    return pd.Series(column)


def snapshot(data: Any) -> Table:
    """Take data so that no later change to them is seen, and nothing changes them."""
    if isinstance(data, Table):
        return data
    if isinstance(data, Mapping):
        data = _from_mapping(data)
    if isinstance(data, pd.DataFrame):
        if data.columns.nlevels > 1:
            raise DataError("The data's columns have several levels. Flatten them to single names.")
        frame = data.copy(deep=not _COPY_ON_WRITE)
        return Table(frame, frame.columns.tolist(), frame.index, data.attrs.get("name"))
    kind = type(data).__name__
    if (_library(data), kind) == ("polars", "DataFrame"):
        return Table(data.clone(), data.columns, pd.RangeIndex(len(data)))
    if _library(data) == "pyarrow" and kind in ("Table", "RecordBatch"):
        return Table(data, data.schema.names, pd.RangeIndex(len(data)))
    if is_dask(data):
        raise DataError(
            "Only lmer() fits a Dask frame, since only a linear model's sums add up over "
            "partitions. Call .compute() on the data, or on a sample of their groups, first."
        )
    remedy = " Call .collect() on it first." if kind == "LazyFrame" else ""
    raise DataError(
        "The data must be a pandas or polars DataFrame, a pyarrow Table or a dict of columns, "
        f"not a {kind}.{remedy}"
    )


def _from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    columns, index = {}, None
    for key, value in data.items():
        if isinstance(value, set | Mapping) or getattr(value, "ndim", 1) > 1:
            raise DataError(f"The column {key!r} must be a one-dimensional sequence of values.")
        if isinstance(value, pd.Series):
            if index is not None and not index.equals(value.index):
                raise DataError(
                    f"The column {key!r} has another index than the Series before it. "
                    "Join them in a DataFrame first."
                )
            index = value.index
        columns[key] = as_series(value).reset_index(drop=True)
    lengths = {key: len(column) for key, column in columns.items()}
    longest = max(lengths.values(), default=0)
    # One value stands for a constant column, as it does in pandas.
    for key, length in lengths.items():
        if length != longest and not np.isscalar(data[key]):
            raise DataError(f"The column {key!r} has {length} values, but others have {longest}.")
        if length != longest:
            columns[key] = pd.Series([data[key]] * longest)
    frame = pd.DataFrame(columns, copy=True)
    return frame if index is None else frame.set_axis(index)
