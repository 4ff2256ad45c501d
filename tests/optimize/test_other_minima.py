"""Designs with two minima, on which the first start ends in the higher one."""

import numpy as np
import pytest

import mixedformula as mf
from benchmarks.design_kinds import make_case
from tests.brute import marginal_criterion

pytestmark = pytest.mark.filterwarnings("ignore::mixedformula.SingularFitWarning")
ONE_START = mf.LmerControl(n_starts=1)


def dense_criterion(fit):
    Z, Lambda = fit.getME("Z").toarray(), fit.getME("Lambda").toarray()
    X, y = fit.getME("X").to_numpy(), fit.getME("y")
    return marginal_criterion(X, Z, y, Lambda @ Lambda.T, np.ones(len(y)), fit.isREML())


def doses(copies=1):
    rng, g = np.random.default_rng(4), np.repeat(np.arange(48), 12)
    top = np.repeat([0, 0, 3, 8, 15, 30, 60, 120], 72)
    x = top * rng.uniform(0, 1, 576)
    intercepts, slopes = rng.normal(0, 6, 48)[g], rng.normal(0, 1, 48)[g]
    y = intercepts + slopes * np.where(top < 10, 2, 0.03) * x + rng.normal(0, 5, 576)
    groups = (g + 48 * np.arange(copies)[:, None]).ravel()
    return {"y": np.tile(y, copies), "x": np.tile(x, copies), "g": groups}


def opposite_slopes(rng, responses, groups=30):
    """The slope is positive between groups and negative within them."""
    g = np.repeat(np.arange(groups), rng.integers(2, 5, groups))
    between, within = rng.normal(0, 4, groups)[g], rng.normal(size=len(g))
    gaps = rng.uniform(0.5, 4, responses)
    y = between[:, None] + np.outer(within, 1 - gaps) + 0.5 * rng.normal(size=(len(g), responses))
    return {"x": between + within, "g": g, "h": np.arange(len(g)) % 4}, y


def test_slopes_over_unlike_ranges_reach_lme4s_optimum():
    formula = "y ~ x + (x | g)"
    assert mf.lmer(formula, doses(), control=ONE_START).REMLcrit() > 3811
    assert mf.lmer(formula, doses()).REMLcrit() == pytest.approx(3806.025, abs=1e-3)


def test_the_test_holds_where_levels_are_sampled():
    """Copies of the data multiply the deviance, and leave its minima where they were."""
    formula = "y ~ x + (x | g)"
    once, many = (mf.lmer(formula, doses(copies), REML=False) for copies in (1, 61))
    assert many.deviance() == pytest.approx(61 * dense_criterion(once), abs=1e-3)
    assert (
        mf.lmer(formula, doses(61), REML=False, control=ONE_START).deviance() > many.deviance() + 9
    )


def test_opposite_slopes_between_and_within_groups():
    columns, responses = opposite_slopes(np.random.default_rng(1), 12)
    X, Z = np.column_stack([np.ones(len(responses)), columns["x"]]), np.eye(30)[columns["g"]]
    missed_by_one_start = 0
    for y in responses.T:
        grid = [0, *np.geomspace(0.01, 1e4, 30)]
        best = min(marginal_criterion(X, Z, y, v * np.eye(30), X[:, 0], True) for v in grid)
        formula, data = "y ~ x + (1 | g)", columns | {"y": y}
        assert mf.lmer(formula, data).REMLcrit() < best + 1e-6
        missed_by_one_start += mf.lmer(formula, data, control=ONE_START).REMLcrit() > best + 0.1
    assert missed_by_one_start


@pytest.mark.parametrize("terms", ["(1 | g)", "(1 | g) + (1 | h)", "(x | g)"])
def test_many_responses_end_where_separate_fits_do(terms):
    columns, responses = opposite_slopes(np.random.default_rng(2), 8)
    separate = [mf.lmer(f"y ~ x + {terms}", columns | {"y": y}).logLik() for y in responses.T]
    together = mf.lmer_many(f"~ x + {terms}", columns, responses).glance().logLik
    assert together.tolist() == pytest.approx(separate, abs=1e-6)


def test_autoregressive_effects_that_compete_with_an_intercept():
    case = make_case("serial", 11)
    one = mf.lmer(case.formula, case.data, REML=case.reml, control=ONE_START)
    assert dense_criterion(mf.lmer(case.formula, case.data, REML=case.reml)) < one.deviance() - 1


def test_one_correlation_for_effects_that_correlate_both_ways():
    case = make_case("patterned", 1040)
    one = mf.lmer(case.formula, case.data, REML=case.reml, control=ONE_START)
    assert dense_criterion(mf.lmer(case.formula, case.data, REML=case.reml)) < one.deviance() - 10


def test_data_that_agree_with_the_model_need_one_start(slopes, herds):
    assert slopes.convergence().starts == herds.convergence().starts == 1
