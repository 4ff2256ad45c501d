"""Estimated marginal means and their contrasts."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from mixedformula._arguments import choice, probability
from mixedformula._types import Floats
from mixedformula.engine.links import LINKS, mean_slope
from mixedformula.errors import MixedFormulaError
from mixedformula.formula.tree import Call, Name
from mixedformula.formula.values import label_name, label_names, match_labels
from mixedformula.inference.generalized import GeneralizedEstimates
from mixedformula.inference.grid import Functions, marginal_means
from mixedformula.inference.multiplicity import ADJUSTMENTS, adjusted_critical, adjusted_p
from mixedformula.inference.record import Estimates
from mixedformula.inference.wald import Method
from mixedformula.models.setup import numbers
from mixedformula.report import Table
from mixedformula.report.means import means_lines

_RESPONSE_NAMES = {"binomial": "prob", "poisson": "rate"}
# For a link whose differences are ratios: the ratio's name, and its scale's.
_RATIOS = {"log": ("ratio", "log"), "logit": ("odds.ratio", "log odds ratio")}


@dataclass(frozen=True)
class _Setting:
    """What means and their contrasts share. `back` is the estimate's name once back-transformed."""

    method: Method
    by: list[str]
    averaged: list[str]
    link: str
    scale: str
    back: str | None
    level: float


