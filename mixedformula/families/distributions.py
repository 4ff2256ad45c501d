"""Distributions of counts and of continuous responses, from their variance functions."""

from abc import abstractmethod

import numpy as np
from scipy import special

from mixedformula._types import Floats
from mixedformula.families.likelihood import Likelihood, RowDerivatives
from mixedformula.families.links import Log, MeanLink, Power

# From this shape on, Stirling's series is exact to rounding, and log-gamma differences are not.
_LARGE_SHAPE = 1e3


class MeanLikelihood(Likelihood):
    """The score is (y - mean) times k, with k = weight x slope of the mean / variance."""

    @abstractmethod
    def unit_deviance(self, mean: Floats, phi: float) -> Floats:
        """Without weights or dispersion; NaN for a mean outside the range."""

    @abstractmethod
    def variance_derivatives(
        self, mean: Floats, phi: float
    ) -> tuple[Floats | float, Floats | float]:
        """The variance function's first two derivatives."""

    def at(self, eta: Floats, phi: float) -> RowDerivatives:
        """The chain rule through the link."""
        assert isinstance(self.link, MeanLink)
        mean = self.link.mean(eta)
        first, second, third = self.link.slopes(eta, mean)
        precision = self.weights * np.exp(-phi) if self.dispersed else self.weights
        variance, (v1, v2) = self.variance(mean, phi), self.variance_derivatives(mean, phi)
        scale, growth, residual = precision / variance, v1 * first / variance, self.y - mean
        k = scale * first
        k1 = scale * second - k * growth
        expected = first * k
        observed = expected - residual * k1

        def weights_derivative() -> Floats:
            slope = second * k + first * k1
            if not self.dispersed:
                return slope
            growth1 = (v2 * first**2 + v1 * second) / variance - growth**2
            k2 = scale * (third - growth * second) - k1 * growth - k * growth1
            return slope + first * k1 - residual * k2

        deviance = precision * self.unit_deviance(mean, phi)
        weights = observed if self.dispersed else expected
        return RowDerivatives(
            deviance, residual * k, observed, expected, weights, weights_derivative
        )


def _relative_entropy(y: Floats, mean: Floats) -> Floats:
    """Y log(y / mean), and NaN unless the mean is positive."""
    return np.where(mean > 0, special.xlogy(y, y / mean), np.nan)


class PoissonLikelihood(MeanLikelihood):
    """Counts."""

    def at(self, eta: Floats, phi: float) -> RowDerivatives:
        """With the canonical link there is little to do."""
        if not isinstance(self.link, Log):
            return super().at(eta, phi)
        mean = np.maximum(np.exp(eta), np.finfo(float).tiny)
        weights = self.weights * mean
        deviance = self.weights * self.unit_deviance(mean, phi)
        score = self.weights * self.y - weights
        return RowDerivatives(deviance, score, weights, weights, weights, lambda: weights)

    def unit_deviance(self, mean: Floats, phi: float) -> Floats:
        """Twice the divergence."""
        return 2 * (_relative_entropy(self.y, mean) - (self.y - mean))

    def constant(self, phi: float) -> float:
        """The saturated model."""
        y = self.y
        return -2 * float(self.weights @ (special.xlogy(y, y) - y - special.gammaln(y + 1)))

    def first_means(self) -> Floats:
        """Clear of zero."""
        return self.y + 0.5

    def variance(self, mean: Floats, phi: float) -> Floats:
        """The mean."""
        return mean

    def variance_derivatives(
        self, mean: Floats, phi: float
    ) -> tuple[Floats | float, Floats | float]:
        """Constants."""
        return 1.0, 0.0


class NegativeBinomialLikelihood(PoissonLikelihood):
    """Overdispersed counts; every formula stays accurate on the way to the Poisson limit."""

    def at(self, eta: Floats, phi: float) -> RowDerivatives:
        """No link is canonical."""
        return MeanLikelihood.at(self, eta, phi)

    def unit_deviance(self, mean: Floats, phi: float) -> Floats:
        """It tends to the Poisson's."""
        y, shape = self.y, np.exp(phi)
        return 2 * (
            _relative_entropy(y, mean) - (y + shape) * np.log1p((y - mean) / (mean + shape))
        )

    def _excess(self, shape: float) -> tuple[Floats, Floats]:
        """The saturated log-likelihood less the Poisson's, and its derivative in phi."""
        y, total = self.y, self.y + shape
        ratio = np.log1p(y / shape)
        if shape > _LARGE_SHAPE:
            series = 1 / (12 * total) - 1 / (12 * shape) - (total**-3 - shape**-3) / 360
            return series - ratio / 2, y / (2 * total) + (1 / shape - shape / total**2) / 12
        gammas = special.gammaln(total) - special.gammaln(shape) - y * np.log(shape)
        digammas = special.digamma(total) - special.digamma(shape)
        return gammas - total * ratio + y, shape * (digammas - ratio)

    def constant(self, phi: float) -> float:
        """The saturated model."""
        return super().constant(phi) - 2 * float(self.weights @ self._excess(np.exp(phi))[0])

    def variance(self, mean: Floats, phi: float) -> Floats:
        """Quadratic in the mean."""
        return mean + mean**2 * np.exp(-phi)

    def variance_derivatives(
        self, mean: Floats, phi: float
    ) -> tuple[Floats | float, Floats | float]:
        """Of that quadratic."""
        return 1 + 2 * mean * np.exp(-phi), 2 * np.exp(-phi)

    def phi_derivatives(
        self, eta: Floats, rows: RowDerivatives, phi: float
    ) -> tuple[Floats, Floats | float]:
        """The shape acts through the variance function."""
        mean, shape = self.link.mean(eta), np.exp(phi)
        relative = (self.y - mean) / (mean + shape)
        slope = shape * (relative - np.log1p(relative)) - self._excess(shape)[1]
        return 2 * self.weights * slope, mean / (mean + shape)


