"""A fitted design's columns on new data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mixedformula._types import Bools, Floats, Ints
from mixedformula.errors import DataError, FormulaError
from mixedformula.formula.data import snapshot
from mixedformula.formula.data.rows import check_finite, row_numbers
from mixedformula.formula.data.values import Factor, Value, as_factor, label_names
from mixedformula.formula.design import Design, RandomTerm, same_term, total_offset
from mixedformula.formula.evaluation.evaluator import Evaluator, UnknownColumnError
from mixedformula.formula.matrix import Blueprint
from mixedformula.formula.syntax.bars import Bar, separate
from mixedformula.formula.syntax.parser import parse_sides
from mixedformula.formula.syntax.tree import Node, Number


@dataclass(frozen=True, eq=False)
class NewDesign:
    """The matrices for new rows; `values` and `codes` have an entry for each chosen term.

    A code of -1 is a new level. Rows that are `missing` lack a value that they need.
    """

    X: Floats
    offset: Floats | None
    values: list[Floats]
    codes: list[Ints]
    missing: Bools
    index: pd.Index


class Builder:
    """A fit's columns on an evaluator's rows, or on those that are `chosen`."""

    def __init__(self, evaluator: Evaluator, chosen: Ints | None = None) -> None:
        self.evaluator, self.rows = evaluator, len(evaluator.table.index)
        self.chosen = None if chosen is None or len(chosen) == self.rows else chosen
        self.rows = self.rows if chosen is None else len(chosen)
        self.missing = np.zeros(self.rows, dtype=bool)

    def _value(self, node: Node) -> Value:
        value = self.evaluator.variable(node)
        return value if self.chosen is None else value.take(self.chosen)

    def variable(self, text: str, node: Node, levels: pd.Index | None) -> Value:
        """A factor with the fitted `levels`, or numbers."""
        value = self._value(node)
        self.missing |= value.missing
        if levels is not None:
            factor = as_factor(value).extending(levels)
            if len(factor.labels) > len(levels):
                raise DataError(
                    f"{text} has the new level {factor.names[len(levels)]!r}, which has no "
                    f"estimate. The fitted levels are {', '.join(label_names(levels[:12]))}."
                )
            return factor
        if isinstance(value, Factor):
            raise DataError(
                f"{text} was numeric in the fit, but is not in the new data. Convert it."
            )
        check_finite(text, value.values[~value.missing], new=True)
        return value

    def matrix(self, blueprint: Blueprint) -> Floats:
        """A model matrix."""
        terms = blueprint.terms
        values = {
            text: self.variable(text, terms.variables[text], blueprint.levels.get(text))
            for text in dict.fromkeys(name for term in terms.terms for name in term)
        }
        return blueprint.matrix(values, self.rows)

    def codes(self, term: RandomTerm, allow_new_levels: bool) -> Ints:
        """Each row's level, or -1."""
        factors = [as_factor(self._value(node)) for node in term.bar.factors]
        codes = term.group.codes_of(factors)
        if not allow_new_levels:
            absent = np.any([factor.missing for factor in factors], axis=0)
            self.missing |= absent
            for row in np.flatnonzero((codes < 0) & ~absent)[:1]:
                level = ":".join(factor.names[factor.codes[row]] for factor in factors)
                raise DataError(
                    f"{term.group.name} has the new level {level!r}. Pass allow_new_levels=True to "
                    "give new groups random effects of zero, or re_form='~0' for the population."
                )
        return codes


