"""Small designs that trouble optimizers, each made from a seed."""

import numpy as np
import pandas as pd

# The random terms, and the columns of the effects that are simulated for g.
MODELS = [
    ("(1 | g)", 1),
    ("(x | g)", 2),
    ("(x | g)", 2),
    ("(x || g)", 2),
    ("(x + z | g)", 3),
    ("(1 | g) + (1 | h)", 1),
    ("(x | g) + (1 | h)", 2),
    ("(x | g) + (z | h)", 2),
]


def _effects(rng: np.random.Generator, levels: int, width: int) -> np.ndarray:
    """Effects with some variances of zero, and so often with correlations of 1 or -1."""
    root = rng.normal(size=(width, width)) * rng.choice([0, 0, 0.1, 0.5, 1, 5, 50], width)
    return rng.normal(size=(levels, width)) @ root.T


def hard_design(seed: int) -> tuple[str, pd.DataFrame, bool]:
    """Return a formula, its data, and whether to fit by REML.

    There are 3 to 30 groups, of sizes that may be very unequal; the errors may have heavy tails;
    and the columns may be shifted, or scaled by up to a thousand either way.
    """
    rng = np.random.default_rng(seed)
    terms, width = MODELS[seed % len(MODELS)]
    while True:
        levels = int(rng.choice([3, 4, 5, 6, 8, 12, 20, 30]))
        sizes = rng.lognormal(1.8, rng.choice([0, 0.5, 1.2]), levels).round().clip(1, 50)
        g = np.repeat(np.arange(levels), sizes.astype(int))
        n = len(g)
        crossed = rng.random() < 0.6
        h = rng.integers(rng.integers(3, 8), size=n) if crossed else 2 * g + rng.integers(2, size=n)
        h = np.unique(h, return_inverse=True)[1]
        used = levels * width + ("h" in terms) * (h.max() + 1) * (1 + ("z | h" in terms))
        if n >= used + 6 and h.max() > 0:
            break
    covariates = rng.normal(size=(n, 2)) + rng.choice([0, 1, 3]) * rng.normal(size=(levels, 2))[g]
    columns = np.column_stack([np.ones(n), covariates])
    y = covariates.sum(axis=1) + rng.standard_t(rng.choice([3, 50]), size=n)
    y += (columns[:, :width] * _effects(rng, levels, width)[g]).sum(axis=1)
    if "h" in terms:
        y += _effects(rng, h.max() + 1, 1)[h, 0]
    data = pd.DataFrame({"y": y, "x": covariates[:, 0], "z": covariates[:, 1], "g": g, "h": h})
    for name in "yxz":
        if rng.random() < 0.3:
            data[name] = (data[name] + rng.choice([0, 10, 100])) * 10.0 ** rng.integers(-3, 4)
    return f"y ~ x + z + {terms}", data, bool(rng.integers(2))
