"""Structures of the form S R S: standard deviations S around a patterned correlation R.

theta is the standard deviations (one, if they are homogeneous), then R's parameter, if any.
"""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from mixedformula._types import Floats
from mixedformula.covariance.base import Chart, Structure, triangular_root


class Scaled(Structure):
    """What the structures with a patterned correlation share."""

    def __init__(self, size: int, hom: bool) -> None:
        self.size, self.hom = size, hom
        # Which standard deviation each column has.
        self.sharing = np.ones((1, size)) if hom else np.eye(size)
        self.n_sd = len(self.sharing)
        self.lower, self.upper = np.zeros(self.n_sd), np.full(self.n_sd, np.inf)

    def names(self, columns: Sequence[str]) -> list[str]:
        """A column's name for its SD, or `*` for a shared one."""
        return (["*"] if self.hom else list(columns)) + ["rho"] * (len(self.lower) - self.n_sd)

    def sds(self, theta: Floats) -> Floats:
        """The standard deviation of each column."""
        return theta[: self.n_sd] @ self.sharing

    def whitening(self, moments: Floats) -> Floats:
        """Scale alone, and alike for columns that share an SD."""
        squares = self.sharing @ (moments**2).sum(axis=0)
        return np.diag(1 / np.sqrt(np.where(squares > 0, squares, 1.0)) @ self.sharing)

    def transformed(self, theta: Floats, matrix: Floats) -> Floats:
        """Rescale the standard deviations."""
        scale = np.diagonal(matrix)[: self.n_sd]
        return np.concatenate([np.abs(theta[: self.n_sd]) * scale, theta[self.n_sd :]])

    def _nearest_sds(self, covariance: Floats) -> Floats:
        return np.sqrt(self.sharing @ np.diagonal(covariance) / self.sharing.sum(axis=1))


class Diagonal(Scaled):
    """Uncorrelated effects."""

    is_sign_free = True

    def factor(self, theta: Floats) -> Floats:
        """The standard deviations on a diagonal."""
        return np.diag(self.sds(theta))

    def jacobian(self, theta: Floats) -> Floats:
        """Each SD moves its own variances."""
        return (2 * theta[:, None] * self.sharing)[:, :, None] * np.eye(self.size)

    def linear_basis(self, theta: Floats) -> Floats:
        """One for each variance, even if it is zero."""
        return self.jacobian(np.ones(len(theta)))

    def chart(self, theta: Floats) -> Chart:
        """The sign of an SD is immaterial, so theta itself serves."""
        return DiagonalChart(self, np.abs(theta))

    def nearest(self, covariance: Floats) -> Floats:
        """Keep the variances."""
        return self._nearest_sds(covariance)

    def random_axes(self, rng: np.random.Generator) -> Floats:
        """Only the columns' own axes can collapse."""
        return np.eye(self.size)


class DiagonalChart(Chart):
    """The standard deviations, of either sign."""

    def __init__(self, structure: Diagonal, sds: Floats) -> None:
        self.structure, self.spreads = structure, sds
        self.root = structure.factor(sds)

    def theta(self) -> Floats:
        """The standard deviations."""
        return self.spreads

    def directions(self) -> Floats:
        """The derivative of Sigma in each SD."""
        return self.structure.jacobian(self.spreads)

    def curvature(self, covariance_gradient: Floats) -> Floats:
        """The SDs do not interact."""
        return np.diag(2 * self.structure.sharing @ np.diagonal(covariance_gradient))

    def units(self, resolution: float) -> Floats:
        """Each SD moves on its own scale."""
        return np.hypot(self.spreads, resolution)

    def moved(self, step: Floats) -> Chart:
        """Add the step."""
        return self.structure.chart(self.spreads + step)

    def snapped(self, threshold: float) -> Chart:
        """Zero the smallest SDs."""
        small = self.spreads < threshold
        if not self.spreads[small].any():
            return self
        return DiagonalChart(self.structure, np.where(small, 0.0, self.spreads))


class Correlated(Scaled):
    """A correlation matrix with one parameter, rho."""

    is_sign_free = False

    def __init__(self, size: int, hom: bool) -> None:
        super().__init__(size, hom)
        self.lower = np.append(self.lower, self.lowest_rho())
        self.upper = np.append(self.upper, 1.0)

    @abstractmethod
    def lowest_rho(self) -> float:
        """The least rho at which R is positive semi-definite."""

    @abstractmethod
    def pattern(self, rho: float) -> tuple[Floats, Floats, Floats]:
        """R, and its first and second derivatives."""

    @abstractmethod
    def pattern_root(self, rho: float) -> Floats:
        """The lower-triangular root of R, also at the bounds of rho."""

    def correlation(self, theta: Floats) -> float:
        """The last element of theta."""
        return float(theta[-1])

    def factor(self, theta: Floats) -> Floats:
        """Scale the rows of R's root."""
        return self.sds(theta)[:, None] * self.pattern_root(theta[-1])

    def jacobian(self, theta: Floats) -> Floats:
        """Derivatives in each SD, then in rho."""
        sds, (pattern, first, _) = self.sds(theta), self.pattern(theta[-1])
        half = self.sharing[:, :, None] * (pattern * sds)
        return np.concatenate([half + half.transpose(0, 2, 1), [first * np.outer(sds, sds)]])

    def curvature(self, theta: Floats, covariance_gradient: Floats) -> Floats:
        """tr(slope @ d2 Sigma) for each pair of elements of theta."""
        sds, (pattern, first, second) = self.sds(theta), self.pattern(theta[-1])
        result = np.empty((len(theta), len(theta)))
        result[:-1, :-1] = 2 * self.sharing @ (covariance_gradient * pattern) @ self.sharing.T
        result[-1, :-1] = result[:-1, -1] = 2 * self.sharing @ (covariance_gradient * first) @ sds
        result[-1, -1] = sds @ (covariance_gradient * second) @ sds
        return result

    def chart(self, theta: Floats) -> Chart:
        """Coordinates that fold at the bounds."""
        return FoldedChart(self, theta)

    def nearest(self, covariance: Floats) -> Floats:
        """Keep the variances and the mean correlation of neighbours, inside its bounds."""
        sds = np.sqrt(np.diagonal(covariance))
        rho = np.mean(np.diagonal(covariance, 1) / (sds[1:] * sds[:-1]))
        return np.append(self._nearest_sds(covariance), np.clip(rho, 0.9 * self.lower[-1], 0.9))


