"""What a formula's transformations learn from all the partitions together."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mixedformula._types import Floats, Ints
from mixedformula.engine.cholesky.kernels import sum_by
from mixedformula.errors import DataError, quietly
from mixedformula.fitting.options import DesignOptions
from mixedformula.formula import Formula, snapshot
from mixedformula.formula.data.values import Factor, Numbers, Value, as_factor, crossed
from mixedformula.formula.evaluation.bases import State
from mixedformula.formula.evaluation.evaluator import Evaluator, builtin_name
from mixedformula.formula.evaluation.other_rows import alike
from mixedformula.formula.syntax.deparse import deparse
from mixedformula.formula.syntax.tree import FunctionCall, Name, Node, walk
from mixedformula.partitioned.passes import reduce_partitions, stacked

_FROM_NUMBERS = {"mean", "scale", "poly", "bs", "ns", "cut"}
_FROM_LEVELS = {
    "factor",
    "as.factor",
    "ordered",
    "as.numeric",
    "relevel",
    "interaction",
    "C",
    "dummy",
}


@dataclass(frozen=True)
class Reading:
    """How to read a partition: the formula, `lmer`'s arguments, and what has been learned."""

    formula: Formula
    options: DesignOptions
    state: dict[str, State]

    def evaluator(self, rows: pd.DataFrame) -> Evaluator:
        """For some rows."""
        source = self.formula.source
        return Evaluator(snapshot(rows), source, self.options.functions, self.state, learning=True)

    def builtin(self, node: Node) -> str | None:
        """The name of the built-in function that a node calls."""
        own = isinstance(node, FunctionCall) and node.function not in self.options.functions
        return builtin_name(node.function) if own and isinstance(node, FunctionCall) else None


def first_of_each(values: Sequence[Value]) -> Ints:
    """A row for each combination of some values that occurs."""
    codes = crossed([as_factor(value) for value in values])[0]
    rows = np.full(codes.max(initial=-1) + 2, -1)
    rows[codes[::-1]] = np.arange(len(codes))[::-1]
    return rows[:-1][rows[:-1] >= 0]


def _gauss_rule(values: Floats, counts: Floats, size: int) -> tuple[Floats, Floats]:
    """At most `size` weighted points with the moments of the values, to order 2 size - 1."""
    distinct, places = np.unique(values, return_inverse=True)
    counts = sum_by(places, counts, len(distinct))
    if len(distinct) <= size:
        return distinct, counts
    centre, basis = np.average(distinct, weights=counts), [np.sqrt(counts / counts.sum())]
    x = distinct - centre
    for _ in range(size - 1):  # Lanczos, with each vector made orthogonal twice
        vector, known = x * basis[-1], np.array(basis)
        for _ in range(2):
            vector -= known @ vector @ known
        basis.append(vector / np.linalg.norm(vector))
    nodes, vectors = np.linalg.eigh(np.array(basis) * x @ np.transpose(basis))
    return (nodes + centre).clip(distinct[0], distinct[-1]), counts.sum() * vectors[0] ** 2


def _condensed(values: Floats, counts: Floats, size: int) -> Numbers:
    """The rule, and with a count of zero the extremes and one of any value that is not finite."""
    finite = np.isfinite(values)
    marks = np.unique(values[~finite])
    if finite.any():
        marks = np.append(marks, [values[finite].min(), values[finite].max()])
    used = finite & (counts > 0)
    nodes, weights = _gauss_rule(values[used], counts[used], size)
    return Numbers(np.append(nodes, marks), counts=np.append(weights, np.zeros(len(marks))))


def _cannot(node: FunctionCall, why: str) -> DataError:
    return DataError(
        f"{deparse(node)} cannot be computed across the partitions of a Dask frame, since {why}, "
        "or compute it as a column first."
    )


