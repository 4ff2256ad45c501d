"""Estimated marginal means and their contrasts."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from mixedformula._arguments import option, probability, spelled
from mixedformula.errors import FormulaError, MixedFormulaError
from mixedformula.fitting.estimates import Estimates
from mixedformula.formula import Design
from mixedformula.formula.data.values import label_name
from mixedformula.formula.syntax.bars import ONE
from mixedformula.formula.syntax.deparse import plain_name
from mixedformula.formula.syntax.parser import parse_sides
from mixedformula.formula.syntax.terms import expand
from mixedformula.formula.syntax.tree import Chain, Name
from mixedformula.inference.emmeans.comparisons import KINDS, coefficients, default_adjustment
from mixedformula.inference.emmeans.grid import LinearFunctions, hidden_interactions, marginal_means
from mixedformula.inference.emmeans.multiplicity import (
    ADJUSTMENTS,
    STEPWISE,
    adjusted_critical,
    adjusted_p,
)
from mixedformula.inference.emmeans.scales import UNDONE, Scale, scale_of
from mixedformula.inference.wald import WaldMethod
from mixedformula.report import Table
from mixedformula.report.means import means_lines


@dataclass(frozen=True)
class _Setting:
    """What means and their contrasts share.

    With `back`, estimates are taken back from their `scale`; `stuck` ones cannot be.
    """

    method: WaldMethod
    by: list[str]
    averaged: list[str]
    scale: Scale | None
    back: bool
    level: float
    stuck: bool = False
    caution: str | None = None


class _Estimates(Table):
    """Linear functions of beta, with intervals or else with tests."""

    def __init__(
        self, functions: LinearFunctions, setting: _Setting, name: str, adjust: str, tests: bool
    ) -> None:
        self._functions, self._setting = functions, setting
        self._name, self._adjust, self._tests = name, adjust, tests

    def _families(self) -> list[np.ndarray]:
        """The rows in each combination of `by`."""
        labels, by = self._functions.labels, self._setting.by
        codes = (
            labels.groupby(by, sort=False, observed=True).ngroup().to_numpy()
            if by
            else np.zeros(len(labels))
        )
        return [np.flatnonzero(codes == code) for code in np.unique(codes)]

    def to_frame(self) -> pd.DataFrame:
        """Return the table with emmeans' column names; what cannot be estimated is NaN."""
        functions, setting = self._functions, self._setting
        method, known = setting.method, functions.estimable
        back = setting.scale if setting.back else None
        estimate = np.where(known, functions.L @ method.beta + functions.offset, np.nan)
        error = np.where(known, method.errors(functions.L), np.nan)
        df, adjusted = np.full((2, len(error)), np.nan)
        df[error > 0] = method.df(functions.L[error > 0])
        ratio = estimate / np.where(error > 0, error, np.nan)
        for rows in (own[error[own] > 0] for own in self._families()):
            if self._tests:
                adjusted[rows] = adjusted_p(self._adjust, ratio[rows], df[rows])
            else:
                adjusted[rows] = adjusted_critical(self._adjust, setting.level, df[rows])
        ends, normal = (
            estimate + np.array([[-1], [1]]) * adjusted * error,
            method.name == "asymptotic",
        )
        if back:
            error = error * np.abs(back.slope(estimate))
            estimate, ends = back.undone(estimate), np.sort(back.undone(ends), axis=0)
        name = back.back if back else self._name
        columns: dict[str, Any] = {name: estimate, "SE": error, "df": df}
        if self._tests:
            columns |= {"null": 1.0} if back else {}
            columns |= {"z.ratio" if normal else "t.ratio": ratio, "p.value": adjusted}
        else:
            columns |= dict(
                zip(
                    ("asymp.LCL", "asymp.UCL") if normal else ("lower.CL", "upper.CL"),
                    ends,
                    strict=True,
                )
            )
        return pd.concat([functions.labels, pd.DataFrame(columns)], axis=1)

    def _notes(self) -> list[str]:
        setting, notes = self._setting, []
        if setting.averaged:
            notes.append(f"Results are averaged over the levels of: {', '.join(setting.averaged)}")
        if setting.scale and setting.stuck:
            notes.append(f"Note: contrasts are still on the {setting.scale.name} scale")
        if setting.method.name != "asymptotic":
            notes.append(f"Degrees-of-freedom method: {setting.method.name.lower()}")
        if setting.scale and not (setting.back or setting.stuck):
            notes.append(f"Results are given on the {setting.scale.name} (not the response) scale.")
        if not self._tests:
            notes.append(f"Confidence level used: {setting.level:g}")
        counts = {int(self._functions.estimable[rows].sum()) for rows in self._families()} - {0}
        if self._adjust != "none" and (count := max(counts, default=0)) > 1:
            stepwise = self._adjust in STEPWISE and not self._tests
            family = f"{count} {'tests' if self._tests else 'estimates'}"
            if self._adjust == "tukey":
                family = f"comparing a family of {(1 + np.sqrt(1 + 8 * count)) / 2:.3g} estimates"
            family = "varying family sizes" if len(counts) > 1 else family
            what = "P value" if self._tests else "Conf-level"
            name = "bonferroni" if stepwise else self._adjust
            notes.append(f"{what} adjustment: {name} method for {family}")
        if setting.scale and setting.back:
            how = "Tests are performed on" if self._tests else "Intervals are back-transformed from"
            notes.append(f"{how} the {setting.scale.name} scale")
        return [*notes, setting.caution] if setting.caution else notes

    def _lines(self) -> list[str]:
        by = self._setting.by
        labels = [name for name in self._functions.labels if name not in by]
        return means_lines(self.to_frame(), labels, by, self._notes())

    def _blocks(self) -> list[str | pd.DataFrame]:
        return [self.to_frame(), *self._notes()]

    def plot(self, ax: Any = None) -> Any:
        """Draw the estimates with their intervals, in a panel for each combination of `by`.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One for each panel; by default, a new figure's.

        Returns
        -------
        Figure
        """
        from mixedformula.report.plots.estimates import intervals

        setting, labels = self._setting, self._functions.labels
        table = _Estimates(self._functions, setting, self._name, self._adjust, False).to_frame()
        ends = table.iloc[:, [labels.shape[1], -2, -1]]
        own = [name for name in labels if name not in setting.by]
        ends.index = [
            " ".join(map(label_name, row)) for row in labels[own].astype(object).to_numpy()
        ]
        panels = {
            ", ".join(
                f"{k} = {label_name(labels[k].iloc[rows[0]])}" for k in setting.by
            ): ends.iloc[rows]
            for rows in self._families()
        }
        name = f"{ends.columns[0]}, {100 * setting.level:g}% interval"
        null = float(setting.back) if self._name == "estimate" else None
        return intervals(ax, panels, (name, " ".join(own)), null, shared=True)


