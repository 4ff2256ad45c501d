"""Each family as a distribution that can be sampled, and inverted for prediction intervals."""

from typing import Any

import numpy as np

from mixedformula._types import Floats
from mixedformula.errors import DataError
from mixedformula.families import Family


def trials_of(weights: Floats) -> np.ndarray:
    """A binomial's weights as whole numbers."""
    if (np.abs(weights - weights.round()) > 1e-8).any():
        raise DataError("A binomial response needs whole numbers of trials. Check the weights.")
    return weights.round().astype(np.int64)


def distribution(family: Family, mean: Floats, phi: float, weights: Floats) -> Any:
    """Each row's distribution. `weights` are trials or Gaussian precisions, and else unused."""
    from scipy import stats

    spread = np.exp(phi)
    match family.name:
        case "binomial":
            return stats.binom(trials_of(weights), mean)
        case "poisson":
            return stats.poisson(mean)
        case "negative binomial":
            return stats.nbinom(spread, spread / (spread + mean))
        case "Gamma":
            return stats.gamma(1 / spread, scale=mean * spread)
        case "inverse.gaussian":
            return stats.invgauss(mean * spread, scale=1 / spread)
    return stats.norm(mean, np.sqrt(spread / weights))


def mixture_quantile(own: Any, probability: float, discrete: bool) -> Floats:
    """By bisection, that of an equal mixture over the first axis; NaN parts are left out."""
    ends = own.ppf(probability)
    low, high = np.fmin.reduce(ends) - discrete, np.fmax.reduce(ends)
    counted = np.isfinite(ends).sum(axis=0)
    for _ in range(60):
        middle = np.floor((low + high) / 2) if discrete else (low + high) / 2
        enough = np.nansum(own.cdf(middle), axis=0) >= probability * counted
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        if not (high - low > (1 if discrete else 1e-9 * np.abs(high))).any():
            break
    return high
