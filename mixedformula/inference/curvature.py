"""Second derivatives of a linear fit's criterion in its covariance."""

from dataclasses import dataclass

import numpy as np

from mixedformula._machine import one_blas_thread
from mixedformula._types import Floats
from mixedformula.engine.layout import spread_along, sum_of_squares
from mixedformula.fitting.linear_estimates import LinearEstimates

# A forward difference of the exact gradient errs by about this share.
_STEP = 1e-6


@dataclass(frozen=True)
class Curvature:
    """Along k changes S_a of the whitened template, each a (k, k) matrix.

    Attributes
    ----------
    observed : ndarray
        The second derivatives of the profiled criterion.
    expected : ndarray
        tr(P Z S_a Z' P Z S_b Z'), with the inverse of V for P under maximum likelihood.
    """

    observed: Floats
    expected: Floats


def trace_part(estimates: LinearEstimates, covariance_gradient: Floats, scores: Floats) -> Floats:
    """The slope of the criterion's determinants alone."""
    return covariance_gradient + estimates.criterion.nu * sum_of_squares(
        estimates.terms.blocks, scores[:, -1]
    )


def curvature(estimates: LinearEstimates, directions: Floats) -> Curvature:
    """Exactly where Z'PZ is small enough to hold, and else from differences of the gradient."""
    system = estimates.criterion.system
    with one_blas_thread():
        q, evaluations = system.gram.order, len(directions) * (estimates.criterion.flops + 1e7)
        found = (_dense if 6.0 * q**3 < evaluations and q <= 2000 else _differenced)(
            estimates, directions
        )
    system.shrink()
    return found


def _dense(estimates: LinearEstimates, directions: Floats) -> Curvature:
    system, scores, blocks = estimates.criterion.system, estimates.scores, estimates.terms.blocks
    gram = system.matrix if isinstance(system.matrix, np.ndarray) else system.matrix.toarray()
    marginal = gram - gram @ estimates.factor().solve(gram)
    projected = marginal - scores[:, :-1] @ scores[:, :-1].T
    inner = projected if estimates.reml else marginal
    expected = np.zeros((len(directions), len(directions)))
    for first in blocks:
        for second in blocks:
            part = inner[first.span, second.span].reshape(
                first.width, first.levels, second.width, -1
            )
            part = part.transpose(0, 2, 1, 3).reshape(first.width * second.width, -1)
            moments = (part @ part.T).reshape(first.width, second.width, first.width, second.width)
            left, right = (
                directions[:, b.place, b.place].reshape(len(directions), -1)
                for b in (first, second)
            )
            expected += left @ moments.transpose(0, 2, 1, 3).reshape(first.width**2, -1) @ right.T
    moves = spread_along(blocks, directions, scores[:, -1])
    along = scores[:, -1] @ moves
    data = estimates.criterion.nu * (2 * moves.T @ projected @ moves - np.outer(along, along))
    return Curvature(data - expected, expected)


def _differenced(estimates: LinearEstimates, directions: Floats) -> Curvature:
    joint, root = estimates.terms.structure, estimates.root
    covariance = root @ root.T
    floor = joint.assemble(
        [np.eye(s.size) * r**2 for s, r in zip(joint.structures, joint.resolutions, strict=True)]
    )
    metric = np.linalg.inv(covariance + floor)
    here = np.array(
        [
            estimates.covariance_gradient,
            trace_part(estimates, estimates.covariance_gradient, estimates.scores),
        ]
    )

    def slopes(change: Floats) -> Floats:
        if not change.any():
            return here
        moved = covariance + change
        solution = estimates.criterion.evaluate(
            joint.assemble([_root(moved[p, p]) for p in joint.places])
        )
        return np.array(
            [
                solution.covariance_gradient,
                trace_part(estimates, solution.covariance_gradient, solution.scores),
            ]
        )

    changes = np.zeros((len(directions), *here.shape))
    for k, direction in enumerate(directions):
        if not direction.any():
            continue
        step = _STEP / np.sqrt(np.trace(metric @ direction @ metric @ direction))
        # At a singular covariance only a positive change is sure to leave a covariance.
        lift = np.zeros(floor.shape)
        for p in joint.places:
            if np.linalg.eigvalsh(covariance[p, p] + step * direction[p, p])[0] < 0:
                lift[p, p] = (negative := _root(-step * direction[p, p])) @ negative.T
        changes[k] = (slopes(step * direction + lift) - slopes(lift)) / step
    observed, falling = np.einsum("aij,bsij->sab", directions, changes)
    return Curvature((observed + observed.T) / 2, -(falling + falling.T) / 2)


def _root(symmetric: Floats) -> Floats:
    """A root of the positive part."""
    values, vectors = np.linalg.eigh(symmetric)
    return vectors * np.sqrt(values.clip(min=0))
