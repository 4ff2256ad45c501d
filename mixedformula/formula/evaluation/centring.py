"""Centring in a formula: center(x), center(x, by = g) and group_mean(x, g).

A predictor's deviations from its group's mean, and those means, separate its effect within groups
from its effect between them (Mundlak 1978; Enders and Tofighi 2007). Like scale(), these functions
learn from every row of the data. The keys of their states are part of the saved format.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mixedformula._types import Floats, Ints
from mixedformula.errors import DataError, FormulaError
from mixedformula.formula.data import read_column
from mixedformula.formula.data.values import Numbers, Value, as_factor, match_labels
from mixedformula.formula.evaluation.bases import State, observed, scale
from mixedformula.formula.evaluation.operators import vector
from mixedformula.formula.syntax.deparse import deparse
from mixedformula.formula.syntax.tree import FunctionCall, Keyword, Node

if TYPE_CHECKING:
    from mixedformula.formula.evaluation.evaluator import Evaluator


@dataclass(frozen=True)
class GroupCall:
    """A call that needs the mean of `x` in each group of `by`.

    It is center(x, by = g) if `subtracts` is true, and otherwise group_mean(x, g).
    """

    node: FunctionCall
    x: Node
    by: Node
    subtracts: bool

    @classmethod
    def of(cls, node: FunctionCall, name: str) -> "GroupCall | None":
        """Return a call of the built-in function `name` as a GroupCall, or None if it is none."""
        if name not in ("center", "group_mean") or len(node.operands) != 2:
            return None
        x, by = node.operands
        first, second = node.keywords
        if first in ("b", "by") or second == "x":  # as in R, the start of a name is enough
            x, by, first, second = by, x, second, first
        if first not in (None, "x") or second not in (None, "b", "by") or by == Keyword("NULL"):
            return None
        return cls(node, x, by, name == "center")

    @property
    def means_name(self) -> str:
        """The name under which new data or a reference grid can give the groups' means."""
        return f"group_mean({deparse(self.x)}, {deparse(self.by)})"

    @property
    def deviations_name(self) -> str:
        """The name under which a reference grid can give the deviations from those means."""
        return f"center({deparse(self.x)}, by = {deparse(self.by)})"


@dataclass(frozen=True, eq=False)
class GroupMeans:
    """The mean of a variable in each group, with the number of values that it is the mean of.

    A group with no values has a mean of NaN.
    """

    groups: pd.Index
    means: Floats
    counts: Floats

    @classmethod
    def of(cls, x: Value, by: Value) -> "GroupMeans":
        """Return the means of x over the rows in which both x and `by` are present."""
        values, factor = vector(x), as_factor(by).used()
        if len(values) != len(factor):
            raise ValueError(
                "it needs a column of numbers and a column of groups, with no quotes; to centre "
                "at a number, write I(x - 5)"
            )
        present = ~np.isnan(values) & ~factor.missing
        if present.any():
            observed(values[present])  # raises for an infinite value
        counts = np.ones(np.count_nonzero(present))
        return cls._weighted(factor.labels, factor.codes[present], values[present], counts)

    @classmethod
    def merged(cls, parts: Sequence["GroupMeans"]) -> "GroupMeans":
        """Return the means over all the rows of several parts of the data."""
        parts = [part for part in parts if len(part.groups)] or parts[:1]
        codes, groups = parts[0].groups.append([part.groups for part in parts[1:]]).factorize()
        means = np.concatenate([part.means for part in parts])
        counts = np.concatenate([part.counts for part in parts])
        present = counts > 0
        return cls._weighted(groups, codes[present], means[present], counts[present])

    @classmethod
    def _weighted(
        cls, groups: pd.Index, codes: Ints, values: Floats, counts: Floats
    ) -> "GroupMeans":
        """Return the means of values that have frequencies `counts` and are in groups `codes`."""
        totals = np.bincount(codes, counts, len(groups)).astype(float)
        divisors = np.where(totals > 0, totals, np.nan)
        means = np.bincount(codes, counts * values, len(groups)) / divisors
        # A second pass makes the deviations exactly zero where x is constant within groups, so
        # that such a column is dropped, and not fitted as rounding noise.
        means += np.bincount(codes, counts * (values - means[codes]), len(groups)) / divisors
        return cls(groups, means, totals)

    def state(self) -> State:
        """Return what a fit keeps of these means."""
        return {"groups": self.groups, "means": self.means}


def deviations(evaluator: "Evaluator", call: GroupCall) -> Floats:
    """Return each row's value of a call's variable, less its group's mean."""
    if (supplied := _supplied(evaluator, call.deviations_name)) is not None:
        return supplied
    return vector(evaluator.evaluate(call.x)) - group_means(evaluator, call)


def group_means(evaluator: "Evaluator", call: GroupCall) -> Floats:
    """Return the mean of a call's variable in each row's group, as the fit learned it.

    New data can give other means in a column named like ``group_mean(x, g)``. They must do so
    for a group that the fit never saw, or if they have no column of groups.
    """
    state = evaluator.state.setdefault(deparse(call.node), {})
    if not state:
        state.update(GroupMeans.of(evaluator.evaluate(call.x), evaluator.evaluate(call.by)).state())
    supplied = _supplied(evaluator, call.means_name)
    if supplied is not None and not np.isnan(supplied).any():
        return supplied
    remedy = f"add a column named {call.means_name!r} with the mean of {deparse(call.x)}"
    try:
        groups = as_factor(evaluator.evaluate(call.by))
    except FormulaError as error:  # the column is not there
        if evaluator.learning:
            raise
        raise DataError(
            f"{deparse(call.node)} needs each row's group, but the new data lack "
            f"{deparse(call.by)}. Add it, or {remedy} in the group that you have in mind."
        ) from error
    means, new_rows = _fitted_means(state, groups)
    if supplied is not None:
        means = np.where(np.isnan(supplied), means, supplied)
        new_rows = new_rows[np.isnan(supplied[new_rows])]
    if len(new_rows):
        raise DataError(
            f"{deparse(call.by)} has the new level "
            f"{groups.names[groups.codes[new_rows[0]]]!r}, so {deparse(call.node)} has no "
            f"fitted mean to use. To the new data, {remedy} in each new group. Rows in which "
            "it is missing use their group's fitted mean."
        )
    return means


def _supplied(evaluator: "Evaluator", name: str) -> Floats | None:
    """Return the numbers in a column of new data, or None if there is no such column."""
    if evaluator.learning or name not in evaluator.table:
        return None
    return vector(read_column(name, evaluator.table[name]))


def _fitted_means(state: State, by: Value) -> tuple[Floats, Ints]:
    """Return the fitted mean of each row's group, and the rows whose group the fit never saw.

    The mean is NaN in those rows, and where the group is missing.
    """
    factor = as_factor(by).used()
    places = factor.recoded(match_labels(factor.labels, state["groups"]), state["groups"]).codes
    return np.append(state["means"], np.nan)[places], np.flatnonzero((places < 0) & ~factor.missing)


def center(state: State, x: Value, by: Value | None = None) -> Value:
    """Return x less its mean over all rows of the fitted data.

    A call with `by` is a `GroupCall`, which the evaluator computes without this function.
    """
    return scale(state, x, scale=Numbers(np.zeros(1), logical=True))


def group_mean(state: State, x: Value, by: Value | None) -> Value:
    """Raise the error for a call with no groups; any other is computed as a `GroupCall`."""
    raise ValueError("it needs a column of groups, as in group_mean(x, g)")
