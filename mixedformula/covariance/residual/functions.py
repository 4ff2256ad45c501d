"""Correlation functions of whole-number lags, and the interface of all correlation functions.

Each maps unbounded parameters to the correlations at some separations. It is written for complex
parameters too, so that its derivatives come from `base.jacobian`. Stationary series are described
by their partial autocorrelations, which may be any numbers between -1 and 1 (Jones 1980).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import product
from typing import ClassVar

import numpy as np

from mixedformula._types import Floats
from mixedformula.covariance.residual.base import jacobian

# A correlation this near to one of its limits is reported as being there.
NEAR_LIMIT = 1e-4
# A starting correlation is kept between these in size. At 0 the criterion can be level.
WEAKEST_START, STRONGEST_START = 0.1, 0.9


@dataclass(frozen=True)
class Correlogram:
    """The sample correlation at each distinct separation, and the number of pairs behind it."""

    separations: Floats
    correlations: Floats
    counts: Floats

    def mean_up_to(self, limit: float) -> float:
        """Return the mean correlation over the separations above 0 and up to `limit`, or else 0."""
        counts = self.counts * ((self.separations > 0) & (self.separations <= limit))
        return float(counts @ self.correlations / max(counts.sum(), 1))


class CorrelationFunction(ABC):
    """The correlation of two rows of a group, as a function of their separation.

    Attributes
    ----------
    names : list of str
        The names of the natural parameters.
    is_markov : bool
        Whether, for rows along a line, the correlation across a row is the product of those on
        its two sides. The inverse of the matrix is then tridiagonal.
    is_linear : bool
        Whether sigma^2 times the matrix is linear in some choice of parameters.
    has_several_minima : bool
        Whether the criterion commonly has several minima in these parameters.
    """

    names: list[str]
    is_markov = False
    is_linear: ClassVar[bool] = False
    has_several_minima = False

    def separations(self, first: Floats, second: Floats) -> Floats:
        """Return the separations of places, whose coordinates lie along the last axis."""
        if first.shape[-1] == 1:
            return np.abs(first - second)[..., 0]
        return np.sqrt(((first - second) ** 2).sum(axis=-1))

    @abstractmethod
    def correlations(self, parameters: Floats, separations: Floats) -> Floats:
        """Return the correlation at each separation; a row has a separation of 0 from itself."""

    def gradients(self, parameters: Floats, separations: Floats) -> Floats:
        """Return the derivatives of `correlations`, shape (separations, parameters)."""
        return jacobian(lambda point: self.correlations(point, separations), parameters)

    def natural(self, parameters: Floats) -> Floats:
        """Return the natural parameters, which by default are correlations."""
        return np.tanh(parameters)

    def unbounded(self, natural: Floats) -> Floats:
        """Return the unbounded parameters for natural ones; some are not finite if none exist."""
        return np.arctanh(natural)

    def bounds(self) -> list[tuple[float, float]]:
        """Return the least and the greatest value of each natural parameter."""
        return [(-1.0, 1.0)] * len(self.names)

    @abstractmethod
    def start(self, sample: Correlogram) -> Floats:
        """Return unbounded parameters that roughly match the sample correlations."""

    def other_starts(self, separations: Floats) -> list[Floats]:
        """Return unlike unbounded parameters, for data with these distinct separations."""
        return []

    def boundaries(self, parameters: Floats, separations: Floats) -> list[str]:
        """Return a phrase for each parameter that has all but reached a bound."""
        if (np.abs(np.tanh(parameters)) > 1 - NEAR_LIMIT).any():
            return ["the residuals' correlation matrix is singular"]
        return []


class FirstOrder(CorrelationFunction):
    """The first-order autoregression, Phi ** lag.

    `gaps` holds the lags between successive rows of a group. If all are even, the data cannot tell
    the sign of Phi, and it is taken as positive.
    """

    is_markov = True

    def __init__(self, gaps: Floats) -> None:
        self.names = ["Phi"]
        self.least_gap = float(gaps.min())
        self.typical_gap = float(np.quantile(gaps, 0.5, method="lower"))
        self.has_sign = bool((gaps.astype(np.int64) & 1).any())

    def correlations(self, parameters: Floats, separations: Floats) -> Floats:
        """Return Phi to the power of each lag."""
        phi = np.tanh(parameters[0])
        # A complex power of a negative number would lose the tiny imaginary part.
        sign = -1.0 if phi.real < 0 else 1.0
        sizes = (sign * phi) ** separations
        return sign**separations * sizes if self.has_sign else sizes

    def natural(self, parameters: Floats) -> Floats:
        """Return Phi, without its sign if the data cannot tell that."""
        phi = np.tanh(parameters)
        return -phi if phi.real[0] < 0 and not self.has_sign else phi

    def bounds(self) -> list[tuple[float, float]]:
        """Return the bounds of Phi, which is positive if the data cannot tell its sign."""
        return [(-1.0 if self.has_sign else 0.0, 1.0)]

    def _with_typical_correlation(self, correlation: float) -> Floats:
        """Return the parameter that gives a correlation of this size at the typical gap."""
        return np.arctanh([np.copysign(abs(correlation) ** (1 / self.typical_gap), correlation)])

    def start(self, sample: Correlogram) -> Floats:
        """Return the parameter that matches the sample correlation of near rows."""
        near = sample.mean_up_to(self.typical_gap)
        if self.typical_gap % 2 == 0:
            near = max(near, 0.0)
        size = np.clip(abs(near), WEAKEST_START, STRONGEST_START)
        return self._with_typical_correlation(np.copysign(size, near))

    def other_starts(self, separations: Floats) -> list[Floats]:
        """Return a weak, a strong and, if its sign matters, a negative correlation."""
        correlations = [WEAKEST_START, STRONGEST_START, *([-0.5] if self.has_sign else [])]
        return list(map(self._with_typical_correlation, correlations))

    def boundaries(self, parameters: Floats, separations: Floats) -> list[str]:
        """Return a phrase if Phi is 1 or -1, or is 0 where no two rows are one step apart."""
        phi = float(self.natural(parameters)[0])
        if abs(phi) ** self.typical_gap > 1 - NEAR_LIMIT:
            return [f"Phi is {np.sign(phi):.0f}"]
        if self.least_gap > 1 and abs(phi) ** self.least_gap < NEAR_LIMIT:
            return ["Phi is 0"]
        return []


def _levinson(partial: Floats) -> tuple[Floats, Floats]:
    """Return the coefficients, and the correlations at lags 0 to p, of an autoregression.

    `partial` holds its p partial autocorrelations. This is the Durbin-Levinson recursion.
    """
    coefficients = partial[:0]
    correlations = np.ones(1, partial.dtype)
    unexplained = 1.0
    for value in partial:
        following = coefficients @ correlations[:0:-1] + value * unexplained
        correlations = np.append(correlations, following)
        coefficients = np.append(coefficients - value * coefficients[::-1], value)
        unexplained *= 1 - value**2
    return coefficients, correlations


def _partial_autocorrelations(coefficients: Floats) -> Floats:
    """Return the partial autocorrelations of the autoregression with these coefficients."""
    partial = np.empty(len(coefficients))
    for k in reversed(range(len(partial))):
        partial[k] = value = coefficients[k]
        coefficients = (coefficients[:k] + value * coefficients[:k][::-1]) / (1 - value**2)
    return partial


def _autoregressive_correlations(partial: Floats, lags: Floats) -> Floats:
    """Return an autoregression's correlations at some lags, which are distinct and rising."""
    coefficients, first = _levinson(partial)
    order = len(partial)
    result = np.zeros(len(lags), partial.dtype)
    is_early = lags <= order
    result[is_early] = first[lags[is_early].astype(np.intp)]
    if order:
        companion = np.vstack([coefficients, np.eye(order)[:-1]])
        latest, reached = first[:0:-1], order
        for k in np.flatnonzero(~is_early):
            latest = np.linalg.matrix_power(companion, int(lags[k]) - reached) @ latest
            result[k], reached = latest[0], int(lags[k])
    return result


