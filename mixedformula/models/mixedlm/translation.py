"""Restating a `MixedLM`'s arrays as a formula and a data frame for `lmer`."""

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

# A component whose columns overlap becomes one diag() term if no group has more columns than this.
_WIDEST = 8
# If the columns' names could add up to more characters than this, short ones replace them, so that
# the formula stays within the parser's limit.
_MOST_CHARACTERS = 12_000


@dataclass(frozen=True)
class TranslatedTerm:
    """One random term of the formula, and which of the `MixedLM`'s effects it holds.

    Attributes
    ----------
    text : str
        The term as the formula has it, such as ``(1 + x | g)``.
    effects, levels, columns : ndarray
        Each effect's position among the `MixedLM`'s effects, and its level and column in the term.
    variances : ndarray
        For each column of the term, the position of its variance on the diagonal of `cov_re`
        followed by `vcomp`.
    overlapping : sparse matrix, optional
        The term's true columns of Z, if a row belongs to several levels. No formula can say that,
        so `text` is then only a placeholder.
    """

    text: str
    effects: Ints
    levels: Ints
    columns: Ints
    variances: Ints
    overlapping: sparse.csr_array | None = None


class Translation:
    """A `MixedLM` as a formula for `lmer`, with the columns of data that the formula reads.

    The `MixedLM`'s effects are numbered with those of `exog_re` first, group by group, and then
    those of each variance component.

    Parameters
    ----------
    arrays : Arrays
        The model's data.
    blocks : list of ndarray
        The sets of columns of `exog_re` whose effects may be correlated. Each becomes a term.
    as_written : bool, default False
        Whether to keep the fixed part as the user wrote it, in place of a sum of its columns.
    """

    def __init__(self, arrays: Arrays, blocks: Sequence[Ints], as_written: bool = False) -> None:
        self.arrays = arrays
        self.blocks = blocks
        self.data: dict[str, Any] = {}
        fixed = None
        if as_written and arrays.fixed_formula:
            fixed, columns = arrays.fixed_formula
            self.data = {name: column.array for name, column in columns.items()}
        response = self._add_column(arrays.response, arrays.y)
        fixed = fixed or self._add_columns(arrays.fixed_names, arrays.X)
        groups = pd.Categorical.from_codes(arrays.codes, arrays.groups)
        self.group = self._add_column(arrays.group_name, groups)
        self.random_terms = [self._correlated_term(block) for block in blocks]
        first = len(arrays.groups) * len(arrays.random_names)
        for k, component in enumerate(arrays.components):
            self.random_terms.append(
                self._component_term(component, first, len(arrays.random_names) + k)
            )
            first += len(component.effect_groups)
        self.n_effects = first
        right_side = " + ".join([fixed, *(term.text for term in self.random_terms)])
        self.formula = f"{response} ~ {right_side}"

    def frame(self) -> pd.DataFrame:
        """Return the columns that the formula reads, as a DataFrame."""
        return pd.DataFrame(self.data, index=self.arrays.index)

    def _add_column(self, name: str, values: Any, reuse: bool = False) -> str:
        """Add a column to the data under an unused name, and return that name as a formula has it.

        With `reuse`, a column that has this name and these values already is not added again.
        """
        if len(name) * len(self.arrays.fixed_names) > _MOST_CHARACTERS or name in ("", "."):
            name = f"x{len(self.data)}"
        else:
            name = re.sub(r"[`\\\s]+", " ", name)
        while name in self.data and not (reuse and np.array_equal(self.data[name], values)):
            name += "_"
        self.data[name] = values
        return deparse(Name(name))

    def _add_columns(self, names: Sequence[str], columns: Floats, reuse: bool = False) -> str:
        """Add a matrix's columns to the data, and return their sum, such as "1 + x + z".

        A first column of ones is written as the intercept.
        """
        pairs = list(zip(names, columns.T, strict=True))
        intercept = "0"
        if pairs and (columns[:, 0] == 1).all():
            intercept = "1"
            del pairs[0]
        return " + ".join(
            [intercept, *(self._add_column(name, values, reuse) for name, values in pairs)]
        )

    def _correlated_term(self, block: Ints) -> TranslatedTerm:
        """Return the term for the correlated effects of some columns of `exog_re`."""
        arrays = self.arrays
        names = [arrays.random_names[j] for j in block]
        left = self._add_columns(
            names, arrays.random[:, block], reuse=len(set(names)) == len(names)
        )
        places = np.arange(len(arrays.groups) * len(block), dtype=np.int64)
        levels, columns = np.divmod(places, len(block))
        effects = levels * len(arrays.random_names) + block[columns]
        return TranslatedTerm(f"({left} | {self.group})", effects, levels, columns, block)

    def _component_term(self, component: Component, first: int, variance: int) -> TranslatedTerm:
        """Return the term for a variance component.

        `first` is the position of its first effect among the model's effects, and `variance` is the
        position of its variance among the model's variances.
        """
        matrix = component.matrix.copy()
        effect_groups = component.effect_groups
        matrix.eliminate_zeros()
        effects_per_row = np.diff(matrix.indptr)
        sizes = np.bincount(effect_groups)
        if effects_per_row.max() == 1 or sizes.max() > _WIDEST or len(self.arrays.groups) == 1:
            return self._grouping_factor_term(component, matrix, first, variance)
        # The j-th effect of every group goes into column j of a term with one variance.
        columns = np.arange(len(effect_groups)) - np.searchsorted(effect_groups, effect_groups)
        values = (matrix @ sparse.csr_array(np.eye(sizes.max())[columns])).toarray()
        names = [
            self._add_column(f"{component.name}{j + 1}", column)
            for j, column in enumerate(values.T)
        ]
        text = f"diag(0 + {' + '.join(names)} | {self.group}, hom = TRUE)"
        effects = first + np.arange(len(effect_groups), dtype=np.int64)
        return TranslatedTerm(text, effects, effect_groups, columns, np.full(len(names), variance))

    def _grouping_factor_term(
        self, component: Component, matrix: sparse.csr_array, first: int, variance: int
    ) -> TranslatedTerm:
        """Return a component's term with a new grouping factor, which has a level for each effect.

        Effects whose columns are all zero are left out. The arguments are those of
        `_component_term`, and the component's `matrix` with no stored zeros.
        """
        arrays = self.arrays
        effects_per_row = np.diff(matrix.indptr)
        used, places = np.unique(matrix.indices, return_inverse=True)
        # A row with no effect has the value 0. It is given a level of its group, if there is one.
        codes = np.searchsorted(component.effect_groups[used], arrays.codes).clip(max=len(used) - 1)
        codes[effects_per_row > 0] = places[matrix.indptr[:-1][effects_per_row > 0]]
        overlapping = matrix[:, used] if effects_per_row.max() > 1 else None
        values = matrix @ np.ones(matrix.shape[1])
        if overlapping is not None:  # the placeholder gives each row its true variance
            values = np.sqrt(matrix.multiply(matrix) @ np.ones(matrix.shape[1]))
        groups = arrays.groups.tolist()
        labels = pd.Index(
            [f"{groups[component.effect_groups[j]]}:{component.labels[j]}" for j in used]
        )
        if not labels.is_unique:
            labels = pd.RangeIndex(len(used))
        factor = self._add_column(component.name, pd.Categorical.from_codes(codes, labels))
        plain = overlapping is None and (values == 1).all()
        left = "1" if plain else f"0 + {self._add_column(f'{component.name}_z', values)}"
        levels = np.arange(len(used))
        return TranslatedTerm(
            text=f"({left} | {factor})",
            effects=first + used.astype(np.int64),
            levels=levels,
            columns=np.zeros_like(levels),
            variances=np.array([variance]),
            overlapping=overlapping,
        )
