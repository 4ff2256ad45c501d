"""Fixed effects whose estimates are really infinite.

The likelihood then keeps rising as the means of some rows go to the end of their range: to 0 or 1
in separated binomial data, and to 0 for counts or Gaussian values under a log or inverse link.
Those rows lose their weight, and the other rows say nothing about the direction that moves them.
"""

import numpy as np
from scipy.special import betaln

from mixedformula._types import Floats, Ints
from mixedformula.engine.conditioning import qr_triangle, triangular_inverse
from mixedformula.engine.pirls import GeneralizedSystem

# A row with less than this share of its weight at the data's own mean may be at a limit.
_FAINT = 1e-4
# A direction of beta that keeps less than this share of its information is separated.
_SEPARATED = 1e-7


def infinite_directions(
    system: GeneralizedSystem, eta: Floats, phi: float
) -> tuple[Floats, Floats]:
    """Find the directions of beta, in the system's basis, that the data leave unbounded.

    Returns
    -------
    span : ndarray of shape (p, k)
        A basis of them; k is 0 if every estimate is finite.
    escape : ndarray of shape (p,)
        One along which the likelihood never falls, or zeros if none was found.
    """
    likelihood, X = system.likelihood, system.X
    none = np.zeros((X.shape[1], 0)), np.zeros(X.shape[1])
    near_data = likelihood.link.of(likelihood.first_means())
    reference, rows = likelihood.at(near_data, phi).expected, likelihood.at(eta, phi)
    faint = rows.expected < _FAINT * reference
    if not likelihood.dispersed:
        # A rare event has little weight too, but still pulls on its mean.
        faint &= rows.score**2 < 10 * _FAINT * reference
    if not (faint.any() and X.shape[1]):
        return none
    orthonormal = triangular_inverse(qr_triangle([X], reference))

    def directions_without(weights: Floats, least: float) -> Floats:
        kept, directions = np.linalg.eigh(orthonormal.T @ (X.T * weights @ X) @ orthonormal)
        return orthonormal @ directions[:, kept < least]

    span = directions_without(np.where(faint, 0.0, reference), 1e-11)
    escape = span @ (span.T @ ((reference * (eta - near_data)) @ X))
    further = np.where(faint, X @ escape, 0.0)
    rises = [np.sum(likelihood.at(eta + k * further, phi).deviance - rows.deviance) for k in (1, 9)]
    if span.size and np.max(rises) < 1e-8:
        return span, escape
    return (
        none if likelihood.dispersed else (directions_without(rows.expected, _SEPARATED), none[1])
    )


def separated_within(codes: Ints, success: np.ndarray, fixed: Floats, columns: int) -> bool:
    """Whether, in every group, each success has a higher fixed part than each failure.

    The likelihood then rises as the fixed effects and the groups' SD grow together. In a few small
    groups that order is found by chance, the more easily the more `columns` X has.
    """
    levels = int(codes.max()) + 1
    lowest_success, highest_failure = np.full(levels, np.inf), np.full(levels, -np.inf)
    np.minimum.at(lowest_success, codes[success], fixed[success])
    np.maximum.at(highest_failure, codes[~success], fixed[~success])
    if (lowest_success <= highest_failure).any():
        return False
    rows, successes = np.bincount(codes), np.bincount(codes, success)
    log_orders = -np.sum(np.log1p(rows) + betaln(successes + 1, rows - successes + 1))
    return bool(log_orders > 7 + 2 * columns)
