"""Fixed factors that are nested in others, whose means are over the combinations that exist."""

import numpy as np
import pandas as pd

from mixedformula._types import Floats
from mixedformula.formula import Design
from mixedformula.formula.data.values import Factor, as_factor, crossed, match_labels
from mixedformula.formula.variables import columns_in, fitted_column
from mixedformula.formula.without_rows import DesignWithoutRows


class Nesting:
    """`parents` maps each nested column to those that it is nested in.

    As in emmeans, it is nested in a factor that is in all of its terms, or that its level decides.
    """

    def __init__(self, design: Design, values: dict[str, pd.Index]) -> None:
        fixed = design.recipe.fixed
        terms = [
            {own.name for own in columns_in(design, filter(fixed.levels.__contains__, term))}
            for term in fixed.terms.terms
        ]
        names = [name for name, own in values.items() if len(own) > 1]
        within = {name: {k for k, own in enumerate(terms) if name in own} for name in names}
        names = [name for name in names if within[name]]
        self.design = design
        self.parents: dict[str, list[str]] = {}
        for name in names:
            own = [k for k in names if within[name] < within[k] or self._decides(name, k)]
            self.parents |= {name: own} if own else {}

    def _seen(self, name: str) -> Factor:
        return as_factor(fitted_column(self.design, name)).used()

    def _decides(self, name: str, other: str) -> bool:
        # Such a pair always has aliased columns.
        if isinstance(self.design, DesignWithoutRows) or not self.design.dropped:
            return False
        inner, outer = self._seen(name), self._seen(other)
        return len(outer.labels) < len(inner.labels) == len(crossed([inner, outer])[1][0])

    def weights(self, grid: pd.DataFrame) -> Floats:
        """For each cell of a full grid: a parent's weight is shared among the levels it has."""
        weights = np.ones(len(grid))
        # Sums do not tell which combinations exist, so a mean that needs a lacking one has none.
        for name, parents in (
            {} if isinstance(self.design, DesignWithoutRows) else self.parents.items()
        ):
            both = []
            for column in (*parents, name):
                seen, own = self._seen(column), grid[column].factorize()
                codes = match_labels(pd.Index(own[1].tolist()), seen.labels)[own[0]]
                both.append(Factor(np.concatenate([codes, seen.codes]), seen.labels))
            cells, outer = crossed(both)[0], crossed(both[:-1])[0][: len(grid)] + 1
            exists = np.isin(cells[: len(grid)], cells[len(grid) :])
            share = np.bincount(outer, exists)[outer] / np.bincount(outer)[outer]
            weights *= exists / np.where(exists, share, 1)
        return weights
