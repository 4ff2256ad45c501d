"""Running any of the estimators on one set of data, with the results in one table."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from mixedformula._arguments import fraction, option, positive, spelled
from mixedformula._machine import one_blas_thread
from mixedformula._types import Floats
from mixedformula.components.inputs import Groups, WeightedRegression, vector
from mixedformula.components.likelihood import (
    Iterations,
    expectation_maximization,
    newton_maximization,
)
from mixedformula.components.linalg import SymmetricFactor, truncate_eigenvalues
from mixedformula.components.moments import eigen, least_squares_factor
from mixedformula.components.ridge import penalized_matrix, sampling_variances, tuned_penalties
from mixedformula.errors import MixedFormulaError

Method: TypeAlias = Literal["naive", "unbiased", "cut", "ridge", "ridge_adjusted", "em", "ml"]
METHODS: tuple[Method, ...] = get_args(Method)
# Z's condition number is reported as infinite if H's smallest eigenvalue is under this share of
# its largest, since that eigenvalue is then rounding error.
_SMALLEST_EIGENVALUE = 1e-15
# The table's diagnostic columns, with their values for a method to which they do not apply.
_DEFAULTS = {"converged": True, "iterations": 0, "loglik": np.nan, "lambda": np.nan, "ridge": 0.0}


def chosen_methods(methods: Any) -> list[str]:
    """Return the `methods` argument, one name or several, as a list of distinct checked names."""
    listed = methods if isinstance(methods, list | tuple) and methods else [methods]
    return list(dict.fromkeys(option("methods", name, METHODS) for name in listed))


class Estimators:
    """All the estimators on one set of data, sharing the factors that they have in common.

    The arguments are those of `estimate`, with `lambdas` for its `lambda_group`.
    """

    def __init__(
        self,
        model: WeightedRegression,
        groups: Groups,
        tau: float,
        lambdas: Any,
        tol: float = 1e-8,
        maxit: int = 500,
        floor: float = 1e-10,
    ) -> None:
        self.model = model
        self.groups = groups
        self.maxit = maxit
        self.tol = positive("tol", tol)
        self.floor = floor
        self.tau = fraction("tau", tau)
        self.lambdas = spelled(lambdas, ("gcv", "cv"))
        if isinstance(lambdas, str) and self.lambdas not in ("gcv", "cv"):
            raise MixedFormulaError("lambda_group must be 'gcv', 'cv' or a number for each group.")

    @cached_property
    def _least_squares(self) -> tuple[SymmetricFactor, Floats]:
        """The factor of H, and the squares of the least-squares effects."""
        factor = least_squares_factor(self.model)
        return factor, factor.solve(self.model.b) ** 2

    @cached_property
    def _ridge(self) -> tuple[SymmetricFactor, Floats, Floats]:
        """The factor of the penalized H, the squares of the shrunken effects, and the penalties."""
        model, groups = self.model, self.groups
        if isinstance(self.lambdas, str):
            lambdas = tuned_penalties(model, groups, self.lambdas)
        else:
            lambdas = vector("lambda_group", self.lambdas, len(groups.sizes), "non-negative")
        matrix = penalized_matrix(model, groups, lambdas)
        factor = SymmetricFactor(matrix, "H_lambda").warn_if_ridged("H_lambda")
        return factor, factor.solve(model.b) ** 2, lambdas

    @cached_property
    def spectrum(self) -> tuple[Floats, Floats]:
        """The eigenvalues of H = Z'WZ in ascending order, and its eigenvectors."""
        return eigen(self.model.H)

    def row(self, method: str) -> dict[str, Any]:
        """Run one estimator, and return its estimates and diagnostics by the table's columns."""
        if method in ("em", "ml"):
            history = self._likelihood(method)
            return {
                "estimate": history.trace[-1],
                "loglik": history.loglik[-1],
                "ridge": history.ridge,
                "iterations": len(history.trace) - 1,
                "converged": history.converged,
            }
        if method.startswith("ridge"):
            factor, squares, lambdas = self._ridge
            if method == "ridge_adjusted":
                squares = squares - sampling_variances(factor, self.model.H)
            return {"estimate": self.groups.mean(squares), "lambda": lambdas, "ridge": factor.ridge}
        factor, squares = self._least_squares
        if method == "unbiased":
            squares = squares - factor.inverse_diagonal()
        elif method == "cut":
            values, vectors = self.spectrum
            inverse_values = truncate_eigenvalues(1 / np.abs(values + factor.ridge), self.tau)
            squares = squares - vectors**2 @ inverse_values
        return {"estimate": self.groups.mean(squares), "ridge": factor.ridge}

    def _likelihood(self, method: str) -> Iterations:
        """Maximize the likelihood by "ml" or "em", and return the history of the search."""
        model, groups = self.model, self.groups
        if method == "ml":
            return newton_maximization(model, groups, None, self.tol / 1e4, self.maxit)
        if len(model.b) <= len(model.y):
            start = self.row("unbiased")["estimate"]
        else:
            start = self.row("ridge")["estimate"]
        return expectation_maximization(model, groups, start, self.tol, self.maxit, self.floor)


