"""A model's design: its matrices on the rows in use, and the recipe for them on new data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, ClassVar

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
from mixedformula.formula.matrix import Blueprint, independent_columns, make_blueprint
from mixedformula.formula.syntax.bars import Bar
from mixedformula.formula.syntax.deparse import deparse, plain_name
from mixedformula.formula.syntax.model_formula import Formula, formula_for
from mixedformula.formula.syntax.terms import Terms
from mixedformula.formula.syntax.tree import Node


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """One random-effects term. `values`, of shape (n, d), has a column for each of its effects."""

    bar: Bar
    group: Grouping
    blueprint: Blueprint
    values: Floats

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the term's effects, such as "(Intercept)"."""
        return self.blueprint.names


@dataclass(frozen=True, eq=False)
class Recipe:
    """What a fit keeps in order to build its fixed-effects matrix and offset on new data.

    Attributes
    ----------
    fixed : Blueprint
        The fixed effects, before aliased columns are dropped.
    kept : list of int
        The positions of the columns that are not aliased.
    state : dict
        What the transformations learned, and each column's levels.
    offset : str or bool
        The column that `offset=` named, or whether it was an array.
    offset_mean : float
        The mean of the argument `offset=`, without any offset() terms.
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
        """Return an evaluator that gives new data the meaning that the fitted data had."""
        return Evaluator(table, source, self.functions, self.state, fitted_calls=self.user_calls)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names of the fixed-effects columns that are not aliased."""
        return tuple(self.fixed.names[j] for j in self.kept)

    @cached_property
    def index(self) -> pd.Index:
        """The `names` as a pandas Index, cached since making one is slower than a small refit."""
        return pd.Index(self.names)


@dataclass(frozen=True, eq=False)
class Design:
    """The response and the matrices of a model, on the rows that its fit uses.

    Attributes
    ----------
    X : ndarray of shape (n, p)
        The fixed-effects matrix, without aliased columns.
    y : ndarray of shape (n,) or (n, k)
        The response; for a factor, its codes into `response_levels`.
    response_is_text : bool
        Whether those levels are in alphabetical order, rather than in one that the user declared.
    offset : ndarray or None
        The sum of the argument `offset=` and the formula's offset() terms.
    terms : tuple of RandomTerm
        The random-effects terms, in lme4's order.
    rows, missing_rows : ndarray
        Positions in the table of the rows in use, and of those dropped for missing values.
    gap_counts : dict
        The number of missing values of each variable that has any.
    excluded : tuple of ndarray, or None
        Under ``na_action="exclude"``, the subset's positions and which of them are in use.
    residual_values : dict
        The value of each variable that a residual structure names, by its text.
    residual_groups : Grouping or None
        The groups of a correlation structure, for rows that were laid out after the fit. If it is
        None, they are read from the structure's form.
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
    residual_values: Mapping[str, Value] = field(default_factory=dict, kw_only=True)
    residual_groups: Grouping | None = field(default=None, kw_only=True)

    # Whether the attributes with a value for each row are there; see `DesignWithoutRows`.
    has_rows: ClassVar[bool] = True

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the columns of X."""
        return self.recipe.names

    @property
    def nobs(self) -> int:
        """The number of rows in use."""
        return len(self.y)

    @property
    def n_missing(self) -> int:
        """The number of rows that were dropped for missing values."""
        return len(self.missing_rows)

    @property
    def is_weighted(self) -> bool:
        """Whether rows have weights, or numbers of trials."""
        return self.weights is not None or self.y.ndim == 2

    @property
    def offset_mean(self) -> float:
        """The mean of the total offset, or 0 if there is none."""
        return 0.0 if self.offset is None else float(self.offset.mean())

    def random_columns(self) -> list[Floats]:
        """Return each random term's columns, of shape (n, d)."""
        return [term.values for term in self.terms]

    def split_by_term(self, columns: Floats) -> list[Floats]:
        """Split a matrix that has all the random terms' columns side by side, term by term."""
        ends = accumulate((len(term.columns) for term in self.terms), initial=0)
        return [columns[:, start:stop] for start, stop in pairwise(ends)]

    def variance_of_fixed_part(self, beta: Floats) -> float:
        """Return the sample variance of X beta over the rows."""
        fixed = self.X @ beta
        centred = fixed - fixed.mean()
        return float(centred @ centred) / (self.nobs - 1)

    @property
    def dropped(self) -> tuple[str, ...]:
        """The names of the fixed-effects columns that were dropped as aliased."""
        kept = set(self.recipe.kept)
        return tuple(name for j, name in enumerate(self.recipe.fixed.names) if j not in kept)

    @cached_property
    def index(self) -> pd.Index:
        """The data's index on the rows in use."""
        index = self.table.index
        return index if np.array_equal(self.rows, np.arange(len(index))) else index[self.rows]

    def _padded(self, values: Floats) -> tuple[Floats, pd.Index]:
        """Return values for the rows in use, with NaN in any excluded rows, and their index."""
        if self.excluded is None:
            return values, self.index.view()
        candidates, kept = self.excluded
        padded = np.full((len(candidates), *values.shape[1:]), np.nan)
        padded[kept] = values
        return padded, self.table.index[candidates]

    def pad(self, values: Floats) -> pd.Series:
        """Return one value per row in use as a Series on the data's index.

        Under ``na_action="exclude"``, the rows that were dropped are included, with NaN.
        """
        return pd.Series(*self._padded(values))

    def pad_columns(self, values: Floats, columns: pd.Index) -> pd.DataFrame:
        """Return a matrix with one row per row in use as a DataFrame, padded as by `pad`."""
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
    parse: Callable[[str, list[str]], Formula] = formula_for,
    residual_variables: Mapping[str, Node] | None = None,
) -> Design:
    """Make the design of a formula on some data; the arguments are those of `lmer`.

    When the data are a sample of a larger set, `state` is what the transformations learned from
    the whole set, and `columns` is a matrix with the same cross-products as the whole set's X.
    `parse` reads the formula, given the data's columns. A row is dropped if it lacks one of the
    `residual_variables`, as it is if it lacks one of the formula's.
    """
    table = snapshot(data)
    parsed = parse(formula, table.names)
    functions = checked_functions(functions)
    arguments = {"weights": weights, "offset": offset, "subset": subset}
    frame = Frame(parsed, table, arguments, na_action, functions, state, residual_variables)
    warn_of_common_mistakes(parsed, frame.value)
    design = assemble_design(parsed, without_response(parsed), frame, contrasts, offset, columns)
    if not residual_variables:
        return design
    return replace(design, residual_values={text: frame.value(text) for text in residual_variables})


