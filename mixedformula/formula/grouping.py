"""Grouping factors, as integer codes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mixedformula._types import Ints
from mixedformula.formula.data.values import (
    Factor,
    crossed,
    joined_names,
    label_names,
    match_labels,
)


@dataclass(frozen=True, eq=False)
class Grouping:
    """The combinations of one or more factors that occur.

    Attributes
    ----------
    codes : ndarray of shape (n,)
        Each row's level.
    factor_labels : list of pandas.Index
        Each factor's labels.
    parts : list of ndarray
        For each factor, its code in each level.
    """

    name: str
    codes: Ints
    factor_labels: list[pd.Index]
    parts: list[Ints]

    @classmethod
    def of(cls, name: str, factors: list[Factor]) -> "Grouping":
        """Cross factors that have no missing values and no unused levels."""
        labels = [factor.labels for factor in factors]
        if len(factors) == 1:
            return cls(name, factors[0].codes, labels, [np.arange(len(labels[0]), dtype=np.int64)])
        codes, parts = crossed(factors)
        return cls(name, codes, labels, parts)

    @property
    def n_levels(self) -> int:
        """The number of levels."""
        return len(self.parts[0])

    @cached_property
    def level_names(self) -> list[str]:
        """R's text for each level."""
        return joined_names([label_names(labels) for labels in self.factor_labels], self.parts, ":")

    @property
    def labels(self) -> pd.Index:
        """The data's own labels; for a combination, R's text."""
        return self.factor_labels[0] if len(self.parts) == 1 else pd.Index(self.level_names)

    def codes_of(self, factors: list[Factor]) -> Ints:
        """The level of each row of new factors, or -1 where it is new or missing."""
        both = [
            Factor(
                np.concatenate([part, own.recoded(match_labels(own.labels, known), known).codes]),
                known,
            )
            for own, known, part in zip(factors, self.factor_labels, self.parts, strict=True)
        ]
        codes = crossed(both)[0]
        level = np.full(codes.max() + 2, -1, dtype=np.int64)
        level[codes[: self.n_levels]] = np.arange(self.n_levels)
        return level[codes[self.n_levels :]]
