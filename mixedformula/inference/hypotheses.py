"""The hypothesis L beta = 0 that each type of analysis of variance tests for each term.

The types are those of Goodnight (1980). Satterthwaite's denominator df depend a little on the
rows chosen for a hypothesis, so they are scaled as lmerTest scales them.
"""

from collections.abc import Collection

import numpy as np
from scipy.linalg import null_space

from mixedformula._types import Floats, Ints
from mixedformula.engine.conditioning import qr_triangle
from mixedformula.formula import Design
from mixedformula.formula.matrix import independent_columns
from mixedformula.formula.variables import fixed_columns, matrix_variables, overparameterized


def _containers(design: Design, added: Collection[str]) -> list[list[int]]:
    """For each term, the numbers of those that add to it only some of the variables `added`."""
    sets = [frozenset(term) for term in design.recipe.fixed.terms.terms]
    return [
        [j + 1 for j, other in enumerate(sets) if own < other <= own.union(added)] for own in sets
    ]


def _after(metric: Floats, assign: Ints, term: int, later: list[int]) -> Floats:
    """A term adjusted for all but the `later` ones: its rows of a unit triangular factor."""
    order = np.argsort((assign == term) + 2 * np.isin(assign, later), kind="stable")
    upper = qr_triangle([metric[:, order]], None)
    return (upper / upper.diagonal()[:, None])[assign[order] == term][:, np.argsort(order)]


def _type_three(design: Design) -> list[Floats]:
    """Estimable functions of a term and its containers, orthogonal to those of the containers."""
    wide, assign, kept = overparameterized(design)
    X = fixed_columns(design)
    norms = np.linalg.norm(X, axis=0)
    # A row l of coefficients on beta is l @ spread on the parameters for every level.
    spread = np.linalg.lstsq(X / norms, wide, rcond=None)[0]
    spread[np.abs(spread) <= 1e-9 * np.linalg.norm(wide, axis=0)] = 0
    spread /= norms[:, None]

    def involving(terms: list[int]) -> Floats:
        others = spread[:, ~np.isin(assign, terms)]
        return null_space(others.T, 1e-8).T if others.size else np.eye(len(spread))

    found = []
    for k, containers in enumerate(_containers(design, design.recipe.fixed.levels)):
        rows, higher = involving([k + 1, *containers]), involving(containers)
        if len(rows) and len(higher):
            rows = null_space(higher @ spread @ (rows @ spread).T, 1e-8).T @ rows
        if len(rows):
            columns = np.flatnonzero(assign == k + 1)
            own = (rows @ spread)[:, columns[np.argsort(~kept[columns], kind="stable")]]
            own[np.abs(own) < 1e-9 * np.abs(own).max()] = 0
            rows = np.linalg.lstsq(own[:, independent_columns(own)], rows, rcond=None)[0]
        found.append(rows)
    return found


def hypotheses(design: Design, kind: int, metric: Floats | None = None) -> dict[str, Floats]:
    """L for each term; it has no rows where nothing of the term can be tested.

    Types I and II adjust by least squares, or in the `metric` R'R of a generalized fit.
    """
    blueprint = design.recipe.fixed
    labels = blueprint.terms.labels
    assign = np.array(blueprint.assign, np.int64)[design.recipe.kept]
    if kind == 3 and len(labels) > 1:
        return dict(zip(labels, _type_three(design), strict=True))
    sequential = kind == 1 or len(labels) == 1
    later = [list(range(k + 2, len(labels) + 1)) for k in range(len(labels))]
    if not sequential:
        # lmerTest counts a basis such as poly(x, 2) among the factors; car counts every variable.
        factors = [*blueprint.levels, *matrix_variables(design)]
        later = _containers(design, factors if metric is None else blueprint.terms.variables)
    metric = qr_triangle([fixed_columns(design)], None) if metric is None else metric
    return {
        label: _after(metric, assign, k + 1, later[k])
        if sequential or later[k]
        else np.eye(len(assign))[assign == k + 1]
        for k, label in enumerate(labels)
    }
