"""Ridge regression with a penalty for each group, and the choice of those penalties."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from mixedformula._arguments import count, flag, option
from mixedformula._machine import one_blas_thread
from mixedformula._types import Floats
from mixedformula.components.inputs import Groups, WeightedRegression, gram, symmetric, vector
from mixedformula.components.linalg import SymmetricFactor, plus_diagonal
from mixedformula.errors import DataError
from mixedformula.formula.data import finite_array

# Each effect's penalty, as a share of the mean of H's diagonal in its group.
_SHARES = np.logspace(-8, 4, 25)


def penalized(model: WeightedRegression, groups: Groups, lambdas: Floats) -> Any:
    """H + D."""
    return plus_diagonal(model.H, (lambdas / groups.sizes)[groups.ids])


def sampling_variances(factor: SymmetricFactor, middle: Any) -> Floats:
    """The diagonal of the sandwich with the factor's inverse on both sides."""
    return factor.diagonal_of(lambda columns: factor.solve(middle @ factor.solve(columns)))


def est_fixedridge_u(
    Z: Any, W_hat: Any, y: Any, group_id: Any, m: Any, lambda_group: Any
) -> tuple[Floats, Any]:
    """Estimate the effects with a penalty on each group's mean square.

    Parameters
    ----------
    Z, W_hat, y
        As in `est_u_hat`, but q may exceed n.
    group_id, m : array of shape (q,) and (L,)
        As `group_map` gives them.
    lambda_group : array of shape (L,)
        The penalties, from 0 up; see `tune_lambda`.

    Returns
    -------
    u_FR : ndarray of shape (q,)
    H_lambda : ndarray or sparse matrix of shape (q, q)
        Z'WZ, with lambda over m added to its diagonal.
    """
    model = WeightedRegression.of(Z, W_hat, y)
    groups = Groups.of(group_id, len(model.b), m=m)
    lambdas = vector("lambda_group", lambda_group, len(groups.sizes), "non-negative")
    matrix = penalized(model, groups, lambdas)
    return SymmetricFactor(matrix, "H_lambda").reported("H_lambda").solve(model.b), matrix


def est_fixedridge_C(u_FR: Any, group_id: Any, L: int) -> Floats:
    """Estimate each group's variance by the mean square of its shrunken effects.

    Parameters
    ----------
    u_FR, group_id : array of shape (q,)
        From `est_fixedridge_u`, and each effect's group.
    L : int
        The number of groups.

    Returns
    -------
    ndarray of shape (L,)
    """
    effects = vector("u_FR", u_FR)
    return Groups.of(group_id, len(effects), L).mean(effects**2)


def est_fixedridge_C_adj(
    u_FR: Any,
    H_lambda: Any,
    H: Any,
    group_id: Any,
    L: int,
    use_exact_W_equals_Rinv: bool = True,
    *,
    Z: Any = None,
    W_hat: Any = None,
    R_hat: Any = None,
) -> Floats:
    """Also subtract the effects' sampling variance. Shrinkage still biases it downward.

    Parameters
    ----------
    u_FR, group_id, L
        As in `est_fixedridge_C`.
    H_lambda, H : array or sparse matrix of shape (q, q)
        Z'WZ with the penalties, and without.
    use_exact_W_equals_Rinv : bool, default True
        Whether the middle of the variance's sandwich is H, or else Z'W R W Z.
    Z, W_hat, R_hat : array of shape (n, q), (n,) and (n,), optional
        For the second form, all three. Without them R is the inverse of W, as it is by the
        definition of the weights, and the two forms are equal.

    Returns
    -------
    ndarray of shape (L,)
    """
    effects = vector("u_FR", u_FR)
    groups, middle = Groups.of(group_id, len(effects), L), symmetric("H", H, len(effects))
    given = [own is not None for own in (Z, W_hat, R_hat)]
    if flag("use_exact_W_equals_Rinv", use_exact_W_equals_Rinv) and any(given):
        raise DataError("Z, W_hat and R_hat apply to use_exact_W_equals_Rinv=False alone.")
    if any(given):
        if not all(given):
            raise DataError("Z, W_hat and R_hat go together. Give all three.")
        Z = finite_array("Z", Z, 2, keep_sparse=True)
        weights, variances = (
            vector(name, own, Z.shape[0], "positive")
            for name, own in (("W_hat", W_hat), ("R_hat", R_hat))
        )
        if Z.shape[1] != len(effects):
            raise DataError(f"Z has {Z.shape[1]} columns, but u_FR has {len(effects)} values.")
        middle = gram(Z, weights**2 * variances)
    factor = SymmetricFactor(symmetric("H_lambda", H_lambda, len(effects)), "H_lambda").reported(
        "H_lambda"
    )
    return groups.mean(effects**2 - sampling_variances(factor, middle))


