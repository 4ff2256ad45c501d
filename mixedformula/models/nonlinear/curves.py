"""R's self-starting curves: the expression of each, and a grid for its starting values.

The curves are those of Pinheiro and Bates (2000), appendix C, with SSgompertz and SSweibull.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from mixedformula._types import Floats


def _log_rates(x: Floats, count: int = 20) -> Floats:
    """Return a grid of log rates, from a decay barely seen over x to one that is over at once."""
    reach = np.abs(x).max() or 1.0
    return np.linspace(np.log(0.1 / reach), np.log(3 / np.abs(x[x != 0]).min(initial=reach)), count)


def _midpoints(x: Floats) -> Floats:
    """Return a grid of midpoints that covers the range of x and a quarter more on each side."""
    return x.min() + np.ptp(x) * np.linspace(-0.25, 1.25, 13)


def _scales(x: Floats) -> Floats:
    """Return a grid of positive scales, from a fiftieth of the range of x to all of it."""
    return (np.ptp(x) or 1.0) * np.geomspace(0.02, 1, 8)


def _signed_scales(x: Floats) -> Floats:
    """Return a grid of scales of both signs, for a curve that may rise or fall."""
    return np.append(_scales(x), -_scales(x))


@dataclass(frozen=True)
class Curve:
    """A curve that is linear in some of its parameters.

    Attributes
    ----------
    arguments : str
        R's names for the arguments, separated by spaces.
    expression : str
        The curve, written in those names.
    searched : str
        The parameters in which the curve is not linear, separated by spaces.
    grid : callable
        A function of the last input that yields tuples of candidates for the searched parameters.
    inputs : int
        How many of the first arguments are data and not parameters.
    negated_log : bool
        Whether the curve is linear in exp(-p), and not in p, for its one remaining parameter p.
    """

    arguments: str
    expression: str
    searched: str
    grid: Callable[[Floats], Iterable[tuple[float, ...]]]
    inputs: int = 1
    negated_log: bool = False


CURVES = {
    "SSlogis": Curve(
        "input Asym xmid scal",
        "Asym * plogis((input - xmid) / scal)",
        "xmid scal",
        lambda x: product(_midpoints(x), _signed_scales(x)),
    ),
    "SSfpl": Curve(
        "input A B xmid scal",
        "A + (B - A) * plogis((input - xmid) / scal)",
        "xmid scal",
        lambda x: product(_midpoints(x), _scales(x)),
    ),
    "SSasymp": Curve(
        "input Asym R0 lrc",
        "Asym + (R0 - Asym) * exp(-exp(lrc) * input)",
        "lrc",
        lambda x: product(_log_rates(x)),
    ),
    "SSasympOff": Curve(
        "input Asym lrc c0",
        "-Asym * expm1(exp(lrc) * (c0 - input))",
        "lrc c0",
        lambda x: product(_log_rates(x - x.min()), x.min() + np.ptp(x) * np.linspace(-1, 0.5, 16)),
    ),
    "SSasympOrig": Curve(
        "input Asym lrc",
        "-Asym * expm1(-exp(lrc) * input)",
        "lrc",
        lambda x: product(_log_rates(x)),
    ),
    "SSbiexp": Curve(
        "input A1 lrc1 A2 lrc2",
        "A1 * exp(-exp(lrc1) * input) + A2 * exp(-exp(lrc2) * input)",
        "lrc2 lrc1",
        lambda x: combinations(_log_rates(x), 2),
    ),
    "SSfol": Curve(
        "Dose input lKe lKa lCl",
        "Dose * exp(lKe - lCl) * (exp(-exp(lKa) * input) - exp(-exp(lKe) * input))"
        " / expm1(lKe - lKa)",
        "lKe lKa",
        lambda x: combinations(_log_rates(x), 2),
        inputs=2,
        negated_log=True,
    ),
    "SSgompertz": Curve(
        "x Asym b2 b3",
        "Asym * exp(-b2 * b3^x)",
        "b2 b3",
        lambda x: (
            (np.exp(c / w), np.exp(-1 / w)) for c, w in product(_midpoints(x), _signed_scales(x))
        ),
    ),
    "SSmicmen": Curve(
        "input Vm K", "Vm * input / (K + input)", "K", lambda x: product(np.exp(-_log_rates(x, 30)))
    ),
    "SSweibull": Curve(
        "x Asym Drop lrc pwr",
        "Asym - Drop * exp(-exp(lrc) * x^pwr)",
        "lrc pwr",
        lambda x: (
            (p * rate, p) for rate, p in product(_log_rates(x, 30), np.geomspace(0.4, 8, 9))
        ),
    ),
}
