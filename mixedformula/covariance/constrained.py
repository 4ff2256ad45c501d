"""Charts in which one standard deviation or correlation is held fixed, for profiling.

They have as many coordinates as the structure has parameters, so that the search needs no special
case. The coordinate that is held has no effect.
"""

import numpy as np

from mixedformula._types import Bools, Floats
from mixedformula.covariance.base import Chart, triangular_root


class ConstrainedChart(Chart):
    """The chart `inner`, with its coordinate number `held` fixed at the origin."""

    def __init__(self, inner: Chart, held: int) -> None:
        self.inner, self.held = inner, held
        self.root, self.spreads = inner.root, inner.spreads

    def _movable(self, count: int) -> Floats:
        """Return 1 for each of `count` coordinates, except 0 for the one that is held."""
        return np.where(np.arange(count) == self.held, 0.0, 1.0)

    def theta(self) -> Floats:
        """Return the structure's parameters at the origin."""
        return self.inner.theta()

    def directions(self) -> Floats:
        """Return the derivative of Sigma in each coordinate, which is zero in the held one."""
        directions = self.inner.directions()
        return directions * self._movable(len(directions))[:, None, None]

    def curvature(self, covariance_gradient: Floats) -> Floats:
        """Return tr(G d2 Sigma), with 1 for the held coordinate so that no step goes along it."""
        inner = self.inner.curvature(covariance_gradient)
        movable = self._movable(len(inner))
        return inner * np.outer(movable, movable) + np.diag(1 - movable)

    def units(self, resolution: float) -> Floats:
        """Return the length of a large step in each coordinate of the inner chart."""
        return self.inner.units(resolution)

    def moved(self, step: Floats) -> Chart:
        """Return the chart at `step`, ignoring the part of the step in the held coordinate."""
        return ConstrainedChart(self.inner.moved(step * self._movable(len(step))), self.held)

    def snapped(self, threshold: float) -> Chart:
        """Return this chart unchanged, since a profile needs no exact boundary."""
        return self


class AffineChart(Chart):
    """A chart of a general covariance whose root is a weighted sum of fixed matrices.

    The weight of each matrix in the (k, d, d) `basis` is its element of `point`, or the square of
    that element where `squared` is true, which keeps the weight from turning negative.
    """

    def __init__(self, basis: Floats, squared: Bools, point: Floats) -> None:
        self.basis, self.squared, self.point = basis, squared, point
        self.root = np.tensordot(np.where(squared, point**2, point), basis, 1)
        self.spreads = np.linalg.norm(self.root, axis=0)
        self._root_derivatives = np.where(squared, 2 * point, 1.0)[:, None, None] * basis

    def theta(self) -> Floats:
        """Return the lower triangle of the Cholesky factor, by columns."""
        return triangular_root(self.root).T[np.triu_indices(len(self.root))]

    def directions(self) -> Floats:
        """Return the derivative of Sigma = root @ root.T in each coordinate, shape (k, d, d)."""
        half = self._root_derivatives @ self.root.T
        return half + half.transpose(0, 2, 1)

    def curvature(self, covariance_gradient: Floats) -> Floats:
        """Return tr(G d2 Sigma) for each pair of coordinates, shape (k, k)."""
        flat = self._root_derivatives.reshape(len(self.point), -1)
        from_squares = 4 * self.squared * np.tensordot(self.basis, covariance_gradient @ self.root)
        weighted = (covariance_gradient @ self._root_derivatives).reshape(flat.shape)
        return 2 * flat @ weighted.T + np.diag(from_squares)

    def units(self, resolution: float) -> Floats:
        """Return large steps, which change the root by about half of its norm."""
        size = np.hypot(np.linalg.norm(self.root), resolution) / 2
        return np.where(self.squared, np.sqrt(size) / 2, size)

    def moved(self, step: Floats) -> Chart:
        """Return the chart with the same basis whose origin is at `step`."""
        return AffineChart(self.basis, self.squared, self.point + step)

    def snapped(self, threshold: float) -> Chart:
        """Return this chart unchanged, since a profile needs no exact boundary."""
        return self
