"""The Laplace approximation for a nonlinear model, with sigma profiled out, and its gradient.

It is log|M| + n (1 + log(2 pi r^2 / n)) at the modes, where M has Gauss-Newton's curvature, as in
lme4. M moves with the modes; one solve with the exact curvature accounts for that.
"""

from functools import cached_property

import numpy as np

from mixedformula._types import Floats
from mixedformula.covariance import JointStructure
from mixedformula.engine.laplace import average_information
from mixedformula.engine.layout import spread_along, sum_of_products
from mixedformula.engine.pls import profiled_residual_term
from mixedformula.models.nonlinear.pnls import (
    NonlinearIterate,
    PenalizedCurvature,
    linearized_start,
    modes,
)


def profiled_value(point: NonlinearIterate, log_det: float) -> float:
    """The criterion."""
    weights = point.system.weights
    fit = profiled_residual_term(len(weights), point.value)
    return float(log_det + fit - np.log(weights).sum())


class NonlinearCriterion:
    """A function of the whitened template, and of beta = near.beta + to_beta @ free.

    The best solution so far is the start of the next, so one search owns one criterion.
    `noise` is the relative error of the mean's derivatives.
    """

    start_sizes: tuple[float, ...] = (10.0, 0.1)

    def __init__(
        self, structure: JointStructure, near: NonlinearIterate, to_beta: Floats, noise: float
    ) -> None:
        self.structure, self.near, self.best = structure, near, np.inf
        self.origin, self.to_beta, self.noise = near.beta, to_beta, noise
        self.unbounded_units: Floats = np.ones(len(to_beta))

    @property
    def flops(self) -> float:
        """About what one evaluation with its derivatives costs, in flops of dense BLAS."""
        system = self.near.system
        return 6 * (system.plan.flops + 2e7) + 2e4 * system.loadings.size

    def evaluate(self, root: Floats, unbounded: Floats) -> "NonlinearSolution":
        """Solve at one point; raises LinAlgError where the modes cannot be found."""
        with np.errstate(all="ignore"):
            solution = NonlinearSolution(self, root, self.origin + self.to_beta @ unbounded)
        if not np.isfinite(solution.value):
            raise np.linalg.LinAlgError("the criterion is not finite")
        if solution.value < self.best:
            self.near, self.best = solution.point, solution.value
        return solution


class NonlinearSolution:
    """The modes and the criterion at one point."""

    def __init__(self, criterion: NonlinearCriterion, root: Floats, beta: Floats) -> None:
        mode = modes(linearized_start(criterion.near, root, beta), root, joint=False)
        self.criterion, self.point = criterion, mode.point
        self.newton = (
            mode.curved if mode.curved.exact else PenalizedCurvature(mode.point, root, True)
        )
        self.gauss = PenalizedCurvature(mode.point, root, False)
        self.value = profiled_value(self.point, self.gauss.factor.log_det)
        rows, effects = len(self.point.mean), len(self.point.b)
        self.precision = rows / self.point.value
        lost = (
            1e-15
            * np.abs(self.point.system.weights * self.point.residuals)
            @ np.abs(self.point.mean)
        )
        left = np.sqrt(mode.decrement * self.precision * effects)
        self.noise = float(
            2e-14 * (abs(self.value) + rows)
            + lost * self.precision
            + left
            + criterion.noise * effects
        )

    @cached_property
    def _gradient(self) -> tuple[Floats, Floats]:
        point, system = self.point, self.point.system
        trace, entries = self.gauss.factor.trace_and_entries()
        leverage = np.einsum("kdn,dn->kn", system.loadings, system.effects.times(entries, point.z))
        pull = 2 * system.weights * np.einsum("kln,kn->ln", point.bends, leverage)
        moved = self.newton.factor.solve(system.by_effect(pull)[:, None])[:, 0]
        left = pull - self.newton.times(system.random(moved))
        random = system.by_effect(left) - self.precision * point.v
        left -= 2 * self.precision * system.weights * point.residuals * point.slopes
        fixed = (system.X.T * left[system.owners]).sum(axis=1)
        return trace + sum_of_products(
            system.effects.blocks, random, point.v
        ), fixed @ self.criterion.to_beta

    @property
    def covariance_gradient(self) -> Floats:
        """G, the derivative in the template's covariance."""
        return self._gradient[0]

    @property
    def unbounded_gradient(self) -> Floats:
        """The derivative in the free parameters."""
        return self._gradient[1]

    def information(self, directions: Floats) -> Floats:
        """The average information of the linearized model; its last parameter is log sigma^2."""
        point, system = self.point, self.point.system
        linear = system.effects.with_values(point.z)
        moves = linear.matrix @ spread_along(linear.blocks, directions, point.v)
        columns = np.column_stack([moves, point.X @ self.criterion.to_beta, point.working])
        weighted = columns * system.weights[:, None]
        random = linear.transpose @ weighted
        total = self.precision * (columns.T @ weighted - self.gauss.factor.quadratic(random))
        whole = average_information(total, slice(len(directions), len(total) - 1))
        return whole[:-1, :-1] - np.outer(whole[-1, :-1], whole[-1, :-1]) / whole[-1, -1]
