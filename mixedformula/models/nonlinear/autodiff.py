"""Values that carry their exact first and second derivatives through arithmetic."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import special


@dataclass
class Differentiated:
    """A value, with its derivatives by the numbers of parameters; those that are absent are 0.

    `second` has each pair once, the lower number first, and is None where it is not wanted.
    """

    value: Any
    first: dict[int, Any] = field(default_factory=dict)
    second: dict[tuple[int, int], Any] | None = None


def _times(a: Any, b: Any) -> Any:
    """Many derivatives are a plain 1, which needs no pass over the rows."""
    return b if type(a) is float and a == 1 else a if type(b) is float and b == 1 else a * b


def _add(total: Any, key: Any, amount: Any) -> None:
    total[key] = total[key] + amount if key in total else amount


def chain(
    value: Any,
    inner: Sequence[Differentiated],
    slopes: Sequence[Any],
    bends: dict[tuple[int, int], Any],
) -> Differentiated:
    """A function of some jets, from its own derivatives; `bends` has each pair of them once."""
    first: dict[int, Any] = {}
    second: dict[tuple[int, int], Any] | None = None
    for jet, slope in zip(inner, slopes, strict=True):
        for k, own in jet.first.items():
            _add(first, k, _times(slope, own))
        if jet.second is not None:
            second = second or {}
            for pair, own in jet.second.items():
                _add(second, pair, _times(slope, own))
    for (a, b), bend in bends.items() if second is not None else ():
        for j, left in inner[a].first.items():
            half = _times(bend, left)
            for k, right in inner[b].first.items():
                if a != b or j <= k:
                    amount = _times(half, right)
                    _add(
                        second, (min(j, k), max(j, k)), 2 * amount if a != b and j == k else amount
                    )
    if first and np.isinf(value).any():
        # What is infinite, such as the log of a dose of zero, stays so as the parameters move.
        first = {k: np.where(np.isinf(value), 0.0, own) for k, own in first.items()}
        second = second and {k: np.where(np.isinf(value), 0.0, own) for k, own in second.items()}
    return Differentiated(value, first, second)


def _power(base: Differentiated, exponent: Differentiated) -> Differentiated:
    x, p = base.value, exponent.value
    value, log = x**p, np.log(np.where((x == 0) | np.isinf(x), 1.0, x)) if exponent.first else 0.0
    # At a dose or a time of zero these can be infinite, where the base does not really move.
    less, least = (np.where((x == 0) & (p < k), 0.0, x ** (p - k)) for k in (1, 2))
    bends = {(0, 0): p * (p - 1) * least, (0, 1): less * (1 + p * log), (1, 1): value * log**2}
    return chain(value, (base, exponent), (p * less, value * log), bends)


def _quotient(top: Differentiated, bottom: Differentiated) -> Differentiated:
    value, one = top.value / bottom.value, 1 / bottom.value
    bends = {(0, 1): -(one**2), (1, 1): 2 * value * one**2} if bottom.second is not None else {}
    return chain(value, (top, bottom), (one, -value * one), bends)


def _test(compare: np.ufunc) -> Callable[[Differentiated, Differentiated], Differentiated]:
    return lambda a, b: Differentiated(1.0 * compare(a.value, b.value))


def choose(test: Differentiated, yes: Differentiated, no: Differentiated) -> Differentiated:
    """R's ifelse; the side that is not chosen may be anything."""
    mask = test.value != 0

    def merged(first: dict[Any, Any], other: dict[Any, Any]) -> dict[Any, Any]:
        return {k: np.where(mask, first.get(k, 0.0), other.get(k, 0.0)) for k in first | other}

    wanted = yes.second is not None or no.second is not None
    second = merged(yes.second or {}, no.second or {}) if wanted else None
    return Differentiated(np.where(mask, yes.value, no.value), merged(yes.first, no.first), second)


OPERATORS: dict[str, Callable[[Differentiated, Differentiated], Differentiated]] = {
    "+": lambda a, b: chain(a.value + b.value, (a, b), (1.0, 1.0), {}),
    "-": lambda a, b: chain(a.value - b.value, (a, b), (1.0, -1.0), {}),
    "*": lambda a, b: chain(a.value * b.value, (a, b), (b.value, a.value), {(0, 1): 1.0}),
    "/": _quotient,
    "^": _power,
    "<": _test(np.less),
    ">": _test(np.greater),
    "<=": _test(np.less_equal),
    ">=": _test(np.greater_equal),
}


