"""What a formula's transformations, such as scale() and factor(), learn from all the partitions.

Each function learns by its usual code, from a small stand-in for the data. For levels that is a
few rows among which all of them occur. For numbers it is a Gauss quadrature rule: a few weighted
points with the same moments as the data (Golub and Welsch 1969). Means by group are merged from
those of the partitions.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixedformula._types import Floats, Ints
from mixedformula.engine.cholesky.kernels import sum_by
from mixedformula.errors import DataError, quietly
from mixedformula.fitting.options import DesignOptions
from mixedformula.formula import Formula, snapshot
from mixedformula.formula.data.values import Factor, Numbers, Value, as_factor, crossed
from mixedformula.formula.evaluation.bases import State
from mixedformula.formula.evaluation.centring import GroupCall, GroupMeans
from mixedformula.formula.evaluation.evaluator import Evaluator, builtin_name, group_call
from mixedformula.formula.evaluation.other_rows import same_values
from mixedformula.formula.syntax.deparse import deparse
from mixedformula.formula.syntax.tree import FunctionCall, Name, Node, walk
from mixedformula.partitioned.passes import reduce_partitions, stacked

# The functions that learn from the values of their arguments, and those that learn their levels.
_FROM_NUMBERS = {"mean", "scale", "center", "group_mean", "poly", "bs", "ns", "cut"}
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
    """How to read a partition: the formula, the options, and what its transformations learned."""

    formula: Formula
    options: DesignOptions
    state: dict[str, State]

    def evaluator(self, rows: pd.DataFrame) -> Evaluator:
        """Return an evaluator of the formula's variables on some rows."""
        source = self.formula.source
        return Evaluator(snapshot(rows), source, self.options.functions, self.state, learning=True)

    def builtin(self, node: Node) -> str | None:
        """Return the name of the built-in function that a node calls, or None if it calls none."""
        if isinstance(node, FunctionCall) and node.function not in self.options.functions:
            return builtin_name(node.function)
        return None


def first_of_each(values: Sequence[Value]) -> Ints:
    """Return the position of the first row with each combination of the values that occurs."""
    codes = crossed([as_factor(value) for value in values])[0]
    rows = np.full(codes.max(initial=-1) + 2, -1)
    rows[codes[::-1]] = np.arange(len(codes))[::-1]
    return rows[:-1][rows[:-1] >= 0]


def _gauss_rule(values: Floats, counts: Floats, size: int) -> tuple[Floats, Floats]:
    """Return at most `size` points and weights with the moments of the values, to order 2 size - 1.

    `counts` are the weights of the values.
    """
    distinct, places = np.unique(values, return_inverse=True)
    counts = sum_by(places, counts, len(distinct))
    if len(distinct) <= size:
        return distinct, counts
    centre, basis = np.average(distinct, weights=counts), [np.sqrt(counts / counts.sum())]
    x = distinct - centre
    for _ in range(size - 1):  # Lanczos, with each vector made orthogonal twice
        vector, earlier = x * basis[-1], np.array(basis)
        for _ in range(2):
            vector -= earlier @ vector @ earlier
        basis.append(vector / np.linalg.norm(vector))
    nodes, vectors = np.linalg.eigh(np.array(basis) * x @ np.transpose(basis))
    return (nodes + centre).clip(distinct[0], distinct[-1]), counts.sum() * vectors[0] ** 2


def _condensed(values: Floats, counts: Floats, size: int) -> Numbers:
    """Return the Gauss rule of the finite values, as numbers with counts.

    The extremes, and one of each value that is not finite, are added with a count of zero, so that
    ranges and checks come out as on the whole data.
    """
    finite = np.isfinite(values)
    uncounted = np.unique(values[~finite])
    if finite.any():
        uncounted = np.append(uncounted, [values[finite].min(), values[finite].max()])
    used = finite & (counts > 0)
    nodes, weights = _gauss_rule(values[used], counts[used], size)
    return Numbers(np.append(nodes, uncounted), counts=np.append(weights, np.zeros(len(uncounted))))


