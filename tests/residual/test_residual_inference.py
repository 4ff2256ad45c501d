"""Means, tests of terms, intervals and shares of variance for fits with a residual structure."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mixedformula as mf
from tests.support import reference

SLEEP = mf.datasets.load("sleepstudy")
EARLY = SLEEP[SLEEP.Days < 4].assign(
    arm=lambda d: np.where(d.Subject.cat.codes % 2, "b", "a"),
    base=lambda d: (d.Subject.cat.codes.astype(int) + 1) * 7 % 11,
    visit=lambda d: d.Days.astype(int).astype("category"),
)
TRIAL = EARLY.drop(EARLY.index[[2, 7, 17, 18, 39]])
MODEL = "Reaction ~ base * arm + arm * visit"
MIXED = "Reaction ~ Days + (1 | Subject)"
AR1 = mf.corAR1("~ Days | Subject")
R = reference("residual_inference")
against_r = pytest.mark.parametrize("case", R["means"], ids=lambda case: case["name"])


@cache
def fit_of(name):
    if name == "mmrm":
        return mf.mmrm(f"{MODEL} + us(visit | Subject)", TRIAL)
    if name == "gls":
        return mf.gls(MODEL, TRIAL, correlation=AR1, variance=mf.varExp("~ Days"))
    return mf.lmer(f"{MODEL} + (1 | Subject)", TRIAL, variance=mf.varIdent("~ 1 | arm"))


@against_r
def test_means_differences_slopes_and_joint_tests_against_emmeans(case):
    fit = fit_of(case["name"])
    means = fit.emmeans("~ arm | visit")
    tables = {"means": (means, "emmean"), "differences": (means.pairs(), "estimate")}
    tables["trends"] = (fit.emtrends("arm", var="base"), "base.trend")
    for name, (table, column) in tables.items():
        assert_allclose(table.to_frame()[column], case[name]["estimate"], rtol=2e-4, atol=1e-3)
        assert_allclose(table.to_frame().SE, case[name]["SE"], rtol=2e-4)
    tests = fit.joint_tests().to_frame()
    expected = dict(zip(case["terms"], case["F"], strict=True))
    if "model term" in tests:
        tests = tests.set_index("model term")
    assert tests["F.ratio"].to_dict() == pytest.approx(expected, abs=2e-3)


@against_r
def test_the_plot_of_effects_draws_the_means_of_emmeans(case):
    pytest.importorskip("matplotlib")
    (axes,) = fit_of(case["name"]).plot("effects", x="visit", by="arm", points="none").axes
    drawn = np.concatenate([np.asarray(line.get_ydata(), float) for line in axes.lines])
    assert np.abs(drawn[:, None] - case["means"]["estimate"]).min(axis=0).max() < 0.01


@against_r
def test_wald_intervals_against_nlme(case):
    fit = fit_of(case["name"])
    limits = fit.confint("theta_", method="Wald").to_frame().dropna()
    # nlme differentiates its criterion numerically, to about two digits.
    assert_allclose(limits, case["limits"], rtol=0.01, atol=0.005)
    tidy = fit.tidy("ran_pars", conf_int=True).dropna()
    assert_allclose(tidy[["conf.low", "conf.high"]], limits)
    assert f"{limits.index[-1]} | Residual" in mf.side_by_side(fit).to_frame().index


@pytest.mark.parametrize("ddf", ["Satterthwaite", "Kenward-Roger"])
def test_a_complete_trial_has_the_t_test_of_each_visit(ddf):
    fit = mf.mmrm("Reaction ~ arm * visit + us(visit | Subject)", EARLY)
    differences = fit.emmeans("~ arm | visit", ddf=ddf).pairs().to_frame()
    wide = EARLY.pivot_table("Reaction", ["arm", "Subject"], "visit", observed=True)
    t, p = stats.ttest_ind(wide.loc["a"], wide.loc["b"])
    assert_allclose(differences[["t.ratio", "p.value"]].T, [t, p], rtol=1e-4)
    assert_allclose(differences.df, 16, rtol=1e-4)
    t, p = stats.ttest_ind(wide.loc["a"].mean(axis=1), wide.loc["b"].mean(axis=1))
    row = fit.anova(ddf=ddf).to_frame().loc["arm"]
    assert_allclose(row[["DenDF", "F value", "Pr(>F)"]], [16, t**2, p], rtol=1e-4)


def test_structures_are_compared_by_reml_as_in_nlme():
    (criteria,) = R["criteria"]
    fits = mf.lm("Reaction ~ Days", SLEEP), mf.gls("Reaction ~ Days", SLEEP, correlation=AR1)
    table = mf.anova(*fits, mf.lmer(MIXED, SLEEP, correlation=AR1), refit=False)
    assert_allclose(table.to_frame()["-2*log(L)"], list(criteria.values()), atol=1e-4)
    assert table.to_frame().npar.tolist() == [3, 4, 5]
    assert "fit2: Reaction ~ Days, corAR1('~Days | Subject')" in str(table)


@pytest.mark.parametrize(("structure", "is_bounded"), [(mf.corAR1, False), (mf.corCAR1, True)])
def test_a_test_says_when_a_residual_parameter_is_on_its_boundary(structure, is_bounded):
    plain = mf.lmer(MIXED, SLEEP)
    table = mf.anova(plain, plain.update(correlation=structure("~ Days")), refit=False)
    assert ("boundary" in str(table)) == is_bounded


@pytest.mark.parametrize("form", ["~ Days | Subject", "~ Days", "~ 1"])
def test_ranova_keeps_the_groups_of_the_correlation(form):
    (criteria,) = R["criteria"]
    row = mf.lmer(MIXED, SLEEP, correlation=mf.corAR1(form)).ranova().to_frame().iloc[1]
    assert pytest.approx(criteria["serial"] - criteria["intercept"], abs=1e-4) == row.LRT
    assert row.Df == 1


def test_step_keeps_the_structure_and_the_last_random_term():
    data = SLEEP.assign(noise=np.random.default_rng(1).normal(size=180))
    final = mf.lmer(f"{MIXED} + noise", data, correlation=mf.corAR1("~ Days")).step().model
    assert -2 * final.logLik() == pytest.approx(R["criteria"][0]["intercept"], abs=1e-4)
    final = mf.gls("Reaction ~ Days + noise", data, correlation=AR1).step().model
    assert -2 * final.logLik() == pytest.approx(R["criteria"][0]["serial"], abs=1e-4)


def test_influence_does_not_close_up_a_series():
    fit = mf.gls("Reaction ~ Days", EARLY, correlation=mf.corAR1("~ 1 | Subject"))
    with pytest.raises(mf.MixedFormulaError, match="would move its later rows"):
        fit.influence()
    without = fit.update(data=EARLY[EARLY.Subject != EARLY.Subject.iloc[0]])
    assert_allclose(fit.influence("Subject").dfbeta().iloc[0], without.fixef() - fit.fixef())


def test_shares_of_variance_use_the_mean_residual_variance():
    fit = fit_of("lmer")
    between, sigma, ratio = fit.tidy("ran_pars").estimate
    residual = np.mean(np.where(TRIAL.arm == "a", sigma, sigma * ratio) ** 2)
    fixed = np.var(fit.predict(re_form="~0"), ddof=1)
    assert fit.icc().adjusted == pytest.approx(between**2 / (between**2 + residual))
    assert fit.r2().marginal == pytest.approx(fixed / (fixed + between**2 + residual))
    for table in (fit.icc(), fit.icc(by_group=True), fit.r2(), fit.emmeans("arm").eff_size()):
        assert "mean o" in str(table)


def test_the_df_of_a_mean_variance_are_welch_and_satterthwaites():
    data = SLEEP[(SLEEP.Days == 9) | ((SLEEP.Days == 0) & (SLEEP.index < 70))]
    fit = mf.gls("Reaction ~ factor(Days)", data, variance=mf.varIdent("~ 1 | Days"))
    rows = data.groupby("Days").Reaction
    parts = rows.var() * rows.size() / len(data)
    total = fit._total_sd()
    assert total.sigma**2 == pytest.approx(parts.sum(), rel=1e-5)
    assert total.df == pytest.approx(parts.sum() ** 2 / (parts**2 / (rows.size() - 1)).sum(), 1e-4)


def test_a_correlation_of_zero_leaves_the_df_of_the_total_sd():
    plain = mf.lmer("Reaction ~ Days + (Days | Subject)", SLEEP)
    held = plain.update(correlation=mf.corAR1("~ Days", value=0, fixed=True))
    assert held._total_sd().df == pytest.approx(plain._total_sd().df, rel=1e-4)


def test_ten_complete_visits_have_exact_degrees_of_freedom():
    fit = mf.mmrm("Reaction ~ factor(Days) + us(Days | Subject)", SLEEP)
    assert_allclose(fit.summary("Kenward-Roger").coefficients.df, 17, rtol=1e-4)
