"""Penalized least squares: the profiled ML and REML criteria, and their derivatives.

With V = I + Z Sigma Z', P its inverse projected off X, r^2 = y'Py and nu = n or n - p,
the criterion is log|V| + [log|X'V^-1 X|] + nu (1 + log(2 pi r^2 / nu)). No row is read.
"""

from functools import cached_property
from typing import Any

import numpy as np

from mixedformula._types import Floats
from mixedformula.engine.cholesky.factor import BlockedFactor, BlockedMatrix
from mixedformula.engine.cholesky.kernels import cholesky
from mixedformula.engine.cholesky.plan import Plan
from mixedformula.engine.conditioning import triangular_inverse
from mixedformula.engine.crossproducts import CrossProducts, Gram
from mixedformula.engine.effects import TermLayout
from mixedformula.engine.layout import spread_along, sum_of_squares
from mixedformula.engine.other_minima import Minima

_NONE: Floats = np.empty(0)
_WORTH_FREEING = 50_000


def profiled_residual_term(nu: int, squares: Any = 1.0, scale: Any = 1.0) -> Any:
    """Return nu (1 + log(2 pi r^2 / nu)), the residual's part of a criterion with sigma profiled.

    The penalized residual sum of squares is r^2 = squares * scale^2, and either may be an array.
    `scale` is that of a conditioned response; it enters by its logarithm, so it cannot overflow.
    """
    return nu * (1 + np.log(2 * np.pi * squares / nu) + 2 * np.log(scale))


class RandomSystem:
    """Z'WZ with its plan: all that fits to different responses share."""

    def __init__(
        self, terms: TermLayout, gram: Gram, memory: float, plan: Plan | None = None
    ) -> None:
        self.terms, self.gram, self.memory = terms, gram, memory
        if plan is not None:
            self.plan = plan

    def __reduce__(self) -> tuple[Any, ...]:
        # The plan can be far larger than what it is made from.
        return RandomSystem, (self.terms, self.gram, self.memory)

    def shrink(self) -> None:
        """Free a large plan, which is made again if it is needed."""
        if len(self.gram.entries) > _WORTH_FREEING:
            for name in ("plan", "blocked", "matrix"):
                vars(self).pop(name, None)

    @cached_property
    def plan(self) -> Plan:
        """How the factor is organised."""
        return Plan(self.terms.blocks, self.gram.rows, self.gram.columns, self.memory)

    @cached_property
    def blocked(self) -> BlockedMatrix:
        """The matrix, for factoring."""
        return BlockedMatrix(self.plan, self.gram.entries)

    @cached_property
    def matrix(self) -> Any:
        """The matrix, for multiplying."""
        return self.gram.matrix()


def evaluation_flops(system: RandomSystem, columns: int) -> float:
    """About what one evaluation with its derivatives costs, if [X y] has so many columns."""
    cells = 40.0 * len(system.gram.entries) + 400.0 * system.gram.order
    return system.plan.flops + (columns + len(system.terms.structure.lower)) * cells


class LinearCriterion:
    """The criterion of one model, as a function of the root of the whitened template."""

    unbounded_units = _NONE  # beta and sigma are profiled out
    start_sizes: tuple[float, ...] = (30.0, 0.1, 3000.0)

    def __init__(self, system: RandomSystem, products: CrossProducts, reml: bool) -> None:
        self.system, self.products, self.reml = system, products, reml
        self.structure = system.terms.structure
        conditioning = products.conditioning
        self.nu = products.rows - reml * len(conditioning.upper)
        self.log_det_upper = 2 * float(np.log(conditioning.upper.diagonal()).sum())
        # What conditioning and the weights take out of the criterion.
        self.constant = (
            profiled_residual_term(self.nu, scale=conditioning.scale)
            + reml * self.log_det_upper
            - products.log_weights
        )

    @property
    def flops(self) -> float:
        """About what one evaluation with its derivatives costs, in flops of dense BLAS."""
        return evaluation_flops(self.system, self.products.random.shape[1])

    def evaluate(self, root: Floats, unbounded: Floats = _NONE) -> "LinearSolution":
        """Solve at one covariance; raises LinAlgError where rounding leaves no residual."""
        return LinearSolution(self, root)


