"""The first beta of a nonlinear fit: the user's or a curve's own, improved by a pooled fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mixedformula._arguments import suggestion
from mixedformula._types import Floats
from mixedformula.errors import FitError, MixedFormulaError
from mixedformula.fitting.start_values import start_parts
from mixedformula.formula.data import numbers
from mixedformula.formula.data.rows import plural
from mixedformula.formula.matrix import independent_columns
from mixedformula.formula.row_values import weights_or_ones
from mixedformula.formula.syntax.deparse import deparse
from mixedformula.formula.syntax.tree import Name
from mixedformula.models.nonlinear.three_part_formula import NonlinearDesign


def split_start(start: Any) -> tuple[dict[str, Any], Any]:
    """The values by name, and any theta."""
    if isinstance(start, Mapping) and "nlpars" in start:
        parts = start_parts(start, ("nlpars", "theta"))
        return split_start(parts["nlpars"])[0], parts.get("theta")
    if not isinstance(start, Mapping | pd.Series | None):
        raise MixedFormulaError("start must be a dict by name, such as {'Asym': 200, 'xmid': 725}.")
    return ({} if start is None else {str(key): value for key, value in start.items()}), None


def first_beta(design: NonlinearDesign, given: dict[str, Any]) -> Floats:
    """A coefficient of a covariate starts at zero, unless it is named."""
    parameters, weights = design.formula.parameters, _weights(design)
    if not given.keys() >= set(parameters):
        given = design.mean.self_start(design.y, weights) | given
    beta = np.zeros(len(design.names))
    for key, value in given.items():
        if (name := deparse(Name(key)) if key in parameters else key) not in design.names:
            raise MixedFormulaError(
                f"start names {key!r}, but the model's coefficients are {', '.join(design.names)}."
                f"{suggestion(key, design.names)}"
            )
        beta[design.names.index(name)] = numbers(f"start[{key!r}]", value, 1)[0]
    mean, slopes = at_population(design, beta)
    values = ", ".join(
        f"{name} = {value:.4g}" for name, value in zip(design.names, beta, strict=True)
    )
    for what, own in zip(
        ["", *(f"The derivative in {k} of " for k in parameters)], [mean, *slopes], strict=True
    ):
        if len(bad := np.flatnonzero(~np.isfinite(own))):
            raise FitError(
                f"{what}{deparse(design.formula.middle)} is not finite at the start {values}, in "
                f"{plural(len(bad))} such as {design.index.tolist()[bad[0]]!r}. Change start=, or "
                "leave those rows out."
            )
    return beta


def _weights(design: NonlinearDesign) -> Floats:
    return weights_or_ones(design)


def at_population(design: NonlinearDesign, beta: Floats) -> tuple[Floats, Floats]:
    """The mean and its slopes, with no random effects."""
    return design.mean(design.parameters_of(design.plain[0], design.owners[0], beta), 1)[:2]


def check_identified(design: NonlinearDesign, X: Floats, where: str) -> None:
    """The linearized model's columns must be independent."""
    for j in sorted(set(range(X.shape[1])) - set(independent_columns(X)))[:1]:
        raise FitError(
            f"{where}, the data say nothing of {design.names[j]} that the other parameters do not "
            "explain. Give a start nearer to the data, or remove a redundant parameter."
        )


def pooled(design: NonlinearDesign, beta: Floats) -> Floats:
    """Least squares with no random effects (Marquardt 1963); the start, if that runs away."""
    roots, start, damping = np.sqrt(_weights(design)), beta, 1e-2

    def linear(at: Floats) -> tuple[float, Floats, Floats]:
        mean, slopes = at_population(design, at)
        residuals, X = (
            roots * (design.y - mean),
            design.plain[0] * (slopes[design.owners[0]] * roots).T,
        )
        usable = np.isfinite(X).all() and np.isfinite(total := float(residuals @ residuals))
        return total if usable else np.inf, X.T @ X, residuals @ X

    value, gram, slope = linear(beta)
    scale = np.zeros(len(beta))
    for _ in range(200):
        scale = np.maximum(scale, np.sqrt(gram.diagonal()) + 1e-150)
        step = (
            np.linalg.solve(
                gram / scale / scale[:, None] + damping * np.eye(len(beta)), slope / scale
            )
            / scale
        )
        if step @ slope <= 1e-4 * value:
            X = design.plain[0] * at_population(design, beta)[1][design.owners[0]].T
            return beta if len(independent_columns(X)) == len(beta) else start
        if (trial := linear(beta + step))[0] < value:
            beta, (value, gram, slope), damping = beta + step, trial, max(damping / 5, 1e-12)
        else:
            damping *= 4
    return start
