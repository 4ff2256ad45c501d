"""Maximum likelihood for the variances: by EM, and directly by Newton's method."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from mixedformula._arguments import count, flag, positive
from mixedformula._machine import one_blas_thread
from mixedformula._types import Floats
from mixedformula.components.inputs import Groups, WeightedRegression, vector
from mixedformula.components.linalg import SymmetricFactor, plus_diagonal, warn_of_ridge
from mixedformula.errors import ConvergenceWarning, warn


@dataclass(frozen=True)
class Iterations:
    """The course of a maximization.

    Attributes
    ----------
    trace : ndarray of shape (iterations + 1, L)
        The variances, from the start to the estimate.
    loglik : ndarray of shape (iterations + 1,)
        The log-likelihood at each.
    converged : bool
        Whether it met its tolerance.
    ridge : float
        The most that had to be added to the diagonal of a singular matrix.
    """

    trace: Floats
    loglik: Floats
    converged: bool
    ridge: float


class _Point:
    """The model at some variances, through I + S H S with S their roots, which holds at zero."""

    def __init__(self, model: WeightedRegression, groups: Groups, variances: Floats) -> None:
        self.model, self.variances = model, variances
        self.roots = roots = np.sqrt(variances)[groups.ids]
        if isinstance(model.H, np.ndarray):
            scaled = model.H * roots
            scaled *= roots[:, None]
            scaled.flat[:: len(roots) + 1] += 1
        else:
            scaled = plus_diagonal(sparse.diags(roots) @ model.H @ sparse.diags(roots), 1.0)
        self.factor = SymmetricFactor(scaled, "I + SHS")
        self.effects = roots * self.factor.solve(roots * model.b)
        self.value = float(self.factor.log_det + model.squares - model.b @ self.effects)
        self.ridge = self.factor.ridge
        # A probed gradient is not quite the value's own, so the value gets some slack.
        self.slack = 1e-13 * model.squares if self.factor.exact else 0.1

    def marginal(self, columns: Floats) -> Floats:
        """Z'V^-1 Z times columns."""
        H, roots = self.model.H, self.roots[:, None]
        pushed = H @ columns
        return pushed - H @ (roots * self.factor.solve(roots * pushed))

    def scores_and_diagonal(self) -> tuple[Floats, Floats]:
        """Z'V^-1 y, and the diagonal of Z'V^-1 Z."""
        return self.model.b - self.model.H @ self.effects, self.factor.diagonal_of(self.marginal)


class _RootPoint:
    """The same from the triangle of the weighted [Z y], which does not square Z's condition."""

    ridge = 0.0

    def __init__(self, upper: Floats, groups: Groups, variances: Floats) -> None:
        self.variances = variances
        stacked = np.vstack(
            [(upper[:, :-1] * np.sqrt(variances)[groups.ids]).T, np.eye(len(upper))]
        )
        root = np.asarray(np.linalg.qr(stacked, mode="r"))
        whitened = solve_triangular(root, upper, trans="T", check_finite=False)
        self.Z, self.y = whitened[:, :-1], whitened[:, -1]
        self.value = float(2 * np.log(np.abs(root.diagonal())).sum() + self.y @ self.y)
        self.slack = 1e-13 * float(abs(self.value) + np.linalg.norm(upper[:, -1]))

    def marginal(self, columns: Floats) -> Floats:
        """Z'V^-1 Z times columns."""
        return self.Z.T @ (self.Z @ columns)

    def scores_and_diagonal(self) -> tuple[Floats, Floats]:
        """Z'V^-1 y, and the diagonal of Z'V^-1 Z."""
        return self.y @ self.Z, np.einsum("ij,ij->j", self.Z, self.Z)


def _course(
    model: WeightedRegression, path: list[tuple[Floats, float, float]], converged: bool
) -> Iterations:
    constant = len(model.y) * np.log(2 * np.pi) - np.log(model.weights).sum()
    trace, values, ridges = map(np.array, zip(*path, strict=True))
    warn_of_ridge("I + SHS", ridges.max())
    return Iterations(trace, -(values + constant) / 2, bool(converged), float(ridges.max()))


def expectation_maximization(
    model: WeightedRegression, groups: Groups, start: Floats, tol: Any, maxit: Any, floor: Any
) -> Iterations:
    """Each step sets a variance to the conditional mean square of its effects."""
    tol, maxit, floor = positive("tol", tol), count("maxit", maxit), positive("floor", floor)
    point, change = _Point(model, groups, np.maximum(start, floor)), np.inf
    path = [(point.variances, point.value, point.ridge)]
    while change >= tol and len(path) <= maxit:
        squares = point.effects**2 + point.roots**2 * point.factor.inverse_diagonal()
        variances = np.maximum(groups.mean(squares), floor)
        change = np.abs(variances / point.variances - 1).max()
        point = _Point(model, groups, variances)
        path.append((variances, point.value, point.ridge))
    return _course(model, path, change < tol)


