"""The text of `print(fit)` and of its summary, in lme4's layout."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mixedformula._numbers import format_numbers
from mixedformula._types import Floats
from mixedformula.report.abbreviate import abbreviate
from mixedformula.report.coefficients import coefficient_lines, rounded, zapsmall
from mixedformula.report.layout import WIDTH, escaped, filled, matrix_lines, printable, vector_lines
from mixedformula.report.markup import Block, notebook, one_row
from mixedformula.report.random_effects import VarCorr, variance_frame, variance_lines
from mixedformula.report.table import Table

_DIGITS = 4
_QUARTILES = ["Min", "1Q", "Median", "3Q", "Max"]
# Beyond this many fixed effects, their correlations are printed only on request.
_MOST_CORRELATED = 12


@dataclass(frozen=True, eq=False)
class FitDescription:
    """All that is printed of a fit.

    Attributes
    ----------
    title, kind : str
        The method, and lme4's name for the class.
    family : tuple of str, optional
        The family and its link.
    arguments : mapping
        The names to print for "Data", "Weights", "Offset" and "Subset".
    criteria : float or mapping
        The REML criterion, or AIC and the others.
    notes : tuple of str
        The last lines.
    """

    title: str
    kind: str
    family: tuple[str, str] | None
    formula_lines: tuple[str, ...]
    arguments: Mapping[str, str | None]
    criteria: float | Mapping[str, float]
    varcorr: VarCorr
    nobs: int
    ngrps: Mapping[str, int]
    fixef: pd.Series
    notes: tuple[str, ...]


def _heading(fit: FitDescription) -> list[str]:
    lines = [f"{fit.title} ['{fit.kind}']"]
    if fit.kind == "lmerModLmerTest" and len(fit.title) + 2 <= WIDTH:
        lines = [f"{fit.title} [", f"{fit.kind}]"]
    elif len(lines[0]) > WIDTH:
        lines = textwrap.wrap(
            f"{fit.title} [{fit.kind}]", WIDTH - 1, subsequent_indent="  ", break_on_hyphens=False
        )
    if fit.family is not None:
        lines.append(f" Family: {fit.family[0]}  ( {fit.family[1]} )")
    lines += filled(["Formula:", *fit.formula_lines])
    return lines + [f"{key:>7}: {escaped(name)}" for key, name in fit.arguments.items() if name]


def _criteria(fit: FitDescription, decimals: int) -> list[str]:
    if not isinstance(fit.criteria, Mapping):
        return [
            f"REML criterion at convergence: {format_numbers([round(fit.criteria, decimals)])[0]}"
        ]
    values = rounded(fit.criteria.values(), decimals)
    return vector_lines(
        list(fit.criteria), format_numbers(values)[:-1] + format_numbers(values[-1:])
    )


def _random_effects(fit: FitDescription, digits: int, variances: bool) -> list[str]:
    groups = "; ".join(f"{name}, {count}" for name, count in fit.ngrps.items())
    counts = filled([f"Number of obs: {fit.nobs}, groups: ", groups])
    return ["Random effects:", *variance_lines(fit.varcorr, digits, variances), *counts]


def fit_text(fit: FitDescription) -> str:
    """What `print(fit)` shows."""
    lines = _heading(fit) + _criteria(fit, 4) + _random_effects(fit, _DIGITS, variances=False)
    if len(fit.fixef):
        # A balanced design's mean can be a tie, such as 1527.5, which rounding error would send
        # either way with the machine or the order of the rows. Always round it toward zero.
        cells = format_numbers(fit.fixef * (1 - 1e-13), _DIGITS)
        lines += ["Fixed Effects:", *vector_lines(list(fit.fixef.index), cells, gap=2)]
    else:
        lines.append("No fixed effect coefficients")
    return printable("\n".join([*lines, *fit.notes]))


def fit_blocks(fit: FitDescription, coefficients: pd.DataFrame | None = None) -> list[Block]:
    """The same for a notebook or an export; a summary has more columns of `coefficients`."""
    blocks: list[Block] = [fit.title]
    blocks += [f"Family: {fit.family[0]} ({fit.family[1]})"] if fit.family else []
    blocks.append(f"Formula: {' '.join(line.strip() for line in fit.formula_lines)}")
    blocks += [f"{key}: {name}" for key, name in fit.arguments.items() if name]
    criteria = fit.criteria
    blocks += [one_row(dict(criteria), 1)] if isinstance(criteria, Mapping) else _criteria(fit, 1)
    groups = "; ".join(f"{name}, {count}" for name, count in fit.ngrps.items())
    blocks += ["Random effects:", variance_frame(fit.varcorr)]
    blocks.append(f"Number of obs: {fit.nobs}, groups: {groups}")
    if len(fit.fixef):
        table = fit.fixef.to_frame("Estimate") if coefficients is None else coefficients
        blocks += ["Fixed effects:", table]
    return [*blocks, *fit.notes]


def _correlation(vcov: pd.DataFrame) -> pd.DataFrame:
    errors = np.sqrt(np.diagonal(vcov))
    return vcov / errors / errors[:, None]


def _correlations(vcov: pd.DataFrame) -> list[str]:
    names, size, correlation = list(vcov.index), len(vcov), _correlation(vcov).to_numpy()
    cells = format_numbers(rounded(correlation.ravel(), 3), nsmall=3, missing="NaN")
    columns = [
        [cells[i * size + j] if i > j else "" for i in range(1, size)] for j in range(size - 1)
    ]
    table = matrix_lines(abbreviate(names, 11)[1:], abbreviate(names, 6)[:-1], columns, right=False)
    return ["", "Correlation of Fixed Effects:", *table]


class Summary(Table):
    """The summary of a fit, which prints as in lme4."""

    def __init__(
        self,
        fit: FitDescription,
        coefficients: pd.DataFrame,
        quartiles: Floats | None,
        vcov: pd.DataFrame,
        correlation: bool | None,
        digits: int | None,
    ) -> None:
        self._fit, self._coefficients, self._vcov = fit, coefficients, vcov
        self._quartiles = quartiles
        self._correlation = len(vcov) <= _MOST_CORRELATED if correlation is None else correlation
        self._digits = digits or _DIGITS

    @property
    def coefficients(self) -> pd.DataFrame:
        """The table of fixed effects, with R's column names."""
        return self._coefficients.copy()

    def to_frame(self) -> pd.DataFrame:
        """Return the table of fixed effects."""
        return self.coefficients

    def _blocks(self) -> list[Block]:
        blocks = fit_blocks(self._fit, self._coefficients)
        if self._quartiles is not None:
            at, row = (
                [isinstance(own, str) and own for own in blocks].index("Random effects:"),
                self._quartiles[None],
            )
            blocks[at:at] = ["Scaled residuals:", pd.DataFrame(row, columns=_QUARTILES)]
        if self._correlation and len(self._vcov) > 1:
            lower = np.tri(len(self._vcov), k=-1, dtype=bool)
            table = _correlation(self._vcov).round(3).where(lower).iloc[1:, :-1]
            at = len(blocks) - len(self._fit.notes)
            blocks[at:at] = ["Correlation of fixed effects:", table]
        return blocks

    def _repr_html_(self) -> str:
        return notebook(self._blocks(), self._digits)

    def _lines(self) -> list[str]:
        fit, digits = self._fit, self._digits
        lines = [*_heading(fit), "", *_criteria(fit, 1), ""]
        if self._quartiles is not None:
            cells = format_numbers(zapsmall(self._quartiles, digits + 1), digits)
            lines += ["Scaled residuals: ", *vector_lines(_QUARTILES, cells), ""]
        lines += _random_effects(fit, digits, variances=True)
        if len(self._coefficients):
            lines += ["", "Fixed effects:", *coefficient_lines(self._coefficients, digits)]
        if self._correlation and len(self._vcov) > 1:
            lines += _correlations(self._vcov)
        return [*lines, *fit.notes]
