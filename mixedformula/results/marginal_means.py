"""The tables of estimated marginal means and of their contrasts, as R's emmeans prints them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from mixedformula._arguments import option, probability, spelled
from mixedformula._types import Ints
from mixedformula.errors import MixedFormulaError
from mixedformula.fitting.abilities import Ability
from mixedformula.fitting.estimates import Estimates
from mixedformula.fitting.scales import REVERSIBLE_FUNCTIONS, Scale
from mixedformula.formula import Design
from mixedformula.formula.data.values import label_name
from mixedformula.formula.syntax.tree import Name
from mixedformula.inference.emmeans.comparisons import KINDS, coefficients, default_adjustment
from mixedformula.inference.emmeans.grid import LinearFunctions, hidden_interactions, marginal_means
from mixedformula.inference.emmeans.multiplicity import (
    ADJUSTMENTS,
    STEPWISE,
    adjusted_critical,
    adjusted_p,
    means_compared,
)
from mixedformula.inference.emmeans.specification import specified_columns
from mixedformula.inference.wald import WaldMethod
from mixedformula.report import Table
from mixedformula.report.means import means_lines
from mixedformula.results.argument_types import Adjustment, ContrastMethod, Names, ScaleType

if TYPE_CHECKING:
    from mixedformula.report.plots.canvas import Figure


@dataclass(frozen=True)
class _Settings:
    """What a table of means shares with the tables of its contrasts.

    Attributes
    ----------
    method : WaldMethod
        The covariance of beta, and the degrees of freedom.
    by, averaged : list of str
        The columns within whose levels contrasts are made, and those that are averaged over.
    scale : Scale or None
        The scale on which the estimates are linear in beta, unless it is the response's.
    back_transformed : bool
        Whether the estimates are shown on the response's scale rather than on `scale`.
    level : float
        The coverage of the intervals.
    irreversible : bool
        Whether the estimates are contrasts that have no meaning on the response's scale.
    caution : str or None
        A note on an interaction that the means hide.
    """

    method: WaldMethod
    by: list[str]
    averaged: list[str]
    scale: Scale | None
    back_transformed: bool
    level: float
    irreversible: bool = False
    caution: str | None = None


class LinearFunctionTable(Table):
    """Estimates of linear functions of the fixed effects, with intervals or else with tests."""

    def __init__(
        self,
        functions: LinearFunctions,
        settings: _Settings,
        heading: str,
        adjust: str,
        *,
        with_tests: bool,
    ) -> None:
        self._functions, self._settings = functions, settings
        self._heading = heading  # of the column of estimates, unless they are back-transformed
        self._adjust, self._with_tests = adjust, with_tests

    def _families(self) -> list[Ints]:
        """Return the rows in each combination of `by`, which are adjusted as one family."""
        labels, by = self._functions.labels, self._settings.by
        if by:
            codes = labels.groupby(by, sort=False, observed=True).ngroup().to_numpy()
        else:
            codes = np.zeros(len(labels))
        return [np.flatnonzero(codes == code) for code in np.unique(codes)]

    def _with_intervals(self, level: float) -> "LinearFunctionTable":
        """Return the same estimates with intervals of a coverage, under the same adjustment."""
        settings = replace(self._settings, level=level)
        return LinearFunctionTable(
            self._functions, settings, self._heading, self._adjust, with_tests=False
        )

    def to_frame(self) -> pd.DataFrame:
        """Return the table with emmeans' column names; what cannot be estimated is NaN."""
        functions, settings, method = self._functions, self._settings, self._settings.method
        estimable = functions.estimable
        estimate = np.where(estimable, functions.L @ method.beta + functions.offset, np.nan)
        error = np.where(estimable, method.errors(functions.L), np.nan)
        testable = error > 0
        df = np.full(len(error), np.nan)
        df[testable] = method.df(functions.L[testable])
        families = [rows[testable[rows]] for rows in self._families()]

        columns: dict[str, Any] = {self._heading: estimate, "SE": error, "df": df}
        scale = settings.scale if settings.back_transformed else None
        if scale:
            delta_method_error = error * np.abs(scale.derivative(estimate))
            columns = {scale.heading: scale.to_response(estimate), "SE": delta_method_error}
            columns["df"] = df
        if self._with_tests:
            ratio = estimate / np.where(testable, error, np.nan)
            p_values = np.full(len(error), np.nan)
            for rows in families:
                p_values[rows] = adjusted_p(self._adjust, ratio[rows], df[rows])
            if scale:
                columns["null"] = 1.0
            columns["z.ratio" if method.is_asymptotic else "t.ratio"] = ratio
            columns["p.value"] = p_values
        else:
            critical_values = np.full(len(error), np.nan)
            for rows in families:
                critical_values[rows] = adjusted_critical(self._adjust, settings.level, df[rows])
            limits = estimate + np.array([[-1], [1]]) * critical_values * error
            if scale:
                limits = np.sort(scale.to_response(limits), axis=0)
            names = ("asymp.LCL", "asymp.UCL") if method.is_asymptotic else ("lower.CL", "upper.CL")
            columns.update(zip(names, limits, strict=True))
        return pd.concat([functions.labels, pd.DataFrame(columns)], axis=1)

    def _notes(self) -> list[str]:
        """Return the lines under the table, in emmeans' words and order."""
        settings, scale = self._settings, self._settings.scale
        notes = []
        if settings.averaged:
            notes.append(f"Results are averaged over the levels of: {', '.join(settings.averaged)}")
        if scale and settings.irreversible:
            notes.append(f"Note: contrasts are still on the {scale.name} scale")
        if not settings.method.is_asymptotic:
            notes.append(f"Degrees-of-freedom method: {settings.method.name.lower()}")
        if scale and not (settings.back_transformed or settings.irreversible):
            notes.append(f"Results are given on the {scale.name} (not the response) scale.")
        if not self._with_tests:
            notes.append(f"Confidence level used: {settings.level:g}")
        if adjustment := self._adjustment_note():
            notes.append(adjustment)
        if scale and settings.back_transformed:
            if self._with_tests:
                notes.append(f"Tests are performed on the {scale.name} scale")
            else:
                notes.append(f"Intervals are back-transformed from the {scale.name} scale")
        if settings.caution:
            notes.append(settings.caution)
        return notes

    def _adjustment_note(self) -> str | None:
        """Return the line that names the adjustment for multiplicity, if one was made."""
        sizes = {int(self._functions.estimable[rows].sum()) for rows in self._families()} - {0}
        size = max(sizes, default=0)
        if self._adjust == "none" or size <= 1:
            return None
        if len(sizes) > 1:
            family = "varying family sizes"
        elif self._adjust == "tukey":
            family = f"comparing a family of {means_compared(size):.3g} estimates"
        else:
            family = f"{size} {'tests' if self._with_tests else 'estimates'}"
        if self._with_tests:
            return f"P value adjustment: {self._adjust} method for {family}"
        name = "bonferroni" if self._adjust in STEPWISE else self._adjust
        return f"Conf-level adjustment: {name} method for {family}"

    def _label_columns(self) -> list[str]:
        """Return the names of the columns that tell the rows of one family apart."""
        return [name for name in self._functions.labels if name not in self._settings.by]

    def _lines(self) -> list[str]:
        """Return a block of text for each combination of `by`, and then the notes."""
        return means_lines(self.to_frame(), self._label_columns(), self._settings.by, self._notes())

    def _blocks(self) -> list[str | pd.DataFrame]:
        """Return the table and its notes, for a notebook or an export."""
        return [self.to_frame(), *self._notes()]

    def plot(self, ax: Any = None) -> "Figure":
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

        settings, labels, names = self._settings, self._functions.labels, self._label_columns()
        table = self._with_intervals(settings.level).to_frame()
        drawn = table.iloc[:, [labels.shape[1], -2, -1]]  # the estimates and their limits
        row_labels = labels[names].astype(object).to_numpy()
        drawn.index = [" ".join(map(label_name, row)) for row in row_labels]
        panels = {}
        for rows in self._families():
            levels = (f"{name} = {label_name(labels[name].iloc[rows[0]])}" for name in settings.by)
            panels[", ".join(levels)] = drawn.iloc[rows]
        axis_title = f"{drawn.columns[0]}, {100 * settings.level:g}% interval"
        no_effect = None
        if self._heading == "estimate":  # a contrast is marked at a ratio of 1 or a difference of 0
            no_effect = 1.0 if settings.back_transformed else 0.0
        return intervals(ax, panels, (axis_title, " ".join(names)), no_effect, shared=True)


