"""Plots of estimates with their intervals, and of influence."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from mixedformula._types import Floats
from mixedformula.report.plots import canvas, ratio_axis
from mixedformula.report.plots.canvas import COLOURS, GUIDE, LITERAL, MOST_LABELS

# Where there are too many Cook's distances to name them all, this many of the largest are named.
_NAMED = 3
# For each panel of intervals that still exists, the row of each label.
_ROWS: WeakKeyDictionary[Any, dict[tuple[str, int], int]] = WeakKeyDictionary()


def intervals(
    ax: Any,
    tables: Mapping[str, pd.DataFrame],
    names: tuple[str, str],
    null: float | None,
    shared: bool = False,
    logarithmic: bool = False,
) -> Any:
    """Draw estimates with their intervals, a panel for each table, and return the figure.

    `tables` maps each panel's title to columns of estimates, lower ends and upper ends; the first
    row is drawn at the top. `names` labels the x and y axes. A vertical line is drawn at `null`,
    unless that is None. If `shared` is true, the panels share their x axis. If `logarithmic` is
    true, the values are ratios, and that axis is logarithmic. A fourth column, if there is one, has
    text to write after each interval.
    """
    x_label, y_label = names
    rows = max(len(table) for table in tables.values())
    height = 1.3 + 0.2 * rows if rows <= MOST_LABELS else 4.5
    labels = [name for table in tables.values() for name in table.index]
    width = (5.6 if len(tables) == 1 else 4.0) + canvas.inches_for_labels(labels)
    axes = canvas.axes_for(ax, len(tables), (width, max(height, 2.2)), sharex=shared)
    for panel, (title, table) in zip(axes, tables.items(), strict=True):
        labels, places = _rows_for(panel, list(table.index))
        values = table.iloc[:, :3].to_numpy(float)
        if logarithmic:
            panel.set_xscale("log")
            values = ratio_axis.drawable(values)
        middle, low, high = values.T
        count = len(labels)
        crowded = count > MOST_LABELS
        if crowded:
            linewidth = np.clip(150 / count, 0.15, 1)
            panel.hlines(places, low, high, color=COLOURS[5], linewidth=linewidth)
        else:
            panel.hlines(places, low, high, color=COLOURS[0])
        panel.plot(middle, places, "o", color=COLOURS[0], markersize=1.5 if crowded else 4.5)
        if table.shape[1] > 3:
            _write_marks(panel, high, places, list(table.iloc[:, 3]), count)
        if null is not None:
            panel.axvline(null, **GUIDE | {"zorder": 2.5 if crowded else 0})
        if logarithmic:
            ratio_axis.label_ratios(panel)
        margin = max(0.6, 0.02 * count)
        panel.set_ylim(count - 1 + margin, -margin)
        shown = [round(k) for k in np.linspace(0, count - 1, 15 if crowded else count).tolist()]
        size = "small" if len(shown) > 12 else "medium"
        canvas.label_ticks(panel.yaxis, shown, [labels[k] for k in shown], size=size)
        crowded_label = f"{y_label} {len(shown)} of {count:,} named".strip()
        canvas.label_panel(panel, x_label, crowded_label if crowded else y_label, title)
    return canvas.figure_of(axes)


def _write_marks(panel: Any, ends: Floats, places: list[int], marks: list[str], rows: int) -> None:
    """Write text after the upper end of each interval, in a panel that has so many `rows`."""
    longest = max(len(canvas.shortened(mark)) for mark in marks)
    # Panels that share their x axis need the widest of their margins.
    sharing = panel.get_shared_x_axes().get_siblings(panel)
    margin = max(0.06 + 0.03 * longest, *(other.margins()[0] for other in sharing))
    for other in sharing:
        other.set_xmargin(margin)
    size = "medium" if rows <= MOST_LABELS else max(240 / rows, 2)
    after = {"xytext": (4, 0), "textcoords": "offset points", "va": "center", "size": size}
    for end, place, mark in zip(ends, places, marks, strict=True):
        if np.isfinite(end):
            panel.annotate(canvas.shortened(mark), (end, place), **after, **LITERAL)


def _rows_for(panel: Any, labels: list[str]) -> tuple[list[str], list[int]]:
    """Return the names of all the rows of a panel's vertical axis, and the row of each label.

    Panels that share that axis have one set of names. So a label keeps the row that it has in a
    panel drawn earlier, and a new label gets a new row.
    """
    sharing = panel.get_shared_y_axes().get_siblings(panel)
    earlier = [_ROWS[other] for other in sharing if other in _ROWS and other.has_data()]
    rows = {key: row for earlier_rows in earlier for key, row in earlier_rows.items()}
    seen: Counter[str] = Counter()
    places = []
    for label in labels:
        seen[label] += 1  # two levels can print alike
        places.append(rows.setdefault((label, seen[label]), len(rows)))
    _ROWS[panel] = rows
    return [label for label, _ in rows], places


def distances(ax: Any, names: Sequence[str], values: Floats, unit: str) -> Any:
    """Draw a spike for each Cook's distance, and return the figure.

    `unit` says what was deleted, and `names` has the name of each deletion. Where there are too
    many to name them all, the largest are named.
    """
    few = len(values) <= MOST_LABELS
    label_height = canvas.inches_for_labels(names) if few else 0
    axes = canvas.axes_for(ax, size=(6.4, 3.8 + label_height))
    panel = axes[0]
    places = np.arange(len(values))
    panel.vlines(places, 0, values, color=COLOURS[0], linewidth=1.2 if few else 0.5)
    panel.plot(places, values, "o", color=COLOURS[0], markersize=4 if few else 1.5)
    panel.set_ylim(bottom=0)
    if few:
        canvas.name_ticks(panel.xaxis, names, rotation=90 if len("".join(names)) > 40 else 0)
    else:
        for k in np.argsort(-values)[:_NAMED]:
            place = {"xytext": (3, 0), "textcoords": "offset points", "va": "center"}
            panel.annotate(
                canvas.shortened(names[k]), (k, values[k]), size="small", **place, **LITERAL
            )
    canvas.label_panel(panel, f"Deleted {unit}{'' if few else ', by position'}", "Cook's distance")
    return canvas.figure_of(axes)
