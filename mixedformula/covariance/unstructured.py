"""A general covariance matrix: theta is its Cholesky factor, by columns."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from mixedformula._types import Floats, Ints
from mixedformula.covariance.base import Chart, Structure, principal_axes, triangular_root

# Far below X's tolerance: a slope on seconds since 1970 is no alias of the intercept.
_ALIASED = 1e-11


@cache
def _lower_triangle(size: int) -> tuple[Ints, Ints]:
    """Rows and columns of the lower triangle, in column-major order."""
    columns, rows = np.triu_indices(size)
    return rows, columns


def _directions(axes: Floats, root: Floats) -> Floats:
    """Derivatives of Sigma in a lower triangle T, where the root moves by axes @ T."""
    rows, columns = _lower_triangle(len(root))
    half = axes.T[rows, :, None] * root.T[columns, None, :]
    return half + half.transpose(0, 2, 1)


class EigenChart(Chart):
    """Cholesky coordinates in the matrix's own eigenbasis, largest eigenvalue first.

    Ordinary Cholesky coordinates degenerate where an early diagonal element nears zero.
    Here zeros always come last, and every way off the boundary is a coordinate direction.
    """

    def __init__(self, axes: Floats, spreads: Floats) -> None:
        self.axes, self.spreads = axes, spreads
        self.root = axes * spreads
        self._rows, self._columns = _lower_triangle(len(spreads))

    def theta(self) -> Floats:
        """The Cholesky factor's lower triangle."""
        return triangular_root(self.root)[self._rows, self._columns]

    def directions(self) -> Floats:
        """The derivative of Sigma in each coordinate."""
        return _directions(self.axes, self.root)

    def curvature(self, covariance_gradient: Floats) -> Floats:
        """Only coordinates in one column of the root interact."""
        rotated = self.axes.T @ covariance_gradient @ self.axes
        same_column = self._columns[:, None] == self._columns
        return 2 * rotated[self._rows[:, None], self._rows] * same_column

    def units(self, resolution: float) -> Floats:
        """Each row of the root moves on the scale of its own axis."""
        return np.hypot(self.spreads, resolution)[self._rows]

    def moved(self, step: Floats) -> Chart:
        """Take the step, and turn to the new eigenbasis."""
        triangle = np.diag(self.spreads)
        triangle[self._rows, self._columns] += step
        turn, spreads = principal_axes(triangle)
        return EigenChart(self.axes @ turn, spreads)

    def snapped(self, threshold: float) -> Chart:
        """Zero the smallest eigenvalues."""
        small = self.spreads < threshold
        if not self.spreads[small].any():
            return self
        return EigenChart(self.axes, np.where(small, 0.0, self.spreads))


class Unstructured(Structure):
    """Any positive semi-definite matrix."""

    is_sign_free = True

    def __init__(self, size: int) -> None:
        self.size = size
        self._rows, self._columns = _lower_triangle(size)
        self.lower = np.where(self._rows == self._columns, 0.0, -np.inf)
        self.upper = np.full(len(self._rows), np.inf)

    def names(self, columns: Sequence[str]) -> list[str]:
        """Row and column, as lme4 joins them."""
        pairs = zip(self._rows, self._columns, strict=True)
        return [columns[i] if i == j else f"{columns[i]}.{columns[j]}" for i, j in pairs]

    def factor(self, theta: Floats) -> Floats:
        """Fill the lower triangle."""
        factor = np.zeros((self.size, self.size))
        factor[self._rows, self._columns] = theta
        return factor

    def jacobian(self, theta: Floats) -> Floats:
        """The derivative of Sigma in each element of the factor."""
        return _directions(np.eye(self.size), self.factor(theta))

    def linear_basis(self, theta: Floats) -> Floats:
        """One for each variance and covariance."""
        return _directions(np.eye(self.size), np.eye(self.size))

    def chart(self, theta: Floats) -> Chart:
        """Coordinates in the eigenbasis."""
        factor = self.factor(theta)
        axes, spreads = principal_axes(factor)
        spreads[np.count_nonzero(factor.any(axis=0)) :] = 0.0
        return EigenChart(axes, spreads)

    def nearest(self, covariance: Floats) -> Floats:
        """Every such matrix is a member."""
        return np.linalg.cholesky(covariance)[self._rows, self._columns]

    def whitening(self, moments: Floats) -> Floats:
        """Make the columns orthonormal; collinear ones can only be scaled."""
        if self.identified(moments):
            return np.linalg.inv(moments)
        norms = np.linalg.norm(moments, axis=0)
        return np.diag(1 / np.where(norms > 0, norms, 1.0))

    def identified(self, moments: Floats) -> bool:
        """The columns must be linearly independent."""
        return bool((moments.diagonal() ** 2 > _ALIASED**2 * (moments**2).sum(axis=0)).all())

    def transformed(self, theta: Floats, matrix: Floats) -> Floats:
        """Transform the factor, and make it triangular again."""
        return triangular_root(matrix @ self.factor(theta))[self._rows, self._columns]
