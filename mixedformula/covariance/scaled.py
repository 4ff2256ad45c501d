"""Structures of the form S R S, for diagonal standard deviations S and patterned correlations R.

Their theta holds the standard deviations (just one, if `hom` is true), and then the parameter of R,
if it has one. This module has their base and the structure in which R is the identity.
"""

from collections.abc import Sequence

import numpy as np

from mixedformula._types import Floats
from mixedformula.covariance.base import BatchChart, Chart, Structure
from mixedformula.covariance.constrained import ConstrainedChart


class Scaled(Structure):
    """The base of the structures that scale a patterned correlation matrix by SDs."""

    def __init__(self, size: int, hom: bool = False) -> None:
        super().__init__(size, hom)
        # Element (i, j) is 1 if column j has the i-th standard deviation.
        self.sharing = np.ones((1, size)) if hom else np.eye(size)
        self.n_sd = len(self.sharing)
        self.lower, self.upper = np.zeros(self.n_sd), np.full(self.n_sd, np.inf)

    def names(self, columns: Sequence[str]) -> list[str]:
        """Return each column's name for its SD, or `*` for an SD that all columns share."""
        return ["*"] if self.hom else list(columns)

    def sds(self, theta: Floats) -> Floats:
        """Return the standard deviation of each column, shape (d,)."""
        return theta[: self.n_sd] @ self.sharing

    def whitening(self, moments: Floats) -> Floats:
        """Return a diagonal matrix that scales the columns, alike for those that share an SD."""
        squares = self.sharing @ (moments**2).sum(axis=0)
        return np.diag(1 / np.sqrt(np.where(squares > 0, squares, 1.0)) @ self.sharing)

    def transformed(self, theta: Floats, matrix: Floats) -> Floats:
        """Return `theta` with its standard deviations multiplied by the diagonal of `matrix`."""
        scale = np.diagonal(matrix)[: self.n_sd]
        return np.concatenate([np.abs(theta[: self.n_sd]) * scale, theta[self.n_sd :]])

    def constrained_chart(
        self, theta: Floats, whitening: Floats, which: tuple[int, ...], value: float, floor: float
    ) -> Chart:
        """Return the usual chart with the element of theta for one SD, or for rho, held."""
        start = self._away_from_bounds(theta, floor)
        if which:
            held = which[0]
            start[held] = value / whitening[held, held]
        else:
            held = len(theta) - 1
            start[held] = value
        return ConstrainedChart(self.chart(start), held)

    def _away_from_bounds(self, theta: Floats, floor: float) -> Floats:
        """Return a copy of `theta`, moved off any bound that its chart could not leave."""
        return theta.copy()

    def _nearest_sds(self, covariance: Floats) -> Floats:
        """Return the SDs of `covariance`, pooled over the columns that share one."""
        return np.sqrt(self.sharing @ np.diagonal(covariance) / self.sharing.sum(axis=1))


class Diagonal(Scaled):
    """The structure of uncorrelated effects."""

    name = "diag"
    has_correlations = False
    is_sign_free = True

    @classmethod
    def is_confounded_with_residual(cls, hom: bool) -> bool:
        """Return True, since the residual variance can be added to every variance of the term."""
        return True

    def factor(self, theta: Floats) -> Floats:
        """Return the diagonal matrix of the standard deviations."""
        return np.diag(self.sds(theta))

    def jacobian(self, theta: Floats) -> Floats:
        """Return the derivative of Sigma in each SD, shape (k, d, d)."""
        return (2 * theta[:, None] * self.sharing)[:, :, None] * np.eye(self.size)

    def linear_basis(self, theta: Floats) -> Floats:
        """Return one change of Sigma for each variance, even for a variance of zero."""
        return self.jacobian(np.ones(len(theta)))

    def chart(self, theta: Floats) -> Chart:
        """Return the chart whose coordinates are the SDs, since their signs do not matter."""
        return DiagonalChart(self, np.abs(theta))

    def batch_chart(self) -> BatchChart:
        """Return the charts whose coordinates are the SDs, for many responses at once."""
        return DiagonalBatchChart(self.sharing)

    def nearest(self, covariance: Floats) -> Floats:
        """Return the SDs that keep the variances of `covariance`, or their mean if `hom`."""
        return self._nearest_sds(covariance)

    def random_axes(self, rng: np.random.Generator) -> Floats:
        """Return the identity, since the columns are the axes of every diagonal covariance."""
        return np.eye(self.size)


class DiagonalChart(Chart):
    """A chart of uncorrelated effects, whose coordinates are their SDs, of either sign."""

    def __init__(self, structure: Diagonal, sds: Floats) -> None:
        self.structure, self.spreads = structure, sds
        self.root = structure.factor(sds)

    def theta(self) -> Floats:
        """Return the standard deviations at the origin."""
        return self.spreads

    def directions(self) -> Floats:
        """Return the derivative of Sigma in each SD, shape (k, d, d)."""
        return self.structure.jacobian(self.spreads)

    def curvature(self, covariance_gradient: Floats) -> Floats:
        """Return tr(G d2 Sigma), which is diagonal because the SDs do not interact."""
        return np.diag(2 * self.structure.sharing @ np.diagonal(covariance_gradient))

    def units(self, resolution: float) -> Floats:
        """Return large steps, each about the larger of its SD and the resolution."""
        return np.hypot(self.spreads, resolution)

    def moved(self, step: Floats) -> Chart:
        """Return the chart at the standard deviations plus `step`."""
        return self.structure.chart(self.spreads + step)

    def snapped(self, threshold: float) -> Chart:
        """Return the chart with the SDs below `threshold` at zero, or this one if none are."""
        small = self.spreads < threshold
        if not self.spreads[small].any():
            return self
        return DiagonalChart(self.structure, np.where(small, 0.0, self.spreads))


class DiagonalBatchChart(BatchChart):
    """The coordinates of `DiagonalChart`, for many responses at once."""

    def __init__(self, sharing: Floats) -> None:
        self.sharing = sharing

    def axes_and_variances(self, covariances: Floats) -> tuple[Floats, Floats]:
        """Return the identity, and the diagonals averaged over the columns that share an SD."""
        shared = np.einsum("rii->ri", covariances) @ self.sharing.T / self.sharing.sum(axis=1)
        return np.eye(self.sharing.shape[1]), shared @ self.sharing

    def root_changes(self) -> Floats:
        """Return, for each SD, the diagonal matrix with a 1 for each column that has that SD."""
        return self.sharing[:, :, None] * np.eye(self.sharing.shape[1])

    def theta(self, axes: Floats, spreads: Floats) -> Floats:
        """Return one response's standard deviations, with a shared one given once."""
        return spreads[: len(self.sharing)]
