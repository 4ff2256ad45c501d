"""A model's design: its matrices on the rows in use, and the record that remakes them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mixedformula._types import Bools, Floats, Ints
from mixedformula.errors import (
    DataError,
    MixedFormulaError,
    MixedFormulaWarning,
    RankDeficiencyWarning,
    warn,
)
from mixedformula.formula.common_mistakes import (
    warn_of_ar1,
    warn_of_common_mistakes,
    warn_of_order,
    without_response,
)
from mixedformula.formula.data import DataTable, snapshot
from mixedformula.formula.data.rows import check_finite
from mixedformula.formula.data.values import Factor, Numbers, Value
from mixedformula.formula.evaluation.bases import State
from mixedformula.formula.evaluation.evaluator import Evaluator
from mixedformula.formula.evaluation.operators import DATES_NEED_A_UNIT
from mixedformula.formula.evaluation.other_rows import FittedCall
from mixedformula.formula.frame import Frame
from mixedformula.formula.grouping import Grouping
from mixedformula.formula.matrix import Blueprint, draw_up, independent_columns
from mixedformula.formula.syntax.bars import Bar
from mixedformula.formula.syntax.deparse import deparse, plain_name
from mixedformula.formula.syntax.model_formula import Formula, formula_for
from mixedformula.formula.syntax.terms import Terms


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """One random-effects term; `values` has a row for each row and a column for each effect."""

    bar: Bar
    group: Grouping
    blueprint: Blueprint
    values: Floats

    @property
    def columns(self) -> tuple[str, ...]:
        """The effects' names."""
        return self.blueprint.names


@dataclass(frozen=True, eq=False)
class Recipe:
    """What new data need, besides the formula and the random terms.

    Attributes
    ----------
    fixed : Blueprint
        The fixed effects, before aliased columns are dropped.
    kept : list of int
        The columns that stay.
    state : dict
        What the transformations learned, and each column's levels.
    offset : str or bool
        The column that `offset=` named, or whether it was an array.
    offset_mean : float
        That argument's mean.
    user_calls : dict
        The arguments and result of each call of a user's function in the fit.
    """

    fixed: Blueprint
    kept: list[int]
    state: dict[str, State]
    offset: str | bool
    offset_mean: float
    functions: Mapping[str, Callable[..., Any]]
    user_calls: Mapping[str, FittedCall]

    def evaluator(self, table: DataTable, source: str) -> Evaluator:
        """An evaluator that gives new data the meaning that the fitted data had."""
        return Evaluator(table, source, self.functions, self.state, fitted_calls=self.user_calls)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The columns that stay."""
        return tuple(self.fixed.names[j] for j in self.kept)

    @cached_property
    def index(self) -> pd.Index:
        """The same for pandas, which takes longer to make one than a small refit does."""
        return pd.Index(self.names)


@dataclass(frozen=True, eq=False)
class Design:
    """The matrices of a model.

    Attributes
    ----------
    X : ndarray of shape (n, p)
        Without aliased columns.
    y : ndarray of shape (n,) or (n, k)
        For a factor, codes into `response_levels`.
    response_is_text : bool
        Whether those levels are in alphabetical order, rather than in one that the user declared.
    offset : ndarray or None
        The sum of the argument and the formula's terms.
    terms : tuple of RandomTerm
        In lme4's order.
    rows, missing_rows : ndarray
        Positions in the table of the rows in use, and of those dropped for missing values.
    gap_counts : dict
        The number of missing values of each variable that has any.
    excluded : tuple of ndarray, or None
        Under ``na_action="exclude"``, the subset's positions and which of them are in use.
    """

    formula: Formula
    table: DataTable
    recipe: Recipe
    X: Floats
    y: Floats
    response_levels: tuple[str, ...] | None
    response_is_text: bool
    weights: Floats | None
    offset: Floats | None
    terms: tuple[RandomTerm, ...]
    rows: Ints
    missing_rows: Ints
    gap_counts: Mapping[str, int]
    n_zero_weight: int
    excluded: tuple[Ints, Bools] | None

    @property
    def names(self) -> tuple[str, ...]:
        """The columns of X."""
        return self.recipe.names

    @property
    def nobs(self) -> int:
        """The number of rows in use."""
        return len(self.y)

    @property
    def n_missing(self) -> int:
        """The number dropped for missing values."""
        return len(self.missing_rows)

    @property
    def is_weighted(self) -> bool:
        """Whether rows have weights, or numbers of trials."""
        return self.weights is not None or self.y.ndim == 2

    @property
    def offset_mean(self) -> float:
        """That of the whole offset."""
        return 0.0 if self.offset is None else float(self.offset.mean())

    @property
    def dropped(self) -> tuple[str, ...]:
        """The aliased columns."""
        kept = set(self.recipe.kept)
        return tuple(name for j, name in enumerate(self.recipe.fixed.names) if j not in kept)

    @cached_property
    def index(self) -> pd.Index:
        """The data's index on the rows in use."""
        index = self.table.index
        return index if np.array_equal(self.rows, np.arange(len(index))) else index[self.rows]

    def _padded(self, values: Floats) -> tuple[Floats, pd.Index]:
        if self.excluded is None:
            return values, self.index.view()
        candidates, kept = self.excluded
        padded = np.full((len(candidates), *values.shape[1:]), np.nan)
        padded[kept] = values
        return padded, self.table.index[candidates]

    def pad(self, values: Floats) -> pd.Series:
        """A value for each row in use, with the data's index; excluded rows get NaN."""
        return pd.Series(*self._padded(values))

    def pad_columns(self, values: Floats, columns: pd.Index) -> pd.DataFrame:
        """The same for several columns."""
        return pd.DataFrame(*self._padded(values), columns)


