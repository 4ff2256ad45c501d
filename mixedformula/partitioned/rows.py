"""A partition's rows: which of them a fit uses, and their part of its matrices."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mixedformula._types import Floats, Ints
from mixedformula.errors import DataError, MixedFormulaWarning, quietly
from mixedformula.formula import Design, snapshot
from mixedformula.formula.data.values import Factor, Numbers
from mixedformula.formula.design import total_offset
from mixedformula.formula.frame import Frame, NoRowsError
from mixedformula.formula.newdata import Builder
from mixedformula.formula.row_values import offset_or_zero, term_contribution
from mixedformula.formula.syntax.deparse import deparse
from mixedformula.partitioned.learning import Reading, check_by_row, first_of_each
from mixedformula.partitioned.passes import stacked


def frame_of(reading: Reading, rows: pd.DataFrame) -> Frame | NoRowsError:
    """The model frame; or the error, with its counts, if the partition has no row to use."""
    options = reading.options
    try:
        return Frame(
            reading.formula,
            snapshot(rows),
            options.by_row(),
            options.na_action,
            options.functions,
            reading.state,
        )
    except NoRowsError as error:
        return error
    except DataError as error:
        error.add_note("Any count of rows is that of one partition.")
        raise


@dataclass(frozen=True)
class Survey:
    """Usable rows that have every level, with any warnings and why any partition had none."""

    sample: pd.DataFrame
    warnings: dict[str, type[MixedFormulaWarning]]
    emptiness: str = "The data have no rows."


def _telling_rows(reading: Reading, frame: Frame) -> Ints:
    """One row for each level, each group, and each of a column's first three values."""
    evaluator, used = frame.evaluator, frame.rows
    values = {text: evaluator.variable(node) for text, node in reading.formula.variables.items()}
    groups = {tuple(map(deparse, bar.factors)) for bar in reading.formula.bars}
    picks = [first_of_each([values[text].take(used) for text in own]) for own in groups]
    for value in [*values.values(), *evaluator.columns.values()]:
        if isinstance(value, Factor) or (value.logical and value.values.ndim == 1):
            picks.append(first_of_each([value.take(used)]))
        elif value.values.ndim == 1:
            own = value.values[used]
            low, high = own.argmin(), own.argmax()
            picks.append(np.array([low, high, ((own > own[low]) & (own < own[high])).argmax()]))
    return used[np.unique(np.concatenate(picks))]


def survey(reading: Reading, rows: pd.DataFrame) -> Survey:
    """That of one partition."""
    with quietly() as held:
        frame = frame_of(reading, rows)
        if isinstance(frame, NoRowsError):
            return Survey(rows.iloc[:0], dict(held), str(frame))
        check_by_row(reading, rows)
    return Survey(rows.iloc[_telling_rows(reading, frame)], dict(held))


def merge_surveys(reading: Reading, parts: Sequence[Survey]) -> Survey:
    """That of them all, with the first partition's warnings that has any."""
    with quietly():
        rows = stacked([part.sample for part in parts])
        if len(rows):  # a column can be constant in each partition, and vary only here
            check_by_row(reading, rows)
        frame = frame_of(reading, rows)
    rows = rows if isinstance(frame, NoRowsError) else rows.iloc[_telling_rows(reading, frame)]
    warnings = next((part.warnings for part in parts if part.warnings), {})
    return Survey(rows, warnings, max((part.emptiness for part in parts), key=len))


class PartitionRows:
    """The rows in use of one partition, under a design that was made from all of them."""

    def __init__(self, design: Design, frame: Frame) -> None:
        self.design, self.frame, self.weights = design, frame, frame.weights
        self.builder = Builder(frame.evaluator, frame.rows)

    @cached_property
    def offset(self) -> Floats | float:
        """The whole of it."""
        total = total_offset(self.design.recipe.fixed.terms, self.frame.value, self.frame.offset)
        return offset_or_zero(total)

    @cached_property
    def y(self) -> Floats:
        """The response."""
        value = self.frame.value(self.design.formula.response)
        if not isinstance(value, Numbers):
            raise DataError(
                f"The response {self.design.formula.response} is not numeric. Convert it."
            )
        return value.values.ravel()

    @cached_property
    def X(self) -> Floats:
        """With its aliased columns."""
        return self.builder.matrix(self.design.recipe.fixed)

    @cached_property
    def values(self) -> list[Floats]:
        """Each term's columns."""
        return [self.builder.matrix(term.blueprint) for term in self.design.terms]

    @cached_property
    def codes(self) -> list[Ints]:
        """Each term's levels."""
        found: dict[str, Any] = {}
        for term in self.design.terms:
            if term.group.name not in found:
                found[term.group.name] = own = self.builder.codes(term, allow_new_levels=True)
                if (own < 0).any():
                    raise DataError(
                        f"{term.group.name} has a level that an earlier pass did not see, so the "
                        "data have changed. Persist them, or write them to files, and fit again."
                    )
        return [found[term.group.name] for term in self.design.terms]

    def fitted(self, beta: Floats, effects: list[Floats]) -> Floats:
        """With every random effect."""
        total = self.X[:, self.design.recipe.kept] @ beta + self.offset
        for values, codes, own in zip(self.values, self.codes, effects, strict=True):
            total += term_contribution(values, own, codes)
        return total
