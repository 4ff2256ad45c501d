"""From a column of any type to numbers or a factor."""

import re

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from mixedformula.errors import DataError, DataWarning, warn
from mixedformula.formula.values import Factor, Numbers, Value, from_names, label_name, text_factor

_LOOKS_NUMERIC = re.compile(r"\s*[-+\u2212]?[$€£]?\s*[.,]?\d[\d.,'\s]*(?:[eE][-+]?\d+)?\s*%?\s*")
_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}
_DATES = {"date", "datetime", "datetime64", "time", "timedelta", "timedelta64", "period"}


def read_column(name: str, column: pd.Series) -> Value:
    """The column's values, which may be a view of its own."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return Factor(column.array.codes.astype(np.intp), dtype.categories, bool(dtype.ordered))
    if hasattr(getattr(dtype, "pyarrow_dtype", None), "index_type"):  # an Arrow dictionary
        import pyarrow

        return read_column(name, pyarrow.array(column).to_pandas())
    if dtype.kind in "biuf":
        plain = isinstance(dtype, np.dtype)
        values = column.to_numpy() if plain else column.to_numpy(float, na_value=np.nan)
        exact = (values if plain else column.array) if dtype.kind in "iu" else None
        return Numbers(values.astype(float, copy=False), dtype.kind == "b", exact=exact)
    unusable = DataError(
        f"The column {name!r} holds values, such as lists or complex numbers, that are neither "
        "numbers nor labels. Convert it to one of those."
    )
    try:
        codes, uniques = column.factorize()
    except (TypeError, NotImplementedError):
        raise unusable from None
    if isinstance(dtype, pd.StringDtype):
        return text_factor(codes, uniques)
    labels = uniques.tolist()
    kind = infer_dtype(np.array([*labels, None], dtype=object))
    if kind == "complex":
        raise unusable
    if kind == "string":
        return text_factor(codes, uniques)
    if kind in _NUMBERS or kind == "boolean":
        values = np.array([*labels, np.nan], dtype=float)[codes]
        exact = np.array([*labels, None], dtype=object)[codes] if kind == "integer" else None
        return Numbers(values, kind == "boolean", exact=exact)
    if kind in _DATES:
        order = uniques.argsort()
        return Factor(codes, uniques, origin="dates").recoded(np.argsort(order), uniques[order])
    # A mixture, as a spreadsheet leaves it: 1 and "1" are one label.
    merged = from_names([label_name(label) for label in labels])
    return Factor(np.append(merged.codes, -1)[codes], merged.labels, origin="text")


def misread_number(factor: Factor) -> str | None:
    """If text is mostly numbers, a cell to quote: the first that is not one, if there is one."""
    counts = np.bincount(factor.codes[factor.codes >= 0], minlength=len(factor.labels))
    numeric = np.array([bool(_LOOKS_NUMERIC.fullmatch(name)) for name in factor.names])
    if 2 * counts[numeric].sum() <= counts.sum() and 2 * numeric.sum() <= len(numeric):
        return None
    for name in factor.names:
        if not re.fullmatch(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*", name):
            return name
    return factor.names[0]


def warn_of_twins(name: str, factor: Factor) -> None:
    """Warn if two labels differ only in case or outer spaces."""
    if factor.labels.dtype.kind in "biufmM":
        return
    text = "".join(factor.names)
    if text == text.lower() and text.split() == [text]:
        return
    folded = [label.strip().lower() for label in factor.names]
    if len(set(folded)) == len(folded):
        return
    first: dict[str, str] = {}
    for key, label in zip(folded, factor.names, strict=True):
        if first.setdefault(key, label) != label:
            return warn(
                f"{name} has the labels {first[key]!r} and {label!r}, which differ only in case or "
                "outer spaces, and count as two levels. If they are one, clean the column, "
                "as with .str.strip().str.lower().",
                DataWarning,
            )
