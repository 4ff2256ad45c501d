"""The interface of a response's distribution, and the binomial one.

-2 log p(y | eta) is a deviance for each row plus a constant. A distribution may have one more
parameter, whose logarithm is phi: a dispersion, or the negative binomial's shape.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from mixedformula._types import Floats
from mixedformula.families.links import Link, Logit, ProbabilityLink


@dataclass(frozen=True)
class RowDerivatives:
    """Each row's log-likelihood near one linear predictor; NaN where that is out of range.

    Attributes
    ----------
    deviance : ndarray
        -2 log p, less the constant.
    score, observed, expected : ndarray
        The first derivative of log p in eta, minus the second, and the expectation of that.
    weights : ndarray
        The one of the last two that the Laplace approximation's determinant has.
    weights_slope : callable
        Gives the derivative of `weights` in eta.
    """

    deviance: Floats
    score: Floats
    observed: Floats
    expected: Floats
    weights: Floats
    weights_derivative: Callable[[], Floats]


class Likelihood(ABC):
    """A response, on the scale of its mean, with its prior weights and its link.

    Attributes
    ----------
    dispersed : bool
        Whether phi is the log of a dispersion.
    """

    dispersed = False

    def __init__(self, y: Floats, weights: Floats, link: Link) -> None:
        self.y, self.weights, self.link = y, weights, link

    @property
    def effective_rows(self) -> float:
        """The number of observations that the rows stand for."""
        return float(self.weights.sum())

    @property
    def has_plateau(self) -> bool:
        """Whether the deviance levels off, so that the approximation's weights can be negative."""
        return False

    @abstractmethod
    def at(self, eta: Floats, phi: float) -> RowDerivatives:
        """The deviance and its derivatives."""

    @abstractmethod
    def constant(self, phi: float) -> float:
        """The part of -2 log p that does not depend on eta."""

    @abstractmethod
    def first_means(self) -> Floats:
        """Means near the response and inside its range."""

    @abstractmethod
    def variance(self, mean: Floats, phi: float) -> Floats:
        """The variance function, without weights or dispersion."""

    def phi_derivatives(
        self, eta: Floats, rows: RowDerivatives, phi: float
    ) -> tuple[Floats, Floats | float]:
        """For each row, the derivatives in phi of -2 log p and of the log of its score."""
        raise NotImplementedError


class BinomialLikelihood(Likelihood):
    """Proportions of `trials`; `weights` is the trials times any further weight."""

    def __init__(self, y: Floats, weights: Floats, link: Link, trials: Floats) -> None:
        super().__init__(y, weights, link)
        self.successes, self.failures = weights * y, weights * (1 - y)
        self.saturated: Floats | float = 0.0
        self._constant = 0.0
        if (mixed := (y > 0) & (y < 1)).any():
            self.saturated = special.xlogy(self.successes, y) + special.xlogy(self.failures, 1 - y)
            n, k = trials[mixed], (trials * y)[mixed]
            ways = -np.log1p(n) - special.betaln(k + 1, n - k + 1)
            self._constant = -2 * float(weights[mixed] / n @ ways + np.sum(self.saturated))

    def at(self, eta: Floats, phi: float) -> RowDerivatives:
        """From the hazards of the link's two tails, which neither overflow nor cancel."""
        if isinstance(self.link, Logit):
            return self._logistic(eta)
        assert isinstance(self.link, ProbabilityLink)
        lower, upper, density, bend = self.link.tails(eta)
        rising, falling = np.exp(density - lower), np.exp(density - upper)
        deviance = 2 * (self.saturated - self.successes * lower - self.failures * upper)
        up, down = self.successes * rising, self.failures * falling
        observed = up * (rising - bend) + down * (falling + bend)
        expected = self.weights * rising * falling
        return RowDerivatives(
            deviance, up - down, observed, expected, expected,
            lambda: expected * (2 * bend - rising + falling),
        )  # fmt: skip

    def _logistic(self, eta: Floats) -> RowDerivatives:
        """The same for the commonest case, with one exponential and one logarithm."""
        odds = np.exp(-np.abs(eta))
        larger = 1 / (1 + odds)
        smaller, positive = odds * larger, eta > 0
        wrong_side = np.where(positive, self.failures, -self.successes)
        deviance = 2 * (self.saturated + self.weights * np.log1p(odds) + wrong_side * eta)
        score = self.weights * np.where(positive, smaller, -smaller) - wrong_side
        weights = self.weights * smaller * larger
        return RowDerivatives(
            deviance, score, weights, weights, weights,
            lambda: weights * np.copysign(larger - smaller, -eta),
        )  # fmt: skip

    def constant(self, phi: float) -> float:
        """The binomial coefficients, and the saturated model."""
        return self._constant

    def first_means(self) -> Floats:
        """Half a success and half a failure are added."""
        return (self.successes + 0.5) / (self.weights + 1)

    def variance(self, mean: Floats, phi: float) -> Floats:
        """That of one trial."""
        return mean * (1 - mean)
