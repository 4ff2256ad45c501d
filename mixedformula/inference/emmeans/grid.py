"""The reference grid, and the linear functions of beta that are its marginal means."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from mixedformula._types import Bools, Floats
from mixedformula.errors import DataError
from mixedformula.formula import Design, new_design
from mixedformula.formula.data import label_index
from mixedformula.formula.variables import columns_in, reference_values, with_aliased_columns
from mixedformula.inference.emmeans.nesting import Nesting

_MOST_CELLS = 5e7


@dataclass(frozen=True, eq=False)
class LinearFunctions:
    """Linear functions L beta + offset, each with a row of `labels`.

    `aliased` is what each would also need of the dropped columns, relative to its size.
    """

    labels: pd.DataFrame
    L: Floats
    offset: Floats
    aliased: Floats

    @property
    def estimable(self) -> Bools:
        """Which do not depend on the choice of the dropped columns."""
        return np.abs(self.aliased).max(axis=1, initial=0) < 1e-7

    def combined(self, labels: pd.DataFrame, weights: Floats) -> "LinearFunctions":
        """Linear combinations of these."""
        return LinearFunctions(
            labels, weights @ self.L, weights @ self.offset, weights @ self.aliased
        )


def marginal_means(
    design: Design, names: list[str], by: list[str], at: Mapping[str, Any]
) -> tuple[LinearFunctions, list[str]]:
    """A mean for each combination of `names` and `by`, the first fastest; and what is averaged.

    A nested factor brings its parents, and has only the combinations that exist.
    """
    values = reference_values(design)
    for name in (*names, *by, *at):
        if name not in values:
            raise DataError(
                f"{name!r} is not a column among the fixed effects, which are "
                f"{', '.join(map(repr, values)) or 'none'}."
            )
    nesting = Nesting(design, values)
    parents = [own for name in (*names, *by) for own in nesting.parents.get(name, ())]
    names = [*dict.fromkeys(name for name in (*names, *parents) if name not in by), *by]
    for name, given in at.items():
        own = label_index(f"at[{name!r}]", given)
        if not len(own) or own.hasnans or not own.is_unique:
            raise DataError(f"at[{name!r}] must be one or more different values, none missing.")
        values[name] = pd.CategoricalIndex(own, own) if values[name].dtype == "category" else own
    others = [name for name in values if name not in names]
    order = [*reversed(names), *others]
    sizes = [len(values[name]) for name in order]
    if prod(sizes) * len(design.recipe.fixed.names) > _MOST_CELLS:
        raise DataError(
            f"The reference grid has {prod(sizes):,} cells. "
            "Use at= to hold some factors at one level."
        )
    codes = np.indices(sizes, np.int64).reshape(len(sizes), prod(sizes))
    grid = pd.DataFrame(
        {name: values[name].take(code) for name, code in zip(order, codes, strict=True)},
        index=range(prod(sizes)),
    )
    # An offset that was an argument enters by its mean.
    offset = np.full(len(grid), design.recipe.offset_mean) if design.recipe.offset else None
    cells = new_design(design, grid, terms=[], offset=offset, aliased=True)
    if cells.missing.any():
        raise DataError(
            "The formula has no value at some points of the reference grid. Change at=."
        )
    count = prod(sizes[: len(names)])
    weights = nesting.weights(grid).reshape(count, -1)
    if not len(shown := np.flatnonzero(weights.any(axis=1))):
        raise DataError("The data have none of these nested combinations. Change at=.")
    weights = weights[shown] / weights[shown].sum(axis=1, keepdims=True)
    X = np.einsum("ij,ijk->ik", weights, cells.X.reshape(count, weights.shape[1], -1)[shown])
    named = {column.name for column in columns_in(design, design.recipe.fixed.terms.offsets)}
    offsets = np.full(len(shown), design.offset_mean)
    if cells.offset is not None and named & {*names, *at}:
        offsets = (weights * cells.offset.reshape(count, -1)[shown]).sum(axis=1)
    labels = grid[names].iloc[shown * weights.shape[1]].reset_index(drop=True)
    labels = labels if names else pd.DataFrame({"1": ["overall"]})
    outer = {name for own in nesting.parents.values() for name in own}
    averaged = [name for name in others if len(values[name]) > 1]
    averaged.sort(key=lambda name: (name in outer) - (name in nesting.parents))
    return LinearFunctions(labels, X[:, design.recipe.kept], offsets, _aliased(design, X)), averaged


def hidden_interactions(
    design: Design, names: list[str], by: list[str], at: Mapping[str, Any]
) -> list[tuple[str, str]]:
    """Each column that gets means, paired with each that it interacts with but that is not shown.

    Differences among such means hold only on average, or at one value of a covariate. A column
    that `at` holds at one value was chosen on purpose, and a nested factor is no interaction.
    """
    products = [term for term in design.recipe.fixed.terms.terms if len(term) > 1]
    if not products:
        return []
    parents = Nesting(design, reference_values(design)).parents
    shown = {*names, *by, *(name for name, values in at.items() if np.size(values) == 1)}
    shown |= {parent for name in (*names, *by) for parent in parents.get(name, ())}
    pairs = []
    for term in products:
        columns = [column.name for column in columns_in(design, term)]
        pairs += [
            (name, other)
            for name, other in product(names, columns)
            if name in columns and other not in shown and name not in parents.get(other, ())
        ]
    return list(dict.fromkeys(pairs))


def _aliased(design: Design, X: Floats) -> Floats:
    kept = design.recipe.kept
    if len(kept) == X.shape[1]:
        return X[:, :0]
    full = with_aliased_columns(design)
    norms = np.linalg.norm(full[:, kept], axis=0)
    through = np.linalg.lstsq(full[:, kept] / norms, np.delete(full, kept, 1), rcond=None)[0]
    sizes = np.abs(np.delete(np.vstack([full, X]), kept, 1)).max(axis=0)
    return (np.delete(X, kept, 1) - X[:, kept] / norms @ through) / np.where(sizes > 0, sizes, 1.0)
