"""What all figures share: their axes, their colours, and text that stays text."""

from collections.abc import Sequence
from functools import partial
from math import ceil
from typing import Any

import numpy as np

from mixedformula._types import Floats
from mixedformula.errors import MixedFormulaError
from mixedformula.report.layout import escaped

# Okabe and Ito's colours, which readers with any kind of colour vision can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
GUIDE: dict[str, Any] = {"color": "0.55", "linewidth": 0.8, "linestyle": "--", "zorder": 0}
# Without these, matplotlib reads what lies between two dollar signs as mathematics.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
# The most rows that get a label each.
MOST_LABELS = 50
_LONGEST = 40


class MissingMatplotlibError(MixedFormulaError, ImportError):
    """The extra for plots is not installed."""


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise MissingMatplotlibError(
            "Plots need matplotlib. Install it with 'pip install matplotlib', or install "
            "mixedformula with its extra, 'plot'."
        ) from None
    return pyplot


def axes_for(
    ax: Any, count: int = 1, size: tuple[float, float] = (5.6, 4.0), across: int = 3, **shared: Any
) -> list[Any]:
    """The user's axes, or those of a new figure with panels of some size in inches."""
    pyplot = _pyplot()
    if ax is not None:
        given = list(np.ravel(np.array(ax, dtype=object)))
        if len(given) != count or not all(isinstance(own, pyplot.Axes) for own in given):
            raise MixedFormulaError(
                f"This plot has {count} panel{'s' * (count > 1)}, so ax must be {count} matplotlib "
                "Axes. Leave ax out for a new figure, or choose fewer panels."
            )
        return given
    across = min(across, count)
    down = ceil(count / across)
    _, grid = pyplot.subplots(
        down,
        across,
        figsize=(size[0] * across, size[1] * down),
        squeeze=False,
        layout="constrained",
        **shared,
    )
    for k, own in enumerate(grid.flat):
        own.spines[["top", "right"]].set_visible(False)
        if k >= count:
            grid.flat[k - across].tick_params(labelbottom=True)
            own.remove()
    return list(grid.flat[:count])


def figure_of(axes: Sequence[Any]) -> Any:
    """The whole figure, even if the axes are in a part of one."""
    figure = axes[0].figure.figure
    # Asking for the backend makes matplotlib choose one, which a figure outside pyplot never needs.
    if figure.canvas.manager is not None and "inline" in _pyplot().get_backend():
        figure._repr_mimebundle_ = partial(_show_once, figure)
    return figure


def _show_once(figure: Any, **_: Any) -> None:
    """IPython calls this as it displays a figure, such as the value of a cell.

    A notebook also shows every figure that pyplot still holds when a cell ends, so pyplot lets go
    of this one. A figure that is not displayed stays with pyplot, for `show` or the cell's end.
    """
    del figure._repr_mimebundle_
    _pyplot().close(figure)


def short(text: str, longest: int = _LONGEST) -> str:
    """A label on one line, with the middle of a long one left out."""
    text, half = escaped(text), longest // 2
    return text if len(text) <= longest else f"{text[: half - 1]}\u2026{text[-half:]}"


def room_for(labels: Sequence[str]) -> float:
    """The inches that long labels need, beyond what short ones do."""
    return 0.08 * max(min(max(map(len, labels), default=0), _LONGEST) - 10, 0)


def label(ax: Any, x: str = "", y: str = "", title: str = "") -> None:
    """Name the axes, and the panel."""
    ax.set_xlabel(short(x, 60), **LITERAL)
    ax.set_ylabel(short(y, 60), **LITERAL)
    ax.set_title(short(title), fontsize="medium", **LITERAL)


def name_ticks(axis: Any, names: Sequence[str], **style: Any) -> None:
    """Put names at 0, 1, 2 and so on; of very many, evenly spaced ones."""
    places = range(0, len(names), ceil(len(names) / MOST_LABELS))
    size = "small" if len(names) > 20 else "medium"
    label_ticks(axis, places, [names[k] for k in places], size=size, **style)


def label_ticks(axis: Any, places: Sequence[int], names: Sequence[str], **style: Any) -> None:
    """Put names at some places. Axes that share the axis show them too, and also as plain text."""
    axes = axis.axes
    if axis is axes.xaxis:
        sharing = [other.xaxis for other in axes.get_shared_x_axes().get_siblings(axes)]
    else:
        sharing = [other.yaxis for other in axes.get_shared_y_axes().get_siblings(axes)]
    for shared in sharing:
        shared.set_ticks(list(places), [short(name) for name in names], **LITERAL, **style)


def legend(
    owner: Any, handles: Sequence[Any], names: Sequence[str], title: str = "", **place: Any
) -> None:
    """The names are set afterwards, since matplotlib hides one that starts with an underscore."""
    box = owner.legend(handles, ["x"] * len(names), frameon=False, fontsize="small", **place)
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set(text=short(name), **LITERAL)
    if title:
        box.set_title(short(title), {"size": "small"})
        box.get_title().set(**LITERAL)


def dots(ax: Any, x: Floats, y: Floats, colour: Any = COLOURS[0], many: int = 0) -> None:
    """Points, which get smaller and fainter as they get more."""
    count = max(len(x), many, 1)
    size, alpha = np.clip(250 / np.sqrt(count), 3, 22), np.clip(25 / np.sqrt(count), 0.25, 0.8)
    ax.scatter(x, y, size, color=colour, alpha=alpha, linewidths=0, rasterized=count > 5000)
