"""Penalized nonlinear least squares, for the conditional modes.

It minimizes the weighted squared residuals plus u'u. As in PIRLS, the effects are held as b and v
with b = Sigma v. Steps are Gauss-Newton's far from the modes, and Newton's near them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixedformula._types import Floats, Ints
from mixedformula.engine.cholesky.factor import BlockedFactor, BlockedMatrix
from mixedformula.engine.cholesky.plan import Plan
from mixedformula.engine.effects import RandomMatrix
from mixedformula.engine.pirls import NoModeError

_MOST_STEPS, _MOST_HALVINGS = 200, 25
# Shares of the objective that a step may still promise: at convergence, and where Newton's begin.
_CONVERGED, _SMALL, _NEAR = 1e-21, 1e-12, 1e-3


@dataclass(frozen=True, eq=False)
class NonlinearSystem:
    """The rows of a nonlinear model with k parameters.

    Attributes
    ----------
    mean : callable
        From (k, n) parameters and an order to the mean and its derivatives.
    effects : RandomMatrix
        For its levels; its values are not used.
    loadings : ndarray of shape (k, D, n)
        What each of a row's whitened effects adds to each parameter.
    X, owners : ndarray of shape (n, p) and (p,)
        The fixed effects' columns, and the parameter of each.
    """

    mean: Callable[[Floats, int], tuple[Floats, Floats, Floats]]
    y: Floats
    weights: Floats
    effects: RandomMatrix
    loadings: Floats
    X: Floats
    owners: Ints
    plan: Plan

    def fixed(self, beta: Floats) -> Floats:
        """The parameters that beta gives."""
        return np.eye(len(self.loadings))[:, self.owners] @ (self.X * beta).T

    def random(self, b: Floats) -> Floats:
        """What effects add to them."""
        return np.einsum("kdn,dn->kn", self.loadings, self.effects.by_row(b))

    def by_effect(self, amounts: Floats) -> Floats:
        """The transpose of `random`."""
        return self.effects.by_level(np.einsum("kdn,kn->dn", self.loadings, amounts))

    @cached_property
    def units(self) -> tuple[Ints, Ints, int]:
        """Each row's and each effect's part of the data that is independent of the rest."""
        effects = self.effects
        k = int(np.argmin([block.levels for block in effects.blocks]))
        rows, owners = effects.codes[k], []
        for block, codes in zip(effects.blocks, effects.codes, strict=True):
            outer = np.zeros(block.levels, np.intp)
            outer[codes] = rows
            if (outer[codes] != rows).any():  # crossed
                return 0 * rows, np.zeros(effects.size, np.intp), 1
            owners.append(np.tile(outer, block.width))
        return rows, np.concatenate(owners), effects.blocks[k].levels


class NonlinearIterate:
    """Some effects and beta. `parts` is the objective by unit, and is infinite where it fails."""

    def __init__(self, system: NonlinearSystem, b: Floats, v: Floats, beta: Floats) -> None:
        self.system, self.b, self.v, self.beta = system, b, v, beta
        self.mean, self.slopes, self.bends = system.mean(system.fixed(beta) + system.random(b), 2)
        self.residuals = system.y - self.mean
        rows, effects, count = system.units
        squares = (
            system.weights * self.residuals**2
            + 0 * self.bends.sum(axis=(0, 1))
            + 0 * self.slopes.sum(axis=0)
        )
        parts = np.bincount(rows, squares, count) + np.bincount(effects, v * b, count)
        self.parts = np.where(np.isnan(parts), np.inf, parts)
        self.value = float(self.parts.sum())

    @cached_property
    def z(self) -> Floats:
        """The linearized model's whitened columns of Z, shape (D, n)."""
        return np.einsum("kn,kdn->dn", self.slopes, self.system.loadings)

    @cached_property
    def X(self) -> Floats:
        """Its X."""
        return self.system.X * self.slopes[self.system.owners].T

    @cached_property
    def working(self) -> Floats:
        """Its response, less X beta."""
        return self.residuals + (self.z * self.system.effects.by_row(self.b)).sum(axis=0)


