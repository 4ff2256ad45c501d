"""Tests of single terms by deleting them, and backward elimination."""

from typing import Any

import numpy as np
import pandas as pd

from mixedformula.formula.syntax.reductions import (
    droppable,
    reductions,
    term_text,
    with_bars,
    written,
)
from mixedformula.inference.test_statistics import chi_square_p, joint_tests
from mixedformula.report import Table
from mixedformula.report.anova import AnovaTable
from mixedformula.results.fit import MerMod


def _without(fit: MerMod[Any], k: int) -> Any:
    return fit._on_own_rows(f". ~ . - {term_text(fit._estimates.design.recipe.fixed.terms, k)}")


def _model_heading(title: str, formula: str) -> list[str]:
    return [title, "", "Model:", formula]


def drop_fixed(fit: MerMod[Any], test: bool) -> Table:
    """The likelihood-ratio test of each fixed term that is part of no other."""
    full, design = fit._by_ml(), fit._estimates.design
    terms = design.recipe.fixed.terms
    rows = {"<none>": [np.nan, full.AIC(), np.nan, np.nan]}
    for k in droppable(terms):
        reduced = _without(full, k)
        df = reduced.df_residual() - full.df_residual()
        statistic = 2 * (full.logLik() - reduced.logLik())
        rows[terms.labels[k]] = [df, reduced.AIC(), statistic, chi_square_p(statistic, df)]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["npar", "AIC", "LRT", "Pr(Chi)"])
    heading = ["refitting model(s) with ML (instead of REML)"] * fit.isREML()
    heading += _model_heading("Single term deletions", design.formula.text)
    return AnovaTable(table if test else table[["npar", "AIC"]], heading)


def marginal_tests(fit: Any, ddf: str) -> pd.DataFrame:
    """The F test of each fixed term that is part of no other."""
    recipe = fit._estimates.design.recipe
    terms, assign = recipe.fixed.terms, np.array(recipe.fixed.assign, np.int64)[recipe.kept]
    if fit._estimates.design.dropped:
        # Without a term, an aliased column may return, so its own columns are not the hypothesis.
        return fit.anova(type=2, ddf=ddf).to_frame().iloc[droppable(terms)]
    L = {terms.labels[k]: np.eye(len(assign))[assign == k + 1] for k in droppable(terms)}
    return joint_tests(fit._method(ddf), L, fit.sigma())


def drop_by_f(fit: Any, ddf: str) -> Table:
    """Those tests as lmerTest prints them."""
    title = f"Single term deletions using {ddf}'s method:"
    return AnovaTable(
        marginal_tests(fit, ddf), _model_heading(title, fit._estimates.design.formula.text)
    )


def _random_deletions(fit: Any) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The table, and each reduced fit; None where no random term would be left."""
    estimates = fit._estimates
    formula, size = estimates.design.formula, estimates.n_parameters
    texts = [written(bar) for bar in formula.bars]
    rows, fits = {"<none>": [size, fit.logLik(), fit.AIC(), np.nan, np.nan, np.nan]}, {}
    for k, bar in enumerate(formula.bars):
        for name, text in reductions(bar).items():
            bars = list(dict.fromkeys(filter(None, [*texts[:k], text, *texts[k + 1 :]])))
            fits[name] = reduced = fit._on_own_rows(with_bars(formula, bars)) if bars else None
            count = reduced._estimates.n_parameters if reduced else len(estimates.beta) + 1
            value = reduced.deviance() if reduced else estimates.devfun(0 * estimates.theta)
            statistic, df = value - estimates.value, size - count
            # With no parameter less the models are not nested, and either can be the better.
            statistic = max(statistic, 0.0) if df > 0 else statistic
            rows[name] = [
                count,
                -value / 2,
                value + 2 * count,
                statistic,
                df,
                chi_square_p(statistic, df),
            ]
    columns = ["npar", "logLik", "AIC", "LRT", "Df", "Pr(>Chisq)"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns), fits


def drop_random(fit: Any) -> Table:
    """The work of `ranova`."""
    formula = fit._estimates.design.formula
    text = with_bars(formula, [written(bar) for bar in formula.bars])
    title = "ANOVA-like table for random-effects: Single term deletions"
    return AnovaTable(_random_deletions(fit)[0], _model_heading(title, text))


class Step(Table):
    """The course of a backward elimination.

    Attributes
    ----------
    model : fit
        The model that was found, on the rows of the first.
    random, fixed : Table
        Each term's test when it was eliminated, or at the end if it was kept.
    """

    def __init__(self, model: Any, random: Table, fixed: Table) -> None:
        self.model, self.random, self.fixed = model, random, fixed

    def to_frame(self) -> pd.DataFrame:
        """Return both tables, one under the other."""
        return pd.concat({"random": self.random.to_frame(), "fixed": self.fixed.to_frame()})

    def _lines(self) -> list[str]:
        found = self.model._estimates.design.formula.text
        return [*self.random._lines(), "", *self.fixed._lines(), "", "Model found:", found]

    def _blocks(self) -> list[str | pd.DataFrame]:
        return [*self.random._blocks(), *self.fixed._blocks(), *self._lines()[-2:]]


def _numbered(gone: list[pd.DataFrame], kept: pd.DataFrame) -> pd.DataFrame:
    table = pd.concat([*gone, kept]) if len(kept) or not gone else pd.concat(gone)
    table.insert(0, "Eliminated", [*range(1, len(gone) + 1), *[0] * len(kept)])
    return table


def eliminate(fit: Any, ddf: str, alpha_random: float, alpha_fixed: float, keep: list[str]) -> Step:
    """The work of `step`: random terms first, and always the one with the largest p-value."""
    gone, notes = [], []
    table, fits = _random_deletions(fit)
    first = table.iloc[:1].copy()
    # A change that saves no parameter has no p-value, and is never made.
    while (p := table["Pr(>Chisq)"].iloc[1:]).max() > alpha_random:
        if fits[p.idxmax()] is None:
            notes.append(
                f"{p.idxmax()} is kept as the last random term, though it is not significant."
            )
            break
        gone.append(table.loc[[p.idxmax()]])
        fit = fits[p.idxmax()]
        table, fits = _random_deletions(fit)
    first.insert(0, "Eliminated", np.nan)
    heading = ["Backward reduced random-effect table:", *notes, ""]
    random = AnovaTable(pd.concat([first, _numbered(gone, table.iloc[1:])]), heading)
    gone = []
    while True:
        table = marginal_tests(fit, ddf)
        p = table["Pr(>F)"].drop(keep, errors="ignore").fillna(1.0)
        if not p.max() > alpha_fixed:
            break
        gone.append(table.loc[[p.idxmax()]])
        fit = _without(fit, fit._estimates.design.recipe.fixed.terms.labels.index(p.idxmax()))
    heading = ["Backward reduced fixed-effect table:", f"Degrees of freedom method: {ddf} ", ""]
    return Step(fit, random, AnovaTable(_numbered(gone, table), heading))
