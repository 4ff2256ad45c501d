"""Plots of marginal means, slopes and contrasts: labelled rows, or lines along a number."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mixedformula._types import Floats, Ints
from mixedformula.formula.data.values import label_name
from mixedformula.report.plots.effects import Labels, Series, predicted_means
from mixedformula.report.plots.estimates import intervals

# A number needs this many values for a line.
_FEWEST_POINTS = 3
# A number in `by` with more values than this gets lines, and not a panel for each value.
_MOST_PANELS = 6


@dataclass(frozen=True, eq=False)
class MeansPlot:
    """The contents of a plot of a table of means.

    Attributes
    ----------
    labels : DataFrame
        A row that names each estimate.
    values : ndarray of shape (estimates, 3)
        Each estimate, with its lower and upper limits.
    by : list of str
        The columns of `labels` whose combinations get a panel each.
    title : str
        The label of the estimates' axis.
    null : float or None
        The value of no effect, at which a line is drawn.
    marks : sequence of str
        Text to write beside each interval, or nothing.
    """

    labels: pd.DataFrame
    values: Floats
    by: list[str]
    title: str
    null: float | None
    marks: Sequence[str]

    def draw(self, ax: Any, covariates: Sequence[str]) -> Any:
        """Draw lines along the one of `covariates` that suits them best, or else rows."""
        counts = {name: self.labels[name].nunique() for name in covariates if name in self.labels}
        along = [name for name in counts if name not in self.by and counts[name] >= _FEWEST_POINTS]
        has_axes_for_rows = ax is not None and np.size(ax) == len(self._panels(self.by))
        if not has_axes_for_rows:
            along += [name for name in counts if name in self.by and counts[name] > _MOST_PANELS]
        if not along or len(self.marks):
            return self._draw_rows(ax)
        return self._draw_lines(ax, max(along, key=counts.__getitem__), covariates)

    def _names(self, columns: list[str]) -> list[str]:
        """Return the values of some columns in each row, as one name."""
        rows = self.labels[columns].astype(object).to_numpy()
        return [" ".join(map(label_name, row)) for row in rows]

    def _panels(self, by: list[str]) -> dict[str, Ints]:
        """Return the rows in each combination of the columns `by`, under its panel's title."""
        panels: dict[str, list[int]] = {}
        for k, row in enumerate(self.labels[by].astype(object).to_numpy()):
            parts = (f"{name} = {label_name(value)}" for name, value in zip(by, row, strict=True))
            panels.setdefault(", ".join(parts), []).append(k)
        return {title: np.array(rows) for title, rows in panels.items()}

    def _draw_rows(self, ax: Any) -> Any:
        """Draw a labelled row for each estimate, and return the figure."""
        columns = [name for name in self.labels if name not in self.by]
        table = pd.DataFrame(self.values, self._names(columns))
        if len(self.marks):
            table["marks"] = list(self.marks)
        panels = {title: table.iloc[rows] for title, rows in self._panels(self.by).items()}
        return intervals(ax, panels, (self.title, " ".join(columns)), self.null, shared=True)

    def _draw_lines(self, ax: Any, along: str, covariates: Sequence[str]) -> Any:
        """Draw a line with a band along one column for each combination of the others."""
        columns = [name for name in self.labels if name not in (*self.by, along)]
        positions, names = pd.factorize(np.array(self._names(columns), dtype=object))
        x = self.labels[along].to_numpy(float)
        panels = []
        for title, rows in self._panels([name for name in self.by if name != along]).items():
            rows = rows[np.argsort(x[rows])]
            lines = []
            for position in np.unique(positions[rows]):
                points = rows[positions[rows] == position]
                lines.append(Series(position, x[points], *self.values[points].T))
            panels.append((title, lines))
        text = Labels(
            along,
            self.title,
            legend=" ".join(columns),
            series=list(names) if columns else (),
            graded=len(columns) == 1 and columns[0] in covariates,
        )
        return predicted_means(ax, panels, text, self.null)
