"""A general covariance matrix, whose theta is the lower triangle of its Cholesky factor."""

from collections.abc import Sequence
from functools import cache
from itertools import combinations

import numpy as np

from mixedformula._types import Floats, Ints
from mixedformula.covariance.base import (
    BatchChart,
    Chart,
    ReportedParameter,
    Structure,
    principal_axes,
    triangular_root,
)
from mixedformula.covariance.constrained import AffineChart, ConstrainedChart

# A column is aliased if the earlier ones leave less than this share of its norm. It is far below
# the tolerance for X, so that a slope on seconds since 1970 is no alias of the intercept.
_ALIASED = 1e-11


@cache
def _lower_triangle(size: int) -> tuple[Ints, Ints]:
    """Return the rows and columns of the lower triangle, in column-major order."""
    columns, rows = np.triu_indices(size)
    return rows, columns


def _directions(axes: Floats, root: Floats) -> Floats:
    """Return the derivatives of Sigma in a lower triangle T that adds axes @ T to the root."""
    rows, columns = _lower_triangle(len(root))
    half = axes.T[rows, :, None] * root.T[columns, None, :]
    return half + half.transpose(0, 2, 1)


class EigenChart(Chart):
    """Cholesky coordinates in the eigenbasis of the covariance, largest eigenvalue first.

    Ordinary Cholesky coordinates degenerate where an early diagonal element nears zero. Here the
    zeros always come last, and every way off the boundary is a coordinate direction.
    """

    def __init__(self, axes: Floats, spreads: Floats) -> None:
        self.axes, self.spreads = axes, spreads
        self.root = axes * spreads
        self._rows, self._columns = _lower_triangle(len(spreads))

    def theta(self) -> Floats:
        """Return the lower triangle of the Cholesky factor, by columns."""
        return triangular_root(self.root)[self._rows, self._columns]

    def directions(self) -> Floats:
        """Return the derivative of Sigma in each coordinate, shape (k, d, d)."""
        return _directions(self.axes, self.root)

    def curvature(self, covariance_gradient: Floats) -> Floats:
        """Return tr(G d2 Sigma), which is zero between different columns of the root."""
        rotated = self.axes.T @ covariance_gradient @ self.axes
        same_column = self._columns[:, None] == self._columns
        return 2 * rotated[self._rows[:, None], self._rows] * same_column

    def units(self, resolution: float) -> Floats:
        """Return large steps, which move each row of the root on the scale of its spread."""
        return np.hypot(self.spreads, resolution)[self._rows]

    def moved(self, step: Floats) -> Chart:
        """Return the chart in the eigenbasis of the covariance that `step` leads to."""
        triangle = np.diag(self.spreads)
        triangle[self._rows, self._columns] += step
        turn, spreads = principal_axes(triangle)
        return EigenChart(self.axes @ turn, spreads)

    def snapped(self, threshold: float) -> Chart:
        """Return the chart with the spreads below `threshold` at zero, or this one if none are."""
        small = self.spreads < threshold
        if not self.spreads[small].any():
            return self
        return EigenChart(self.axes, np.where(small, 0.0, self.spreads))


class EigenBatchChart(BatchChart):
    """The coordinates of `EigenChart`, for many responses at once."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._rows, self._columns = _lower_triangle(size)

    def axes_and_variances(self, covariances: Floats) -> tuple[Floats, Floats]:
        """Return the eigenvectors and eigenvalues of (R, d, d) covariances, largest first."""
        values, vectors = np.linalg.eigh(covariances)
        return vectors[:, :, ::-1], values[:, ::-1]

    def root_changes(self) -> Floats:
        """Return a matrix with a single 1 for each element of the lower triangle."""
        count = len(self._rows)
        changes = np.zeros((count, self.size, self.size))
        changes[np.arange(count), self._rows, self._columns] = 1.0
        return changes

    def theta(self, axes: Floats, spreads: Floats) -> Floats:
        """Return the lower triangle of one response's Cholesky factor, by columns."""
        return triangular_root(axes * spreads)[self._rows, self._columns]


