"""Fitted values and residuals, partition by partition."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mixedformula._types import Floats, Ints
from mixedformula.formula.frame import NoRowsError
from mixedformula.partitioned.passes import WatchedFrame, lazy_partitions, reduce_partitions
from mixedformula.partitioned.rows import PartitionRows
from mixedformula.partitioned.sums import Task

# Bins in one residual SD. A quantile is exact unless its bin has over two values.
_BINS = 2**14


@dataclass(frozen=True)
class Solution:
    """The estimates, and what to compute from them: "fitted", or a type of residual over `unit`."""

    beta: Floats
    effects: list[Floats]
    kind: str
    unit: float = 1.0

    def on(self, rows: PartitionRows) -> Floats:
        """For the rows in use."""
        fitted = rows.fitted(self.beta, self.effects)
        if self.kind == "fitted":
            return fitted
        residuals = (rows.y - fitted) / self.unit
        if rows.weights is None or self.kind in ("response", "working"):
            return residuals
        return residuals * np.sqrt(rows.weights)


def positions(task: Task, rows: PartitionRows | NoRowsError) -> tuple[Ints, Ints]:
    """Those of a partition's rows that are in use, and those that a result shows."""
    if isinstance(rows, NoRowsError):
        used, candidates = rows.candidates[:0], rows.candidates
    else:
        used, candidates = rows.frame.rows, rows.frame.candidates
    return used, candidates if task.reading.options.na_action == "exclude" else used


def _series(task: Task, part: pd.DataFrame) -> pd.Series:
    rows, values = task.rows(part), np.full(len(part), np.nan)
    used, shown = positions(task, rows)
    if len(used):
        values[used] = task.more.on(rows)
    return pd.Series(values[shown], part.index[shown])


def lazy_series(frame: WatchedFrame, task: Task) -> Any:
    """A Dask series of what the task's `Solution` names."""
    return lazy_partitions(frame.dask, _series, task, None)


def _binned(low: Floats, high: Floats, counts: Floats) -> Floats:
    """The least value, the greatest and the count in each bin that has any, in order."""
    order = np.argsort(low)
    starts = np.flatnonzero(np.diff(np.floor(low[order] * _BINS), prepend=-np.inf))
    if not len(starts):
        return np.empty((3, 0))
    rest = np.maximum.reduceat(high[order], starts), np.add.reduceat(counts[order], starts)
    return np.array([low[order][starts], *rest])


def _spread(task: Task, part: pd.DataFrame) -> tuple[Floats, float]:
    rows = task.rows(part)
    values = np.empty(0) if isinstance(rows, NoRowsError) else np.sort(task.more.on(rows))
    return _binned(values, values, np.ones(len(values))), float(np.sum(values**2))


def _merge(_: Task, parts: Sequence[tuple[Floats, float]]) -> tuple[Floats, float]:
    return _binned(*np.hstack([bins for bins, _ in parts])), sum(own for _, own in parts)


def quartiles_and_squares(frame: WatchedFrame, task: Task) -> tuple[Floats, float]:
    """The five quartiles of the task's scaled residuals, and their sum of squares."""
    (low, high, counts), squares = reduce_partitions(frame, _spread, _merge, task)
    last = np.cumsum(counts) - 1
    ranks = np.column_stack([last - counts + 1, last]).ravel()
    wanted = np.linspace(0, last[-1], 5)
    return np.interp(wanted, ranks, np.column_stack([low, high]).ravel()), squares
