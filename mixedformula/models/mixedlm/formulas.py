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
    complete_rows,
    component_from_blocks,
    group_codes,
    group_labels,
    rows_by_group,
    rows_with_nan,
)
from mixedformula.models.mixedlm.patsy_design import PatsyMatrix
from mixedformula.models.mixedlm.patsy_terms import FormulaSide


def frame_of(table: DataTable, columns: list[str], rows: Ints) -> pd.DataFrame:
    """Return some columns on complete rows, indexed from 0, in NumPy's types; text is objects."""
    frame = pd.DataFrame(index=range(len(rows)))
    for name in columns:
        column = as_series(table[name].take(rows).reset_index(drop=True))
        if column.dtype != "category" and column.dtype.kind in "OSU":
            column = column.astype(object)
            if infer_dtype(column) == "boolean":
                column = column.astype(bool)
        frame[name] = column
    return frame


def _single_factor_component(
    name: str, side: FormulaSide, frame: pd.DataFrame, codes: Ints
) -> Component | None:
    """Return the component for a formula of one factor, perhaps times numeric columns, or None.

    This shortcut does without patsy, so its cost does not depend on the number of levels. `codes`
    has each row's group. Any other formula gives None.
    """
    if len(side.terms) != 1 or not all(part.is_plain for part in side.expressions):
        return None
    term = side.expressions
    factors = [part for part in term if part.is_coded or frame[part.column].dtype.kind not in "iuf"]
    # patsy takes a duration for a number.
    if len(factors) != 1 or frame[factors[0].column].dtype.kind == "m":
        return None
    (factor,) = factors
    numeric_columns = [part.column for part in term if part is not factor]
    values = frame[numeric_columns].to_numpy(float).prod(axis=1)
    levels, labels = frame[factor.column].factorize(sort=True)
    # There is an effect for each combination of a group and a level that occurs.
    cells, places = np.unique(codes.astype(np.int64) * len(labels) + levels, return_inverse=True)
    matrix = sparse.csr_array((side.multipliers[0] * values, places, np.arange(len(codes) + 1)))
    written = [(part.text, part is factor) for part in term]
    texts = [
        ":".join(f"{text}[{label}]" if is_factor else text for text, is_factor in written)
        for label in labels.tolist()
    ]
    return Component(name, matrix, cells // len(labels), [texts[k] for k in cells % len(labels)])


def _component(name: str, side: FormulaSide, frame: pd.DataFrame, codes: Ints) -> Component:
    """Return the variance component for one formula of `vc_formula`; `codes` has each row's group.

    As in statsmodels, levels and transformations such as centring are learned within each group.
    """
    if component := _single_factor_component(name, side, frame, codes):
        return component
    rows = rows_by_group(codes)
    first_group = PatsyMatrix(side, frame.iloc[rows[0]])
    if first_group.has_levels or any(expression.learns for expression in side.expressions):
        by_group = (PatsyMatrix(side, frame.iloc[group]) for group in rows)
        blocks, labels = zip(*((matrix.values, matrix.names) for matrix in by_group), strict=True)
        return component_from_blocks(name, blocks, labels, rows, len(codes))
    whole = PatsyMatrix(side, frame)
    blocks = tuple(whole.values[group] for group in rows)
    return component_from_blocks(name, blocks, [whole.names] * len(rows), rows, len(codes))


def _without_unused_categories(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a frame whose categorical columns have only the categories that occur."""
    pruned = frame.copy(deep=False)
    for name, column in frame.items():
        if column.dtype == "category":
            pruned[name] = column.cat.remove_unused_categories()
    return pruned


def _parse_sides(
    formula: Any, re_formula: Any, vc_formula: Any, table: DataTable
) -> dict[str, FormulaSide]:
    """Parse and check all the formulas, and return their sides by the names that messages use.

    The order is the response, the fixed effects, the correlated random effects, and then the
    variance components sorted by name.
    """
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
    if vc_formula:
        texts |= {f"vc_formula[{name!r}]": vc_formula[name] for name in sorted(vc_formula)}
    return {name: FormulaSide.of(name, text, table) for name, text in texts.items()}


def _subset_rows(table: DataTable, subset: Any) -> Ints:
    """Return the positions of the rows that `subset` selects, or of all rows if it is None."""
    positions = pd.Series(np.arange(len(table.index)), table.index)
    subset = private_copy(subset)  # in pandas' types, where a masked or null flag is not true
    try:
        return (positions if subset is None else positions.loc[subset]).to_numpy()
    except (LookupError, TypeError, pd.errors.IndexingError) as error:
        raise DataError(f"subset must be a mask, or labels of the data's index: {error}") from None


def _fixed_part_for_lmer(side: FormulaSide, frame: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    """Return the text of the fixed effects, and their columns prepared for `lmer`.

    Factors keep Python's order of levels, and none is ordered, so that `lmer` codes them as patsy
    did.
    """
    columns = {
        name: pd.Categorical(column, ordered=False)
        if column.dtype.kind == "O"
        else column.to_numpy()
        for name, column in frame[side.columns].items()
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
) -> tuple[Arrays, PatsyMatrix]:
    """Check the arguments of `from_formula`, and return the model's arrays.

    The fixed effects' PatsyMatrix is returned too, for predictions on new data.
    """
    table = snapshot(data)
    sides = _parse_sides(formula, re_formula, vc_formula, table)
    if isinstance(groups, str) and groups not in table:
        raise DataError(f"groups= takes a column's name or an array. {table.absence(groups)}")
    labels = group_labels(table[groups] if isinstance(groups, str) else groups, len(table.index))
    columns = list(dict.fromkeys(name for side in sides.values() for name in side.columns))
    rows = _subset_rows(table, subset)
    nan_rows = {f"The column {name}": table[name].isna().to_numpy()[rows] for name in columns}
    rows = rows[complete_rows(nan_rows | {"groups": labels.isna().to_numpy()[rows]}, missing)]
    frame = frame_of(table, columns, rows)
    codes, levels = group_codes(labels.iloc[rows])
    # Among the fixed or the correlated effects, an unused category would give a column of zeros.
    pruned = _without_unused_categories(frame)
    y, fixed, random = (PatsyMatrix(side, pruned) for side in list(sides.values())[:3])
    named = zip(sorted(vc_formula or ()), list(sides.values())[3:], strict=True)
    components = [_component(str(name), side, frame, codes) for name, side in named]
    if y.values.shape[1] != 1:
        raise DataError("The response must be one column of numbers. Convert it.")
    matrices = [
        y.values,
        fixed.values,
        random.values,
        *(component.matrix for component in components),
    ]
    for name, values in zip(sides, matrices, strict=True):
        if n_nan := rows_with_nan(name, values).sum():
            raise DataError(
                f"A term of {name} is NaN in {n_nan} rows. Leave them out with subset=."
            )
    group = groups if isinstance(groups, str) else "Group"
    names = [group if name == "Intercept" else name for name in random.names]
    arrays = Arrays(
        y=y.values[:, 0],
        X=fixed.values,
        random=random.values,
        codes=codes,
        groups=levels,
        components=components,
        index=table.index[rows],
        response=y.names[0],
        group_name=group,
        fixed_names=fixed.names,
        random_names=names,
        random_labels=names,
        fixed_formula=_fixed_part_for_lmer(fixed.side, pruned),
    )
    return arrays, fixed