class Unstructured(Structure):
    """The family of all positive semi-definite matrices of one size."""

    name = "us"
    takes_hom = False
    is_general = True
    is_sign_free = True

    def __init__(self, size: int, hom: bool = False) -> None:
        super().__init__(size, hom)
        self._rows, self._columns = _lower_triangle(size)
        self.lower = np.where(self._rows == self._columns, 0.0, -np.inf)
        self.upper = np.full(len(self._rows), np.inf)

    def names(self, columns: Sequence[str]) -> list[str]:
        """Return each element's row and column names, joined as in lme4."""
        pairs = zip(self._rows, self._columns, strict=True)
        return [columns[i] if i == j else f"{columns[i]}.{columns[j]}" for i, j in pairs]

    def factor(self, theta: Floats) -> Floats:
        """Return the Cholesky factor, whose lower triangle is `theta`."""
        factor = np.zeros((self.size, self.size))
        factor[self._rows, self._columns] = theta
        return factor

    def jacobian(self, theta: Floats) -> Floats:
        """Return the derivative of Sigma in each element of the factor, shape (k, d, d)."""
        return _directions(np.eye(self.size), self.factor(theta))

    def linear_basis(self, theta: Floats) -> Floats:
        """Return one change of Sigma for each variance and each covariance."""
        return _directions(np.eye(self.size), np.eye(self.size))

    def chart(self, theta: Floats) -> Chart:
        """Return Cholesky coordinates in the eigenbasis of the covariance at `theta`."""
        factor = self.factor(theta)
        axes, spreads = principal_axes(factor)
        spreads[np.count_nonzero(factor.any(axis=0)) :] = 0.0
        return EigenChart(axes, spreads)

    def batch_chart(self) -> BatchChart:
        """Return Cholesky coordinates in the eigenbasis of each of many covariances."""
        return EigenBatchChart(self.size)

    def nearest(self, covariance: Floats) -> Floats:
        """Return the theta of `covariance` itself, since every such matrix is a member."""
        return np.linalg.cholesky(covariance)[self._rows, self._columns]

    def whitening(self, moments: Floats) -> Floats:
        """Return the matrix that makes the columns orthonormal, or only scales collinear ones."""
        if self.identified(moments):
            return np.linalg.inv(moments)
        norms = np.linalg.norm(moments, axis=0)
        return np.diag(1 / np.where(norms > 0, norms, 1.0))

    def identified(self, moments: Floats) -> bool:
        """Return whether the term's columns are linearly independent."""
        return bool((moments.diagonal() ** 2 > _ALIASED**2 * (moments**2).sum(axis=0)).all())

    def transformed(self, theta: Floats, matrix: Floats) -> Floats:
        """Return the theta of matrix @ Sigma @ matrix.T."""
        return triangular_root(matrix @ self.factor(theta))[self._rows, self._columns]

    def reported_parameters(self, columns: Sequence[str]) -> list[ReportedParameter]:
        """Return the SD of each column, and then the correlation of each pair of columns."""
        correlations = [
            ReportedParameter(f"cor_{columns[j]}.{columns[i]}", "cor", (i, j))
            for i, j in combinations(range(self.size), 2)
        ]
        return super().reported_parameters(columns) + correlations

    def constrained_chart(
        self, theta: Floats, whitening: Floats, which: tuple[int, ...], value: float, floor: float
    ) -> Chart:
        """Return Cholesky coordinates that hold one column's SD, or two columns' correlation.

        The whitened axes are turned so that the first one or two span the data's columns in
        question. The parameter then depends only on the leading elements of the factor.
        """
        size, rows, columns = self.size, self._rows, self._columns
        axes, upper = np.linalg.qr(whitening[list(which)].T, mode="complete")
        signs = np.append(np.copysign(1.0, upper.diagonal()), np.ones(size - len(which)))
        axes, upper = axes * signs, upper * signs[:, None]
        lower = triangular_root(axes.T @ self.factor(theta))
        basis = axes.T[rows, :, None] * np.eye(size)[columns, None, :]
        point = lower[rows, columns]
        squared = np.zeros(len(rows), dtype=bool)
        if len(which) == 1:
            point[0] = value / upper[0, 0]
            return ConstrainedChart(AffineChart(basis, squared, point), 0)
        # The second of the data's columns lies along the second axis plus `overlap` times the
        # first. Coordinates 0 and 1 come to set the two effects' SDs, at the angle that `value`
        # fixes, and the factor's second diagonal element, coordinate `size`, is left no effect.
        overlap = upper[0, 1] / upper[1, 1]
        second_sd = np.hypot(overlap * lower[0, 0] + lower[1, 0], lower[1, 1])
        basis[0] = basis[0] - overlap * basis[1]
        basis[1] = value * basis[1] + np.sqrt(1 - value**2) * basis[size]
        basis[size] = 0
        squared[:2] = True
        point[:2] = np.sqrt(np.maximum([lower[0, 0], second_sd], floor))
        return ConstrainedChart(AffineChart(basis, squared, point), size)