class _Round:
    """One pass, for calls whose arguments need nothing more to be learned."""

    def __init__(self, reading: Reading, calls: list[FunctionCall], columns: Iterable[str]) -> None:
        self.reading, self.columns = reading, set(columns)
        self.numeric = [call for call in calls if reading.builtin(call) in _FROM_NUMBERS]
        self.levelled = [call for call in calls if call not in self.numeric]

    def _varies(self, node: Node) -> bool:
        if isinstance(node, Name):
            return node.name in self.columns
        return self.reading.builtin(node) != "mean" and any(map(self._varies, node.children))

    def _size(self, call: FunctionCall, evaluator: Evaluator) -> int:
        """A polynomial needs a point more than its degree, which is among its constants."""
        if self.reading.builtin(call) != "poly":
            return 2
        constants = [evaluator.evaluate(own) for own in call.operands if not self._varies(own)]
        degrees = [np.nanmax(c.values, initial=1) for c in constants if isinstance(c, Numbers)]
        return int(min(max(degrees, default=1), 100)) + 1

    def _levels(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Rows with every level of the calls' arguments, and of the columns in them."""
        evaluator, picks = self.reading.evaluator(rows), [np.arange(min(len(rows), 1))]
        for call in self.levelled if len(rows) else []:
            values = [evaluator.variable(own) for own in call.operands if self._varies(own)]
            if values and (
                self.reading.builtin(call) != "as.numeric" or isinstance(values[0], Factor)
            ):
                picks += [first_of_each(values), *(first_of_each([own]) for own in values[1:])]
                picks += [first_of_each(values[:1]), np.flatnonzero(values[0].missing)[:1]]
        picks += [
            first_of_each([own]) for own in evaluator.columns.values() if isinstance(own, Factor)
        ]
        return rows.iloc[np.unique(np.concatenate(picks))]

    def summarize(self, rows: pd.DataFrame) -> tuple[pd.DataFrame, dict[Any, Numbers]]:
        evaluator, rules = self.reading.evaluator(rows), {}
        with quietly():
            for call in self.numeric if len(rows) else []:
                for k, operand in enumerate(call.operands):
                    if self._varies(operand):
                        value = evaluator.variable(operand)
                        if isinstance(value, Factor):
                            evaluator.variable(call)  # for its own error
                        if isinstance(value, Factor) or value.values.size != len(rows):
                            raise _cannot(call, "its argument has several columns. Give it one")
                        size = self._size(call, evaluator)
                        rules[call, k, size] = _condensed(
                            value.values.ravel(), np.ones(len(rows)), size
                        )
            return self._levels(rows), rules

    def merge(self, parts: Sequence[Any]) -> tuple[pd.DataFrame, dict[Any, Numbers]]:
        rules = {}
        for key in dict.fromkeys(key for _, own in parts for key in own):
            pieces = [(own[key].values, own[key].counts) for _, own in parts if key in own]
            values, counts = map(np.concatenate, zip(*pieces, strict=True))
            rules[key] = _condensed(values, counts, key[2])
        with quietly():
            return self._levels(stacked([rows for rows, _ in parts])), rules

    def learned(self, rows: pd.DataFrame, rules: dict[Any, Numbers]) -> dict[str, State]:
        """Each function learns as it always does, from the few rows or points in place of all."""
        if not len(rows):
            raise DataError("The data have no rows.")
        evaluator = self.reading.evaluator(rows)
        for call in self.levelled:
            evaluator.evaluate(call)
        state = dict(evaluator.state)
        for call in self.numeric:
            own = {k: rule for (other, k, _), rule in rules.items() if other == call}
            state[deparse(call)] = found = _from_rules(call, own, self.reading.evaluator(rows))
            positional = [key for key in call.keywords if key is None]
            named = any(key and "knots".startswith(key) for key in call.keywords)
            if found.get("knots") and not (named or len(positional) > 2):
                raise _cannot(call, "df= puts its knots at quantiles. Give knots=c(...) instead")
            if found.get("trim"):
                raise _cannot(call, "trim= needs the values in order. Leave it out")
        return state


def _from_rules(call: FunctionCall, rules: dict[int, Numbers], evaluator: Evaluator) -> State:
    longest = max([2, *map(len, rules.values())])
    for k, rule in rules.items():
        extra = (0, longest - len(rule))
        padded = Numbers(np.pad(rule.values, extra, "edge"), counts=np.pad(rule.counts, extra))
        evaluator.known[call.operands[k]] = padded
    with np.errstate(all="ignore"):
        evaluator.evaluate(call)
    return evaluator.state[deparse(call)]


def learn(frame: Any, reading: Reading) -> Reading:
    """Make a pass for each depth to which functions that learn are nested; usually none or one."""
    depths: dict[FunctionCall, int] = {}

    def depth(node: Node) -> int:
        below = max(map(depth, node.children), default=0)
        if isinstance(node, FunctionCall) and reading.builtin(node) in _FROM_NUMBERS | _FROM_LEVELS:
            depths[node] = below = below + 1
        return below

    for level in range(1, max(map(depth, reading.formula.variables.values())) + 1):
        calls = [call for call, own in depths.items() if own == level]
        one = _Round(reading, calls, map(str, frame.columns))
        found = reduce_partitions(frame, _Round.summarize, _Round.merge, one)
        reading = replace(reading, state=one.learned(*found))
    return reading


def check_by_row(reading: Reading, rows: pd.DataFrame) -> None:
    """A user's function must give each row's value from that row alone."""
    nodes = (node for own in reading.formula.variables.values() for node in walk(own))
    for call in {
        node for node in nodes if isinstance(node, FunctionCall) and not reading.builtin(node)
    }:
        some = rows.iloc[:: len(rows) // 1000 + 1]
        whole = reading.evaluator(some).variable(call)
        # Two halves can have one mean, so the first and the last row are also tried alone.
        alone = [np.array([row, row]) for row in (0, len(some) - 1)] if len(some) else []
        for part in filter(len, [*np.array_split(np.arange(len(some)), 2), *alone]):
            if not alike(whole.take(part), reading.evaluator(some.iloc[part]).variable(call)):
                raise _cannot(
                    call, "a row's value depends on the other rows. Make it work row by row"
                )
