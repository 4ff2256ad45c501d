"""Conversion of a column of any library to a pandas Series of a few plain types."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from mixedformula._types import Bools
from mixedformula.formula.data.decimals import shortest_decimals
from mixedformula.formula.data.libraries import comes_from, narwhals, wrapped


def as_series(column: Any) -> pd.Series:
    """Return one column as a plain pandas Series, which may share memory with the column.

    The type of the result depends on what the column means, and not on the library that held it.

    ========================================  ================================================
    the column holds                          the result has
    ========================================  ================================================
    floating-point numbers                    NumPy's type of the same width, with NaN for gaps
    integers or booleans, with no gaps        NumPy's type
    integers or booleans, with gaps           pandas' nullable type, such as Int64
    declared levels (an Enum, a dictionary)   a Categorical
    instants and durations                    pandas' types, in the column's time zone
    text, lists or anything else              strings or objects
    ========================================  ================================================

    A masked value is missing, and a sparse column becomes dense. A Series keeps its index, and a
    pandas column of objects stays one.
    """
    if isinstance(column, pd.Series):
        return _from_pandas(column)
    if isinstance(column, np.ma.MaskedArray):
        return _with_gaps(_from_numpy(column.data), np.ma.getmaskarray(column))
    if isinstance(column, np.ndarray):
        return _from_numpy(column)
    if isinstance(column, list | tuple):
        return _from_items(column)
    if comes_from(column, "pyarrow"):
        return _from_arrow(column)
    if (series := wrapped(column)) is not None:
        return _from_narwhals(series)
    return _from_pandas(pd.Series(column))


def _from_pandas(column: pd.Series) -> pd.Series:
    """Return a Series with its sparse, Arrow or nullable type replaced as `as_series` says."""
    if type(column) is not pd.Series:  # a subclass can change what any method does
        column = pd.Series(column, copy=False)
    dtype = column.dtype
    if isinstance(dtype, np.dtype):
        return column if dtype.isnative else column.astype(dtype.newbyteorder("="))
    if isinstance(dtype, pd.SparseDtype):
        return _from_pandas(pd.Series(np.asarray(column), column.index, copy=False))
    if isinstance(dtype, pd.ArrowDtype):
        if dtype.kind == "U":  # pandas finds the levels of Arrow's text quickly as it is
            return column
        import pyarrow

        return _from_arrow(pyarrow.array(column.array)).set_axis(column.index)
    if isinstance(dtype, pd.CategoricalDtype):
        return _with_plain_categories(column)
    if dtype.kind in "biuf" and hasattr(dtype, "numpy_dtype"):  # pandas' nullable types
        if not column.hasnans:
            return column.astype(dtype.numpy_dtype)
        if dtype.kind == "f":
            return pd.Series(column.to_numpy(dtype.numpy_dtype, na_value=np.nan), column.index)
    return column


def _with_plain_categories(column: pd.Series) -> pd.Series:
    """Return a categorical Series with categories of the types that `as_series` lists."""
    categories = column.dtype.categories
    if isinstance(categories.dtype, np.dtype | pd.StringDtype):
        return column
    plain = as_series(pd.Series(categories))
    if plain.dtype == categories.dtype:
        return column
    return _categorical(column.array.codes, plain, column.dtype.ordered).set_axis(column.index)


def _categorical(codes: np.ndarray, labels: pd.Series, ordered: bool) -> pd.Series:
    """Return a categorical Series from codes into labels, where the code -1 is missing.

    Unlike pandas, Arrow allows labels that are missing or repeated, so these are dropped or merged.
    """
    if labels.dtype == np.float16:  # pandas has no index of this type
        labels = pd.Series(shortest_decimals(labels.to_numpy()))
    places, levels = labels.factorize()
    codes = np.append(places, -1)[codes]
    return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=ordered))


def _from_numpy(column: np.ndarray) -> pd.Series:
    """Return a NumPy vector as a Series, converting the types that pandas cannot hold."""
    values = np.asarray(column)
    if values.dtype.kind == "V":  # a structured array
        return pd.Series(values.tolist(), dtype=object)
    if values.dtype.kind in "ST":  # bytes, and NumPy 2's strings of any length
        values = values.astype(object)
    elif not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder("="))
    return pd.Series(values, copy=False)


def _with_gaps(column: pd.Series, missing: Bools) -> pd.Series:
    """Return the column with the rows in `missing` marked as missing.

    Integers get a nullable type, since beside NaN they would become doubles and lose digits.
    """
    if not missing.any():
        return column
    if column.dtype.kind in "biu":
        nullable = pd.arrays.BooleanArray if column.dtype.kind == "b" else pd.arrays.IntegerArray
        return pd.Series(nullable(column.to_numpy(), missing))
    if column.dtype.kind == "f":
        return pd.Series(np.where(missing, column.dtype.type(np.nan), column.to_numpy()))
    return column.mask(missing)


def _from_items(items: list[Any] | tuple[Any, ...]) -> pd.Series:
    """Return a list as a Series of the type that its non-missing items have in common."""
    objects = np.fromiter(items, dtype=object, count=len(items))
    if infer_dtype(objects).startswith(("mixed", "unknown")):
        objects[[item is np.ma.masked for item in items]] = None
    missing = pd.isna(objects)
    if missing.all():
        return pd.Series(np.full(len(items), np.nan))
    # Each gap is filled with the first value present, so that gaps do not change the inferred type.
    objects[missing] = objects[[missing.argmin()]]
    kind = infer_dtype(objects)
    if kind == "floating" and isinstance(objects[0], np.floating):
        return _with_gaps(pd.Series(np.array(objects.tolist())), missing)
    if kind == "decimal":
        return _with_gaps(_from_decimals(objects), missing)
    try:
        return _with_gaps(pd.Series(objects.tolist()), missing)
    except UnicodeEncodeError:  # the text of pandas 3 cannot hold a lone surrogate
        return _with_gaps(pd.Series(objects, dtype=object), missing)


def _from_decimals(decimals: np.ndarray) -> pd.Series:
    """Return Decimal objects as doubles, or as integers if they are whole and beyond 2**53.

    Databases hold long identifiers as whole decimals, and doubles would merge them.
    """
    values = decimals.astype(float)
    if np.isfinite(values).all() and np.abs(values).max() >= 2**53:
        integers = [int(decimal) for decimal in decimals]
        if integers == decimals.tolist():
            return pd.Series(integers)
    return pd.Series(values)


def _from_arrow(column: Any) -> pd.Series:
    """Return a pyarrow array or scalar as a Series, first decoding types that narwhals lacks."""
    import pyarrow
    import pyarrow.compute

    if isinstance(column, pyarrow.Scalar):
        return _from_items([column.as_py()])
    if isinstance(column, pyarrow.Array):
        column = pyarrow.chunked_array([column])
    kind = column.type
    types = pyarrow.types
    if types.is_dictionary(kind):
        unified = column.unify_dictionaries().combine_chunks()
        codes = unified.indices.cast(pyarrow.int64()).fill_null(-1).to_numpy()
        return _categorical(codes, _from_arrow(unified.dictionary), kind.ordered)
    if isinstance(kind, getattr(pyarrow, "RunEndEncodedType", ())):
        return _from_arrow(pyarrow.compute.run_end_decode(column))
    if types.is_integer(kind) or types.is_boolean(kind):
        return _from_narwhals(wrapped(column))
    if types.is_decimal(kind) or types.is_null(kind) or types.is_nested(kind):
        return _from_items(column.to_pylist())
    if isinstance(kind, pyarrow.BaseExtensionType) and "pandas." not in kind.extension_name:
        return _from_items(column.to_pylist())
    return _from_pandas(column.to_pandas())


def _from_narwhals(series: Any) -> pd.Series:
    """Return a narwhals Series, such as a column of polars, as a pandas one, without pyarrow."""
    nw = narwhals()
    dtype = series.dtype
    if series.implementation.is_pandas_like():
        return _from_pandas(series.to_pandas())
    if dtype == nw.Enum:
        return pd.Series(pd.Categorical(_labels(series), list(dtype.categories)))
    if dtype == nw.Datetime and dtype.time_zone:
        instants = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(instants).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    if dtype in (nw.Int128, nw.UInt128, nw.Decimal, nw.Object, nw.Unknown) or dtype.is_nested():
        return _from_items(series.to_list())  # NumPy has no such types
    if (dtype.is_integer() or dtype == nw.Boolean) and series.null_count():
        filled = series.fill_null(False if dtype == nw.Boolean else 0)
        return _with_gaps(_from_numpy(filled.to_numpy()), series.is_null().to_numpy())
    if dtype in (nw.String, nw.Categorical):
        return pd.Series(_labels(series))
    return _from_numpy(series.to_numpy())


def _labels(series: Any) -> np.ndarray:
    """Return a narwhals Series of text as an array of Python strings.

    NumPy's fixed-width strings would pad every label to the length of the longest.
    """
    return np.asarray(series.to_native(), dtype=object)