class Contrasts(_Estimates):
    """Contrasts of marginal means, with their tests."""

    def confint(self, level: float | None = None) -> Table:
        """Return intervals, with the same adjustment, in place of the tests.

        Parameters
        ----------
        level : float, optional
            By default, that of the means.
        """
        level = self._setting.level if level is None else probability("level", level)
        return _Estimates(
            self._functions, replace(self._setting, level=level), self._name, self._adjust, False
        )


class MarginalMeans(_Estimates):
    """Estimated marginal means, with their intervals."""

    def pairs(self, adjust: str = "tukey") -> Contrasts:
        """Compare every two means, within each combination of `by`.

        Parameters
        ----------
        adjust : str, default "tukey"
            As in `contrast`.
        """
        return self.contrast("pairwise", adjust=adjust)

    def contrast(
        self, method: str | Mapping[str, Any], *, adjust: str | None = None, ref: Any = None
    ) -> Contrasts:
        """Test contrasts of the means, within each combination of `by`.

        Parameters
        ----------
        method : {"pairwise", "revpairwise", "trt.vs.ctrl", "consec"} or dict
            A dict maps each contrast's name to a coefficient for each mean, or to a dict or
            Series of coefficients by the means' labels.
        adjust : {"none", "tukey", "dunnett", "sidak", "bonferroni", "holm", "fdr", "BH"}, optional
            By default Tukey's for pairs, Dunnett's against a control, Sidak's for neighbours,
            and none for a dict. ``"fdr"`` and ``"BH"`` are both Benjamini and Hochberg's.
        ref : label, optional
            The control's level; by default the first.

        Returns
        -------
        Contrasts
            On the response scale, differences of logs or logits become ratios.
        """
        functions, setting, method = self._functions, self._setting, spelled(method, KINDS)
        default = default_adjustment(method, ref)
        adjust = option("adjust", default if adjust is None else adjust, ADJUSTMENTS)
        if adjust in ("tukey", "dunnett") and adjust != default:
            raise MixedFormulaError(
                f"The {adjust} adjustment does not hold for these contrasts: Tukey's is for all "
                "pairs, and Dunnett's for a control. Use 'holm', 'sidak' or 'bonferroni'."
            )
        families = self._families()
        own = functions.labels.drop(columns=setting.by)
        found = [coefficients(method, own.iloc[rows], ref) for rows in families]
        if not any(found):
            raise MixedFormulaError(
                "There is only one mean to compare. Give a number's values in at=."
            )
        weights = block_diag(
            *(
                np.reshape(list(each.values()), (-1, len(rows)))
                for each, rows in zip(found, families, strict=True)
            )
        )
        ratios = setting.scale and setting.scale.of_differences()
        if ratios and np.allclose(weights.sum(axis=1), 0):
            setting = replace(setting, scale=ratios)
        else:
            setting = replace(setting, back=False, stuck=True)
        sign = " / " if setting.back else " - "
        names = [sign.join(k) if isinstance(k, tuple) else k for each in found for k in each]
        firsts = np.repeat([rows[0] for rows in families], list(map(len, found)))
        groups = functions.labels[setting.by].iloc[firsts].reset_index(drop=True)
        labels = pd.concat([pd.DataFrame({"contrast": names}), groups], axis=1)
        return Contrasts(functions.combined(labels, weights), setting, "estimate", adjust, True)


