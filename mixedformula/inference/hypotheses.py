"""The hypothesis L beta = 0 that each type of analysis of variance tests for each term.

The types are those of Goodnight (1980). Satterthwaite's denominator df depend a little on the
rows chosen for a hypothesis, so they are scaled as lmerTest scales them.

Terms are numbered from 1 here, as in R, where `assign` gives the number of each column's term.
"""

from collections.abc import Collection

import numpy as np
from scipy.linalg import null_space

from mixedformula._types import Floats, Ints
from mixedformula.engine.conditioning import qr_triangle
from mixedformula.formula import Design
from mixedformula.formula.matrix import independent_columns
from mixedformula.formula.variables import fixed_columns, matrix_variables, overparameterized

# An entry below this share of its column's or matrix's size is rounding error.
_NEGLIGIBLE = 1e-9
# A singular value below this share of the largest counts as zero.
_RANK_TOLERANCE = 1e-8


def hypotheses(design: Design, kind: int, metric: Floats | None = None) -> dict[str, Floats]:
    """Return the matrix L of each fixed term, for tests of type `kind`, which is 1, 2 or 3.

    L has no rows where nothing of the term can be tested. Types I and II adjust a term for others
    by least squares, or, given a `metric` R, in the inner product R'R of the coefficients.
    """
    fixed = design.recipe.fixed
    labels = fixed.terms.labels
    assign = np.array(fixed.assign, np.int64)[design.recipe.kept]
    if kind == 3 and len(labels) > 1:
        return dict(zip(labels, _type_three(design), strict=True))
    sequential = kind == 1 or len(labels) == 1
    if sequential:
        ignored = [list(range(k + 2, len(labels) + 1)) for k in range(len(labels))]
    else:
        # lmerTest counts a basis such as poly(x, 2) among the factors; car counts every variable.
        factors = [*fixed.levels, *matrix_variables(design)]
        ignored = _containing_terms(design, factors if metric is None else fixed.terms.variables)
    if metric is None:
        metric = qr_triangle([fixed_columns(design)], None)
    matrices = {}
    for k, label in enumerate(labels):
        if sequential or ignored[k]:
            matrices[label] = _adjusted_rows(metric, assign, k + 1, ignored[k])
        else:
            matrices[label] = np.eye(len(assign))[assign == k + 1]
    return matrices


def _containing_terms(design: Design, variables: Collection[str]) -> list[list[int]]:
    """Return, for each term, the numbers of the terms that are it times some of `variables`."""
    terms = [frozenset(term) for term in design.recipe.fixed.terms.terms]
    return [
        [j + 1 for j, other in enumerate(terms) if term < other <= term.union(variables)]
        for term in terms
    ]


def _adjusted_rows(metric: Floats, assign: Ints, term: int, ignored: list[int]) -> Floats:
    """Return L for a term that is adjusted for all other terms except the `ignored` ones.

    L is the term's rows of the unit triangular factor of `metric`, once its columns are put in
    the order: other terms, this term, ignored terms.
    """
    order = np.argsort((assign == term) + 2 * np.isin(assign, ignored), kind="stable")
    upper = qr_triangle([metric[:, order]], None)
    unit_upper = upper / upper.diagonal()[:, None]
    return unit_upper[assign[order] == term][:, np.argsort(order)]


def _type_three(design: Design) -> list[Floats]:
    """Return each term's L for type III tests.

    Its rows are the estimable functions that involve only the term and the terms that contain
    it, and that are orthogonal to those that involve only the containing terms.
    """
    every_level, assign, kept = overparameterized(design)
    X = fixed_columns(design)
    norms = np.linalg.norm(X, axis=0)
    # A row l of coefficients on beta is l @ expansion on the parameters for every level.
    expansion = np.linalg.lstsq(X / norms, every_level, rcond=None)[0]
    expansion[np.abs(expansion) <= _NEGLIGIBLE * np.linalg.norm(every_level, axis=0)] = 0
    expansion /= norms[:, None]

    def involving_only(terms: list[int]) -> Floats:
        others = expansion[:, ~np.isin(assign, terms)]
        return null_space(others.T, _RANK_TOLERANCE).T if others.size else np.eye(len(expansion))

    matrices = []
    for k, containing in enumerate(_containing_terms(design, design.recipe.fixed.levels)):
        rows, higher = involving_only([k + 1, *containing]), involving_only(containing)
        if len(rows) and len(higher):
            overlap = higher @ expansion @ (rows @ expansion).T
            rows = null_space(overlap, _RANK_TOLERANCE).T @ rows
        if len(rows):
            # Scale the rows to be the identity on the columns that treatment contrasts keep.
            columns = np.flatnonzero(assign == k + 1)
            on_term = (rows @ expansion)[:, columns[np.argsort(~kept[columns], kind="stable")]]
            on_term[np.abs(on_term) < _NEGLIGIBLE * np.abs(on_term).max()] = 0
            rows = np.linalg.lstsq(on_term[:, independent_columns(on_term)], rows, rcond=None)[0]
        matrices.append(rows)
    return matrices