def _cannot(node: FunctionCall, why: str) -> DataError:
    """Return the error for a call that cannot be computed by partition; `why` ends in a remedy."""
    return DataError(
        f"{deparse(node)} cannot be computed across the partitions of a Dask frame, since {why}, "
        "or compute it as a column first."
    )


class _Summary(NamedTuple):
    """What a learning pass keeps of some partitions.

    `rows` has every level. `rules` has a Gauss rule for each numeric argument, whose key is the
    call, the argument's position and the number of points. `means` is by the text of the call.
    """

    rows: pd.DataFrame
    rules: dict[Any, Numbers]
    means: dict[str, GroupMeans]


class _LearningPass:
    """One pass over the partitions, for calls whose arguments have nothing left to learn."""

    def __init__(self, reading: Reading, calls: list[FunctionCall], columns: Iterable[str]) -> None:
        self.reading, self.columns = reading, set(columns)
        self.grouped = [*filter(None, (group_call(c, reading.options.functions) for c in calls))]
        calls = [call for call in calls if not group_call(call, reading.options.functions)]
        self.numeric = [call for call in calls if reading.builtin(call) in _FROM_NUMBERS]
        self.levelled = [call for call in calls if call not in self.numeric]

    def _varies(self, node: Node) -> bool:
        """Return whether an expression has a value for each row, rather than being a constant."""
        if isinstance(node, Name):
            return node.name in self.columns
        return self.reading.builtin(node) != "mean" and any(map(self._varies, node.children))

    def _size(self, call: FunctionCall, evaluator: Evaluator) -> int:
        """Return how many points a call's Gauss rule needs.

        Two give the mean and variance. poly() needs one more than its degree, which is among its
        constant arguments.
        """
        if self.reading.builtin(call) != "poly":
            return 2
        constants = [
            evaluator.evaluate(operand) for operand in call.operands if not self._varies(operand)
        ]
        degrees = [
            np.nanmax(value.values, initial=1) for value in constants if isinstance(value, Numbers)
        ]
        return int(min(max(degrees, default=1), 100)) + 1

    def _levels(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Return a few rows with every level of the calls' arguments and of their columns."""
        evaluator, picks = self.reading.evaluator(rows), [np.arange(min(len(rows), 1))]
        for call in self.levelled if len(rows) else []:
            values = [evaluator.variable(node) for node in call.operands if self._varies(node)]
            if values and (
                self.reading.builtin(call) != "as.numeric" or isinstance(values[0], Factor)
            ):
                picks += [first_of_each(values), *(first_of_each([value]) for value in values[1:])]
                picks += [first_of_each(values[:1]), np.flatnonzero(values[0].missing)[:1]]
        picks += [
            first_of_each([value])
            for value in evaluator.columns.values()
            if isinstance(value, Factor)
        ]
        return rows.iloc[np.unique(np.concatenate(picks))]

    def summarize(self, rows: pd.DataFrame) -> _Summary:
        """Return the summary of one partition."""
        evaluator, rules = self.reading.evaluator(rows), {}
        with quietly():
            for call in self.numeric if len(rows) else []:
                for k, operand in enumerate(call.operands):
                    if self._varies(operand):
                        value = evaluator.variable(operand)
                        if isinstance(value, Factor):
                            evaluator.variable(call)  # raises the function's error for a factor
                        if isinstance(value, Factor) or value.values.size != len(rows):
                            raise _cannot(call, "its argument has several columns. Give it one")
                        size = self._size(call, evaluator)
                        rules[call, k, size] = _condensed(
                            value.values.ravel(), np.ones(len(rows)), size
                        )
            means = {
                deparse(call.node): self._group_means(call, evaluator)
                for call in (self.grouped if len(rows) else [])
            }
            return _Summary(self._levels(rows), rules, means)

    def _group_means(self, call: GroupCall, evaluator: Evaluator) -> GroupMeans:
        """Return one partition's means for a call, or raise the error that a DataFrame would."""
        with np.errstate(all="ignore"):
            evaluator.evaluate(call.node)
        return GroupMeans.of(evaluator.variable(call.x), evaluator.variable(call.by))

    def merge(self, parts: Sequence[_Summary]) -> _Summary:
        """Merge the summaries of several partitions into one of the same form."""
        rules = {}
        for key in dict.fromkeys(key for part in parts for key in part.rules):
            pieces = [
                (part.rules[key].values, part.rules[key].counts)
                for part in parts
                if key in part.rules
            ]
            values, counts = map(np.concatenate, zip(*pieces, strict=True))
            rules[key] = _condensed(values, counts, key[2])
        means = {
            text: GroupMeans.merged([part.means[text] for part in parts if text in part.means])
            for text in dict.fromkeys(text for part in parts for text in part.means)
        }
        with quietly():
            return _Summary(self._levels(stacked([part.rows for part in parts])), rules, means)

    def learned(self, summary: _Summary) -> dict[str, State]:
        """Return what every call has learned, from the summary of all the partitions."""
        rows, rules, means = summary
        if not len(rows):
            raise DataError("The data have no rows.")
        evaluator = self.reading.evaluator(rows)
        for call in self.levelled:
            evaluator.evaluate(call)
        state = evaluator.state | {text: by_group.state() for text, by_group in means.items()}
        for call in self.numeric:
            call_rules = {k: rule for (other, k, _), rule in rules.items() if other == call}
            state[deparse(call)] = learned = _from_rules(
                call, call_rules, self.reading.evaluator(rows)
            )
            positional = [key for key in call.keywords if key is None]
            named = any(key and "knots".startswith(key) for key in call.keywords)
            if learned.get("knots") and not (named or len(positional) > 2):
                raise _cannot(call, "df= puts its knots at quantiles. Give knots=c(...) instead")
            if learned.get("trim"):
                raise _cannot(call, "trim= needs the values in order. Leave it out")
        return state


def _from_rules(call: FunctionCall, rules: dict[int, Numbers], evaluator: Evaluator) -> State:
    """Return what a call learns when its arguments, by position, are replaced by Gauss rules."""
    longest = max([2, *map(len, rules.values())])
    for k, rule in rules.items():
        extra = (0, longest - len(rule))
        padded = Numbers(np.pad(rule.values, extra, "edge"), counts=np.pad(rule.counts, extra))
        evaluator.substitutes[call.operands[k]] = padded
    with np.errstate(all="ignore"):
        evaluator.evaluate(call)
    return evaluator.state[deparse(call)]


def learn(frame: Any, reading: Reading) -> Reading:
    """Return the reading with all that its transformations learn from a frame.

    It takes a pass for each depth to which such functions are nested, which is usually none or one.
    """
    depths: dict[FunctionCall, int] = {}

    def depth(node: Node) -> int:
        below = max(map(depth, node.children), default=0)
        if isinstance(node, FunctionCall) and reading.builtin(node) in _FROM_NUMBERS | _FROM_LEVELS:
            depths[node] = below = below + 1
        return below

    for level in range(1, max(map(depth, reading.formula.variables.values())) + 1):
        calls = [call for call, call_depth in depths.items() if call_depth == level]
        learning = _LearningPass(reading, calls, map(str, frame.columns))
        summary = reduce_partitions(frame, _LearningPass.summarize, _LearningPass.merge, learning)
        reading = replace(reading, state=learning.learned(summary))
    return reading


def check_by_row(reading: Reading, rows: pd.DataFrame) -> None:
    """Raise DataError if a user's function gives a row a value that depends on the other rows."""
    nodes = (node for variable in reading.formula.variables.values() for node in walk(variable))
    for call in {
        node for node in nodes if isinstance(node, FunctionCall) and not reading.builtin(node)
    }:
        some = rows.iloc[:: len(rows) // 1000 + 1]
        whole = reading.evaluator(some).variable(call)
        # Two halves can have one mean, so the first and the last row are also tried alone.
        alone = [np.array([row, row]) for row in (0, len(some) - 1)] if len(some) else []
        for part in filter(len, [*np.array_split(np.arange(len(some)), 2), *alone]):
            if not same_values(whole.take(part), reading.evaluator(some.iloc[part]).variable(call)):
                raise _cannot(
                    call, "a row's value depends on the other rows. Make it work row by row"
                )
