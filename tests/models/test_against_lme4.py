from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mixedformula as mf
from tests.support import REFERENCE, assert_same_text, reference, without_notes

CASES = {case["name"]: case for case in reference("fits")["fits"]}
pytestmark = pytest.mark.filterwarnings("ignore::mixedformula.SingularFitWarning")
each_case = pytest.mark.parametrize("name", CASES)


@cache
def fitted(name):
    case = CASES[name]
    data = mf.datasets.load(case["data"])
    if case["data"] == "sleepstudy":
        data = data.assign(
            w=1 + np.arange(1, 181) % 3, off=data.Days**2 / 4, big=data.Reaction * 1e4
        )
    return mf.lmer(case["formula"], data, **(case["options"] or {})), case


@each_case
def test_estimates(name):
    fit, case = fitted(name)
    assert -2 * fit.logLik() == pytest.approx(case["criterion"], abs=1e-6)
    assert (fit.AIC(), fit.BIC()) == pytest.approx((case["AIC"], case["BIC"]), abs=1e-6)
    assert fit.sigma() == pytest.approx(case["sigma"], rel=1e-5)
    assert (fit.df_residual(), fit.isSingular()) == (case["df_residual"], case["singular"])
    assert_allclose(fit.fixef(), case["fixef"], rtol=1e-5, atol=1e-12)
    size = np.abs(case["vcov"]).max(initial=0)
    assert_allclose(fit.vcov().to_numpy().ravel(), case["vcov"], atol=1e-4 * size)
    assert fit.getME("theta").to_dict() == pytest.approx(case["theta"], rel=1e-4, abs=1e-5)
    for part, value in case["cmp"].items():
        if value is not None and part != "tolPwrss":
            assert fit.getME("devcomp")["cmp"][part] == pytest.approx(value, rel=1e-4, abs=1e-9)


@each_case
def test_random_effects(name):
    fit, case = fitted(name)
    ours, theirs = fit.VarCorr().to_frame(), pd.DataFrame(case["varcorr"])
    labels = ["grp", "var1", "var2"]
    assert ours[labels].fillna("").values.tolist() == theirs[labels].fillna("").values.tolist()
    assert_allclose(ours.sdcor, theirs.sdcor, rtol=1e-4, atol=1e-9)
    theirs = pd.DataFrame(case["ranef"]).set_index(["grpvar", "term", "grp"])
    ours = fit.ranef().to_frame().set_index(["grpvar", "term", "grp"]).loc[theirs.index]
    assert_allclose(ours, theirs, atol=1e-4 * theirs.abs().to_numpy().max())


@each_case
def test_fitted_values(name):
    fit, case = fitted(name)
    rows = case["rows"]
    assert_allclose(fit.fitted().iloc[rows], case["fitted"], rtol=1e-5)
    assert_allclose(fit.residuals("pearson", scaled=True).iloc[rows], case["pearson"], atol=1e-4)
    assert_allclose(fit.predict(re_form="~0").iloc[rows], case["population"], rtol=1e-5)


@each_case
def test_text(name):
    fit, case = fitted(name)
    assert_same_text(without_notes(fit), case["print"])
    assert_same_text(without_notes(fit.summary()), case["summary"])


def test_other_tables(sleep):
    texts = reference("fits")["texts"][0]
    fit = mf.lmer("Reaction ~ Days + (Days | Subject)", sleep[:50])
    for method in ("VarCorr", "ranef", "coef", "rePCA"):
        assert_same_text(repr(getattr(fit, method)()), texts[method], units=100)
    assert_same_text(without_notes(fit.summary(digits=3, correlation=False)), texts["digits"])
    formula = "angle ~ recipe * temperature + (1 | recipe:replicate)"
    wide = mf.lmer(formula, mf.datasets.load("cake")[3:])
    assert_same_text(without_notes(wide.summary(correlation=True)), texts["wide"])


@pytest.mark.parametrize("case", reference("structured")["fits"], ids=lambda case: case["name"])
def test_covariance_structures(case, sleep):
    phase = pd.cut(sleep.Days, [-1, 3, 7, 9], labels=["early", "mid", "late"], ordered=False)
    data = sleep.assign(phase=phase.cat.reorder_categories(["early", "mid", "late"]))
    if case["data"] == "Machines":
        data = pd.read_csv(REFERENCE / "Machines.csv")
    fit = mf.lmer(case["formula"], data)
    assert fit.REMLcrit() == pytest.approx(case["criterion"], abs=1e-6)
    assert fit.nobs() - fit.df_residual() == case["npar"]
    assert_allclose(fit.VarCorr().to_frame().vcov, case["vcov"], rtol=1e-4)
    assert_allclose(np.sqrt(np.diag(fit.vcov())), case["se"], rtol=1e-4)
    assert fit.getME("devfun")(fit.getME("theta")) == pytest.approx(case["criterion"], abs=1e-6)
    if "summary" in case:
        assert_same_text(without_notes(fit.summary()), case["summary"])
