"""A fit gives back its formula, family, weights and variables, and tests the terms asked for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mixedformula as mf
from tests.models.test_baselines import CASES, MIXED, fitted


def test_the_formula_and_family_fit_the_model_again(herds, slopes, cbpp):
    assert mf.glmer(herds.formula(), cbpp, herds.family()).logLik() == herds.logLik()
    assert slopes.family() == mf.families.Gaussian()
    shape = CASES["negative binomial"]["shape"]
    assert fitted("negative binomial").family().theta == pytest.approx(shape, 1e-5)


@pytest.mark.parametrize("name", ["binomial", "probit", "rates", "Gamma", "Gaussian"])
def test_weights_are_rs(name):
    for kind in ("prior", "working"):
        assert_allclose(fitted(name).weights(kind).head(6), CASES[name][kind], 1e-5)


def test_a_mixed_fits_weights_are_lme4s(herds, slopes):
    assert_allclose(herds.weights("working").head(6), MIXED["working"], 1e-3)
    assert (slopes.weights() == 1).all()


def test_the_model_frame_has_the_variables_on_the_fitted_rows(sleep):
    sleep = sleep.assign(w=2.0, o=0.5, Days=sleep.Days.mask(sleep.index == 3))
    formula = "log(Reaction) ~ bs(Days, df = 3) + I(Days > 4) + (1 | Subject)"
    fit = mf.lmer(formula, sleep, weights="w", offset="o")
    frame, used = fit.model_frame(), sleep.dropna()
    assert frame.index.equals(used.index)
    assert_allclose(frame["log(Reaction)"], np.log(used.Reaction))
    assert_allclose(frame.iloc[:, 1:4], fit.getME("X").iloc[:, 1:4])
    assert list(frame)[4:] == ["I(Days > 4)", "Subject", "(weights)", "(offset)"]
    assert frame["I(Days > 4)"].equals(used.Days > 4)
    assert frame.Subject.tolist() == used.Subject.tolist()
    assert frame.iloc[0, -2:].tolist() == [2.0, 0.5]
    reversed_response = frame.iloc[::-1, 0].to_numpy()
    assert_allclose(fit.refit(reversed_response).model_frame().iloc[:, 0], reversed_response)


def test_a_nonlinear_models_frame_has_only_columns_of_data():
    formula = "circumference ~ SSlogis(age, Asym, xmid, scal) ~ Asym | Tree"
    frame = mf.nlmer(formula, mf.datasets.load("Orange")).model_frame()
    assert sorted(frame) == ["Tree", "age", "circumference"]


def test_drop1_takes_a_scope(oats):
    fit = mf.lmer("yield ~ nitro * Variety + (1 | Block)", oats, REML=False)
    for scope in (["Variety:nitro", "nitro"], ("nitro:Variety", "~ nitro")):
        table = fit.drop1(scope=scope).to_frame()
        assert list(table.index) == ["<none>", "nitro:Variety", "nitro"]
        assert_allclose(table.LRT[1:], MIXED["scope"], atol=1e-5)
    assert list(fit.drop1("F", scope="~ .").to_frame().index) == list(fit.anova().to_frame().index)
    for scope, message in [("Block", "The terms are"), ("(1 | Block)", "ranova"), (3, "a list")]:
        with pytest.raises(mf.FormulaError, match=message):
            fit.drop1(scope=scope)
