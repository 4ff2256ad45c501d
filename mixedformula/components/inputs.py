"""Checks of the estimators' arguments, and the cross-products from which they all work."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy import sparse

from mixedformula._arguments import count
from mixedformula._types import Floats, Ints
from mixedformula.errors import DataError
from mixedformula.formula.data import finite_array

# A dense array or a SciPy sparse matrix.
Matrix: TypeAlias = Any
Sign: TypeAlias = Literal["positive", "non-negative"]

# Up to this order a matrix is held dense, which is faster and makes its inverse's diagonal exact.
_LARGEST_DENSE_ORDER = 2000
# A matrix may differ from its transpose by this share of its largest entry, as rounding error.
_SYMMETRY_TOLERANCE = 1e-8


def vector(name: str, argument: Any, length: int | None = None, sign: Sign | None = None) -> Floats:
    """Return the argument called `name` as a vector of finite numbers, or raise DataError.

    If `length` or `sign` is given, the vector must have that length, and its values that sign.
    """
    values = finite_array(name, argument, 1)
    if length is not None and len(values) != length:
        raise DataError(f"{name} has {len(values)} values, but must have {length}.")
    return values if sign is None else signed(name, values, sign)


def signed(name: str, values: Floats, sign: Sign) -> Floats:
    """Return the values of the argument called `name`; raise DataError if one lacks the sign."""
    wrong = values[values <= 0] if sign == "positive" else values[values < 0]
    if wrong.size:
        raise DataError(f"{name} must be {sign}, but has the value {wrong[0]:g}.")
    return values


def symmetric(name: str, argument: Any, order: int | None = None) -> Matrix:
    """Return the argument called `name` as a symmetric matrix, or raise DataError.

    A sparse matrix stays sparse only if it is large. If `order` is given, the matrix must have that
    many rows and columns.
    """
    matrix = finite_array(name, argument, 2, keep_sparse=True)
    order = matrix.shape[0] if order is None else order
    if matrix.shape != (order, order):
        raise DataError(f"{name} has shape {matrix.shape}, but must be {order} by {order}.")
    if abs(matrix - matrix.T).max() > _SYMMETRY_TOLERANCE * abs(matrix).max():
        raise DataError(f"{name} must be symmetric.")
    return _dense_if_small(matrix)


def _dense_if_small(matrix: Matrix) -> Matrix:
    """Return a square matrix as a dense array, unless it is sparse and large."""
    if sparse.issparse(matrix) and matrix.shape[0] <= _LARGEST_DENSE_ORDER:
        return matrix.toarray()
    return matrix


@dataclass(frozen=True)
class Groups:
    """The division of the q effects into L groups, each of which has one variance.

    Attributes
    ----------
    ids : ndarray of shape (q,)
        The group of each effect, counted from 0.
    sizes : ndarray of shape (L,)
        The number of effects in each group.
    """

    ids: Ints
    sizes: Ints

    @classmethod
    def of(cls, group_id: Any, q: int, L: Any = None, m: Any = None) -> "Groups":
        """Return the groups of `q` effects, checked against their number `L` and sizes `m`."""
        ids = vector("group_id", group_id, q, "non-negative")
        n_groups = min(int(ids.max()) + 1, q) if L is None else count("L", L, most=q)
        if (ids % 1).any() or ids.max() >= n_groups:
            raise DataError(f"group_id must hold whole numbers from 0 to {n_groups - 1}.")
        sizes = np.bincount(ids.astype(np.intp), minlength=n_groups)
        if not sizes.all():
            raise DataError(
                f"group_id leaves a gap: group {sizes.argmin()} has no effect. Groups count from 0."
            )
        if m is not None and not np.array_equal(vector("m", m), sizes):
            raise DataError(f"m must be the sizes of the groups in group_id, {sizes.tolist()}.")
        return cls(ids.astype(np.intp), sizes)

    def mean(self, values: Floats) -> Floats:
        """Return the mean in each group of `values`, which has a number for each effect."""
        return np.bincount(self.ids, values) / self.sizes


@dataclass(frozen=True)
class WeightedRegression:
    """The data of y = Z u + e, with the cross-products from which the estimators work.

    With W the diagonal matrix of the `weights`, `H` is Z'WZ, `b` is Z'Wy, and `sum_of_squares` is
    y'Wy.
    """

    Z: Matrix
    weights: Floats
    y: Floats
    H: Matrix
    b: Floats
    sum_of_squares: float

    @classmethod
    def of(cls, Z: Any, W_hat: Any, y: Any) -> "WeightedRegression":
        """Check a user's design, weights and response, and compute their cross-products."""
        Z = finite_array("Z", Z, 2, keep_sparse=True)
        weights = vector("W_hat", W_hat, Z.shape[0], "positive")
        y = vector("y", y, Z.shape[0])
        return cls(Z, weights, y, gram(Z, weights), Z.T @ (weights * y), float(weights @ y**2))


