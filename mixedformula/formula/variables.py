"""Other views of a design's fixed effects, for hypotheses and marginal means."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from mixedformula._types import Bools, Floats, Ints
from mixedformula.formula.contrasts import indicators
from mixedformula.formula.data.values import Factor, Value, as_factor
from mixedformula.formula.design import Design
from mixedformula.formula.evaluation.evaluator import Evaluator, builtin_name
from mixedformula.formula.matrix import Blueprint
from mixedformula.formula.syntax.tree import FunctionCall, Name, Node, bare, walk
from mixedformula.formula.without_rows import DesignWithoutRows

_FACTOR_MAKERS = {"factor", "as.factor", "ordered", "relevel", "interaction", "C"}
_MATRIX_MAKERS = {"scale", "poly", "ns", "bs", "cbind", "dummy"}


def _evaluator(design: Design) -> Evaluator:
    recipe = design.recipe
    return Evaluator(design.table, design.formula.source, recipe.functions, recipe.state)


def _variables(design: Design) -> dict[str, Value]:
    """The fixed terms' variables on the fitted rows."""
    blueprint, evaluator, found = design.recipe.fixed, _evaluator(design), {}
    for text in {name for term in blueprint.terms.terms for name in term}:
        value = evaluator.variable(blueprint.terms.variables[text]).take(design.rows)
        levels = blueprint.levels.get(text)
        found[text] = value if levels is None else as_factor(value).extending(levels)
    return found


def with_aliased_columns(design: Design) -> Floats:
    """X before any column was dropped. With no rows, these views have just its cross-products."""
    if isinstance(design, DesignWithoutRows):
        return design.digest.fixed[:, 1 : 1 + len(design.recipe.fixed.names)]
    if not design.dropped:
        return design.X
    return design.recipe.fixed.matrix(_variables(design), len(design.rows))


def fixed_columns(design: Design) -> Floats:
    """X itself."""
    rowless = isinstance(design, DesignWithoutRows)
    return with_aliased_columns(design)[:, design.recipe.kept] if rowless else design.X


def overparameterized(design: Design) -> tuple[Floats, Ints, Bools]:
    """X with a column for every level of every factor.

    Also each column's term, and whether treatment contrasts would keep it.
    """
    wide, assign, kept = every_level(design)
    if isinstance(design, DesignWithoutRows):
        return design.digest.fixed[:, -len(assign) :], assign, kept
    return wide.matrix(_variables(design), len(design.rows)), assign, kept


def every_level(design: Design) -> tuple[Blueprint, Ints, Bools]:
    """The same as a blueprint."""
    blueprint, levels = design.recipe.fixed, design.recipe.fixed.levels
    assign, kept, codings = [0] * blueprint.terms.intercept, [True] * blueprint.terms.intercept, []
    for k, (term, own) in enumerate(zip(blueprint.terms.terms, blueprint.codings, strict=True)):
        full = [
            indicators(Factor(np.empty(0, np.int64), levels[name])) if name in levels else coding
            for name, coding in zip(term, own, strict=True)
        ]
        flags = [
            [j > 0 or len(old.suffixes) == len(new.suffixes) for j in range(len(new.suffixes))]
            for old, new in zip(own, full, strict=True)
        ]
        kept += [all(choice) for choice in product(*reversed(flags))]
        assign += [k + 1] * (len(kept) - len(assign))
        codings.append(full)
    wide: Blueprint = replace(blueprint, codings=codings, names=("",) * len(assign))
    return wide, np.array(assign), np.array(kept)


def matrix_variables(design: Design) -> list[str]:
    """The fixed part's variables that R holds as matrices, though they may have one column."""

    def is_matrix(node: Node) -> bool:
        name = builtin_name(node.function) if isinstance(node, FunctionCall) else ""
        return name in _MATRIX_MAKERS or (
            name != "as.numeric" and any(map(is_matrix, node.children))
        )

    fixed = design.recipe.fixed
    return [
        text
        for term, codings in zip(fixed.terms.terms, fixed.codings, strict=True)
        for text, coding in zip(term, codings, strict=True)
        if len(coding.suffixes) > 1 or is_matrix(fixed.terms.variables[text])
    ]


def fitted_column(design: Design, name: str) -> Value:
    """One of the data's columns on the fitted rows."""
    return _evaluator(design).evaluate(Name(name)).take(design.rows)


def columns_in(design: Design, variables: Iterable[str]) -> list[Name]:
    """The data's columns that some variables of the fixed part use."""
    nodes = (node for text in variables for node in walk(design.recipe.fixed.terms.variables[text]))
    names = (node for node in nodes if isinstance(node, Name))
    return [name for name in dict.fromkeys(names) if f"column {name.name}" in design.recipe.state]


def reference_values(design: Design) -> dict[str, pd.Index]:
    """For each column in the fixed part: its levels, as a CategoricalIndex, or else its mean.

    As in emmeans, a number with only two values, or inside factor(), keeps its values.
    """
    means = {}
    if isinstance(design, DesignWithoutRows):
        means, design = design.digest.means, design.sample
    fixed = design.recipe.fixed.terms
    variables = [text for term in (*fixed.terms, fixed.offsets) for text in term]
    as_labels = {
        bare(operand)
        for text in variables
        for call in walk(fixed.variables[text])
        if isinstance(call, FunctionCall) and call.function in _FACTOR_MAKERS
        for operand in call.operands
    }
    found = {}
    for column in columns_in(design, variables):
        value = fitted_column(design, column.name)
        found[column.name] = labels = as_factor(value).used().labels
        if isinstance(value, Factor):
            found[column.name] = pd.CategoricalIndex(labels, labels)
        elif column not in as_labels and len(labels) > 2:
            found[column.name] = pd.Index([means.get(column.name, np.nanmean(value.values))])
    return found
