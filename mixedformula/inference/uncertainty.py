"""The variance of predictions, from the joint covariance of the fixed and random effects.

With K the effects' conditional covariance, a row (x, z) has the variance
z'Kz + (x - X'WZ K z)' vcov (x - X'WZ K z), given the covariance parameters.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from mixedformula._machine import one_blas_thread
from mixedformula._types import Floats, Ints
from mixedformula.engine.cholesky.factor import BlockedFactor
from mixedformula.engine.conditioning import triangular_inverse
from mixedformula.engine.layout import Block
from mixedformula.fitting.estimates import Estimates
from mixedformula.fitting.linear_estimates import LinearEstimates
from mixedformula.fitting.random_terms import engine_effects

_WORK = 4_000_000


def _fixed_part(estimates: Estimates, factor: BlockedFactor) -> Floats:
    """K Z'WX on the whitened scale."""
    if isinstance(estimates, LinearEstimates):
        products = estimates.criterion.products
        return factor.solve(products.random[:, :-1] @ products.conditioning.upper)
    weights, X = estimates.working_weights, estimates.design.X
    Z = engine_effects(estimates.design, estimates.terms).matrix
    return factor.solve(Z.T @ (X if weights is None else X * weights[:, None]))


def fitted_variances(estimates: Estimates, vcov: Floats) -> Floats:
    """For the fitted rows with all of their effects, where K is needed only on its own pattern."""
    effects = engine_effects(estimates.design, estimates.terms)
    with one_blas_thread():
        factor = estimates.factor()
        own = effects.quadratic(factor.trace_and_entries()[1])
        left = estimates.design.X - effects.matrix @ _fixed_part(estimates, factor)
    return estimates.unit**2 * own + np.einsum("ij,ij->i", left @ vcov, left)


def leverages(estimates: Estimates) -> Floats:
    """The diagonal of the penalized least-squares problem's hat matrix."""
    half = estimates.unit * triangular_inverse(estimates.RX)
    weights = 1.0 if estimates.working_weights is None else estimates.working_weights
    return weights * fitted_variances(estimates, half @ half.T) / estimates.unit**2


def prior_variances(estimates: Estimates, k: int, values: Floats) -> Floats:
    """What term k adds for rows in groups about which nothing is known."""
    return ((values @ estimates.factors[k] * estimates.unit) ** 2).sum(axis=1)


def variances(
    estimates: Estimates,
    X: Floats,
    chosen: Sequence[int],
    values: Sequence[Floats],
    codes: Sequence[Ints],
) -> Floats:
    """For any rows, with the effects of the `chosen` terms; a code of -1 is a new group."""
    terms, total = estimates.terms, np.zeros(len(X))
    rows: dict[str, tuple[Block, Floats, Ints]] = {}
    for k, own, code in zip(chosen, values, codes, strict=True):
        block = terms.block_of[k]
        z = rows.setdefault(block.name, (block, np.zeros((len(X), block.width)), code.clip(min=0)))[
            1
        ]
        z[:, terms.columns_in_block(k)] = own @ terms.whitenings[k] * (code >= 0)[:, None]
        total += prior_variances(estimates, k, own) * (code < 0)
    if rows:
        with one_blas_thread():
            factor = estimates.factor()
            within, fixed = factor.within_levels(), _fixed_part(estimates, factor)
            parts = sorted(rows.values(), key=lambda part: part[0].span.start)
            for block, z, code in parts:
                total += estimates.unit**2 * np.einsum(
                    "ia,abi,ib->i", z, within[block.name][:, :, code], z
                )
                X = X - np.einsum("ia,aip->ip", z, block.of(fixed)[:, code])
            for first, second in combinations(parts, 2):
                total += 2 * estimates.unit**2 * _between(factor, first, second)
    return total + np.einsum("ij,ij->i", X @ estimates.vcov, X)


def _between(
    factor: BlockedFactor, first: tuple[Block, Floats, Ints], second: tuple[Block, Floats, Ints]
) -> Floats:
    """z1'K z2 for two blocks, from the columns of K for the second's levels that occur."""
    (block, z, code), (other, other_z, other_code) = first, second
    levels, result = np.unique(other_code), np.zeros(len(z))
    step = max(_WORK // (factor.plan.order * other.width), 1)
    for start in range(0, len(levels), step):
        chunk = levels[start : start + step]
        columns = np.zeros((factor.plan.order, other.width * len(chunk)))
        columns[other.positions(chunk).ravel(), np.arange(columns.shape[1])] = 1
        solved = block.of(factor.solve(columns)).reshape(block.width, -1, other.width, len(chunk))
        own = np.flatnonzero(np.isin(other_code, chunk))
        entries = solved[:, code[own], :, np.searchsorted(chunk, other_code[own])]
        result[own] = np.einsum("ia,iab,ib->i", z[own], entries, other_z[own])
    return result
