"""Fixed factors that are nested in others, whose means are over the combinations that exist."""

import numpy as np
import pandas as pd

from mixedformula._types import Floats
from mixedformula.formula import Design
from mixedformula.formula.data.values import crossed
from mixedformula.formula.grid_columns import columns_in
from mixedformula.inference.emmeans.frequencies import cells_then_rows, observed_factor


class Nesting:
    """The nesting among a design's fixed factors, given each column's reference `values`.

    As in emmeans, a factor is nested in another if the other is in all of its terms and in more,
    or if its level decides the other's.

    Attributes
    ----------
    parents : dict
        For each nested column, the columns that it is nested in.
    """

    def __init__(self, design: Design, values: dict[str, pd.Index]) -> None:
        self._design = design
        fixed = design.recipe.fixed
        terms_with: dict[str, set[int]] = {name: set() for name in values}
        for k, term in enumerate(fixed.terms.terms):
            for column in columns_in(design, [name for name in term if name in fixed.levels]):
                terms_with[column.name].add(k)
        factors = [name for name in values if len(values[name]) > 1 and terms_with[name]]
        self.parents: dict[str, list[str]] = {}
        for name in factors:
            parents = [
                other
                for other in factors
                if terms_with[name] < terms_with[other] or self._decides(name, other)
            ]
            if parents:
                self.parents[name] = parents

    def _decides(self, name: str, other: str) -> bool:
        """Return whether a column has more levels than another, and its level fixes the other's."""
        # Such a pair always has aliased columns.
        if not (self._design.has_rows and self._design.dropped):
            return False
        inner, outer = observed_factor(self._design, name), observed_factor(self._design, other)
        n_combinations = len(crossed([inner, outer])[1][0])
        return len(outer.labels) < len(inner.labels) == n_combinations

    def weights(self, grid: pd.DataFrame) -> Floats:
        """Return a weight for each cell of a full grid: a parent's is shared among its levels.

        A combination of nested levels that the data lack has a weight of zero.
        """
        n_cells = len(grid)
        weights = np.ones(n_cells)
        # Sums do not tell which combinations exist, so a mean that needs a lacking one has none.
        if not self._design.has_rows:
            return weights
        for name, parents in self.parents.items():
            factors = [cells_then_rows(self._design, grid, column) for column in (*parents, name)]
            combinations = crossed(factors)[0]
            exists = np.isin(combinations[:n_cells], combinations[n_cells:])
            parent = crossed(factors[:-1])[0][:n_cells] + 1  # a missing level has the code -1
            share = np.bincount(parent, exists)[parent] / np.bincount(parent)[parent]
            weights *= exists / np.where(exists, share, 1)
        return weights
