"""The numbers behind each kind of `plot`."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mixedformula._arguments import choice, flag, option, probability, refuse_unknown, spelled
from mixedformula._machine import one_blas_thread
from mixedformula._types import Floats
from mixedformula.errors import MixedFormulaError
from mixedformula.fitting.linear_estimates import LinearEstimates
from mixedformula.formula.data.values import label_names
from mixedformula.inference.conditional_modes import by_group, conditional_sds, theta_names
from mixedformula.inference.matrices import augmented_factor, augmented_products
from mixedformula.report.plots import criterion, scatter
from mixedformula.report.plots.estimates import intervals
from mixedformula.results.panels import panel_plot

_ELSEWHERE = {"emmeans": "emmeans(...)", "profile": "profile()", "influence": "influence(...)"}


def _trend(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Running means, over windows of a quarter of the rows, and at least 15."""
    order = np.argsort(x, kind="stable")
    order = order[np.isfinite(y[order])]
    window = max(len(order) // 4, min(len(order), 15))
    starts = np.unique(np.linspace(0, len(order) - window, 13).astype(np.int64))
    means = [[own[order[k : k + window]].mean() for k in starts] for own in (x, y)]
    return np.array(means[0]), np.array(means[1])


def _residuals(fit: Any, ax: Any) -> Any:
    mean, values = fit._estimates.mean, fit._estimates.residuals("pearson")
    return scatter.against_fitted(ax, mean, values, _trend(mean, values), "Pearson residual")


def _scale_location(fit: Any, ax: Any) -> Any:
    mean, name = fit._estimates.mean, "\u221a|scaled Pearson residual|"
    values = np.sqrt(np.abs(fit._estimates.residuals("pearson") / fit.sigma()))
    return scatter.against_fitted(ax, mean, values, _trend(mean, values), name)


def _qq(fit: Any, ax: Any) -> Any:
    name = "Scaled residual" if fit._estimates.is_normal else "Scaled deviance residual"
    return scatter.quantiles(ax, {"": fit._estimates.residuals("deviance") / fit.sigma()}, name)


def _chosen(frames: dict[str, pd.DataFrame], group: Any, term: Any) -> dict[str, pd.Series]:
    """The columns of effects that were asked for, by their panels' titles.

    Each has the name of its grouping factor.
    """
    if group is not None:
        frames = {group: frames[choice("group", group, frames)]}
    if term is not None:
        choice("term", term, dict.fromkeys(name for own in frames.values() for name in own))
    found: dict[str, pd.Series] = {}
    for name, frame in frames.items():
        for column, values in frame.items():
            title = f"{column} | {name}"
            if term in (None, column):
                found[f"{title} ({len(found) + 1})" if title in found else title] = values.rename(
                    name
                )
    return found


def _qq_ranef(fit: Any, ax: Any, group: Any = None, term: Any = None) -> Any:
    modes = _chosen(by_group(fit._estimates.design, fit._estimates.effects), group, term)
    return scatter.quantiles(
        ax, {k: own.to_numpy() for k, own in modes.items()}, "Conditional mode"
    )


def _caterpillar(fit: Any, ax: Any, group: Any = None, term: Any = None, level: Any = 0.95) -> Any:
    estimates, z = fit._estimates, ndtri((1 + probability("level", level)) / 2)
    modes = _chosen(by_group(estimates.design, estimates.effects), group, term)
    sds, tables = _chosen(conditional_sds(estimates), group, term), {}
    orders: dict[Any, Any] = {}
    for title, effects in modes.items():
        # A grouping factor's first panel orders its levels, so that a row is one group throughout.
        order = orders.setdefault(effects.name, np.argsort(-effects.to_numpy(), kind="stable"))
        ends = effects.to_numpy()[:, None] + np.outer(sds[title], [0, -z, z])
        tables[title] = pd.DataFrame(ends, label_names(effects.index)).iloc[order]
    return intervals(ax, tables, (f"Conditional mode, {100 * level:g}% interval", ""), 0.0)


def _forest(fit: Any, ax: Any, level: Any = 0.95, ddf: Any = None, intercept: Any = False) -> Any:
    table = fit.tidy("fixed", ddf=ddf, conf_int=True, conf_level=probability("level", level))
    table = table.set_index("term")[["estimate", "conf.low", "conf.high"]]
    if not len(table):
        raise MixedFormulaError("The model has no fixed effects to draw. Try plot('caterpillar').")
    if not flag("intercept", intercept) and len(table) > 1:
        table = table.drop("(Intercept)", errors="ignore")
    return intervals(ax, {"": table}, (f"Estimate, {100 * level:g}% interval", ""), 0.0)


def _deviance(fit: Any, ax: Any, theta: Any = None) -> Any:
    estimates = fit._estimates
    if not fit._kind.startswith("lmer"):
        raise MixedFormulaError("Only a linear fit's deviance is profiled. See getME('devfun').")
    assert isinstance(estimates, LinearEstimates)
    names, joint = theta_names(estimates), estimates.terms.structure
    k = 0 if theta is None else names.index(choice("theta", theta, names))
    best = estimates.theta[k]
    unit = estimates.terms.to_user(joint.nearest(np.eye(joint.size)))[k]
    reach = max(abs(best), 0.3 * abs(unit)) or 0.5 * np.abs(estimates.theta).max() or 1.0
    grid = np.linspace(
        max(best - 2 * reach, joint.lower[k]), min(best + 2 * reach, joint.upper[k]), 61
    )
    with one_blas_thread():
        moved = [np.where(np.arange(len(names)) == k, x, estimates.theta) for x in grid]
        parts = np.transpose([estimates.parts_at(own) for own in moved])
    titles = ["Deviance", "log|L|\u00b2", "n log r\u00b2"]
    if estimates.reml:
        titles = ["REML criterion", "log|L|\u00b2 + log|RX|\u00b2", "(n \u2212 p) log r\u00b2"]
    pairs = zip(titles, parts, strict=True)
    return criterion.curves(
        ax, [(f"\u03b8: {names[k]}", title, grid, y, best) for title, y in pairs]
    )


def _sparsity(fit: Any, ax: Any) -> Any:
    estimates = fit._estimates
    if not isinstance(estimates, LinearEstimates):
        raise MixedFormulaError("A generalized fit has no one matrix A. See getME('L').")
    return criterion.patterns(
        ax, {"A": augmented_products(estimates), "L": augmented_factor(estimates)}
    )


_KINDS: dict[str, Callable[..., Any]] = {
    "residuals": _residuals,
    "scale-location": _scale_location,
    "qq": _qq,
    "qq-ranef": _qq_ranef,
    "caterpillar": _caterpillar,
    "forest": _forest,
    "panels": panel_plot,
    "deviance": _deviance,
    "sparsity": _sparsity,
}


def plot(fit: Any, kind: Any, ax: Any, options: dict[str, Any]) -> Any:
    """The work of `plot`."""
    kind = spelled(kind, _ELSEWHERE)
    if isinstance(kind, str) and kind in _ELSEWHERE:
        if fit._kind == "nlmer" and kind != "influence":
            getattr(fit, kind)()  # its error says what a nonlinear fit has instead
        raise MixedFormulaError(f"That result draws itself. Use fit.{_ELSEWHERE[kind]}.plot().")
    draw = _KINDS[option("kind", kind, _KINDS)]
    refuse_unknown("plot", options, list(inspect.signature(draw).parameters)[1:])
    return draw(fit, ax, **options)
