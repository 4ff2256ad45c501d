"""The table of functions that a formula can call, and the simple ones among them.

Each function takes a `state` dict, in which it keeps what it learns from the fitted data, and then
R's arguments under R's names, with _ for a dot. The evaluator matches a call against the Python
signature and quotes it in errors, so the parameters' names are visible to users.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from mixedformula._types import Floats
from mixedformula.formula.data.values import Factor, Numbers, Value, as_factor, from_names
from mixedformula.formula.evaluation import bases, centring, factors
from mixedformula.formula.evaluation.bases import State
from mixedformula.formula.evaluation.operators import (
    aligned,
    logical_flag,
    numeric,
    vector,
    whole_number,
    with_column_names,
)


def _elementwise(function: Callable[..., Any]) -> Callable[..., Value]:
    """Return a formula function that applies a NumPy function to each number."""

    def apply(state: State, x: Value) -> Value:
        return with_column_names(function(numeric(x)), x)

    return apply


def _extreme(keeping_nan: np.ufunc, skipping_nan: np.ufunc) -> Callable[..., Value]:
    """Return R's pmin or pmax, from the ufuncs that keep and that skip missing values."""

    def apply(state: State, first: Value, *others: Value, na_rm: Value | None = None) -> Value:
        function = skipping_nan if logical_flag("na.rm", na_rm, False) else keeping_nan
        return Numbers(reduce(function, aligned(*map(numeric, (first, *others)))))

    return apply


def _identity(state: State, x: Value) -> Value:
    return x


def _log(state: State, x: Value, base: Value | None = None) -> Value:
    """Return the logarithm of x, by default the natural one; bases 2 and 10 are exact at powers."""
    if base is None:
        return with_column_names(np.log(numeric(x)), x)
    values, base_values = aligned(numeric(x), numeric(base))
    exact_log = {2.0: np.log2, 10.0: np.log10}.get(base_values.flat[0]) if len(base) == 1 else None
    return with_column_names(
        exact_log(values) if exact_log else np.log(values) / np.log(base_values), x
    )


def _round(state: State, x: Value, digits: Value | None = None) -> Value:
    """Round to `digits` decimal places, as R does.

    Of the two candidates, the nearer one in double precision is taken, and the even one if they are
    equally near.
    """
    values = numeric(x)
    places = 0 if digits is None else whole_number("digits", digits, -30, 30)
    unit = 10.0**places
    below = np.floor(values * unit)
    down, up = below / unit, np.ceil(values * unit) / unit
    rounds_down = (values - down < up - values) | (
        (values - down == up - values) & (below % 2 == 0)
    )
    # Beyond a double's digits there is nothing to round.
    has_digits_to_round = np.abs(values * unit) < (1e15 if places else np.inf)
    rounded = np.where(has_digits_to_round, np.where(rounds_down, down, up), values)
    return with_column_names(rounded + 0.0, x)  # adding zero turns -0.0 into 0.0


def _as_text(parts: tuple[Value, ...]) -> list[Factor]:
    """Return the values as factors of text that share one sorted set of levels."""
    separate = [as_factor(part).used() for part in parts]
    merged = from_names([name for part in separate for name in part.names])
    places = np.split(merged.codes, np.cumsum([len(part.labels) for part in separate])[:-1])
    pairs = zip(separate, places, strict=True)
    return [
        Factor(np.append(new_codes, -1)[part.codes], merged.labels, origin="text")
        for part, new_codes in pairs
    ]


def _ifelse(state: State, test: Value, yes: Value, no: Value) -> Value:
    """Return `yes` where `test` is true, `no` where it is false, and NA where it is NA."""
    if isinstance(yes, Numbers) and isinstance(no, Numbers):
        condition, if_true, if_false = aligned(numeric(test), yes.values, no.values)
        chosen = np.where(np.isnan(condition), np.nan, np.where(condition != 0, if_true, if_false))
        return Numbers(chosen, yes.logical and no.logical)
    first, second = _as_text((yes, no))
    condition, if_true, if_false = aligned(vector(test), first.codes, second.codes)
    codes = np.where(np.isnan(condition), -1, np.where(condition != 0, if_true, if_false))
    return Factor(codes, first.labels, origin="text")


def _concatenate(state: State, first: Value, *others: Value) -> Value:
    """Join values end to end, as R's c() does; if any is a factor, all become text."""
    parts = (first, *others)
    numbers = [part for part in parts if isinstance(part, Numbers)]
    if len(numbers) < len(parts):
        text = _as_text(parts)
        return Factor(np.concatenate([part.codes for part in text]), text[0].labels, origin="text")
    exact = None
    if all(isinstance(part.exact, np.ndarray) for part in numbers):
        exact = np.concatenate([part.exact.astype(object) for part in numbers])
    values = np.concatenate([part.values.ravel() for part in numbers])
    return Numbers(values, all(part.logical for part in numbers), exact=exact)


def bind_columns(parts: list[Value], names: list[str]) -> Value:
    """Return the values side by side as one matrix, as R's cbind() does.

    `names` has a column name, which may be empty, for each part; a matrix keeps its column names.
    """
    if not parts:
        raise ValueError("it needs at least one column")
    columns: list[Floats] = []
    labels: list[str] = []
    for part, name in zip(parts, names, strict=True):
        values = numeric(part)
        if isinstance(part, Numbers) and values.ndim == 2:
            columns += list(values.T)
            labels += part.columns or [""] * values.shape[1]
        else:
            columns.append(values)
            labels.append(name)
    matrix = np.column_stack(aligned(*columns))
    return Numbers(matrix, columns=tuple(labels) if any(labels) else None)


FUNCTIONS: dict[str, Callable[..., Value]] = {
    "log": _log,
    "exp": _elementwise(np.exp),
    "sqrt": _elementwise(np.sqrt),
    "abs": _elementwise(np.abs),
    "log1p": _elementwise(np.log1p),
    "log2": _elementwise(np.log2),
    "log10": _elementwise(np.log10),
    "sin": _elementwise(np.sin),
    "cos": _elementwise(np.cos),
    "round": _round,
    "floor": _elementwise(np.floor),
    "I": _identity,
    "scale": bases.scale,
    "center": centring.center,
    "group_mean": centring.group_mean,
    "poly": bases.poly,
    "ns": bases.ns,
    "bs": bases.bs,
    "factor": factors.factor,
    "as.factor": factors.as_declared,
    "ordered": factors.ordered,
    "as.numeric": factors.as_numeric,
    "relevel": factors.relevel,
    "interaction": factors.interaction,
    "cut": factors.cut,
    "ifelse": _ifelse,
    "pmin": _extreme(np.minimum, np.fmin),
    "pmax": _extreme(np.maximum, np.fmax),
    "mean": bases.mean,
    "offset": _elementwise(np.asarray),
    "c": _concatenate,
    "C": factors.coded,
    "dummy": factors.dummy,
}
