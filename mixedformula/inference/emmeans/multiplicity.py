"""P-values and critical values for a family of two-sided tests, adjusted for their number.

The methods are Tukey's, Bonferroni's, and those of Dunnett (1955), Sidak (1967), Holm (1979) and
Benjamini and Hochberg (1995).
"""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import special

from mixedformula._types import Floats
from mixedformula.inference.test_statistics import critical, two_sided

# "fdr" and "BH" both name the method of Benjamini and Hochberg.
STEPWISE = ("holm", "fdr", "BH")
ADJUSTMENTS = ("none", "tukey", "dunnett", "sidak", "bonferroni", *STEPWISE)


def adjusted_p(method: str, statistic: Floats, df: Floats) -> Floats:
    """Return the adjusted p-value of each t statistic in one family of tests."""
    unadjusted, count = two_sided(statistic, df), len(statistic)
    if method == "none" or count <= 1:
        return unadjusted
    if method not in STEPWISE:
        return _single_step_p(method, statistic, df, count)
    order, rank = np.argsort(unadjusted), np.arange(1, count + 1)
    if method == "holm":
        ordered = np.maximum.accumulate((count + 1 - rank) * unadjusted[order])
    else:
        ordered = np.minimum.accumulate((count / rank * unadjusted[order])[::-1])[::-1]
    return np.minimum(ordered, 1.0)[np.argsort(order)]


def adjusted_critical(method: str, level: float, df: Floats) -> Floats:
    """Return the half-widths of one family's simultaneous intervals, in standard errors."""
    from scipy.optimize import brentq

    count = len(df)
    if method == "none" or count <= 1:
        return critical(level, df)
    if method == "sidak":
        return critical(level ** (1 / count), df)
    bonferroni_level = 1 - (1 - level) / count
    if method not in ("tukey", "dunnett"):  # the stepwise methods have no intervals
        return critical(bonferroni_level, df)

    def half_width(one_df: Floats) -> float:
        """Solve for the half-width, which lies between the unadjusted one and Bonferroni's."""
        return brentq(
            lambda t: _single_step_p(method, np.array([t]), one_df, count)[0] - 1 + level,
            critical(level, one_df)[0],
            critical(bonferroni_level, one_df)[0],
            xtol=1e-7,
        )

    distinct, positions = np.unique(df.round(6), return_inverse=True)
    return np.array([half_width(one_df) for one_df in distinct[:, None]])[positions]


def means_compared(n_pairs: int) -> float:
    """Return the number of means among which there are `n_pairs` pairs."""
    return (1 + np.sqrt(1 + 8 * n_pairs)) / 2


def _single_step_p(method: str, statistic: Floats, df: Floats, count: int) -> Floats:
    """Return p-values by a method that needs only the `count` of the tests, not their order."""
    if method == "tukey":
        from scipy.stats import studentized_range

        return studentized_range.sf(np.sqrt(2) * np.abs(statistic), means_compared(count), df)
    if method == "dunnett":
        tests = zip(statistic, df, strict=True)
        return np.array([_dunnett_p(t, one_df, count) for t, one_df in tests])
    unadjusted = two_sided(statistic, df)
    if method == "sidak":
        return 1 - (1 - unadjusted) ** count
    return np.minimum(count * unadjusted, 1.0)


def _dunnett_p(statistic: float, df: float, count: int) -> float:
    """Return the chance that any of `count` t statistics, correlated by 1/2, is larger in size.

    Given the control's error and the scale s of their denominator, the statistics are independent.
    The first is integrated out by Gauss-Hermite quadrature, and log s by the trapezoid rule.
    """
    nodes, weights = hermegauss(80)
    log_scales = np.linspace(-1, 1, 201) * (0 if np.isinf(df) else 12 / np.sqrt(2 * df) + 20 / df)
    density = np.exp(np.minimum(df, 1e9) * (log_scales - np.expm1(2 * log_scales) / 2))
    bound = np.sqrt(2) * abs(statistic) * np.exp(log_scales)[:, None]
    one_outside = (special.ndtr(nodes - bound) + special.ndtr(-nodes - bound)).clip(max=1 - 1e-16)
    any_outside = -np.expm1(count * np.log1p(-one_outside))
    return float(density @ any_outside @ weights / density.sum() / weights.sum())
