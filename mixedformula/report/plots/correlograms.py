"""Plots of how alike two residuals are, against the lag or distance between them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mixedformula._types import Floats
from mixedformula.report.plots import canvas
from mixedformula.report.plots.canvas import COLOURS, GUIDE

_PANEL_SIZE = (4.6, 3.6)


def autocorrelations(
    ax: Any,
    lags: Floats,
    panels: Mapping[str, tuple[Floats, Floats | None]],
    bounds: tuple[str, Floats],
    x_label: str,
) -> Any:
    """Draw a spike at each lag, and return the figure.

    `panels` maps each title to the autocorrelations and the fitted ones. A panel with no fitted
    ones shows the `bounds` for independent residuals, which come with their name.
    """
    axes = canvas.axes_for(ax, len(panels), _PANEL_SIZE, sharey=True)
    for panel, (title, (values, fitted)) in zip(axes, panels.items(), strict=True):
        panel.axhline(0, **GUIDE | {"linestyle": "-"})
        panel.vlines(lags, 0, values, color=COLOURS[0])
        panel.plot(lags, values, "o", color=COLOURS[0], markersize=4)
        if fitted is None:
            name, limit = bounds
            style = GUIDE | {"marker": "_"}
            line = panel.plot(lags, np.column_stack([limit, -limit]), **style)[0]
        else:
            name = "fitted"
            (line,) = panel.plot(lags, fitted, color=COLOURS[1], marker="_")
        panel.set_xlim(left=0)
        panel.set_ymargin(0.15)  # room for the legend
        panel.locator_params(axis="x", integer=True)
        canvas.add_legend(panel, [line], [name], loc="best")
        canvas.label_panel(panel, x_label, "Autocorrelation", title)
    return canvas.figure_of(axes)


def semivariograms(
    ax: Any, distances: Floats, panels: Mapping[str, tuple[Floats, Floats | None]], x_label: str
) -> Any:
    """Draw a point for each class of distances, and return the figure.

    `panels` maps each title to the semivariances and the fitted ones. A panel with no fitted ones
    has a line at 1, which independent residuals follow.
    """
    axes = canvas.axes_for(ax, len(panels), _PANEL_SIZE, sharey=True)
    top = 1.25 * max(1.0, *(values.max() for values, _ in panels.values()))
    for panel, (title, (values, fitted)) in zip(axes, panels.items(), strict=True):
        panel.plot(distances, values, "o", color=COLOURS[0], markersize=5)
        if fitted is None:
            name, line = "independent", panel.axhline(1, **GUIDE)
        else:
            name = "fitted"
            (line,) = panel.plot(distances, fitted, color=COLOURS[1], marker="_")
            top = max(top, 1.05 * fitted.max())
        panel.set_xlim(left=0)
        panel.set_ylim(0, top)
        canvas.add_legend(panel, [line], [name], loc="lower right")
        canvas.label_panel(panel, x_label, "Semivariance", title)
    return canvas.figure_of(axes)
