"""The rows and fitted curves of the plot with a panel for each group."""

from typing import Any

import numpy as np
import pandas as pd

from mixedformula._types import Floats, Ints
from mixedformula.errors import DataError, MixedFormulaError
from mixedformula.formula import Design, Grouping
from mixedformula.formula.data import label_index, read_column
from mixedformula.formula.data.rows import row_numbers
from mixedformula.formula.data.values import Factor, Value, as_factor, match_labels
from mixedformula.formula.syntax.tree import Name, walk
from mixedformula.report.plots.scatter import Trace, panels
from mixedformula.results.influence import grouping_of

_MOST_PANELS, _MOST_CURVES, _POINTS = 24, 6, 60


def _predictors(design: Design) -> dict[str, Value]:
    """The columns that a prediction reads, on the fitted rows."""
    left = {node.name for node in walk(design.formula.left) if isinstance(node, Name)}
    right = {node.name for node in walk(design.formula.right) if isinstance(node, Name)}
    names = [key[7:] for key in design.recipe.state if key.startswith("column ")]
    names = [name for name in names if name in right or name not in left]
    names += [design.recipe.offset] if isinstance(design.recipe.offset, str) else []
    return {name: read_column(name, design.table[name]).take(design.rows) for name in names}


def _default_x(columns: dict[str, Value], group: Grouping) -> str:
    """The first column that varies within groups: a number, if there is one."""
    varying = [
        name
        for name, value in columns.items()
        if Grouping.of("", [as_factor(value), Factor(group.codes, group.labels)]).n_levels
        > group.n_levels
    ]
    if not varying:
        raise MixedFormulaError(
            f"No predictor varies within {group.name}. Name a column for the horizontal axis as "
            "x=, or use plot('caterpillar')."
        )
    return min(varying, key=lambda name: isinstance(columns[name], Factor))


def _levels(group: Grouping, fitted: Floats, given: Any) -> Ints:
    """Those asked for; or else in the order of their means, and of many an even spread."""
    if given is not None:
        asked = label_index("levels", given)
        places = match_labels(asked, group.labels)
        if not len(places) or (places < 0).any():
            known = ", ".join(map(repr, group.level_names[:8]))
            raise DataError(f"levels must be levels of {group.name}, such as {known}.")
        return places
    order = np.argsort(np.bincount(group.codes, fitted) / np.bincount(group.codes), kind="stable")
    spread = np.linspace(0, len(order) - 1, min(len(order), _MOST_PANELS))
    return order[spread.round().astype(np.int64)]


class _Tracer:
    """It splits a panel's rows where other predictors differ, and fits a curve to each part."""

    def __init__(self, fit: Any, x: str, columns: dict[str, Value]) -> None:
        self.fit, self.estimates, self.x = fit, fit._estimates, x
        design = self.estimates.design
        if x not in design.table:
            raise DataError(design.table.absence(x))
        value = read_column(x, design.table[x]).take(design.rows)
        self.ticks = value.used().names if isinstance(value, Factor) else None
        self.places = value.used().codes * 1.0 if isinstance(value, Factor) else value.values
        self.columns = columns
        self.others = {name: as_factor(own) for name, own in columns.items() if name != x}
        population = fit.predict(re_form="~0", type="response").to_numpy()
        self.population = population if design.excluded is None else population[design.excluded[1]]

    def _combinations(self, names: list[str], rows: Ints) -> Ints:
        """Number the combinations of some predictors in some rows, in the order of their levels."""
        if not names:
            return np.zeros(len(rows), dtype=np.int64)
        keys = np.array([self.others[name].codes[rows] for name in names])
        return np.unique(keys, axis=1, return_inverse=True)[1].ravel()

    def series(self, shown: list[Ints]) -> tuple[Ints, tuple[str, list[str]]]:
        """The series of each row, with the legend's title and names, given each panel's rows.

        The series are chosen for all panels together, so that a level has one colour throughout,
        even in a group that lacks the other levels. Too many to tell apart share one colour.
        """
        varying = [
            name
            for name, factor in self.others.items()
            if any(np.ptp(factor.codes[rows]) for rows in shown)
        ]
        rows, series = np.concatenate(shown), np.zeros(len(self.places), dtype=np.int64)
        combinations = self._combinations(varying, rows)
        if not varying or combinations.max() >= _MOST_CURVES:
            return series, ("", ["group"])
        series[rows] = combinations
        names = [
            ", ".join(self.others[name].names[self.others[name].codes[row]] for name in varying)
            for row in rows[np.unique(combinations, return_index=True)[1]]
        ]
        return series, (", ".join(varying), names)

    def traces(self, rows: Ints, series: Ints) -> list[Trace]:
        """A panel's curves, or where they would be too many, a mark at each row's fitted value."""
        parts = self._combinations(list(self.others), rows)
        joinable = parts.max() < _MOST_CURVES
        parts = parts if joinable else series[rows]
        return [
            self._trace(series[part[0]], part, joinable and bool(np.ptp(self.places[part])))
            for part in (rows[parts == k] for k in np.unique(parts))
        ]

    def _trace(self, series: int, rows: Ints, joined: bool) -> Trace:
        rows = rows[np.argsort(self.places[rows], kind="stable")]
        x, means = self.places[rows], [self.estimates.mean[rows], self.population[rows]]
        at = x
        if joined and self.ticks is None and self.x in self.columns:
            grid = np.linspace(x[0], x[-1], _POINTS)
            if curves := self._curves(rows, grid):
                at, means = grid, curves
        return Trace(series, x, self.estimates.response[rows], at, means[0], means[1], joined)

    def _curves(self, rows: Ints, grid: Floats) -> list[Floats]:
        """The means between the rows; none where x is used as labels, or an offset is not known."""
        design, offset = self.estimates.design, None
        first = np.full(len(grid), design.rows[rows[0]])
        if design.recipe.offset is True:
            given = row_numbers("offset", self.fit._call.options.offset, design.table)
            if np.ptp(given[design.rows[rows]]):
                return []
            offset = given[first]
        data = {name: design.table[name].iloc[first].array for name in self.columns}
        options = {"newdata": pd.DataFrame(data | {self.x: grid}), "offset": offset}
        try:
            return [
                self.fit.predict(re_form=form, type="response", **options).to_numpy()
                for form in (None, "~0")
            ]
        except DataError:
            return []


def panel_plot(fit: Any, ax: Any, x: Any = None, group: Any = None, levels: Any = None) -> Any:
    """The work of `plot("panels")`; the default group is the factor with the fewest levels."""
    design = fit._estimates.design
    grouping = design.terms[-1].group if group is None else grouping_of(design, group)
    columns = _predictors(design)
    if not isinstance(x, str | None):
        raise MixedFormulaError(f"x must be a column's name, not {x!r}.")
    tracer = _Tracer(fit, x or _default_x(columns, grouping), columns)
    shown = _levels(grouping, fit._estimates.mean, levels)
    rows = [np.flatnonzero(grouping.codes == k) for k in shown]
    series, legend = tracer.series(rows)
    groups = [
        (grouping.level_names[k], tracer.traces(part, series))
        for k, part in zip(shown, rows, strict=True)
    ]
    title = grouping.name
    if len(shown) < grouping.n_levels:
        title += f": {len(shown)} of {grouping.n_levels:,} levels"
    response = design.formula.response if design.y.ndim == 1 else "Proportion"
    return panels(ax, groups, (tracer.x, response, title), tracer.ticks, legend)
