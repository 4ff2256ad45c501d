"""The tables of random effects: their covariances, their modes, and coefficients by group."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, zip_longest

import numpy as np
import pandas as pd

from mixedformula._numbers import format_numbers
from mixedformula._types import Floats
from mixedformula.covariance import Structure
from mixedformula.report.coefficients import rounded
from mixedformula.report.layout import element_header, frame_lines, matrix_lines
from mixedformula.report.table import NamedTable


@dataclass(frozen=True, eq=False)
class TermCovariance:
    """One term's covariance matrix; `rho` is the parameter of cs and ar1."""

    name: str
    columns: tuple[str, ...]
    covariance: Floats
    structure: Structure
    rho: float | None

    @property
    def correlation(self) -> Floats:
        """NaN beside a variance of zero."""
        sds = np.sqrt(self.covariance.diagonal())
        with np.errstate(invalid="ignore", divide="ignore"):
            result = (self.covariance / sds / sds[:, None]).clip(-1, 1)
        np.fill_diagonal(result, 1.0)
        return result

    def correlation_cells(self, decimals: int) -> list[list[str]]:
        """What follows the SD on each line that is printed; a shared SD is printed once."""
        size = len(self.columns)
        cells: list[list[str]] = [[] for _ in range(1 if self.structure.hom else size)]
        if self.rho is not None:
            cells[0] = [f"{_fixed([self.rho], decimals)[0]} ({self.structure.name})"]
        elif self.structure.has_correlations:
            texts = _fixed(self.correlation.ravel(), decimals)
            cells = [texts[k * size : k * size + k] + [""] * (size - k) for k in range(size)]
        return cells


def _fixed(values: Sequence[float] | Floats, decimals: int) -> list[str]:
    return format_numbers(rounded(values, decimals), nsmall=decimals, missing="NaN")


def _variance_rows(components: "VarCorr", digits: int) -> list[tuple[str, str, float, list[str]]]:
    """Each line's group, name, variance and correlations."""
    rows: list[tuple[str, str, float, list[str]]] = []
    for term in components._terms:
        for k, cells in enumerate(term.correlation_cells(max(2, digits - 2))):
            rows.append(("" if k else term.name, term.columns[k], term.covariance[k, k], cells))
    if components._sigma is not None:
        rows.append(("Residual", "", components._sigma**2, []))
    return rows


def variance_frame(components: "VarCorr") -> pd.DataFrame:
    """The printed table, for a notebook or an export."""
    groups, names, values, extra = zip(*_variance_rows(components, 4), strict=True)
    columns = {"Groups": groups, "Name": names, "Variance": values, "Std.Dev.": np.sqrt(values)}
    correlations = [" ".join(cell.strip() for cell in cells).strip() for cells in extra]
    return pd.DataFrame(columns | ({"Corr": correlations} if any(correlations) else {}))


def variance_lines(components: "VarCorr", digits: int, variances: bool) -> list[str]:
    """The table of standard deviations and correlations, and perhaps of variances."""
    groups, names, values, extra = zip(*_variance_rows(components, digits), strict=True)
    headers, columns = ["Groups", "Name"], [list(groups), list(names)]
    if variances:
        headers.append("Variance")
        columns.append(format_numbers(values, digits))
    columns.append(format_numbers(np.sqrt(values), digits))
    correlations = [list(column) for column in zip_longest(*extra, fillvalue="")]
    headers += ["Std.Dev.", *["Corr", *[""] * len(correlations)][: len(correlations)]]
    return matrix_lines([""] * len(groups), headers, columns + correlations, right=False)


class VarCorr(NamedTable[pd.DataFrame]):
    """The variance components; it maps each term's name to its covariance matrix."""

    def __init__(
        self, terms: Sequence[TermCovariance], sigma: float | None, sigma_is_sd: bool = True
    ) -> None:
        super().__init__(
            {t.name: pd.DataFrame(t.covariance, list(t.columns), list(t.columns)) for t in terms}
        )
        self._terms, self._sigma, self._sigma_is_sd = terms, sigma, sigma_is_sd

    def _lines(self) -> list[str]:
        return variance_lines(self, 5, variances=False)

    def _blocks(self) -> list[str | pd.DataFrame]:
        return [variance_frame(self)]

    def to_frame(self) -> pd.DataFrame:
        """Return ``grp var1 var2 vcov sdcor``: each term's variances, then its covariances."""
        rows: list[tuple[str, str | None, str | None, float, float]] = []
        for term in self._terms:
            names, covariance, correlation = term.columns, term.covariance, term.correlation
            for name, variance in zip(names, covariance.diagonal(), strict=True):
                rows.append((term.name, name, None, variance, np.sqrt(variance)))
            for i, j in combinations(range(len(names)), 2):
                rows.append((term.name, names[i], names[j], covariance[i, j], correlation[i, j]))
        # A Gamma's dispersion is printed, as in lme4, but is no variance to add to the others.
        if self._sigma is not None and self._sigma_is_sd:
            rows.append(("Residual", None, None, self._sigma**2, self._sigma))
        return pd.DataFrame(rows, columns=["grp", "var1", "var2", "vcov", "sdcor"])


class GroupTables(NamedTable[pd.DataFrame]):
    """It maps each grouping factor to a DataFrame with a row for each level."""

    def _lines(self) -> list[str]:
        return [
            line
            for name, frame in self._parts.items()
            for line in (element_header(name), *frame_lines(frame), "")
        ]

    def _blocks(self) -> list[str | pd.DataFrame]:
        return list(self._parts.values())

    def to_frame(self) -> pd.DataFrame:
        """Return the long form: ``grpvar term grp value``."""
        parts = [
            pd.DataFrame(
                {
                    "grpvar": name,
                    "term": frame.columns.repeat(len(frame)),
                    "grp": pd.Series(frame.index.tolist() * frame.shape[1], dtype=object),
                    "value": frame.to_numpy().ravel(order="F"),
                }
            )
            for name, frame in self._parts.items()
        ]
        return pd.concat(parts, ignore_index=True)


class RandomEffects(GroupTables):
    """The conditional modes; it maps each grouping factor to a DataFrame of them."""

    def __init__(
        self, modes: Mapping[str, pd.DataFrame], sds: Callable[[], Mapping[str, pd.DataFrame]]
    ) -> None:
        super().__init__(modes)
        self._sds = sds

    def _lines(self) -> list[str]:
        names = " ".join(f"\u201c{name}\u201d" for name in self)
        return [*super()._lines(), f"with conditional variances for {names} "]

    def to_frame(self) -> pd.DataFrame:
        """Return the long form, with conditional SDs: ``grpvar term grp condval condsd``."""
        sds = np.concatenate([frame.to_numpy().ravel(order="F") for frame in self._sds().values()])
        return super().to_frame().rename(columns={"value": "condval"}).assign(condsd=sds)
