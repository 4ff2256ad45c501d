"""The Gaussian family. As in a linear model, a weight divides its row's variance."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from mixedformula._types import Floats
from mixedformula.families.base import Family
from mixedformula.families.likelihood import Likelihood


@dataclass(frozen=True)
class Gaussian(Family):
    """Normal values with standard deviation sigma.

    Parameters
    ----------
    link : {"identity", "log", "inverse"}, default "identity"
    """

    name = "gaussian"
    links = ("identity", "log", "inverse")
    support = "real"
    has_dispersion = True
    _convex_links = ("identity",)
    _is_normal = True

    link: str = "identity"

    def variance(self, mean: Floats, phi: float) -> Floats:
        """Return the variance function, which is 1 at every mean."""
        return np.ones_like(mean)

    def variance_derivatives(self, mean: Floats, phi: float) -> tuple[float, float]:
        """Return the first two derivatives of the variance function, which are 0."""
        return 0.0, 0.0

    def unit_deviance(self, y: Floats, mean: Floats, phi: float) -> Floats:
        """Return each row's deviance, the squared residual."""
        return (y - mean) ** 2

    def distribution(self, mean: Floats, phi: float, weights: Floats) -> Any:
        """Return each row's normal distribution, whose variance is dispersion / weight."""
        return scipy.stats.norm(mean, np.sqrt(np.exp(phi) / weights))

    def _effective_rows(self, weights: Floats) -> float:
        """Return the number of rows, since a precision is not a count of observations."""
        return len(weights)

    def _constant(self, likelihood: Likelihood, phi: float) -> float:
        return float(np.sum(np.log(2 * np.pi / likelihood.weights) + phi))

    def _constant_derivatives(self, likelihood: Likelihood, phi: float) -> Floats:
        return np.ones(len(likelihood.y))

    def _draw(self, mean: Floats, phi: float, weights: Floats, rng: np.random.Generator) -> Floats:
        """Return one value for each row, without the cost of a SciPy distribution."""
        return mean + np.exp(phi / 2) * rng.standard_normal(len(mean)) / np.sqrt(weights)

    def _latent_variance(self, phi: float, null_intercept: Callable[[], float]) -> float | None:
        """Return the residual variance under the identity link."""
        return float(np.exp(phi)) if self.link == "identity" else None
