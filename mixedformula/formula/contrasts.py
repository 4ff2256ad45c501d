"""Contrasts, which turn a factor's levels into columns of a model matrix, as in R."""

from dataclasses import dataclass
from itertools import pairwise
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

NAMES = ("contr.treatment", "contr.sum", "contr.helmert", "contr.poly", "contr.SAS", "contr.sdif")
# R's limit. A factor with more ordered levels is almost surely a number or an identifier.
_MOST_POLYNOMIAL = 95


@dataclass(frozen=True)
class Treatment:
    """Treatment contrasts against the level at position `base`, counted from 0.

    The columns are named by the levels' numbers, as they are when R's contr.treatment gets a count.
    """

    base: int


@dataclass(frozen=True, eq=False)
class Leading:
    """The first `count` columns of some contrasts, as C()'s argument how.many asks for.

    Columns are added if the contrasts have too few. A `count` of None means one less than the
    number of levels.
    """

    contrasts: Any
    count: int | None


@dataclass(frozen=True, eq=False)
class Coding:
    """The columns that one variable gives to a term of a model matrix.

    `suffixes` has the ending of each column's name. A factor has either a `matrix` with a row for
    each level, or `indicated`, the level of which each column is the indicator. A numeric variable
    has neither.
    """

    suffixes: list[str]
    matrix: Floats | None = None
    indicated: list[int] | None = None

    def column(self, j: int, codes: np.ndarray) -> np.ndarray:
        """Return column j of a factor's coding, for rows whose levels are `codes`."""
        if self.indicated is not None:
            return codes == self.indicated[j]
        assert self.matrix is not None
        return self.matrix[:, j][codes]


def indicators(factor: Factor, without: int | None = None) -> Coding:
    """Return the coding with an indicator for each level but the one at position `without`."""
    kept = [k for k in range(len(factor.labels)) if k != without]
    return Coding([factor.names[k] for k in kept], indicated=kept)


def contrast_coding(name: str, factor: Factor, chosen: Any) -> Coding:
    """Return a factor's coding by the `chosen` contrasts, or else C()'s, or else R's default.

    `chosen` can be a name in `NAMES`, a matrix, a vector, a function of the number of levels, a
    `Treatment`, a `Leading`, or None. `name` is the variable's name, for errors.
    """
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
        if isinstance(inner, str) and inner == "contr.sdif":
            full_coding = _successive_differences([str(k + 1) for k in range(levels)])
        else:
            full_coding = contrast_coding(name, factor, inner)
        return _resized(name, full_coding, levels, chosen.count or levels - 1)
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
    if chosen == "contr.sdif":
        return _successive_differences(factor.names)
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


def _successive_differences(names: list[str]) -> Coding:
    """Return the coding whose coefficients are each level's mean less that of the level before.

    Column j is a step up by one after level j, less its mean (Venables and Ripley 2002).
    """
    steps = np.tri(len(names), len(names) - 1, -1)
    suffixes = [f"{later}-{earlier}" for earlier, later in pairwise(names)]
    return Coding(suffixes, steps - steps.mean(axis=0))


def _resized(name: str, coding: Coding, levels: int, count: int) -> Coding:
    """Return a coding cut or extended to `count` columns.

    The columns that are added are orthogonal to the others and to a constant.
    """
    if count >= levels:
        raise DataError(f"{name} has {levels} levels, so how.many can be at most {levels - 1}.")
    if coding.matrix is None:
        return Coding(coding.suffixes[:count], indicated=(coding.indicated or [])[:count])
    matrix, suffixes = coding.matrix, coding.suffixes
    if (width := len(suffixes)) < count:
        spanned = np.column_stack([np.ones(levels), matrix])
        if np.linalg.matrix_rank(spanned) <= width:
            raise DataError(
                f"The contrasts for {name} are constant or repeat each other. Change or drop one."
            )
        matrix = np.hstack([matrix, np.linalg.qr(spanned, mode="complete")[0][:, width + 1 :]])
        numbers = [str(k) for k in range(1, levels)]
        suffixes = numbers if suffixes == numbers[:width] else suffixes + [""] * levels
    return Coding(suffixes[:count], matrix[:, :count])


def _from_matrix(name: str, factor: Factor, contrasts: Any) -> Coding:
    """Return the coding for a user's matrix or vector of contrasts, which has a row per level.

    If a pandas object has labelled rows, they are matched to the levels by those labels.
    """
    levels = len(factor.labels)
    try:
        matrix = np.atleast_1d(doubles(contrasts))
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
    if isinstance(contrasts, pd.DataFrame) and not isinstance(contrasts.columns, pd.RangeIndex):
        suffixes = label_names(contrasts.columns)
    if isinstance(contrasts, pd.DataFrame | pd.Series) and not isinstance(
        contrasts.index, pd.RangeIndex
    ):
        places = match_labels(factor.labels, contrasts.index)
        if (places < 0).any():
            absent = factor.names[int(places.argmin())]
            raise DataError(f"The contrasts for {name} have no row labelled {absent!r}.")
        matrix = matrix[places]
    return Coding(suffixes, matrix)
