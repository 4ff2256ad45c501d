"""A first covariance, by the method of moments.

Each whitened column explains a sum of squares, over its levels, whose expectation is linear in
the variances if effects are uncorrelated and X is ignored, as in Henderson's first method.
"""

import numpy as np

from mixedformula._types import Floats
from mixedformula.engine.crossproducts import CrossProducts
from mixedformula.engine.pls import RandomSystem


def moment_start(system: RandomSystem, products: CrossProducts) -> Floats:
    """A positive definite template on the whitened scale."""
    gram, blocks, rows = system.gram, system.terms.blocks, products.rows
    levels = np.array([block.levels for block in blocks for _ in range(block.width)])
    size = len(levels)
    column = np.repeat(np.arange(size), levels)
    on_diagonal = gram.rows == gram.columns
    diagonal = np.zeros(gram.order)
    diagonal[gram.rows[on_diagonal]] = gram.entries[on_diagonal]
    reciprocal = np.divide(1, diagonal, out=np.zeros(gram.order), where=diagonal > 1e-12)
    squares = gram.entries**2 * np.where(on_diagonal, 0.5, 0.25)
    expected = np.zeros((size + 1, size + 1))
    for own, other in ((gram.rows, gram.columns), (gram.columns, gram.rows)):
        cell = column[own] * size + column[other]
        sums = np.bincount(cell, squares * reciprocal[own], size**2)
        expected[:size, :size] += sums.reshape(size, size)
    expected[:size, size] = np.bincount(column, reciprocal > 0)
    expected[size] = np.append(np.bincount(column, diagonal), rows)
    seen = np.append(np.bincount(column, products.random[:, -1] ** 2 * reciprocal), 1.0)
    variances = np.linalg.lstsq(expected, seen, rcond=1e-10)[0]
    # Moments can come out negative, and a start on the boundary is a slow one.
    residual = max(variances[-1], 0.01 / rows)
    return np.diag(np.maximum(variances[:-1] / residual, 0.1 * levels / rows))