def new_design(
    design: Design,
    newdata: Any,
    *,
    terms: Sequence[int],
    allow_new_levels: bool = False,
    offset: Any = None,
    groups: bool = True,
    aliased: bool = False,
) -> NewDesign:
    """The fixed part and some random terms; only the columns that they use need be there.

    Without `groups` the terms get no codes; with `aliased`, X keeps the dropped columns.
    """
    table, recipe = snapshot(newdata), design.recipe
    builder = Builder(recipe.evaluator(table, design.formula.source))
    if offset is None and recipe.offset is True:
        raise DataError(
            "The fit was given its offset as an array, so pass offset= for the new rows."
        )
    if offset is None and recipe.offset:
        offset = recipe.offset
    given = None if offset is None else row_numbers("offset", offset, table)
    if given is not None:
        builder.missing |= np.isnan(given)
        check_finite("offset", given[~builder.missing], new=True)
        given = given.copy()
    fixed = recipe.fixed.terms
    total = total_offset(
        fixed, lambda text: builder.variable(text, fixed.variables[text], None), given
    )
    X = builder.matrix(recipe.fixed)[:, slice(None) if aliased else recipe.kept]
    try:
        values = [builder.matrix(design.terms[k].blueprint) for k in terms]
        codes = [builder.codes(design.terms[k], allow_new_levels) for k in terms if groups]
    except UnknownColumnError as error:
        if not groups:  # a prediction interval needs the columns even of the terms left out
            raise
        message, newline, place = str(error).partition("\n")
        raise UnknownColumnError(
            f"{message} Only the random effects need it: to predict for the population, pass "
            f"re_form='~0'.{newline}{place}"
        ) from None
    return NewDesign(X, total, values, codes, builder.missing, table.index)


def select_terms(design: Design, re_form: Any) -> list[int]:
    """The positions of the terms that a formula such as "~ (1 | g)" names; None means all."""
    chosen = select_columns(design, re_form)
    for k in (k for k, own in chosen.items() if not own.all()):
        raise FormulaError(
            f"re_form names only a part of {design.terms[k].bar.text}, whose effects vary "
            "together. Here it must name all of a term, or none of it."
        )
    return list(chosen)


def select_columns(design: Design, re_form: Any) -> dict[int, Bools]:
    """The same, with the columns that it names of each."""
    whole = {k: np.ones(len(term.columns), bool) for k, term in enumerate(design.terms)}
    if re_form is None:
        return whole
    if re_form is pd.NA or (isinstance(re_form, float) and np.isnan(re_form)):
        return {}
    usage = f"re_form must be '~0' or random terms such as '~ (1 | g)', not {re_form!r}."
    if not isinstance(re_form, str):
        raise FormulaError(usage)
    if re_form.strip().upper() == "NA":
        return {}
    *before, side = parse_sides(re_form)
    typed: list[Node] = []
    rest = None if side is None else separate(side, re_form, typed)
    if before not in ([], [None]) or not (rest is None or rest == Number(0, "0")):
        raise FormulaError(usage)
    chosen: dict[int, Bools] = {}
    for bar in (bar for node in typed for bar in design.formula.read_bar(node, re_form)):
        same = {k: whole[k] for k, term in enumerate(design.terms) if same_term(bar, term.bar)}
        for k, own in (same or _parts(design, bar)).items():
            chosen[k] = chosen.get(k, False) | own
    return dict(sorted(chosen.items()))


def _parts(design: Design, bar: Bar) -> dict[int, Bools]:
    """The columns, among all the terms for a bar's groups, that are the bar's."""
    wanted = set(map(frozenset, [*[()] * bar.effects.intercept, *bar.effects.terms]))
    found, seen = {}, set[frozenset[str]]()
    for k, term in enumerate(design.terms):
        blueprint = term.blueprint
        sets = [frozenset(((), *blueprint.terms.terms)[j]) for j in blueprint.assign]
        shared = wanted.intersection(sets) if set(term.bar.factors) == set(bar.factors) else set()
        # With an intercept a factor has other columns than without one.
        coded = any(own & blueprint.levels.keys() for own in shared)
        if shared and not (coded and bar.effects.intercept != blueprint.terms.intercept):
            found[k], seen = np.array([own in shared for own in sets]), seen | shared
    if seen != wanted:
        known = ", ".join(term.bar.text for term in design.terms)
        raise FormulaError(f"The model has no term {bar.text}. re_form can name {known}.")
    return found
