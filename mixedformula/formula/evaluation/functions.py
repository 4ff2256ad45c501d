"""The functions that a formula can call. Each takes its saved state, and then R's arguments."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from mixedformula._types import Floats
from mixedformula.formula.data.values import Factor, Numbers, Value, as_factor, from_names
from mixedformula.formula.evaluation import bases, factors
from mixedformula.formula.evaluation.bases import State
from mixedformula.formula.evaluation.operators import (
    aligned,
    named_like,
    numeric,
    switch,
    vector,
    whole,
)


def _elementwise(function: Callable[..., Any]) -> Callable[..., Value]:
    def apply(state: State, x: Value) -> Value:
        return named_like(function(numeric(x)), x)

    return apply


def _extreme(strict: np.ufunc, lenient: np.ufunc) -> Callable[..., Value]:
    def apply(state: State, first: Value, *others: Value, na_rm: Value | None = None) -> Value:
        function = lenient if switch("na.rm", na_rm, False) else strict
        return Numbers(reduce(function, aligned(*map(numeric, (first, *others)))))

    return apply


def _identity(state: State, x: Value) -> Value:
    return x


def _log(state: State, x: Value, base: Value | None = None) -> Value:
    if base is None:
        return named_like(np.log(numeric(x)), x)
    values, bases_of = aligned(numeric(x), numeric(base))
    exact = {2.0: np.log2, 10.0: np.log10}.get(bases_of.flat[0]) if len(base) == 1 else None
    return named_like(exact(values) if exact else np.log(values) / np.log(bases_of), x)


def _round(state: State, x: Value, digits: Value | None = None) -> Value:
    """The nearer of the two candidates as doubles, and the even one if they are equally near."""
    values, places = numeric(x), 0 if digits is None else whole("digits", digits, -30, 30)
    unit = 10.0**places
    below = np.floor(values * unit)
    down, up = below / unit, np.ceil(values * unit) / unit
    lower = (values - down < up - values) | ((values - down == up - values) & (below % 2 == 0))
    # Beyond a double's digits there is nothing to round.
    precise = np.abs(values * unit) < (1e15 if places else np.inf)
    return named_like(np.where(precise, np.where(lower, down, up), values) + 0.0, x)


def _as_text(parts: tuple[Value, ...]) -> list[Factor]:
    """Values as factors over one set of sorted names."""
    own = [as_factor(part).used() for part in parts]
    merged = from_names([name for part in own for name in part.names])
    places = np.split(merged.codes, np.cumsum([len(part.labels) for part in own])[:-1])
    pairs = zip(own, places, strict=True)
    return [
        Factor(np.append(to, -1)[part.codes], merged.labels, origin="text") for part, to in pairs
    ]


def _ifelse(state: State, test: Value, yes: Value, no: Value) -> Value:
    if isinstance(yes, Numbers) and isinstance(no, Numbers):
        condition, a, b = aligned(numeric(test), yes.values, no.values)
        chosen = np.where(np.isnan(condition), np.nan, np.where(condition != 0, a, b))
        return Numbers(chosen, yes.logical and no.logical)
    first, second = _as_text((yes, no))
    condition, a, b = aligned(vector(test), first.codes, second.codes)
    codes = np.where(np.isnan(condition), -1, np.where(condition != 0, a, b))
    return Factor(codes, first.labels, origin="text")


def _concatenate(state: State, first: Value, *others: Value) -> Value:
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
    """R's cbind; a column's name is its keyword or its own name, and may be empty."""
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