def _smooth(function: Any, slope: Any, bend: Any) -> Callable[[Differentiated], Differentiated]:
    """The slope is a function of x and the value, and the bend of those and the slope."""

    def apply(jet: Differentiated) -> Differentiated:
        value = function(jet.value)
        if not jet.first:
            return Differentiated(value)
        first = slope(jet.value, value)
        bends = {} if jet.second is None else {(0, 0): bend(jet.value, value, first)}
        return chain(value, (jet,), (first,), bends)

    return apply


def _log(base: float) -> Callable[[Differentiated], Differentiated]:
    unit = np.log(base)
    return _smooth(lambda x: np.log(x) / unit, lambda x, _: 1 / (x * unit), lambda x, _, d: -d / x)


FUNCTIONS: dict[str, Callable[..., Differentiated]] = {
    "I": lambda x: x,
    "exp": _smooth(np.exp, lambda x, y: y, lambda x, y, d: y),
    "expm1": _smooth(np.expm1, lambda x, y: y + 1, lambda x, y, d: d),
    "log": _log(np.e),
    "log2": _log(2),
    "log10": _log(10),
    "log1p": _smooth(np.log1p, lambda x, y: 1 / (1 + x), lambda x, y, d: -(d**2)),
    "sqrt": lambda x: _power(x, Differentiated(np.float64(0.5))),
    "abs": _smooth(np.abs, lambda x, y: np.sign(x), lambda x, y, d: 0.0),
    "sin": _smooth(np.sin, lambda x, y: np.cos(x), lambda x, y, d: -y),
    "cos": _smooth(np.cos, lambda x, y: -np.sin(x), lambda x, y, d: -y),
    "tan": _smooth(np.tan, lambda x, y: 1 + y**2, lambda x, y, d: 2 * y * d),
    "atan": _smooth(np.arctan, lambda x, y: 1 / (1 + x**2), lambda x, y, d: -2 * x * d**2),
    "sinh": _smooth(np.sinh, lambda x, y: np.cosh(x), lambda x, y, d: y),
    "cosh": _smooth(np.cosh, lambda x, y: np.sinh(x), lambda x, y, d: y),
    "tanh": _smooth(np.tanh, lambda x, y: 1 - y**2, lambda x, y, d: -2 * y * d),
    "plogis": _smooth(special.expit, lambda x, y: y * (1 - y), lambda x, y, d: d * (1 - 2 * y)),
    "pnorm": _smooth(
        special.ndtr, lambda x, y: np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), lambda x, y, d: -x * d
    ),
    "ifelse": choose,
    "pmin": lambda a, b: choose(OPERATORS["<="](a, b), a, b),
    "pmax": lambda a, b: choose(OPERATORS[">="](a, b), a, b),
}


def differenced(
    function: Callable[[list[Any]], Any], inner: Sequence[Differentiated]
) -> Differentiated:
    """A function that is known only by its values, by central differences in its arguments."""
    point = [jet.value for jet in inner]
    value = function(point)

    def at(moves: dict[int, Any]) -> Any:
        return function([x + moves[k] if k in moves else x for k, x in enumerate(point)])

    slopes: list[Any] = [0.0] * len(inner)
    steps, sums = {}, {}
    for k in (k for k, jet in enumerate(inner) if jet.first):
        size = np.abs(point[k]).mean()
        # An argument that is near zero says nothing of its own scale.
        for step in (1e-4 * size, 1e-4 * max(size, 1e-2)):
            up, down = at({k: step}), at({k: -step})
            if np.abs(up - down).max() > 1e-8 * np.abs(value).max():
                break
        wide = at({k: 2 * step}) - at({k: -2 * step})
        slopes[k], steps[k], sums[k] = (
            (8 * (up - down) - wide) / (12 * step),
            step,
            up + down - 2 * value,
        )
    bends = {}
    if any(jet.second is not None for jet in inner):
        for j, k in combinations_with_replacement(steps, 2):
            total = sums[j]
            if j != k:
                both = at({j: steps[j], k: steps[k]}) + at({j: -steps[j], k: -steps[k]})
                total = (both - 2 * value - sums[j] - sums[k]) / 2
            bends[j, k] = total / (steps[j] * steps[k])
    return chain(value, inner, slopes, bends)
