"""Fits with a residual structure against nlme, exact tests and dense algebra."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import mixedformula as mf
from tests.residual import dense
from tests.support import reference

AR1 = mf.corAR1("~ Days | Subject")
MIXED = "Reaction ~ Days + (1 | Subject)"


def data_of(name):
    if name in ("Orange", "Oats"):
        data = mf.datasets.load(name)
        return data.assign(north=data.Variety.cat.codes + 1) if name == "Oats" else data
    data = mf.datasets.load("sleepstudy")
    data = data.assign(Week=np.where(data.Days < 5, "first", "second"), Visit=data.Days + 1)
    if name == "early":
        data = data[data.Days < 4]
    dropped = {"early": [3, 8, 18, 19, 40], "gaps": [2, 15, 16, 33, 57, 99, 140]}.get(name, [])
    return data.drop(data.index[[row - 1 for row in dropped]])


def parameters_of(fit):
    return fit.tidy("ran_pars").set_index("term").estimate


@pytest.mark.parametrize(
    "case", reference("residual")["fits"], ids=lambda c: f"{c['correlation']} {c['variance']}"
)
def test_against_nlme(case):
    def structure(text):
        return eval(f"mf.{text}") if text else None

    fit = (mf.lmer if case["sds"] else mf.gls)(
        case["formula"],
        data_of(case["data"]),
        correlation=structure(case["correlation"]),
        variance=list(map(structure, case["variance"])),
        REML=case["REML"],
    )
    assert -2 * fit.logLik() == pytest.approx(case["criterion"], abs=1e-4)
    assert fit.AIC() / 2 + fit.logLik() == pytest.approx(case["npar"])
    assert_allclose(fit.fixef(), case["beta"], rtol=1e-4)
    if case["se"]:
        assert_allclose(np.sqrt(np.diag(fit.vcov())), case["se"], rtol=5e-4)
    expected = [*(case["sds"] or []), case["sigma"], *case["parameters"]]
    assert_allclose(parameters_of(fit), expected, rtol=2e-3, atol=2e-4)
    assert_allclose(fit.residuals("pearson", scaled=True)[:6], case["pearson"], atol=1e-3)
    innovations = fit._estimates.residual.whiten(fit.residuals().to_numpy()) / fit.sigma()
    # In a plane the rows have no natural order, and nlme's root of compound symmetry is not
    # triangular.
    if case["data"] != "Oats" and "CompSymm" not in str(case["correlation"]):
        assert_allclose(innovations[:6], case["normalized"], atol=1e-3)


@pytest.mark.parametrize("ddf", ["Satterthwaite", "Kenward-Roger"])
@pytest.mark.parametrize("structure", ["us", "cs"])
def test_two_visits_give_the_paired_t_test(sleep, structure, ddf):
    data = sleep[sleep.Days.isin([0, 3])]
    fit = mf.mmrm(f"Reaction ~ factor(Days) + {structure}(Days | Subject)", data)
    paired = stats.ttest_rel(data.Reaction[data.Days == 3], data.Reaction[data.Days == 0])
    row = fit.summary(ddf=ddf).coefficients.iloc[1]
    assert_allclose(row[["df", "t value", "Pr(>|t|)"]], [17, *paired], rtol=1e-5)


@pytest.mark.parametrize("ddf", ["Satterthwaite", "Kenward-Roger"])
def test_two_variances_give_welchs_test(sleep, ddf):
    data = sleep[(sleep.Days == 9) | ((sleep.Days == 0) & (sleep.index < 70))]
    fit = mf.gls("Reaction ~ factor(Days)", data, variance=mf.varIdent("~ 1 | Days"))
    late, early = data.Reaction[data.Days == 9], data.Reaction[data.Days == 0]
    welch = stats.ttest_ind(late, early, equal_var=False)
    row = fit.summary(ddf=ddf).coefficients.iloc[1]
    assert_allclose(row[["df", "t value", "Pr(>|t|)"]], [welch.df, *welch], rtol=1e-5)


def test_four_visits_give_hotellings_test(sleep):
    data = sleep[sleep.Days < 4]
    fit = mf.mmrm("Reaction ~ factor(Days) + us(Days | Subject)", data)
    changes = np.diff(data.Reaction.to_numpy().reshape(18, 4))
    mean = changes.mean(axis=0)
    F = 18 * mean @ np.linalg.solve(np.cov(changes.T), mean) * 15 / (3 * 17)
    row = fit.anova(ddf="Kenward-Roger").to_frame().iloc[0]
    assert_allclose(row[["DenDF", "F value"]].astype(float), [15, F], rtol=1e-4)
    expected = np.cov(data.Reaction.to_numpy().reshape(18, 4).T)
    assert_allclose(fit.VarCorr()["Subject"], expected, rtol=1e-5)
    assert fit.AIC() + 2 * fit.logLik() == pytest.approx(2 * 10)
    assert fit.BIC() + 2 * fit.logLik() == pytest.approx(np.log(18) * 10)


def test_small_sample_methods_with_random_effects_against_dense_algebra():
    data = dense.diary(subjects=20, days=6, seed=3)
    structures = {"correlation": mf.corAR1("~ t | g"), "variance": mf.varExp("~ t")}
    fit = mf.lmer("y ~ x + arm + (1 | g) + (1 | item)", data, **structures)
    t = data.t.to_numpy()

    def covariance(point):
        subject, item, variance, phi, expon = point
        serial = phi ** np.abs(t - t[:, None]) * np.exp(expon * (t + t[:, None]))
        return (subject + variance * serial) * dense.same(data.g) + item * dense.same(data.item)

    point = parameters_of(fit).to_numpy() ** [2, 2, 2, 1, 1]
    vcov, df = dense.kenward_roger(covariance, point, fit.getME("X").to_numpy(), fit.getME("y"))
    table = fit.summary(ddf="Kenward-Roger").coefficients
    assert_allclose(table["Std. Error"], np.sqrt(vcov.diagonal()), rtol=1e-5)
    assert_allclose(table["df"], df, rtol=1e-4)
    assert_allclose(fit.summary(ddf="Satterthwaite").coefficients["df"], df, rtol=1e-4)


def test_without_a_structure_gls_has_the_tests_of_lm(oats):
    tables = [fit("yield ~ nitro", oats).summary().coefficients for fit in (mf.gls, mf.lm)]
    assert_allclose(tables[0][["Std. Error", "df"]].T, [tables[1]["Std. Error"], [70, 70]])


def test_neither_the_order_of_the_rows_nor_the_origin_of_a_covariate_matters(sleep):
    fit = mf.lmer(MIXED, sleep, correlation=AR1, variance=mf.varExp("~ Days"))
    shuffled = sleep.sample(frac=1, random_state=0)
    other = fit.update(data=shuffled, variance=mf.varExp("~ I(Days + 400)"))
    assert other.logLik() == pytest.approx(fit.logLik(), abs=1e-7)
    assert_allclose(other.fitted().sort_index(), fit.fitted(), rtol=1e-6)
    assert_allclose(other.ranef().to_frame().condsd, fit.ranef().to_frame().condsd, rtol=1e-4)


@pytest.mark.parametrize(("phi", "step"), [(0.6, 2), (0.6, 30), (-0.5, 1), (-0.5, 7)])
def test_the_search_does_not_stick_at_zero_when_times_go_in_steps(phi, step):
    y = signal.lfilter([1], [1, -phi], np.random.default_rng(0).normal(size=300))
    data = pd.DataFrame({"y": y, "t": np.arange(300)})
    by_one = mf.gls("y ~ 1", data, correlation=mf.corAR1("~ t"))
    fit = by_one.update(correlation=mf.corAR1(f"~ I({step} * t)", value=0))
    assert parameters_of(by_one)["Phi"] == pytest.approx(phi, abs=0.1)
    assert parameters_of(fit)["Phi"] ** step == pytest.approx(parameters_of(by_one)["Phi"], 1e-4)


def test_a_parameter_at_its_bound_is_reported_and_tests_still_work():
    y = signal.lfilter([1], [1, 0.5], np.random.default_rng(0).normal(size=100))
    data = pd.DataFrame({"y": y, "t": np.arange(100)})
    with pytest.warns(mf.SingularFitWarning, match="nearest residuals are uncorrelated"):
        fit = mf.gls("y ~ 1", data, correlation=mf.corCAR1("~ t"))
    row = fit.summary(ddf="Kenward-Roger").coefficients.iloc[0]
    assert_allclose(row[["Std. Error", "df"]], [stats.sem(y), 99], rtol=1e-5)


@pytest.mark.filterwarnings("ignore::mixedformula.SingularFitWarning")
def test_update_refit_and_comparisons_keep_the_structure(sleep):
    plain = mf.lmer(MIXED, sleep)
    fit = plain.update(correlation=AR1)
    assert fit.logLik() == mf.lmer(MIXED, sleep, correlation=AR1).logLik()
    assert fit.update(correlation=None).logLik() == plain.logLik()
    assert fit.refit(2 * sleep.Reaction).sigma() == pytest.approx(2 * fit.sigma())
    smaller = fit.update(". ~ . - (1 | Subject)")
    assert smaller.logLik() == mf.gls("Reaction ~ Days", sleep, correlation=AR1).logLik()
    table = mf.anova(plain, fit).to_frame()
    assert list(table.npar) == [4, 5]
    assert table.logLik.iloc[1] == pytest.approx(fit.update(REML=False).logLik())
    without = fit.update(". ~ . - Days", REML=False)
    assert fit.drop1().to_frame().AIC["Days"] == pytest.approx(without.AIC())
    assert "Residual correlation: corAR1(~Days | Subject)\n" in str(fit)
    assert "Phi" in fit.confint(method="Wald").to_frame().index
    assert "order of the rows as time" in str(fit.update(correlation=mf.corAR1()))
    assert str(pickle.loads(pickle.dumps(fit)).summary()) == str(fit.summary())


def test_a_trials_analysis():
    data = dense.diary(subjects=30, days=3).assign(
        visit=lambda d: "V" + d.t.astype(str), arm=lambda d: np.where(d.arm, "drug", "placebo")
    )
    fit = mf.mmrm("y ~ arm * visit + toeph(visit | g)", data, contrasts={"arm": "contr.SAS"})
    assert "heterogeneous Toeplitz (5 parameters)" in str(fit.summary())
    assert "Covariance estimate" in fit.summary().to_html()
    differences = fit.emmeans("arm", by="visit", ddf="Kenward-Roger").pairs().to_frame()
    row = fit.summary(ddf="Kenward-Roger").coefficients.loc["armdrug"]
    assert_allclose(differences[["estimate", "SE", "df"]].iloc[0], row.iloc[:3])
    general = fit.update(". ~ . - toeph(visit | g) + us(visit | g)")
    assert mf.anova(fit, general, refit=False).to_frame().Df.iloc[1] == 1
    assert fit.drop1().to_frame().npar["arm:visit"] == 2
    assert pickle.loads(pickle.dumps(fit)).update().AIC() == fit.AIC()
    assert list(fit.model_frame()) == ["y", "arm", "visit", "g"]
    by_bfgs = fit.update(control=mf.LmerControl("BFGS"))
    assert by_bfgs.logLik() == pytest.approx(fit.logLik(), abs=1e-5)
    assert_allclose(fit.predict(data.drop(columns="g")), fit.fitted())


def test_a_missing_time_drops_its_row(sleep):
    data = sleep.assign(time=sleep.Days.where(sleep.index != 4))
    fit = mf.lmer(MIXED, data, correlation=mf.corAR1("~ time | Subject"))
    assert fit.logLik() == pytest.approx(mf.lmer(MIXED, sleep.drop(4), correlation=AR1).logLik())
    assert "dropped 1 row" in str(fit)