class PenalizedCurvature:
    """The objective's curvature in the effects: Gauss-Newton's, or else the `exact` one."""

    def __init__(self, point: NonlinearIterate, root: Floats, exact: bool) -> None:
        self.system = system = point.system
        self.point, self.exact = point, exact
        self.rows = point.slopes * point.slopes[:, None]
        self.rows = system.weights * (
            self.rows - point.residuals * point.bends if exact else self.rows
        )
        pushed = np.einsum("kln,ldn->kdn", self.rows, system.loadings)
        products = np.einsum("kan,kbn->abn", system.loadings, pushed)
        self.entries = system.effects.folded(lambda a, b: products[a, b])
        self.factor = BlockedFactor(BlockedMatrix(system.plan, self.entries), root)

    def times(self, change: Floats) -> Floats:
        """Each row's curvature times a (k, n) change of its parameters."""
        return np.einsum("kln,ln->kn", self.rows, change)

    def step(self, random: Floats, fixed: Floats | None) -> tuple[Floats, Floats, Floats]:
        """The changes of b, v and beta for some slopes; beta stays if it has none."""
        system, b = self.system, self.factor.solve(random[:, None])[:, 0]
        beta = np.zeros(len(system.owners))
        if fixed is not None:
            pushed = [
                self.rows[:, k] * column
                for k, column in zip(system.owners, system.X.T, strict=True)
            ]
            coupled = np.column_stack([system.by_effect(own) for own in pushed])
            own = np.array([(system.X.T * each[system.owners]).sum(axis=1) for each in pushed])
            solved, scale = self.factor.solve(coupled), 1 / np.sqrt(np.abs(own.diagonal()) + 1e-300)
            lower = np.linalg.cholesky((own - coupled.T @ solved) * scale * scale[:, None])
            beta = scale * np.linalg.solve(lower @ lower.T, scale * (fixed - b @ coupled))
            b = b - solved @ beta
        v = random - system.by_effect(self.times(system.random(b) + system.fixed(beta)))
        return b, v, beta


@dataclass(frozen=True)
class NonlinearMode:
    """The last point, its exact curvature if that is positive, and what a step would still gain."""

    point: NonlinearIterate
    curved: PenalizedCurvature
    decrement: float


def linearized_start(near: NonlinearIterate, root: Floats, beta: Floats) -> NonlinearIterate:
    """A start for another covariance and beta: the modes of the model as linearized at a point."""
    system, zeros = near.system, np.zeros(len(near.b))
    misfit = near.working + near.X @ (near.beta - beta)
    random = system.effects.by_level(near.z * (system.weights * misfit))
    warm = NonlinearIterate(
        system, *PenalizedCurvature(near, root, False).step(random, None)[:2], beta
    )
    if warm.value <= 1.5 * near.value:
        return warm
    cold = NonlinearIterate(system, zeros, zeros, beta)
    better = (warm.parts < cold.parts)[system.units[1]]
    return NonlinearIterate(system, np.where(better, warm.b, 0), np.where(better, warm.v, 0), beta)


def modes(
    point: NonlinearIterate, root: Floats, joint: bool, tolerance: float = _CONVERGED
) -> NonlinearMode:
    """Converge from a point; if `joint`, beta moves too."""
    system, last = point.system, np.inf
    for _ in range(_MOST_STEPS * (point.value < np.inf)):
        scores = point.slopes * (system.weights * point.residuals)
        random = system.by_effect(scores) - point.v
        fixed = (system.X.T * scores[system.owners]).sum(axis=1) if joint else None
        for exact in (True, False) if last < _NEAR or last == np.inf else (False,):
            try:
                curved = PenalizedCurvature(point, root, exact)
                step = curved.step(random, fixed)
            except np.linalg.LinAlgError:
                continue
            decrement = float(
                abs(random @ step[0] + (0 if fixed is None else fixed @ step[2])) / point.value
            )
            if not exact or decrement < 10 * _NEAR:
                break
        else:
            raise NoModeError
        if decrement < tolerance or _SMALL > decrement > last / 1.5:
            return NonlinearMode(point, curved, decrement * point.value)
        point, last = _halved(point, step, joint), decrement
    raise NoModeError


def _halved(
    point: NonlinearIterate, step: tuple[Floats, Floats, Floats], joint: bool
) -> NonlinearIterate:
    """Each unit halves its own step, unless beta ties them together."""
    system, (b, v, beta) = point.system, step
    owners, shares = system.units[1], np.ones(system.units[2])
    slack = 1e-13 * (point.value / len(shares) + point.parts)
    for halvings in range(_MOST_HALVINGS):
        own = shares[owners]
        trial = NonlinearIterate(
            system, point.b + own * b, point.v + own * v, point.beta + shares[0] * beta
        )
        worse = trial.parts > point.parts + slack
        if not (trial.value > point.value + slack.sum() if joint else worse.any()):
            return trial
        shares = np.where(
            worse | joint, shares / 2 * (joint or halvings < _MOST_HALVINGS - 2), shares
        )
    raise NoModeError
