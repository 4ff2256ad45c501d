"""The trust region: the best step within it, and how its radius changes.

The step s minimizes the quadratic model g's + s'Hs / 2 over a ball. It is Newton's step if H is
positive definite and that step is short enough. Otherwise it is -(H + shift I)^-1 g, with the shift
that puts it on the sphere (More and Sorensen 1983).
"""

import numpy as np
from scipy.linalg import lapack

from mixedformula._types import Floats
from mixedformula.optimize import tuning


def next_radius(radius: Floats | float, length: Floats | float, ratio: Floats | float) -> Floats:
    """Return the radius after a step of `length` that gained `ratio` times its prediction."""
    wider = np.minimum(np.maximum(radius, tuning.GROWTH * length), tuning.LARGEST_RADIUS)
    unless_poor = np.where(ratio > tuning.GOOD_RATIO, wider, radius)
    return np.where(ratio < tuning.POOR_RATIO, length / tuning.SHRINKAGE, unless_poor)


def trust_step(gradient: Floats, hessian: Floats, radius: float) -> tuple[Floats, float]:
    """Return the best step no longer than `radius`, and the decrease that the model predicts."""
    ridge = tuning.RIDGE * (1 + np.abs(hessian.diagonal()).max())
    _, step, info = lapack.dposv(hessian + ridge * np.eye(len(gradient)), -gradient)
    if info or not step @ step <= radius**2:
        values, vectors = np.linalg.eigh(hessian)
        step = vectors @ _on_sphere(values + ridge, vectors.T @ gradient, radius)
    return step, -float(step @ (gradient + hessian @ step / 2))


def _on_sphere(values: Floats, gradient: Floats, radius: float) -> Floats:
    """Return the best step of length `radius`, in the eigenbasis of the Hessian.

    `values` are the eigenvalues in rising order, and `gradient` is in that basis too. The shift is
    the root of 1 / length - 1 / radius, by Newton's method.
    """
    gaps = values - min(values[0], 0.0)
    least = tuning.LEAST_SHIFT * (1 + abs(values[0]))
    shift = max(float((np.abs(gradient) / radius - gaps).max()), least)
    for _ in range(30):
        step = -gradient / (gaps + shift)
        length = np.sqrt(step @ step)
        if length <= tuning.RADIUS_SLACK * radius:
            break
        shift += (length / radius - 1) * length**2 / (step @ (step / (gaps + shift)))
    if values[0] < 0 and length < radius:
        # At a saddle the gradient has no part along the way down.
        step[0] = np.copysign(np.sqrt(radius**2 - step[1:] @ step[1:]), step[0])
    return step


def trust_steps(values: Floats, gradients: Floats, radii: Floats) -> tuple[Floats, Floats]:
    """Return the best steps for R models at once, shape (R, k), and their predicted decreases.

    `values` holds each Hessian's eigenvalues in rising order. The gradients and the steps are in
    the basis of its eigenvectors.
    """
    values = values + tuning.RIDGE * (1 + np.abs(values).max(axis=1, keepdims=True))
    gaps = values - values[:, :1].clip(max=0)
    least = tuning.LEAST_SHIFT * (1 + gaps[:, -1])
    shift = np.maximum((np.abs(gradients) / radii[:, None] - gaps).max(axis=1), least)
    for _ in range(8):
        steps = -gradients / (gaps + shift[:, None])
        lengths = np.linalg.norm(steps, axis=1)
        too_long = lengths > tuning.RADIUS_SLACK * radii
        if not too_long.any():
            break
        weighted_squares = (steps**2 / (gaps + shift[:, None])).sum(axis=1) + 1e-300
        shift += np.where(too_long, (lengths / radii - 1) * lengths**2 / weighted_squares, 0)
    # At a saddle the gradient has no part along the way down.
    at_saddle = (values[:, 0] < 0) & (lengths < radii)
    room = np.sqrt((radii**2 - (steps[:, 1:] ** 2).sum(axis=1)).clip(min=0))
    steps[:, 0] = np.where(at_saddle, np.copysign(room, steps[:, 0]), steps[:, 0])
    return steps, -(steps * (gradients + values * steps / 2)).sum(axis=1)
