"""Reading the argument `VarCorr` of `makeLmer` and `makeGlmer`, and checking its matrices."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from mixedformula._types import Floats
from mixedformula.covariance import Structure, make_structure
from mixedformula.covariance.base import triangular_root
from mixedformula.errors import MixedFormulaError
from mixedformula.formula import Design, RandomTerm
from mixedformula.formula.data import float_array, numbers
from mixedformula.inference.conditional_modes import term_names, terms_by_group
from mixedformula.report import TermCovariance

# Correlations, and the eigenvalues of their matrix, may be wrong by this much through rounding.
_ROUNDING = 1e-8


def assumed_covariances(design: Design, VarCorr: Any) -> list[TermCovariance]:
    """Return each random term's covariance matrix, from any form that a user may give."""
    matrices: dict[int, Floats] = {}
    for label, positions, value in _entries(design, VarCorr):
        terms = [design.terms[k] for k in positions]
        matrix = _covariance(label, value, terms)
        edges = np.cumsum([0, *(len(term.columns) for term in terms)])
        blocks = [matrix[start:stop, start:stop] for start, stop in pairwise(edges)]
        if not np.array_equal(block_diag(*blocks), matrix):
            raise MixedFormulaError(
                f"{label} has a correlation between the terms {_listing(terms)}, which the formula "
                "makes independent. Leave the correlation out, or join them in one term."
            )
        matrices.update(zip(positions, blocks, strict=True))
    names = term_names(design)
    return [_with_structure(names[k], term, matrices[k]) for k, term in enumerate(design.terms)]


def covariance_root(covariance: Floats) -> Floats:
    """Return the lower-triangular root of a covariance matrix, which may be singular."""
    values, vectors = np.linalg.eigh(_correlations(covariance))
    return triangular_root(np.sqrt(covariance.diagonal()[:, None] * values.clip(min=0)) * vectors)


def _listing(terms: Sequence[RandomTerm]) -> str:
    """Return some terms as a formula has them, for a message."""
    return " + ".join(term.bar.text for term in terms)


def _entries(design: Design, VarCorr: Any) -> list[tuple[str, list[int], Any]]:
    """Return each entry of `VarCorr`: its name in messages, its terms' positions, and its value."""
    names = term_names(design)
    by_term = {name: [k] for k, name in enumerate(names)}
    # The effects of one grouping factor go in the order of the formula, which lme4's may reverse.
    typed_order = [design.formula.bars.index(term.bar) for term in design.terms]
    by_group = {
        name: sorted(positions, key=typed_order.__getitem__)
        for name, positions in terms_by_group(design).items()
    }
    if isinstance(VarCorr, Mapping):
        for positions in (by_term, by_group):
            if set(VarCorr) == set(positions):
                return [(f"VarCorr[{key!r}]", positions[key], VarCorr[key]) for key in positions]
    is_list = isinstance(VarCorr, list | tuple) and len(VarCorr) == len(names)
    if is_list and len(by_group) == 1 and not any(map(_is_row, VarCorr)):
        (in_order,) = by_group.values()
        return [(f"VarCorr[{j}]", [k], VarCorr[j]) for j, k in enumerate(in_order)]
    if is_list and len(by_group) > 1 and typed_order == sorted(typed_order):
        return [(f"VarCorr[{k}]", [k], value) for k, value in enumerate(VarCorr)]
    is_one_entry = not isinstance(VarCorr, Mapping) or "sd" in VarCorr
    if is_one_entry and len(by_group) == 1:
        (in_order,) = by_group.values()
        return [("VarCorr", in_order, VarCorr)]
    example = ", ".join(f"{name!r}: ..." for name in by_group)
    reason = " A list is ambiguous, since lme4 would reorder these terms." if is_list else ""
    raise MixedFormulaError(
        f"VarCorr must have one entry for each grouping factor, as in {{{example}}}. An entry is a "
        f"variance, a covariance matrix, or {{'sd': ..., 'cor': ...}}.{reason}"
    )


def _is_row(item: Any) -> bool:
    """Return whether an item of a list is a row of one matrix, and not a term's covariance."""
    return isinstance(item, list | tuple | np.ndarray) and np.array(item, object).ndim == 1


def _covariance(label: str, value: Any, terms: list[RandomTerm]) -> Floats:
    """Return the checked covariance matrix of the effects of some terms, from one entry."""
    columns = [column for term in terms for column in term.columns]
    if isinstance(value, Mapping):
        return _from_sds(label, value, columns, terms[0].bar.structure_class.is_serial)
    matrix = _square(label, value, columns)
    variances = matrix.diagonal()
    if (variances < 0).any():
        raise MixedFormulaError(
            f"{label} gives {columns[variances.argmin()]} the negative variance "
            f"{variances.min():g}. A variance is a squared standard deviation."
        )
    if matrix[variances == 0].any() or matrix[:, variances == 0].any():
        raise MixedFormulaError(
            f"{label} has a covariance for an effect whose variance is 0. Make that 0 too."
        )
    _check_correlations(label, _correlations(matrix), columns)
    return (matrix + matrix.T) / 2