def _generalized(model: WeightedRegression, groups: Groups) -> Callable[[Floats], float]:
    def error(lambdas: Floats) -> float:
        factor = SymmetricFactor(penalized(model, groups, lambdas))
        misfit = model.y - model.Z @ factor.solve(model.b)
        used = factor.order - lambdas @ groups.mean(factor.inverse_diagonal())
        left = len(model.y) - used
        return len(model.y) * float(model.weights @ misfit**2) / left**2 if left > 1e-6 else np.inf

    return error


def _held_out(
    model: WeightedRegression, groups: Groups, folds: int, seed: Any
) -> Callable[[Floats], float]:
    fold = np.random.default_rng(seed).permutation(len(model.y)) % folds
    parts = [
        (
            WeightedRegression.of(model.Z[fold != k], model.weights[fold != k], model.y[fold != k]),
            fold == k,
        )
        for k in range(folds)
    ]

    def error(lambdas: Floats) -> float:
        misfit = np.empty(len(model.y))
        for rest, own in parts:
            effects = SymmetricFactor(penalized(rest, groups, lambdas)).solve(rest.b)
            misfit[own] = (model.y - model.Z @ effects)[own]
        return float(model.weights @ misfit**2)

    return error


def tuned(
    model: WeightedRegression,
    groups: Groups,
    method: str,
    grid: Any = None,
    folds: Any = 5,
    seed: Any = 0,
) -> Floats:
    """The best place common to all groups' grids, and then steps of one group at a time."""
    if option("method", method, ("gcv", "cv")) == "gcv":
        error = _generalized(model, groups)
    else:
        error = _held_out(model, groups, count("folds", folds, 2, len(model.y)), seed)
    total = len(groups.sizes)
    if grid is None:
        sizes = np.bincount(groups.ids, model.H.diagonal())
        grids = np.outer(np.where(sizes > 0, sizes, 1.0), _SHARES)
    else:
        grids = np.tile(np.unique(vector("grid", grid, least="non-negative")), (total, 1))

    def lambdas(places: tuple[int, ...]) -> Floats:
        return grids[np.arange(total), places]

    stride = 2 if grid is None else 1  # the default grid is finer than a first look needs
    at = cache(lambda places: error(lambdas(places)))
    best: tuple[int, ...] = min(((k,) * total for k in range(0, grids.shape[1], stride)), key=at)
    last = None
    while best != last:
        last = best
        for k, step in ((k, step) for k in range(total) for step in (-1, 1)):
            while 0 <= best[k] + step < grids.shape[1]:
                moved = (*best[:k], best[k] + step, *best[k + 1 :])
                if not at(moved) < at(best) * (1 - 1e-10):
                    break
                best = moved
    return lambdas(best)


def tune_lambda(
    Z: Any,
    W_hat: Any,
    y: Any,
    group_id: Any,
    *,
    method: str = "gcv",
    grid: Any = None,
    folds: int = 5,
    seed: Any = 0,
) -> Floats:
    """Choose each group's penalty by the weighted error of prediction.

    Parameters
    ----------
    Z, W_hat, y, group_id
        As in `est_fixedridge_u`.
    method : {"gcv", "cv"}, default "gcv"
        Generalized cross-validation, or folds of rows that are held out.
    grid : array, optional
        The penalties to try. By default, 25 over twelve decades on each group's own scale.
    folds, seed : int, default 5 and 0
        For ``"cv"``.

    Returns
    -------
    ndarray of shape (L,)
        Penalties from which no one group's next value lowers the error.
    """
    model = WeightedRegression.of(Z, W_hat, y)
    with one_blas_thread():
        return tuned(model, Groups.of(group_id, len(model.b)), method, grid, folds, seed)