class LinearSolution:
    """The solution at one covariance, on the conditioned scale.

    Attributes
    ----------
    value : float
        The criterion, on the data's scale.
    noise : float
        About how much of `value` is rounding error.
    upper : ndarray of shape (p + 1, p + 1)
        The factor of [X y]'V^-1[X y]; its last element is r.
    """

    unbounded_gradient = _NONE

    def __init__(self, criterion: LinearCriterion, root: Floats) -> None:
        self.criterion = criterion
        products = criterion.products
        self.factor = BlockedFactor(criterion.system.blocked, root)
        self.solved = self.factor.solve(products.random)
        self.upper = cholesky(products.fixed - products.random.T @ self.solved).T
        diagonal = self.upper.diagonal()
        logs = 2 * np.log(diagonal)
        self.log_det_fixed = float(logs[:-1].sum())
        self.value = float(
            self.factor.log_det
            + criterion.reml * self.log_det_fixed
            + criterion.nu * logs[-1]
            + criterion.constant
        )
        if not np.isfinite(self.value):
            raise np.linalg.LinAlgError("the criterion is not finite")
        lost = criterion.nu / diagonal[-1] ** 2 + criterion.reml * (diagonal[:-1] ** -2).sum()
        self.noise = 4e-15 * float(lost + abs(self.value))

    @cached_property
    def scores(self) -> Floats:
        """Z'V^-1[X y] times the inverse of `upper`; the last column is Z'Py / r."""
        criterion = self.criterion
        residual = criterion.system.matrix @ self.solved
        np.subtract(criterion.products.random, residual, out=residual)
        return residual @ triangular_inverse(self.upper)

    @cached_property
    def covariance_gradient(self) -> Floats:
        """G, the derivative of the criterion in the template's covariance."""
        criterion = self.criterion
        blocks = criterion.system.terms.blocks
        response = sum_of_squares(blocks, self._response_scores)
        covariance_gradient = self.factor.trace() - criterion.nu * response
        if criterion.reml:
            covariance_gradient -= sum_of_squares(blocks, self.scores) - response
        return covariance_gradient

    @cached_property
    def _response_scores(self) -> Floats:
        return self.scores[:, -1].copy()

    def information(self, directions: Floats) -> Floats:
        """The average of observed and expected curvature along (k, D, D) changes of covariance."""
        system, scores = self.criterion.system, self.scores
        moves = spread_along(system.terms.blocks, directions, self._response_scores)
        pushed = system.matrix @ moves
        explained = scores.T @ moves
        total = moves.T @ pushed - self.factor.quadratic(pushed) - explained.T @ explained
        return self.criterion.nu * (total + total.T) / 2

    def other_starts(self, root: Floats, unbounded: Floats) -> list[tuple[Floats, Floats]]:
        """Return the templates near which there may be another minimum; nothing else is free."""
        system, products, nu = self.criterion.system, self.criterion.products, self.criterion.nu
        blocks = system.terms.blocks
        minimum = Minima(
            blocks=blocks,
            information=[system.gram.within_levels(block) for block in blocks],
            random=products.random[:, :-1],
            fixed=products.fixed[:-1, :-1],
            random_scores=np.sqrt(nu) * self._response_scores[:, None],
            fixed_scores=np.zeros((len(products.fixed) - 1, 1)),
            roots=root[None],
            gradients=self.covariance_gradient[None],
            df=nu,
        )
        return [(start.covariances[0], unbounded) for start in minimum.suggestions()]

    def coefficients(self) -> tuple[Floats, Floats]:
        """The fixed effects on the data's scale, and the random effects on the whitened one."""
        conditioning = self.criterion.products.conditioning
        beta = triangular_inverse(self.upper[:-1, :-1]) @ self.upper[:-1, -1]
        effects = self.solved[:, -1] - self.solved[:, :-1] @ beta
        shift = triangular_inverse(conditioning.upper) @ beta
        return conditioning.coefficients + conditioning.scale * shift, conditioning.scale * effects
