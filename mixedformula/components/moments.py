"""Weighted least squares for the effects, and the method of moments for their variances."""

from typing import Any

import numpy as np
from scipy import sparse

from mixedformula._machine import large_call
from mixedformula._types import Floats
from mixedformula.components.inputs import Groups, WeightedRegression, symmetric, vector
from mixedformula.components.linalg import SymmetricFactor, cut
from mixedformula.errors import DataError


def least_squares(model: WeightedRegression) -> SymmetricFactor:
    """The factor of H, for a design that can have one."""
    rows, columns = model.Z.shape
    if columns > rows:
        raise DataError(
            f"Z has more columns (q = {columns}) than rows (n = {rows}), so least squares has no "
            "one solution. Use a ridge or likelihood estimator."
        )
    return SymmetricFactor(model.H, "Z'WZ").reported("Z'WZ")


def eigen(matrix: Any) -> tuple[Floats, Floats]:
    """Eigenvalues and eigenvectors; these are dense whatever the matrix is."""
    with large_call(4 * matrix.shape[0] ** 3):
        return np.linalg.eigh(matrix.toarray() if sparse.issparse(matrix) else matrix)


def est_u_hat(Z: Any, W_hat: Any, y: Any) -> tuple[Floats, Any]:
    """Estimate the effects by weighted least squares.

    Parameters
    ----------
    Z : array or sparse matrix of shape (n, q)
        With q at most n.
    W_hat, y : array of shape (n,)
        Positive weights, and the response.

    Returns
    -------
    u_hat : ndarray of shape (q,)
    H : ndarray of shape (q, q)
        Z'WZ; it is sparse if Z is and q is above 2,000.
    """
    model = WeightedRegression.of(Z, W_hat, y)
    return least_squares(model).solve(model.b), model.H


def est_mom_naive(u_hat: Any, group_id: Any, L: int) -> Floats:
    """Estimate each group's variance by its effects' mean square, which is biased upward.

    Parameters
    ----------
    u_hat, group_id : array of shape (q,)
        The estimated effects, and the group of each.
    L : int
        The number of groups.

    Returns
    -------
    ndarray of shape (L,)
    """
    effects = vector("u_hat", u_hat)
    return Groups.of(group_id, len(effects), L).mean(effects**2)


def est_mom_unbias(u_hat: Any, diagSigma: Any, group_id: Any, L: int) -> Floats:
    """Subtract the effects' own sampling variance. It is unbiased, and so can be negative.

    Parameters
    ----------
    u_hat, group_id, L
        As in `est_mom_naive`.
    diagSigma : array of shape (q,)
        From `diag_of_Hinv`.

    Returns
    -------
    ndarray of shape (L,)
    """
    effects = vector("u_hat", u_hat)
    variances = vector("diagSigma", diagSigma, len(effects))
    return Groups.of(group_id, len(effects), L).mean(effects**2 - variances)


def est_mom_cut(
    u_hat: Any, Sigma_cut: Any, group_id: Any, L: int, tau: float | None = None
) -> Floats:
    """Subtract the truncated sampling variance. It is never below `est_mom_unbias`.

    Parameters
    ----------
    u_hat, group_id, L
        As in `est_mom_naive`.
    Sigma_cut : array of shape (q, q)
        From `eig_truncate_Sigma`, whose cut is 1e-3 by default.
    tau : float, optional
        A cut to apply to `Sigma_cut`; by default it is used as it is.

    Returns
    -------
    ndarray of shape (L,)
    """
    effects = vector("u_hat", u_hat)
    matrix = symmetric("Sigma_cut", Sigma_cut, len(effects))
    variances = matrix.diagonal()
    if tau is not None:
        values, vectors = eigen(matrix)
        variances = vectors**2 @ cut(values, tau)
    return est_mom_unbias(effects, variances, group_id, L)
