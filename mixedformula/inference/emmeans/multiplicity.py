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
    if method in ("tukey", "dunnett"):
        p_value = _tukey_p if method == "tukey" else _dunnett_p
        tests = zip(statistic, df, strict=True)
        return np.array([p_value(t, one_df, count) for t, one_df in tests])
    unadjusted = two_sided(statistic, df)
    if method == "sidak":
        return 1 - (1 - unadjusted) ** count
    return np.minimum(count * unadjusted, 1.0)


def _scales(df: float) -> tuple[Floats, Floats]:
    """Return nodes and weights for the scale s of the denominator of a t statistic with `df`.

    They are those of the trapezoid rule in log s.
    """
    if np.isinf(df):
        return np.ones(1), np.ones(1)
    reach = 12 / np.sqrt(2 * df) + 20 / df
    log_scales = np.linspace(-reach, reach, int(np.clip(40 * reach, 101, 2001)))
    density = np.exp(df * (log_scales - np.expm1(2 * log_scales) / 2))
    matters = density > 0
    return np.exp(log_scales[matters]), density[matters] / density.sum()


def _tukey_p(statistic: float, df: float, count: int) -> float:
    """Return the chance that any of `count` t statistics, of all pairs of means, is larger in size.

    That is the studentized range's tail. The largest mean is integrated out by the trapezoid rule,
    which is many times as fast as SciPy's adaptive quadrature.
    """
    n_others = means_compared(count) - 1
    largest = np.linspace(-7, 13, 101)
    below_largest = special.ndtr(largest)
    density = np.exp(-(largest**2) / 2) * below_largest**n_others
    scales, scale_weights = _scales(df)
    bound = np.sqrt(2) * abs(statistic) * scales[:, None]
    one_outside = (special.ndtr(largest - bound) / below_largest).clip(max=1 - 1e-16)
    any_outside = -np.expm1(n_others * np.log1p(-one_outside))
    return min(float(scale_weights @ any_outside @ density / density.sum()), 1.0)


def _dunnett_p(statistic: float, df: float, count: int) -> float:
    """Return the chance that any of `count` t statistics, correlated by 1/2, is larger in size.

    Given the control's error and the scale s of their denominator, the statistics are independent.
    The first is integrated out by Gauss-Hermite quadrature.
    """
    nodes, weights = hermegauss(80)
    scales, scale_weights = _scales(df)
    bound = np.sqrt(2) * abs(statistic) * scales[:, None]
    one_outside = (special.ndtr(nodes - bound) + special.ndtr(-nodes - bound)).clip(max=1 - 1e-16)
    any_outside = -np.expm1(count * np.log1p(-one_outside))
    return float(scale_weights @ any_outside @ weights / weights.sum())
