"""Python, NumPy and pandas values as JSON with arrays, and back.

Null, booleans, finite numbers and text stand for themselves. Any other value is an object with
one key, which names its type. Only the types listed here are ever made.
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
    if abs(value.days) > 100_000:  # pandas cannot read it back
        raise TypeError("a duration of centuries")
    return str(pd.Timedelta(value).isoformat())


# For each name: the type, and from it to text and back. A subclass precedes its base.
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
_MASKED = {"b": pd.arrays.BooleanArray, "f": pd.arrays.FloatingArray}
# Before pandas 3, text is held as objects.
_DEFAULT_TEXT = pd.Series([""]).dtype


def encode(value: Any, writer: Writer) -> Any:
    """A value for `json`; a TypeError names one that has no form."""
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
    """One level of an index; labels that would not come back are kept as their text."""
    try:
        with writer.attempt():
            node = encode_column(level, writer)
            _index_of(read_back(node, writer))
            return node
    except Exception:
        texts = [str(label) for label in level.tolist()]
        return _encode_objects(pd.Index(texts, dtype=object), writer)


def _encode_label(label: Any, writer: Writer) -> Any:
    try:
        return encode(label, writer)
    except TypeError:  # a formula reads such a label, a UUID say, by its text alone
        return str(label)


def read_back(node: dict[str, Any], writer: Writer) -> pd.Series:
    """The column that a reader will make of what `encode_column` gave."""
    return decode_column(json.loads(json.dumps(node, allow_nan=False)), Preview(writer))


def decode(node: Any, reader: ArraySource) -> Any:
    """The inverse of `encode`."""
    if not isinstance(node, dict):
        return node
    ((kind, body),) = node.items()
    if kind in _AS_TEXT:
        return _AS_TEXT[kind][2](str(body))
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
            columns = [decode_column(own, reader).set_axis(index) for own in body["columns"]]
            frame = pd.DataFrame(dict(enumerate(columns)), index=index)
            return frame.set_axis(decode(body["names"], reader), axis=1)
        case "range":
            if len(steps := range(*body["bounds"])) > reader.size:
                raise ValueError("an index is longer than the file")
            return pd.RangeIndex.from_range(steps, decode(body["names"][0], reader))
        case "index":
            levels = [_index_of(decode_column(own, reader)) for own in body["levels"]]
            index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
            return index.set_names([decode(name, reader) for name in body["names"]])
    raise ValueError(f"{kind!r} is not a type of value")


def _index_of(column: pd.Series) -> pd.Index:
    return pd.Index(column, dtype=column.dtype, tupleize_cols=False)


def encode_column(column: pd.Series | pd.Index, writer: Writer) -> dict[str, Any]:
    """The values of a Series or Index, with their type."""
    dtype, values = column.dtype, column.array
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind not in "biuf":
        import pyarrow

        return encode_column(pyarrow.array(values).to_pandas(), writer)
    if isinstance(dtype, np.dtype) and dtype.kind not in "OSU":
        wide = dtype.kind == "f" and dtype.itemsize > 8  # a formula reads these as doubles
        return {"type": "plain", "values": writer.array(column.to_numpy(float if wide else None))}
    if dtype.kind in "biuf":
        plain = getattr(dtype, "numpy_dtype", None) or dtype.subtype
        filled = writer.array(column.to_numpy(plain, na_value=plain.type(0)))
        return {
            "type": "masked",
            "values": filled,
            "missing": writer.array(np.array(pd.isna(values))),
        }
    if isinstance(dtype, pd.CategoricalDtype):
        labels, codes = encode_column(dtype.categories, writer), writer.array(values.codes)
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
    codes, distinct = column.factorize()
    kind = "objects"
    if isinstance(column.dtype, pd.StringDtype):
        kind = "strings" if column.dtype.na_value is pd.NA else "text"
    labels = [_encode_label(label, writer) for label in distinct.tolist()]
    narrow = codes.astype(np.min_scalar_type(-len(labels) - 1))
    return {"type": kind, "labels": labels, "codes": writer.array(narrow)}


def decode_column(node: dict[str, Any], reader: ArraySource) -> pd.Series:
    """The inverse of `encode_column`."""
    values: Any = reader.array(node["values"]) if "values" in node else None
    match kind := node["type"]:
        case "plain":
            return pd.Series(values)
        case "masked" if values.dtype == np.float16:  # pandas has no nullable type for these
            return pd.Series(np.where(reader.array(node["missing"]), np.float16("nan"), values))
        case "masked":
            masked = _MASKED.get(values.dtype.kind, pd.arrays.IntegerArray)
            return pd.Series(masked(values, reader.array(node["missing"])))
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
            every = pd.Series([*labels, None], dtype=dtype)
            return every.take(reader.array(node["codes"])).reset_index(drop=True)
    raise ValueError(f"{kind!r} is not a type of column")
