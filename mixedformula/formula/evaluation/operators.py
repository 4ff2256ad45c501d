"""R's operators on numbers and factors, in double precision and with R's missing values.

The operators and the built-in functions raise TypeError or ValueError with a short reason, to which
the evaluator adds the expression and its position. The readers of the functions' arguments are at
the end of this module.
"""

from math import prod

import numpy as np
import pandas as pd

from mixedformula._types import Bools, Floats, Ints
from mixedformula.formula.data.collation import collation_order
from mixedformula.formula.data.columns import misread_number
from mixedformula.formula.data.instants import as_times
from mixedformula.formula.data.values import (
    Factor,
    Numbers,
    Value,
    as_factor,
    crossed,
    joined_names,
    match_labels,
)

_ARITHMETIC = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
}
_COMPARISONS = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    ">": np.greater,
    "<=": np.less_equal,
    ">=": np.greater_equal,
}
DATES_NEED_A_UNIT = (
    "holds dates or durations, which need a unit. Make a numeric column, such as "
    "(date - date.min()).dt.days, or use factor() to treat them as labels"
)
# A longer a:b is more likely a mistake for a product than a sequence that anyone needs.
_LONGEST_SEQUENCE = 100_000
# Crossed factors with more possible combinations keep only those that occur, to bound the memory.
_MOST_COMBINATIONS = 10_000
# The `origin` of such a factor, whose levels are not numbered as R would number them.
UNNUMBERED = "combinations"
COMPARISON_OPERATORS = frozenset(_COMPARISONS)
# The operators whose result jumps when an operand passes some value.
STEP_OPERATORS = COMPARISON_OPERATORS | {"%in%", "%%", "%/%"}


def numeric(value: Value) -> Floats:
    """Return the array of numbers in a value, or raise TypeError if the value is a factor."""
    if isinstance(value, Numbers):
        return value.values
    if not isinstance(value, Factor):
        raise TypeError("it needs numbers")
    if value.origin == "dates":
        raise TypeError(f"a column {DATES_NEED_A_UNIT}")
    cell = misread_number(value) or next(iter(value.names), "")
    remedy = "convert the column"
    if value.origin == "factor":
        remedy += ", or write as.numeric() around it for the levels' positions"
    raise TypeError(f"it needs numbers, but got labels such as {cell!r}; {remedy}")


