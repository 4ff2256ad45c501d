import sys

import numpy as np
import pytest

import mixedformula as mf
from benchmarks.hard_designs import hard_design
from mixedformula.optimize.search import OPTIMIZERS
from mixedformula.optimize.trust import trust_step
from tests.brute import marginal_criterion
from tests.support import reference

F1 = "Reaction ~ Days + (Days | Subject)"
SLEEP = 1743.6282720  # lme4's criterion
AR1 = next(c["criterion"] for c in reference("structured")["fits"] if c["name"] == "ar1")
singular_is_fine = pytest.mark.filterwarnings("ignore::mixedformula.SingularFitWarning")


@singular_is_fine
@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_every_optimizer_reaches_lme4s_optimum(sleep, oats, optimizer):
    control = mf.LmerControl(optimizer=optimizer)
    for formula, data, criterion, singular in [
        (F1, sleep, SLEEP, False),
        ("Yield ~ 1 + (1 | Batch)", mf.datasets.load("Dyestuff2"), 161.828278, True),
        ("yield ~ nitro + (1 | Variety:Block) + (nitro | Block)", oats, 592.796630, True),
        ("Reaction ~ Days + ar1(0 + factor(Days) | Subject)", sleep, AR1, False),
    ]:
        fit = mf.lmer(formula, data, control=control)
        assert fit.REMLcrit() == pytest.approx(criterion, abs=1e-4)
        assert (fit.convergence().optimizer, fit.isSingular()) == (optimizer, singular)


@singular_is_fine
@pytest.mark.parametrize("optimizer", ["newton", "Nelder-Mead", "L-BFGS-B", "bobyqa"])
def test_a_fit_that_stops_short_says_so(sleep, optimizer):
    control = mf.LmerControl(optimizer=optimizer, maxfun=2)
    with pytest.warns(mf.ConvergenceWarning, match="maxfun"):
        fit = mf.lmer(F1, sleep, start=[5, 0, 5], control=control)
    record = fit.convergence()
    assert (record.converged, record.evaluations) == (False, 2)
    assert record.remaining == pytest.approx(fit.REMLcrit() - SLEEP, abs=1e-4)
    assert "did not converge" in str(fit)


def test_a_loose_tolerance_is_caught_and_a_stop_at_the_optimum_is_not(sleep):
    with pytest.warns(mf.ConvergenceWarning):
        mf.lmer(F1, sleep, start=[2, 0, 1], control=mf.LmerControl(tol=5))
    theta = mf.lmer(F1, sleep).getME("theta")
    fit = mf.lmer(F1, sleep, start={"theta": theta}, control=mf.LmerControl(maxfun=1))
    assert fit.convergence().converged


@pytest.mark.parametrize("start", [[0, 0, 0], [0, 1, 0], [1e3, -1e3, 0], [1e-9, 0, 50]])
def test_newton_leaves_false_boundary_solutions(sleep, start):
    fit = mf.lmer(F1, sleep, start=start, control=mf.LmerControl(n_starts=1))
    assert fit.REMLcrit() == pytest.approx(SLEEP, abs=1e-6)


def test_a_collapsed_structure_is_left_too(sleep):
    fit = mf.lmer("Reaction ~ Days + cs(Days | Subject)", sleep, start=[0, 0, 0])
    assert fit.REMLcrit() == pytest.approx(SLEEP, abs=1e-6)  # with two columns, cs is general


def test_number_of_starts(sleep):
    assert mf.lmer(F1, sleep, control=mf.LmerControl(n_starts=5)).convergence().starts == 5


@singular_is_fine
@pytest.mark.parametrize("case", reference("hard")["designs"], ids=lambda case: str(case["seed"]))
def test_hard_designs_end_no_higher_than_any_of_lme4s_optimizers(case):
    formula, data, reml = hard_design(case["seed"])
    assert mf.lmer(formula, data, REML=reml).deviance() < case["lme4_best"] + 1e-4


@singular_is_fine
@pytest.mark.parametrize("seed", [692, 1059, 1227, 2627])
def test_designs_whose_first_optimum_is_only_a_local_one(seed):
    formula, data, reml = hard_design(seed)
    one = mf.lmer(formula, data, REML=reml, control=mf.LmerControl(n_starts=1))
    fit = mf.lmer(formula, data, REML=reml)
    X, Z, Lambda = (
        fit.getME("X").to_numpy(),
        fit.getME("Z").toarray(),
        fit.getME("Lambda").toarray(),
    )
    dense = marginal_criterion(X, Z, fit.getME("y"), Lambda @ Lambda.T, np.ones(len(X)), reml)
    assert dense < one.deviance() - 0.1


