"""Any of the estimators on one set of data, as a table."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mixedformula._arguments import fraction, option, positive, spelled
from mixedformula._machine import one_blas_thread
from mixedformula._types import Floats
from mixedformula.components.inputs import Groups, WeightedRegression, vector
from mixedformula.components.likelihood import Iterations, expectation_maximization, maximum
from mixedformula.components.linalg import SymmetricFactor, cut
from mixedformula.components.moments import eigen, least_squares
from mixedformula.components.ridge import penalized, sampling_variances, tuned
from mixedformula.errors import MixedFormulaError

METHODS = ("naive", "unbiased", "cut", "ridge", "ridge_adjusted", "em", "ml")
_DEFAULTS = {"converged": True, "iterations": 0, "loglik": np.nan, "lambda": np.nan, "ridge": 0.0}


def chosen_methods(methods: Any) -> list[str]:
    """One name or several."""
    listed = methods if isinstance(methods, list | tuple) and methods else [methods]
    return list(dict.fromkeys(option("methods", name, METHODS) for name in listed))


class Estimators:
    """They share what they can. Each method's row has its estimates and any diagnostics."""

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
        self.model, self.groups, self.maxit = model, groups, maxit
        self.tol, self.floor = positive("tol", tol), floor
        self.tau, self.lambdas = fraction("tau", tau), spelled(lambdas, ("gcv", "cv"))
        if isinstance(lambdas, str) and self.lambdas not in ("gcv", "cv"):
            raise MixedFormulaError("lambda_group must be 'gcv', 'cv' or a number for each group.")

    @cached_property
    def _plain(self) -> tuple[SymmetricFactor, Floats]:
        factor = least_squares(self.model)
        return factor, factor.solve(self.model.b) ** 2

    @cached_property
    def _penalized(self) -> tuple[SymmetricFactor, Floats, Floats]:
        model, groups = self.model, self.groups
        if isinstance(self.lambdas, str):
            lambdas = tuned(model, groups, self.lambdas)
        else:
            lambdas = vector("lambda_group", self.lambdas, len(groups.sizes), "non-negative")
        factor = SymmetricFactor(penalized(model, groups, lambdas), "H_lambda").reported("H_lambda")
        return factor, factor.solve(model.b) ** 2, lambdas

    @cached_property
    def spectrum(self) -> tuple[Floats, Floats]:
        """That of H."""
        return eigen(self.model.H)

    def row(self, method: str) -> dict[str, Any]:
        """Run one estimator."""
        if method in ("em", "ml"):
            course = self._likelihood(method)
            steps = {"iterations": len(course.trace) - 1, "converged": course.converged}
            return {
                "estimate": course.trace[-1],
                "loglik": course.loglik[-1],
                "ridge": course.ridge,
            } | steps
        if method.startswith("ridge"):
            factor, squares, lambdas = self._penalized
            if method == "ridge_adjusted":
                squares = squares - sampling_variances(factor, self.model.H)
            return {"estimate": self.groups.mean(squares), "lambda": lambdas, "ridge": factor.ridge}
        factor, squares = self._plain
        if method == "unbiased":
            squares = squares - factor.inverse_diagonal()
        elif method == "cut":
            values, vectors = self.spectrum
            squares = squares - vectors**2 @ cut(1 / np.abs(values + factor.ridge), self.tau)
        return {"estimate": self.groups.mean(squares), "ridge": factor.ridge}

    def _likelihood(self, method: str) -> Iterations:
        model, groups = self.model, self.groups
        if method == "ml":
            return maximum(model, groups, None, self.tol / 1e4, self.maxit)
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
    methods: str | Sequence[str] = METHODS,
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
    W_hat, y : array of shape (n,)
        One over each row's residual variance, and the response.
    group_id : array of shape (q,)
        Each effect's group, counted from 0.
    methods : str or list of str, optional
        By default all of ``"naive"``, ``"unbiased"``, ``"cut"``, ``"ridge"``, ``"ridge_adjusted"``,
        ``"em"`` and ``"ml"``. EM starts from the unbiased estimate, or if q > n from the ridge.
    tau : float, default 1e-3
        The spectral cut.
    lambda_group : {"gcv", "cv"} or array of shape (L,), default "gcv"
        The ridge's penalties, or how to tune them.
    tol, maxit : float and int, default 1e-8 and 500
        For EM; direct maximization takes 1e-4 of `tol` for its own.
    floor : float, default 1e-10
        The least variance in EM. Lower it if the variances are not far above it.

    Returns
    -------
    DataFrame
        A row for each method and group: ``method group size estimate converged iterations loglik
        lambda``; ``ridge``, what had to be added to a singular matrix; and ``condition``, that of
        the weighted Z, which is NaN if Z is sparse with q above 2,000.
    """
    model = WeightedRegression.of(Z, W_hat, y)
    groups = Groups.of(group_id, len(model.b))
    each, condition = Estimators(model, groups, tau, lambda_group, tol, maxit, floor), np.nan
    with one_blas_thread():
        rows = {method: each.row(method) for method in chosen_methods(methods)}
        if isinstance(model.H, np.ndarray):
            values = each.spectrum[0]
            condition = (
                np.sqrt(values[-1] / values[0]) if values[0] > 1e-15 * values[-1] else np.inf
            )
    labels = {"group": np.arange(len(groups.sizes)), "size": groups.sizes, "estimate": np.nan}
    parts = [pd.DataFrame({"method": k} | labels | _DEFAULTS | row) for k, row in rows.items()]
    return pd.concat(parts, ignore_index=True).assign(condition=condition)
