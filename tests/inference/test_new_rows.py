"""Simulation for new rows, and predictions of the random part alone."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mixedformula as mf
from tests.support import reference


def test_the_fitted_rows_as_new_rows_give_the_same_draws(slopes, herds, sleep, cbpp):
    for re_form in ("~0", None):
        again = slopes.simulate(2, 1, re_form=re_form, newdata=sleep.drop(columns="Reaction"))
        assert_allclose(again, slopes.simulate(2, 1, re_form=re_form))
    assert herds.simulate(2, 1, newdata=cbpp, weights="size").equals(herds.simulate(2, 1))
    plain = mf.lm("Reaction ~ Days", sleep)
    assert_allclose(plain.simulate(2, 1, newdata=sleep), plain.simulate(2, 1))


def test_new_groups_have_the_models_mean_and_covariance(slopes):
    groups = 20_000
    rows = pd.DataFrame({"Days": [0, 12] * groups, "Subject": np.arange(2 * groups) // 2})
    y = slopes.simulate(seed=1, newdata=rows).to_numpy().reshape(groups, 2)
    Z = np.array([[1, 0], [1, 12]])
    covariance = Z @ slopes.VarCorr()["Subject"].to_numpy() @ Z.T + slopes.sigma() ** 2 * np.eye(2)
    assert_allclose(y.mean(axis=0), Z @ slopes.fixef(), atol=2)
    assert_allclose(np.cov(y.T), covariance, rtol=0.04, atol=50)


def test_an_incomplete_new_row_is_simulated_as_missing(slopes):
    rows = pd.DataFrame({"Days": [1, None, 2], "Subject": ["a", "a", None]}, index=list("xyz"))
    simulated = slopes.simulate(seed=1, newdata=rows).sim_1
    assert simulated.isna().to_dict() == {"x": False, "y": True, "z": True}
    with pytest.raises(mf.DataError, match="allow_new_levels"):
        slopes.simulate(newdata=rows, re_form=None)
    assert slopes.simulate(newdata=rows, re_form=None, allow_new_levels=True).count().item() == 2


def test_the_random_part_is_lme4s_and_needs_no_fixed_column(slopes, herds, cbpp):
    expected = reference("baselines")["mixed"][0]["random_only"]
    assert_allclose(slopes.refitML().predict(random_only=True).head(6), expected, 1e-3)
    part = herds.predict(cbpp[["herd"]], random_only=True)
    assert_allclose(part + herds.predict(re_form="~0"), herds.predict())


def test_the_random_parts_error_is_hendersons(sleep):
    fit = mf.lmer("Reaction ~ Days + (1 | Subject)", sleep)
    X, Z = fit.getME("X").to_numpy(), fit.getME("Z").toarray()
    both = np.hstack([X, Z])
    penalty = np.diag([0, 0, *[fit.getME("theta").item() ** -2] * 18])
    covariance = fit.sigma() ** 2 * np.linalg.inv(both.T @ both + penalty)[2:, 2:]
    errors = fit.predict(random_only=True, se_fit=True).se_fit
    assert_allclose(errors**2, np.diag(Z @ covariance @ Z.T))


def test_what_does_not_apply_is_refused(slopes, herds, sleep, cbpp):
    orange = mf.datasets.load("Orange")
    curve = mf.nlmer("circumference ~ SSlogis(age, Asym, xmid, scal) ~ Asym | Tree", orange)
    for call, message in [
        (lambda: herds.simulate(newdata=cbpp), "needs weights="),
        (lambda: slopes.simulate(weights="Days"), "apply to newdata"),
        (lambda: slopes.predict(random_only=True, interval="prediction"), "no new observations"),
        (lambda: mf.lm("Reaction ~ Days", sleep).predict(random_only=True), "has none"),
        (lambda: curve.predict(random_only=True), "ranef"),
        (lambda: curve.simulate(newdata=orange), "Leave newdata out"),
    ]:
        with pytest.raises(mf.MixedFormulaError, match=message):
            call()