@pytest.mark.parametrize("seed", [40, 48])
def test_large_and_small_groups_that_call_for_different_variances(seed):
    rng = np.random.default_rng(seed)
    sizes = np.repeat([60, 1], [8, 25])
    g = np.repeat(np.arange(33), sizes)
    effects = rng.normal(size=33) * np.where(sizes > 1, 0.15, rng.uniform(1.5, 3))
    y = effects[g] + rng.normal(size=len(g))
    ones, Z = np.ones((len(g), 1)), np.eye(33)[g]
    grid = np.geomspace(0.1, 2, 15) ** 2
    best = min(marginal_criterion(ones, Z, y, v * np.eye(33), ones[:, 0], True) for v in grid)
    formula, data = "y ~ 1 + (1 | g)", {"y": y, "g": g}
    assert mf.lmer(formula, data, control=mf.LmerControl(n_starts=1)).REMLcrit() > best + 0.5
    assert mf.lmer(formula, data).REMLcrit() < best
    assert -2 * mf.lmer_many("~ 1 + (1 | g)", {"g": g}, y[:, None]).glance().logLik.item() < best


def test_a_search_that_crawls_is_finished_by_another_method(sleep, monkeypatch):
    monkeypatch.setattr("mixedformula.optimize.tuning.MOST_ITERATIONS", 1)
    fit = mf.lmer(F1, sleep, start=[5, 0, 5], control=mf.LmerControl(n_starts=1))
    assert fit.REMLcrit() == pytest.approx(SLEEP, abs=1e-6)


def test_all_fit(sleep):
    fits = mf.lmer(F1, sleep).allFit()
    table = fits.to_frame()
    assert table.index.tolist() == list(fits) == [name for name in OPTIMIZERS if name != "CG"]
    assert table.criterion.tolist() == pytest.approx([SLEEP] * 13, abs=1e-5)
    assert table.converged.all()
    assert table["Days"].tolist() == pytest.approx([10.467286] * 13)
    assert fits["BFGS"].convergence().optimizer == "BFGS"
    assert "Nelder-Mead" in str(fits)


def test_nlopt_is_optional(sleep, monkeypatch):
    monkeypatch.setitem(sys.modules, "nlopt", None)
    with pytest.raises(mf.MixedFormulaError, match="pip install nlopt"):
        mf.LmerControl(optimizer="bobyqa")
    assert "bobyqa" not in mf.lmer("Reaction ~ Days + (1 | Subject)", sleep).allFit()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"optimizer": "Nelder_Mead"}, "Did you mean 'Nelder-Mead'"),
        ({"maxfun": 0}, "maxfun"),
        ({"tol": -1}, "tol"),
        ({"n_starts": 1.5}, "n_starts"),
        ({"max_fun": 9}, "Did you mean 'maxfun'"),
    ],
)
def test_bad_controls(options, cause):
    with pytest.raises(mf.MixedFormulaError, match=cause):
        mf.LmerControl(**options)


@pytest.mark.parametrize(
    ("start", "cause"),
    [
        ([1, 0], "3 numbers"),
        ([-1, 0, 1], "bounds"),
        ([1, np.nan, 1], "finite"),
        ({"beta": 1}, "beta"),
    ],
)
def test_bad_starts(sleep, start, cause):
    with pytest.raises(mf.MixedFormulaError, match=cause):
        mf.lmer(F1, sleep, start=start)


@pytest.mark.parametrize("seed", range(8))
def test_trust_step_is_near_the_best_of_a_grid(seed):
    rng = np.random.default_rng(seed)
    square, gradient = rng.normal(size=(2, 2)), rng.normal(size=2) * (seed > 1)
    hessian = square + square.T
    points = np.mgrid[-1:1:201j, -1:1:201j].reshape(2, -1)
    points = points[:, (points**2).sum(axis=0) <= 1]
    best = -(gradient @ points + (points * (hessian @ points)).sum(axis=0) / 2).min()
    step, predicted = trust_step(gradient, hessian, 1.0)
    assert np.linalg.norm(step) <= 1.03
    assert predicted >= best - 1e-9