def aligned(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return arrays broadcast to one shape. Unlike in R, only a single value is recycled."""
    lengths = {len(array) for array in arrays} - {1}
    if len(lengths) > 1:
        raise ValueError(
            f"its parts have different lengths ({', '.join(map(str, sorted(lengths)))})"
        )
    if any(array.ndim > 1 for array in arrays):
        arrays = tuple(array.reshape(len(array), -1) for array in arrays)
    return tuple(np.broadcast_arrays(*arrays))


def with_column_names(values: Floats, *sources: Value) -> Numbers:
    """Return `values` as Numbers, with the column names of the first source that fits them."""
    names = (source.columns for source in sources if isinstance(source, Numbers) and source.columns)
    return Numbers(
        values,
        columns=next(
            (suffixes for suffixes in names if (len(suffixes),) == values.shape[1:]), None
        ),
    )


def logical_vector(values: Bools, missing: Bools | bool) -> Numbers:
    """Return a logical vector of `values`, which is NA where `missing` is true."""
    return Numbers(np.where(missing, np.nan, values), logical=True)


def unary(operator: str, value: Value) -> Value:
    """Return -x, +x or !x for a value x."""
    x = numeric(value)
    if operator == "!":
        return logical_vector(x == 0, np.isnan(x))
    return with_column_names(-x if operator == "-" else x, value)


def binary(operator: str, left: Value, right: Value) -> Value:
    """Return the result of any infix operator on two values."""
    if operator in _COMPARISONS:
        return _compare(operator, left, right)
    if operator == "%in%":
        elements, among = as_factor(left), as_factor(right).used()
        is_member = np.append(match_labels(elements.labels, among.labels) >= 0, among.missing.any())
        return logical_vector(is_member[elements.codes], False)
    if operator == ":":
        return _colon(left, right)
    a, b = aligned(numeric(left), numeric(right))
    if operator in _ARITHMETIC:
        return with_column_names(_ARITHMETIC[operator](a, b), left, right)
    # One FALSE settles an "and", and one TRUE an "or", even beside a missing value.
    is_or = operator[0] == "|"
    settled = (abs(a) > 0) | (abs(b) > 0) if is_or else (a == 0) | (b == 0)
    return logical_vector(settled == is_or, ~settled & (np.isnan(a) | np.isnan(b)))


def combinations(factors: list[Factor], drop: bool) -> tuple[Ints, list[Ints], str]:
    """Cross factors, with the first varying slowest.

    Returns each row's combination, each factor's code in each combination, and the `origin` for the
    resulting factor. With `drop`, only the combinations that occur are numbered.

    R numbers even the combinations that no row has. Where there are too many to list, only those
    that occur are kept, and the origin `UNNUMBERED` says that their numbers are not R's.
    """
    shape = [len(factor.labels) for factor in factors]
    if drop or not 0 < prod(shape) <= _MOST_COMBINATIONS:
        return *crossed(factors), "factor" if drop else UNNUMBERED
    codes = np.ravel_multi_index([np.maximum(factor.codes, 0) for factor in factors], shape)
    missing = np.any([factor.missing for factor in factors], axis=0)
    parts = np.unravel_index(np.arange(prod(shape)), shape)
    return np.where(missing, -1, codes), list(parts), "factor"


def _colon(left: Value, right: Value) -> Value:
    """Return a:b, which is the interaction of two factors or a sequence between two numbers."""
    if isinstance(left, Factor) and isinstance(right, Factor) and len(left) == len(right):
        codes, parts, origin = combinations([left, right], drop=False)
        names = joined_names([left.names, right.names], parts, ":")
        return Factor(codes, pd.Index(names), origin=origin)
    ends = np.concatenate([numeric(left).ravel(), numeric(right).ravel()])
    if len(ends) != 2 or not abs(ends[1] - ends[0]) < _LONGEST_SEQUENCE:
        raise ValueError("inside a function, a:b is a short sequence; for a product write a * b")
    distance = ends[1] - ends[0]
    return Numbers(ends[0] + np.sign(distance) * np.arange(int(abs(distance)) + 1))


def _compare(operator: str, left: Value, right: Value) -> Numbers:
    """Return a comparison, such as == or <, of numbers, text, times or ordered factors."""
    if isinstance(left, Numbers) and isinstance(right, Numbers):
        a, b = aligned(left.values, right.values)
        missing = np.isnan(a) | np.isnan(b)
        if left.exact is not None and right.exact is not None:
            a, b = aligned(_exact_integers(left), _exact_integers(right))
        elif left.narrow is not None or right.narrow is not None:
            a, b = _comparable_decimals(left, right)
        return logical_vector(_COMPARISONS[operator](a, b), missing)
    first, second = as_factor(left), as_factor(right)
    swapped = second.ordered and not first.ordered
    reference, other = (second, first) if swapped else (first, second)
    other = other.extending(reference.labels)
    rank = np.arange(len(other.labels))
    if operator not in ("==", "!="):
        if reference.ordered and len(other.labels) > len(reference.labels):
            raise ValueError(f"{other.names[-1]!r} is not a level of the ordered factor")
        if not reference.ordered:
            if {"factor", UNNUMBERED} & {first.origin, second.origin}:
                raise TypeError(f"{operator} needs numbers or an ordered factor")
            rank = _ranks(other)
    a, b = aligned(*(np.append(rank, -1)[side.codes] for side in (reference, other)))
    if swapped:
        a, b = b, a
    return logical_vector(_COMPARISONS[operator](a, b), (a < 0) | (b < 0))


def _comparable_decimals(left: Numbers, right: Numbers) -> tuple[np.ndarray, ...]:
    """Return the two sides of a comparison, with narrow floats as the decimals they stand for."""
    narrow = [side.narrow for side in (left, right) if side.narrow is not None]
    a, b = aligned(*(side.values if side.narrow is None else side.narrow for side in (left, right)))
    a, b = a.astype(float, copy=False), b.astype(float, copy=False)
    precision = np.finfo(min((values.dtype for values in narrow), key=lambda kind: kind.itemsize))
    # Finding decimals takes time, and they matter only where the sides are within rounding.
    rounding = 2 * float(precision.eps) * np.abs(a) + float(precision.smallest_normal)
    if not ((np.abs(a - b) <= rounding) & (a != b)).any():
        return a, b
    first, second = aligned(left.as_decimals.values, right.as_decimals.values)
    # A narrow float also equals its own copy in double precision.
    return first, np.where(a == b, first, second)


def _exact_integers(numbers: Numbers) -> np.ndarray:
    """Return the integers that the numbers were read from, with 0 where they are missing."""
    if isinstance(numbers.exact, np.ndarray):
        return np.where(numbers.missing, 0, numbers.exact)
    return numbers.exact.to_numpy(numbers.exact.dtype.numpy_dtype, na_value=0)


def _ranks(factor: Factor) -> Ints:
    """Return each level's rank: in time for instants and durations, or else in R's text order."""
    times = as_times(factor.labels.tolist())
    if times is None or any(time is None for time in times):
        return np.argsort(collation_order(factor.names))
    return np.unique(np.array(times, dtype=object), return_inverse=True)[1]


def single_number(name: str, value: Value) -> float:
    """Return an argument that must be one number, or raise ValueError that names it."""
    if not isinstance(value, Numbers) or value.values.size != 1 or np.isnan(value.values).any():
        raise ValueError(f"{name} must be a single number")
    return float(value.values.flat[0])


def whole_number(name: str, value: Value, least: int, most: int = 1000) -> int:
    """Return an argument that must be one whole number from `least` to `most`."""
    number = single_number(name, value)
    if not (least <= number <= most and number.is_integer()):
        raise ValueError(f"{name} must be a whole number from {least} to {most}")
    return int(number)


def logical_flag(name: str, value: Value | None, default: bool) -> bool:
    """Return an argument that must be TRUE or FALSE, or the default if it was not given."""
    return default if value is None else bool(whole_number(name, value, 0, 1))


def vector(value: Value) -> Floats:
    """Return an argument that must be one column of numbers, as an array of shape (n,)."""
    values = numeric(value)
    if values.size != len(values):
        raise ValueError("it takes one column, not a matrix")
    return values.ravel()