def _coefficient_ranges(order: int) -> list[tuple[float, float]]:
    """Return the least and the greatest value of each coefficient of a stationary autoregression.

    They are reached where every root of its polynomial is 1 or -1.
    """
    corners = [np.poly([1.0] * k + [-1.0] * (order - k)) for k in range(order + 1)]
    coefficients = -np.reshape(corners, (order + 1, -1))[:, 1:]
    return [(float(column.min()), float(column.max())) for column in coefficients.T]


class Arma(CorrelationFunction):
    """The stationary and invertible ARMA(p, q) series, whose moving-average terms are added."""

    has_several_minima = True

    def __init__(self, p: int, q: int, gaps: Floats) -> None:
        self.p, self.q = p, q
        self.names = [f"Phi{k + 1}" for k in range(p)] + [f"Theta{k + 1}" for k in range(q)]
        self.first_order = FirstOrder(gaps)

    def _moving_average(self, parameters: Floats) -> Floats:
        """Return the coefficients of the moving average."""
        return -_levinson(-np.tanh(parameters[self.p :]))[0]

    def correlations(self, parameters: Floats, separations: Floats) -> Floats:
        """Return the autocorrelations, as those of a moving average of an autoregression."""
        weights = np.append(1.0, self._moving_average(parameters))
        shifted = np.abs(np.append(0.0, separations)[:, None] + np.arange(-self.q, self.q + 1))
        lags, places = np.unique(shifted.ravel(), return_inverse=True)
        inner = _autoregressive_correlations(np.tanh(parameters[: self.p]), lags)
        covariances = inner[places].reshape(shifted.shape) @ np.convolve(weights, weights[::-1])
        return covariances[1:] / covariances[0]

    def natural(self, parameters: Floats) -> Floats:
        """Return the autoregressive coefficients, and then those of the moving average."""
        autoregressive = _levinson(np.tanh(parameters[: self.p]))[0]
        return np.append(autoregressive, self._moving_average(parameters))

    def unbounded(self, natural: Floats) -> Floats:
        """Return the unbounded parameters, which exist for a stationary and invertible series."""
        autoregressive = _partial_autocorrelations(natural[: self.p])
        return np.arctanh(np.append(autoregressive, -_partial_autocorrelations(-natural[self.p :])))

    def bounds(self) -> list[tuple[float, float]]:
        """Return the range of each coefficient over all stationary and invertible series."""
        of_averages = [(-upper, -lower) for lower, upper in _coefficient_ranges(self.q)]
        return _coefficient_ranges(self.p) + of_averages

    def start(self, sample: Correlogram) -> Floats:
        """Return a series of the first order, with a little of each further term."""
        return np.append(self.first_order.start(sample), np.full(len(self.names) - 1, 0.05))

    def other_starts(self, separations: Floats) -> list[Floats]:
        """Return each combination of signs for the first and the last parameter."""
        starts: list[Floats] = []
        for first, last in product((1.5, -0.7), (0.7, -0.7)):
            start = np.zeros(len(self.names))
            start[-1] = last
            start[0] = first
            starts.append(start)
        return starts

    def boundaries(self, parameters: Floats, separations: Floats) -> list[str]:
        """Return a phrase if the series is on the edge of being stationary, or invertible."""
        is_at_limit = np.abs(np.tanh(parameters)) > 1 - NEAR_LIMIT
        parts = {"autoregression": is_at_limit[: self.p], "moving average": is_at_limit[self.p :]}
        return [f"the residuals' {name} has a unit root" for name in parts if parts[name].any()]


