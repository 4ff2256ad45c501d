"""The curve of power against the size of a study."""

from typing import Any

import numpy as np
import pandas as pd

from mixedformula.report.plots.canvas import (
    COLOURS,
    GUIDE,
    LITERAL,
    axes_for,
    figure_of,
    label_panel,
    shortened,
)

# The power that studies are conventionally planned to reach.
_CONVENTIONAL_POWER = 0.8
# An interval that ends below this has room for a label above it.
_ROOM_FOR_A_LABEL = 0.95
# The one panel is as wide as the figure, and has room for a title of this many characters.
_LONGEST_TITLE = 64


def power_curve(ax: Any, table: pd.DataFrame, x_label: str, y_label: str, title: str) -> Any:
    """Draw a table with the columns ``n power lower upper n_failed``, and return the figure."""
    (panel,) = axes_for(ax)
    table = table.sort_values("n")
    panel.axhline(_CONVENTIONAL_POWER, **GUIDE)
    panel.vlines(table["n"], table["lower"], table["upper"], color=COLOURS[0], linewidth=1.2)
    panel.plot(table["n"], table["power"], "o-", color=COLOURS[0], markersize=4.5, clip_on=False)
    failed = table.loc[table["n_failed"] > 0, ["n", "lower", "upper", "n_failed"]].fillna(0)
    for size, lower, upper, n_failed in failed.itertuples(index=False):
        is_above = upper < _ROOM_FOR_A_LABEL
        panel.annotate(
            f"{n_failed} failed",
            (size, upper if is_above else lower),
            xytext=(0, 3 if is_above else -10),
            textcoords="offset points",
            horizontalalignment="center",
            color=COLOURS[1],
            fontsize="small",
        )
    shares = np.linspace(0, 1, 6)
    panel.set_yticks(shares, [f"{share:.0%}" for share in shares])
    panel.set_ylim(0, 1.02)
    panel.margins(x=0.08)
    if len(table) == 1:
        panel.set_xticks(table["n"])
    else:
        panel.locator_params(axis="x", integer=True)
    label_panel(panel, x_label, y_label)
    panel.set_title(shortened(title, _LONGEST_TITLE), fontsize="medium", **LITERAL)
    return figure_of([panel])
