"""Solves and diagonals by Cholesky factors, with no explicit inverse."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from mixedformula._arguments import count, fraction
from mixedformula._machine import large_call
from mixedformula._types import Floats
from mixedformula.components.inputs import symmetric, vector
from mixedformula.errors import DataError, RankDeficiencyWarning, warn
from mixedformula.formula.data import finite_array

# Random vectors for the diagonal of a large sparse matrix; its error falls as their root.
PROBES = 200
# Tried in turn, as shares of the mean diagonal.
_RIDGES = (0.0, 1e-12, 1e-10, 1e-8)


def plus_diagonal(matrix: Any, values: Floats | float) -> Any:
    """A new matrix, in the same storage."""
    order = matrix.shape[0]
    if sparse.issparse(matrix):
        return matrix + sparse.diags(np.broadcast_to(values, order))
    result = matrix.copy()
    result.flat[:: order + 1] += values
    return result


def probed_diagonal(
    apply: Callable[[Floats], Floats], order: int, probes: int, seed: Any
) -> Floats:
    """Hutchinson's unbiased estimate, from products with vectors of random signs."""
    rng, total = np.random.default_rng(seed), np.zeros(order)
    for start in range(0, probes, 50):
        signs = rng.choice([-1.0, 1.0], (order, min(50, probes - start)))
        total += (signs * apply(signs)).sum(axis=1)
    return total / probes


def warn_of_ridge(name: str, ridge: float) -> None:
    """If there was one."""
    if ridge:
        warn(
            f"{name} is singular to rounding error, so a ridge of {ridge:.3g} was added "
            "to its diagonal. Remove dependent columns of Z, or use ridge or likelihood.",
            RankDeficiencyWarning,
        )


class SymmetricFactor:
    """A factored matrix; `ridge` is what had to be added to its diagonal."""

    def __init__(self, matrix: Any, name: str = "H") -> None:
        self.order, self.exact = matrix.shape[0], not sparse.issparse(matrix)
        diagonal = matrix.diagonal()
        for share in _RIDGES:
            self.ridge = share and share * float(diagonal.mean())
            pivots = self._pivots(plus_diagonal(matrix, self.ridge) if share else matrix)
            # Rounding error can leave a singular matrix a positive pivot.
            if pivots is not None and (pivots > 1e-14 * diagonal).all() and pivots.min() > 0:
                self.log_det = float(np.log(pivots).sum())
                return
        raise DataError(f"{name} is not positive definite, even with a ridge. Check its columns.")

    def _pivots(self, matrix: Any) -> Floats | None:
        if self.exact:
            with large_call(len(matrix) ** 3 / 3):
                self.lower, info = lapack.dpotrf(matrix.T, lower=True)
            return None if info else self.lower.diagonal() ** 2
        from scipy.sparse.linalg import splu

        matrix = sparse.csc_matrix(matrix, copy=True)  # SuperLU sorts it in place
        matrix.indices, matrix.indptr = (
            matrix.indices.astype(np.intc),
            matrix.indptr.astype(np.intc),
        )
        try:
            self.lu = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        except RuntimeError:
            return None
        return self.lu.U.diagonal()[self.lu.perm_c]

    def reported(self, name: str) -> "SymmetricFactor":
        """Warn of a ridge."""
        warn_of_ridge(name, self.ridge)
        return self

    def solve(self, right: Floats) -> Floats:
        """The inverse times a vector, or times columns."""
        return (
            lapack.dpotrs(self.lower, right, lower=True)[0] if self.exact else self.lu.solve(right)
        )

    def diagonal_of(self, apply: Callable[[Floats], Floats]) -> Floats:
        """That of a matrix of this order, known by its products; exact if this one is dense."""
        if self.exact:
            return apply(np.eye(self.order)).diagonal().copy()
        return probed_diagonal(apply, self.order, PROBES, 0)

    def inverse_diagonal(self) -> Floats:
        """By triangular solves, if this is dense."""
        if not self.exact:
            return self.diagonal_of(self.solve)
        half = _solved_for_identity(self.lower)
        return np.einsum("ij,ij->j", half, half)


def _solved_for_identity(lower: Floats) -> Floats:
    """X with L X = I; by halves, since a plain solve spends two thirds of its work on zeros."""
    order, middle = len(lower), len(lower) // 2
    if order <= 64:
        return blas.dtrsm(
            1.0, lower, np.eye(order).T, side=1, lower=True, trans_a=True, overwrite_b=True
        ).T
    result = np.zeros((order, order))
    result[:middle, :middle] = first = _solved_for_identity(lower[:middle, :middle])
    result[middle:, middle:] = second = _solved_for_identity(lower[middle:, middle:])
    result[middle:, :middle] = -second @ (lower[middle:, :middle] @ first)
    return result


def solve_H(H: Any, b: Any) -> Floats:
    """Solve H x = b by Cholesky's method, with a small ridge and a warning if H needs one.

    Parameters
    ----------
    H : array or sparse matrix of shape (q, q)
        Symmetric and positive definite.
    b : array of shape (q,)

    Returns
    -------
    ndarray of shape (q,)
    """
    H = symmetric("H", H)
    return SymmetricFactor(H).reported("H").solve(vector("b", b, H.shape[0]))


def diag_of_Hinv(H: Any, *, probes: int | None = None, seed: Any = 0) -> Floats:
    """Compute the diagonal of the inverse of H, without the inverse.

    Parameters
    ----------
    H : array or sparse matrix of shape (q, q)
        Symmetric and positive definite.
    probes : int, optional
        Estimate it from this many random vectors. By default it is exact, unless H is sparse with
        q above 2,000, when there are 200.
    seed : int or Generator, default 0
        For those vectors.

    Returns
    -------
    ndarray of shape (q,)
    """
    factor = SymmetricFactor(symmetric("H", H)).reported("H")
    if probes is None and factor.exact:
        return factor.inverse_diagonal()
    probes = PROBES if probes is None else count("probes", probes)
    return probed_diagonal(factor.solve, factor.order, probes, seed)


def cut(values: Floats, tau: float) -> Floats:
    """Eigenvalues, with zero for those under a share of the largest."""
    return np.where(values >= fraction("tau", tau) * values.max(), values, 0.0)


def eig_truncate_Sigma(Sigma_diag_eig: tuple[Any, Any], tau: float = 1e-3) -> Floats:
    """Rebuild a covariance matrix without its small eigenvalues.

    Parameters
    ----------
    Sigma_diag_eig : tuple of arrays of shapes (q, q) and (q,)
        Its eigenvectors, as columns, and then its eigenvalues in any order.
    tau : float, default 1e-3
        Eigenvalues under this share of the largest become zero.

    Returns
    -------
    ndarray of shape (q, q)
    """
    if not isinstance(Sigma_diag_eig, tuple | list) or len(Sigma_diag_eig) != 2:
        raise DataError("Sigma_diag_eig must be the pair (Q, lambdas).")
    vectors = finite_array("Q in Sigma_diag_eig", Sigma_diag_eig[0], 2)
    values = vector("lambdas in Sigma_diag_eig", Sigma_diag_eig[1], vectors.shape[1])
    return vectors * cut(values, tau) @ vectors.T
