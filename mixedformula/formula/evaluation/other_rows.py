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

# The first, quick comparison uses at most about this many of the fitted rows.
_SAMPLE_ROWS = 1000


@dataclass(frozen=True, eq=False)
class FittedCall:
    """The arguments and the result of a call of a user's function, on a table of `rows` rows."""

    arguments: Sequence[Value | None]
    result: Value
    rows: int

    def result_at(self, rows: Ints) -> Value:
        """Return the result in the rows at the given positions; a single value is repeated."""
        return self.result.take(rows if len(self.result) > 1 else np.zeros_like(rows))


def check_new_rows(
    text: str,
    function: Callable[[list[Value | None]], Value],
    fitted: FittedCall,
    new: FittedCall,
) -> None:
    """Raise DataError unless a user's function treats the new rows as it did the fitted ones.

    The check passes if no result changes when the fitted and the new rows are evaluated together,
    or if the new rows only repeat arguments and results that the fit had. `text` is the call as it
    is written in the formula.
    """
    columns = {
        k: (fitted_value, new_value)
        for k, (fitted_value, new_value) in enumerate(
            zip(fitted.arguments, new.arguments, strict=True)
        )
        if fitted_value is not None and new_value is not None
        if (len(fitted_value), len(new_value)) == (fitted.rows, new.rows)
    }
    if not columns or not new.rows or len(new.result) not in (1, new.rows):
        return
    stacked = {k: _stacked(*pair) for k, pair in columns.items()}
    all_rows = np.arange(fitted.rows)
    sample = all_rows[:: fitted.rows // _SAMPLE_ROWS + 1]
    if _unchanged_together(function, fitted, new, stacked, sample):
        return
    if _repeats_the_fit(fitted, new, list(stacked.values())):
        return
    if fitted.rows >= _SAMPLE_ROWS and _unchanged_together(
        function, fitted, new, stacked, all_rows
    ):
        return
    raise DataError(
        f"{text} gives a row a value that depends on the other rows, so on new data it would not "
        "mean what it meant in the fit. Compute it as a column of the data and fit again, or use "
        "a built-in function such as scale() or mean(), which remembers the fitted data."
    )


def _stacked(first: Value, second: Value) -> Value:
    """Return one value with the rows of `first` followed by the rows of `second`."""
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
    """Return whether sampled fitted rows and the new rows keep their results in one table.

    `stacked` has, by position, each argument that is a column, with the new rows after the fitted
    ones. `sample` has the positions of the fitted rows to use.
    """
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
        and same_values(together.result_at(np.arange(len(sample))), fitted.result_at(sample))
        and same_values(together.result_at(len(sample) + added), new.result_at(added))
    )


def _repeats_the_fit(fitted: FittedCall, new: FittedCall, stacked: list[Value]) -> bool:
    """Return whether each new row has the arguments and the result of some fitted row."""
    columns = [column.codes if isinstance(column, Factor) else column.values for column in stacked]
    keys = np.column_stack(columns).astype(float)
    keys = np.column_stack([np.isnan(keys), np.where(np.isnan(keys), 0.0, keys)])
    added = np.arange(new.rows)
    if np.array_equal(keys[: fitted.rows], keys[fitted.rows :]):
        matches = added  # by position, since a lag or a rank can differ between equal rows
    else:
        _, firsts, kinds = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        matches = firsts[kinds.ravel()[fitted.rows :]]
    return bool((matches < fitted.rows).all()) and same_values(
        fitted.result_at(matches), new.result_at(added)
    )


def same_values(first: Value, second: Value) -> bool:
    """Return whether two results have the same labels, or the same numbers up to rounding."""
    if isinstance(first, Numbers) and isinstance(second, Numbers):
        return first.values.shape == second.values.shape and _close(first.values, second.values)
    if isinstance(first, Factor) and isinstance(second, Factor):
        left, right = (np.append(factor.names, "")[factor.codes] for factor in (first, second))
        return np.array_equal(left, right)
    # A result with no value at all is read as numbers, whatever the function usually gives.
    return bool(first.missing.all() and second.missing.all())


def _close(first: Floats, second: Floats) -> bool:
    """Return whether two arrays agree up to rounding error, counting NaN as equal to NaN."""
    size = np.abs(first[np.isfinite(first)]).max(initial=0.0)
    return np.allclose(first, second, rtol=1e-9, atol=1e-12 * size, equal_nan=True)
