"""A logarithmic axis of ratios, whose ticks are plain numbers such as 0.5, 1 and 2."""

from typing import Any

import numpy as np

from mixedformula._types import Floats

# The axis ends here at the latest, so that matplotlib's arithmetic on it cannot overflow.
_LARGEST_RATIO = 1e100
_MOST_TICKS = 8
# The leading digits of the ticks in each power of ten, from the most ticks to the fewest.
_LEADING_DIGITS = ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3))
# An axis whose ends have a smaller ratio than this is nearly linear, and gets evenly spaced ticks.
_NEARLY_LINEAR = 3.5


def drawable(ratios: Floats) -> Floats:
    """Return ratios with any that are all but 0 or infinite put just past the ends of the axis."""
    return ratios.clip(0.1 / _LARGEST_RATIO, 10 * _LARGEST_RATIO)


def label_ratios(panel: Any) -> None:
    """Give plain ticks to the logarithmic x axis of a panel, once everything is drawn on it."""
    low, high = panel.get_xlim()
    if low < 1 / _LARGEST_RATIO or high > _LARGEST_RATIO:
        low, high = panel.set_xlim(max(low, 1 / _LARGEST_RATIO), min(high, _LARGEST_RATIO))
    ticks = _ticks(*sorted((low, high)))
    panel.set_xticks(ticks, [f"{tick:.10g}" for tick in ticks])
    panel.set_xticks([], minor=True)


def _ticks(low: float, high: float) -> Floats:
    """Return as many round numbers from `low` to `high` as can be read, with 1 if it is there."""
    if high / low < _NEARLY_LINEAR:
        return _round_multiples(low, high, least_step=0.0)
    powers = 10.0 ** np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    for digits in _LEADING_DIGITS:
        ticks = np.outer(powers, digits).ravel()
        ticks = ticks[(low <= ticks) & (ticks <= high)]
        if len(ticks) <= _MOST_TICKS:
            return ticks
    return 10.0 ** _round_multiples(np.log10(low), np.log10(high), least_step=1.0)


def _round_multiples(low: float, high: float, least_step: float) -> Floats:
    """Return the multiples from `low` to `high` of a step that is 1, 2 or 5 times a power of 10."""
    needed = max((high - low) / (_MOST_TICKS - 1), least_step)
    steps = np.array([1, 2, 5, 10]) * 10.0 ** np.floor(np.log10(needed))
    step = steps[steps >= needed][0]
    return np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step
