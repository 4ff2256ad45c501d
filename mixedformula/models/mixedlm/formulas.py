"""From statsmodels' formulas to a `MixedLM`'s arrays."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype
from scipy import sparse

from mixedformula._types import Ints
from mixedformula.errors import DataError, FormulaError
from mixedformula.formula import Table, snapshot
from mixedformula.formula.patsy import Matrix, Side
from mixedformula.models.mixedlm.arrays import (
    Arrays,
    Component,
    coded,
    complete_rows,
    from_blocks,
    gaps_in,
    group_labels,
    rows_by_group,
)


def frame_of(table: Table, columns: list[str]) -> pd.DataFrame:
    """Some columns, numbered from 0, in NumPy's types; text is objects."""
    found = {}
    for name in columns:
        column = table[name].reset_index(drop=True)
        if column.dtype.kind in "iuf" and not isinstance(column.dtype, np.dtype):
            column = column.astype(float if column.hasnans else column.dtype.numpy_dtype)
        elif column.dtype != "category" and column.dtype.kind in "bOU":
            column = column.astype(object)
        found[name] = column
    return pd.DataFrame(found, index=range(len(table.index)))


def retyped(rows: pd.DataFrame, kinds: Collection[str] = ("boolean",)) -> pd.DataFrame:
    """Complete rows, with the columns of objects that are of some kinds in their own types."""
    return rows.assign(
        **{k: own.infer_objects() for k, own in rows.items() if infer_dtype(own) in kinds}
    )


_FACTOR = re.compile(r"C\((\w+|Q\([^()]*\)|`[^`]*`)\)|[\w ]+")
_LEARNS = re.compile(r"\b(C|bs|center|standardize|scale|mean|median|std)\(")


def _by_level(name: str, side: Side, frame: pd.DataFrame, codes: Ints) -> Component | None:
    """For one factor, perhaps times numbers, at a cost that does not depend on its levels."""
    term = side.terms[0] if len(side.terms) == 1 else []
    found = {own: _FACTOR.fullmatch(own) for own in term}
    factors = {
        own: m[1] or own
        for own, m in found.items()
        if m and (m[1] or frame[own].dtype.kind in "bO")
    }
    if len(factors) != 1:
        return None
    ((factor, column),), values = factors.items(), np.ones(len(codes))
    if others := [own for own in term if own != factor]:
        if not all(found[own] for own in others):
            return None
        values = frame[others].to_numpy(float).prod(axis=1)
    column = column if column in frame else next(k for k in side.columns if k not in others)
    levels, labels = frame[column].factorize(sort=True)
    cells, places = np.unique(codes.astype(np.int64) * len(labels) + levels, return_inverse=True)
    matrix = sparse.csr_array((values, places, np.arange(len(codes) + 1)))
    texts = [
        ":".join(f"{own}[{k}]" if own == factor else own for own in term) for k in labels.tolist()
    ]
    return Component(name, matrix, cells // len(labels), [texts[k] for k in cells % len(labels)])


def _component(name: str, side: Side, frame: pd.DataFrame, codes: Ints) -> Component:
    """As in statsmodels, each group has its own levels and its own centring."""
    if component := _by_level(name, side, frame, codes):
        return component
    rows = rows_by_group(codes)
    if _LEARNS.search(side.text) or any(frame[own].dtype.kind in "bO" for own in side.columns):
        each = [side.matrix(frame.iloc[own]) for own in rows]
        blocks, labels = [own.values for own in each], [own.names for own in each]
    else:
        whole = side.matrix(frame)
        blocks, labels = [whole.values[own] for own in rows], [whole.names] * len(rows)
    return from_blocks(name, blocks, labels, rows, len(codes))


def _sides(formula: Any, re_formula: Any, vc_formula: Any, table: Table) -> dict[str, Side]:
    if not isinstance(formula, str) or not all(formula.partition("~")):
        raise FormulaError(f"formula must be text such as 'y ~ x', not {formula!r}.")
    if re.search(r"\([^()]*\|[^()]*\)", formula) and "I(" not in formula:
        raise FormulaError("A formula with random terms such as (1 | g) is for lmer(). Use that.")
    if not isinstance(vc_formula, Mapping | None):
        raise FormulaError("vc_formula must be a dict, such as {'a': '0 + C(a)'}.")
    left, _, right = formula.partition("~")
    if re_formula is None:
        re_formula = "0" if vc_formula else "1"
    texts = {"the response": f"0 + {left}", "formula": right, "re_formula": re_formula}
    texts |= {f"vc_formula[{k!r}]": vc_formula[k] for k in sorted(vc_formula)} if vc_formula else {}
    return {name: Side.of(name, text, table) for name, text in texts.items()}


def _subset(table: Table, subset: Any) -> Ints:
    positions = pd.Series(np.arange(len(table.index)), table.index)
    try:
        return (positions if subset is None else positions.loc[subset]).to_numpy()
    except (LookupError, TypeError, pd.errors.IndexingError) as error:
        raise DataError(f"subset must be a mask, or labels of the data's index: {error}") from None


def _as_r_reads(side: Side, frame: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    """The fixed part's text and columns, with levels in Python's order and none of them ordered."""
    columns = {
        name: pd.Categorical(own, ordered=False) if own.dtype.kind == "O" else own.to_numpy()
        for name, own in frame[side.columns].items()
    }
    return side.text, pd.DataFrame(columns, index=range(len(frame)))


def from_formulas(
    formula: Any,
    data: Any,
    groups: Any,
    re_formula: Any,
    vc_formula: Any,
    subset: Any,
    missing: Any,
) -> tuple[Arrays, Matrix]:
    """Check the arguments of `from_formula`; also return the recipe of the fixed effects."""
    table = snapshot(data)
    sides = _sides(formula, re_formula, vc_formula, table)
    if isinstance(groups, str) and groups not in table:
        raise DataError(f"groups= takes a column's name or an array. {table.absence(groups)}")
    labels = group_labels(table[groups] if isinstance(groups, str) else groups, len(table.index))
    columns = list(dict.fromkeys(name for side in sides.values() for name in side.columns))
    frame, rows = frame_of(table, columns), _subset(table, subset)
    gaps = {f"The column {name}": frame[name].isna().to_numpy()[rows] for name in columns}
    rows = rows[complete_rows(gaps | {"groups": labels.isna().to_numpy()[rows]}, missing)]
    frame, (codes, levels) = retyped(frame.iloc[rows]), coded(labels.iloc[rows])
    for name in columns:
        if frame[name].dtype == "category":
            frame = frame.assign(**{name: frame[name].cat.remove_unused_categories()})
    y, fixed, random = (side.matrix(frame) for side in list(sides.values())[:3])
    named = zip(sorted(vc_formula or ()), list(sides.values())[3:], strict=True)
    components = [_component(str(name), side, frame, codes) for name, side in named]
    if y.values.shape[1] != 1:
        raise DataError("The response must be one column of numbers. Convert it.")
    made = [y.values, fixed.values, random.values, *(own.matrix for own in components)]
    for name, values in zip(sides, made, strict=True):
        if lost := gaps_in(name, values).sum():
            raise DataError(f"A term of {name} is NaN in {lost} rows. Leave them out with subset=.")
    group = groups if isinstance(groups, str) else "Group"
    names = [group if name == "Intercept" else name for name in random.names]
    response, index = y.names[0], table.index[rows]
    arrays = Arrays(
        y.values[:, 0],
        fixed.values,
        random.values,
        codes,
        levels,
        components,
        index,
        response,
        group,
        fixed.names,
        names,
        names,
        _as_r_reads(fixed.side, frame),
    )
    return arrays, fixed
