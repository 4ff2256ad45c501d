"""A linear model's deviance with nothing profiled out, in the form that a generalized one has.

The template is absolute, and the free parameters are beta and phi = log sigma^2. All are
relative to the conditioned response divided by `sigma`.
"""

from functools import cached_property

import numpy as np

from mixedformula._types import Floats
from mixedformula.engine.laplace import average_information
from mixedformula.engine.layout import spread_along, sum_of_squares
from mixedformula.engine.pls import LinearCriterion


class UnprofiledCriterion:
    """The deviance around a maximum-likelihood solution; beta is counted from that solution's."""

    start_sizes: tuple[float, ...] = ()

    def __init__(self, profiled: LinearCriterion, root: Floats) -> None:
        self.profiled, self.structure = profiled, profiled.structure
        upper = profiled.evaluate(root).upper
        self.sigma = upper[-1, -1] / np.sqrt(profiled.nu)
        # Takes [beta 1] to the multiples of [X y] that make the residual.
        self.to_residual = np.linalg.inv(upper) * np.append(
            -np.ones(len(upper) - 1), upper[-1, -1] / self.sigma
        )
        self.unbounded_units: Floats = np.append(np.full(len(upper) - 1, 3.0), 1.0)

    @property
    def flops(self) -> float:
        """As for the profiled criterion."""
        return self.profiled.flops

    def evaluate(self, root: Floats, unbounded: Floats) -> "UnprofiledSolution":
        """Solve at one point."""
        return UnprofiledSolution(self, root, unbounded)


class UnprofiledSolution:
    """The deviance at one point, less a constant."""

    def __init__(self, criterion: UnprofiledCriterion, root: Floats, unbounded: Floats) -> None:
        self.precision, self.n = float(np.exp(-unbounded[-1])), criterion.profiled.nu
        self.relative = root @ root.T * self.precision
        self.inner = criterion.profiled.evaluate(root * np.sqrt(self.precision))
        self.blocks = criterion.profiled.system.terms.blocks
        # The residual and X's columns, whitened by V and written in the basis of [X y].
        columns = self.inner.upper @ criterion.to_residual * np.sqrt(self.precision)
        self.residual, self.X = columns @ np.append(unbounded[:-1], 1.0), -columns[:, :-1]
        self.squares = float(self.residual @ self.residual)
        self.value = float(self.inner.factor.log_det + self.n * unbounded[-1] + self.squares)
        self.noise = self.inner.noise

    @cached_property
    def _relative_slope(self) -> Floats:
        return self.inner.factor.trace() - sum_of_squares(
            self.blocks, self.inner.scores @ self.residual
        )

    @property
    def covariance_gradient(self) -> Floats:
        """The derivative in the absolute template."""
        return self._relative_slope * self.precision

    @property
    def unbounded_gradient(self) -> Floats:
        """The derivatives in beta and phi."""
        phi = self.n - self.squares - np.vdot(self._relative_slope, self.relative)
        return np.append(-2 * self.residual @ self.X, phi)

    def information(self, directions: Floats) -> Floats:
        """Raising phi scales all of V, and takes the relative template down by as much."""
        inner, count = self.inner, len(directions)
        changes = np.concatenate([directions * self.precision, -self.relative[None]])
        moves = spread_along(self.blocks, changes, inner.scores @ self.residual)
        pushed = inner.criterion.system.matrix @ moves
        plain = np.column_stack([self.X, self.residual])
        mixed = moves.T @ inner.scores @ plain
        own = moves.T @ pushed - inner.factor.quadratic(pushed)
        total = np.block([[own, mixed], [mixed.T, plain.T @ plain]])
        merge = np.delete(np.eye(len(total)), count, axis=1)
        merge[count, -1] = 1
        return average_information(merge.T @ total @ merge, slice(count, len(total) - 2))

    def other_starts(self, root: Floats, unbounded: Floats) -> list[tuple[Floats, Floats]]:
        """Return no further starts, since this criterion is used only around a known minimum."""
        return []
