"""From a column of any library to a pandas Series of a few plain types."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from mixedformula._types import Bools
from mixedformula.formula.data.decimals import shortest_decimals
from mixedformula.formula.data.libraries import comes_from, narwhals, wrapped


def as_series(column: Any) -> pd.Series:
    """One column as a plain pandas Series, which may share memory with it.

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
    categories = column.dtype.categories
    if isinstance(categories.dtype, np.dtype | pd.StringDtype):
        return column
    plain = as_series(pd.Series(categories))
    if plain.dtype == categories.dtype:
        return column
    return _categorical(column.array.codes, plain, column.dtype.ordered).set_axis(column.index)


def _categorical(codes: np.ndarray, labels: pd.Series, ordered: bool) -> pd.Series:
    """Codes into labels. Unlike pandas, Arrow allows labels that are missing or repeated."""
    if labels.dtype == np.float16:  # pandas has no index of this type
        labels = pd.Series(shortest_decimals(labels.to_numpy()))
    places, levels = labels.factorize()
    codes = np.append(places, -1)[codes]
    return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=ordered))


def _from_numpy(column: np.ndarray) -> pd.Series:
    values = np.asarray(column)
    if values.dtype.kind == "V":  # records
        return pd.Series(values.tolist(), dtype=object)
    if values.dtype.kind in "ST":  # bytes, and NumPy 2's strings of any length
        values = values.astype(object)
    elif not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder("="))
    return pd.Series(values, copy=False)


def _with_gaps(column: pd.Series, missing: Bools) -> pd.Series:
    """The column without some values. Integers stay exact, as they would not beside NaN."""
    if not missing.any():
        return column
    if column.dtype.kind in "biu":
        nullable = pd.arrays.BooleanArray if column.dtype.kind == "b" else pd.arrays.IntegerArray
        return pd.Series(nullable(column.to_numpy(), missing))
    if column.dtype.kind == "f":
        return pd.Series(np.where(missing, column.dtype.type(np.nan), column.to_numpy()))
    return column.mask(missing)


def _from_items(items: list[Any] | tuple[Any, ...]) -> pd.Series:
    """Python's values, with the type that those that are not missing have in common."""
    objects = np.fromiter(items, dtype=object, count=len(items))
    if infer_dtype(objects).startswith(("mixed", "unknown")):
        objects[[item is np.ma.masked for item in items]] = None
    missing = pd.isna(objects)
    if missing.all():
        return pd.Series(np.full(len(items), np.nan))
    # A value of the column's own stands in each gap, so that the gaps do not change its type.
    objects[missing] = objects[[missing.argmin()]]
    kind = infer_dtype(objects)
    if kind == "floating" and isinstance(objects[0], np.floating):
        return _with_gaps(pd.Series(np.array(objects.tolist())), missing)
    if kind == "decimal":
        return _with_gaps(_from_decimals(objects), missing)
    return _with_gaps(pd.Series(objects.tolist()), missing)


def _from_decimals(decimals: np.ndarray) -> pd.Series:
    """Databases hold long identifiers as whole decimals, which doubles would merge."""
    values = decimals.astype(float)
    if np.isfinite(values).all() and np.abs(values).max() >= 2**53:
        integers = [int(decimal) for decimal in decimals]
        if integers == decimals.tolist():
            return pd.Series(integers)
    return pd.Series(values)


def _from_arrow(column: Any) -> pd.Series:
    """A pyarrow array. Types that narwhals does not describe are first made into ones it does."""
    import pyarrow
    import pyarrow.compute

    if isinstance(column, pyarrow.Scalar):
        return _from_items([column.as_py()])
    if isinstance(column, pyarrow.Array):
        column = pyarrow.chunked_array([column])
    kind, types = column.type, pyarrow.types
    if types.is_dictionary(kind):
        whole = column.unify_dictionaries().combine_chunks()
        codes = whole.indices.cast(pyarrow.int64()).fill_null(-1).to_numpy()
        return _categorical(codes, _from_arrow(whole.dictionary), kind.ordered)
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
    """A column of polars, or of any other library that narwhals knows. This needs no pyarrow."""
    nw, dtype = narwhals(), series.dtype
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
    """Text as objects. NumPy's own text would pad every label to the length of the longest."""
    return np.asarray(series.to_native(), dtype=object)
