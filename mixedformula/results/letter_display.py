"""The table of marginal means with letters that show which of them differ."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from mixedformula.inference.emmeans.letters import letter, letter_groups
from mixedformula.report.means import means_lines
from mixedformula.results.linear_functions import LinearFunctionTable


class LetterDisplay(LinearFunctionTable):
    """Marginal means in increasing order, with letters from the tests of all their `pairs`.

    A mean that cannot be estimated comes last in its group, and has no letter.
    """

    def __init__(
        self, means: LinearFunctionTable, pairs: LinearFunctionTable, alpha: float
    ) -> None:
        functions = means._functions
        estimates = means.to_frame().iloc[:, functions.labels.shape[1]].to_numpy()
        every_pair = [pair for rows in means._families() for pair in combinations(rows, 2)]
        p_values = pairs.to_frame().iloc[:, -1].to_numpy()
        differing = np.array(every_pair)[p_values < alpha].tolist()
        order: list[int] = []
        # Each mean's letters, with a blank for each letter that it lacks.
        self._aligned: list[str] = []
        for rows in means._families():
            rows = rows[np.argsort(estimates[rows], kind="stable")]
            rank = {row: k for k, row in enumerate(rows[functions.estimable[rows]].tolist())}
            differences = [(rank[i], rank[j]) for i, j in differing if i in rank and j in rank]
            groups = letter_groups(len(rank), differences)
            order += rows.tolist()
            self._aligned += [_aligned_letters(k, groups) for k in range(len(rows))]
        labels = functions.labels.iloc[order].reset_index(drop=True)
        in_order = functions.combined(labels, np.eye(len(order))[order])
        super().__init__(in_order, means._settings, means._heading, "none", with_tests=False)
        self._pairs, self._alpha = pairs, alpha

    def _marks(self) -> Sequence[str]:
        """Return the letters of each mean."""
        return [letters.replace(" ", "") for letters in self._aligned]

    def to_frame(self) -> pd.DataFrame:
        """Return the table of means, with their letters in the column ``.group``."""
        return super().to_frame().assign(**{".group": list(self._marks())})

    def _lines(self) -> list[str]:
        """Return the printed table, in which each letter keeps a column of its own."""
        frame = self.to_frame().assign(**{".group": [f" {text}" for text in self._aligned]})
        return means_lines(frame, self._label_columns(), self._settings.by, self._notes())

    def _notes(self) -> list[str]:
        """Return the notes of the means, and then those of the comparisons."""
        notes, cautions = super()._notes(), self._settings.cautions
        return [
            *(note for note in notes if note not in cautions),
            *filter(None, [self._pairs._adjustment_note()]),
            f"significance level used: alpha = {self._alpha:g}",
            "NOTE: Means that share a letter were not shown to differ, nor to be equal.",
            *cautions,
        ]


def _aligned_letters(mean: int, groups: list[set[int]]) -> str:
    """Return the letters of the `groups` that have a mean, with blanks in place of the others."""
    return "".join(
        letter(k) if mean in group else " " * len(letter(k)) for k, group in enumerate(groups)
    )
