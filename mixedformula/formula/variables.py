"""Other forms of a design's fixed-effects matrix, for hypotheses and marginal means.

For a design without rows, each matrix here is a small stand-in whose columns have the same
cross-products as the real ones.
"""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from mixedformula._types import Bools, Floats, Ints
from mixedformula.formula.contrasts import indicators
from mixedformula.formula.data import snapshot
from mixedformula.formula.data.values import Factor, Numbers, Value, as_factor
from mixedformula.formula.design import Design
from mixedformula.formula.evaluation.centring import GroupCall, group_means
from mixedformula.formula.evaluation.evaluator import Evaluator, builtin_name, group_call
from mixedformula.formula.evaluation.operators import vector
from mixedformula.formula.matrix import Blueprint
from mixedformula.formula.syntax.tree import FunctionCall, Name, Node, bare, walk
from mixedformula.formula.without_rows import DesignWithoutRows

_FACTOR_MAKERS = {"factor", "as.factor", "ordered", "relevel", "interaction", "C"}
_MATRIX_MAKERS = {"scale", "poly", "ns", "bs", "cbind", "dummy"}


def _evaluator(design: Design) -> Evaluator:
    """Return an evaluator of the design's table, with the state that the fit learned."""
    recipe = design.recipe
    return Evaluator(design.table, design.formula.source, recipe.functions, recipe.state)


def _variables(design: Design) -> dict[str, Value]:
    """Return each variable of the fixed terms on the fitted rows, by its text."""
    blueprint = design.recipe.fixed
    evaluator = _evaluator(design)
    values = {}
    for text in {name for term in blueprint.terms.terms for name in term}:
        value = evaluator.variable(blueprint.terms.variables[text]).take(design.rows)
        levels = blueprint.levels.get(text)
        values[text] = value if levels is None else as_factor(value).extending(levels)
    return values


def with_aliased_columns(design: Design) -> Floats:
    """Return X as it was before any aliased column was dropped."""
    if isinstance(design, DesignWithoutRows):
        return design.digest.fixed[:, 1 : 1 + len(design.recipe.fixed.names)]
    if not design.dropped:
        return design.X
    return design.recipe.fixed.matrix(_variables(design), len(design.rows))


def fixed_columns(design: Design) -> Floats:
    """Return X, or for a design without rows a matrix with the same cross-products."""
    if isinstance(design, DesignWithoutRows):
        return with_aliased_columns(design)[:, design.recipe.kept]
    return design.X


def overparameterized(design: Design) -> tuple[Floats, Ints, Bools]:
    """Return X with an indicator column for every level of every factor.

    Each column's term and a mask of the columns that treatment contrasts would keep are returned
    with it, as by `every_level`.
    """
    wide, assign, kept = every_level(design)
    if isinstance(design, DesignWithoutRows):
        return design.digest.fixed[:, -len(assign) :], assign, kept
    return wide.matrix(_variables(design), len(design.rows)), assign, kept


def every_level(design: Design) -> tuple[Blueprint, Ints, Bools]:
    """Return the blueprint of X with an indicator column for every level of every factor.

    Each column's term (counted from 1, with 0 for the intercept) is returned with it, and a mask of
    the columns that treatment contrasts would keep.
    """
    blueprint = design.recipe.fixed
    levels = blueprint.levels
    assign = [0] if blueprint.terms.intercept else []
    kept = [True] if blueprint.terms.intercept else []
    codings = []
    for k, (term, fitted_codings) in enumerate(
        zip(blueprint.terms.terms, blueprint.codings, strict=True)
    ):
        full = [
            indicators(Factor(np.empty(0, np.int64), levels[name])) if name in levels else coding
            for name, coding in zip(term, fitted_codings, strict=True)
        ]
        is_kept = [
            [j > 0 or len(old.suffixes) == len(new.suffixes) for j in range(len(new.suffixes))]
            for old, new in zip(fitted_codings, full, strict=True)
        ]
        kept += [all(choice) for choice in product(*reversed(is_kept))]
        assign += [k + 1] * (len(kept) - len(assign))
        codings.append(full)
    wide: Blueprint = replace(blueprint, codings=codings, names=("",) * len(assign))
    return wide, np.array(assign), np.array(kept)


def matrix_variables(design: Design) -> list[str]:
    """Return the fixed part's variables that R holds as matrices, even of one column."""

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
    """Return a column of the data, or group means of the reference grid, on the fitted rows."""
    evaluator = _evaluator(design)
    for call in typical_group_calls(design):
        if call.means_name == name:
            return Numbers(group_means(evaluator, call)).take(design.rows)
    return evaluator.evaluate(Name(name)).take(design.rows)


def _fixed_variables(design: Design) -> list[Node]:
    """Return the variables of the fixed terms and the offsets."""
    fixed = design.recipe.fixed.terms
    return [fixed.variables[text] for term in (*fixed.terms, fixed.offsets) for text in term]


def _predictor_nodes(design: Design, nodes: Iterable[Node]) -> Iterator[Node]:
    """Yield expressions and their parts, but not what only serves to compute a group's mean."""
    for node in nodes:
        yield node
        call = group_call(node, design.recipe.functions)
        if call is None:
            yield from _predictor_nodes(design, node.children)
        elif call.subtracts:
            yield from _predictor_nodes(design, [call.x])


