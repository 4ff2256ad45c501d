"""The influence of each group or row, by fitting the model without it."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixedformula._parallel import attempt, replicate
from mixedformula._types import Floats, Ints
from mixedformula.errors import DataError, FitError, MixedFormulaError
from mixedformula.formula import Design, Grouping
from mixedformula.formula.data import read_column
from mixedformula.formula.data.values import as_factor, label_name
from mixedformula.inference.diagnostics import deletion_distances
from mixedformula.inference.parameters import parameters, values_of
from mixedformula.report import Table
from mixedformula.results.fit import MerMod
from mixedformula.results.replicates import failure_notes


class Influence(Table):
    """What deleting each group, or each row, does to a fit.

    The table has the largest Cook's distances first. A deletion after which the model cannot be
    fitted, or has other coefficients, has NaN.
    """

    def __init__(self, fit: MerMod[Any], labels: pd.Index, results: list[Any]) -> None:
        self._notes = failure_notes(results, "deletions")
        estimates = fit._estimates
        names, p = [own.name for own in parameters(estimates)], len(estimates.beta)
        lost = np.full(len(names) + p, np.nan)
        values = np.array([lost if isinstance(own, Exception) else own for own in results])
        self._estimates = pd.DataFrame(values[:, :-p], labels, names)
        self._changes = self._estimates.iloc[:, -p:] - estimates.beta
        self._errors = values[:, -p:]
        self._distances = deletion_distances(self._changes.to_numpy(), estimates.vcov)

    def dfbeta(self) -> pd.DataFrame:
        """Return each fixed effect after each deletion, less its estimate from all the data."""
        return self._changes.copy()

    def dfbetas(self) -> pd.DataFrame:
        """Return `dfbeta` over the standard errors after the deletion."""
        return self._changes / self._errors

    def cooks_distance(self) -> pd.Series:
        """Return the size of each deletion's change in all the fixed effects together."""
        return pd.Series(self._distances, self._changes.index, copy=True)

    def to_frame(self) -> pd.DataFrame:
        """Return ``cooks_distance``, and every SD, correlation and fixed effect after deletion."""
        frame = self._estimates.copy()
        frame.insert(0, "cooks_distance", self._distances, allow_duplicates=True)
        return frame.iloc[np.argsort(-self._distances, kind="stable")]

    def plot(self, ax: Any = None) -> Any:
        """Draw Cook's distances, and name the largest.

        Parameters
        ----------
        ax : Axes, optional
            By default, a new figure's.

        Returns
        -------
        Figure
        """
        from mixedformula.report.plots.estimates import distances

        labels = self._changes.index
        names = [label_name(label) for label in labels]
        return distances(ax, names, self._distances, str(labels.name or "row"))

    def _lines(self) -> list[str]:
        return super()._lines() + self._notes

    def _blocks(self) -> list[str | pd.DataFrame]:
        return [self.to_frame(), *self._notes]


def grouping_of(design: Design, groups: Any) -> Grouping:
    """A grouping factor of the model, or any of the data's columns, on the fitted rows."""
    for term in design.terms:
        if isinstance(groups, str) and term.group.name == groups:
            return term.group
    names = [groups] if isinstance(groups, str) else groups
    if not (isinstance(names, list | tuple) and names and all(isinstance(n, str) for n in names)):
        raise MixedFormulaError(f"Groups are a column's name, or a list of names, not {groups!r}.")
    factors = []
    for name in names:
        if name not in design.table:
            raise DataError(design.table.absence(name))
        factors.append(as_factor(read_column(name, design.table[name])).take(design.rows).used())
        if factors[-1].missing.any():
            raise DataError(f"{name} is missing in some fitted rows. Fill it in, and fit again.")
    return Grouping.of(":".join(names), factors)


def _without(fit: MerMod[Any], codes: Ints, level: int) -> Floats:
    """Every parameter, and then the standard errors."""
    design = fit._estimates.design
    estimates = fit._on_rows(design.rows[codes != level])._estimates
    if parameters(estimates) != parameters(fit._estimates):
        raise FitError("Some coefficient cannot be estimated without those rows")
    if not estimates.search.converged:
        raise FitError("The optimizer did not converge")
    return np.concatenate([values_of(estimates), np.sqrt(estimates.vcov.diagonal())])


def _without_each(fit: MerMod[Any], codes: Ints, levels: Sequence[int]) -> list[Any]:
    return [attempt(_without, fit, codes, level) for level in levels]


def influence(fit: MerMod[Any], groups: Any, n_jobs: Any) -> Influence:
    """The work of `influence`."""
    design = fit._estimates.design
    if not design.names:
        raise MixedFormulaError("influence() measures changes of fixed effects; this fit has none.")
    codes, labels = np.arange(len(design.y)), design.index
    if groups is not None:
        group = grouping_of(design, groups)
        codes, labels = group.codes, group.labels.rename(group.name)
    task = partial(_without_each, fit, codes)
    results = replicate(task, range(len(labels)), n_jobs, fit._control.progress and "Deletions")
    return Influence(fit, labels, results)
