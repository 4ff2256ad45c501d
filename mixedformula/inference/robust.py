"""Cluster-robust covariance with Bell and McCaffrey's correction (Pustejovsky and Tipton 2018)."""

from collections.abc import Iterator

import numpy as np

from mixedformula._machine import memory_limit, one_blas_thread
from mixedformula._types import Floats, Ints
from mixedformula.engine.conditioning import triangular_inverse
from mixedformula.errors import MixedFormulaError
from mixedformula.fitting.linear_estimates import LinearEstimates
from mixedformula.formula import Design, Grouping
from mixedformula.inference.wald import WaldMethod

_WORK = 2_000_000


def _clusters(design: Design) -> Grouping:
    """The grouping factor within which all the others are nested."""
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
    if 64.0 * largest**2 > memory_limit():
        raise MixedFormulaError(
            f"vcov='CR2' holds a matrix for each level of {outer.name}, and the largest, of "
            f"{largest:,} rows, does not fit in memory. Leave vcov out, and use "
            "ddf='Satterthwaite'."
        )
    return outer


def _batches(codes: Ints) -> Iterator[Ints]:
    """The rows of clusters of one size, shape (clusters, size)."""
    sizes = np.bincount(codes)
    order, starts = np.argsort(codes, kind="stable"), np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        rows = order[starts[sizes == size, None] + np.arange(size)]
        yield from np.array_split(rows, min(len(rows), -(-rows.size * size // _WORK)))


def _covariances(estimates: LinearEstimates, rows: Ints) -> Floats:
    """V for each cluster."""
    design = estimates.design
    variances = np.ones(rows.shape) if design.weights is None else 1 / design.weights[rows]
    result = variances[:, :, None] * np.eye(rows.shape[1])
    for term, factor in zip(design.terms, estimates.factors, strict=True):
        scaled, codes = term.values[rows] @ factor, term.group.codes[rows]
        result += scaled @ scaled.swapaxes(1, 2) * (codes[:, :, None] == codes[:, None])
    return result


class ClusterRobust(WaldMethod):
    """CR2: exactly unbiased if the model's own V is right, and consistent if it is not."""

    name = "CR2"

    def __init__(self, estimates: LinearEstimates) -> None:
        design = estimates.design
        self.half = triangular_inverse(estimates.RX)
        X = design.X @ self.half  # so that X'V^-1 X is the identity
        residuals = (
            design.y - design.X @ estimates.beta - (0 if design.offset is None else design.offset)
        )
        sums, own, shared = [], [], []
        with one_blas_thread():
            for rows in _batches(_clusters(design).codes):
                V, columns = _covariances(estimates, rows), X[rows]
                lower = np.linalg.cholesky(V)
                left = V - columns @ columns.swapaxes(1, 2)
                values, vectors = np.linalg.eigh(lower.swapaxes(1, 2) @ left @ lower)
                # A cluster that alone determines a coefficient has a residual of exactly zero.
                kept = values > 1e-13 * values[:, -1:] + 1e-10 * V.diagonal(0, 1, 2).min() ** 2
                half = lower @ vectors * (kept * np.where(kept, values, 1) ** -0.25)[:, None]
                adjusted = half @ (half.swapaxes(1, 2) @ np.linalg.solve(V, columns))
                sums.append(np.einsum("cn,cnp->cp", residuals[rows], adjusted))
                own.append(adjusted.swapaxes(1, 2) @ V @ adjusted)
                shared.append(columns.swapaxes(1, 2) @ adjusted)
        meat = np.concatenate(sums) @ self.half.T
        super().__init__(estimates.beta, meat.T @ meat)
        self.own, self.shared = np.concatenate(own), np.concatenate(shared)

    def df(self, L: Floats) -> Floats:
        """Satterthwaite's, for the variance estimate as a quadratic form in the response."""
        result = []
        for row in L @ self.half:
            own, shared = self.own @ row @ row, self.shared @ row
            squares = (shared**2).sum(axis=1)
            total = (
                ((own - squares) ** 2).sum() + ((shared.T @ shared) ** 2).sum() - squares @ squares
            )
            result.append((own - squares).sum() ** 2 / total)
        return np.array(result)
