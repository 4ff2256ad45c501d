"""The check that a user's function means on new data what it meant in the fit.

A built-in such as scale() remembers what it learned from the fitted rows. A user's function cannot,
so one like `x - x.mean()` would centre new rows at their own mean, and predict wrongly.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mixedformula._types import Floats, Ints
from mixedformula.errors import DataError
from mixedformula.formula.data.values import Factor, Numbers, Value, as_factor

# The fitted rows that the first, quick comparison uses.
_SAMPLE = 1000


@dataclass(frozen=True, eq=False)
class FittedCall:
    """A function's arguments and its result, on a table of some number of rows."""

    arguments: Sequence[Value | None]
    result: Value
    rows: int

    def result_at(self, rows: Ints) -> Value:
        """The result for some rows; a single value stands for every row."""
        return self.result.take(rows if len(self.result) > 1 else np.zeros_like(rows))


def check_new_rows(
    text: str,
    function: Callable[[list[Value | None]], Value],
    fitted: FittedCall,
    new: FittedCall,
) -> None:
    """Raise unless the function's values for the new rows are consistent with those in the fit.

    They are if neither changes when the fitted and the new rows are evaluated together, or if the
    new rows only repeat arguments and results that the fit had.
    """
    columns = {
        k: (old, given)
        for k, (old, given) in enumerate(zip(fitted.arguments, new.arguments, strict=True))
        if old is not None and given is not None
        if (len(old), len(given)) == (fitted.rows, new.rows)
    }
    if not columns or not new.rows or len(new.result) not in (1, new.rows):
        return
    stacked = {k: _stacked(*pair) for k, pair in columns.items()}
    every = np.arange(fitted.rows)
    if (
        _unchanged_together(function, fitted, new, stacked, every[:: fitted.rows // _SAMPLE + 1])
        or _repeats_the_fit(fitted, new, list(stacked.values()))
        or (fitted.rows >= _SAMPLE and _unchanged_together(function, fitted, new, stacked, every))
    ):
        return
    raise DataError(
        f"{text} gives a row a value that depends on the other rows, so on new data it would not "
        "mean what it meant in the fit. Compute it as a column of the data and fit again, or use "
        "a built-in function such as scale() or mean(), which remembers the fitted data."
    )


def _stacked(first: Value, second: Value) -> Value:
    """The rows of one argument under those of another."""
    if isinstance(first, Numbers) and isinstance(second, Numbers):
        values = np.concatenate([first.values, second.values])
        return Numbers(values, first.logical and second.logical)
    above = as_factor(first)
    below = as_factor(second).extending(above.labels)
    return replace(above, codes=np.concatenate([above.codes, below.codes]), labels=below.labels)


def _unchanged_together(
    function: Callable[[list[Value | None]], Value],
    fitted: FittedCall,
    new: FittedCall,
    stacked: dict[int, Value],
    sample: Ints,
) -> bool:
    """Whether a sample of the fitted rows and the new rows keep their results in one table."""
    added = np.arange(new.rows)
    rows = np.concatenate([sample, fitted.rows + added])
    arguments = [
        stacked[k].take(rows) if k in stacked else constant
        for k, constant in enumerate(new.arguments)
    ]
    try:
        together = FittedCall(arguments, function(arguments), len(rows))
    except ValueError:  # it took each table alone, so it cannot be working row by row
        return False
    return (
        len(together.result) in (1, len(rows))
        and alike(together.result_at(np.arange(len(sample))), fitted.result_at(sample))
        and alike(together.result_at(len(sample) + added), new.result_at(added))
    )


def _repeats_the_fit(fitted: FittedCall, new: FittedCall, stacked: list[Value]) -> bool:
    """Whether each new row has the arguments and the result of some fitted row."""
    columns = [column.codes if isinstance(column, Factor) else column.values for column in stacked]
    keys = np.column_stack(columns).astype(float)
    keys = np.column_stack([np.isnan(keys), np.where(np.isnan(keys), 0.0, keys)])
    added = np.arange(new.rows)
    if np.array_equal(keys[: fitted.rows], keys[fitted.rows :]):
        twins = added  # by position, since a lag or a rank can differ between equal rows
    else:
        _, firsts, kinds = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        twins = firsts[kinds.ravel()[fitted.rows :]]
    return bool((twins < fitted.rows).all()) and alike(
        fitted.result_at(twins), new.result_at(added)
    )


def alike(first: Value, second: Value) -> bool:
    """Whether two results have the same labels, or the same numbers but for rounding error."""
    if isinstance(first, Numbers) and isinstance(second, Numbers):
        return first.values.shape == second.values.shape and _close(first.values, second.values)
    if isinstance(first, Factor) and isinstance(second, Factor):
        left, right = (np.append(factor.names, "")[factor.codes] for factor in (first, second))
        return np.array_equal(left, right)
    # A result with no value at all is read as numbers, whatever the function usually gives.
    return bool(first.missing.all() and second.missing.all())


def _close(first: Floats, second: Floats) -> bool:
    size = np.abs(first[np.isfinite(first)]).max(initial=0.0)
    return np.allclose(first, second, rtol=1e-9, atol=1e-12 * size, equal_nan=True)
