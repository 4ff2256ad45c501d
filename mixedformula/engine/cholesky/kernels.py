"""Linear algebra on a stack of small matrices, one for each level.

The level is the last axis, so that written-out arithmetic runs over long contiguous rows.
"""

import numpy as np
from scipy.linalg import lapack

from mixedformula._machine import large_call
from mixedformula._types import Floats, Ints

# From this width on, a LAPACK or BLAS call for each level beats written-out arithmetic.
_WIDE = 4


def product(left: Floats, right: Floats) -> Floats:
    """Return the product of (a, b, m) and (b, c, m) matrices at each level, shape (a, c, m)."""
    if left.shape[1] == 1:
        return left * right
    if left.shape[1] < _WIDE:
        return np.einsum("abm,bcm->acm", left, right)
    return (_levels_first(left) @ _levels_first(right)).transpose(1, 2, 0)


def apply(matrices: Floats, columns: Floats) -> Floats:
    """Return (d, d, m) matrices times (d, m, k) columns at each level, shape (d, m, k)."""
    if len(matrices) == 1:
        return matrices[0, :, :, None] * columns
    result = np.empty(columns.shape)
    np.matmul(_levels_first(matrices), columns.transpose(1, 0, 2), out=result.transpose(1, 0, 2))
    return result


def transposed(matrices: Floats) -> Floats:
    """Return a view of (a, b, m) matrices with each level's matrix transposed."""
    return matrices.transpose(1, 0, 2)


def factor_levels(cross: Floats, root: Floats) -> tuple[Floats, float]:
    """Factor L L' = I + root' cross root at each level of the (d, d, m) cross-products.

    Return B = L^-1 root', shape (d, d, m), and the sum over levels of log|L L'|. B'B is a level's
    conditional covariance. Raise LinAlgError if some L L' is not positive definite.
    """
    width, _, levels = cross.shape
    if width == 1 and (excess := root[0, 0] ** 2 * cross).min() > -1:
        return root[0, 0] / np.sqrt(1 + excess), np.log1p(excess).sum()
    pairs = (root[:, None, :, None] * root[:, None]).reshape(width**2, -1)  # Kronecker
    scaled = (pairs.T @ cross.reshape(width**2, -1)).reshape(cross.shape)
    if width >= _WIDE:
        lower = np.linalg.cholesky(_levels_first(scaled) + np.eye(width))
        log_det = 2 * np.log(np.diagonal(lower, axis1=1, axis2=2)).sum()
        return np.linalg.solve(lower, root.T[None]).transpose(1, 2, 0), log_det
    half, log_det = np.repeat(root.T[:, :, None], levels, axis=2), 0.0
    for j in range(width):
        excess = scaled[j, j]
        if not excess.min() > -1:
            raise np.linalg.LinAlgError("a level's block is not positive definite")
        log_det += np.log1p(excess).sum()
        reciprocal = 1 / np.sqrt(1 + excess)
        half[j] *= reciprocal
        if j + 1 < width:
            column = scaled[j + 1 :, j] * reciprocal
            half[j + 1 :] -= column[:, None] * half[j]
            scaled[j + 1 :, j + 1 :] -= column[:, None] * column
    return half, log_det


def sum_by(codes: Ints, values: Floats, count: int) -> Floats:
    """Return, for each code from 0 to `count` - 1, the sum of the values that have that code."""
    return np.asarray(np.bincount(codes, values, count), dtype=float)


def cholesky(matrix: Floats, overwrite: bool = False) -> Floats:
    """Return the lower Cholesky factor, in Fortran order, of one symmetric matrix in C order."""
    with large_call(len(matrix) ** 3 / 3):
        lower, info = lapack.dpotrf(matrix.T, lower=True, overwrite_a=overwrite)
    if info:
        raise np.linalg.LinAlgError("a block is not positive definite")
    return lower


def _levels_first(matrices: Floats) -> Floats:
    """Return (a, b, m) matrices as a contiguous (m, a, b) stack, which is what NumPy expects."""
    return np.ascontiguousarray(matrices.transpose(2, 0, 1))
