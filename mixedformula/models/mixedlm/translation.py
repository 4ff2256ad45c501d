"""A `MixedLM`'s arrays as a formula and a data frame for `lmer`, and the way back."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mixedformula._types import Floats, Ints
from mixedformula.formula.syntax.deparse import deparse
from mixedformula.formula.syntax.tree import Name
from mixedformula.models.mixedlm.arrays import Arrays, Component

# Up to this many overlapping columns in a group make a term with that many effects.
_WIDEST = 8


@dataclass(frozen=True)
class TranslatedTerm:
    """One term of the formula, and the model's effects that it has.

    Attributes
    ----------
    effects, levels, columns : ndarray
        Each effect's position among the model's, and its level and column in the term.
    variances : ndarray
        The position in the model's template, `cov_re` and then `vcomp`, of each column.
    overlapping : sparse matrix, optional
        Its true columns of Z, where a row is in several levels; the formula then has a stand-in.
    """

    text: str
    effects: Ints
    levels: Ints
    columns: Ints
    variances: Ints
    overlapping: sparse.csr_array | None = None


class Translation:
    """The formula, its data and its terms; `blocks` are the random columns that may correlate.

    The model's effects are those of `exog_re` group by group, and then each component's.
    With `terms`, the fixed part is as the user wrote it, and else a sum of its columns.
    """

    def __init__(self, arrays: Arrays, blocks: Sequence[Ints], terms: bool = False) -> None:
        self.arrays, self.blocks = arrays, blocks
        self.data: dict[str, Any] = {}
        fixed = None
        if terms and arrays.written:
            fixed, self.data = arrays.written[0], {k: v.array for k, v in arrays.written[1].items()}
        response = self._add(arrays.response, arrays.y)
        fixed = fixed or self._sum(arrays.fixed_names, arrays.X)
        self.group = self._add(arrays.group, pd.Categorical.from_codes(arrays.codes, arrays.groups))
        self.parts = [self._correlated(block) for block in blocks]
        first = len(arrays.groups) * len(arrays.random_names)
        for k, component in enumerate(arrays.components):
            self.parts.append(self._component(component, first, len(arrays.random_names) + k))
            first += len(component.owners)
        self.size = first
        self.formula = f"{response} ~ {' + '.join([fixed, *(part.text for part in self.parts)])}"

    def frame(self) -> pd.DataFrame:
        """The data."""
        return pd.DataFrame(self.data, index=self.arrays.index)

    def _add(self, name: str, values: Any, reuse: bool = False) -> str:
        """Store a column under a name that is free, and return that as a formula has it."""
        # Very many long names would pass the formula's limit.
        long = len(name) * len(self.arrays.fixed_names) > 12_000
        name = f"x{len(self.data)}" if long or name in ("", ".") else re.sub(r"[`\\\s]+", " ", name)
        while name in self.data and not (reuse and np.array_equal(self.data[name], values)):
            name += "_"
        self.data[name] = values
        return deparse(Name(name))

    def _sum(self, names: Sequence[str], columns: Floats, reuse: bool = False) -> str:
        constant = bool(len(names)) and bool((columns[:, 0] == 1).all())
        pairs = list(zip(names, columns.T, strict=True))[constant:]
        return " + ".join([str(int(constant)), *(self._add(*pair, reuse) for pair in pairs)])

    def _correlated(self, block: Ints) -> TranslatedTerm:
        arrays = self.arrays
        names = [arrays.random_names[j] for j in block]
        left = self._sum(names, arrays.random[:, block], reuse=len(set(names)) == len(names))
        places = np.arange(len(arrays.groups) * len(block), dtype=np.int64)
        levels, columns = np.divmod(places, len(block))
        effects = levels * len(arrays.random_names) + block[columns]
        return TranslatedTerm(f"({left} | {self.group})", effects, levels, columns, block)

    def _component(self, component: Component, first: int, variance: int) -> TranslatedTerm:
        matrix, owners = component.matrix.copy(), component.owners
        matrix.eliminate_zeros()
        in_a_row, sizes = np.diff(matrix.indptr), np.bincount(owners)
        if in_a_row.max() == 1 or sizes.max() > _WIDEST or len(self.arrays.groups) == 1:
            return self._by_level(component, matrix, first, variance)
        columns = np.arange(len(owners)) - np.searchsorted(owners, owners)
        values = (matrix @ sparse.csr_array(np.eye(sizes.max())[columns])).toarray()
        names = [self._add(f"{component.name}{j + 1}", own) for j, own in enumerate(values.T)]
        text = f"diag(0 + {' + '.join(names)} | {self.group}, hom = TRUE)"
        effects = first + np.arange(len(owners), dtype=np.int64)
        return TranslatedTerm(text, effects, owners, columns, np.full(len(names), variance))

    def _by_level(
        self, component: Component, matrix: Any, first: int, variance: int
    ) -> TranslatedTerm:
        """Each column that is not all zero is a level of a grouping factor."""
        arrays, in_a_row = self.arrays, np.diff(matrix.indptr)
        used, places = np.unique(matrix.indices, return_inverse=True)
        # A row with no effect adds nothing, at a level of its own group if there is one.
        codes = np.searchsorted(component.owners[used], arrays.codes).clip(max=len(used) - 1)
        codes[in_a_row > 0] = places[matrix.indptr[:-1][in_a_row > 0]]
        overlapping = matrix[:, used] if in_a_row.max() > 1 else None
        values = matrix @ np.ones(matrix.shape[1])
        if overlapping is not None:  # the stand-in has each row's own variance
            values = np.sqrt(matrix.multiply(matrix) @ np.ones(matrix.shape[1]))
        groups = arrays.groups.tolist()
        labels = pd.Index([f"{groups[component.owners[j]]}:{component.labels[j]}" for j in used])
        labels = labels if labels.is_unique else pd.RangeIndex(len(used))
        factor = self._add(component.name, pd.Categorical.from_codes(codes, labels))
        plain = overlapping is None and (values == 1).all()
        left = "1" if plain else f"0 + {self._add(f'{component.name}_z', values)}"
        levels = np.arange(len(used))
        return TranslatedTerm(
            f"({left} | {factor})",
            first + used.astype(np.int64),
            levels,
            0 * levels,
            np.array([variance]),
            overlapping,
        )
