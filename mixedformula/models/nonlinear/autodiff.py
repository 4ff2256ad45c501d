"""Forward-mode automatic differentiation to second order (Griewank and Walther 2008).

Each value carries its exact gradient and Hessian in the model's parameters through arithmetic and
the functions in `FUNCTIONS`, for all rows at once. A user's function, which is known only by its
values, is differentiated by central differences.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import special


@dataclass
class Differentiated:
    """A value, with its first and second derivatives in the model's parameters.

    The value and each derivative are a scalar or an array of shape (n,). A derivative that is
    absent is zero.

    Attributes
    ----------
    gradient : dict
        The first derivatives, by the parameter's number.
    hessian : dict or None
        The second derivatives, by a pair of numbers with the lower first. It is None for a
        constant, and when second derivatives are not wanted.
    """

    value: Any
    gradient: dict[int, Any] = field(default_factory=dict)
    hessian: dict[tuple[int, int], Any] | None = None


def _times(a: Any, b: Any) -> Any:
    """Return a * b, with no pass over the rows if either is a plain 1, as many derivatives are."""
    if type(a) is float and a == 1:
        return b
    if type(b) is float and b == 1:
        return a
    return a * b


def _add(totals: dict[Any, Any], key: Any, amount: Any) -> None:
    """Add an amount to one entry of a dict in which an absent entry is zero."""
    totals[key] = totals[key] + amount if key in totals else amount


def chain(
    value: Any,
    arguments: Sequence[Differentiated],
    outer_gradient: Sequence[Any],
    outer_hessian: dict[tuple[int, int], Any],
) -> Differentiated:
    """Return a function's value with its derivatives in the parameters, by the chain rule.

    `outer_gradient` and `outer_hessian` are the function's derivatives in its `arguments`. The
    latter has each pair of arguments once, by their positions, and leaves out the zeros.
    """
    gradient: dict[int, Any] = {}
    hessian: dict[tuple[int, int], Any] | None = None
    for argument, outer in zip(arguments, outer_gradient, strict=True):
        for k, inner in argument.gradient.items():
            _add(gradient, k, _times(outer, inner))
        if argument.hessian is not None:
            hessian = hessian or {}
            for pair, inner in argument.hessian.items():
                _add(hessian, pair, _times(outer, inner))
    if hessian is not None:
        for (a, b), outer in outer_hessian.items():
            for j, left in arguments[a].gradient.items():
                outer_times_left = _times(outer, left)
                for k, right in arguments[b].gradient.items():
                    if a == b and j > k:
                        continue
                    amount = _times(outer_times_left, right)
                    if a != b and j == k:  # the pair (b, a) adds the same amount
                        amount = 2 * amount
                    _add(hessian, (min(j, k), max(j, k)), amount)
    if gradient and (is_infinite := np.isinf(value)).any():
        # What is infinite, such as the log of a dose of zero, stays so as the parameters move.
        gradient = {k: np.where(is_infinite, 0.0, entry) for k, entry in gradient.items()}
        if hessian:
            hessian = {pair: np.where(is_infinite, 0.0, entry) for pair, entry in hessian.items()}
    return Differentiated(value, gradient, hessian)


def _power(base: Differentiated, exponent: Differentiated) -> Differentiated:
    """Return base^exponent with its derivatives."""
    x, p = base.value, exponent.value
    value = x**p
    log_x = np.log(np.where((x == 0) | np.isinf(x), 1.0, x)) if exponent.gradient else 0.0
    # At a dose or a time of zero, x^(p - 1) and x^(p - 2) can be infinite. The base does not really
    # move there, so they are taken as zero.
    power_less_1, power_less_2 = (np.where((x == 0) & (p < k), 0.0, x ** (p - k)) for k in (1, 2))
    hessian = {
        (0, 0): p * (p - 1) * power_less_2,
        (0, 1): power_less_1 * (1 + p * log_x),
        (1, 1): value * log_x**2,
    }
    return chain(value, (base, exponent), (p * power_less_1, value * log_x), hessian)


def _quotient(numerator: Differentiated, denominator: Differentiated) -> Differentiated:
    """Return numerator / denominator with its derivatives."""
    value = numerator.value / denominator.value
    reciprocal = 1 / denominator.value
    hessian = (
        {(0, 1): -(reciprocal**2), (1, 1): 2 * value * reciprocal**2}
        if denominator.hessian is not None
        else {}
    )
    return chain(value, (numerator, denominator), (reciprocal, -value * reciprocal), hessian)


def _comparison(compare: np.ufunc) -> Callable[[Differentiated, Differentiated], Differentiated]:
    """Return a comparison operator, whose value is 0 or 1 and whose derivatives are zero."""
    return lambda a, b: Differentiated(1.0 * compare(a.value, b.value))


def choose(test: Differentiated, yes: Differentiated, no: Differentiated) -> Differentiated:
    """Return `yes` where `test` is not zero and `no` elsewhere, as R's ifelse() does.

    The side that is not chosen has no effect on a row, even if it is NaN there.
    """
    mask = test.value != 0

    def merged(if_yes: dict[Any, Any], if_no: dict[Any, Any]) -> dict[Any, Any]:
        return {k: np.where(mask, if_yes.get(k, 0.0), if_no.get(k, 0.0)) for k in if_yes | if_no}

    needs_hessian = yes.hessian is not None or no.hessian is not None
    hessian = merged(yes.hessian or {}, no.hessian or {}) if needs_hessian else None
    return Differentiated(
        np.where(mask, yes.value, no.value), merged(yes.gradient, no.gradient), hessian
    )


OPERATORS: dict[str, Callable[[Differentiated, Differentiated], Differentiated]] = {
    "+": lambda a, b: chain(a.value + b.value, (a, b), (1.0, 1.0), {}),
    "-": lambda a, b: chain(a.value - b.value, (a, b), (1.0, -1.0), {}),
    "*": lambda a, b: chain(a.value * b.value, (a, b), (b.value, a.value), {(0, 1): 1.0}),
    "/": _quotient,
    "^": _power,
    "<": _comparison(np.less),
    ">": _comparison(np.greater),
    "<=": _comparison(np.less_equal),
    ">=": _comparison(np.greater_equal),
}


def _smooth(
    function: Callable[[Any], Any],
    derivative: Callable[[Any, Any], Any],
    second_derivative: Callable[[Any, Any, Any], Any],
) -> Callable[[Differentiated], Differentiated]:
    """Return a function of one argument that carries derivatives.

    With y = function(x), the first derivative is d = derivative(x, y) and the second is
    second_derivative(x, y, d). Passing y and d saves computing them again.
    """

    def apply(argument: Differentiated) -> Differentiated:
        value = function(argument.value)
        if not argument.gradient:
            return Differentiated(value)
        first = derivative(argument.value, value)
        hessian = (
            {}
            if argument.hessian is None
            else {(0, 0): second_derivative(argument.value, value, first)}
        )
        return chain(value, (argument,), (first,), hessian)

    return apply


def _log(base: float) -> Callable[[Differentiated], Differentiated]:
    """Return the logarithm to a base, as a function that carries derivatives."""
    log_base = np.log(base)
    return _smooth(
        lambda x: np.log(x) / log_base, lambda x, _: 1 / (x * log_base), lambda x, _, d: -d / x
    )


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
    function: Callable[[list[Any]], Any], arguments: Sequence[Differentiated]
) -> Differentiated:
    """Return a function's value at some arguments, with derivatives by central differences.

    The differences are in the function's arguments, and the chain rule does the rest. First
    derivatives use five points, so that their error is of fourth order in the step.
    """
    point = [argument.value for argument in arguments]
    value = function(point)

    def shifted(moves: dict[int, Any]) -> Any:
        return function([x + moves[k] if k in moves else x for k, x in enumerate(point)])

    gradient: list[Any] = [0.0] * len(arguments)
    steps, second_differences = {}, {}
    for k, argument in enumerate(arguments):
        if not argument.gradient:
            continue
        size = np.abs(point[k]).mean()
        # An argument near zero says nothing of its scale, so a larger step is tried if the first
        # changes the function too little to measure.
        for step in (1e-4 * size, 1e-4 * max(size, 1e-2)):
            up, down = shifted({k: step}), shifted({k: -step})
            if np.abs(up - down).max() > 1e-8 * np.abs(value).max():
                break
        wide = shifted({k: 2 * step}) - shifted({k: -2 * step})
        gradient[k] = (8 * (up - down) - wide) / (12 * step)
        steps[k] = step
        second_differences[k] = up + down - 2 * value
    hessian = {}
    if any(argument.hessian is not None for argument in arguments):
        for j, k in combinations_with_replacement(steps, 2):
            difference = second_differences[j]
            if j != k:
                both = shifted({j: steps[j], k: steps[k]}) + shifted({j: -steps[j], k: -steps[k]})
                difference = (both - 2 * value - second_differences[j] - second_differences[k]) / 2
            hessian[j, k] = difference / (steps[j] * steps[k])
    return chain(value, arguments, gradient, hessian)
