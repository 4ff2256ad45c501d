"""Adaptive Gauss-Hermite quadrature for one scalar term (Liu and Pierce 1994).

Each level's integral over u is a sum over nodes u = mode + x / sqrt(M). The gradient is that of
this very sum, so it counts how the mode and M move with the parameters.

Where the likelihood is not log-concave, a level's integrand can be a plateau that ends in a cliff.
No polynomial follows that, so from `MANY_POINTS` on the trapezoid rule is used instead.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import logsumexp

from mixedformula._types import Floats
from mixedformula.engine.cholesky.kernels import sum_by
from mixedformula.engine.laplace import LaplaceCriterion, LaplaceSolution
from mixedformula.families.likelihood import Likelihood, RowDerivatives

# The derivative in the variance is that in the SD over twice the SD, so the SD is kept above this
# share of its resolution. The criterion cannot tell that from zero.
_LEAST = 1e-7
# The nAGQ that messages recommend.
MANY_POINTS = 25


@cache
def _rule(points: int) -> tuple[Floats, Floats]:
    """Return Gauss-Hermite nodes, and the logs of their weights over the standard normal kernel."""
    nodes, weights = hermegauss(points)
    return nodes, np.log(weights / weights.sum()) + nodes**2 / 2


@cache
def trapezoid_rule(points: int, reach: float) -> tuple[Floats, Floats]:
    """Return nodes x with asinh(x / 2) evenly spaced from -`reach` to `reach`, and log weights.

    The weights are those of the trapezoid rule, over sqrt(2 pi).
    """
    steps, spacing = np.linspace(-reach, reach, points, retstep=True)
    return 2 * np.sinh(steps), np.log(2 * spacing * np.cosh(steps) / np.sqrt(2 * np.pi))


def uses_trapezoid_rule(likelihood: Likelihood, points: int) -> bool:
    """Return whether this many points call for the trapezoid rule rather than Gauss-Hermite."""
    return points >= MANY_POINTS and likelihood.has_plateau


def node_precision(M: Floats) -> tuple[Floats, Floats]:
    """Return the precision that spaces each level's nodes, and its derivative in M.

    It is M, but levels off below half of the prior's precision. If it fell to zero with M, the
    nodes would spread without limit, and the sum would be as wrong as the Laplace approximation.
    """
    derivative = np.exp(4 * np.minimum(M - 0.5, 0.0))
    return np.where(M < 0.5, (1 + derivative) / 4, M), derivative


class QuadratureCriterion(LaplaceCriterion):
    """The criterion by adaptive quadrature with more `points` than the one of Laplace.

    If `plain`, it is always the Gauss-Hermite sum with nodes spaced by M itself.
    """

    points = 1
    plain = False

    @property
    def rule(self) -> tuple[Floats, Floats]:
        """The standardized nodes, and the logs of their weights."""
        if not self.plain and uses_trapezoid_rule(self.system.likelihood, self.points):
            # A narrow peak can stand on a plateau that is 90 times as wide.
            return trapezoid_rule(6 * self.points + 1, 4.5)
        return _rule(self.points)

    @property
    def flops(self) -> float:
        """The approximate cost of an evaluation: Laplace's, and two passes for each node."""
        return super().flops + len(self.rule[0]) * (3000.0 * len(self.system.X) + 4e6)

    def _solve(self, root: Floats, beta: Floats, phi: float) -> LaplaceSolution:
        """Return the quadrature solution at one point."""
        return QuadratureSolution(self, root, beta, phi)


class QuadratureSolution(LaplaceSolution):
    """The criterion at one point, on the same scale as the Laplace approximation's."""

    def __init__(
        self, criterion: QuadratureCriterion, root: Floats, beta: Floats, phi: float
    ) -> None:
        self.sd = max(abs(float(root[0, 0])), _LEAST * criterion.structure.resolutions[0])
        super().__init__(criterion, np.array([[self.sd]]), beta, phi)
        self.codes, self.z = self.system.effects.codes[0], self.system.effects.values[0]
        self.nodes, log_weights = criterion.rule
        self.level_information = self._by_level(self.z**2 * self.point.rows.weights)
        self.M: Floats = 1 + self.sd**2 * self.level_information
        self.M_derivative: Floats = np.ones(len(self.M))
        if not criterion.plain:
            self.M, self.M_derivative = node_precision(self.M)
        self.mode = self.sd * self.point.v
        self.u = self.mode + self.nodes[:, None] / np.sqrt(self.M)
        deviances = np.array([self._by_level(rows.deviance) for _, rows in self._at_nodes()])
        # A node at which a mean leaves the family's range has no likelihood.
        logs = log_weights[:, None] - (np.nan_to_num(deviances, nan=np.inf) + self.u**2) / 2
        totals = logsumexp(logs, axis=0)
        self.shares = np.exp(logs - totals)
        constant = self.system.likelihood.constant(phi)
        self.value = float(np.sum(np.log(self.M) - 2 * totals)) + constant

    def _by_level(self, values: Floats) -> Floats:
        """Return the sum of the rows' `values` within each level."""
        return sum_by(self.codes, values, len(self.point.b))

    def _at_nodes(self) -> Iterator[tuple[Floats, RowDerivatives]]:
        """Yield eta and the rows' derivatives for one node at a time, to bound the memory."""
        width = self.sd * self.z / np.sqrt(self.M)[self.codes]
        for node in self.nodes:
            eta = self.point.eta + node * width
            yield eta, self.system.likelihood.row_derivatives(eta, self.phi)

    def _derivatives(self) -> tuple[Floats, Floats, float]:
        """Return the derivatives in the template, in each row's X beta, and in phi."""
        likelihood, phi_is_estimated = self.system.likelihood, self.criterion.phi_is_estimated
        sd, z, rows = self.sd, self.z, self.point.rows
        # With the nodes held still: expectations over each level's posterior.
        score, scores = np.zeros(len(z)), np.empty(self.u.shape)
        phi_gradient = 0.0
        for k, (eta, at_node) in enumerate(self._at_nodes()):
            share = self.shares[k, self.codes]
            weighted = np.where(share > 0, share * at_node.score, 0.0)
            score += weighted
            scores[k] = self._by_level(z * weighted)
            if phi_is_estimated:
                direct = likelihood.phi_derivatives(eta, at_node, self.phi)[0]
                phi_gradient += float(np.sum(share * direct, where=share > 0))
        # The movement of the nodes: the derivatives in each level's log M and in its mode.
        in_u = 2 * (self.shares * self.u - sd * scores)
        in_M = (1 - self.nodes @ in_u / np.sqrt(self.M) / 2) / self.M * self.M_derivative
        leverage = (sd**2 * in_M)[self.codes] * z**2
        through_M = leverage * rows.weights_derivative()
        in_mode = in_u.sum(axis=0) + sd * self._by_level(z * through_M)
        adjoint = in_mode / (1 + sd**2 * self._by_level(z**2 * rows.observed))
        moved = sd * z * adjoint[self.codes]
        net_gradient = through_M - rows.observed * moved
        in_sd = 2 * sd * (in_M @ self.level_information) - 2 * np.vdot(scores, self.u)
        in_sd += adjoint @ self.point.v + self.mode @ self._by_level(z * net_gradient)
        if phi_is_estimated:
            scaling = likelihood.phi_derivatives(self.point.eta, rows, self.phi)[1]
            phi_gradient += float(np.sum(scaling * (leverage * rows.weights + moved * rows.score)))
        return np.array([[in_sd / (2 * sd)]]), net_gradient - 2 * score, phi_gradient
