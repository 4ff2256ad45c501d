"""The model's matrices in lme4's layout: term after term, and within a term level by level."""

import numpy as np
from scipy import sparse

from mixedformula._types import Floats
from mixedformula.fitting.estimates import Estimates
from mixedformula.fitting.linear_estimates import LinearEstimates
from mixedformula.formula import Design, RandomTerm
from mixedformula.formula.row_values import response_less_offset


def term_matrix(term: RandomTerm) -> sparse.csr_array:
    """One term's columns of Z."""
    rows, width = term.values.shape
    columns = term.group.codes[:, None].astype(np.int64) * width + np.arange(width)
    starts = np.arange(0, rows * width + 1, width, dtype=np.int64)
    parts = (term.values.flatten(), columns.ravel(), starts)
    return sparse.csr_array(parts, shape=(rows, term.group.n_levels * width))


def random_matrix(design: Design) -> sparse.csc_array:
    """Z."""
    return sparse.csc_array(sparse.hstack([term_matrix(term) for term in design.terms]))


def repeated(design: Design, templates: list[Floats]) -> sparse.csc_array:
    """The block-diagonal matrix with each term's template once for each of its levels."""
    blocks = [
        sparse.kron(sparse.identity(term.group.n_levels), sparse.coo_array(template), format="coo")
        for term, template in zip(design.terms, templates, strict=True)
    ]
    return sparse.csc_array(sparse.block_diag(blocks))


def scaled_transpose(estimates: Estimates) -> sparse.csr_array:
    """Lambda' Z'."""
    design = estimates.design
    return sparse.csr_array((random_matrix(design) @ repeated(design, estimates.factors)).T)


def _weighted(estimates: Estimates) -> tuple[sparse.csr_array, Floats]:
    """Lambda'Z'W^1/2, and W^1/2."""
    weights = estimates.working_weights
    roots = np.ones(estimates.nobs) if weights is None else np.sqrt(weights)
    return sparse.csr_array(scaled_transpose(estimates).multiply(roots)), roots


def cholesky_factor(estimates: Estimates) -> sparse.csc_array:
    """L, with L L' = Lambda'Z'WZ Lambda + I and no permutation."""
    from scipy.sparse.linalg import splu

    half = _weighted(estimates)[0]
    matrix = sparse.csc_array(half @ half.T + sparse.identity(half.shape[0]))
    matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    lu = splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return sparse.csc_array(lu.L @ sparse.diags(np.sqrt(lu.U.diagonal())))


def coupling(estimates: Estimates) -> Floats:
    """RZX, with L RZX = Lambda'Z'WX."""
    from scipy.sparse.linalg import spsolve_triangular

    half, roots = _weighted(estimates)
    right = half @ (estimates.design.X * roots[:, None])
    if not right.size:
        return right
    return spsolve_triangular(sparse.csr_matrix(cholesky_factor(estimates)), right, lower=True)


def _fixed_and_response(design: Design) -> Floats:
    return np.column_stack([design.X, response_less_offset(design)])


def augmented_products(estimates: LinearEstimates) -> sparse.csr_array:
    """A = [Z X y]'W[Z X y]."""
    design = estimates.design
    columns = sparse.hstack([random_matrix(design), sparse.csc_array(_fixed_and_response(design))])
    return sparse.csr_array(columns.T @ sparse.diags(estimates.prior_weights) @ columns)


def augmented_factor(estimates: LinearEstimates) -> sparse.csr_array:
    """The Cholesky factor of A at the estimates; its last element is r."""
    upper, coupled = estimates.RX, coupling(estimates)
    u = np.concatenate([own.ravel() for own in estimates.u])
    lower = cholesky_factor(estimates)
    below = np.vstack([coupled.T, lower.T @ u + coupled @ estimates.beta])
    corner = np.pad(upper.T, (0, 1))
    corner[-1] = [*(upper @ estimates.beta), np.sqrt(estimates.pwrss)]
    blocks = [[lower, None], [sparse.coo_array(below), sparse.coo_array(corner)]]
    return sparse.csr_array(sparse.bmat(blocks))


def unit_and_scale(factor: Floats) -> Floats:
    """The ST form of Lambda = T S: S on the diagonal, and the unit triangular T below it."""
    scale = factor.diagonal()
    result = np.divide(factor, scale, out=np.zeros(factor.shape), where=scale > 0)
    np.fill_diagonal(result, scale)
    return result
