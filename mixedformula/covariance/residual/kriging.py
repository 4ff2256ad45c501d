"""The best linear prediction of a new row's residual from those of its group (Goldberger 1962)."""

import numpy as np
from scipy import sparse

from mixedformula._types import Floats, Ints
from mixedformula.covariance.residual.correlation import Places, WithinGroups
from mixedformula.covariance.residual.markov import MarkovCorrelation
from mixedformula.covariance.residual.structure import Residual

# The correlations of new rows with fitted ones are made in batches of about this many.
_PAIRS_IN_A_BATCH = 2_000_000


def kriged(residual: Residual, new: Places, columns: sparse.csr_array) -> sparse.csr_array:
    """Return r'Q times (n, k) columns for each new row, with a row for each.

    Here r holds the covariances of the fitted rows' residuals with that of the new row, whose SD is
    taken as 1. The groups of the `new` places are numbered as the fitted ones are.
    """
    family = residual.structure.correlation
    assert isinstance(family, WithinGroups)
    parameters = residual.structure.split(residual.parameters)[0]
    if isinstance(family, MarkovCorrelation):
        weights = _neighbour_weights(family, parameters, new)
        return sparse.csr_array(weights @ sparse.diags(1 / residual.sds) @ columns)
    solved = sparse.csr_array(sparse.diags(residual.sds) @ (residual.inverse @ columns))
    n_batches = int(family.places.sizes[new.groups].sum()) // _PAIRS_IN_A_BATCH + 1
    batches = np.array_split(np.arange(len(new.groups)), min(n_batches, len(new.groups)))
    parts = [_group_correlations(family, parameters, new, rows) @ solved for rows in batches]
    return sparse.csr_array(sparse.vstack(parts))


def _group_correlations(
    family: WithinGroups, parameters: Floats, new: Places, rows: Ints
) -> sparse.csr_array:
    """Return the correlations of some new `rows` with the fitted rows, shape (len(rows), n)."""
    fitted, groups = family.places, new.groups[rows]
    sizes = fitted.sizes[groups]
    ends = np.cumsum(sizes)
    shifts = np.cumsum(fitted.sizes)[groups] - ends
    others = fitted.order[np.arange(ends[-1]) + np.repeat(shifts, sizes)]
    values = family.with_places(parameters, others, new.coordinates[np.repeat(rows, sizes)])
    return sparse.csr_array((values, others, np.append(0, ends)), shape=(len(rows), family.rows))


def _neighbour_weights(family: WithinGroups, parameters: Floats, new: Places) -> sparse.csr_array:
    """Return r'C^-1 for each new row of a Markov series, in which only two neighbours count."""
    fitted, n_new = family.places, len(new.groups)
    ranks = np.unique(np.append(fitted.coordinates, new.coordinates), return_inverse=True)[1]
    keys = np.append(fitted.groups, new.groups).astype(np.int64) * len(ranks) + ranks
    following = np.searchsorted(keys[fitted.order], keys[family.rows :], side="right")
    neighbours, correlations = [], []
    for position in (following - 1, following):
        rows = fitted.order[position.clip(0, family.rows - 1)]
        exists = (position >= 0) & (position < family.rows) & (fitted.groups[rows] == new.groups)
        neighbours.append(rows)
        correlations.append(exists * family.with_places(parameters, rows, new.coordinates))
    before, after = correlations
    weights = np.array([before * (1 - after**2), after * (1 - before**2)])
    weights /= 1 - (before * after) ** 2
    positions = np.tile(np.arange(n_new), 2), np.concatenate(neighbours)
    return sparse.csr_array((weights.ravel(), positions), shape=(n_new, family.rows))
