"""Conversion of an array of any library to a NumPy array of doubles."""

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


def doubles(array: Any) -> Floats:
    """Return a copy of an array as NumPy doubles, with NaN for what is missing or masked.

    Raises TypeError or ValueError, with a short reason, if the values are not real numbers.
    """
    if sparse.issparse(array):
        return doubles(array.toarray())
    if isinstance(array, np.ma.MaskedArray):
        values = np.full(array.shape, np.nan)
        present = ~np.ma.getmaskarray(array)
        values[present] = doubles(np.asarray(array.data)[present])
        return values
    if isinstance(array, pd.DataFrame) and all(map(_is_plain_number, set(array.dtypes))):
        return np.array(array, dtype=float)
    if is_table(array):
        columns = [doubles(column) for column in columns_of(array)]
        return np.column_stack(columns) if columns else np.empty((len(array), 0))
    if isinstance(array, pd.Series | _PANDAS_ARRAYS) or is_foreign_series(array):
        column = as_series(array)
        if column.dtype.kind in "mM":
            raise TypeError("they are dates or durations, which need a unit")
        if column.dtype.kind in "biuf" and column.hasnans:
            return column.to_numpy(float, na_value=np.nan, copy=True)
        return doubles(column.to_numpy())
    if isinstance(array, list | tuple) and not all(map(np.isscalar, array)):
        return np.array([doubles(row) for row in array])  # NumPy would drop the rows' masks
    values = np.asarray(array)
    if values.dtype.kind == "c":
        raise TypeError("they are complex")
    if values.dtype.kind in "OmM":
        missing = pd.isna(values)
        result = np.full(values.shape, np.nan)
        result[~missing] = values[~missing].astype(float)
        return result
    return np.array(values, dtype=float)


def _is_plain_number(dtype: object) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def float_array(name: str, array: Any, ndim: int | None, keep_sparse: bool = False) -> Any:
    """Return a copy of an argument in doubles, with NaN for what is missing.

    Raises DataError, which calls the argument `name`, unless it has real numbers in `ndim`
    dimensions (None allows any). With `keep_sparse`, a sparse matrix is returned as a CSR array.
    """
    try:
        if keep_sparse and sparse.issparse(array):
            if np.iscomplexobj(array):
                raise TypeError("they are complex")
            values = sparse.csr_array(array, dtype=float, copy=True)
        else:
            values = doubles(array)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must be an array of numbers: {error}.") from None
    if ndim is not None and values.ndim != ndim:
        kind = "a vector" if ndim == 1 else "a matrix"
        raise DataError(f"{name} must be {kind}, but has shape {values.shape}.")
    return values


def finite_array(name: str, array: Any, ndim: int | None, keep_sparse: bool = False) -> Any:
    """Return a copy of an argument in doubles, or raise DataError if it is empty or not finite.

    The parameters are those of `float_array`.
    """
    values = float_array(name, array, ndim, keep_sparse)
    if 0 in values.shape:
        raise DataError(f"{name} is empty.")
    if not np.isfinite(values.data if sparse.issparse(values) else values).all():
        raise DataError(f"{name} has NaN or infinite values. Remove or replace them.")
    return values


def numbers(name: str, argument: Any, count: int) -> Floats:
    """Return an argument as a vector of `count` finite numbers, or raise an error that names it."""
    try:
        values = np.atleast_1d(doubles(argument))
    except (TypeError, ValueError):
        raise MixedFormulaError(f"{name} must be {count} numbers, not {argument!r}.") from None
    if values.shape != (count,):
        raise MixedFormulaError(f"{name} must be {count} numbers, but has shape {values.shape}.")
    if not np.isfinite(values).all():
        raise MixedFormulaError(f"{name} must be finite, but is {values.tolist()}.")
    return values


def private_copy(argument: Any) -> Any:
    """Return a copy of an argument, such as the weights, in NumPy's or pandas' types.

    A deep copy would not do, since a deep copy of a polars or Arrow column shares the original's
    memory.
    """
    if isinstance(argument, Mapping):
        return {key: private_copy(value) for key, value in argument.items()}
    if isinstance(argument, pd.Series):
        return as_series(argument).copy()
    if isinstance(argument, pd.DataFrame):
        columns = {k: column.array for k, column in enumerate(columns_of(argument))}
        return pd.DataFrame(columns, argument.index, copy=True).set_axis(argument.columns, axis=1)
    is_array = isinstance(argument, np.ndarray | _PANDAS_ARRAYS)
    if (
        not (is_array or is_table(argument) or is_foreign_series(argument))
        or type(argument) is np.ndarray
    ):
        return deepcopy(argument)
    if (column := as_column(argument)) is None:
        if is_table(argument):
            with suppress(TypeError, ValueError):  # whatever uses the argument will explain
                return doubles(argument)
        return deepcopy(argument)
    is_plain = isinstance(column.dtype, np.dtype)
    return column.to_numpy(copy=True) if is_plain else column.array.copy()


def label_index(name: str, argument: Any) -> pd.Index:
    """Return one label or several, such as the levels that the user asks for, as an Index.

    The order is kept. `name` is the argument's name, for errors.
    """
    if isinstance(argument, np.ndarray) and argument.ndim == 0:
        argument = argument.reshape(1)
    if isinstance(argument, str | bytes) or not isinstance(argument, Iterable):
        argument = [argument]
    if isinstance(argument, set | dict) or getattr(argument, "ndim", 1) != 1 or is_table(argument):
        raise DataError(f"{name} must be one value or a list of values.")
    column = as_series(argument)
    values = shortest_decimals(column.to_numpy()) if is_narrow(column.dtype) else column
    return pd.Index(values.tolist(), tupleize_cols=False)