class Contrasts(LinearFunctionTable):
    """Contrasts of marginal means, with their tests."""

    def confint(self, level: float | None = None) -> LinearFunctionTable:
        """Return intervals, with the same adjustment, in place of the tests.

        Parameters
        ----------
        level : float, optional
            The coverage; by default, that of the means' intervals.
        """
        level = self._settings.level if level is None else probability("level", level)
        return self._with_intervals(level)


class MarginalMeans(LinearFunctionTable):
    """Estimated marginal means, with their intervals."""

    def pairs(self, adjust: Adjustment = "tukey") -> Contrasts:
        """Compare every two means, within each combination of `by`.

        Parameters
        ----------
        adjust : str, default "tukey"
            The adjustment for multiplicity, as in `contrast`.
        """
        return self.contrast("pairwise", adjust=adjust)

    def contrast(
        self,
        method: ContrastMethod | Mapping[str, Any],
        *,
        adjust: Adjustment | None = None,
        ref: Any = None,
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
        functions, settings = self._functions, self._settings
        method = spelled(method, KINDS)
        default = default_adjustment(method, ref)
        adjustment = option("adjust", default if adjust is None else adjust, ADJUSTMENTS)
        if adjustment in ("tukey", "dunnett") and adjustment != default:
            raise MixedFormulaError(
                f"The {adjustment} adjustment does not hold for these contrasts: Tukey's is for "
                "all pairs, and Dunnett's for a control. Use 'holm', 'sidak' or 'bonferroni'."
            )
        mean_labels = functions.labels.drop(columns=settings.by)
        keys: list[str | tuple[str, str]] = []
        blocks, first_rows = [], []
        for rows in self._families():
            contrasts = coefficients(method, mean_labels.iloc[rows], ref)
            keys += contrasts
            blocks.append(np.reshape(list(contrasts.values()), (-1, len(rows))))
            first_rows += [rows[0]] * len(contrasts)
        if not keys:
            raise MixedFormulaError(
                "There is only one mean to compare. Give a number's values in at=."
            )
        weights = block_diag(*blocks)
        ratio_scale = settings.scale and settings.scale.of_differences()
        if ratio_scale and np.allclose(weights.sum(axis=1), 0):
            settings = replace(settings, scale=ratio_scale)
        else:
            settings = replace(settings, back_transformed=False, irreversible=True)
        sign = " / " if settings.back_transformed else " - "
        names = [sign.join(key) if isinstance(key, tuple) else key for key in keys]
        groups = functions.labels[settings.by].iloc[first_rows].reset_index(drop=True)
        labels = pd.concat([pd.DataFrame({"contrast": names}), groups], axis=1)
        combined = functions.combined(labels, weights)
        return Contrasts(combined, settings, "estimate", adjustment, with_tests=True)


def means_of(
    estimates: Estimates,
    method: WaldMethod,
    specs: Names,
    by: Names | None,
    at: Mapping[str, Any] | None,
    scale_type: str,
    level: float,
) -> MarginalMeans:
    """Return the table of a fit's marginal means; the arguments are those of `emmeans`."""
    estimates.require(Ability.MARGINAL_MEANS)
    design = estimates.design
    names, groups = specified_columns(specs, by, design)
    if not isinstance(at, Mapping | None):
        raise MixedFormulaError("at must be a dict, such as {'Days': [0, 9]}.")
    scale = estimates.response_scale()
    on_response = option("type", scale_type, get_args(ScaleType)) == "response"
    if on_response and not scale and not isinstance(design.formula.left, Name):
        raise MixedFormulaError(
            f"type='response' can undo {', '.join(REVERSIBLE_FUNCTIONS)} of a column, but not "
            f"{design.formula.response}. Use type='link' instead."
        )
    functions, averaged = marginal_means(design, names, groups, at or {})
    settings = _Settings(
        method=method,
        by=groups,
        averaged=averaged,
        scale=scale,
        back_transformed=on_response and scale is not None,
        level=probability("level", level),
        caution=_interaction_note(design, names, groups, at or {}, averaged),
    )
    return MarginalMeans(functions, settings, "emmean", "none", with_tests=False)


def _interaction_note(
    design: Design, names: list[str], by: list[str], at: Mapping[str, Any], averaged: list[str]
) -> str | None:
    """Return the note under means that hide an interaction, with the arguments that show it."""
    pairs = hidden_interactions(design, names, by, at)
    if not pairs:
        return None
    shown, hidden = (list(dict.fromkeys(column)) for column in zip(*pairs, strict=True))
    grouping = [*by, *hidden]
    remedy = f"by={grouping[0] if len(grouping) == 1 else grouping!r}"
    if covariates := [name for name in hidden if name not in averaged]:
        remedy += f", with some values of {', '.join(covariates)} in at="
    return (
        f"NOTE: These results may mislead, since they hide the interaction of {', '.join(shown)} "
        f"with {', '.join(hidden)}. To see it, pass {remedy}."
    )
