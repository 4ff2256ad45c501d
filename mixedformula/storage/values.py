"""Encoding Python, NumPy and pandas values as JSON with arrays, and decoding them again.

Null, booleans, finite numbers and text stand for themselves. Any other value becomes a JSON object
with one key, which names its type. An encoded value is called a node. Decoding makes only the types
that are listed here, so opening a file never runs code from it.
"""

import datetime
import json
import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from mixedformula.storage.archive import ArraySource, Preview, Writer
from mixedformula.storage.times import checked_zone, period_frequency, zone_name


def _duration_text(value: datetime.timedelta) -> str:
    """Return a duration as ISO 8601 text."""
    if abs(value.days) > 100_000:  # pandas cannot read it back
        raise TypeError("a duration of centuries")
    return str(pd.Timedelta(value).isoformat())


# The types that are saved as text. Each key in the JSON has its type, a function to text and a
# function from text. The first match is used, so a subclass comes before its base.
_AS_TEXT: dict[str, tuple[type, Callable[[Any], str], Callable[[str], Any]]] = {
    "float": (float, repr, float),
    "decimal": (Decimal, str, Decimal),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "timestamp": (pd.Timestamp, pd.Timestamp.isoformat, pd.Timestamp),
    "datetime": (datetime.datetime, datetime.datetime.isoformat, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "duration": (datetime.timedelta, _duration_text, pd.Timedelta),
}
# pandas' nullable array for each kind of NumPy type, besides the integers.
_MASKED = {"b": pd.arrays.BooleanArray, "f": pd.arrays.FloatingArray}
# Before pandas 3, text is held as objects.
_DEFAULT_TEXT = pd.Series([""]).dtype


def encode(value: Any, writer: Writer) -> Any:
    """Return a value as a node that `json` can write, and give its arrays to `writer`.

    A value of a type that the format lacks raises a TypeError, whose message names the type.
    """
    if isinstance(value, np.bool_ | np.integer | np.str_):
        value = value.item()
    if isinstance(value, np.floating):
        value = float(value)
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, int | str) or (isinstance(value, float) and math.isfinite(value)):
        return value
    for name, (kind, to_text, _) in _AS_TEXT.items():
        if isinstance(value, kind):
            return {name: to_text(value)}
    if isinstance(value, list | tuple | range):
        kind_name = "tuple" if isinstance(value, tuple) else "list"
        return {kind_name: [encode(item, writer) for item in value]}
    if isinstance(value, Mapping):
        return {"dict": {str(key): encode(item, writer) for key, item in value.items()}}
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "OU":
            return encode(value.tolist(), writer)
        return {"array": writer.array(value)}
    return _encode_pandas(value, writer)


def _encode_pandas(value: Any, writer: Writer) -> Any:
    """Return the node for a DataFrame, Series or Index; raise TypeError for any other value."""
    if isinstance(value, pd.DataFrame):
        columns = [encode_column(column, writer) for _, column in value.items()]
        axes = [encode(axis, writer) for axis in value.axes]
        return {"frame": {"index": axes[0], "names": axes[1], "columns": columns}}
    if isinstance(value, pd.Series):
        index = encode(value.index, writer)
        return {"series": {"index": index, "values": encode_column(value, writer)}}
    if not isinstance(value, pd.Index):
        raise TypeError(f"a {type(value).__name__}")
    names = [_encode_label(name, writer) for name in value.names]
    if isinstance(value, pd.RangeIndex):
        return {"range": {"bounds": [value.start, value.stop, value.step], "names": names}}
    levels = [_encode_level(value.get_level_values(k), writer) for k in range(value.nlevels)]
    return {"index": {"levels": levels, "names": names}}


def _encode_level(level: pd.Index, writer: Writer) -> dict[str, Any]:
    """Return the node for one level of an index, as text if its labels cannot be read back."""
    try:
        with writer.attempt():
            node = encode_column(level, writer)
            _index_of(read_back(node, writer))
            return node
    except Exception:
        texts = [str(label) for label in level.tolist()]
        return _encode_objects(pd.Index(texts, dtype=object), writer)


def _encode_label(label: Any, writer: Writer) -> Any:
    """Return the node for a label, or the label's text if the format lacks its type."""
    try:
        return encode(label, writer)
    except TypeError:  # a formula reads such a label, a UUID say, by its text alone
        return str(label)


def read_back(node: dict[str, Any], writer: Writer) -> pd.Series:
    """Return the column that a reader of the file will decode from a node of `encode_column`."""
    return decode_column(json.loads(json.dumps(node, allow_nan=False)), Preview(writer))