def build_design(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    na_action: str = "omit",
    functions: Mapping[str, Callable[..., Any]] | None = None,
    state: dict[str, State] | None = None,
    columns: Floats | None = None,
) -> Design:
    """Make the design of a formula on some data; the arguments are those of `lmer`.

    For a sample of larger data, `state` is what transformations learned from the whole, and
    `columns` is a matrix with the cross-products of the whole's X.
    """
    table = snapshot(data)
    parsed = formula_for(formula, table.names)
    functions = checked_functions(functions)
    arguments = {"weights": weights, "offset": offset, "subset": subset}
    frame = Frame(parsed, table, arguments, na_action, functions, state)
    warn_of_common_mistakes(parsed, frame.value)
    return assemble_design(parsed, without_response(parsed), frame, contrasts, offset, columns)


def assemble_design(
    parsed: Formula, fixed: Terms, frame: Frame, contrasts: Any, offset: Any, columns: Floats | None
) -> Design:
    """The matrices of a model frame."""
    y, response_levels = _response(parsed.response, frame)
    chosen = _contrasts_by_variable(contrasts, fixed, frame)
    blueprint, X = _model_matrix(fixed, frame, chosen)
    owners, whole = parsed.owners(blueprint), X if columns is None else columns
    if owners.any():
        parts = (np.flatnonzero(owners == k) for k in np.unique(owners))
        kept = sorted(int(own[j]) for own in parts for j in independent_columns(whole[:, own]))
    else:
        kept = independent_columns(whole)
    recipe = Recipe(
        blueprint,
        kept,
        frame.evaluator.state,
        offset if isinstance(offset, str) else offset is not None,
        0.0 if frame.offset is None else float(frame.offset.mean()),
        frame.evaluator.functions,
        frame.evaluator.user_calls,
    )
    design = Design(
        formula=parsed,
        table=frame.evaluator.table,
        recipe=recipe,
        X=X if len(kept) == X.shape[1] else X[:, kept],
        y=y,
        response_levels=response_levels,
        response_is_text=bool(response_levels) and frame.factor(parsed.response).origin == "text",
        weights=frame.weights,
        offset=total_offset(fixed, frame.value, frame.offset),
        terms=_random_terms(parsed, frame),
        rows=frame.rows,
        missing_rows=frame.candidates[frame.incomplete],
        gap_counts=frame.gap_counts,
        n_zero_weight=frame.n_zero_weight,
        excluded=(frame.candidates, frame.kept) if frame.na_action == "exclude" else None,
    )
    blueprints = [blueprint, *(term.blueprint for term in design.terms)]
    warn_of_order(blueprints, frame, chosen)
    for term in design.terms:
        warn_of_ar1(term.bar, term.blueprint)
    if dropped := design.dropped:
        warn(
            f"The fixed-effect model matrix is rank deficient, so {', '.join(dropped)} "
            f"{'is' if len(dropped) == 1 else 'are'} dropped: a combination of earlier columns. "
            "Remove redundant terms, or check for empty cells.",
            RankDeficiencyWarning,
        )
    return design