class Toeplitz(CorrelationFunction):
    """A separate correlation for each lag among some equally spaced visits."""

    is_linear = True

    def __init__(self, n_visits: int) -> None:
        self.names = [f"Rho{lag}" for lag in range(1, n_visits)]

    def correlations(self, parameters: Floats, separations: Floats) -> Floats:
        """Return the correlation at each lag."""
        return _levinson(np.tanh(parameters))[1][separations.astype(np.intp)]

    def natural(self, parameters: Floats) -> Floats:
        """Return the correlations at the lags 1, 2 and so on."""
        return _levinson(np.tanh(parameters))[1][1:]

    def unbounded(self, natural: Floats) -> Floats:
        """Return the unbounded parameters, by way of the Yule-Walker equations."""
        lags = np.arange(len(natural))
        matrix = np.append(1.0, natural)[np.abs(lags - lags[:, None])]
        return np.arctanh(_partial_autocorrelations(np.linalg.solve(matrix, natural)))

    def start(self, sample: Correlogram) -> Floats:
        """Return the first-order autoregression that has the sample's correlation at lag 1."""
        start = np.zeros(len(self.names))
        start[0] = np.arctanh(np.clip(sample.mean_up_to(1), -STRONGEST_START, STRONGEST_START))
        return start


class Exchangeable(CorrelationFunction):
    """One correlation for all the pairs in a group, which has at most `largest_size` rows."""

    is_linear = True

    def __init__(self, largest_size: int) -> None:
        self.names = ["Rho"]
        self.size = largest_size

    def separations(self, first: Floats, second: Floats) -> Floats:
        """Return 1 for two different rows, and 0 for a row with itself."""
        return (first != second)[..., 0].astype(float)

    def correlations(self, parameters: Floats, separations: Floats) -> Floats:
        """Return Rho for two different rows."""
        return np.where(separations > 0, self.natural(parameters)[0], 1.0)

    def natural(self, parameters: Floats) -> Floats:
        """Return Rho; the parameter is half the log ratio of the largest matrix's eigenvalues."""
        ratio = np.exp(2 * parameters)
        return (ratio - 1) / (ratio + self.size - 1)

    def unbounded(self, natural: Floats) -> Floats:
        """Return the unbounded parameter for Rho."""
        return (np.log1p((self.size - 1) * natural) - np.log1p(-natural)) / 2

    def bounds(self) -> list[tuple[float, float]]:
        """Return the values of Rho at which the largest group's matrix is singular."""
        return [(-1 / (self.size - 1), 1.0)]

    def start(self, sample: Correlogram) -> Floats:
        """Return the parameter for the sample correlation, or for 0 if that is negative."""
        return self.unbounded(np.clip([sample.mean_up_to(1)], 0, STRONGEST_START))

    def boundaries(self, parameters: Floats, separations: Floats) -> list[str]:
        """Return a phrase if Rho is at either of its bounds."""
        rho = self.natural(parameters)[0]
        limits = [limit for limit in self.bounds()[0] if rho / limit > 1 - NEAR_LIMIT]
        return [f"Rho is {limit:.3g}" for limit in limits]
