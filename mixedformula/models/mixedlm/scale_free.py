"""A linear model's log-likelihood in beta and the covariance, with only sigma profiled out."""

import numpy as np

from mixedformula._types import Floats
from mixedformula.engine.layout import spread_along
from mixedformula.fitting.linear_estimates import LinearEstimates
from mixedformula.inference.curvature import curvature, trace_part


class ScaleFree:
    """At any beta, and at the covariance of some estimates; derivatives are along `directions`.

    Attributes
    ----------
    value : float
        The log-likelihood, or the restricted one.
    falls : ndarray
        How fast the log of the profiled sigma squared falls along each direction.
    """

    def __init__(self, estimates: LinearEstimates, beta: Floats, directions: Floats) -> None:
        self.estimates, self.directions, self.nu = estimates, directions, estimates.criterion.nu
        # The residual, whitened by V, in the orthonormal basis of [X y].
        residual = np.append(estimates.RX @ (estimates.beta - beta), np.sqrt(estimates.pwrss))
        self.norm = float(np.linalg.norm(residual))
        self.unit, scores = residual[:-1] / self.norm, estimates.scores @ residual / self.norm
        self.moves = spread_along(estimates.terms.blocks, directions, scores)
        self.falls = scores @ self.moves
        self.value = float(-estimates.value / 2 - self.nu * np.log(self.norm / residual[-1]))

    def gradient(self) -> Floats:
        """In beta, and then along the directions."""
        own = self.estimates
        traces = np.tensordot(self.directions, trace_part(own, own.covariance_gradient, own.scores))
        return np.append(
            self.nu * self.unit @ own.RX / self.norm, (self.nu * self.falls - traces) / 2
        )

    def hessian(self) -> Floats:
        """In the same order."""
        own, unit, falls = self.estimates, self.unit, self.falls
        pushed, half = own.criterion.system.matrix @ self.moves, own.RX / self.norm
        data = 2 * (self.moves.T @ pushed - own.factor().quadratic(pushed)) - np.outer(falls, falls)
        variances = (curvature(own, self.directions).expected - self.nu * data) / 2
        fixed = -self.nu * half.T @ (np.eye(len(unit)) - 2 * np.outer(unit, unit)) @ half
        mixed = -self.nu * half.T @ (own.scores[:, :-1].T @ self.moves - np.outer(unit, falls))
        whole = np.block([[fixed, mixed], [mixed.T, variances]])
        return (whole + whole.T) / 2
