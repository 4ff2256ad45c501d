"""A linear model's deviance with nothing profiled out, which profiles of its parameters need.

The deviance is log|V| + n phi + (y - X beta)'V^-1 (y - X beta) exp(-phi), with phi = log sigma^2.
As in a generalized model, the template is the absolute covariance of the effects, and the unbounded
parameters are beta and phi. The response is scaled so that sigma is 1 at the optimum.
"""

from functools import cached_property

import numpy as np

from mixedformula._types import Floats
from mixedformula.engine.laplace import average_information
from mixedformula.engine.layout import spread_along, sum_of_squares
from mixedformula.engine.pls import LinearCriterion


class UnprofiledCriterion:
    """The deviance around the maximum-likelihood solution whose template has the root `root`.

    Beta is measured from that solution's estimate, in a basis in which its covariance is the
    identity.
    """

    start_sizes: tuple[float, ...] = ()

    def __init__(self, profiled: LinearCriterion, root: Floats) -> None:
        self.profiled, self.structure = profiled, profiled.structure
        upper = profiled.evaluate(root).upper
        self.sigma = upper[-1, -1] / np.sqrt(profiled.nu)
        # This matrix takes [beta 1] to the multiples of [X y] that make the residual.
        self.to_residual = np.linalg.inv(upper) * np.append(
            -np.ones(len(upper) - 1), upper[-1, -1] / self.sigma
        )
        self.unbounded_units: Floats = np.append(np.full(len(upper) - 1, 3.0), 1.0)

    @property
    def flops(self) -> float:
        """The approximate cost of one evaluation, which is that of the profiled criterion."""
        return self.profiled.flops

    def evaluate(self, root: Floats, unbounded: Floats) -> "UnprofiledSolution":
        """Return the deviance at a root of the absolute template, and at beta and phi."""
        return UnprofiledSolution(self, root, unbounded)


class UnprofiledSolution:
    """The deviance at one point, less a constant."""

    def __init__(self, criterion: UnprofiledCriterion, root: Floats, unbounded: Floats) -> None:
        self.precision = float(np.exp(-unbounded[-1]))
        self.n = criterion.profiled.nu
        self.relative = root @ root.T * self.precision
        self.inner = criterion.profiled.evaluate(root * np.sqrt(self.precision))
        self.blocks = criterion.profiled.system.terms.blocks
        # The residual and X's columns, decorrelated by V and written in the basis of [X y].
        columns = self.inner.upper @ criterion.to_residual * np.sqrt(self.precision)
        self.residual, self.X = columns @ np.append(unbounded[:-1], 1.0), -columns[:, :-1]
        self.squares = float(self.residual @ self.residual)
        self.value = float(self.inner.factor.log_det + self.n * unbounded[-1] + self.squares)
        self.noise = self.inner.noise

    @cached_property
    def _relative_gradient(self) -> Floats:
        """The derivative of the deviance in the template relative to sigma^2."""
        return self.inner.factor.trace() - sum_of_squares(
            self.blocks, self.inner.scores @ self.residual
        )

    @property
    def covariance_gradient(self) -> Floats:
        """G, the derivative of the deviance in the absolute template."""
        return self._relative_gradient * self.precision

    @property
    def unbounded_gradient(self) -> Floats:
        """The derivatives of the deviance in beta and then in phi."""
        phi = self.n - self.squares - np.vdot(self._relative_gradient, self.relative)
        return np.append(-2 * self.residual @ self.X, phi)

    def information(self, directions: Floats) -> Floats:
        """Return the average information along `directions`, beta and phi.

        Raising phi scales all of V up and the relative template down by as much, so its row is the
        sum of the rows for those two changes.
        """
        inner, count = self.inner, len(directions)
        changes = np.concatenate([directions * self.precision, -self.relative[None]])
        moves = spread_along(self.blocks, changes, inner.scores @ self.residual)
        gram_moves = inner.criterion.system.matrix @ moves
        plain = np.column_stack([self.X, self.residual])
        mixed = moves.T @ inner.scores @ plain
        of_changes = moves.T @ gram_moves - inner.factor.quadratic(gram_moves)
        total = np.block([[of_changes, mixed], [mixed.T, plain.T @ plain]])
        merge = np.delete(np.eye(len(total)), count, axis=1)
        merge[count, -1] = 1
        return average_information(merge.T @ total @ merge, slice(count, len(total) - 2))

    def other_starts(self, root: Floats, unbounded: Floats) -> list[tuple[Floats, Floats]]:
        """Return no further starts, since this criterion is used only around a known minimum."""
        return []
