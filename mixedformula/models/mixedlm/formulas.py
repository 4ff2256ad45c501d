"""From statsmodels' formulas to a `MixedLM`'s arrays."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype
from scipy import sparse

from mixedformula._types import Ints
from mixedformula.errors import DataError, FormulaError
from mixedformula.formula import DataTable, snapshot
from mixedformula.formula.data import as_series, private_copy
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
from mixedformula.models.mixedlm.patsy_design import Matrix, Side


def frame_of(table: DataTable, columns: list[str], rows: Ints) -> pd.DataFrame:
    """Some columns on complete rows, numbered from 0, in NumPy's types; text is objects."""
    frame = pd.DataFrame(index=range(len(rows)))
    for name in columns:
        column = as_series(table[name].take(rows).reset_index(drop=True))
        if column.dtype != "category" and column.dtype.kind in "OSU":
            column = column.astype(object)
            column = column.astype(bool) if infer_dtype(column) == "boolean" else column
        frame[name] = column
    return frame


def _by_level(name: str, side: Side, frame: pd.DataFrame, codes: Ints) -> Component | None:
    """For one factor, perhaps times numbers, at a cost that does not depend on its levels."""
    if len(side.terms) != 1 or not all(part.is_plain for part in side.expressions):
        return None
    term = side.expressions
    factors = [part for part in term if part.is_coded or frame[part.column].dtype.kind not in "iuf"]
    # patsy takes a duration for a number.
    if len(factors) != 1 or frame[factors[0].column].dtype.kind == "m":
        return None
    (factor,) = factors
    values = (
        frame[[part.column for part in term if part is not factor]].to_numpy(float).prod(axis=1)
    )
    levels, labels = frame[factor.column].factorize(sort=True)
    cells, places = np.unique(codes.astype(np.int64) * len(labels) + levels, return_inverse=True)
    matrix = sparse.csr_array((side.multipliers[0] * values, places, np.arange(len(codes) + 1)))
    written = [(part.text, part is factor) for part in term]
    texts = [
        ":".join(f"{text}[{label}]" if is_factor else text for text, is_factor in written)
        for label in labels.tolist()
    ]
    return Component(name, matrix, cells // len(labels), [texts[k] for k in cells % len(labels)])


def _component(name: str, side: Side, frame: pd.DataFrame, codes: Ints) -> Component:
    """As in statsmodels, each group has its own levels and its own centring."""
    if component := _by_level(name, side, frame, codes):
        return component
    rows = rows_by_group(codes)
    first = side.matrix(frame.iloc[rows[0]])
    if first.has_levels or any(expression.learns for expression in side.expressions):
        each = (side.matrix(frame.iloc[group]) for group in rows)
        blocks, labels = zip(*((matrix.values, matrix.names) for matrix in each), strict=True)
        return from_blocks(name, blocks, labels, rows, len(codes))
    whole = side.matrix(frame)
    blocks = tuple(whole.values[group] for group in rows)
    return from_blocks(name, blocks, [whole.names] * len(rows), rows, len(codes))


def _without_unused_categories(frame: pd.DataFrame) -> pd.DataFrame:
    """Among the fixed or the correlated effects, they would give columns of zeros."""
    pruned = frame.copy(deep=False)
    for name, column in frame.items():
        if column.dtype == "category":
            pruned[name] = column.cat.remove_unused_categories()
    return pruned


def _sides(formula: Any, re_formula: Any, vc_formula: Any, table: DataTable) -> dict[str, Side]:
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


def _subset(table: DataTable, subset: Any) -> Ints:
    positions = pd.Series(np.arange(len(table.index)), table.index)
    subset = private_copy(subset)  # in pandas' types, where a masked or null flag is not true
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
    rows = _subset(table, subset)
    gaps = {f"The column {name}": table[name].isna().to_numpy()[rows] for name in columns}
    rows = rows[complete_rows(gaps | {"groups": labels.isna().to_numpy()[rows]}, missing)]
    frame, (codes, levels) = frame_of(table, columns, rows), coded(labels.iloc[rows])
    pruned = _without_unused_categories(frame)
    y, fixed, random = (side.matrix(pruned) for side in list(sides.values())[:3])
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
        _as_r_reads(fixed.side, pruned),
    )
    return arrays, fixed
