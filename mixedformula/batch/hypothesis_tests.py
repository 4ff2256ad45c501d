"""Satterthwaite's test of one hypothesis, L beta = 0, for many responses at once.

`inference/wald.py` makes the same test for a single fit.
"""

import numpy as np
from scipy.special import fdtrc

from mixedformula._types import Floats
from mixedformula.batch.satterthwaite import satterthwaite
from mixedformula.batch.solver import BatchEstimates


def p_values(estimates: BatchEstimates, L: Floats, nu: float) -> Floats:
    """Return each response's p-value, shape (R,), by the F test of an L with independent rows.

    For one row this is the two-sided t test. `nu` is n for ML or n - p for REML.
    """
    roots = L @ estimates.beta_roots
    # The statistic is computed from rows of unit variance, so that their units do not matter.
    errors = np.linalg.norm(roots, axis=2, keepdims=True)
    t_values = L @ estimates.beta[:, :, None] / errors / estimates.sigma[:, None, None]
    correlations = (roots / errors) @ (roots / errors).swapaxes(1, 2)
    F = (t_values * np.linalg.solve(correlations, t_values)).mean(axis=(1, 2))
    axes = np.linalg.eigh(roots @ roots.swapaxes(1, 2))[1]
    dfs = satterthwaite(estimates.charts, estimates.solutions, axes.swapaxes(1, 2) @ roots, nu)
    return fdtrc(len(L), _denominator_df(dfs), F)


def _denominator_df(dfs: Floats) -> Floats:
    """Return the df of F, from the (R, k) df of its independent t statistics.

    They match the mean of the sum of the squared t statistics (Fai and Cornelius 1996).
    """
    has_mean = (dfs > 2).all(axis=1)
    means = (dfs[has_mean] / (dfs[has_mean] - 2)).sum(axis=1)
    matched = np.full(len(dfs), 2.0)
    matched[has_mean] = 2 * means / (means - dfs.shape[1])
    are_equal = np.ptp(dfs, axis=1) < 1e-8 * dfs.max(axis=1)
    return np.where(are_equal, dfs.mean(axis=1), matched)
