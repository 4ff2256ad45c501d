"""Penalized iteratively reweighted least squares, for the conditional modes.

It minimizes deviance + u'u by Newton's method, halving steps. The effects are held as b and v
with b = Sigma v, so that u'u = v'b and a singular Sigma needs no care.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from mixedformula._types import Floats
from mixedformula.engine.cholesky.factor import BlockedFactor, BlockedMatrix
from mixedformula.engine.cholesky.plan import Plan
from mixedformula.engine.effects import RandomMatrix
from mixedformula.families.likelihood import Likelihood, RowDerivatives

_MOST_STEPS, _MOST_HALVINGS = 100, 30
# The squared Newton decrement, for each effect, at which the modes have converged.
_CONVERGED, _ROUGH = 1e-19, 1e-3
# Below this decrement rounding error can hide a step's gain, and can stop further progress.
_SMALL = 1e-7


class NoModeError(np.linalg.LinAlgError):
    """The conditional modes were not found inside the family's range."""


class GeneralizedSystem:
    """The rows of a generalized model; X is in a well-conditioned basis."""

    def __init__(
        self,
        effects: RandomMatrix,
        X: Floats,
        offset: Floats | float,
        likelihood: Likelihood,
        memory: float,
    ) -> None:
        self.effects, self.X, self.offset = effects, X, offset
        self.likelihood, self.memory = likelihood, memory

    def __reduce__(self) -> tuple[Any, ...]:
        return GeneralizedSystem, (self.effects, self.X, self.offset, self.likelihood, self.memory)

    def with_fixed(self, X: Floats) -> "GeneralizedSystem":
        """The same rows with another basis of the fixed effects; it shares this one's plan."""
        system = GeneralizedSystem(self.effects, X, self.offset, self.likelihood, self.memory)
        system.plan = self.plan
        return system

    @cached_property
    def plan(self) -> Plan:
        """How the factor is organised, whatever the weights."""
        return Plan(self.effects.blocks, *self.effects.entries(), self.memory)


class WeightedProblem:
    """The penalized least-squares problem for one set of weights; `joint` frees beta too."""

    def __init__(
        self, system: GeneralizedSystem, root: Floats, weights: Floats, joint: bool
    ) -> None:
        self.system, self.weights, self.joint = system, weights, joint
        self.factor = BlockedFactor(BlockedMatrix(system.plan, system.effects.gram(weights)), root)

    def projected(self, columns: Floats) -> tuple[Floats, Floats]:
        """For (n, k) columns C: K Z'WC, and C'V^-1 C with V^-1 = W - WZ K Z'W."""
        weighted = columns * self.weights[:, None]
        random = self.system.effects.transpose @ weighted
        solved = self.factor.solve(random)
        return solved, columns.T @ weighted - random.T @ solved

    @cached_property
    def fixed(self) -> tuple[Floats, Floats]:
        """`projected` for X."""
        return self.projected(self.system.X)

    def solve(self, random: Floats, rows: Floats) -> tuple[Floats, Floats, Floats]:
        """The changes of b, beta and eta for right-hand sides `random` and X' times `rows`."""
        system = self.system
        b, beta = self.factor.solve(random[:, None])[:, 0], np.zeros(system.X.shape[1])
        if not (self.joint and len(beta)):
            return b, beta, system.effects.matrix @ b
        solved, information = self.fixed
        # Separated data leave a direction with no information at all.
        ridge = 1e-14 * information.diagonal().max() * np.eye(len(beta))
        _, beta, info = lapack.dposv(information + ridge, rows @ system.X - random @ solved)
        if info:
            raise np.linalg.LinAlgError("the fixed effects have no minimum")
        b = b - solved @ beta
        return b, beta, system.effects.matrix @ b + system.X @ beta


@dataclass(frozen=True)
class Iterate:
    """The effects, with the linear predictor and the penalized deviance that they give."""

    b: Floats
    v: Floats
    beta: Floats
    eta: Floats
    rows: RowDerivatives
    value: float


