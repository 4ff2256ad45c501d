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
        numbers = np.zeros((1 + part.shape[1], len(part)))
        numbers[0] = 1
        precision = np.full(len(numbers), _ROUNDING)
        hashes = np.zeros(len(part), np.uint64)
        for k, (_, given) in enumerate(part.items(), start=1):
            column = as_series(given)
            if column.dtype.kind == "f":
                values = column.to_numpy(float)
                numbers[k] = np.where(np.isfinite(values), values.clip(-_LARGEST, _LARGEST), 0)
                precision[k] = max(_ROUNDING, 10 * float(np.finfo(column.dtype).eps))
                exact = (np.isnan(values) + 2 * np.isinf(values)).astype(np.uint64)
            else:
                exact = _hashed_labels(column)
            hashes = pd.util.hash_array((hashes ^ exact) + np.uint64(k))
        weights, squares = hashes / 2.0**63 - 1, numbers**2
        return cls(
            (numbers * weights) @ numbers.T,
            np.maximum.outer(precision, precision) ** 2 * (squares @ squares.T),
        )

    @classmethod
    def merged(cls, parts: Sequence["Fingerprint"]) -> "Fingerprint":
        """Summarize the rows of several parts together."""
        return cls(
            np.sum([part.sums for part in parts], axis=0),
            np.sum([part.rounding for part in parts], axis=0),
        )

    def matches(self, other: "Fingerprint") -> bool:
        """Whether both are of the same rows, in any order and up to rounding."""
        return bool((np.abs(self.sums - other.sums) <= np.sqrt(self.rounding)).all())


def _hashed_labels(column: pd.Series) -> np.ndarray:
    """A hash of each value that is the same in every process, with 1 for a missing one."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biu":
        return np.asarray(pd.util.hash_array(column.to_numpy()))
    codes, labels = column.factorize()
    hashes = pd.util.hash_pandas_object(labels, index=False).to_numpy()
    return np.append(hashes, np.uint64(1))[codes]
