"""Unlike kinds of design on which a likelihood can have several maxima, each made from a seed.

Most of the data break the model's assumptions on purpose, since second maxima arise where
different parts of the data call for different parameters.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit

from benchmarks.hard_designs import hard_design


class Case(NamedTuple):
    """A model and its data. A linear model has no family; the column w holds any weights."""

    formula: str
    data: pd.DataFrame
    reml: bool = True
    family: str = ""


def _groups(sizes: np.ndarray) -> np.ndarray:
    """Return each row's group, for groups of these sizes."""
    return np.repeat(np.arange(len(sizes)), sizes.astype(np.int64))


def _log_uniform(rng: Generator, low: float, high: float, size: int | None = None) -> np.ndarray:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _linear(rng: Generator, formula: str, **columns: np.ndarray) -> Case:
    return Case(formula, pd.DataFrame(columns), reml=bool(rng.integers(2)))


def small(rng: Generator) -> Case:
    """Few groups, zero variances, perfect correlations, heavy tails and badly scaled columns."""
    return Case(*hard_design(int(rng.integers(2**31))))


def unlike_ranges(rng: Generator, groups: int = 0) -> Case:
    """A slope's variable has a range that differs a hundredfold among groups, as doses do."""
    groups = groups or int(rng.choice([12, 24, 48, 96]))
    g = _groups(np.full(groups, rng.choice([4, 6, 12])))
    ranges = _log_uniform(rng, 1, 150, groups) * (rng.random(groups) > rng.choice([0, 0.25]))
    x = ranges[g] * rng.uniform(rng.choice([-1, 0, 0]), 1, len(g))
    slope_sds = np.where(ranges < 10, _log_uniform(rng, 0.3, 5), _log_uniform(rng, 0.005, 0.2))
    slopes = slope_sds * (rng.normal(size=groups) + rng.choice([0, 1, 3]))
    y = rng.normal(0, _log_uniform(rng, 1, 10), groups)[g] + slopes[g] * x
    terms = rng.choice(["(x | g)", "(x | g)", "(x || g)", "(0 + x | g)"])
    return _linear(rng, f"y ~ x + {terms}", y=y + rng.normal(0, 5, len(g)), x=x, g=g)


def opposite_slopes(rng: Generator, groups: int = 0) -> Case:
    """The slope between groups is the opposite of the slope within them."""
    groups = groups or int(rng.choice([8, 15, 30, 60]))
    g = _groups(rng.integers(2, rng.choice([3, 5, 12]), groups))
    between = rng.normal(0, _log_uniform(rng, 1, 10), groups)
    within, z = rng.normal(size=(2, len(g)))
    slopes = -_log_uniform(rng, 0.3, 4) + rng.normal(0, rng.choice([0, 0.3, 1]), groups)
    y = (_log_uniform(rng, 0.3, 4) * between + rng.normal(0, rng.choice([0.1, 1]), groups))[g]
    y += slopes[g] * within + rng.normal(size=len(g))
    terms = rng.choice(["(1 | g)", "(1 | g)", "(x | g)", "(z | g)", "(1 | g) + (1 | h)"])
    h = rng.permutation(np.arange(len(g)) % 5)
    return _linear(rng, f"y ~ x + z + {terms}", y=y, x=between[g] + within, z=z, g=g, h=h)


def unequal_sizes(rng: Generator, groups: int = 0) -> Case:
    """Large groups agree with each other, and small ones vary widely."""
    groups = groups or int(rng.choice([15, 30, 80]))
    large = np.arange(groups) < groups * rng.uniform(0.1, 0.5)
    g = _groups(np.where(large, rng.choice([20, 60]), rng.integers(1, 4, groups)))
    x = rng.normal(rng.choice([0, 2]), 1, len(g))
    sds = np.where(large[:, None], _log_uniform(rng, 0.02, 0.3, 2), _log_uniform(rng, 0.5, 5, 2))
    effects = (sds * rng.normal(size=(groups, 2)))[g]
    y = x + effects[:, 0] + effects[:, 1] * x + rng.normal(size=len(g))
    terms = rng.choice(["(1 | g)", "(x | g)", "(x || g)", "(x | g) + (1 | h)"])
    return _linear(rng, f"y ~ x + {terms}", y=y, x=x, g=g, h=rng.integers(6, size=len(g)))


def serial(rng: Generator) -> Case:
    """Autoregressive effects over visits, often beside an intercept that competes with them."""
    subjects, visits = int(rng.choice([8, 15, 40])), int(rng.integers(3, 7))
    cell = np.repeat(np.arange(subjects * visits), rng.choice([1, 2, 2]))
    g, t = np.divmod(cell[rng.random(len(cell)) > rng.choice([0, 0.2])], visits)
    lags = np.abs(np.subtract.outer(np.arange(visits), np.arange(visits)))
    root = np.linalg.cholesky(rng.uniform(-0.9, 0.95) ** lags)
    effects = rng.normal(size=(subjects, visits)) @ root.T * _log_uniform(rng, 0.2, 3, visits)
    y = effects[g, t] + rng.normal(0, rng.choice([0, 1, 2]), subjects)[g] + rng.normal(size=len(g))
    terms = f"ar1(0 + factor(t) | g, hom = {rng.choice(['TRUE', 'FALSE'])})"
    return _linear(rng, f"y ~ t + {terms}{rng.choice(['', ' + (1 | g)'])}", y=y, t=t, g=g)


