"""What all figures share: their axes, their colours, and text that stays text."""

from collections.abc import Sequence
from functools import partial
from math import ceil
from typing import TYPE_CHECKING, Any

import numpy as np

from mixedformula._types import Floats
from mixedformula.errors import MixedFormulaError
from mixedformula.report.layout import escaped

if TYPE_CHECKING:  # for annotations alone, since matplotlib is optional
    from matplotlib.figure import Figure as Figure

# Okabe and Ito's colours, which readers with any kind of colour vision can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
# The style of a reference line, such as the one at zero.
GUIDE: dict[str, Any] = {"color": "0.55", "linewidth": 0.8, "linestyle": "--", "zorder": 0}
# Without these, matplotlib reads what lies between two dollar signs as mathematics.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
# The most rows that get a label each.
MOST_LABELS = 50
# A label with more characters than this is shortened.
_LONGEST = 40
# More points than this are drawn as an image, which keeps a PDF or SVG file small.
MOST_VECTOR_POINTS = 5000


class MissingMatplotlibError(MixedFormulaError, ImportError):
    """A plot was asked for, but matplotlib is not installed."""


def _pyplot() -> Any:
    """Import and return matplotlib's pyplot, or raise an error that says how to install it."""
    try:
        from matplotlib import pyplot
    except ImportError:
        raise MissingMatplotlibError(
            "Plots need matplotlib. Install it with 'pip install matplotlib', or install "
            "mixedformula with its extra, 'plot'."
        ) from None
    return pyplot


def graded_colours(count: int) -> list[tuple[float, ...]]:
    """Return `count` colours from dark to light, which keep their order in grey."""
    # The lightest fifth of viridis is too faint on white.
    return list(map(tuple, _pyplot().colormaps["viridis"](np.linspace(0.03, 0.76, count))))


def legend_line(**style: Any) -> Any:
    """Return a line with no points, which shows a style in a legend."""
    from matplotlib.lines import Line2D

    return Line2D([], [], **style)


def axes_for(
    ax: Any, count: int = 1, size: tuple[float, float] = (5.6, 4.0), across: int = 3, **sharing: Any
) -> list[Any]:
    """Return a list of `count` Axes: the user's `ax`, or if that is None those of a new figure.

    A new figure has up to `across` panels in a row, each of `size` (width, height) in inches.
    `sharing` may have matplotlib's ``sharex`` and ``sharey``.
    """
    pyplot = _pyplot()
    if ax is not None:
        supplied = list(np.ravel(np.array(ax, dtype=object)))
        if len(supplied) != count or not all(isinstance(panel, pyplot.Axes) for panel in supplied):
            noun = "panels" if count > 1 else "panel"
            raise MixedFormulaError(
                f"This plot has {count} {noun}, so ax must be {count} matplotlib "
                "Axes. Leave ax out for a new figure, or choose fewer panels."
            )
        return supplied
    across = min(across, count)
    down = ceil(count / across)
    _, grid = pyplot.subplots(
        down,
        across,
        figsize=(size[0] * across, size[1] * down),
        squeeze=False,
        layout="constrained",
        **sharing,
    )
    for k, panel in enumerate(grid.flat):
        panel.spines[["top", "right"]].set_visible(False)
        if k >= count:
            # The panel above an unused one becomes the lowest of its column.
            grid.flat[k - across].tick_params(labelbottom=True)
            panel.remove()
    return list(grid.flat[:count])


def figure_of(axes: Sequence[Any]) -> Any:
    """Return the top-level figure of some Axes, set up so that a notebook shows it only once."""
    figure = axes[0].figure.figure
    # Asking for the backend makes matplotlib choose one, which a figure outside pyplot never needs.
    if figure.canvas.manager is not None and "inline" in _pyplot().get_backend():
        figure._repr_mimebundle_ = partial(_show_once, figure)
    return figure


def _show_once(figure: Any, **_: Any) -> None:
    """Close a figure in pyplot when IPython displays it, for example as the value of a cell.

    A notebook also shows every figure that pyplot still holds when a cell ends, so this one would
    appear twice. A figure that is not displayed stays with pyplot, for `show` or the cell's end.
    """
    del figure._repr_mimebundle_
    _pyplot().close(figure)


def shortened(text: str, longest: int = _LONGEST) -> str:
    """Return a label on one line, with its middle left out if it is over `longest` characters."""
    text = escaped(text)
    half = longest // 2
    return text if len(text) <= longest else f"{text[: half - 1]}\u2026{text[-half:]}"


def inches_for_labels(labels: Sequence[str]) -> float:
    """Return the inches that the longest label needs, beyond the room for ten characters."""
    longest = min(max(map(len, labels), default=0), _LONGEST)
    return 0.08 * max(longest - 10, 0)


def label_panel(ax: Any, x: str = "", y: str = "", title: str = "") -> None:
    """Set a panel's x label, y label and title, as plain text."""
    ax.set_xlabel(shortened(x, 60), **LITERAL)
    ax.set_ylabel(shortened(y, 60), **LITERAL)
    ax.set_title(shortened(title), fontsize="medium", **LITERAL)


def name_ticks(axis: Any, names: Sequence[str], **style: Any) -> None:
    """Label an axis with names at 0, 1, 2 and so on; of too many, show an evenly spaced few."""
    places = range(0, len(names), ceil(len(names) / MOST_LABELS))
    size = "small" if len(names) > 20 else "medium"
    label_ticks(axis, places, [names[k] for k in places], size=size, **style)


def label_ticks(axis: Any, places: Sequence[int], names: Sequence[str], **style: Any) -> None:
    """Label an axis with names at `places`, as plain text, on every panel that shares the axis."""
    axes = axis.axes
    if axis is axes.xaxis:
        sharing = [other.xaxis for other in axes.get_shared_x_axes().get_siblings(axes)]
    else:
        sharing = [other.yaxis for other in axes.get_shared_y_axes().get_siblings(axes)]
    for shared in sharing:
        shared.set_ticks(list(places), [shortened(name) for name in names], **LITERAL, **style)


def add_legend(
    owner: Any, handles: Sequence[Any], names: Sequence[str], title: str = "", **place: Any
) -> None:
    """Add a legend of plain text to `owner`, a figure or Axes; `place` has matplotlib's ``loc``."""
    # The names are set afterwards, since matplotlib hides one that starts with an underscore.
    box = owner.legend(handles, ["x"] * len(names), frameon=False, fontsize="small", **place)
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set(text=shortened(name), **LITERAL)
    if title:
        box.set_title(shortened(title), {"size": "small"})
        box.get_title().set(**LITERAL)


def draw_points(
    ax: Any, x: Floats, y: Floats, colour: Any = COLOURS[0], styled_for: int = 0
) -> None:
    """Draw a scatter plot, whose points are smaller and fainter the more of them there are.

    The points are styled as if there were at least `styled_for`, which suits a small panel.
    """
    count = max(len(x), styled_for, 1)
    size = np.clip(250 / np.sqrt(count), 3, 22)
    alpha = np.clip(25 / np.sqrt(count), 0.25, 0.8)
    rasterized = count > MOST_VECTOR_POINTS
    ax.scatter(x, y, size, color=colour, alpha=alpha, linewidths=0, rasterized=rasterized)
