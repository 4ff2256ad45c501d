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


@dataclass(frozen=True, eq=False)
class Blueprint:
    """How to make a matrix, for the fitted rows or for new ones.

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
        """The columns, for variables whose factors have the fitted levels."""
        result = np.empty((rows, len(self.names)), order="F")
        result[:, : self.terms.intercept] = 1.0
        j = int(self.terms.intercept)
        for term, codings in zip(self.terms.terms, self.codings, strict=True):
            # The first variable's columns vary fastest.
            for choice in product(*(range(len(own.suffixes)) for own in reversed(codings))):
                parts = zip(term, codings, reversed(choice), strict=True)
                first, *others = (_column(values[name], own, k) for name, own, k in parts)
                result[:, j] = first
                for other in others:
                    result[:, j] *= other
                j += 1
        return result


def _column(value: Value, coding: Coding, k: int) -> np.ndarray:
    if isinstance(value, Factor):
        return coding.column(k, value.codes)
    return value.values if value.values.ndim == 1 else value.values[:, k]


def draw_up(
    terms: Terms, values: Mapping[str, Value], rows: int, contrasts: Mapping[str, Any]
) -> Blueprint:
    """Choose each factor's coding in each term, as R does."""
    used = {name: values[name] for term in terms.terms for name in term}
    levels = {name: value.labels for name, value in used.items() if isinstance(value, Factor)}
    # A nonlinear model's parameters are constants of their own.
    needs_constant = not (
        terms.intercept or any(isinstance(v, Number) for v in terms.variables.values())
    )
    earlier: list[frozenset[str]] = []
    codings = []
    for term in terms.terms:
        own = []
        for name in term:
            value = used[name]
            if isinstance(value, Numbers):
                own.append(_numeric_coding(value))
                continue
            margin = frozenset(term) - {name}
            spanned = not margin or any(margin <= other for other in earlier)
            if spanned and not needs_constant:
                own.append(contrast_coding(name, value, contrasts.get(name)))
            else:
                own.append(indicators(value))
            needs_constant = False
        codings.append(own)
        earlier.append(frozenset(term))
    _check_size(terms, codings, rows)
    names, assign = ["(Intercept)"] * terms.intercept, [0] * terms.intercept
    for k, (term, own) in enumerate(zip(terms.terms, codings, strict=True)):
        pieces = [
            [name + s for s in coding.suffixes] for name, coding in zip(term, own, strict=True)
        ]
        names += [":".join(reversed(choice)) for choice in product(*reversed(pieces))]
        assign += [k + 1] * (len(names) - len(assign))
    return Blueprint(terms, levels, codings, tuple(names), tuple(assign))


def _numeric_coding(value: Numbers) -> Coding:
    width = 1 if value.values.ndim == 1 else value.values.shape[1]
    return Coding([""] if width == 1 else list(value.columns or map(str, range(1, width + 1))))


def _check_size(terms: Terms, codings: list[list[Coding]], rows: int) -> None:
    widths = [prod(len(coding.suffixes) for coding in own) for own in codings]
    total = sum(widths)
    if 24 * total * max(rows, total) > memory_limit():
        widest = widths.index(max(widths))
        raise DataError(
            f"The term {terms.labels[widest]} has {widths[widest]:,} columns, and a model matrix "
            f"of {rows:,} rows and {total:,} columns cannot be fitted in memory. If a variable is "
            "numeric, convert it; if it identifies groups, put it after a bar."
        )


def independent_columns(X: Floats) -> list[int]:
    """The columns that are not combinations of those to their left."""
    count = X.shape[1]
    with np.errstate(all="ignore"):
        gram = X.T @ X
        norms = np.sqrt(gram.diagonal())
        lower, info = lapack.dpotrf(gram / norms / norms[:, None]) if count else (gram, 0)
    if not info and (lower.diagonal() > 1e-4).all():
        return list(range(count))
    # Cross-products square the tolerance away, so a close call needs the columns themselves.
    largest = np.abs(X).max(axis=0)
    upper = np.asarray(np.linalg.qr(X / np.where(largest > 0, largest, 1.0), mode="r"))
    basis = np.empty_like(upper.T)
    kept: list[int] = []
    for j, column in enumerate(upper.T):
        rest, known = column, basis[: len(kept)]
        for _ in range(2):
            rest = rest - (known @ rest) @ known
        if (norm := np.linalg.norm(rest)) > _ALIASED * np.linalg.norm(column):
            basis[len(kept)] = rest / norm
            kept.append(j)
    return kept