def decode(node: Any, reader: ArraySource) -> Any:
    """Return the value for a node that `encode` made, taking its arrays from `reader`."""
    if not isinstance(node, dict):
        return node
    ((kind, body),) = node.items()
    if kind in _AS_TEXT:
        _, _, from_text = _AS_TEXT[kind]
        return from_text(str(body))
    match kind:
        case "list" | "tuple":
            items = [decode(item, reader) for item in body]
            return items if kind == "list" else tuple(items)
        case "dict":
            return {key: decode(item, reader) for key, item in body.items()}
        case "array":
            return reader.array(body)
        case "series":
            return decode_column(body["values"], reader).set_axis(decode(body["index"], reader))
        case "frame":
            index = decode(body["index"], reader)
            columns = [decode_column(column, reader).set_axis(index) for column in body["columns"]]
            frame = pd.DataFrame(dict(enumerate(columns)), index=index)
            return frame.set_axis(decode(body["names"], reader), axis=1)
        case "range":
            if len(positions := range(*body["bounds"])) > reader.size:
                raise ValueError("an index is longer than the file")
            return pd.RangeIndex.from_range(positions, decode(body["names"][0], reader))
        case "index":
            levels = [_index_of(decode_column(level, reader)) for level in body["levels"]]
            index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
            return index.set_names([decode(name, reader) for name in body["names"]])
    raise ValueError(f"{kind!r} is not a type of value")


def _index_of(column: pd.Series) -> pd.Index:
    """Return a column's values as an Index of the same type, in which tuples stay single labels."""
    return pd.Index(column, dtype=column.dtype, tupleize_cols=False)


def encode_column(column: pd.Series | pd.Index, writer: Writer) -> dict[str, Any]:
    """Return the node for the values of a Series or Index, with their type."""
    dtype, values = column.dtype, column.array
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind not in "biuf":
        import pyarrow

        return encode_column(pyarrow.array(values).to_pandas(), writer)
    if isinstance(dtype, np.dtype) and dtype.kind not in "OSU":
        # A formula reads long doubles as doubles, so they are saved as doubles.
        is_long_double = dtype.kind == "f" and dtype.itemsize > 8
        array = column.to_numpy(float if is_long_double else None)
        return {"type": "plain", "values": writer.array(array)}
    if dtype.kind in "biuf":
        numpy_dtype = getattr(dtype, "numpy_dtype", None) or dtype.subtype
        filled = writer.array(column.to_numpy(numpy_dtype, na_value=numpy_dtype.type(0)))
        return {
            "type": "masked",
            "values": filled,
            "missing": writer.array(np.array(pd.isna(values))),
        }
    if isinstance(dtype, pd.CategoricalDtype):
        labels = encode_column(dtype.categories, writer)
        codes = writer.array(values.codes)
        return {"type": "factor", "labels": labels, "codes": codes, "ordered": bool(dtype.ordered)}
    if isinstance(dtype, pd.DatetimeTZDtype):
        utc = writer.array(values.tz_convert(None).to_numpy())
        return {"type": "zoned", "values": utc, "zone": zone_name(dtype.tz)}
    if isinstance(dtype, pd.PeriodDtype):
        starts = writer.array(values.to_timestamp().to_numpy())
        return {"type": "periods", "values": starts, "frequency": values.freqstr}
    if isinstance(dtype, pd.IntervalDtype):
        ends = [encode_column(end, writer) for end in (values.left, values.right)]
        return {"type": "intervals", "ends": ends, "closed": values.closed}
    return _encode_objects(column, writer)


def _encode_objects(column: pd.Series | pd.Index, writer: Writer) -> dict[str, Any]:
    """Return the node for a column of text or objects: its distinct labels, and a code by row."""
    codes, distinct = column.factorize()
    kind = "objects"
    if isinstance(column.dtype, pd.StringDtype):
        kind = "strings" if column.dtype.na_value is pd.NA else "text"
    labels = [_encode_label(label, writer) for label in distinct.tolist()]
    # The smallest signed type that holds every code, and -1 for a missing value.
    small_codes = codes.astype(np.min_scalar_type(-len(labels) - 1))
    return {"type": kind, "labels": labels, "codes": writer.array(small_codes)}


def decode_column(node: dict[str, Any], reader: ArraySource) -> pd.Series:
    """Return the Series for a node that `encode_column` made, with a default index."""
    values: Any = reader.array(node["values"]) if "values" in node else None
    match kind := node["type"]:
        case "plain":
            return pd.Series(values)
        case "masked" if values.dtype == np.float16:  # pandas has no nullable type for these
            return pd.Series(np.where(reader.array(node["missing"]), np.float16("nan"), values))
        case "masked":
            array_type = _MASKED.get(values.dtype.kind, pd.arrays.IntegerArray)
            return pd.Series(array_type(values, reader.array(node["missing"])))
        case "factor":
            labels = _index_of(decode_column(node["labels"], reader))
            codes = reader.array(node["codes"])
            return pd.Series(pd.Categorical.from_codes(codes, labels, ordered=node["ordered"]))
        case "zoned":
            return pd.Series(values).dt.tz_localize("UTC").dt.tz_convert(checked_zone(node["zone"]))
        case "periods":
            return pd.Series(values).dt.to_period(period_frequency(node["frequency"]))
        case "intervals":
            left, right = (decode_column(end, reader) for end in node["ends"])
            return pd.Series(pd.arrays.IntervalArray.from_arrays(left, right, node["closed"]))
        case "text" | "strings" | "objects":
            labels = [decode(label, reader) for label in node["labels"]]
            dtype = {"text": _DEFAULT_TEXT, "strings": "string", "objects": object}[kind]
            # The code of a missing value is -1, which takes the last element.
            choices = pd.Series([*labels, None], dtype=dtype)
            return choices.take(reader.array(node["codes"])).reset_index(drop=True)
    raise ValueError(f"{kind!r} is not a type of column")
