"""Where a criterion may have a second minimum, because its levels differ much in size.

Large groups can agree on a small variance while small ones call for a large one. Taking levels as
independent gives the criterion along one column's variance in closed form. Where that has a valley
beyond a ridge, a start from there is worth making.
"""

from collections.abc import Sequence

import numpy as np

from mixedformula._types import Bools, Floats
from mixedformula.engine.layout import Block

# Levels within this factor of information count as alike, and it is the step in the variance.
_STEP = 1.5
# With levels that are more alike than this, there is one valley.
_UNEVEN = 8.0
# The closed form is rough, so a valley that it puts this far above the present one still counts.
_MARGIN = 10.0


def _valleys(
    information: Floats, scores: Floats, variance: float, nu: float
) -> tuple[Floats, Bools]:
    """Variances of one column, and which are minima beyond a ridge from `variance`, by response.

    `scores` is (R, levels) Z'V^-1 times the residual over sigma, which is profiled over `nu` rows.
    """
    live = information > 1e-9 * information.max()
    if not (information[live] < information.max() / _UNEVEN).any():
        return np.empty(0), np.empty((len(scores), 0), dtype=bool)
    bins = (np.log(information[live] / information[live].min()) / np.log(_STEP)).astype(np.intp)
    used = np.bincount(bins) > 0
    counts = np.bincount(bins)[used]
    sizes = np.bincount(bins, information[live])[used] / counts
    squares = np.array([np.bincount(bins, own[live] ** 2)[used] for own in scores])
    steps = np.arange(np.log(0.01 / sizes[-1]), np.log(1e4 / sizes[0]), np.log(_STEP))
    grid = np.append(0.0, np.exp(steps))
    growth = (1 + np.outer(sizes, grid)) / (1 + sizes * variance)[:, None]
    explained = squares @ ((grid - variance) / growth)
    change = counts @ np.log(growth) + nu * np.log1p(-(explained / nu).clip(max=1 - 1e-9))
    falls = np.diff(change, prepend=np.inf, append=np.inf) < 0
    ridges = np.cumsum(~falls[:, :-1] & falls[:, 1:], axis=1)
    beyond = ridges != ridges[:, [np.abs(grid - variance).argmin()]]
    return grid, falls[:, :-1] & ~falls[:, 1:] & beyond & (change < _MARGIN)


def rival_covariances(
    blocks: Sequence[Block], information: Floats, scores: Floats, root: Floats, nu: float
) -> list[Floats]:
    """A positive definite template in each other valley; the (q,) arrays are for every effect."""
    found: list[Floats] = []
    covariance = root @ root.T
    columns = [pair for b in blocks for pair in zip(b.of(information), b.of(scores), strict=True)]
    for k, (sizes, own) in enumerate(columns):
        grid, (lowest,) = _valleys(sizes, own[None], covariance[k, k], nu)
        for variance in grid[lowest]:
            other = covariance.copy()
            other[k] = other[:, k] = 0
            other[k, k] = variance
            floor = [0.01 / max(each.max(), 1e-9) for each, _ in columns]
            found.append(other + np.diag(floor + 1e-6 * other.diagonal()))
    return found


def have_rivals(blocks: Sequence[Block], information: Floats, sums: Floats, nu: float) -> Bools:
    """Which responses may have several valleys, from (R, q) sums Z'Wy of residuals of norm 1."""
    found = np.zeros(len(sums), dtype=bool)
    for block in blocks:
        for sizes, own in zip(block.of(information), block.of(sums.T), strict=True):
            found |= _valleys(sizes, np.sqrt(nu) * own.T, 0.0, nu)[1].any(axis=1)
    return found
