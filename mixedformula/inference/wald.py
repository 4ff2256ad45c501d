"""Tests of linear hypotheses about the fixed effects, by each method of degrees of freedom."""

from abc import ABC, abstractmethod

import numpy as np

from mixedformula._machine import one_blas_thread
from mixedformula._types import Floats
from mixedformula.engine.conditioning import triangular_inverse
from mixedformula.engine.layout import apply_template
from mixedformula.fitting.linear_estimates import LinearEstimates
from mixedformula.inference.curvature import curvature, trace_part


class WaldMethod(ABC):
    """The fixed effects with a covariance, and the degrees of freedom that go with it."""

    name: str

    def __init__(self, beta: Floats, vcov: Floats) -> None:
        self.beta, self.vcov = beta, vcov

    @abstractmethod
    def df(self, L: Floats) -> Floats:
        """For each row of L on its own."""

    def errors(self, L: Floats) -> Floats:
        """The standard error of each row."""
        return np.sqrt(np.einsum("ij,ij->i", L @ self.vcov, L).clip(min=0))

    def statistic(self, L: Floats) -> float:
        """Wald's, for independent rows together."""
        L = L / self.errors(L)[:, None]
        return float(L @ self.beta @ np.linalg.solve(L @ self.vcov @ L.T, L @ self.beta))

    def joint(self, L: Floats) -> tuple[float, float]:
        """F and its denominator degrees of freedom, for independent rows together.

        The df match the mean of a sum of independent squared t statistics (Fai and Cornelius 1996).
        """
        dfs = self.df(np.linalg.eigh(L @ self.vcov @ L.T)[1].T @ L)
        if np.ptp(dfs) < 1e-8 * dfs.max() or (dfs <= 2).any():
            return self.statistic(L) / len(L), float(
                dfs.mean() if np.ptp(dfs) < 1e-8 * dfs.max() else 2
            )
        mean = np.sum(dfs / (dfs - 2))
        return self.statistic(L) / len(L), float(2 * mean / (mean - len(L)))


class Asymptotic(WaldMethod):
    """The normal and chi-square distributions."""

    name = "asymptotic"

    def df(self, L: Floats) -> Floats:
        """Infinite."""
        return np.full(len(L), np.inf)


class _Linear(WaldMethod):
    """What the two methods share: beta's basis in which the plain covariance is the identity."""

    def __init__(self, estimates: LinearEstimates, directions: Floats) -> None:
        super().__init__(estimates.beta, estimates.vcov)
        self.half = estimates.sigma * triangular_inverse(estimates.RX)
        scores, blocks = estimates.scores, estimates.terms.blocks
        size = scores.shape[1]
        # [X y]'V^-1 Z S Z'V^-1 [X y] in that basis, for each direction S.
        self.products = np.zeros((len(directions), size, size))
        for block in blocks:
            own = block.of(scores).transpose(1, 0, 2).reshape(block.levels, -1)
            moments = (own.T @ own).reshape(block.width, size, block.width, size)
            self.products += np.tensordot(
                directions[:, block.place, block.place], moments, ([1, 2], [0, 2])
            )


def _positive_inverse(matrix: Floats) -> Floats:
    """A root of the inverse; a direction with no curvature is not estimated, and is left out."""
    scale = np.sqrt(np.abs(matrix.diagonal()).clip(min=1e-8))
    values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    kept = values > 1e-5
    return vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]


class Satterthwaite(_Linear):
    """Twice a variance squared, over its own variance by the delta method."""

    name = "Satterthwaite"

    def __init__(self, estimates: LinearEstimates) -> None:
        chart = estimates.terms.structure.chart(estimates.whitened_theta)
        units = chart.units()
        directions = chart.directions() * units[:, None, None]
        super().__init__(estimates, directions)
        bending = chart.curvature(estimates.covariance_gradient) * units * units[:, None]
        self.spread = _positive_inverse(curvature(estimates, directions).observed + bending)
        self.nu = estimates.criterion.nu

    def df(self, L: Floats) -> Floats:
        """Sigma's own error is independent of theta's once it is profiled."""
        rows = L @ self.half
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        slopes = (
            np.einsum("aij,ij->ia", rows @ self.products[:, :-1, :-1], rows)
            - self.products[:, -1, -1]
        )
        return 1 / (((slopes @ self.spread) ** 2).sum(axis=1) + 1 / self.nu)


class KenwardRoger(_Linear):
    """Kenward and Roger (1997), with V linear in its parameters and nothing n x n.

    The method does not depend on the linear basis, so V itself stands in for the residual's.
    """

    name = "Kenward-Roger"

    def __init__(self, estimates: LinearEstimates) -> None:
        joint, system = estimates.terms.structure, estimates.criterion.system
        directions = joint.stack(
            [s.linear_basis(own) for s, own in joint.split(estimates.whitened_theta)]
        )
        super().__init__(estimates, directions)
        fixed = estimates.scores[:, :-1]
        identity = np.eye(fixed.shape[1])
        information = np.empty((len(directions) + 1,) * 2)
        traces = np.tensordot(
            directions, trace_part(estimates, estimates.covariance_gradient, estimates.scores)
        )
        information[0] = information[:, 0] = np.append(estimates.criterion.nu, traces)
        information[1:, 1:] = curvature(estimates, directions).expected
        # Each column is a combination of the parameters whose estimate has unit variance.
        spread = np.sqrt(2) * _positive_inverse(information)
        self.slopes = np.tensordot(spread.T, [identity, *self.products[:, :-1, :-1]], 1)
        inflation = np.zeros(identity.shape)
        with one_blas_thread():
            factor = estimates.factor()
            for direction in np.tensordot(spread[1:].T, directions, 1):
                moves = apply_template(estimates.terms.blocks, direction, fixed)
                pushed, explained = system.matrix @ moves, fixed.T @ moves
                inflation += moves.T @ pushed - factor.quadratic(pushed) - explained.T @ explained
        system.shrink()
        self.vcov = self.half @ (identity + inflation + inflation.T) @ self.half.T

    def df(self, L: Floats) -> Floats:
        """For one row the formula comes down to Satterthwaite's, with expected information."""
        rows = L @ self.half
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        return 2 / (np.einsum("aij,ij->ia", rows @ self.slopes, rows) ** 2).sum(axis=1)

    def joint(self, L: Floats) -> tuple[float, float]:
        """The scaled F."""
        q, basis = len(L), np.linalg.qr((L @ self.half).T)[0]
        slopes = basis.T @ self.slopes @ basis
        a1, a2 = (np.trace(slopes, axis1=1, axis2=2) ** 2).sum(), (slopes**2).sum()
        if a1 > (1 - 1e-5) * q * a2:  # one variance scales them all, so F is exact
            return self.statistic(L) / q, float(2 * q / a2)
        b = (a1 + 6 * a2) / (2 * q)
        g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
        rho = ((1 - a2 / q) / (1 - c2 * b)) ** 2 * (1 + c1 * b) / (1 - c3 * b)
        df = 4 + (q + 2) / (rho - 1)
        scale = df * (1 - a2 / q) / (df - 2)
        if not (df > 0 and scale > 0):
            # With very few groups the moments that are matched do not exist.
            return super().joint(L)
        return float(scale * self.statistic(L) / q), float(df)
