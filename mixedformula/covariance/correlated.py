"""Structures whose correlation matrix has one parameter: compound symmetry and AR(1).

The covariance is S R(rho) S, as in `scaled.py`, and theta holds the SDs and then rho.
"""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from mixedformula._types import Floats
from mixedformula.covariance.base import Chart, ReportedParameter, triangular_root
from mixedformula.covariance.scaled import Scaled

# A start keeps rho within this share of its bounds, where its chart's derivative vanishes.
_START_WITHIN = 0.9
# A profile's start is already near its minimum, so its rho is drawn in only by this factor.
_PROFILE_WITHIN = 0.999
# However small the SDs are, rho is snapped to a bound only from within this distance.
_NEAR_BOUND = 0.01


class Correlated(Scaled):
    """The base of the structures whose correlation matrix R has one parameter, rho."""

    def __init__(self, size: int, hom: bool = False) -> None:
        super().__init__(size, hom)
        self.lower = np.append(self.lower, self.lowest_rho())
        self.upper = np.append(self.upper, 1.0)

    @abstractmethod
    def lowest_rho(self) -> float:
        """Return the least rho at which R is positive semi-definite."""

    @abstractmethod
    def pattern(self, rho: float) -> tuple[Floats, Floats, Floats]:
        """Return R, and its first and second derivatives in rho."""

    @abstractmethod
    def pattern_root(self, rho: float) -> Floats:
        """Return the lower-triangular root of R, which must be exact at the bounds of rho too."""

    def names(self, columns: Sequence[str]) -> list[str]:
        """Return the names of the SDs, and then that of rho."""
        return [*super().names(columns), "rho"]

    def reported_parameters(self, columns: Sequence[str]) -> list[ReportedParameter]:
        """Return the standard deviations, and then rho."""
        return [*super().reported_parameters(columns), ReportedParameter("rho", "cor")]

    def reported_value(self, theta: Floats, which: tuple[int, ...]) -> float:
        """Return a column's relative SD, or for no column rho, which is NaN if all SDs are zero."""
        if which:
            return super().reported_value(theta, which)
        return self.correlation(theta) if theta[:-1].any() else np.nan

    def correlation_bounds(self, which: tuple[int, ...]) -> tuple[float, float]:
        """Return the bounds of rho."""
        return self.lowest_rho(), 1.0

    def sds_that_mask(self, which: tuple[int, ...]) -> tuple[int, ...]:
        """Return every SD if there are one or two; with more, rho still links the other columns."""
        return tuple(range(self.n_sd)) if self.n_sd <= 2 else ()

    def _away_from_bounds(self, theta: Floats, floor: float) -> Floats:
        """Return `theta` with no SD below `floor`, and with rho a little nearer to zero."""
        return np.append(theta[:-1].clip(min=floor), theta[-1] * _PROFILE_WITHIN)

    def correlation(self, theta: Floats) -> float:
        """Return rho, the last element of theta."""
        return float(theta[-1])

    def factor(self, theta: Floats) -> Floats:
        """Return the triangular root of R, with each row multiplied by its SD."""
        return self.sds(theta)[:, None] * self.pattern_root(theta[-1])

    def jacobian(self, theta: Floats) -> Floats:
        """Return the derivative of Sigma in each SD and then in rho, shape (k, d, d)."""
        sds = self.sds(theta)
        pattern, first, _ = self.pattern(theta[-1])
        half = self.sharing[:, :, None] * (pattern * sds)
        return np.concatenate([half + half.transpose(0, 2, 1), [first * np.outer(sds, sds)]])

    def curvature(self, theta: Floats, covariance_gradient: Floats) -> Floats:
        """Return tr(G d2 Sigma) for each pair of elements of theta, shape (k, k)."""
        sds = self.sds(theta)
        pattern, first, second = self.pattern(theta[-1])
        result = np.empty((len(theta), len(theta)))
        result[:-1, :-1] = 2 * self.sharing @ (covariance_gradient * pattern) @ self.sharing.T
        result[-1, :-1] = result[:-1, -1] = 2 * self.sharing @ (covariance_gradient * first) @ sds
        result[-1, -1] = sds @ (covariance_gradient * second) @ sds
        return result

    def chart(self, theta: Floats) -> Chart:
        """Return a chart in which a step beyond a bound of theta is reflected back."""
        return ReflectingChart(self, theta)

    @property
    def has_competing_columns(self) -> bool:
        """Whether three or more columns with SDs of their own share the one correlation.

        Rho can then suit any subset of the columns while the SDs of the others shrink, and each
        choice can be a minimum.
        """
        return self.n_sd > 2

    def nearest(self, covariance: Floats) -> Floats:
        """Return the theta that keeps the variances and the mean correlation of neighbours."""
        sds = np.sqrt(np.diagonal(covariance))
        rho = np.mean(np.diagonal(covariance, 1) / (sds[1:] * sds[:-1]))
        rho = np.clip(rho, _START_WITHIN * self.lower[-1], _START_WITHIN)
        return np.append(self._nearest_sds(covariance), rho)


