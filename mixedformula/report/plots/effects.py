"""Plots of predicted means: lines with bands along a number, points with bars along a factor."""

from collections.abc import Sequence
from dataclasses import dataclass
from textwrap import fill
from typing import Any

import numpy as np

from mixedformula._types import Floats
from mixedformula.report.layout import escaped
from mixedformula.report.plots import canvas
from mixedformula.report.plots.canvas import GUIDE, LITERAL, MOST_VECTOR_POINTS

# Okabe and Ito's colours, in an order in which the first three also differ in grey.
_COLOURS = ("#0072B2", "#E69F00", "#000000", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")
# Each series also has its dashes and its marker, so that colour is never the only difference.
_DASHES = ("-", (0, (5, 2)), (0, (1, 1.2)), (0, (6, 1.5, 1, 1.5)), (0, (2.5, 1.5)), (0, (9, 2)))
_MARKERS = ("o", "s", "^", "D", "v", "P", "X")
# The share of the distance between two levels over which the series are spread.
_DODGE = 0.7
# Roughly how many characters of a label, and of the smaller note, fit in an inch.
_LABEL_CHARACTERS, _NOTE_CHARACTERS = 11, 15


@dataclass(frozen=True)
class Observed:
    """Data to draw behind a series.

    Attributes
    ----------
    x, y : ndarray
        The points. Along a factor, x is the position of the level: 0, 1, 2 and so on.
    amounts : ndarray, optional
        How much data each point stands for; a point's area grows with it.
    """

    x: Floats
    y: Floats
    amounts: Floats | None = None


@dataclass(frozen=True)
class Series:
    """The estimates that share a colour in one panel.

    Attributes
    ----------
    position : int
        The position of the series' name in the legend, which also decides its style.
    x : ndarray
        Increasing values of a number, or the positions of a factor's levels: 0, 1, 2 and so on.
    estimate, lower, upper : ndarray
        The estimate and its limits at each x. NaN leaves a gap.
    observed : Observed, optional
        The data behind the series.
    marks : sequence of str
        Text to write above each interval, such as the letters of a comparison.
    """

    position: int
    x: Floats
    estimate: Floats
    lower: Floats
    upper: Floats
    observed: Observed | None = None
    marks: Sequence[str] = ()


@dataclass(frozen=True)
class Labels:
    """The text of a plot of predicted means.

    Attributes
    ----------
    x, y : str
        The labels of the axes.
    ticks : sequence of str, optional
        The levels of a factor on the horizontal axis; None stands for a number.
    legend : str
        The legend's title.
    series : sequence of str
        The name of each series. With none there is one series, and no legend.
    graded : bool
        Whether the series are values of a number, whose colours then run from dark to light.
    note : str
        Sentences to print in small type under the plot.
    y_remark : str
        A further line for the label of the vertical axis.
    """

    x: str
    y: str
    ticks: Sequence[str] | None = None
    legend: str = ""
    series: Sequence[str] = ()
    graded: bool = False
    note: str = ""
    y_remark: str = ""


def predicted_means(
    ax: Any,
    panels: Sequence[tuple[str, Sequence[Series]]],
    labels: Labels,
    null: float | None = None,
) -> Any:
    """Draw estimates with their intervals against a number or a factor, and return the figure.

    `panels` has each panel's title and series; the panels of a new figure share both axes. A
    horizontal line is drawn at `null`, unless that is None.
    """
    across = 2 if len(panels) == 4 else min(len(panels), 3 if len(panels) <= 9 else 4)
    size = _panel_size(len(panels), across, labels)
    axes = canvas.axes_for(ax, len(panels), size, across, sharex=True, sharey=True)
    styles = _styles(max(len(labels.series), 1), labels.graded)
    observed = [series.observed for _, drawn in panels for series in drawn if series.observed]
    for k, (panel, (title, drawn)) in enumerate(zip(axes, panels, strict=True)):
        for series in drawn:
            _draw_series(panel, series, styles, labels.ticks is not None, observed)
        if null is not None:
            panel.axhline(null, **GUIDE)
        width, height = size if ax is None else _inches(panel)
        if labels.ticks is not None:
            _name_levels(panel, labels.ticks, width)
        # In a new figure, only the panels at the bottom and at the left label their axes.
        if ax is not None or k + across >= len(panels):
            panel.set_xlabel(_wrapped(labels.x, width), **LITERAL)
        if ax is not None or k % across == 0:
            lines = [_wrapped(text, height) for text in (labels.y, labels.y_remark) if text]
            panel.set_ylabel("\n".join(lines), **LITERAL)
        panel.set_title(_wrapped(title, width - 0.4), fontsize="medium", **LITERAL)
    figure = canvas.figure_of(axes)
    if ax is None:
        _finish_figure(figure, styles, labels)
    else:
        _finish_axes(axes, styles, labels)
    return figure


def _panel_size(n_panels: int, across: int, labels: Labels) -> tuple[float, float]:
    """Return the width and height of a new panel in inches, with room for every bar."""
    width, height = (5.2, 3.8) if n_panels == 1 else (3.0, 2.9)
    if labels.ticks is not None:
        n_bars = len(labels.ticks) * max(len(labels.series), 1.5)
        width = max(width, min(0.8 + 0.16 * n_bars, 12 / across))
    return width, height


def _inches(panel: Any) -> tuple[float, float]:
    """Return the width and height of a user's Axes in inches."""
    box = panel.get_window_extent()
    return box.width / panel.figure.dpi, box.height / panel.figure.dpi


def _wrapped(text: str, inches: float) -> str:
    """Return a label broken into lines of about a given length."""
    return fill(canvas.shortened(text, 120), max(int(_LABEL_CHARACTERS * inches), 12))


def _styles(count: int, graded: bool) -> list[dict[str, Any]]:
    """Return the colour, dashes and marker of each of `count` series."""
    colours: Sequence[Any] = _COLOURS
    if count > len(_COLOURS) or (graded and count > 1):
        colours = canvas.graded_colours(count)
    return [
        {
            "color": colours[k],
            "linestyle": _DASHES[k % len(_DASHES)],
            "marker": _MARKERS[k % len(_MARKERS)],
        }
        for k in range(count)
    ]


def _draw_series(
    panel: Any,
    series: Series,
    styles: list[dict[str, Any]],
    along_factor: bool,
    all_observed: list[Observed],
) -> None:
    """Draw one series over its data. `all_observed` has the data of every series in the figure."""
    style = styles[series.position]
    colour = style["color"]
    room = _DODGE / max(len(styles), 2) if along_factor else 0.0
    shift = room * (series.position - (len(styles) - 1) / 2)
    x = np.asarray(series.x, float) + shift
    if series.observed is not None:
        _draw_observed(panel, series.observed, style, shift, room, all_observed)
    if along_factor:
        panel.vlines(x, series.lower, series.upper, color=colour, linewidth=1.8, zorder=3)
        outlined = {"linestyle": "none", "markeredgecolor": "white", "markeredgewidth": 0.7}
        panel.plot(x, series.estimate, markersize=7.5, zorder=4, **style | outlined)
    else:
        alpha = 0.2 if len(styles) <= 2 else 0.14
        panel.fill_between(x, series.lower, series.upper, color=colour, alpha=alpha, linewidth=0)
        panel.plot(x, series.estimate, linewidth=2, zorder=4, **style | {"marker": "none"})
    if len(series.marks):
        panel.margins(y=0.1)
        above = {"xytext": (0, 3), "textcoords": "offset points", "ha": "center", "size": "small"}
        for place, top, mark in zip(x, series.upper, series.marks, strict=True):
            panel.annotate(canvas.shortened(mark), (place, top), **above, **LITERAL)


def _draw_observed(
    panel: Any,
    observed: Observed,
    style: dict[str, Any],
    shift: float,
    room: float,
    all_observed: list[Observed],
) -> None:
    """Draw a series' data faintly, moved right by `shift` and spread across most of `room`."""
    count = max(sum(len(points.x) for points in all_observed), 1)
    areas = np.clip(260 / np.sqrt(count), 6, 20)
    if observed.amounts is not None:
        largest = max(np.max(p.amounts, initial=0) for p in all_observed if p.amounts is not None)
        areas = areas * (0.3 + 1.7 * observed.amounts / largest)
    # Multiples of the golden ratio spread the points evenly, and alike in every run.
    spread = (np.arange(len(observed.x)) * (np.sqrt(5) - 1) / 2 + 0.5) % 1 - 0.5
    panel.scatter(
        observed.x + shift + 0.6 * room * spread,
        observed.y,
        areas,
        color=style["color"],
        marker=style["marker"],
        alpha=np.clip(6 / np.sqrt(count), 0.22, 0.42),
        linewidths=0,
        zorder=2,
        rasterized=count > MOST_VECTOR_POINTS,
    )


def _name_levels(panel: Any, ticks: Sequence[str], inches: float) -> None:
    """Name a factor's levels on the horizontal axis, in several lines or at a slant if need be."""
    room = max(int(_LABEL_CHARACTERS * inches / len(ticks)) - 1, 1)
    names = [canvas.shortened(name) for name in ticks]
    if len(names) <= canvas.MOST_LABELS and all(
        len(word) <= room for name in names for word in name.split()
    ):
        wrapped = [fill(name, room) for name in names]
        for sharing in panel.get_shared_x_axes().get_siblings(panel):
            sharing.set_xticks(range(len(names)), wrapped, **LITERAL)
    else:
        canvas.name_ticks(panel.xaxis, ticks, rotation=40, ha="right", rotation_mode="anchor")
    panel.set_xlim(-0.55, len(ticks) - 0.45)


def _add_legend(owner: Any, styles: list[dict[str, Any]], labels: Labels, place: str) -> None:
    """Add the legend of the series to a figure or Axes, at matplotlib's location `place`."""
    # Along a number, the markers are those of the data.
    change = {"markersize": 4} if labels.ticks is None else {"linestyle": "none"}
    handles = [canvas.legend_line(linewidth=2, **style | change) for style in styles]
    length = 4.5 if labels.ticks is None else 1.0
    layout = {"loc": place, "handlelength": length, "alignment": "left"}
    canvas.add_legend(owner, handles, labels.series, labels.legend, **layout)


def _finish_figure(figure: Any, styles: list[dict[str, Any]], labels: Labels) -> None:
    """Add the legend and the note to a new figure, which grows so that its panels do not shrink."""
    width, height = figure.get_size_inches()
    if labels.series:
        _add_legend(figure, styles, labels, "outside right center")
        longest = max(len(canvas.shortened(name)) for name in (*labels.series, labels.legend))
        width += 0.6 + longest / _NOTE_CHARACTERS
    if labels.ticks is not None and figure.axes[-1].get_xticklabels()[0].get_rotation():
        height += 0.7 * canvas.inches_for_labels(labels.ticks)
    if labels.note:
        note = fill(escaped(labels.note), int(_NOTE_CHARACTERS * width))
        figure.supxlabel(note, x=0.1 / width, ha="left", size=8, color="0.3", **LITERAL)
        height += 0.14 * (note.count("\n") + 1)
    figure.set_size_inches(width, height)


def _finish_axes(axes: list[Any], styles: list[dict[str, Any]], labels: Labels) -> None:
    """Add the legend to the last of a user's Axes, and the note under the first one's label."""
    if labels.series:
        _add_legend(axes[-1], styles, labels, "best")
    if labels.note:
        first = axes[0]
        first.annotate(
            fill(escaped(labels.note), max(int(_NOTE_CHARACTERS * _inches(first)[0]), 30)),
            (0, 0),
            xycoords=("axes fraction", first.xaxis.label),
            xytext=(0, -4),
            textcoords="offset points",
            va="top",
            size=8,
            color="0.3",
            **LITERAL,
        )