class _Estimates(Table):
    """Linear functions of beta, with intervals or else with tests."""

    def __init__(
        self, functions: Functions, setting: _Setting, name: str, adjust: str, tests: bool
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
        if setting.back:
            link = LINKS[setting.link]
            with np.errstate(all="ignore"):
                error = error * np.abs(mean_slope(link, estimate))
                estimate, ends = link.mean(estimate), np.sort(link.mean(ends), axis=0)
        columns: dict[str, Any] = {setting.back or self._name: estimate, "SE": error, "df": df}
        if self._tests:
            columns |= {"null": 1.0} if setting.back else {}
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
        if setting.method.name != "asymptotic":
            notes.append(f"Degrees-of-freedom method: {setting.method.name.lower()}")
        if setting.link != "identity" and not setting.back:
            notes.append(f"Results are given on the {setting.scale} (not the response) scale.")
        if not self._tests:
            notes.append(f"Confidence level used: {setting.level:g}")
        count = max(int(self._functions.estimable[rows].sum()) for rows in self._families())
        if self._adjust != "none" and count > 1:
            stepwise = self._adjust in ("holm", "fdr") and not self._tests
            family = f"{count} {'tests' if self._tests else 'estimates'}"
            if self._adjust == "tukey":
                family = f"comparing a family of {(1 + np.sqrt(1 + 8 * count)) / 2:.3g} estimates"
            what = "P value" if self._tests else "Conf-level"
            name = "bonferroni" if stepwise else self._adjust
            notes.append(f"{what} adjustment: {name} method for {family}")
        if setting.back:
            how = "Tests are performed on" if self._tests else "Intervals are back-transformed from"
            notes.append(f"{how} the {setting.scale} scale")
        return notes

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
        null = float(bool(setting.back)) if self._name == "estimate" else None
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
            A dict maps each contrast's name to a coefficient for each mean.
        adjust : {"none", "tukey", "dunnett", "sidak", "bonferroni", "holm", "fdr"}, optional
            By default Tukey's for pairs, Dunnett's against a control, Sidak's for neighbours,
            and none for a dict.
        ref : label, optional
            The control's level; by default the first.

        Returns
        -------
        Contrasts
            On the response scale, differences of logs or logits become ratios.
        """
        functions, setting, families = self._functions, self._setting, self._families()
        own = functions.labels.drop(columns=setting.by).iloc[families[0]]
        coefficients, default = _coefficients(method, own, ref)
        adjust = choice("adjust", default if adjust is None else adjust, ADJUSTMENTS)
        if adjust in ("tukey", "dunnett") and adjust != default:
            raise MixedFormulaError(
                f"The {adjust} adjustment does not hold for these contrasts: Tukey's is for all "
                "pairs, and Dunnett's for a control. Use 'holm', 'sidak' or 'bonferroni'."
            )
        matrix = np.array(list(coefficients.values()))
        ratios = setting.link in _RATIOS and np.allclose(matrix.sum(axis=1), 0)
        name, scale = _RATIOS[setting.link] if ratios else (None, setting.scale)
        back = name if setting.back else None
        setting = replace(setting, link="log" if ratios else setting.link, scale=scale, back=back)
        names = [
            f"{n[0]} {'/' if back else '-'} {n[1]}" if isinstance(n, tuple) else n
            for n in coefficients
        ]
        labels = functions.labels[setting.by].iloc[
            np.repeat([rows[0] for rows in families], len(names))
        ]
        labels = pd.concat(
            [pd.DataFrame({"contrast": names * len(families)}), labels.reset_index(drop=True)],
            axis=1,
        )
        weights = np.kron(np.eye(len(families)), matrix)
        return Contrasts(functions.combined(labels, weights), setting, "estimate", adjust, True)


def _coefficients(method: Any, labels: pd.DataFrame, ref: Any) -> tuple[dict[Any, Floats], str]:
    """Each contrast by its name or its two means' names, and the adjustment that suits them."""
    count = len(labels)
    if ref is not None and method != "trt.vs.ctrl":
        raise MixedFormulaError("ref= names the control of method='trt.vs.ctrl' alone.")
    if isinstance(method, Mapping) and method:
        return {str(k): numbers(f"The contrast {k!r}", v, count) for k, v in method.items()}, "none"
    choice("method", method, ("pairwise", "revpairwise", "trt.vs.ctrl", "consec"))
    if count < 2:
        raise MixedFormulaError("There is only one mean to compare. Give a number's values in at=.")
    names = _mean_names(labels)
    if method == "trt.vs.ctrl":
        known = pd.Index(labels.iloc[:, 0].tolist() if labels.shape[1] == 1 else names)
        control = 0 if ref is None else int(match_labels(pd.Index([ref]), known)[0])
        if control < 0:
            raise MixedFormulaError(
                f"ref must be one of {', '.join(map(repr, label_names(known)))}, not {ref!r}."
            )
        pairs, adjust = [(k, control) for k in range(count) if k != control], "dunnett"
    elif method == "consec":
        pairs, adjust = [(k + 1, k) for k in range(count - 1)], "sidak"
    else:
        pairs, adjust = list(combinations(range(count), 2)), "tukey"
        pairs = sorted((j, i) for i, j in pairs) if method == "revpairwise" else pairs
    unit = np.eye(count)
    return {(names[i], names[j]): unit[i] - unit[j] for i, j in pairs}, adjust


def _mean_names(labels: pd.DataFrame) -> list[str]:
    """As in emmeans, a level that is a number gets its column's name, and arithmetic brackets."""
    columns = []
    for name, column in labels.items():
        texts = [label_name(label) for label in column]
        numeric = pd.to_numeric(pd.Series(texts), errors="coerce").notna().all()
        columns.append([f"{name}{text}" for text in texts] if numeric else texts)
    names = [" ".join(parts) for parts in zip(*columns, strict=True)]
    return [f"({name})" if set(name) & set("+-*/") else name for name in names]


def _scale(estimates: Estimates) -> tuple[str, str]:
    """The link, or the response's own transformation, and the estimate's name on the other side."""
    if isinstance(estimates, GeneralizedEstimates):
        family = estimates.problem.family
        return family.link, _RESPONSE_NAMES.get(family.name, "response")
    match estimates.design.formula.left:
        case Call((Name(),), "log" | "sqrt" | "np.log" | "np.sqrt" as function):
            return function.removeprefix("np."), "response"
    return "identity", ""


def means_of(
    estimates: Estimates, method: Method, specs: Any, by: Any, at: Any, kind: str, level: float
) -> MarginalMeans:
    """The work of `emmeans`."""
    names, groups = _columns("specs", specs), [] if by is None else _columns("by", by)
    names = [name for name in names if name not in groups]
    if not isinstance(at, Mapping | None):
        raise MixedFormulaError("at must be a dict, such as {'Days': [0, 9]}.")
    link, back = _scale(estimates)
    as_response = choice("type", kind, ("link", "response")) == "response"
    if as_response and not back and not isinstance(estimates.design.formula.left, Name):
        raise MixedFormulaError(
            f"type='response' can undo log() and sqrt(), but not "
            f"{estimates.design.formula.response}. Use type='link' instead."
        )
    functions, averaged = marginal_means(estimates.design, names + groups, at or {})
    shown = back if as_response and link != "identity" else None
    setting = _Setting(method, groups, averaged, link, link, shown, probability("level", level))
    return MarginalMeans(functions, setting, "emmean", "none", False)


def _columns(name: str, given: Any) -> list[str]:
    names = [given] if isinstance(given, str) else given
    if not (isinstance(names, list | tuple) and all(isinstance(own, str) for own in names)):
        raise MixedFormulaError(
            f"{name} must be a column's name, or a list of them, not {given!r}."
        )
    return list(dict.fromkeys(names))