def _is_column(design: Design, node: Node) -> bool:
    """Return whether an expression is the name of a column, rather than a constant or a call."""
    return isinstance(node, Name) and f"column {node.name}" in design.recipe.state


def _used_as_labels(design: Design) -> set[Node]:
    """Return the expressions of which the fixed part makes factors, as with factor(x)."""
    return {
        bare(operand)
        for call in _predictor_nodes(design, _fixed_variables(design))
        if isinstance(call, FunctionCall) and call.function in _FACTOR_MAKERS
        for operand in call.operands
    }


def typical_group_calls(design: Design) -> list[GroupCall]:
    """Return the fixed part's calls with group means for which a reference grid has no groups.

    The grid has a column of group means for them instead, which is that of a typical group unless
    the user chooses it. Groups that are themselves fixed factors have their fitted means.
    """
    nodes = list(dict.fromkeys(_predictor_nodes(design, _fixed_variables(design))))
    calls = [call for node in nodes if (call := group_call(node, design.recipe.functions))]
    if not calls:
        return []
    fixed = design.recipe.fixed
    factors = _used_as_labels(design) | {fixed.terms.variables[text] for text in fixed.levels}
    factors |= {
        node
        for node in nodes
        if isinstance(node, Name) and design.recipe.state.get(f"column {node.name}")
    }
    return [
        call
        for call in calls
        if not factors.issuperset(node for node in walk(call.by) if _is_column(design, node))
    ]


def columns_in(design: Design, variables: Iterable[str]) -> list[Name]:
    """Return the columns of the reference grid that some variables of the fixed part use.

    These are columns of the data, except that ``group_mean(x, g)`` is a column by that name.
    """
    return _columns_of(design, [design.recipe.fixed.terms.variables[text] for text in variables])


def _columns_of(design: Design, nodes: list[Node]) -> list[Name]:
    """Return the columns of the reference grid that some expressions use, each once."""
    typical = typical_group_calls(design)
    names: list[Node] = []
    for node in _predictor_nodes(design, nodes):
        call = group_call(node, design.recipe.functions)
        if call is None:
            names += [node] if _is_column(design, node) else []
        elif call not in typical:
            names += [part for part in walk(call.by) if _is_column(design, part)]
        elif not call.subtracts:
            names.append(Name(call.means_name))
    return [name for name in dict.fromkeys(names) if isinstance(name, Name)]


def grid_columns(design: Design, evaluator: Evaluator) -> dict[str, Value]:
    """Return each column of the reference grid, by its name, on all the rows of an evaluator."""
    means = {call.means_name: call for call in typical_group_calls(design)}
    names = [column.name for column in _columns_of(design, _fixed_variables(design))]
    return {
        name: Numbers(group_means(evaluator, means[name]))
        if name in means
        else evaluator.evaluate(Name(name))
        for name in dict.fromkeys([*names, *means])
    }


def reference_values(design: Design) -> dict[str, pd.Index]:
    """Return the values that a reference grid takes for each column in the fixed part.

    A factor has its levels, as a CategoricalIndex, and a number has its mean.

    As in emmeans, a number with only two values, or inside factor(), keeps its values.
    """
    means = {}
    if isinstance(design, DesignWithoutRows):
        means, design = design.digest.means, design.sample
    as_labels = _used_as_labels(design)
    of_groups = {call.means_name for call in typical_group_calls(design)}
    values = {}
    for name, column in grid_columns(design, _evaluator(design)).items():
        value = column.take(design.rows)
        values[name] = labels = as_factor(value).used().labels
        if isinstance(value, Factor):
            values[name] = pd.CategoricalIndex(labels, labels)
        elif name in of_groups or (Name(name) not in as_labels and len(labels) > 2):
            values[name] = pd.Index([means.get(name, np.nanmean(value.values))])
    return values


def held_deviations(design: Design, chosen: Collection[str]) -> list[GroupCall]:
    """Return the calls like center(x, by = g) whose values stay as they are in a reference grid.

    `chosen` names the columns whose values the user sets or varies. Where the groups' mean of x is
    among them and x is not, x moves with that mean, so that the effect is the one between groups.
    """
    return [
        call
        for call in typical_group_calls(design)
        if call.subtracts
        and call.means_name in chosen
        and not any(column.name in chosen for column in _columns_of(design, [call.x]))
    ]


def with_held_deviations(
    design: Design, grid: pd.DataFrame, chosen: Collection[str]
) -> pd.DataFrame:
    """Return a reference grid with a column for each of the `held_deviations`.

    The column has the deviations from the mean of a typical group.
    """
    columns = {}
    for call in held_deviations(design, chosen):
        typical = grid.assign(**{call.means_name: reference_values(design)[call.means_name][0]})
        evaluator = design.recipe.evaluator(snapshot(typical), design.formula.source)
        columns[call.deviations_name] = vector(evaluator.variable(call.node))
    return grid.assign(**columns) if columns else grid