def means_of(
    estimates: Estimates, method: WaldMethod, specs: Any, by: Any, at: Any, kind: str, level: float
) -> MarginalMeans:
    """The work of `emmeans`."""
    names, groups = _specified(specs, estimates.design)
    groups = list(dict.fromkeys(groups + ([] if by is None else _columns("by", by))))
    if not isinstance(at, Mapping | None):
        raise MixedFormulaError("at must be a dict, such as {'Days': [0, 9]}.")
    scale, formula = scale_of(estimates), estimates.design.formula
    back = option("type", kind, ("link", "response")) == "response"
    if back and not scale and not isinstance(formula.left, Name):
        raise MixedFormulaError(
            f"type='response' can undo {', '.join(UNDONE)} of a column, but not "
            f"{formula.response}. Use type='link' instead."
        )
    functions, averaged = marginal_means(estimates.design, names, groups, at or {})
    level = probability("level", level)
    setting = _Setting(method, groups, averaged, scale, back and scale is not None, level)
    caution = _interaction_note(estimates.design, names, groups, at or {}, averaged)
    return MarginalMeans(functions, replace(setting, caution=caution), "emmean", "none", False)


def _interaction_note(
    design: Design, names: list[str], by: list[str], at: Mapping[str, Any], averaged: list[str]
) -> str | None:
    """The note under means that hide an interaction, with the arguments that show it."""
    pairs = hidden_interactions(design, names, by, at)
    if not pairs:
        return None
    firsts, others = (list(dict.fromkeys(column)) for column in zip(*pairs, strict=True))
    grouping = [*by, *others]
    remedy = f"by={grouping[0] if len(grouping) == 1 else grouping!r}"
    if covariates := [name for name in others if name not in averaged]:
        remedy += f", with some values of {', '.join(covariates)} in at="
    return (
        f"NOTE: These results may mislead, since they hide the interaction of {', '.join(firsts)} "
        f"with {', '.join(others)}. To see it, pass {remedy}."
    )


def _specified(specs: Any, design: Design) -> tuple[list[str], list[str]]:
    """The columns that get means and those that group them, from names or from "~ a * b | c"."""
    if not isinstance(specs, str) or "~" not in specs or specs in design.table:
        return _columns("specs", specs), []
    *left, right = parse_sides(specs)
    if left != [None] or right is None:
        raise FormulaError(
            f"specs has no left side, unlike {specs!r}. For contrasts, add .pairs() or .contrast()."
        )
    split = isinstance(right, Chain) and right.operators == ("|",)
    names, groups = (
        [plain_name(node) for node in expand(side, specs).variables.values()]
        for side in (right.children if split else (right, ONE))
    )
    return names, groups


def _columns(name: str, given: Any) -> list[str]:
    names = [given] if isinstance(given, str) else given
    if not (isinstance(names, list | tuple) and all(isinstance(own, str) for own in names)):
        raise MixedFormulaError(
            f"{name} must be a column's name, or a list of them, not {given!r}."
        )
    return list(dict.fromkeys(names))