@dataclass(frozen=True)
class Mode:
    """The last iterate, the problem with its observed weights, and the step that is left."""

    point: Iterate
    newton: WeightedProblem
    decrement: float


class Pirls:
    """The search for the modes at one covariance and phi; if `joint`, for beta too."""

    def __init__(self, system: GeneralizedSystem, root: Floats, phi: float, joint: bool) -> None:
        self.system, self.root, self.phi, self.joint = system, root, phi, joint

    def _iterate(self, b: Floats, v: Floats, beta: Floats, eta: Floats) -> Iterate:
        rows = self.system.likelihood.at(eta, self.phi)
        value = float(rows.deviance.sum() + v @ b)
        usable = np.isfinite(value + rows.observed.sum())
        return Iterate(b, v, beta, eta, rows, value if usable else np.inf)

    def _start(self, beta: Floats, guess: Floats) -> Iterate:
        """The better of no random effects, and those that come nearest to the predictor `guess`."""
        system, zeros = self.system, np.zeros(self.system.effects.size)
        fixed = system.X @ beta + system.offset
        rows = system.likelihood.at(guess, self.phi)
        problem = WeightedProblem(system, self.root, rows.expected, self.joint)
        pull = rows.score + rows.expected * (guess - fixed)
        b, shift, eta = problem.solve(random := system.effects.transpose @ pull, pull)
        v = random - system.effects.transpose @ (rows.expected * eta)
        warm = self._iterate(b, v, beta + shift, fixed + eta)
        if warm.value <= 1.5 * rows.deviance.sum() + 2 * len(zeros):
            return warm
        cold = self._iterate(zeros, zeros, beta, fixed)
        if min(warm.value, cold.value) == np.inf:
            raise NoModeError
        return warm if warm.value < cold.value else cold

    def _weighted(
        self, rows: RowDerivatives, random: Floats
    ) -> tuple[WeightedProblem, tuple[Floats, Floats, Floats]]:
        """Newton's step; Fisher's where the observed curvature is not positive."""
        try:
            problem = WeightedProblem(self.system, self.root, rows.observed, self.joint)
            return problem, problem.solve(random, rows.score)
        except np.linalg.LinAlgError:
            problem = WeightedProblem(self.system, self.root, rows.expected, self.joint)
            return problem, problem.solve(random, rows.score)

    def mode(self, beta: Floats, guess: Floats, rough: bool = False) -> Mode:
        """Converge from a guess at the linear predictor, which must be inside the range."""
        tolerance = (_ROUGH if rough else _CONVERGED) * self.system.effects.size
        point, last = self._start(beta, guess), np.inf
        for _ in range(_MOST_STEPS):
            gradient = self.system.effects.transpose @ point.rows.score - point.v
            problem, (b, shift, eta) = self._weighted(point.rows, gradient)
            decrement = abs(float(point.rows.score @ eta - point.v @ b))
            if not self.joint:
                decrement = abs(float(gradient @ b))  # the same, with less cancellation
            if decrement < tolerance or _SMALL > decrement > last / 1.5:
                if not rough and problem.weights is not point.rows.observed:
                    break
                return Mode(point, problem, decrement)
            v, last = gradient - self.system.effects.transpose @ (problem.weights * eta), decrement
            point = self._halved(point, (b, v, shift, eta), decrement)
        raise NoModeError

    def _halved(self, point: Iterate, step: tuple[Floats, ...], decrement: float) -> Iterate:
        start = (point.b, point.v, point.beta, point.eta)
        slack = 1e-12 * (1 + abs(point.value)) + (decrement < _SMALL) * _SMALL
        for halvings in range(_MOST_HALVINGS):
            share = 0.5**halvings
            trial = self._iterate(*(x + share * dx for x, dx in zip(start, step, strict=True)))
            if trial.value <= point.value - 0.01 * share * decrement + slack:
                return trial
        raise NoModeError
