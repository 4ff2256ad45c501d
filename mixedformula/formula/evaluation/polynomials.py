"""Orthogonal polynomials that stay accurate at any degree.

The usual three-term recurrence loses orthogonality once the degree is a fair share of the number
of distinct values, and its norms overflow for large values. Where that happens, each polynomial is
instead made orthogonal to all the earlier ones, twice (the process of Arnoldi 1951).
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from mixedformula._types import Floats
from mixedformula.formula.evaluation.backend import three_term_polynomials

# The largest error in the columns' cross-products for which the recurrence is accepted.
_TOLERANCE = 1e-10
_RECURRENCE_ONLY = ContextVar("recurrence only", default=False)


@contextmanager
def recurrence_only() -> Iterator[None]:
    """Accept the recurrence at any degree, to rebuild the columns of a fit saved by 0.1.0."""
    token = _RECURRENCE_ONLY.set(True)
    try:
        yield
    finally:
        _RECURRENCE_ONLY.reset(token)


def orthogonal_polynomials(x: Floats, degree: int, state: dict[str, Any]) -> Floats:
    """Return the orthonormal basis of R's poly() at x, of shape (n, degree).

    An empty `state` is filled with what defines the polynomials, and a full one is used.
    """
    if "steps" in state:
        return _replayed(x, state)
    needs_check = not (state or _RECURRENCE_ONLY.get())
    with np.errstate(all="ignore"):
        basis = three_term_polynomials(x, degree, state)
    present = ~np.isnan(x)
    if not needs_check or is_orthonormal(basis[present], np.ones(present.sum()), _TOLERANCE):
        return basis
    state.clear()
    state.update(_arnoldi(x[present], degree))
    return _replayed(x, state)


def is_orthonormal(basis: Floats, counts: Floats, tolerance: float) -> bool:
    """Return whether columns are orthonormal and sum to zero, with rows weighted by `counts`."""
    with np.errstate(all="ignore"):
        products = basis.T * counts @ basis - np.eye(basis.shape[1])
        errors = np.append(products, counts @ basis / np.sqrt(counts.sum()))
    return bool((np.abs(errors) < tolerance).all())


def _arnoldi(x: Floats, degree: int) -> dict[str, Any]:
    """Return the state that defines orthonormal polynomials on x, by the Arnoldi process.

    For each degree, "steps" has the multiples of the earlier polynomials that are subtracted in
    each of two passes, and then the norm by which the result is divided.
    """
    values, counts = np.unique(x, return_counts=True)
    centre, width = float(np.median(values)), float(np.ptp(values))
    constant = float(1 / np.sqrt(len(x)))
    scaled = (values - centre) / width
    columns = [np.full(len(values), constant)]
    steps = []
    for _ in range(degree):
        column = scaled * columns[-1]
        passes = []
        for _ in range(2):
            passes.append((np.array(columns) @ (counts * column)).tolist())
            column = _subtracted(column, columns, passes[-1])
        norm = float(np.sqrt(counts @ column**2))
        columns.append(column / norm)
        steps.append([*passes, norm])
    return {"centre": centre, "width": width, "constant": constant, "steps": steps}


def _replayed(x: Floats, state: dict[str, Any]) -> Floats:
    """Return the polynomials that a state from `_arnoldi` defines, evaluated at x.

    The operations of `_arnoldi` are repeated in the same order, so that a value that was fitted
    gets exactly the same numbers again.
    """
    values, places = np.unique(x, return_inverse=True)
    scaled = (values - state["centre"]) / state["width"]
    columns = [np.full(len(values), state["constant"])]
    for *passes, norm in state["steps"]:
        column = scaled * columns[-1]
        for multiples in passes:
            column = _subtracted(column, columns, multiples)
        columns.append(column / norm)
    return np.column_stack(columns[1:])[places]


def _subtracted(column: Floats, earlier: list[Floats], multiples: list[float]) -> Floats:
    """Return a column less some multiples of the earlier columns.

    They are subtracted one at a time, since a matrix product could round the same row differently
    in a table of another size.
    """
    for multiple, other in zip(multiples, earlier, strict=True):
        column = column - multiple * other
    return column
