"""How a factor's levels become columns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mixedformula._arguments import spelled
from mixedformula._types import Floats
from mixedformula.errors import DataError
from mixedformula.formula.data import doubles
from mixedformula.formula.data.values import Factor, label_names, match_labels
from mixedformula.formula.evaluation.backend import coding_matrix
from mixedformula.formula.evaluation.polynomials import orthogonal_polynomials

NAMES = ("contr.treatment", "contr.sum", "contr.helmert", "contr.poly", "contr.SAS")
# R's limit. A factor with more ordered levels is almost surely a number or an identifier.
_MOST_POLYNOMIAL = 95


@dataclass(frozen=True)
class Treatment:
    """Indicators of every level but the one at position `base`."""

    base: int


@dataclass(frozen=True, eq=False)
class Leading:
    """The first `count` columns of some contrasts, filled up if too few; None is a full set."""

    contrasts: Any
    count: int | None


@dataclass(frozen=True, eq=False)
class Coding:
    """A suffix for each column, and its values by level: a matrix, or the level it indicates."""

    suffixes: list[str]
    matrix: Floats | None = None
    indicated: list[int] | None = None

    def column(self, j: int, codes: np.ndarray) -> np.ndarray:
        """Column j for some rows."""
        if self.indicated is not None:
            return codes == self.indicated[j]
        assert self.matrix is not None
        return self.matrix[:, j][codes]


def indicators(factor: Factor, without: int | None = None) -> Coding:
    """A column for each level, but perhaps for one."""
    kept = [k for k in range(len(factor.labels)) if k != without]
    return Coding([factor.names[k] for k in kept], indicated=kept)


def contrast_coding(name: str, factor: Factor, chosen: Any) -> Coding:
    """The coding that was `chosen`, or else C()'s, or else R's default."""
    levels = len(factor.labels)
    chosen = factor.contrasts if chosen is None else chosen
    if chosen is None:
        chosen = "contr.poly" if factor.ordered else "contr.treatment"
    if callable(chosen):
        chosen = chosen(levels)
    chosen = spelled(chosen, NAMES)
    if isinstance(chosen, Treatment):
        if not 0 <= chosen.base < levels:
            raise DataError(f"The base of {name} must be a level's number, from 1 to {levels}.")
        numbered = indicators(factor, chosen.base)
        return Coding([str(k + 1) for k in numbered.indicated or ()], indicated=numbered.indicated)
    if isinstance(chosen, Leading):
        inner = chosen.contrasts
        if inner is None:
            inner = "contr.poly" if factor.ordered else "contr.treatment"
        if isinstance(inner, str) and inner in ("contr.treatment", "contr.SAS"):
            inner = Treatment(0 if inner == "contr.treatment" else levels - 1)  # R numbers these
        whole = contrast_coding(name, factor, inner)
        return _resized(name, whole, levels, chosen.count or levels - 1)
    if not isinstance(chosen, str):
        coding = _from_matrix(name, factor, chosen)
        # As in R, a matrix is taken as it is, and a lone vector starts a full set.
        return coding if np.ndim(chosen) == 2 else _resized(name, coding, levels, levels - 1)
    if chosen not in NAMES:
        raise DataError(
            f"Unknown contrasts {chosen!r} for {name}. Use {', '.join(NAMES)} or a matrix."
        )
    if chosen in ("contr.treatment", "contr.SAS"):
        return indicators(factor, 0 if chosen == "contr.treatment" else levels - 1)
    suffixes = [str(k) for k in range(1, levels)]
    if chosen == "contr.poly":
        if levels > _MOST_POLYNOMIAL:
            raise DataError(
                f"{name} has {levels} ordered levels, too many for polynomial contrasts. "
                f"Write factor({name}, ordered = FALSE), or as.numeric({name}) for a linear trend."
            )
        suffixes = [".L", ".Q", ".C", *(f"^{k}" for k in range(4, levels))][: levels - 1]
        return Coding(suffixes, orthogonal_polynomials(np.arange(float(levels)), levels - 1, {}))
    return Coding(suffixes, coding_matrix(chosen, levels))


def _resized(name: str, coding: Coding, levels: int, count: int) -> Coding:
    """Cut to `count` columns, or filled with ones orthogonal to the others and to a constant."""
    if count >= levels:
        raise DataError(f"{name} has {levels} levels, so how.many can be at most {levels - 1}.")
    if coding.matrix is None:
        return Coding(coding.suffixes[:count], indicated=(coding.indicated or [])[:count])
    matrix, suffixes = coding.matrix, coding.suffixes
    if (given := len(suffixes)) < count:
        spanned = np.column_stack([np.ones(levels), matrix])
        if np.linalg.matrix_rank(spanned) <= given:
            raise DataError(
                f"The contrasts for {name} are constant or repeat each other. Change or drop one."
            )
        matrix = np.hstack([matrix, np.linalg.qr(spanned, mode="complete")[0][:, given + 1 :]])
        numbers = [str(k) for k in range(1, levels)]
        suffixes = numbers if suffixes == numbers[:given] else suffixes + [""] * levels
    return Coding(suffixes[:count], matrix[:, :count])


def _from_matrix(name: str, factor: Factor, given: Any) -> Coding:
    levels = len(factor.labels)
    try:
        matrix = np.atleast_1d(doubles(given))
    except (TypeError, ValueError):
        matrix = np.full(1, np.nan)
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if (
        matrix.ndim != 2
        or len(matrix) != levels
        or not matrix.size
        or not np.isfinite(matrix).all()
    ):
        raise DataError(
            f"The contrasts for {name} must be a name, or a matrix of finite numbers with a row "
            f"for each of its {levels} levels in use ({', '.join(factor.names[:8])})."
        )
    suffixes = [str(k + 1) for k in range(matrix.shape[1])]
    if isinstance(given, pd.DataFrame) and not isinstance(given.columns, pd.RangeIndex):
        suffixes = label_names(given.columns)
    if isinstance(given, pd.DataFrame | pd.Series) and not isinstance(given.index, pd.RangeIndex):
        places = match_labels(factor.labels, given.index)
        if (places < 0).any():
            absent = factor.names[int(places.argmin())]
            raise DataError(f"The contrasts for {name} have no row labelled {absent!r}.")
        matrix = matrix[places]
    return Coding(suffixes, matrix)
