"""The model frame: every variable evaluated, and one mask for the rows that can be used."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mixedformula._arguments import option
from mixedformula._types import Bools, Floats, Ints
from mixedformula.errors import DataError, DataWarning, warn
from mixedformula.formula.data import DataTable
from mixedformula.formula.data.columns import misread_number, warn_of_twins
from mixedformula.formula.data.rows import check_finite, plural, row_numbers, subset_rows
from mixedformula.formula.data.values import Factor, Numbers, Value, as_factor
from mixedformula.formula.evaluation.bases import State
from mixedformula.formula.evaluation.evaluator import Evaluator
from mixedformula.formula.evaluation.operators import DATES_NEED_A_UNIT
from mixedformula.formula.syntax.model_formula import Formula
from mixedformula.formula.syntax.tree import Name, walk

NA_ACTIONS = ("omit", "exclude", "fail")


class NoRowsError(DataError):
    """No row can be used; in one partition of many, that is just something to count."""

    candidates: Ints = np.empty(0, np.intp)
    missing = zero_weight = 0


def dropped_rows(gap_counts: Mapping[str, int], count: int) -> str:
    """What to add to an error that may come of missing values, given each variable's count."""
    if not count:
        return ""
    worst = max(gap_counts, key=gap_counts.__getitem__, default=None)
    where = "" if worst is None else f" ({worst} lacks {gap_counts[worst]:,})"
    return (
        f" The cause may be that {plural(count)} had missing values{where} and had to be dropped. "
        "If so, fill them in; for a spreadsheet's merged cells, ffill() does that."
    )


