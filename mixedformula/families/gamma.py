"""The Gamma family. As in R, a weight multiplies its row's log-likelihood."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from mixedformula._types import Floats
from mixedformula.families.base import LARGE_SHAPE, Family
from mixedformula.families.likelihood import Likelihood


@dataclass(frozen=True)
class Gamma(Family):
    """Positive values whose standard deviation is sigma times their mean.

    Parameters
    ----------
    link : {"inverse", "log", "identity"}, default "inverse"
    """

    name = "Gamma"
    links = ("inverse", "log", "identity")
    support = "positive"
    has_dispersion = True
    _convex_links = ("inverse", "log")

    link: str = "inverse"

    def variance(self, mean: Floats, phi: float) -> Floats:
        """Return the variance function, mean^2."""
        return mean**2

    def variance_derivatives(self, mean: Floats, phi: float) -> tuple[Floats, float]:
        """Return the first two derivatives of mean^2."""
        return 2 * mean, 2.0

    def unit_deviance(self, y: Floats, mean: Floats, phi: float) -> Floats:
        """Return each row's deviance, 2 (y / mean - 1 - log(y / mean))."""
        ratio = y / mean
        return 2 * (ratio - 1 - np.log(ratio))

    def distribution(self, mean: Floats, phi: float, weights: Floats) -> Any:
        """Return each row's gamma distribution, whose shape is 1 / dispersion."""
        dispersion = np.exp(phi)
        return scipy.stats.gamma(1 / dispersion, scale=mean * dispersion)

    def _constant(self, likelihood: Likelihood, phi: float) -> float:
        log_normalizer, _ = _log_normalizer(phi)
        return 2 * float(likelihood.weights @ (np.log(likelihood.y) - log_normalizer))

    def _constant_derivatives(self, likelihood: Likelihood, phi: float) -> Floats:
        _, derivative = _log_normalizer(phi)
        return -2 * likelihood.weights * derivative

    def _latent_variance(self, phi: float, null_intercept: Callable[[], float]) -> float | None:
        """Return the lognormal approximation under the log link."""
        return float(np.log1p(np.exp(phi))) if self.link == "log" else None


def _log_normalizer(phi: float) -> tuple[float, float]:
    """Return nu log(nu) - nu - log Gamma(nu) for the shape nu, and its derivative in phi."""
    shape = np.exp(-phi)
    if shape > LARGE_SHAPE:
        series = -1 / (12 * shape) + shape**-3 / 360
        return series - (phi + np.log(2 * np.pi)) / 2, -0.5 - 1 / (12 * shape)
    value = -shape * (phi + 1) - scipy.special.gammaln(shape)
    return value, shape * (phi + scipy.special.digamma(shape))
