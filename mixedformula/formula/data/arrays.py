"""From an array of any library to a NumPy array of doubles."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mixedformula._types import Floats
from mixedformula.errors import DataError, MixedFormulaError
from mixedformula.formula.data.decimals import is_narrow, shortest_decimals
from mixedformula.formula.data.libraries import is_foreign_series
from mixedformula.formula.data.series import as_series
from mixedformula.formula.data.table import as_column, columns_of, is_table

_PANDAS_ARRAYS = pd.Index | pd.api.extensions.ExtensionArray


def doubles(given: Any) -> Floats:
    """A plain array that shares no memory with `given`, with NaN for what is missing or masked.

    Raises TypeError or ValueError, with a short reason, if the values are not real numbers.
    """
    if sparse.issparse(given):
        return doubles(given.toarray())
    if isinstance(given, np.ma.MaskedArray):
        values, known = np.full(given.shape, np.nan), ~np.ma.getmaskarray(given)
        values[known] = doubles(np.asarray(given.data)[known])
        return values
    if isinstance(given, pd.DataFrame) and all(map(_is_plain_number, set(given.dtypes))):
        return np.array(given, dtype=float)
    if is_table(given):
        columns = [doubles(column) for column in columns_of(given)]
        return np.column_stack(columns) if columns else np.empty((len(given), 0))
    if isinstance(given, pd.Series | _PANDAS_ARRAYS) or is_foreign_series(given):
        column = as_series(given)
        if column.dtype.kind in "mM":
            raise TypeError("they are dates or durations, which need a unit")
        if column.dtype.kind in "biuf" and column.hasnans:
            return column.to_numpy(float, na_value=np.nan, copy=True)
        return doubles(column.to_numpy())
    if isinstance(given, list | tuple) and not all(map(np.isscalar, given)):
        return np.array([doubles(row) for row in given])  # NumPy would drop the rows' masks
    values = np.asarray(given)
    if values.dtype.kind == "c":
        raise TypeError("they are complex")
    if values.dtype.kind in "OmM":
        missing = pd.isna(values)
        result = np.full(values.shape, np.nan)
        result[~missing] = values[~missing].astype(float)
        return result
    return np.array(values, dtype=float)


def _is_plain_number(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def float_array(name: str, given: Any, ndim: int | None, keep_sparse: bool = False) -> Any:
    """A copy in doubles, with NaN for what is missing; a sparse matrix can stay so, by rows."""
    try:
        if keep_sparse and sparse.issparse(given):
            if np.iscomplexobj(given):
                raise TypeError("they are complex")
            values = sparse.csr_array(given, dtype=float, copy=True)
        else:
            values = doubles(given)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must be an array of numbers: {error}.") from None
    if ndim is not None and values.ndim != ndim:
        kind = "a vector" if ndim == 1 else "a matrix"
        raise DataError(f"{name} must be {kind}, but has shape {values.shape}.")
    return values


def finite_array(name: str, given: Any, ndim: int | None, keep_sparse: bool = False) -> Any:
    """A copy in doubles of an array that must not be empty, nor have missing or infinite values."""
    values = float_array(name, given, ndim, keep_sparse)
    if 0 in values.shape:
        raise DataError(f"{name} is empty.")
    if not np.isfinite(values.data if sparse.issparse(values) else values).all():
        raise DataError(f"{name} has NaN or infinite values. Remove or replace them.")
    return values


def numbers(name: str, given: Any, count: int) -> Floats:
    """A vector of `count` finite numbers."""
    try:
        values = np.atleast_1d(doubles(given))
    except (TypeError, ValueError):
        raise MixedFormulaError(f"{name} must be {count} numbers, not {given!r}.") from None
    if values.shape != (count,):
        raise MixedFormulaError(f"{name} must be {count} numbers, but has shape {values.shape}.")
    if not np.isfinite(values).all():
        raise MixedFormulaError(f"{name} must be finite, but is {values.tolist()}.")
    return values


def private_copy(given: Any) -> Any:
    """An argument, such as the weights, in memory of its own and in NumPy's or pandas' types.

    A deep copy would not do, since that of a polars or Arrow column shares the original's memory.
    """
    if isinstance(given, Mapping):
        return {key: private_copy(value) for key, value in given.items()}
    if isinstance(given, pd.Series):
        return as_series(given).copy()
    if isinstance(given, pd.DataFrame):
        columns = {k: column.array for k, column in enumerate(columns_of(given))}
        return pd.DataFrame(columns, given.index, copy=True).set_axis(given.columns, axis=1)
    is_array = isinstance(given, np.ndarray | _PANDAS_ARRAYS)
    if not (is_array or is_table(given) or is_foreign_series(given)) or type(given) is np.ndarray:
        return deepcopy(given)
    if (column := as_column(given)) is None:
        if is_table(given):
            with suppress(TypeError, ValueError):  # whatever uses the argument will explain
                return doubles(given)
        return deepcopy(given)
    is_plain = isinstance(column.dtype, np.dtype)
    return column.to_numpy(copy=True) if is_plain else column.array.copy()


def label_index(name: str, given: Any) -> pd.Index:
    """One value or several, such as the levels that the user asks for, in the order given."""
    if isinstance(given, np.ndarray) and given.ndim == 0:
        given = given.reshape(1)
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        given = [given]
    if isinstance(given, set | dict) or getattr(given, "ndim", 1) != 1 or is_table(given):
        raise DataError(f"{name} must be one value or a list of values.")
    column = as_series(given)
    values = shortest_decimals(column.to_numpy()) if is_narrow(column.dtype) else column
    return pd.Index(values.tolist(), tupleize_cols=False)
