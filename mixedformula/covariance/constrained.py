"""Charts in which one standard deviation or correlation is held, for profiling.

They keep the structure's number of coordinates; the one that is held does nothing.
"""

import numpy as np

from mixedformula._types import Floats
from mixedformula.covariance.base import Chart, Structure, triangular_root
from mixedformula.covariance.unstructured import Unstructured


class ConstrainedChart(Chart):
    """Another chart with one coordinate held."""

    def __init__(self, inner: Chart, held: int) -> None:
        self.inner, self.held = inner, held
        self.root, self.spreads = inner.root, inner.spreads

    def _free(self, count: int) -> Floats:
        return 1.0 * (np.arange(count) != self.held)

    def theta(self) -> Floats:
        """The other chart's."""
        return self.inner.theta()

    def directions(self) -> Floats:
        """None along the held coordinate."""
        directions = self.inner.directions()
        return directions * self._free(len(directions))[:, None, None]

    def curvature(self, covariance_gradient: Floats) -> Floats:
        """Positive along the held coordinate, so that no step is wasted on it."""
        inner = self.inner.curvature(covariance_gradient)
        free = self._free(len(inner))
        return inner * np.outer(free, free) + np.diag(1 - free)

    def units(self, resolution: float) -> Floats:
        """The other chart's."""
        return self.inner.units(resolution)

    def moved(self, step: Floats) -> Chart:
        """Without the held part of the step."""
        return ConstrainedChart(self.inner.moved(step * self._free(len(step))), self.held)

    def snapped(self, threshold: float) -> Chart:
        """A profile needs only the value."""
        return self


class AffineChart(Chart):
    """The root is a sum of matrices, each times a coordinate or, if `squared`, its square."""

    def __init__(self, basis: Floats, squared: np.ndarray, point: Floats) -> None:
        self.basis, self.squared, self.point = basis, squared, point
        self.root = np.tensordot(np.where(squared, point**2, point), basis, 1)
        self.spreads = np.linalg.norm(self.root, axis=0)
        self._moves = np.where(squared, 2 * point, 1.0)[:, None, None] * basis

    def theta(self) -> Floats:
        """The Cholesky factor's lower triangle."""
        return triangular_root(self.root).T[np.triu_indices(len(self.root))]

    def directions(self) -> Floats:
        """The product rule."""
        half = self._moves @ self.root.T
        return half + half.transpose(0, 2, 1)

    def curvature(self, covariance_gradient: Floats) -> Floats:
        """The product rule, twice."""
        flat = self._moves.reshape(len(self.point), -1)
        own = 4 * self.squared * np.tensordot(self.basis, covariance_gradient @ self.root)
        return 2 * flat @ (covariance_gradient @ self._moves).reshape(flat.shape).T + np.diag(own)

    def units(self, resolution: float) -> Floats:
        """On the scale of the largest standard deviation."""
        size = np.hypot(np.linalg.norm(self.root), resolution) / 2
        return np.where(self.squared, np.sqrt(size) / 2, size)

    def moved(self, step: Floats) -> Chart:
        """Add the step."""
        return AffineChart(self.basis, self.squared, self.point + step)

    def snapped(self, threshold: float) -> Chart:
        """A profile needs only the value."""
        return self


def constrained_chart(
    structure: Structure,
    theta: Floats,
    whitening: Floats,
    which: tuple[int, ...],
    value: float,
    floor: float,
) -> Chart:
    """The chart near a whitened `theta` at which a parameter, in the data's units, has `value`.

    `which` is a column for its SD, two for their correlation, or none for a structure's rho.
    An SD that cannot leave zero by itself starts from `floor` at least.
    """
    if not isinstance(structure, Unstructured):
        held = which[0] if which else len(theta) - 1
        moved = theta.copy()
        if not structure.is_sign_free:
            moved[:-1] = moved[:-1].clip(min=floor)
            moved[-1] *= 0.999
        moved[held] = value / whitening[held, held] if which else value
        return ConstrainedChart(structure.chart(moved), held)
    size, (columns, rows) = structure.size, np.triu_indices(structure.size)
    # Turn the whitened axes so that the first ones span the data's columns in question.
    axes, upper = np.linalg.qr(whitening[list(which)].T, mode="complete")
    signs = np.append(np.copysign(1.0, upper.diagonal()), np.ones(size - len(which)))
    axes, upper = axes * signs, upper * signs[:, None]
    lower = triangular_root(axes.T @ structure.factor(theta))
    basis = axes.T[rows, :, None] * np.eye(size)[columns, None, :]
    point, squared = lower[rows, columns], np.zeros(len(rows), dtype=bool)
    if len(which) == 1:
        point[0] = value / upper[0, 0]
        return ConstrainedChart(AffineChart(basis, squared, point), 0)
    # The second column is `lean` times the first axis plus the second; its length is free.
    lean = upper[0, 1] / upper[1, 1]
    length = np.hypot(lean * lower[0, 0] + lower[1, 0], lower[1, 1])
    basis[0], basis[1], basis[size] = (
        basis[0] - lean * basis[1],
        value * basis[1] + np.sqrt(1 - value**2) * basis[size],
        0,
    )
    squared[:2], point[:2] = True, np.sqrt(np.maximum([lower[0, 0], length], floor))
    return ConstrainedChart(AffineChart(basis, squared, point), size)
