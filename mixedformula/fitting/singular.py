"""Whether a fit is singular, and what collapsed.

It is judged on the whitened scale, so that neither the units nor the origin of a column matter.
"""

import numpy as np

from mixedformula._types import Floats
from mixedformula.fitting.estimates import Estimates

SINGULAR_TOLERANCE = 1e-4


def singular_terms(estimates: Estimates, tol: float = SINGULAR_TOLERANCE) -> list[str]:
    """A phrase for each term whose covariance has a relative SD below `tol` along some axis."""
    terms, found = estimates.terms, []
    parts = terms.structure.split(estimates.whitened_theta)
    for term, (structure, own), whitening in zip(
        estimates.design.terms, parts, terms.whitenings, strict=True
    ):
        root = structure.factor(own)
        rank = int(np.count_nonzero(np.linalg.svd(root, compute_uv=False) >= tol))
        if rank < len(root):
            # Rows scaled as if each column had a mean square of 1.
            scaled = np.linalg.norm(np.linalg.inv(whitening), axis=0)[:, None] * (whitening @ root)
            found.append(f"in {term.bar.text}, {_describe(term.columns, scaled, rank, tol)}")
    return found


def _describe(columns: tuple[str, ...], root: Floats, rank: int, tol: float) -> str:
    sds = np.linalg.norm(root, axis=1)
    zero = [column for column, sd in zip(columns, sds, strict=True) if sd < tol or not rank]
    live = [k for k, column in enumerate(columns) if column not in zero]
    parts = []
    if zero:
        noun = "variance of {} is" if len(zero) == 1 else "variances of {} are"
        parts.append(f"the {noun.format(_listed(zero))} 0")
    if rank < len(live):
        names = _listed([columns[k] for k in live])
        if len(live) == 2:
            sign = "+" if root[live[0]] @ root[live[1]] > 0 else "-"
            parts.append(f"the correlation of {names} is {sign}1")
        elif rank == 1:
            parts.append(f"every correlation among {names} is +1 or -1")
        else:
            parts.append(f"the {len(live)} effects {names} span only {rank} dimensions")
    return " and ".join(parts)


def _listed(names: list[str]) -> str:
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"
