"""Estimates and Satterthwaite's tests for many responses at once; see `wald.py` for one."""

import numpy as np

from mixedformula._types import Floats
from mixedformula.batch.batch_criterion import Solutions
from mixedformula.batch.batch_search import quadratic_models
from mixedformula.batch.charts import Charts
from mixedformula.engine.effects import TermLayout


def satterthwaite(charts: Charts, at: Solutions, halves: Floats, nu: float) -> Floats:
    """Each coefficient's df, from (R, p, p) roots of their covariances."""
    _, directions, _, hessian = quadratic_models(charts, at)
    rows = halves / np.linalg.norm(halves, axis=2, keepdims=True)
    forms = ((rows[:, None] @ at.products[:, :, :-1, :-1]) * rows[:, None]).sum(axis=3)
    slopes = directions @ (forms - at.products[:, :, -1, -1:])
    scale = np.sqrt(np.abs(np.einsum("rii->ri", hessian)).clip(min=1e-8))[:, :, None]
    values, vectors = np.linalg.eigh(hessian / scale / scale.swapaxes(1, 2))
    along = vectors.swapaxes(1, 2) @ (slopes / scale)
    # A direction with no curvature is not estimated, and is left out.
    return 1 / (
        (along**2 / np.where(values > 1e-5, values, np.inf)[:, :, None]).sum(axis=1) + 1 / nu
    )


def relative_covariances(terms: TermLayout, charts: Charts) -> list[Floats]:
    """Each term's, in the data's units, shape (R, d, d)."""
    pairs = zip(terms.whitenings, terms.structure.places, strict=True)
    roots = [whitening @ charts.roots[:, place, place] for whitening, place in pairs]
    return [root @ root.swapaxes(1, 2) for root in roots]
