"""New responses for the semiparametric bootstrap of Carpenter, Goldstein and Rasbash (2003).

Random effects and errors are drawn with replacement from their estimates. Those are shrunken, so
they are first given the fitted covariance. Correlated or unequal errors are resampled as normalized
residuals, which then get the fitted structure back.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from mixedformula._types import Floats
from mixedformula.fitting.estimates import Estimates
from mixedformula.fitting.simulator import Simulator


@dataclass(frozen=True, eq=False)
class Resampler(Simulator):
    """A model with additive errors, whose random effects and errors are resampled.

    Attributes
    ----------
    pools : dict
        For the position of each term that is drawn anew, the rows of effects to draw from.
    residuals : ndarray of shape (n,)
        The errors to draw from, as they would be if they were independent with the SD sigma.
    """

    pools: dict[int, Floats]
    residuals: Floats

    def _effects(self, k: int, rng: np.random.Generator) -> Floats:
        """Draw a row of term k's pool for each of its levels."""
        return rng.choice(self.pools[k], len(self.pools[k]))

    def _response(self, mean: Floats, rng: np.random.Generator) -> Floats:
        """Add to each mean an error that is made of residuals drawn with replacement."""
        assert self.errors is not None
        return mean + self.errors.colour(rng.choice(self.residuals, len(self.residuals)), mean)


def resampler_of(estimates: Estimates, kept: Collection[int]) -> Resampler:
    """Return a fit's simulator with resampling in place of its normal draws."""
    simulator = estimates.simulator(kept)
    pools: dict[int, Floats] = {
        k: _standardized(estimates.u[k]) @ root.T for k, root in simulator.roots.items()
    }
    assert simulator.errors is not None
    innovations = simulator.errors.whiten(estimates.residuals("response"), estimates.mean)
    residuals = estimates.unit * _standardized(innovations[:, None])[:, 0]
    return Resampler(**vars(simulator), pools=pools, residuals=residuals)


def _standardized(values: Floats) -> Floats:
    """Return the rows centred, and with the identity for their covariance where they vary."""
    left, sizes, right = np.linalg.svd(values - values.mean(axis=0), full_matrices=False)
    varies = sizes > 1e-8 * sizes[0]
    return np.sqrt(len(values)) * (left * varies) @ right
