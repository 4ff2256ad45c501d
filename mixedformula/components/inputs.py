"""The estimators' arguments, checked; and the cross-products from which they all work."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mixedformula._arguments import count
from mixedformula._types import Floats, Ints
from mixedformula.errors import DataError
from mixedformula.formula.data import finite_array

# Up to this order, a dense matrix is factored faster than a sparse one, and exactly.
DENSE = 2000


def vector(name: str, given: Any, length: int | None = None, least: str = "") -> Floats:
    """Finite numbers; `least` can be "positive" or "non-negative"."""
    values = finite_array(name, given, 1)
    if length is not None and len(values) != length:
        raise DataError(f"{name} has {len(values)} values, but must have {length}.")
    return signed(name, values, least)


def signed(name: str, values: Floats, least: str) -> Floats:
    """The values, if they have the sign that is asked for."""
    if least and (bad := values[values <= 0 if least == "positive" else values < 0]).size:
        raise DataError(f"{name} must be {least}, but has the value {bad[0]:g}.")
    return values


def symmetric(name: str, given: Any, order: int | None = None) -> Any:
    """A symmetric matrix, which stays sparse only if it is large."""
    matrix = finite_array(name, given, 2, keep_sparse=True)
    order = matrix.shape[0] if order is None else order
    if matrix.shape != (order, order):
        raise DataError(f"{name} has shape {matrix.shape}, but must be {order} by {order}.")
    if abs(matrix - matrix.T).max() > 1e-8 * abs(matrix).max():
        raise DataError(f"{name} must be symmetric.")
    return _compact(matrix)


def _compact(matrix: Any) -> Any:
    return matrix.toarray() if sparse.issparse(matrix) and matrix.shape[0] <= DENSE else matrix


@dataclass(frozen=True)
class Groups:
    """Each effect's group, and each group's size."""

    ids: Ints
    sizes: Ints

    @classmethod
    def of(cls, group_id: Any, q: int, L: Any = None, m: Any = None) -> "Groups":
        """Check the ids against the number of groups `L`, or their sizes `m`."""
        ids = vector("group_id", group_id, q, "non-negative")
        total = min(int(ids.max()) + 1, q) if L is None else count("L", L, most=q)
        if (ids % 1).any() or ids.max() >= total:
            raise DataError(f"group_id must hold whole numbers from 0 to {total - 1}.")
        sizes = np.bincount(ids.astype(np.intp), minlength=total)
        if not sizes.all():
            raise DataError(
                f"group_id leaves a gap: group {sizes.argmin()} has no effect. Groups count from 0."
            )
        if m is not None and not np.array_equal(vector("m", m), sizes):
            raise DataError(f"m must be the sizes of the groups in group_id, {sizes.tolist()}.")
        return cls(ids.astype(np.intp), sizes)

    def mean(self, values: Floats) -> Floats:
        """Over each group's effects."""
        return np.bincount(self.ids, values) / self.sizes


@dataclass(frozen=True)
class WeightedRegression:
    """The rows, with H = Z'WZ, b = Z'Wy and y'Wy."""

    Z: Any
    weights: Floats
    y: Floats
    H: Any
    b: Floats
    squares: float

    @classmethod
    def of(cls, Z: Any, W_hat: Any, y: Any) -> "WeightedRegression":
        """Check the arguments, and multiply them out."""
        Z = finite_array("Z", Z, 2, keep_sparse=True)
        weights, y = vector("W_hat", W_hat, Z.shape[0], "positive"), vector("y", y, Z.shape[0])
        return cls(Z, weights, y, gram(Z, weights), Z.T @ (weights * y), float(weights @ y**2))


def gram(Z: Any, weights: Floats) -> Any:
    """Z'WZ."""
    roots = np.sqrt(weights)
    half = sparse.diags(roots) @ Z if sparse.issparse(Z) else Z * roots[:, None]
    return _compact(half.T @ half)


def make_weights(P1_hat: Any, P2_hat: Any) -> Floats:
    """Make weights from the two factors of the residual variance.

    Parameters
    ----------
    P1_hat, P2_hat : array of shape (F, T)
        Positive numbers, whose product is the variance of the row (f, t).

    Returns
    -------
    ndarray of shape (F * T,)
        One over the products; t varies fastest.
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
    m : ndarray of shape (L,)
        The groups' sizes.
    """
    q = count("q", q)
    if not isinstance(I_list, Iterable):
        raise DataError("I_list must be a list of each group's effects, such as [[0, 1], [2]].")
    ids, times = np.zeros(q, np.intp), np.zeros(q, np.intp)
    for k, given in enumerate(I_list):
        own = vector(f"I_list[{k}]", sorted(given) if isinstance(given, set) else given)
        if (own % 1).any() or own.min() < 0 or own.max() >= q:
            raise DataError(f"I_list[{k}] must hold whole numbers from 0 to q - 1 = {q - 1}.")
        ids[own.astype(np.intp)] = k
        times += np.bincount(own.astype(np.intp), minlength=q)
    if times.max() > 1:
        raise DataError(f"The groups in I_list overlap: effect {times.argmax()} is listed twice.")
    if not times.all():
        raise DataError(f"The groups in I_list leave a gap: effect {times.argmin()} is in none.")
    return ids, np.bincount(ids)