def checked_functions(functions: Any) -> dict[str, Callable[..., Any]]:
    """The user's functions, by name."""
    if functions is None:
        return {}
    if not (isinstance(functions, Mapping) and all(map(callable, functions.values()))):
        raise MixedFormulaError("functions must map names to callables, as in {'logit': logit}.")
    return dict(functions)


def _response(text: str, frame: Frame) -> tuple[Floats, tuple[str, ...] | None]:
    value = frame.value(text)
    if isinstance(value, Numbers):
        values = value.values
        return np.array(values.ravel() if values.size == len(values) else values), None
    if value.origin == "dates":
        raise DataError(f"The response {text} {DATES_NEED_A_UNIT}.")
    if len(value.labels) > 2 and (cell := frame.misread(text)) is not None:
        raise DataError(
            f"The response {text} is text, not numbers: it has the cell {cell!r}. Read the file "
            "with decimal= or na_values= set, or convert it with pandas.to_numeric, where "
            "errors='coerce' makes any cell that is not a number missing."
        )
    return value.codes.astype(float), tuple(value.names)


def _contrasts_by_variable(contrasts: Any, fixed: Terms, frame: Frame) -> dict[str, Any]:
    if contrasts is None:
        return {}
    if not isinstance(contrasts, Mapping):
        raise MixedFormulaError("contrasts must be a dict, such as {'f': 'contr.sum'}.")
    factors = {
        key: text
        for text in dict.fromkeys(name for term in fixed.terms for name in term)
        if isinstance(frame.predictor(text), Factor)
        for key in (plain_name(fixed.variables[text]), text)
    }
    for key in contrasts.keys() - factors.keys():
        raise DataError(
            f"contrasts names {key!r}, which is not a factor among the fixed effects. "
            f"The factors are: {', '.join(dict.fromkeys(factors.values())) or 'none'}."
        )
    return {factors[key]: value for key, value in contrasts.items()}


def _model_matrix(
    terms: Terms, frame: Frame, contrasts: Mapping[str, Any]
) -> tuple[Blueprint, Floats]:
    used = dict.fromkeys(name for term in terms.terms for name in term)
    values = {text: frame.predictor(text) for text in used}
    blueprint = draw_up(terms, values, len(frame.rows), contrasts)
    with np.errstate(over="ignore", invalid="ignore"):
        matrix = blueprint.matrix(values, len(frame.rows))
    for j, k in enumerate(blueprint.assign):
        if k and len(terms.terms[k - 1]) > 1:  # a product can overflow
            check_finite(blueprint.names[j], matrix[:, j])
    return blueprint, matrix


def total_offset(
    fixed: Terms, value: Callable[[str], Value], given: Floats | None
) -> Floats | None:
    """The formula's offset() terms, added to the argument."""
    total = given
    for text in fixed.offsets:
        own = value(text)
        if not isinstance(own, Numbers) or own.values.size != len(own):
            raise DataError(f"{text} must be one column of numbers.")
        total = own.values.ravel() + (0.0 if total is None else total)
    return total


def _random_terms(formula: Formula, frame: Frame) -> tuple[RandomTerm, ...]:
    groups: dict[str, Grouping] = {}
    terms: list[RandomTerm] = []
    for bar in formula.bars:
        if (name := bar.group) not in groups:
            groups[name] = Grouping.of(name, [frame.factor(deparse(node)) for node in bar.factors])
        term = RandomTerm(bar, groups[name], *_model_matrix(bar.effects, frame, {}))
        if bar.split and len(term.columns) > 1:
            warn(
                f"The double bar leaves the {len(term.columns)} columns of {bar.text} correlated, "
                "as in lme4. For uncorrelated effects, write diag(... | group).",
                MixedFormulaWarning,
            )
        if any(same_term(bar, t.bar) and bar.structure == t.bar.structure for t in terms):
            warn(
                f"The formula has the term {bar.text} twice, so only the sum of the two variances "
                "means anything. Remove one.",
                RankDeficiencyWarning,
            )
        terms.append(term)
    levels = [term.group.n_levels for term in terms]
    if levels != sorted(levels, reverse=True):
        terms = sorted(terms, key=lambda term: term.group.n_levels)[::-1]
    return tuple(terms)


def same_term(first: Bar, second: Bar) -> bool:
    """Whether two bars have the same effects for the same groups, however they are written."""

    def essence(bar: Bar) -> tuple[Any, ...]:
        return set(bar.factors), bar.effects.intercept, set(map(frozenset, bar.effects.terms))

    return essence(first) == essence(second)
