"""The reference grid, and the linear functions of beta that are its marginal means.

The grid has a cell for each combination of the predictors' reference values. A marginal mean is
an average of the predictions for some of its cells (Searle, Speed and Milliken 1980).
"""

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

# A grid whose model matrix has more entries than this, 400 MB of them, is refused.
_MOST_ENTRIES = 5e7
# A function that needs less than this share of every dropped column is estimable.
_ESTIMABILITY_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class LinearFunctions:
    """The k linear functions L beta + offset.

    Attributes
    ----------
    labels : DataFrame
        A row that names each function.
    L, offset : ndarray of shapes (k, p) and (k,)
        The coefficients and the constant of each function.
    aliased : ndarray of shape (k, dropped columns)
        What each function would also need of the columns that were dropped from X, relative to
        those columns' sizes.
    """

    labels: pd.DataFrame
    L: Floats
    offset: Floats
    aliased: Floats

    @property
    def estimable(self) -> Bools:
        """Whether each function is the same whichever of the aliased columns were dropped."""
        return np.abs(self.aliased).max(axis=1, initial=0) < _ESTIMABILITY_TOLERANCE

    def combined(self, labels: pd.DataFrame, weights: Floats) -> "LinearFunctions":
        """Return a linear combination of these functions for each row of `weights`."""
        return LinearFunctions(
            labels, weights @ self.L, weights @ self.offset, weights @ self.aliased
        )


def marginal_means(
    design: Design, names: list[str], by: list[str], at: Mapping[str, Any]
) -> tuple[LinearFunctions, list[str]]:
    """Return the marginal means, and the names of the columns that they are averaged over.

    There is a mean for each combination of the columns `names` and `by`, with the first varying
    fastest. `at` replaces the reference values of some columns. A nested factor brings its parents
    along, and has only the combinations that exist.
    """
    values = reference_values(design)
    for name in (*names, *by, *at):
        if name not in values:
            raise DataError(
                f"{name!r} is not a column among the fixed effects, which are "
                f"{', '.join(map(repr, values)) or 'none'}."
            )
    nesting = Nesting(design, values)
    parents = [parent for name in (*names, *by) for parent in nesting.parents.get(name, ())]
    names = [*dict.fromkeys(name for name in (*names, *parents) if name not in by), *by]
    for name, chosen in at.items():
        values[name] = _chosen_values(name, chosen, values[name])
    others = [name for name in values if name not in names]
    grid = _reference_grid(design, {name: values[name] for name in (*reversed(names), *others)})
    # An offset that was an argument enters by its mean.
    offset = np.full(len(grid), design.recipe.offset_mean) if design.recipe.offset else None
    cells = new_design(design, grid, terms=[], offset=offset, aliased=True)
    if cells.missing.any():
        raise DataError(
            "The formula has no value at some points of the reference grid. Change at=."
        )

    n_means = prod(len(values[name]) for name in names)
    weights = nesting.weights(grid).reshape(n_means, -1)
    shown = np.flatnonzero(weights.any(axis=1))
    if not len(shown):
        raise DataError("The data have none of these nested combinations. Change at=.")
    weights = weights[shown] / weights[shown].sum(axis=1, keepdims=True)
    cells_per_mean = weights.shape[1]
    X = np.einsum("ij,ijk->ik", weights, cells.X.reshape(n_means, cells_per_mean, -1)[shown])
    in_offsets = {column.name for column in columns_in(design, design.recipe.fixed.terms.offsets)}
    offsets = np.full(len(shown), design.offset_mean)
    if cells.offset is not None and in_offsets & {*names, *at}:
        offsets = (weights * cells.offset.reshape(n_means, -1)[shown]).sum(axis=1)

    if names:
        labels = grid[names].iloc[shown * cells_per_mean].reset_index(drop=True)
    else:
        labels = pd.DataFrame({"1": ["overall"]})
    # Nested factors are listed first, and their parents last.
    outer = {parent for parents in nesting.parents.values() for parent in parents}
    averaged = [name for name in others if len(values[name]) > 1]
    averaged.sort(key=lambda name: (name in outer) - (name in nesting.parents))
    functions = LinearFunctions(labels, X[:, design.recipe.kept], offsets, _aliased(design, X))
    return functions, averaged


def _chosen_values(name: str, chosen: Any, default: pd.Index) -> pd.Index:
    """Return the values that a user chose for a column, as levels if its `default` ones are."""
    values = label_index(f"at[{name!r}]", chosen)
    if not len(values) or values.hasnans or not values.is_unique:
        raise DataError(f"at[{name!r}] must be one or more different values, none missing.")
    return pd.CategoricalIndex(values, values) if default.dtype == "category" else values


def _reference_grid(design: Design, values: dict[str, pd.Index]) -> pd.DataFrame:
    """Return a row for each combination of the columns' values, with the last varying fastest."""
    sizes = [len(column) for column in values.values()]
    n_cells = prod(sizes)
    if n_cells * len(design.recipe.fixed.names) > _MOST_ENTRIES:
        raise DataError(
            f"The reference grid has {n_cells:,} cells. Use at= to hold some factors at one level."
        )
    codes = np.indices(sizes, np.int64).reshape(len(sizes), n_cells)
    return pd.DataFrame(
        {name: values[name].take(code) for name, code in zip(values, codes, strict=True)},
        index=range(n_cells),
    )


def hidden_interactions(
    design: Design, names: list[str], by: list[str], at: Mapping[str, Any]
) -> list[tuple[str, str]]:
    """Return each pair of a column in `names` and a column, not shown, that it interacts with.

    Differences among such means hold only on average, or at one value of a covariate. A column
    that `at` holds at one value was chosen on purpose, and a nested factor is no interaction.
    """
    interactions = [term for term in design.recipe.fixed.terms.terms if len(term) > 1]
    if not interactions:
        return []
    parents = Nesting(design, reference_values(design)).parents
    shown = {*names, *by, *(name for name, values in at.items() if np.size(values) == 1)}
    shown |= {parent for name in (*names, *by) for parent in parents.get(name, ())}
    pairs = []
    for term in interactions:
        columns = [column.name for column in columns_in(design, term)]
        pairs += [
            (name, other)
            for name, other in product(names, columns)
            if name in columns and other not in shown and name not in parents.get(other, ())
        ]
    return list(dict.fromkeys(pairs))


def _aliased(design: Design, X: Floats) -> Floats:
    """Return how far each row of X is from the relation that ties dropped columns to kept ones.

    X has every column, dropped or not. The result is relative to each dropped column's size.
    """
    kept = design.recipe.kept
    if len(kept) == X.shape[1]:
        return X[:, :0]
    fitted = with_aliased_columns(design)
    norms = np.linalg.norm(fitted[:, kept], axis=0)
    relation = np.linalg.lstsq(fitted[:, kept] / norms, np.delete(fitted, kept, 1), rcond=None)[0]
    sizes = np.abs(np.delete(np.vstack([fitted, X]), kept, 1)).max(axis=0)
    departures = np.delete(X, kept, 1) - X[:, kept] / norms @ relation
    return departures / np.where(sizes > 0, sizes, 1.0)
