"""What a number in single or half precision means: the shortest decimal that rounds to it.

A dose of 0.2 that is stored as float32 is 0.20000000298 as a double. That does no harm in a model
matrix, but the dose would fail the test ``dose <= 0.2``, and would not be the level "0.2".
"""

import numpy as np
import pandas as pd

from mixedformula._types import Floats

# Every power of ten up to the 22nd is a double, so a division by one is correctly rounded.
_POWERS_OF_TEN = np.array([float(10**k) for k in range(23)])
# Whole numbers below this are taken for identifiers or counts, and keep all of their digits.
_LARGEST_IDENTIFIER = 1e10
# This many numbers are converted at a time, which keeps the work in the processor's cache.
_BLOCK = 8192


def is_narrow(dtype: object) -> bool:
    """Return whether a type is NumPy's float32 or float16, which are called narrow floats here."""
    return isinstance(dtype, np.dtype) and dtype.kind == "f" and dtype.itemsize < 8


def shortest_decimals(stored: np.ndarray) -> Floats:
    """Return the doubles that a vector of float32 or float16 stands for, as NumPy prints them."""
    if len(stored) <= _BLOCK:
        return _decimals_of_block(stored)
    if len(pd.unique(stored[:_BLOCK].astype(float))) < _BLOCK / 10:  # mostly repeats, as doses are
        codes, distinct = pd.factorize(stored.astype(float))
        return np.append(_decimals_of_block(distinct.astype(stored.dtype)), np.nan)[codes]
    blocks = np.array_split(stored, len(stored) // _BLOCK)
    return np.concatenate([_decimals_of_block(block) for block in blocks])


def _decimals_of_block(stored: np.ndarray) -> Floats:
    """Return, for each narrow float, the shortest decimal that rounds to it, as a double."""
    values = stored.astype(float)
    pending = np.isfinite(values) & (values != 0)
    if stored.dtype == np.float32:
        sizes = np.abs(values)
        pending &= (sizes >= _LARGEST_IDENTIFIER) | (values != np.trunc(values))
        # Printing is slow, so most are found by rounding. That could miss a shorter decimal at a
        # power of two, where the float's neighbours are at different distances.
        is_power_of_two = np.abs(np.frexp(values)[0]) == 0.5
        rows = np.flatnonzero(pending & (sizes >= 1e-13) & (sizes < 1e6) & ~is_power_of_two)
        exponents = np.floor(np.log10(sizes[rows])).astype(np.int64)
        for digits in range(6, 10):  # six digits also find any shorter decimal
            scale = _POWERS_OF_TEN[digits - 1 - exponents]
            rounded = np.rint(values[rows] * scale) / scale
            round_trips = rounded.astype(np.float32) == stored[rows]
            values[rows[round_trips]] = rounded[round_trips]
            pending[rows[round_trips]] = False
            rows, exponents = rows[~round_trips], exponents[~round_trips]
    distinct, places = np.unique(stored[pending], return_inverse=True)
    printed = [float(np.format_float_scientific(number)) for number in distinct]
    values[pending] = np.array(printed)[places]
    return values


def before_widening(number: float) -> float:
    """Return the decimal that a double stands for, if it is plainly a widened float32 or float16.

    Any other number is returned unchanged.
    """
    # Nobody types ten digits that happen to be a narrow float exactly.
    if float(f"{number:.9g}") != number:
        for kind in (np.float16, np.float32):
            if abs(number) <= float(np.finfo(kind).max) and float(kind(number)) == number:
                return float(shortest_decimals(np.array([number], dtype=kind))[0])
    return number
