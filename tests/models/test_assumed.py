"""Models from assumed values: the forms of their arguments, and the responses that they give."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mixedformula as mf

NAMES = ["(Intercept)", "Days"]
MATRIX = np.array([[400.0, -50.0], [-50.0, 25.0]])
SLOPES = "Reaction ~ Days + (Days | Subject)"


def make(sleep, VarCorr, formula=SLOPES, **changes):
    values = {"fixef": [250, 10], "sigma": 10} | changes
    return mf.makeLmer(formula, sleep.drop(columns="Reaction"), VarCorr=VarCorr, **values)


def test_responses_have_the_assumed_mean_and_covariance(sleep):
    y = make(sleep, MATRIX).simulate(500, seed=1).to_numpy().T.reshape(-1, 10)
    Z = np.column_stack([np.ones(10), np.arange(10)])
    assert_allclose(y.mean(axis=0), Z @ [250, 10], atol=1.5)
    assert_allclose(np.cov(y.T), Z @ MATRIX @ Z.T + 100 * np.eye(10), rtol=0.05, atol=25)


@pytest.mark.parametrize(
    "VarCorr",
    [
        MATRIX.tolist(),
        [MATRIX],
        {"Subject": MATRIX},
        {"Subject": pd.DataFrame(MATRIX, NAMES, NAMES).iloc[::-1, ::-1]},
        {"sd": [20, 5], "cor": -0.5},
        {"Subject": {"sd": {"Days": 5, "(Intercept)": 20}, "cor": [[1, -0.5], [-0.5, 1]]}},
    ],
)
def test_every_form_of_a_covariance_gives_the_same_model(sleep, VarCorr):
    model = make(sleep, VarCorr, fixef={"Days": 10, "(Intercept)": 250})
    assert_allclose(model.simulate(seed=2), make(sleep, MATRIX).simulate(seed=2))


def test_a_fits_values_give_its_simulations_and_power(sleep, slopes):
    model = make(sleep, slopes.VarCorr(), fixef=slopes.fixef(), sigma=slopes.sigma())
    model = pickle.loads(pickle.dumps(model))
    assert_allclose(model.simulate(2, seed=3), slopes.simulate(2, seed=3))
    options = {"nsim": 50, "fixef": {"Days": 3}, "n": [10, 18], "seed": 3}
    ours, fits = (source.powerSim("Days", **options).to_frame() for source in (model, slopes))
    assert ours.equals(fits)


@pytest.mark.parametrize(
    "VarCorr", [[400, 25], {"Subject": 400, "Subject.1": 25}, {"sd": [20, 5]}, np.diag([400, 25])]
)
def test_a_double_bar_takes_its_terms_apart_or_together(sleep, VarCorr):
    text = str(make(sleep, VarCorr, "~ Days + (Days || Subject)"))
    rows = [line.split() for line in text.splitlines() if line.startswith(" Subject")]
    assert [(row[1], row[3]) for row in rows] == [("(Intercept)", "20"), ("Days", "5")]


def test_one_correlation_of_an_autoregression_is_that_of_neighbours(sleep):
    formula = "~ Days + ar1(0 + factor(Days) | Subject)"
    matrix = 9 * 0.6 ** np.abs(np.arange(10) - np.arange(10)[:, None])
    plain = make(sleep, {"sd": [3] * 10, "cor": 0.6}, formula)
    assert_allclose(plain.simulate(seed=1), make(sleep, matrix, formula).simulate(seed=1))


def test_a_singular_covariance_is_allowed(sleep):
    y = make(sleep, {"sd": [20, 0]}, sigma=1e-9).simulate(seed=1)["sim_1"]
    assert_allclose(np.diff(y.to_numpy().reshape(18, 10)), 10, atol=1e-6)


@pytest.mark.parametrize(
    ("VarCorr", "message"),
    [
        (400, "must be a 2 x 2 matrix, for \\(Intercept\\), Days, but is one number"),
        ([400, 25], "must be a 2 x 2 matrix"),
        ([[400, 0], [50, 25]], "not symmetric"),
        ([[400, 200], [200, 25]], "correlation of \\(Intercept\\) and Days 2,"),
        ([[400, 0], [0, -25]], "Days the negative variance"),
        ([[400, 1], [1, 0]], "whose variance is 0"),
        ([[400, np.nan], [np.nan, 25]], "must be finite"),
        ({"subject": MATRIX}, "'Subject': ..."),
        ({"sd": [20, -5]}, "must not be negative"),
        ({"sd": 20}, "must be 2 numbers"),
        ({"sd": [20, 5], "corr": 0.1}, "may have 'cor'"),
        ({"sd": [20, 5], "cor": 1.2}, "between -1 and 1"),
        ({"sd": [20, 5], "cor": MATRIX}, "diagonal must be 1"),
    ],
)
def test_what_is_no_covariance_is_refused(sleep, VarCorr, message):
    with pytest.raises(mf.MixedFormulaError, match=message):
        make(sleep, VarCorr)


@pytest.mark.parametrize(
    ("terms", "VarCorr", "message"),
    [
        ("(Days + I(Days^2) | Subject)", {"sd": [1, 1, 1], "cor": -0.9}, "not positive semi"),
        ("(Days || Subject)", MATRIX, "makes independent"),
        ("diag(Days | Subject)", MATRIX, "no correlation"),
        ("1", 1, "no random-effects term"),
        ("(1 | Days) + (1 | Subject)", [1, 2], "A list is ambiguous"),
    ],
)
def test_a_covariance_must_suit_its_terms(sleep, terms, VarCorr, message):
    with pytest.raises(mf.MixedFormulaError, match=message):
        make(sleep, VarCorr, f"~ Days + {terms}")


def test_every_coefficient_needs_a_value(sleep):
    with pytest.raises(mf.MixedFormulaError, match="no value for '\\(Intercept\\)'"):
        make(sleep, MATRIX, fixef={"Days": 1})


def test_a_binomials_trials_are_its_weights(cbpp):
    values = {"fixef": [0.0], "VarCorr": 0.0}
    model = mf.makeGlmer("y ~ 1 + (1 | herd)", cbpp, "binomial", weights="size", **values)
    variances = model.simulate(300, seed=1).var(axis=1)
    assert_allclose((variances * cbpp["size"]).mean(), 0.25, rtol=0.05)
    with pytest.raises(mf.FormulaError, match="Pass them as weights="):
        mf.makeGlmer("cbind(y, size - y) ~ 1 + (1 | herd)", cbpp, "binomial", **values)


def test_sigma_is_for_just_the_families_with_a_dispersion(cbpp):
    values = {"fixef": [1.0], "VarCorr": 0.0}
    gamma = mf.families.Gamma("log")
    y = mf.makeGlmer("~ (1 | herd)", cbpp, gamma, sigma=0.3, **values).simulate(100, seed=1)
    assert_allclose(y.to_numpy().std() / np.e, 0.3, rtol=0.05)
    with pytest.raises(mf.MixedFormulaError, match="sigma must be a positive number"):
        mf.makeGlmer("~ (1 | herd)", cbpp, gamma, **values)
    with pytest.raises(mf.MixedFormulaError, match="has no sigma"):
        mf.makeGlmer("~ (1 | herd)", cbpp, "poisson", sigma=1, **values)