def _from_sds(label: str, entry: Mapping[str, Any], columns: list[str], is_serial: bool) -> Floats:
    """Return the covariance matrix for ``{"sd": ..., "cor": ...}``.

    A single correlation is that of every pair of effects, or if `is_serial` that of neighbours.
    """
    if not {"sd"} <= set(entry) <= {"sd", "cor"}:
        raise MixedFormulaError(
            f"{label} must have the key 'sd', and may have 'cor', but has "
            f"{', '.join(map(repr, entry)) or 'none'}."
        )
    sds, size = entry["sd"], len(columns)
    if isinstance(sds, Mapping | pd.Series):
        _check_names(f"{label}['sd']", list(sds.keys()), columns)
        sds = [sds[column] for column in columns]
    sds = numbers(f"{label}['sd'], for {', '.join(columns)},", sds, size)
    if (sds < 0).any():
        raise MixedFormulaError(f"{label}['sd'] must not be negative, but has {sds.min():g}.")
    if size == 1 and "cor" in entry:
        raise MixedFormulaError(f"{label} is for one effect, which has no 'cor'. Leave that out.")
    label, correlation = f"{label}['cor']", entry.get("cor", 0.0)
    if float_array(label, correlation, None).size == 1:
        lags = np.abs(np.arange(size) - np.arange(size)[:, None])
        matrix = numbers(label, np.ravel(correlation), 1) ** (lags if is_serial else lags > 0)
    else:
        matrix = _square(label, correlation, columns)
        if np.abs(matrix.diagonal() - 1).max() > _ROUNDING:
            raise MixedFormulaError(f"{label} is a correlation matrix, so its diagonal must be 1.")
    _check_correlations(label, matrix, columns)
    return (matrix + matrix.T) / 2 * np.outer(sds, sds)


def _square(label: str, value: Any, columns: list[str]) -> Floats:
    """Return a finite matrix with a row and column for each effect; a DataFrame goes by name."""
    size = len(columns)
    if isinstance(value, pd.DataFrame) and not isinstance(value.columns, pd.RangeIndex):
        _check_names(label, list(value.columns), columns)
        _check_names(label, list(value.index), columns)
        value = value.loc[columns, columns]
    matrix = float_array(label, value, None)
    if matrix.size == size == 1:
        matrix = matrix.reshape(1, 1)
    if matrix.shape != (size, size):
        expected = "one variance" if size == 1 else f"a {size} x {size} matrix"
        actual = "is one number" if matrix.ndim == 0 else f"has shape {matrix.shape}"
        raise MixedFormulaError(
            f"{label} must be {expected}, for {', '.join(columns)}, but {actual}. Standard "
            "deviations and a correlation are written as {'sd': [...], 'cor': ...}."
        )
    if not np.isfinite(matrix).all():
        raise MixedFormulaError(f"{label} must be finite, but is {matrix.tolist()}.")
    return matrix


def _check_names(label: str, names: list[Any], columns: list[str]) -> None:
    """Raise an error unless `names` are those of the effects, in any order."""
    if len(names) != len(columns) or set(names) != set(columns):
        raise MixedFormulaError(f"{label} must name just the effects {columns}, not {names}.")


def _correlations(covariance: Floats) -> Floats:
    """Return the correlation matrix, with zeros for an effect that has no variance."""
    sds = np.sqrt(covariance.diagonal())
    sds[sds == 0] = 1.0
    return covariance / np.outer(sds, sds)


def _check_correlations(label: str, matrix: Floats, columns: list[str]) -> None:
    """Raise an error unless a matrix of correlations is symmetric and positive semi-definite."""
    if np.abs(matrix - matrix.T).max() > _ROUNDING:
        raise MixedFormulaError(f"{label} is not symmetric. Fill in both of its triangles alike.")
    i, j = np.unravel_index(np.abs(matrix).argmax(), matrix.shape)
    if abs(matrix[i, j]) > 1 + _ROUNDING:
        raise MixedFormulaError(
            f"{label} makes the correlation of {columns[i]} and {columns[j]} {matrix[i, j]:.3g}, "
            "but a correlation is between -1 and 1. A covariance is the correlation times the two "
            "standard deviations."
        )
    if np.linalg.eigvalsh(matrix)[0] < -_ROUNDING:
        raise MixedFormulaError(
            f"{label} is not positive semi-definite: no effects can have all these correlations "
            "at once. Move them toward zero."
        )


def _with_structure(name: str, term: RandomTerm, covariance: Floats) -> TermCovariance:
    """Return a term's covariance for printing; raise an error if its structure cannot have it."""
    structure = make_structure(term.bar.structure, len(term.columns), term.bar.hom)
    if structure.is_general:
        return TermCovariance(name, term.columns, covariance, structure, None)
    theta = _structured_theta(structure, covariance)
    factor, sds = structure.factor(theta), np.sqrt(covariance.diagonal())
    if not (np.abs(factor @ factor.T - covariance) <= _ROUNDING * np.outer(sds, sds)).all():
        spread = "one standard deviation" if structure.hom else "any standard deviations"
        dependence = "one correlation parameter" if structure.has_correlations else "no correlation"
        raise MixedFormulaError(
            f"The covariance in VarCorr does not have the structure of {term.bar.text}, which has "
            f"{spread} and {dependence}. Change the values, or the term."
        )
    return TermCovariance(name, term.columns, covariance, structure, structure.correlation(theta))


def _structured_theta(structure: Structure, covariance: Floats) -> Floats:
    """Return the SDs, and any correlation of neighbours, that a structure takes from a matrix."""
    sds = np.sqrt(covariance.diagonal())
    theta = sds[:1] if structure.hom else sds
    if not structure.has_correlations:
        return theta
    neighbours = _correlations(covariance).diagonal(1)
    rho = neighbours[np.abs(neighbours).argmax()]
    return np.append(theta, np.clip(rho, structure.lower[-1], structure.upper[-1]))