class Frame:
    """The variables of a formula on the rows that a fit uses.

    Attributes
    ----------
    candidates : ndarray
        The positions that the subset selects.
    incomplete, kept : ndarray of bool
        Which of them lack a value, and which are used.
    rows : ndarray
        The positions that are used.
    weights, offset : ndarray or None
        The arguments, on those rows.
    """

    def __init__(
        self,
        formula: Formula,
        table: DataTable,
        arguments: Mapping[str, Any],
        na_action: str,
        functions: Mapping[str, Callable[..., Any]],
        state: dict[str, State] | None = None,
    ) -> None:
        na_action = option("na_action", na_action, NA_ACTIONS)
        if not len(table.index):
            raise NoRowsError("The data have no rows.")
        self.evaluator = Evaluator(table, formula.source, functions, state, learning=True)
        self.nodes, self.na_action = formula.variables, na_action
        self._whole = {text: self.evaluator.variable(node) for text, node in self.nodes.items()}
        given = {
            name: row_numbers(name, arguments[name], table)
            for name in ("weights", "offset")
            if arguments[name] is not None
        }
        self._all_rows = arguments["subset"] is None
        gaps = {}
        if self._all_rows:
            self.candidates = np.arange(len(table.index))
        else:
            self.candidates, gaps["subset"] = subset_rows(arguments["subset"], table)
        gaps |= {text: self._selected(value.missing) for text, value in self._whole.items()}
        gaps |= {f"{name}=": self._selected(np.isnan(values)) for name, values in given.items()}
        gaps = {text: own for text, own in gaps.items() if own.any()}
        self.gap_counts = {text: int(rows.sum()) for text, rows in gaps.items()}
        self.incomplete = self._incomplete(gaps, na_action)
        self.kept = ~self.incomplete
        if "weights" in given:
            self.kept &= self._selected(given["weights"]) != 0
        self.rows: Ints = self.candidates[self.kept]
        self.n_zero_weight = int(np.count_nonzero(~self.kept & ~self.incomplete))
        if not len(self.rows):
            error = NoRowsError(f"No rows are left to fit: {self._why_empty(gaps)}.")
            error.candidates, error.zero_weight = self.candidates, self.n_zero_weight
            error.missing = int(self.incomplete.sum())
            raise error
        self._untouched = self._all_rows and len(self.rows) == len(table.index)
        self.weights, self.offset = (self._argument(name, given) for name in ("weights", "offset"))
        self._factors: dict[str, Factor] = {}

    def _selected(self, values: np.ndarray) -> np.ndarray:
        return values if self._all_rows else values[self.candidates]

    def _incomplete(self, gaps: dict[str, Bools], na_action: str) -> Bools:
        incomplete = np.zeros(len(self.candidates), dtype=bool)
        for text, own in gaps.items():
            incomplete |= own
            if na_action == "fail":
                raise DataError(
                    f"{text} is missing in {plural(int(own.sum()))}, and na_action is 'fail'. "
                    "Fill them in, or use na_action='omit'."
                )
            if text in self.nodes:
                self._warn_if_undefined(text, own)
        return incomplete

    def _warn_if_undefined(self, text: str, gaps: Bools) -> None:
        """Rows that a transformation loses, as log does at a negative value, are a surprise."""
        columns = self.evaluator.columns
        for node in walk(self.nodes[text]):
            if isinstance(node, Name) and node.name in columns:
                gaps = gaps & ~self._selected(columns[node.name].missing)
        if gaps.any():
            warn(
                f"{text} has no value in {plural(int(gaps.sum()))} where the data are complete, "
                "so they are dropped. Check the transformation, or leave them out with subset=.",
                DataWarning,
            )

    def _why_empty(self, gaps: dict[str, Bools]) -> str:
        if not len(self.candidates):
            return "the subset selects none"
        if not self.incomplete.all():
            return "every complete row has weight 0"
        counts = ", ".join(f"{text} in {plural(int(own.sum()))}" for text, own in gaps.items())
        return f"every row has a missing value ({counts})"

    def _argument(self, name: str, given: dict[str, Floats]) -> Floats | None:
        if name not in given:
            return None
        values = given[name][self.rows]
        check_finite(name, values)
        if name == "weights" and (negative := values[values < 0]).size:
            raise DataError(
                f"weights must not be negative, but are in {plural(len(negative))}, such as "
                f"{negative[0]:g}. A weight is a precision; use 0 to leave a row out."
            )
        return values

    def value(self, text: str) -> Value:
        """A variable on the rows in use; a factor has only the levels that occur."""
        value = self._whole[text]
        if isinstance(value, Factor):
            return self.factor(text)
        value = value if self._untouched else value.take(self.rows)
        check_finite(text, value.values)
        return value

    def factor(self, text: str) -> Factor:
        """A variable as labels."""
        if text not in self._factors:
            value = self._whole[text]
            if isinstance(value, Numbers) and value.values.size > len(value):
                raise DataError(f"{text} has several columns, so it cannot be a grouping factor.")
            factor = as_factor(value if self._untouched else value.take(self.rows)).used()
            warn_of_twins(text, factor)
            self._factors[text] = factor
        return self._factors[text]

    def misread(self, text: str) -> str | None:
        """For text that is mostly numbers, the cell to blame, even in a dropped row."""
        whole, used = self._whole[text], self.value(text)
        if not (isinstance(whole, Factor) and isinstance(used, Factor) and used.origin == "text"):
            return None
        cell = misread_number(used)
        return cell if cell is None else misread_number(whole) or cell

    def predictor(self, text: str) -> Value:
        """A variable for a model matrix."""
        value = self.value(text)
        if isinstance(value, Numbers):
            return as_factor(value) if value.logical and value.values.ndim == 1 else value
        if value.origin == "dates":
            raise DataError(f"{text} {DATES_NEED_A_UNIT}.")
        if len(value.labels) < 2:
            raise DataError(
                f"The factor {text} has only one level ({value.names[0]}) in the rows used, so it "
                "has no effect to estimate. Remove it from the formula."
                + dropped_rows(self.gap_counts, int(self.incomplete.sum()))
            )
        if (cell := self.misread(text)) is not None:
            warn(
                f"{text} is text that looks like numbers (it has the cell {cell!r}), so it is a "
                f"factor with {len(value.labels)} levels. Convert it with pandas.to_numeric, "
                "where errors='coerce' makes any cell that is not a number missing; or write "
                f"factor({text}) if that is what you mean.",
                DataWarning,
            )
            self._factors[text] = replace(value, origin="factor")  # one warning is enough
        return value