def estimate(
    Z: Any,
    W_hat: Any,
    y: Any,
    group_id: Any,
    methods: Method | Sequence[Method] = METHODS,
    *,
    tau: float = 1e-3,
    lambda_group: Any = "gcv",
    tol: float = 1e-8,
    maxit: int = 500,
    floor: float = 1e-10,
) -> pd.DataFrame:
    """Estimate the variance components by one or more methods.

    Parameters
    ----------
    Z : array or sparse matrix of shape (n, q)
        The design of the effects.
    W_hat, y : array of shape (n,)
        One over each row's residual variance, and the response.
    group_id : array of shape (q,)
        Each effect's group, counted from 0.
    methods : str or list of str, optional
        By default all of ``"naive"``, ``"unbiased"``, ``"cut"``, ``"ridge"``, ``"ridge_adjusted"``,
        ``"em"`` and ``"ml"``. EM starts from the unbiased estimate, or if q > n from the ridge.
    tau : float, default 1e-3
        For ``"cut"``: eigenvalues of the sampling covariance under this share of the largest are
        set to zero.
    lambda_group : {"gcv", "cv"} or array of shape (L,), default "gcv"
        The ridge's penalties, or how to tune them.
    tol, maxit : float and int, default 1e-8 and 500
        The tolerance and the largest number of steps of ``"em"``. ``"ml"`` has the same limit on
        its steps, and a tolerance of 1e-4 times `tol`.
    floor : float, default 1e-10
        The smallest variance in EM. Lower it if the variances are not far above it.

    Returns
    -------
    DataFrame
        A row for each method and group, with the columns ``method group size estimate converged
        iterations loglik lambda ridge condition``. ``ridge`` is the amount that had to be added to
        the diagonal of a singular matrix. ``condition`` is the condition number of the weighted Z,
        or NaN if Z is sparse with q above 2,000.

    Examples
    --------
    With Z the identity and unit weights, the unbiased estimate is the mean of y squared, less 1.

    >>> import numpy as np
    >>> from mixedformula import components
    >>> table = components.estimate(np.eye(2), [1, 1], [1.0, 3.0], [0, 0], ["naive", "unbiased"])
    >>> table["estimate"].tolist()
    [5.0, 4.0]
    """
    model = WeightedRegression.of(Z, W_hat, y)
    groups = Groups.of(group_id, len(model.b))
    estimators = Estimators(model, groups, tau, lambda_group, tol, maxit, floor)
    condition = np.nan
    with one_blas_thread():
        rows = {method: estimators.row(method) for method in chosen_methods(methods)}
        if isinstance(model.H, np.ndarray):
            eigenvalues, _ = estimators.spectrum
            smallest, largest = eigenvalues[0], eigenvalues[-1]
            has_full_rank = smallest > _SMALLEST_EIGENVALUE * largest
            condition = np.sqrt(largest / smallest) if has_full_rank else np.inf
    labels = {"group": np.arange(len(groups.sizes)), "size": groups.sizes, "estimate": np.nan}
    parts = [
        pd.DataFrame({"method": name} | labels | _DEFAULTS | row) for name, row in rows.items()
    ]
    return pd.concat(parts, ignore_index=True).assign(condition=condition)