def binary(rng: Generator) -> Case:
    """Binary or binomial responses in a few small groups, with random slopes."""
    groups, trials = int(rng.choice([4, 6, 12, 30])), int(rng.choice([1, 5, 20]))
    g = _groups(np.full(groups, rng.choice([3, 6, 12]) * (1 + (trials == 1))))
    x = rng.normal(size=len(g)) + rng.choice([0, 1.5]) * rng.normal(size=groups)[g]
    effects = (rng.normal(size=(groups, 2)) @ rng.normal(0, rng.choice([0.3, 1]), (2, 2)))[g]
    y = rng.binomial(trials, expit(0.5 * x + effects[:, 0] + effects[:, 1] * x))
    formula = f"cbind(y, {trials} - y) ~ x + {rng.choice(['(x | g)', '(x | g)', '(1 | g)'])}"
    return Case(formula, pd.DataFrame({"y": y, "x": x, "g": g}), family="binomial")


def nested(rng: Generator) -> Case:
    """Groups whose parts disagree, inside larger groups or divided into smaller ones."""
    case = (unlike_ranges, opposite_slopes)[rng.integers(2)](rng, int(rng.choice([30, 90])))
    g, rows = case.data.g, len(case.data)
    k = g // rng.choice([2, 6]) if rng.random() < 0.5 else 2 * g + np.arange(rows) % 2
    y = case.data.y + rng.normal(0, rng.choice([0.5, 2, 5]), k.max() + 1)[k]
    return Case(f"{case.formula} + (1 | k)", case.data.assign(y=y, k=k), case.reml)


