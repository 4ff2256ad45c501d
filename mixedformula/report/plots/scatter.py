"""Plots of residuals, and of the data in a panel for each group."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import ceil, sqrt
from typing import Any

import numpy as np
from scipy.special import ndtri

from mixedformula._types import Floats
from mixedformula.report.plots import canvas
from mixedformula.report.plots.canvas import COLOURS, GUIDE, LITERAL


def against_fitted(
    ax: Any, fitted: Floats, values: Floats, trend: tuple[Floats, Floats], name: str
) -> Any:
    """Some function of the residuals, with its trend."""
    axes = canvas.axes_for(ax)
    canvas.dots(axes[0], fitted, values)
    axes[0].plot(*trend, color=COLOURS[1])
    if np.nanmin(values) < 0:
        axes[0].axhline(0, **GUIDE)
    canvas.label(axes[0], "Fitted value", name)
    return canvas.figure_of(axes)


def quantiles(ax: Any, samples: Mapping[str, Floats], name: str) -> Any:
    """A normal Q-Q plot of each sample, with the line through its quartiles, as R draws them."""
    axes = canvas.axes_for(ax, len(samples), (4.2, 3.8))
    for own, (title, sample) in zip(axes, samples.items(), strict=True):
        count = len(sample)
        shift = 3 / 8 if count <= 10 else 1 / 2
        normal = ndtri((np.arange(1, count + 1) - shift) / (count + 1 - 2 * shift))
        # The points overlap anyway, and the few in the tails must not fade.
        size = 20 if count < 300 else 8
        own.scatter(
            normal, np.sort(sample), size, COLOURS[0], linewidths=0, rasterized=count > 5000
        )
        low, high = np.quantile(sample, [0.25, 0.75])
        own.axline((0, (low + high) / 2), slope=(high - low) / (2 * ndtri(0.75)), **GUIDE)
        own.locator_params(axis="x", nbins=6)
        canvas.label(own, "Normal quantile", name, title)
    return canvas.figure_of(axes)


@dataclass(frozen=True)
class Trace:
    """Some rows of a panel, with their fitted means; `joined` makes those a line.

    `series` is the position of its colour, and of its name in the legend.
    """

    series: int
    x: Floats
    y: Floats
    at: Floats
    fitted: Floats
    population: Floats
    joined: bool


def panels(
    ax: Any,
    groups: Sequence[tuple[str, Sequence[Trace]]],
    names: tuple[str, str, str],
    ticks: Sequence[str] | None,
    legend: tuple[str, Sequence[str]],
) -> Any:
    """The data of each group, its own fit and the population's.

    `names` are x, y and a title. `legend` is a title, and the name of each series.
    """
    across = 3 if len(groups) <= 6 else ceil(sqrt(1.5 * len(groups)))
    size = (1.7, 1.75) if len(groups) > 6 else (2.8, 2.8)
    axes = canvas.axes_for(ax, len(groups), size, across, sharex=True, sharey=True)
    handles: dict[int, Any] = {}
    for own, (title, traces) in zip(axes, groups, strict=True):
        rows = sum(len(trace.x) for trace in traces)
        for trace in traces:
            colour = COLOURS[trace.series]
            canvas.dots(own, trace.x, trace.y, colour, many=8 * rows)
            style = {} if trace.joined else {"linestyle": "none", "marker": "_"}
            (line,) = own.plot(trace.at, trace.fitted, color=colour, linewidth=1.3, **style)
            (population,) = own.plot(trace.at, trace.population, **GUIDE | style)
            # The legend shows a line if any panel has one, and otherwise the mark.
            for key, handle in ((trace.series, line), (-1, population)):
                if trace.joined or key not in handles:
                    handles[key] = handle
        x, y = ("", "") if ax is None else names[:2]
        canvas.label(own, x, y, canvas.short(title, int(9 * size[0])))
        if ticks is not None:
            canvas.name_ticks(own.xaxis, ticks, rotation=90 * (len("".join(ticks)) > 16))
    figure = canvas.figure_of(axes)
    heading, series = legend
    keys = [handles[k] for k in (*range(len(series)), -1)]
    if ax is None:
        figure.supxlabel(canvas.short(names[0]), size="medium", **LITERAL)
        figure.supylabel(canvas.short(names[1]), size="medium", **LITERAL)
        figure.suptitle(canvas.short(names[2], 70), size="medium", **LITERAL)
        canvas.legend(figure, keys, [*series, "population"], heading, loc="outside right center")
    elif len(series) > 1:
        canvas.legend(axes[-1], keys, [*series, "population"], heading, loc="best")
    return figure
