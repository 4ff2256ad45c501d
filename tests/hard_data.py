"""Data on which generalized fits meet their limits."""

import numpy as np
import pandas as pd
from scipy.special import expit

import mixedformula as mf

HERDS = "cbind(incidence, size - incidence) ~ period + (1 | herd)"


def herds_without(period):
    """The cbpp data with no case in one period."""
    data = mf.datasets.load("cbpp")
    return data.assign(incidence=data.incidence.where(data.period != period, 0))


def treated_mean(mean, noise=1.0):
    """Controls near 5, and treated rows near `mean`."""
    rng, g, t = np.random.default_rng(0), np.arange(96) // 8, np.tile(["ctl", "trt"], 48)
    y = np.where(t == "ctl", 5 * np.exp(rng.normal(0, 0.3, 12)[g]), mean)
    return pd.DataFrame({"y": y + rng.normal(0, noise, 96), "t": t, "g": g})


def rare_events(seed):
    """A few events in a hundred, in hundreds of small groups whose true SD is at most 1."""
    rng = np.random.default_rng(seed)
    groups, size = rng.choice([200, 400, 800]), rng.choice([2, 3, 5])
    g = np.repeat(np.arange(groups), size)
    x, t = rng.normal(size=len(g)).round(3), rng.integers(0, 2, groups)[g]
    eta = rng.uniform(-4.5, -3) + 0.4 * x + 0.7 * t + rng.normal(0, rng.choice([0.5, 1]), groups)[g]
    return pd.DataFrame({"y": rng.binomial(1, expit(eta)), "x": x, "t": t, "g": g})


def ordered_within_groups():
    """Each group has a threshold of x of its own, above which all rows are successes."""
    rng, g = np.random.default_rng(0), np.arange(60) % 6
    x = rng.normal(size=60)
    return pd.DataFrame({"y": x > rng.normal(0, 0.7, 6)[g], "x": x, "g": g})


def skewed_small_groups():
    """Skewed positive values, mostly one to a group."""
    rng = np.random.default_rng(3)
    g, x = np.sort(rng.integers(0, 150, 200)), rng.normal(size=200)
    y = 1 + rng.negative_binomial(2, 2 / (2 + np.exp(2.7 + rng.normal(0, 0.5, 150)[g])))
    return pd.DataFrame({"y": y, "x": x, "g": g})


def lognormal_groups():
    """Groups whose means differ so much that most are lost in the largest one's noise."""
    rng, g, x = np.random.default_rng(3), np.arange(216) // 18, np.tile([0, 1], 108)
    y = np.exp(2 + 0.5 * x + rng.normal(0, 1.5, 12)[g] + rng.normal(0, 0.5, 216))
    return pd.DataFrame({"y": y, "x": x, "g": g})


def low_counts():
    """Counts whose mean is near zero in some groups."""
    rng, g, x = np.random.default_rng(2), np.arange(96) // 8, np.tile(np.linspace(-1, 1, 8), 12)
    mean = np.maximum(1.2 + 0.5 * x + rng.normal(0, 0.6, 12)[g], 0) ** 2
    return pd.DataFrame({"y": rng.poisson(mean), "x": x, "g": g})