def twelve_rows(rng: Generator) -> Case:
    """Overdispersed proportions in three or four groups, with random slopes."""
    groups, trials = int(rng.choice([3, 4])), int(rng.choice([10, 50, 200]))
    g, x = _groups(np.full(groups, 12 // groups)), rng.normal(size=12)
    effects = (rng.normal(size=(groups, 2)) @ rng.normal(0, rng.choice([0.3, 1, 2]), (2, 2)))[g]
    eta = 0.5 * x + effects[:, 0] + effects[:, 1] * x + rng.normal(0, rng.choice([0, 1]), 12)
    data = pd.DataFrame({"y": rng.binomial(trials, expit(eta)), "x": x, "g": g})
    return Case(f"cbind(y, {trials} - y) ~ x + (x | g)", data, family="binomial")


def growth(rng: Generator) -> Case:
    """Curves over age, in two classes of subject, of which one drops out early."""
    subjects = int(rng.choice([20, 50, 150]))
    early = rng.random(subjects) < rng.uniform(0.2, 0.7)
    g = _groups(np.where(early, rng.integers(2, 4, subjects), rng.integers(6, 12, subjects)))
    visit = np.arange(len(g)) - np.searchsorted(g, g)
    time = visit * np.where(early, rng.choice([0.2, 1]), 1)[g]
    age = time + rng.uniform(0, rng.choice([0, 5, 40]), subjects)[g]
    rate = rng.normal(1, 0.2, subjects) + early * rng.normal(-2, rng.choice([0.2, 4]), subjects)
    y = rng.normal(0, 2, subjects)[g] + rate[g] * time / (1 + rng.choice([0, 0.1]) * time)
    terms = rng.choice(["(age | g)", "(time | g)", "(time + I(time^2) | g)", "(age || g)"])
    y += rng.normal(size=len(g))
    return _linear(rng, f"y ~ age + {terms}", y=y, age=age, time=time, g=g)


def overlapping_factors(rng: Generator) -> Case:
    """Three grouping factors that nearly coincide, so that each can stand in for another."""
    levels = int(rng.choice([6, 15, 40, 100]))
    g = _groups(rng.lognormal(1.8, rng.choice([0.3, 1]), levels).clip(2, 80))
    strays = rng.random((2, len(g))) < rng.choice([0.03, 0.1, 0.4])
    h = np.where(strays[0], rng.integers(levels, size=len(g)), g)
    k = np.where(strays[1], rng.integers(levels, size=len(g)), g) // 2
    x = rng.normal(size=len(g)) + rng.choice([0, 2]) * rng.normal(size=levels)[h]
    y = x + rng.normal(size=len(g))
    for codes in (g, h, k):
        y += rng.choice([0, 0.5, 3]) * rng.standard_t(2, levels)[codes]
    terms = rng.choice(["(1 | g) + (1 | h)", "(1 | g) + (1 | h) + (1 | k)", "(1 | h) + (x | k)"])
    return _linear(rng, f"y ~ x + {terms}", y=y, x=x, g=g, h=h, k=k)


def experiment(rng: Generator) -> Case:
    """Subjects by items with two factors, lost trials, a rare condition and skewed times."""
    subjects, items = int(rng.choice([8, 16, 30])), int(rng.choice([8, 16]))
    g, h = np.divmod(np.flatnonzero(rng.random(subjects * items) < 0.85), items)
    a, b = (g + h) % 2, 1 * (rng.random(len(g)) < rng.choice([0.15, 0.5]))
    columns = np.column_stack([np.ones(len(g)), a, b, a * b])
    effects = (rng.normal(size=(subjects, 4)) * rng.choice([0, 0.2, 0.6], 4))[g]
    effects += (rng.normal(size=(items, 4)) * rng.choice([0, 0.2, 0.6], 4))[h]
    y = np.exp(0.6 * ((columns * effects).sum(axis=1) + rng.normal(size=len(g))))
    terms = rng.choice(["(a | g) + (a | h)", "(a + b | g) + (b | h)", "(a * b || g) + (1 | h)"])
    return _linear(rng, f"y ~ a * b + {terms}", y=y, a=a, b=b, g=g, h=h)


def weighted(rng: Generator) -> Case:
    """Studies whose precisions differ a thousandfold, and of which the small ones are biased."""
    studies = int(rng.choice([8, 20, 60]))
    g = _groups(rng.integers(2, 9, studies))
    w = _log_uniform(rng, 0.03, 30, studies)[g] * _log_uniform(rng, 0.5, 2, len(g))
    x = rng.normal(size=len(g))
    bias = rng.choice([0, 2, 5]) + rng.normal(0, rng.choice([0.5, 3]), studies)
    y = x + rng.normal(0, 0.1, studies)[g] + (bias[g] + rng.normal(size=len(g))) / np.sqrt(w)
    return _linear(rng, f"y ~ x + {rng.choice(['(1 | g)', '(x | g)'])}", y=y, x=x, g=g, w=w)


def patterned(rng: Generator) -> Case:
    """Compound-symmetric or diagonal terms, for effects whose covariance has no such pattern."""
    groups, width = int(rng.choice([6, 12, 40])), int(rng.integers(3, 6))
    g = _groups(rng.integers(2 * width, 5 * width, groups))
    f = rng.choice(width, len(g), p=rng.dirichlet(np.full(width, 4)))
    f[:width] = np.arange(width)
    loadings = rng.normal(size=(2, width)) * _log_uniform(rng, 0.3, 3, width)
    y = (rng.normal(size=(groups, 2)) @ loadings)[g, f] + rng.normal(size=len(g))
    term = f"{rng.choice(['cs', 'cs', 'diag'])}({rng.choice(['0 + ', ''])}factor(f) | g"
    formula = f"y ~ factor(f) + {term}, hom = {rng.choice(['TRUE', 'FALSE'])})"
    return _linear(rng, formula, y=y, f=f, g=g)


def counts(rng: Generator) -> Case:
    """Counts at sites of very unequal effort, with a gradient that acts otherwise among sites."""
    sites = int(rng.choice([8, 20, 50]))
    g = _groups(rng.integers(3, 9, sites))
    effort = _log_uniform(rng, 0.3, rng.choice([3, 300]), sites)
    place, local = rng.normal(size=sites), rng.normal(0, rng.choice([0.15, 1]), len(g))
    sds = np.where(effort > 10, 0.05, rng.choice([0.3, 1.5]))
    effects = (sds[:, None] * rng.normal(size=(sites, 2)))[g]
    eta = 0.8 * place[g] + rng.choice([-1, 0.8]) * local + effects[:, 0] + effects[:, 1] * local / 3
    columns = {"x": place[g] + local, "g": g, "h": rng.integers(5, size=len(g)), "e": effort[g]}
    terms = rng.choice(["(1 | g)", "(x | g)", "(1 | g) + (1 | h)"])
    data = pd.DataFrame({"y": rng.poisson(effort[g] * np.exp(eta))} | columns)
    return Case(f"y ~ x + offset(log(e)) + {terms}", data, family="poisson")


def large(rng: Generator) -> Case:
    """Thousands of groups whose parts disagree, where each further start is dear."""
    kind = (unlike_ranges, opposite_slopes, unequal_sizes)[rng.integers(3)]
    return kind(rng, int(rng.choice([600, 2500])))


Kind = Callable[[Generator], Case]
# The search was tuned on the first set of kinds, and is judged on the second.
TUNING: list[Kind] = [small, unlike_ranges, opposite_slopes, unequal_sizes, serial, binary]
TUNING += [nested, twelve_rows]
HELD_OUT: list[Kind] = [growth, overlapping_factors, experiment, weighted, patterned, counts, large]
KINDS = {kind.__name__: kind for kind in TUNING + HELD_OUT}


def make_case(kind: str, seed: int) -> Case:
    """Return the design of a kind that a seed stands for."""
    return KINDS[kind](np.random.default_rng([seed, list(KINDS).index(kind)]))
