"""Plots of the criterion, and of the matrices from which it is computed."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from mixedformula._types import Floats
from mixedformula.report.plots import canvas
from mixedformula.report.plots.canvas import COLOURS, GUIDE

# A larger matrix is drawn in squares of several rows, so that a lone diagonal stays visible.
_MOST_CELLS = 200


def curves(
    ax: Any, lines: Sequence[tuple[str, str, Floats, Floats, float]], guides: Sequence[float] = ()
) -> Any:
    """Draw a curve in each panel, with a vertical line at its estimate, and return the figure.

    Each of `lines` is (x label, y label, x, y, estimate). Every panel also gets a horizontal line
    at each height in `guides`.
    """
    axes = canvas.axes_for(ax, len(lines), (3.3, 2.9))
    for panel, (x_name, y_name, x, y, estimate) in zip(axes, lines, strict=True):
        panel.plot(x, y, color=COLOURS[0])
        panel.axvline(estimate, **GUIDE)
        for height in guides:
            panel.axhline(height, **GUIDE | {"linestyle": ":"})
        panel.locator_params(axis="x", nbins=5)
        canvas.label_panel(panel, x_name, y_name)
    return canvas.figure_of(axes)


def patterns(ax: Any, matrices: Mapping[str, Any]) -> Any:
    """Draw the nonzero entries of square matrices, a panel for each, and return the figure.

    `matrices` maps each panel's title to its matrix. Entries of larger magnitude are darker.
    """
    axes = canvas.axes_for(ax, len(matrices), (4.2, 4.2))
    for panel, (title, matrix) in zip(axes, matrices.items(), strict=True):
        entries = sparse.coo_array(matrix)
        order = matrix.shape[0]
        cells = min(order, _MOST_CELLS)
        image = np.zeros((cells, cells))
        places = tuple(k.astype(np.int64) * cells // order for k in (entries.row, entries.col))
        np.maximum.at(image, places, np.abs(entries.data))
        shades = np.ma.log10(np.ma.masked_equal(image, 0))
        # Up to eight orders of magnitude run from light grey to black; only zero is white.
        high = shades.max()
        low = max(shades.min(), high - 8)
        shades = 0.35 + 0.65 * (shades - low).clip(min=0) / max(high - low, 1e-9)
        ends = (0.5, order + 0.5, order + 0.5, 0.5)
        panel.imshow(shades, cmap="Greys", vmin=0, vmax=1, extent=ends, interpolation="nearest")
        # The frame is moved outward, so that it does not hide the outermost rows and columns.
        panel.spines[:].set(visible=True, position=("outward", 3))
        panel.locator_params(integer=True, nbins=6)
        canvas.label_panel(panel, "Column", "Row", title)
    return canvas.figure_of(axes)