def gram(Z: Matrix, weights: Floats) -> Matrix:
    """Return Z'WZ, where W is the diagonal matrix of the weights."""
    roots = np.sqrt(weights)
    weighted_Z = sparse.diags(roots) @ Z if sparse.issparse(Z) else Z * roots[:, None]
    return _dense_if_small(weighted_Z.T @ weighted_Z)


def make_weights(P1_hat: Any, P2_hat: Any) -> Floats:
    """Make weights from the two factors of the residual variance.

    Parameters
    ----------
    P1_hat, P2_hat : array of shape (F, T)
        Positive numbers, whose product is the variance of the row (f, t).

    Returns
    -------
    ndarray of shape (F * T,)
        The weight of each row, 1 / (P1_hat * P2_hat), with t varying fastest.

    Examples
    --------
    >>> from mixedformula import components
    >>> components.make_weights([[1.0, 2.0]], [[2.0, 2.0]]).tolist()
    [0.5, 0.25]
    """
    first = signed("P1_hat", finite_array("P1_hat", P1_hat, None), "positive")
    second = signed("P2_hat", finite_array("P2_hat", P2_hat, None), "positive")
    if first.shape != second.shape:
        raise DataError(f"P1_hat has shape {first.shape}, but P2_hat has {second.shape}.")
    return 1 / (first * second).ravel()


def group_map(I_list: Iterable[Any], q: int) -> tuple[Ints, Ints]:
    """Turn the groups' index sets into an id for each effect.

    Parameters
    ----------
    I_list : list of collections of int
        Each group's effects, counted from 0. Every effect is in exactly one.
    q : int
        The number of effects.

    Returns
    -------
    group_id : ndarray of shape (q,)
        The group of each effect, counted from 0.
    m : ndarray of shape (L,)
        The groups' sizes.

    Examples
    --------
    >>> from mixedformula import components
    >>> group_id, m = components.group_map([[0, 2], [1]], 3)
    >>> group_id.tolist(), m.tolist()
    ([0, 1, 0], [2, 1])
    """
    q = count("q", q)
    if not isinstance(I_list, Iterable):
        raise DataError("I_list must be a list of each group's effects, such as [[0, 1], [2]].")
    ids = np.zeros(q, np.intp)
    times_listed = np.zeros(q, np.intp)
    for k, listed in enumerate(I_list):
        members = vector(f"I_list[{k}]", sorted(listed) if isinstance(listed, set) else listed)
        if (members % 1).any() or members.min() < 0 or members.max() >= q:
            raise DataError(f"I_list[{k}] must hold whole numbers from 0 to q - 1 = {q - 1}.")
        ids[members.astype(np.intp)] = k
        times_listed += np.bincount(members.astype(np.intp), minlength=q)
    if times_listed.max() > 1:
        raise DataError(
            f"The groups in I_list overlap: effect {times_listed.argmax()} is listed twice."
        )
    if not times_listed.all():
        raise DataError(
            f"The groups in I_list leave a gap: effect {times_listed.argmin()} is in none."
        )
    return ids, np.bincount(ids)
