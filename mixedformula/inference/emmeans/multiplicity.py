"""P-values and critical values for a family of two-sided tests."""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import special

from mixedformula._types import Floats
from mixedformula.inference.test_statistics import critical, two_sided

# "fdr" and "BH" both name the method of Benjamini and Hochberg.
STEPWISE = ("holm", "fdr", "BH")
ADJUSTMENTS = ("none", "tukey", "dunnett", "sidak", "bonferroni", *STEPWISE)


def _dunnett(statistic: float, df: float, count: int) -> float:
    """The chance that any of `count` t statistics with correlations of 1/2 is larger."""
    nodes, weights = hermegauss(80)
    # The scale s of the denominator, by the trapezoid rule in log s.
    logs = np.linspace(-1, 1, 201) * (0 if np.isinf(df) else 12 / np.sqrt(2 * df) + 20 / df)
    density = np.exp(np.minimum(df, 1e9) * (logs - np.expm1(2 * logs) / 2))
    reach = np.sqrt(2) * abs(statistic) * np.exp(logs)[:, None]
    outside = (special.ndtr(nodes - reach) + special.ndtr(-nodes - reach)).clip(max=1 - 1e-16)
    return float(
        density @ -np.expm1(count * np.log1p(-outside)) @ weights / density.sum() / weights.sum()
    )


def _single_step(method: str, statistic: Floats, df: Floats, count: int) -> Floats:
    if method == "tukey":
        from scipy.stats import studentized_range

        means = (1 + np.sqrt(1 + 8 * count)) / 2
        return studentized_range.sf(np.sqrt(2) * np.abs(statistic), means, df)
    if method == "dunnett":
        return np.array([_dunnett(t, own, count) for t, own in zip(statistic, df, strict=True)])
    plain = two_sided(statistic, df)
    return 1 - (1 - plain) ** count if method == "sidak" else np.minimum(count * plain, 1.0)


def adjusted_p(method: str, statistic: Floats, df: Floats) -> Floats:
    """For all of a family's tests."""
    plain, count = two_sided(statistic, df), len(statistic)
    if method == "none" or count <= 1:
        return plain
    if method not in STEPWISE:
        return _single_step(method, statistic, df, count)
    order, rank = np.argsort(plain), np.arange(1, count + 1)
    if method == "holm":
        ordered = np.maximum.accumulate((count + 1 - rank) * plain[order])
    else:
        ordered = np.minimum.accumulate((count / rank * plain[order])[::-1])[::-1]
    return np.minimum(ordered, 1.0)[np.argsort(order)]


def adjusted_critical(method: str, level: float, df: Floats) -> Floats:
    """The half-widths of simultaneous intervals, in standard errors."""
    from scipy.optimize import brentq

    count = len(df)
    if method == "none" or count <= 1:
        return critical(level, df)
    if method not in ("tukey", "dunnett"):  # stepwise methods have no intervals of their own
        return critical(level ** (1 / count) if method == "sidak" else 1 - (1 - level) / count, df)

    def solve(own: Floats) -> float:
        ends = critical(level, own)[0], critical(1 - (1 - level) / count, own)[0]
        return brentq(
            lambda t: _single_step(method, np.array([t]), own, count)[0] - 1 + level,
            *ends,
            xtol=1e-7,
        )

    distinct, which = np.unique(df.round(6), return_inverse=True)
    return np.array([solve(own) for own in distinct[:, None]])[which]
