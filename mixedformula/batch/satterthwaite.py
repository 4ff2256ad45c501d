"""Satterthwaite's (1946) degrees of freedom, and the covariances, for many responses at once.

If v is the estimated variance of a coefficient, its df are 2 v^2 / var(v). The delta method gives
var(v) from the gradient of v in the covariance parameters and the criterion's Hessian.
`inference/wald.py` does this for a single fit.
"""

import numpy as np

from mixedformula._types import Floats
from mixedformula.batch.batch_criterion import Solutions
from mixedformula.batch.batch_search import quadratic_models
from mixedformula.batch.charts import Charts
from mixedformula.engine.effects import TermLayout

# A direction whose scaled curvature is below this is not estimated, and is left out of the df.
_LEAST_CURVATURE = 1e-5


def satterthwaite(charts: Charts, solutions: Solutions, beta_roots: Floats, nu: float) -> Floats:
    """Return the df of each coefficient, shape (R, p).

    `beta_roots` holds a root of each response's covariance of the coefficients, shape (R, p, p),
    and `nu` is n for ML or n - p for REML. Given L times those roots, the df are those of L beta.
    """
    _, directions, _, hessian = quadratic_models(charts, solutions)
    rows = beta_roots / np.linalg.norm(beta_roots, axis=2, keepdims=True)
    forms = ((rows[:, None] @ solutions.products[:, :, :-1, :-1]) * rows[:, None]).sum(axis=3)
    gradients = directions @ (forms - solutions.products[:, :, -1, -1:])
    scale = np.sqrt(np.abs(np.einsum("rii->ri", hessian)).clip(min=1e-8))[:, :, None]
    values, vectors = np.linalg.eigh(hessian / scale / scale.swapaxes(1, 2))
    along = vectors.swapaxes(1, 2) @ (gradients / scale)
    curvatures = np.where(values > _LEAST_CURVATURE, values, np.inf)
    return 1 / ((along**2 / curvatures[:, :, None]).sum(axis=1) + 1 / nu)


def relative_covariances(terms: TermLayout, charts: Charts) -> list[Floats]:
    """Return each term's (R, d, d) covariances in the data's units, relative to sigma^2."""
    pairs = zip(terms.whitenings, terms.structure.places, strict=True)
    roots = [whitening @ charts.roots[:, place, place] for whitening, place in pairs]
    return [root @ root.swapaxes(1, 2) for root in roots]
