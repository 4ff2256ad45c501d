"""From terms and their variables to the columns of a model matrix."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import lapack

from mixedformula._machine import memory_limit
from mixedformula._types import Floats
from mixedformula.errors import DataError
from mixedformula.formula.contrasts import Coding, contrast_coding, indicators
from mixedformula.formula.data.values import Factor, Numbers, Value
from mixedformula.formula.syntax.terms import Terms
from mixedformula.formula.syntax.tree import Number

# A column is aliased if the earlier ones leave less than this share of its norm.
_ALIASED = 1e-7
# If every column keeps more than this share, the cross-products alone show that none is aliased.
_CLEARLY_INDEPENDENT = 1e-4
# The memory that a fit is taken to need for each entry of X or X'X: three copies, in doubles.
_BYTES_PER_ENTRY = 24


@dataclass(frozen=True, eq=False)
class Blueprint:
    """The description of a model matrix's columns, from which it is built on any rows.

    Attributes
    ----------
    terms : Terms
        The expanded formula.
    levels : dict
        The labels of each variable that is a factor.
    codings : list of list of Coding
        For each term, the columns of each of its variables.
    names : tuple of str
        Every column's name.
    assign : tuple of int
        Every column's term, counted from 1; 0 is the intercept.
    """

    terms: Terms
    levels: dict[str, pd.Index]
    codings: list[list[Coding]]
    names: tuple[str, ...]
    assign: tuple[int, ...]

    def matrix(self, values: Mapping[str, Value], rows: int) -> Floats:
        """Return the model matrix, given each variable's value by its text.

        The factors among `values` must have the fitted levels.
        """
        result = np.empty((rows, len(self.names)), order="F")
        j = 0
        if self.terms.intercept:
            result[:, 0] = 1.0
            j = 1
        for term, codings in zip(self.terms.terms, self.codings, strict=True):
            # The first variable's columns vary fastest.
            for choice in product(*(range(len(coding.suffixes)) for coding in reversed(codings))):
                parts = zip(term, codings, reversed(choice), strict=True)
                first, *others = (_column(values[name], coding, k) for name, coding, k in parts)
                result[:, j] = first
                for other in others:
                    result[:, j] *= other
                j += 1
        return result


def _column(value: Value, coding: Coding, k: int) -> np.ndarray:
    """Return column k of one variable: a contrast of a factor, or a column of numbers."""
    if isinstance(value, Factor):
        return coding.column(k, value.codes)
    return value.values if value.values.ndim == 1 else value.values[:, k]


def make_blueprint(
    terms: Terms, values: Mapping[str, Value], rows: int, contrasts: Mapping[str, Any]
) -> Blueprint:
    """Return a model matrix's blueprint, choosing each factor's coding in each term as R does.

    A factor gets contrasts if the term without it is contained in an earlier term, and otherwise an
    indicator for every level. With no intercept, the first factor gets indicators too. `contrasts`
    has the user's choices by variable, and `rows` is used to check the matrix's size.
    """
    used = {name: values[name] for term in terms.terms for name in term}
    levels = {name: value.labels for name, value in used.items() if isinstance(value, Factor)}
    # In a nonlinear model each parameter is a column of ones, which serves as an intercept.
    needs_constant = not (
        terms.intercept or any(isinstance(node, Number) for node in terms.variables.values())
    )
    earlier: list[frozenset[str]] = []
    codings = []
    for term in terms.terms:
        term_codings = []
        for name in term:
            value = used[name]
            if isinstance(value, Numbers):
                term_codings.append(_numeric_coding(value))
                continue
            margin = frozenset(term) - {name}
            spanned = not margin or any(margin <= other for other in earlier)
            if spanned and not needs_constant:
                term_codings.append(contrast_coding(name, value, contrasts.get(name)))
            else:
                term_codings.append(indicators(value))
            needs_constant = False
        codings.append(term_codings)
        earlier.append(frozenset(term))
    _check_size(terms, codings, rows)
    names = ["(Intercept)"] if terms.intercept else []
    assign = [0] if terms.intercept else []
    for k, (term, term_codings) in enumerate(zip(terms.terms, codings, strict=True)):
        pieces = [
            [name + suffix for suffix in coding.suffixes]
            for name, coding in zip(term, term_codings, strict=True)
        ]
        names += [":".join(reversed(choice)) for choice in product(*reversed(pieces))]
        assign += [k + 1] * (len(names) - len(assign))
    return Blueprint(terms, levels, codings, tuple(names), tuple(assign))


def _numeric_coding(value: Numbers) -> Coding:
    """Return the coding of a numeric variable, which only names its columns."""
    width = 1 if value.values.ndim == 1 else value.values.shape[1]
    return Coding([""] if width == 1 else list(value.columns or map(str, range(1, width + 1))))


def _check_size(terms: Terms, codings: list[list[Coding]], rows: int) -> None:
    """Raise DataError if the model matrix would be too large to fit a model in memory."""
    widths = [prod(len(coding.suffixes) for coding in term_codings) for term_codings in codings]
    total = sum(widths)
    if _BYTES_PER_ENTRY * total * max(rows, total) > memory_limit():
        widest = widths.index(max(widths))
        raise DataError(
            f"The term {terms.labels[widest]} has {widths[widest]:,} columns, and a model matrix "
            f"of {rows:,} rows and {total:,} columns cannot be fitted in memory. If a variable is "
            "numeric, convert it; if it identifies groups, put it after a bar."
        )


def independent_columns(X: Floats) -> list[int]:
    """Return the positions of the columns that are not linear combinations of earlier ones."""
    count = X.shape[1]
    with np.errstate(all="ignore"):
        gram = X.T @ X
        norms = np.sqrt(gram.diagonal())
        lower, info = lapack.dpotrf(gram / norms / norms[:, None]) if count else (gram, 0)
    if not info and (lower.diagonal() > _CLEARLY_INDEPENDENT).all():
        return list(range(count))
    # Cross-products lose half of the digits, so a close call needs a QR factorization of X itself.
    largest = np.abs(X).max(axis=0)
    upper = np.asarray(np.linalg.qr(X / np.where(largest > 0, largest, 1.0), mode="r"))
    basis = np.empty_like(upper.T)
    kept: list[int] = []
    for j, column in enumerate(upper.T):
        residual = column
        earlier = basis[: len(kept)]
        for _ in range(2):  # a second pass of Gram-Schmidt removes the rounding error of the first
            residual = residual - (earlier @ residual) @ earlier
        if (norm := np.linalg.norm(residual)) > _ALIASED * np.linalg.norm(column):
            basis[len(kept)] = residual / norm
            kept.append(j)
    return kept
