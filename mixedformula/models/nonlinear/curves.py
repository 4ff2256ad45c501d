"""R's self-starting curves: each one's expression, and where to look for its parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from mixedformula._types import Floats


def _rates(x: Floats, count: int = 20) -> Floats:
    """Logs of rates, from one that is barely seen over x to one that is over at once."""
    reach = np.abs(x).max() or 1.0
    return np.linspace(np.log(0.1 / reach), np.log(3 / np.abs(x[x != 0]).min(initial=reach)), count)


def _places(x: Floats) -> Floats:
    return x.min() + np.ptp(x) * np.linspace(-0.25, 1.25, 13)


def _widths(x: Floats) -> Floats:
    return (np.ptp(x) or 1.0) * np.geomspace(0.02, 1, 8)


def _both_ways(x: Floats) -> Floats:
    return np.append(_widths(x), -_widths(x))


@dataclass(frozen=True)
class Curve:
    """A curve that is linear in some of its parameters.

    Attributes
    ----------
    arguments : str
        R's names; the first `inputs` are data, and the last of those is x.
    searched : str
        The parameters in which it is not linear, for which `grid` gives candidates from x.
    negated_log : bool
        Whether it is linear in exp(-p), for its one other parameter p.
    """

    arguments: str
    expression: str
    searched: str
    grid: Callable[[Floats], object]
    inputs: int = 1
    negated_log: bool = False


CURVES = {
    "SSlogis": Curve(
        "input Asym xmid scal",
        "Asym * plogis((input - xmid) / scal)",
        "xmid scal",
        lambda x: product(_places(x), _both_ways(x)),
    ),
    "SSfpl": Curve(
        "input A B xmid scal",
        "A + (B - A) * plogis((input - xmid) / scal)",
        "xmid scal",
        lambda x: product(_places(x), _widths(x)),
    ),
    "SSasymp": Curve(
        "input Asym R0 lrc",
        "Asym + (R0 - Asym) * exp(-exp(lrc) * input)",
        "lrc",
        lambda x: product(_rates(x)),
    ),
    "SSasympOff": Curve(
        "input Asym lrc c0",
        "-Asym * expm1(exp(lrc) * (c0 - input))",
        "lrc c0",
        lambda x: product(_rates(x - x.min()), x.min() + np.ptp(x) * np.linspace(-1, 0.5, 16)),
    ),
    "SSasympOrig": Curve(
        "input Asym lrc", "-Asym * expm1(-exp(lrc) * input)", "lrc", lambda x: product(_rates(x))
    ),
    "SSbiexp": Curve(
        "input A1 lrc1 A2 lrc2",
        "A1 * exp(-exp(lrc1) * input) + A2 * exp(-exp(lrc2) * input)",
        "lrc2 lrc1",
        lambda x: combinations(_rates(x), 2),
    ),
    "SSfol": Curve(
        "Dose input lKe lKa lCl",
        "Dose * exp(lKe - lCl) * (exp(-exp(lKa) * input) - exp(-exp(lKe) * input))"
        " / expm1(lKe - lKa)",
        "lKe lKa",
        lambda x: combinations(_rates(x), 2),
        inputs=2,
        negated_log=True,
    ),
    "SSgompertz": Curve(
        "x Asym b2 b3",
        "Asym * exp(-b2 * b3^x)",
        "b2 b3",
        lambda x: ((np.exp(c / w), np.exp(-1 / w)) for c, w in product(_places(x), _both_ways(x))),
    ),
    "SSmicmen": Curve(
        "input Vm K", "Vm * input / (K + input)", "K", lambda x: product(np.exp(-_rates(x, 30)))
    ),
    "SSweibull": Curve(
        "x Asym Drop lrc pwr",
        "Asym - Drop * exp(-exp(lrc) * x^pwr)",
        "lrc pwr",
        lambda x: ((p * rate, p) for rate, p in product(_rates(x, 30), np.geomspace(0.4, 8, 9))),
    ),
}