class CompoundSymmetric(Correlated):
    """One correlation between every two effects."""

    def lowest_rho(self) -> float:
        """At this value the effects, standardized, sum to zero."""
        return -1 / (self.size - 1)

    def pattern(self, rho: float) -> tuple[Floats, Floats, Floats]:
        """R is linear in rho."""
        off_diagonal = 1 - np.eye(self.size)
        return np.eye(self.size) + rho * off_diagonal, off_diagonal, 0 * off_diagonal

    def pattern_root(self, rho: float) -> Floats:
        """From R's two eigenvalues: one for the mean, one for every contrast."""
        mean = np.full((self.size, self.size), 1 / self.size)
        of_mean = np.sqrt(1 - rho / self.lowest_rho())
        return triangular_root(of_mean * mean + np.sqrt(1 - rho) * (np.eye(self.size) - mean))


class Autoregressive(Correlated):
    """The correlation is rho to the power of the distance between two columns."""

    def lowest_rho(self) -> float:
        """Effects may alternate."""
        return -1.0

    def _lags(self) -> Floats:
        position = np.arange(float(self.size))
        return np.abs(position[:, None] - position)

    def pattern(self, rho: float) -> tuple[Floats, Floats, Floats]:
        """Powers of rho."""
        lag = self._lags()
        first, second = (rho ** np.maximum(lag - k, 0) for k in (1, 2))
        return rho**lag, lag * first, lag * (lag - 1) * second

    def pattern_root(self, rho: float) -> Floats:
        """Each effect is rho times the last, plus an innovation."""
        root = np.tril(rho ** self._lags())
        root[:, 1:] *= np.sqrt((1 - rho) * (1 + rho))
        return root


class FoldedChart(Chart):
    """The square roots of the SDs, and an angle whose sine spans the range of rho.

    A negative SD would flip correlations, so these fold back at the bounds instead.
    """

    def __init__(self, structure: Correlated, theta: Floats) -> None:
        self.structure, self._theta = structure, theta
        self.root = structure.factor(theta)
        low = structure.lower[-1]
        self._middle, self._reach = (1 + low) / 2, (1 - low) / 2
        sine = np.clip((theta[-1] - self._middle) / self._reach, -1, 1)
        roots, angle = np.sqrt(theta[:-1]), np.arcsin(sine)
        self._origin = np.append(roots, angle)
        self._first = np.append(2 * roots, self._reach * np.cos(angle))
        self._second = np.append(np.full(len(roots), 2.0), -self._reach * sine)
        self.spreads = np.linalg.svd(self.root, compute_uv=False)

    def theta(self) -> Floats:
        """The SDs and rho."""
        return self._theta

    def directions(self) -> Floats:
        """The chain rule."""
        return self._first[:, None, None] * self.structure.jacobian(self._theta)

    def curvature(self, covariance_gradient: Floats) -> Floats:
        """The chain rule, to second order."""
        gradient = np.tensordot(self.structure.jacobian(self._theta), covariance_gradient)
        inner = self.structure.curvature(self._theta, covariance_gradient)
        return inner * np.outer(self._first, self._first) + np.diag(gradient * self._second)

    def units(self, resolution: float) -> Floats:
        """A unit step about doubles an SD, or turns the angle by a radian."""
        return np.append(0.5 * np.sqrt(np.hypot(self._theta[:-1], resolution)), 1.0)

    def moved(self, step: Floats) -> Chart:
        """Add the step, and map back to theta."""
        point = self._origin + step
        rho = self._middle + self._reach * np.sin(point[-1])
        theta = np.append(point[:-1] ** 2, rho)
        return FoldedChart(self.structure, theta.clip(self.structure.lower, self.structure.upper))

    def snapped(self, threshold: float) -> Chart:
        """Zero the smallest SDs, and move rho to a bound that it all but touches."""
        theta = np.append(np.where(self._theta[:-1] < threshold, 0.0, self._theta[:-1]), 0.0)
        if theta.any():
            theta[-1] = self._theta[-1]
            for bound in (self.structure.lower[-1], 1.0):
                if abs(theta[-1] - bound) * theta[:-1].max() ** 2 < threshold**2:
                    theta[-1] = bound if abs(theta[-1] - bound) < 0.01 else theta[-1]
        return self if (theta == self._theta).all() else FoldedChart(self.structure, theta)

    def may_hide_descent(self) -> bool:
        """With an SD at zero, its correlations have no derivative, yet they decide the way out."""
        return not self._theta[:-1].all()
