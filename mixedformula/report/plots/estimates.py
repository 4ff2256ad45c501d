"""Plots of estimates with their intervals, and of influence."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mixedformula._types import Floats
from mixedformula.report.plots import canvas
from mixedformula.report.plots.canvas import COLOURS, GUIDE, LITERAL, MOST_LABELS

_NAMED = 3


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
    for own, (title, table) in zip(axes, tables.items(), strict=True):
        (middle, low, high), places = table.to_numpy(float).T, np.arange(len(table))
        crowded = len(table) > MOST_LABELS
        thin = {"color": COLOURS[5], "linewidth": np.clip(150 / len(table), 0.15, 1)}
        own.hlines(places, low, high, **thin if crowded else {"color": COLOURS[0]})
        own.plot(middle, places, "o", color=COLOURS[0], markersize=1.5 if crowded else 4.5)
        if null is not None:
            own.axvline(null, **GUIDE | {"zorder": 2.5 if crowded else 0})
        margin = max(0.6, 0.02 * len(table))
        own.set_ylim(len(table) - 1 + margin, -margin)
        labels = list(table.index)
        shown = np.linspace(0, len(table) - 1, 15).round().astype(int) if crowded else places
        size = "small" if len(shown) > 12 else "medium"
        own.set_yticks(shown, [canvas.short(labels[k]) for k in shown], size=size, **LITERAL)
        thinned = f"{names[1]} {len(shown)} of {len(table):,} named".strip()
        canvas.label(own, names[0], thinned if crowded else names[1], title)
    return canvas.figure_of(axes)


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
