"""A first covariance, by the method of moments.

Each whitened column explains a sum of squares, over its levels, whose expectation is linear in
the variances if effects are uncorrelated and X is ignored, as in Henderson's first method.
"""

from collections.abc import Sequence

import numpy as np

from mixedformula._types import Floats
from mixedformula.engine.cholesky.kernels import sum_by
from mixedformula.engine.crossproducts import Gram
from mixedformula.engine.effects import RandomMatrix
from mixedformula.engine.layout import Block, sum_of_squares


class MomentStart:
    """The expectations, which depend on Z alone; call it with a response's Z'Wy."""

    def __init__(self, gram: Gram, blocks: Sequence[Block], rows: int) -> None:
        self.blocks, self.rows = blocks, rows
        self.levels = np.array([block.levels for block in blocks for _ in range(block.width)])
        size = len(self.levels)
        column = np.repeat(np.arange(size), self.levels)
        on_diagonal = gram.rows == gram.columns
        diagonal = gram.diagonal()
        self.weight = np.divide(
            1, np.sqrt(diagonal), out=np.zeros(gram.order), where=diagonal > 1e-12
        )
        squares = gram.entries**2 * np.where(on_diagonal, 0.5, 0.25)
        cells = column[gram.rows] * size + column[gram.columns]
        left, right = self.weight[gram.rows], self.weight[gram.columns]

        def summed(weights: Floats) -> Floats:
            return sum_by(cells, squares * weights, size**2).reshape(size, size)

        self.expected = np.empty((size + 1, size + 1))
        self.expected[:size, :size] = summed(left**2) + summed(right**2).T
        self.expected[:size, size] = np.bincount(column, self.weight > 0)
        self.expected[size] = np.append(np.bincount(column, diagonal), rows)
        # A sum of products estimates a covariance, since whitened columns barely mix their errors.
        mixed = summed(left * right)
        self.divisor = sum_of_squares(blocks, np.sqrt(diagonal)) + mixed + mixed.T + 1e-12

    def __call__(self, sums: Floats) -> Floats:
        """A positive definite template on the whitened scale, for a response of unit norm."""
        return self.many(sums[None])[0]

    def many(self, sums: Floats) -> Floats:
        """The same for each row of sums."""
        count, identity = len(sums), np.eye(len(self.levels))
        seen, scaled = np.zeros((count, *identity.shape)), sums * self.weight
        for block in self.blocks:
            own = scaled[:, block.span].reshape(count, block.width, -1)
            seen[:, block.place, block.place] = own @ own.swapaxes(1, 2)
        observed = np.column_stack([seen.diagonal(0, 1, 2), np.ones(count)])
        variances = np.linalg.lstsq(self.expected, observed.T, rcond=1e-10)[0].T
        # Moments can come out negative, and a start on the boundary is a slow one.
        residual = np.maximum(variances[:, -1:], 0.01 / self.rows)
        sds = np.sqrt(np.maximum(variances[:, :-1] / residual, 0.1 * self.levels / self.rows))
        scales = sds[:, None] * sds[:, :, None]
        rough = seen / self.divisor / residual[:, None] / scales * (1 - identity)
        shrink = 0.9 / np.maximum(-np.linalg.eigvalsh(rough)[:, :1, None], 0.9)
        return (identity + shrink * rough) * scales


def score_start(effects: RandomMatrix, score: Floats, weights: Floats) -> Floats:
    """The same for a generalized model, from the scores and weights of a fit without effects.

    A level's summed score has the variance A + A^2 v, for its information A and the variance v.
    What the scores say of one term they may say of all, so it is shared among them.
    """
    variances = []
    for block, codes in zip(effects.blocks, effects.codes, strict=True):
        for column in effects.values[block.place]:
            sums = np.bincount(codes, column * score, block.levels)
            information = np.bincount(codes, column**2 * weights, block.levels)
            damped = 1 / (information + information.mean() + 1e-300)
            excess = (
                damped**2 @ (sums**2 - information) / (np.sum((damped * information) ** 2) + 1e-300)
            )
            variances.append(max(excess / len(effects.blocks), 0.1 * block.levels / effects.rows))
    return np.diag(variances)
