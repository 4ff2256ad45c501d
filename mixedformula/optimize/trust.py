"""The minimum of a quadratic model within a ball (More and Sorensen 1983)."""

import numpy as np
from scipy.linalg import lapack

from mixedformula._types import Floats


def trust_step(gradient: Floats, hessian: Floats, radius: float) -> tuple[Floats, float]:
    """The best step no longer than `radius`, and the decrease that the model predicts."""
    # A direction that the data do not identify has only rounding error for slope and curvature.
    ridge = 1e-12 * (1 + np.abs(hessian.diagonal()).max())
    _, step, info = lapack.dposv(hessian + ridge * np.eye(len(gradient)), -gradient)
    if info or not step @ step <= radius**2:
        values, vectors = np.linalg.eigh(hessian)
        step = vectors @ _on_sphere(values + ridge, vectors.T @ gradient, radius)
    return step, -float(step @ (gradient + hessian @ step / 2))


def _on_sphere(values: Floats, gradient: Floats, radius: float) -> Floats:
    """The same in the eigenbasis, where the best step is as long as is allowed."""
    gaps = values - min(values[0], 0.0)
    least = 1e-14 * (1 + abs(values[0]))
    shift = max(float((np.abs(gradient) / radius - gaps).max()), least)
    for _ in range(30):
        step = -gradient / (gaps + shift)
        length = np.sqrt(step @ step)
        if length <= 1.02 * radius:
            break
        shift += (length / radius - 1) * length**2 / (step @ (step / (gaps + shift)))
    if values[0] < 0 and length < radius:
        # At a saddle the gradient has no part along the way down.
        step[0] = np.copysign(np.sqrt(radius**2 - step[1:] @ step[1:]), step[0])
    return step
