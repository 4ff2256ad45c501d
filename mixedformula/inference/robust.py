"""The cluster-robust covariance CR2 of a linear fit's fixed effects, and its degrees of freedom.

It is the sandwich estimator with the correction of Bell and McCaffrey (2002), in the form that
Pustejovsky and Tipton (2018) give, with the model's V as the working covariance.
"""

from collections.abc import Iterator
from math import ceil

import numpy as np

from mixedformula._machine import memory_limit, one_blas_thread
from mixedformula._types import Floats, Ints
from mixedformula.engine.conditioning import triangular_inverse
from mixedformula.errors import MixedFormulaError
from mixedformula.fitting.linear_estimates import LinearEstimates
from mixedformula.formula import Design, Grouping
from mixedformula.formula.row_values import weights_or_ones
from mixedformula.inference.wald import WaldMethod

# Clusters are handled in batches whose covariance matrices have about this many entries in all.
_ENTRIES_IN_A_BATCH = 2_000_000
# The correction holds about eight matrices of doubles, each the size of a cluster's V.
_BYTES_PER_ENTRY = 64.0


class ClusterRobust(WaldMethod):
    """Tests with the CR2 covariance: unbiased if the model's V is right, and consistent if not."""

    name = "CR2"

    def __init__(self, estimates: LinearEstimates) -> None:
        design = estimates.design
        self._to_beta = triangular_inverse(estimates.RX)
        X = design.X @ self._to_beta  # so that X'V^-1 X is the identity
        residuals = design.y - design.X @ estimates.beta
        if design.offset is not None:
            residuals = residuals - design.offset
        scores, score_covariances, fitted_parts = [], [], []
        with one_blas_thread():
            for rows in _batches(_clusters(design).codes):
                V, columns = _cluster_covariances(estimates, rows), X[rows]
                adjusted = _adjusted_columns(V, columns)
                scores.append(np.einsum("cn,cnp->cp", residuals[rows], adjusted))
                score_covariances.append(adjusted.swapaxes(1, 2) @ V @ adjusted)
                fitted_parts.append(columns.swapaxes(1, 2) @ adjusted)
        contributions = np.concatenate(scores) @ self._to_beta.T
        super().__init__(estimates.beta, contributions.T @ contributions)
        # For each cluster: its score's covariance if beta were known, and the share that beta fits.
        self._score_covariances = np.concatenate(score_covariances)
        self._fitted_parts = np.concatenate(fitted_parts)

    def df(self, L: Floats) -> Floats:
        """Return Satterthwaite's df for each row of L, whose variance is a quadratic form in y."""
        dfs = []
        for row in L @ self._to_beta:
            fitted = self._fitted_parts @ row
            squares = (fitted**2).sum(axis=1)
            variances = self._score_covariances @ row @ row - squares
            total = (variances**2).sum() + ((fitted.T @ fitted) ** 2).sum() - squares @ squares
            dfs.append(variances.sum() ** 2 / total)
        return np.array(dfs)


def _adjusted_columns(V: Floats, X: Floats) -> Floats:
    """Return A V^-1 X for a stack of clusters, where A gives their residuals the covariance V."""
    lower = np.linalg.cholesky(V)
    residual_covariance = V - X @ X.swapaxes(1, 2)
    values, vectors = np.linalg.eigh(lower.swapaxes(1, 2) @ residual_covariance @ lower)
    # A cluster that alone determines a coefficient has a residual of exactly zero.
    kept = values > 1e-13 * values[:, -1:] + 1e-10 * V.diagonal(0, 1, 2).min() ** 2
    root = lower @ vectors * np.where(kept, np.where(kept, values, 1) ** -0.25, 0)[:, None]
    return root @ (root.swapaxes(1, 2) @ np.linalg.solve(V, X))


def _clusters(design: Design) -> Grouping:
    """Return the grouping factor in which all others are nested; raise if CR2 cannot use one."""
    outer = design.terms[-1].group
    for term in design.terms:
        parent = np.zeros(term.group.n_levels, dtype=outer.codes.dtype)
        parent[term.group.codes] = outer.codes
        if (parent[term.group.codes] != outer.codes).any():
            raise MixedFormulaError(
                f"vcov='CR2' needs independent clusters, but {term.group.name} and {outer.name} "
                "are crossed. Leave vcov out, and use ddf='Satterthwaite' or bootMer()."
            )
    largest = int(np.bincount(outer.codes).max())
    if _BYTES_PER_ENTRY * largest**2 > memory_limit():
        raise MixedFormulaError(
            f"vcov='CR2' holds a matrix for each level of {outer.name}, and the largest, of "
            f"{largest:,} rows, does not fit in memory. Leave vcov out, and use "
            "ddf='Satterthwaite'."
        )
    return outer


def _batches(codes: Ints) -> Iterator[Ints]:
    """Yield the rows of some clusters of one size, as an array of shape (clusters, size)."""
    sizes = np.bincount(codes)
    order = np.argsort(codes, kind="stable")
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        rows = order[starts[sizes == size, None] + np.arange(size)]
        n_batches = min(len(rows), ceil(rows.size * size / _ENTRIES_IN_A_BATCH))
        yield from np.array_split(rows, n_batches)


def _cluster_covariances(estimates: LinearEstimates, rows: Ints) -> Floats:
    """Return V, the response's covariance relative to sigma squared, for a batch of clusters."""
    design = estimates.design
    variances = 1 / weights_or_ones(design)[rows]
    V = variances[:, :, None] * np.eye(rows.shape[1])
    for term, factor in zip(design.terms, estimates.factors, strict=True):
        scaled, codes = term.values[rows] @ factor, term.group.codes[rows]
        same_level = codes[:, :, None] == codes[:, None]
        V += scaled @ scaled.swapaxes(1, 2) * same_level
    return V
