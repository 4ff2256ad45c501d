"""A small summary of some rows, which shows whether two passes saw the same data.

A fit does not depend on the order of the rows, nor on which partition holds each, and Dask's
shuffles vary both. They can also change the last digits of a column such as a group's mean. So the
summary is a sum over the rows, which takes floating-point numbers as numbers and not as bits.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mixedformula._types import Floats
from mixedformula.formula.data import as_series

# Changes below this relative size are rounding, in a column of doubles or in the sums.
_ROUNDING = 1e-9
# The fourth power of this is still a double.
_LARGEST = 1e60
# A row's key has its values as digits in this base, modulo 2^64. Any large odd number would do.
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_MISSING = np.uint64(2**63 + 1)
# So many rows are summed at a time, which keeps the work in the processor's cache.
_BLOCK = 8192


@dataclass(frozen=True)
class Fingerprint:
    """Weighted cross-products of a column of ones and the floating-point columns.

    A row's weight, from -1 to 1, is a hash of all its other values: its labels and integers, and
    which of its numbers are missing or infinite.

    Attributes
    ----------
    sums : ndarray
        The weighted cross-products.
    rounding : ndarray
        The square of the difference in each sum that rounding could explain.
    """

    sums: Floats
    rounding: Floats

    @classmethod
    def of(cls, part: pd.DataFrame) -> "Fingerprint":
        """Summarize one partition."""
        keys, floats = np.ones(len(part), np.uint64), []
        for _, series in part.items():
            column = as_series(series)
            keys *= _MULTIPLIER
            if column.dtype.kind != "f":
                keys += _label_keys(column)
                continue
            values = column.to_numpy()
            if not (finite := np.isfinite(values)).all():
                keys += (np.isnan(values) + 2 * np.isinf(values)).astype(np.uint64)
                values = np.where(finite, values, 0)
            floats.append(values)
        precision = [
            _ROUNDING,
            *(max(_ROUNDING, 10 * float(np.finfo(x.dtype).eps)) for x in floats),
        ]
        sums, sizes = np.zeros((2, len(precision), len(precision)))
        for start in range(0, len(part), _BLOCK):
            rows = slice(start, start + _BLOCK)
            weights = pd.util.hash_array(keys[rows]).view(np.int64) / 2.0**63
            numbers = np.array([np.ones(len(weights)), *(x[rows] for x in floats)], dtype=float)
            squares = numbers.clip(-_LARGEST, _LARGEST, out=numbers) ** 2
            sums += (numbers * weights) @ numbers.T
            sizes += squares @ squares.T
        return cls(sums, np.maximum.outer(precision, precision) ** 2 * sizes)

    @classmethod
    def merged(cls, parts: Sequence["Fingerprint"]) -> "Fingerprint":
        """Summarize the rows of several parts together."""
        return cls(
            np.sum([part.sums for part in parts], axis=0),
            np.sum([part.rounding for part in parts], axis=0),
        )

    def matches(self, other: "Fingerprint") -> bool:
        """Return whether both summarize the same rows, in any order and up to rounding."""
        return bool((np.abs(self.sums - other.sums) <= np.sqrt(self.rounding)).all())


def _label_keys(column: pd.Series) -> np.ndarray:
    """Return an integer for each value, which is the same in every partition and process."""
    if column.dtype.kind in "biu":
        # A column can have gaps in one partition and none in another.
        numbers = column.fillna(column.dtype.type(0)) if column.hasnans else column
        keys = numbers.to_numpy(getattr(column.dtype, "numpy_dtype", None)).astype(np.uint64)
        keys[column.isna().to_numpy()] = _MISSING
        return keys
    codes, labels = column.factorize()
    hashes = pd.util.hash_pandas_object(labels, index=False).to_numpy()
    return np.append(hashes, _MISSING)[codes]