class Dispersed(MeanLikelihood):
    """The variance is exp(phi) times a power of the mean."""

    dispersed = True
    power: int

    @property
    def has_plateau(self) -> bool:
        """It has one unless the deviance is convex in the linear predictor."""
        exponent = 1 / self.link.power if isinstance(self.link, Power) else 0.0
        # With eta = mean ** exponent, the deviance is convex for these exponents alone.
        return exponent not in {0: (1,), 2: (-1, 0), 3: (-2, -1)}[self.power]

    @abstractmethod
    def constant_derivatives(self, phi: float) -> Floats:
        """The derivative in phi of each row's share of the constant."""

    def first_means(self) -> Floats:
        """Halfway to the overall mean, so that a tiny value does not get a huge weight."""
        return (self.y + np.average(self.y, weights=self.weights)) / 2

    def variance(self, mean: Floats, phi: float) -> Floats:
        """The power."""
        return mean**self.power

    def variance_derivatives(
        self, mean: Floats, phi: float
    ) -> tuple[Floats | float, Floats | float]:
        """Of that power."""
        p = self.power
        return (p * mean ** (p - 1), p * (p - 1) * mean ** (p - 2)) if p else (0.0, 0.0)

    def phi_derivatives(
        self, eta: Floats, rows: RowDerivatives, phi: float
    ) -> tuple[Floats, Floats | float]:
        """The dispersion divides the deviance."""
        return self.constant_derivatives(phi) - rows.deviance, -1.0


class GaussianLikelihood(Dispersed):
    """As in a linear model, a weight divides its row's variance."""

    power = 0

    @property
    def effective_rows(self) -> float:
        """A weight is no count here."""
        return len(self.y)

    def unit_deviance(self, mean: Floats, phi: float) -> Floats:
        """The squared residual."""
        return (self.y - mean) ** 2

    def constant(self, phi: float) -> float:
        """The normalizing constants."""
        return float(np.sum(np.log(2 * np.pi / self.weights) + phi))

    def constant_derivatives(self, phi: float) -> Floats:
        """One for each row."""
        return np.ones(len(self.y))

    def first_means(self) -> Floats:
        """The response can have either sign, but most links need a mean of one sign."""
        halfway = super().first_means()
        if isinstance(self.link, Power) and self.link.power == 1:
            return halfway
        sign = 1.0 if isinstance(self.link, Log) else np.copysign(1.0, halfway.mean())
        return sign * np.maximum(sign * halfway, np.abs(self.y).mean() / 4)


class GammaLikelihood(Dispersed):
    """A weight multiplies its row's log-likelihood, as in R."""

    power = 2

    def unit_deviance(self, mean: Floats, phi: float) -> Floats:
        """A function of the ratio."""
        ratio = self.y / mean
        return 2 * (ratio - 1 - np.log(ratio))

    @staticmethod
    def _normalizer(phi: float) -> tuple[float, float]:
        """Nu log nu - nu - log Gamma(nu) for the shape nu, and its derivative in phi."""
        shape = np.exp(-phi)
        if shape > _LARGE_SHAPE:
            series = -1 / (12 * shape) + shape**-3 / 360
            return series - (phi + np.log(2 * np.pi)) / 2, -0.5 - 1 / (12 * shape)
        value = -shape * (phi + 1) - special.gammaln(shape)
        return value, shape * (phi + special.digamma(shape))

    def constant(self, phi: float) -> float:
        """The saturated model."""
        return 2 * float(self.weights @ (np.log(self.y) - self._normalizer(phi)[0]))

    def constant_derivatives(self, phi: float) -> Floats:
        """The same for every row."""
        return -2 * self.weights * self._normalizer(phi)[1]


class InverseGaussianLikelihood(Dispersed):
    """A weight multiplies its row's log-likelihood, as in R."""

    power = 3

    def unit_deviance(self, mean: Floats, phi: float) -> Floats:
        """A scaled squared residual."""
        return np.where(mean > 0, (self.y / mean - 1) ** 2 / self.y, np.nan)

    def constant(self, phi: float) -> float:
        """The normalizing constants."""
        return float(self.weights @ (np.log(2 * np.pi) + phi + 3 * np.log(self.y)))

    def constant_derivatives(self, phi: float) -> Floats:
        """Each row's weight."""
        return self.weights