def _newton_step(point: _Point | _RootPoint, groups: Groups) -> tuple[Floats, float]:
    """The average-information step in the variances that no bound holds, and its predicted gain."""
    total, (scores, diagonal) = len(groups.sizes), point.scores_and_diagonal()
    traces = np.bincount(groups.ids, diagonal)
    gradient = traces - np.bincount(groups.ids, scores**2)
    moves = scores[:, None] * (groups.ids[:, None] == np.arange(total))
    information = moves.T @ point.marginal(moves)
    # Where a group's scores vanish so does its information, though the criterion still has a slope.
    information[np.diag_indices(total)] += 1e-6 * traces**2 / groups.sizes + 1e-300
    free = (point.variances > 0) | (gradient < 0)
    while True:
        step = np.zeros(total)
        step[free] = -np.linalg.solve(information[np.ix_(free, free)], gradient[free])
        if not (held := (point.variances == 0) & (step < 0)).any():
            return step, -float(step @ gradient) / 2
        free &= ~held


def maximum(
    model: WeightedRegression, groups: Groups, start: Floats | None, tol: Any, maxit: Any
) -> Iterations:
    """Newton's method; a step stops at the first variance that reaches zero."""
    tol, maxit = positive("tol", tol), count("maxit", maxit)
    if start is None:
        diagonal = model.H.diagonal()
        start = groups.mean(model.b**2) / np.maximum(groups.mean(diagonal**2), 1e-300)
    at: Callable[[Floats], _Point | _RootPoint] = partial(_Point, model, groups)
    # Where cross-products would leave rounding error in the criterion, go back to the rows.
    if isinstance(model.Z, np.ndarray) and model.squares > 1e6:
        rows = np.column_stack([model.Z, model.y]) * np.sqrt(model.weights)[:, None]
        at = partial(_RootPoint, np.asarray(np.linalg.qr(rows, mode="r")), groups)
    point = at(start)
    path = [(point.variances, point.value, point.ridge)]
    while True:
        step, gain = _newton_step(point, groups)
        if gain < tol or len(path) > maxit:
            return _course(model, path, gain < tol)
        room = np.divide(point.variances, -step, out=np.full(len(step), np.inf), where=step < 0)
        share = min(1.0, room.min())
        for _ in range(40):
            trial = at(np.where(room <= share, 0, point.variances + share * step))
            if trial.value <= point.value - 0.2 * share * gain + point.slack:
                break
            share /= 2
        else:
            return _course(model, path, False)
        point = trial
        path.append((point.variances, point.value, point.ridge))


def _returned(course: Iterations, full_output: Any, remedy: str) -> Any:
    if flag("full_output", full_output):
        return course.trace[-1], course
    if not course.converged:
        steps = len(course.trace) - 1
        warn(f"The variances have not converged after {steps} steps. {remedy}", ConvergenceWarning)
    return course.trace[-1]


def est_em_ml(
    Z: Any,
    W_hat: Any,
    y: Any,
    group_id: Any,
    m: Any,
    C_init: Any,
    tol: float = 1e-8,
    maxit: int = 500,
    floor: float = 1e-10,
    *,
    full_output: bool = False,
) -> Any:
    """Maximize the likelihood by EM.

    Parameters
    ----------
    Z, W_hat, y, group_id, m
        As in `est_fixedridge_u`.
    C_init : array of shape (L,)
        The start, which is raised to `floor`. EM is very slow to leave a variance that small.
    tol : float, default 1e-8
        Stop when no variance changes by this share.
    maxit : int, default 500
        The most steps.
    floor : float, default 1e-10
        The least variance.
    full_output : bool, default False
        Also return the course of the search, in place of a warning if it did not converge.

    Returns
    -------
    C_EM : ndarray of shape (L,)
    course : Iterations
        With `full_output`: it has ``trace``, ``loglik``, ``converged`` and ``ridge``.
    """
    model = WeightedRegression.of(Z, W_hat, y)
    groups = Groups.of(group_id, len(model.b), m=m)
    start = vector("C_init", C_init, len(groups.sizes))
    with one_blas_thread():
        course = expectation_maximization(model, groups, start, tol, maxit, floor)
    return _returned(course, full_output, "Raise maxit, or use est_ml().")


def est_ml(
    Z: Any,
    W_hat: Any,
    y: Any,
    group_id: Any,
    *,
    C_init: Any = None,
    tol: float = 1e-12,
    maxit: int = 200,
    full_output: bool = False,
) -> Any:
    """Maximize the likelihood directly. It takes far fewer steps than EM, and can reach zero.

    Parameters
    ----------
    Z, W_hat, y, group_id, maxit, full_output
        As in `est_em_ml`.
    C_init : array of shape (L,), optional
        The start, from 0 up.
    tol : float, default 1e-12
        Stop when -2 times the log-likelihood is expected to fall by less.

    Returns
    -------
    C_ML : ndarray of shape (L,)
    course : Iterations
        With `full_output`.
    """
    model = WeightedRegression.of(Z, W_hat, y)
    groups = Groups.of(group_id, len(model.b))
    start = None if C_init is None else vector("C_init", C_init, len(groups.sizes), "non-negative")
    with one_blas_thread():
        course = maximum(model, groups, start, tol, maxit)
    return _returned(course, full_output, "Raise maxit or tol.")
