"""Plots of estimates with their intervals, and of influence."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from mixedformula._types import Floats
from mixedformula.report.plots import canvas
from mixedformula.report.plots.canvas import COLOURS, GUIDE, LITERAL, MOST_LABELS

_NAMED = 3
# For each panel of intervals that still exists, the row of each label.
_ROWS: WeakKeyDictionary[Any, dict[tuple[str, int], int]] = WeakKeyDictionary()


def intervals(
    ax: Any,
    tables: Mapping[str, pd.DataFrame],
    names: tuple[str, str],
    null: float | None,
    shared: bool = False,
) -> Any:
    """A panel for each table of estimate, lower and upper end, whose first row is at the top."""
    rows = max(len(table) for table in tables.values())
    height = 1.3 + 0.2 * rows if rows <= MOST_LABELS else 4.5
    labels = [name for table in tables.values() for name in table.index]
    width = (5.6 if len(tables) == 1 else 4.0) + canvas.room_for(labels)
    axes = canvas.axes_for(ax, len(tables), (width, max(height, 2.2)), sharex=shared)
    for panel, (title, table) in zip(axes, tables.items(), strict=True):
        labels, places = _rows_for(panel, list(table.index))
        middle, low, high = table.to_numpy(float).T
        count, crowded = len(labels), len(labels) > MOST_LABELS
        thin = {"color": COLOURS[5], "linewidth": np.clip(150 / count, 0.15, 1)}
        panel.hlines(places, low, high, **thin if crowded else {"color": COLOURS[0]})
        panel.plot(middle, places, "o", color=COLOURS[0], markersize=1.5 if crowded else 4.5)
        if null is not None:
            panel.axvline(null, **GUIDE | {"zorder": 2.5 if crowded else 0})
        margin = max(0.6, 0.02 * count)
        panel.set_ylim(count - 1 + margin, -margin)
        shown = [round(k) for k in np.linspace(0, count - 1, 15 if crowded else count).tolist()]
        size = "small" if len(shown) > 12 else "medium"
        canvas.label_ticks(panel.yaxis, shown, [labels[k] for k in shown], size=size)
        thinned = f"{names[1]} {len(shown)} of {count:,} named".strip()
        canvas.label(panel, names[0], thinned if crowded else names[1], title)
    return canvas.figure_of(axes)


def _rows_for(panel: Any, labels: list[str]) -> tuple[list[str], list[int]]:
    """The names of all the rows of a panel's vertical axis, and the row of each of `labels`.

    Panels that share that axis have one set of names. So a label keeps the row that it has in a
    panel drawn earlier, and a new label gets a new row.
    """
    sharing = panel.get_shared_y_axes().get_siblings(panel)
    earlier = [_ROWS[other] for other in sharing if other in _ROWS and other.has_data()]
    rows = {key: row for known in earlier for key, row in known.items()}
    seen: Counter[str] = Counter()
    places = []
    for label in labels:
        seen[label] += 1  # two levels can print alike
        places.append(rows.setdefault((label, seen[label]), len(rows)))
    _ROWS[panel] = rows
    return [label for label, _ in rows], places


def distances(ax: Any, names: Sequence[str], values: Floats, unit: str) -> Any:
    """A spike for each deletion. Where they are too many to name, the largest are named."""
    few = len(values) <= MOST_LABELS
    axes = canvas.axes_for(ax, size=(6.4, 3.8 + few * canvas.room_for(names)))
    own, places = axes[0], np.arange(len(values))
    own.vlines(places, 0, values, color=COLOURS[0], linewidth=1.2 if few else 0.5)
    own.plot(places, values, "o", color=COLOURS[0], markersize=4 if few else 1.5)
    own.set_ylim(bottom=0)
    if few:
        canvas.name_ticks(own.xaxis, names, rotation=90 * (len("".join(names)) > 40))
    else:
        for k in np.argsort(-values)[:_NAMED]:
            place = {"xytext": (3, 0), "textcoords": "offset points", "va": "center"}
            own.annotate(canvas.short(names[k]), (k, values[k]), size="small", **place, **LITERAL)
    canvas.label(own, f"Deleted {unit}{'' if few else ', by position'}", "Cook's distance")
    return canvas.figure_of(axes)