def assemble_design(
    parsed: Formula, fixed: Terms, frame: Frame, contrasts: Any, offset: Any, columns: Floats | None
) -> Design:
    """Return the design for a model frame, and warn of aliased columns and likely mistakes.

    `fixed` has the fixed terms to use. `contrasts`, `offset` and `columns` are as they were given
    to `build_design`.
    """
    y, response_levels = _response(parsed.response, frame)
    chosen = _contrasts_by_variable(contrasts, fixed, frame)
    blueprint, X = _model_matrix(fixed, frame, chosen)
    kept = _unaliased_columns(
        X if columns is None else columns, parsed.column_parameters(blueprint)
    )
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


def _unaliased_columns(X: Floats, parameter_of_column: Ints) -> list[int]:
    """Return the positions of the columns of X that are not aliased with earlier ones.

    In a nonlinear model, only columns that add to the same parameter can be aliased.
    """
    if not parameter_of_column.any():
        return independent_columns(X)
    kept: list[int] = []
    for parameter in np.unique(parameter_of_column):
        columns = np.flatnonzero(parameter_of_column == parameter)
        kept += [int(columns[j]) for j in independent_columns(X[:, columns])]
    return sorted(kept)


def checked_functions(functions: Any) -> dict[str, Callable[..., Any]]:
    """Return the argument `functions=` as a dict, after checking that it holds callables."""
    if functions is None:
        return {}
    if not (isinstance(functions, Mapping) and all(map(callable, functions.values()))):
        raise MixedFormulaError("functions must map names to callables, as in {'logit': logit}.")
    return dict(functions)


def _response(text: str, frame: Frame) -> tuple[Floats, tuple[str, ...] | None]:
    """Return the response's numbers and None, or for a factor its codes and its levels' names."""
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
    """Return the argument `contrasts=` with each key replaced by its variable's text.

    Raises DataError if a key is not a factor among the fixed effects.
    """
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
    if unknown := contrasts.keys() - factors.keys():
        key = next(iter(unknown))
        raise DataError(
            f"contrasts names {key!r}, which is not a factor among the fixed effects. "
            f"The factors are: {', '.join(dict.fromkeys(factors.values())) or 'none'}."
        )
    return {factors[key]: value for key, value in contrasts.items()}


def _model_matrix(
    terms: Terms, frame: Frame, contrasts: Mapping[str, Any]
) -> tuple[Blueprint, Floats]:
    """Return the blueprint of some terms' model matrix, and that matrix on the rows in use."""
    used = dict.fromkeys(name for term in terms.terms for name in term)
    values = {text: frame.predictor(text) for text in used}
    blueprint = make_blueprint(terms, values, len(frame.rows), contrasts)
    with np.errstate(over="ignore", invalid="ignore"):
        matrix = blueprint.matrix(values, len(frame.rows))
    for j, k in enumerate(blueprint.assign):
        if k and len(terms.terms[k - 1]) > 1:  # a product can overflow
            check_finite(blueprint.names[j], matrix[:, j])
    return blueprint, matrix


def total_offset(
    fixed: Terms, value: Callable[[str], Value], argument: Floats | None
) -> Floats | None:
    """Return the sum of the formula's offset() terms and the argument, or None for neither.

    `value` returns a variable's value, given its text.
    """
    total = argument
    for text in fixed.offsets:
        term = value(text)
        if not isinstance(term, Numbers) or term.values.size != len(term):
            raise DataError(f"{text} must be one column of numbers.")
        total = term.values.ravel() + (0.0 if total is None else total)
    return total


def _random_terms(formula: Formula, frame: Frame) -> tuple[RandomTerm, ...]:
    """Return the random-effects terms in lme4's order, by decreasing number of levels.

    If they must be sorted, terms with equal numbers of levels are reversed, as they are in lme4.
    """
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
        if any(
            same_term(bar, other.bar) and bar.structure == other.bar.structure for other in terms
        ):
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
    """Return whether two bars have the same effects for the same groups, however written."""

    def essence(bar: Bar) -> tuple[Any, ...]:
        return set(bar.factors), bar.effects.intercept, set(map(frozenset, bar.effects.terms))

    return essence(first) == essence(second)
