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
    """A panel for each (x name, y name, x, y, estimate), with a level line at each of `guides`."""
    axes = canvas.axes_for(ax, len(lines), (3.3, 2.9))
    for own, (x_name, y_name, x, y, estimate) in zip(axes, lines, strict=True):
        own.plot(x, y, color=COLOURS[0])
        own.axvline(estimate, **GUIDE)
        for height in guides:
            own.axhline(height, **GUIDE | {"linestyle": ":"})
        own.locator_params(axis="x", nbins=5)
        canvas.label(own, x_name, y_name)
    return canvas.figure_of(axes)


def patterns(ax: Any, matrices: Mapping[str, Any]) -> Any:
    """Each matrix's nonzero entries; larger ones are darker."""
    axes = canvas.axes_for(ax, len(matrices), (4.2, 4.2))
    for own, (title, matrix) in zip(axes, matrices.items(), strict=True):
        entries, order = sparse.coo_array(matrix), matrix.shape[0]
        cells = min(order, _MOST_CELLS)
        image = np.zeros((cells, cells))
        places = tuple(k.astype(np.int64) * cells // order for k in (entries.row, entries.col))
        np.maximum.at(image, places, np.abs(entries.data))
        shades = np.ma.log10(np.ma.masked_equal(image, 0))
        high, low = shades.max(), max(shades.min(), shades.max() - 8)
        shades = 0.35 + 0.65 * (shades - low).clip(min=0) / max(high - low, 1e-9)
        ends = (0.5, order + 0.5, order + 0.5, 0.5)
        own.imshow(shades, cmap="Greys", vmin=0, vmax=1, extent=ends, interpolation="nearest")
        own.spines[:].set(visible=True, position=("outward", 3))  # clear of the last rows
        own.locator_params(integer=True, nbins=6)
        canvas.label(own, "Column", "Row", title)
    return canvas.figure_of(axes)