class CompoundSymmetric(Correlated):
    """The structure in which every two effects have the same correlation, rho."""

    name = "cs"

    @classmethod
    def is_confounded_with_residual(cls, hom: bool) -> bool:
        """Return `hom`: with one SD, adding the residual variance only changes that SD and rho."""
        return hom

    def lowest_rho(self) -> float:
        """Return -1 / (d - 1), at which the standardized effects sum to zero."""
        return -1 / (self.size - 1)

    def pattern(self, rho: float) -> tuple[Floats, Floats, Floats]:
        """Return R, which is linear in rho, and its first and second derivatives."""
        off_diagonal = 1 - np.eye(self.size)
        return np.eye(self.size) + rho * off_diagonal, off_diagonal, np.zeros_like(off_diagonal)

    def pattern_root(self, rho: float) -> Floats:
        """Return the triangular root of R, from its eigenvalues for the mean and the contrasts."""
        mean = np.full((self.size, self.size), 1 / self.size)
        sd_of_mean = np.sqrt(1 - rho / self.lowest_rho())
        return triangular_root(sd_of_mean * mean + np.sqrt(1 - rho) * (np.eye(self.size) - mean))


class Autoregressive(Correlated):
    """The AR(1) structure, in which columns i and j have the correlation rho ** abs(i - j)."""

    name = "ar1"
    default_hom = True
    is_serial = True

    def lowest_rho(self) -> float:
        """Return -1, at which the standardized effects alternate in sign."""
        return -1.0

    def _lags(self) -> Floats:
        """Return abs(i - j) for each pair of columns, shape (d, d)."""
        position = np.arange(float(self.size))
        return np.abs(position[:, None] - position)

    def pattern(self, rho: float) -> tuple[Floats, Floats, Floats]:
        """Return R, whose elements are powers of rho, and its first and second derivatives."""
        lag = self._lags()
        first, second = (rho ** np.maximum(lag - k, 0) for k in (1, 2))
        return rho**lag, lag * first, lag * (lag - 1) * second

    def pattern_root(self, rho: float) -> Floats:
        """Return the root of R that makes each effect rho times the last, plus an innovation."""
        root = np.tril(rho ** self._lags())
        root[:, 1:] *= np.sqrt((1 - rho) * (1 + rho))
        return root


class ReflectingChart(Chart):
    """A chart whose coordinates are the square roots of the SDs and an angle for rho.

    The sine of the angle spans the range of rho. A negative SD would flip the signs of
    correlations, so in these coordinates a step beyond a bound is reflected back instead.
    """

    def __init__(self, structure: Correlated, theta: Floats) -> None:
        self.structure, self._theta = structure, theta
        self.root = structure.factor(theta)
        low = structure.lower[-1]
        self._middle, self._half_range = (1 + low) / 2, (1 - low) / 2
        sine = np.clip((theta[-1] - self._middle) / self._half_range, -1, 1)
        roots, angle = np.sqrt(theta[:-1]), np.arcsin(sine)
        self._origin = np.append(roots, angle)
        # The first and second derivatives of each element of theta in its coordinate.
        self._first = np.append(2 * roots, self._half_range * np.cos(angle))
        self._second = np.append(np.full(len(roots), 2.0), -self._half_range * sine)
        self.spreads = np.linalg.svd(self.root, compute_uv=False)

    def theta(self) -> Floats:
        """Return the SDs and rho at the origin."""
        return self._theta

    def directions(self) -> Floats:
        """Return the derivative of Sigma in each coordinate, by the chain rule through theta."""
        return self._first[:, None, None] * self.structure.jacobian(self._theta)

    def curvature(self, covariance_gradient: Floats) -> Floats:
        """Return tr(G d2 Sigma) for each pair of coordinates, by the chain rule through theta."""
        gradient = np.tensordot(self.structure.jacobian(self._theta), covariance_gradient)
        inner = self.structure.curvature(self._theta, covariance_gradient)
        return inner * np.outer(self._first, self._first) + np.diag(gradient * self._second)

    def units(self, resolution: float) -> Floats:
        """Return large steps, which about double an SD or turn the angle by a radian."""
        return np.append(0.5 * np.sqrt(np.hypot(self._theta[:-1], resolution)), 1.0)

    def moved(self, step: Floats) -> Chart:
        """Return the chart at the SDs and rho that `step` leads to."""
        point = self._origin + step
        rho = self._middle + self._half_range * np.sin(point[-1])
        theta = np.append(point[:-1] ** 2, rho)
        return ReflectingChart(
            self.structure, theta.clip(self.structure.lower, self.structure.upper)
        )

    def snapped(self, threshold: float) -> Chart:
        """Return the chart with tiny SDs at zero, and rho at a bound that it all but touches.

        An SD is tiny if it is below `threshold`. If nothing changes, this chart is returned.
        """
        theta = np.append(np.where(self._theta[:-1] < threshold, 0.0, self._theta[:-1]), 0.0)
        if theta.any():
            theta[-1] = self._theta[-1]
            for bound in (self.structure.lower[-1], 1.0):
                gap = abs(theta[-1] - bound)
                if gap < _NEAR_BOUND and gap * theta[:-1].max() ** 2 < threshold**2:
                    theta[-1] = bound
        return self if (theta == self._theta).all() else ReflectingChart(self.structure, theta)

    def may_hide_descent(self) -> bool:
        """Return whether an SD is zero.

        The correlations of such an effect have no derivative, and yet they decide whether its
        variance should grow.
        """
        return not self._theta[:-1].all()
