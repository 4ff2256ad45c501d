import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mixedformula as mf
from mixedformula.families import Binomial, Gamma, NegativeBinomial, Poisson

G = "cbind(incidence, size - incidence) ~ period + (1|herd)"
F0 = "Reaction ~ Days + (1|Subject)"


def near(value, decimals=3):
    return pytest.approx(value, abs=10.0**-decimals)


def errors(fit):
    return np.sqrt(np.diag(fit.vcov()))


@pytest.fixture
def cbpp():
    return mf.datasets.load("cbpp")


@pytest.fixture
def fit(cbpp):
    return mf.glmer(G, cbpp, "binomial")


@pytest.fixture
def animals(cbpp):
    """A row for each animal."""
    rows = cbpp.loc[cbpp.index.repeat(cbpp["size"])]
    return rows.assign(sick=rows.groupby(level=0).cumcount().to_numpy() < rows.incidence.to_numpy())


def test_forms_of_a_binomial_response(cbpp):
    with pytest.raises(mf.DataError, match=r"value 2 \(at index 0\).*cbind\(successes, failures\)"):
        mf.glmer("incidence ~ period + (1|herd)", cbpp, "binomial")
    formula = "incidence/size ~ period + (1|herd)"
    with pytest.warns(mf.MixedFormulaWarning) as caught:
        mf.glmer(formula, cbpp, "binomial")
    assert "non-integer counts" in str(caught[0].message)
    assert -2 * mf.glmer(formula, cbpp, "binomial", weights="size").logLik() == near(184.053)


@pytest.mark.parametrize("response", ["sick", "I(1 * sick)", "ifelse(sick, 'yes', 'no')"])
def test_counts_equal_their_expanded_rows(fit, animals, response):
    expanded = mf.glmer(f"{response} ~ period + (1|herd)", animals, Binomial)
    assert_allclose(expanded.fixef(), fit.fixef(), rtol=1e-5)
    assert_allclose(expanded.vcov(), fit.vcov(), rtol=1e-4)


def test_quadrature_is_on_the_laplace_scale(fit):
    assert [fit.update(nAGQ=k).logLik() for k in (9, 100)] == near([-91.983] * 2)
    with pytest.raises(
        mf.MixedFormulaError, match=r"single scalar.*\(1 \| herd\) \+ \(1 \| period\)"
    ):
        fit.update(". ~ . + (1 | period)", nAGQ=5)
    for points in (-1, 101, 1.5):
        with pytest.raises(mf.MixedFormulaError, match="from 0 to 100"):
            fit.update(nAGQ=points)


@pytest.mark.parametrize("shift", [0, 1000, 2000])
def test_origin_of_a_predictor(cbpp, shift):
    fit = mf.glmer(G, cbpp.assign(period=cbpp.period.astype(int) + shift), "binomial")
    assert [fit.fixef()["period"], errors(fit)[1]] == near([-0.5594, 0.1234], 4)


def test_gamma_dispersion_is_a_parameter(sleep):
    fit = mf.glmer(F0, sleep, Gamma(link="log"))
    assert [fit.VarCorr().to_frame().sdcor[0], fit.sigma()] == near([0.1246, 0.0966], 4)
    assert (-2 * fit.logLik(), fit.df_residual()) == (near(1767.16, 2), 176)


def test_gaussian_with_the_identity_is_the_linear_model(sleep):
    options = {"weights": 1.0 + np.arange(180) % 3, "offset": "Days"}
    formula = "Reaction ~ Days + diag(Days | Subject)"
    ours, linear = (
        mf.glmer(formula, sleep, "gaussian", **options),
        mf.lmer(formula, sleep, REML=False, **options),
    )
    assert ours.logLik() == near(linear.logLik(), 7)
    assert_allclose(ours.VarCorr().to_frame().vcov, linear.VarCorr().to_frame().vcov, rtol=1e-4)
    assert_allclose(ours.ranef().to_frame().condsd, linear.ranef().to_frame().condsd, rtol=1e-4)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("points", [0, 1, 7])
def test_separation_is_named_and_the_rest_is_intact(cbpp, link, points):
    data = cbpp.assign(incidence=cbpp.incidence.where(cbpp.period != "4", 0))
    with pytest.warns(mf.DataWarning, match=r"separated in period4\.") as caught:
        fit = mf.glmer(G, data, Binomial(link), nAGQ=points)
    assert len(caught) == 1
    rest = mf.glmer(G, data[data.period != "4"], Binomial(link), nAGQ=points)
    assert_allclose(fit.fixef()[:3], rest.fixef(), atol=1e-4)
    assert_allclose(errors(fit)[:3], errors(rest), rtol=1e-3)
    assert errors(fit)[3] > 100
    assert "separated in period4" in str(fit.summary())


def test_a_response_that_the_groups_settle():
    g = np.arange(90) % 18
    with pytest.warns(mf.DataWarning, match="all successes or all failures in each g"):
        mf.glmer("y ~ 1 + (1|g)", {"y": g > 8, "g": g}, "binomial")


def test_constant_response(cbpp):
    with pytest.raises(mf.DataError, match="constant"):
        mf.glmer(G, cbpp.assign(incidence=0), "binomial")


def test_standard_errors_are_fully_converged(fit):
    assert errors(fit)[:2].tolist() == near([0.2325, 0.3066], 4)


def test_offsets_in_prediction(cbpp):
    formula, data = "incidence ~ period + (1|herd)", cbpp.assign(exposure=np.log(cbpp["size"]))
    by_term = mf.glmer(formula + " + offset(log(size))", data, "poisson")
    by_name, by_array = (
        mf.glmer(formula, data, "poisson", offset=o) for o in ("exposure", data.exposure)
    )
    assert by_term.predict(data[:1], type="response")[0] == near(4.205)
    assert by_name.predict(data[:1], type="response")[0] == near(4.205)
    assert by_array.predict(data[:1], offset=data.exposure[:1])[0] == near(np.log(4.205))
    with pytest.raises(mf.DataError, match="offset"):
        by_array.predict(data[:1])


@pytest.mark.parametrize(
    ("response", "family", "message"),
    [
        ("I(incidence - 1)", "poisson", "value -1"),
        ("I(incidence - 1)", NegativeBinomial(2), "value -1"),
        ("incidence", "Gamma", r"value 0 \(at index 3\)"),
        ("incidence", "inverse.gaussian", "positive"),
        ("cbind(size, incidence - size)", "binomial", "value -12"),
        ("cbind(size, size, size)", "binomial", "3 columns"),
        ("period", "poisson", "not numeric"),
        ("incidence", "gama", "Did you mean 'Gamma'"),
        ("incidence", "quasipoisson", "glmer_nb"),
    ],
)
def test_responses_outside_the_family(cbpp, response, family, message):
    with pytest.raises(mf.MixedFormulaError, match=message):
        mf.glmer(f"{response} ~ 1 + (1|herd)", cbpp, family)


def test_bad_families_and_keywords(cbpp):
    with pytest.raises(mf.MixedFormulaError, match="'log', 'sqrt', 'identity'"):
        Poisson(link="logit")
    with pytest.raises(mf.MixedFormulaError, match="glmer_nb"):
        NegativeBinomial(-1)
    with pytest.raises(mf.MixedFormulaError, match="always fitted by maximum likelihood"):
        mf.glmer(G, cbpp, "binomial", REML=False)
    with pytest.raises(mf.MixedFormulaError, match="GlmerControl"):
        mf.glmer(G, cbpp, "binomial", control=mf.LmerControl())


def test_a_fit_on_the_edge_of_a_link_is_told_in_the_models_terms(cbpp):
    data = cbpp.assign(incidence=cbpp.incidence.where(cbpp.period != "4", 0))
    with pytest.raises(
        mf.FitError, match=r"means of incidence cannot all be kept above 0.*log link"
    ):
        mf.glmer("incidence ~ period + (1|herd)", data, Poisson("identity"))


@pytest.mark.parametrize("level", [1e3, 1e9])
def test_huge_counts_do_not_overflow(level):
    rng, g = np.random.default_rng(0), np.arange(60) // 4
    y = rng.poisson(level * np.exp(2 * rng.normal(size=15))[g])
    fit = mf.glmer("y ~ 1 + (1|g)", {"y": y, "g": g}, "poisson")
    logs = np.log(y.reshape(15, 4).mean(axis=1))  # so precise that they are the effects
    assert [fit.fixef().iloc[0], fit.getME("theta").iloc[0]] == near([logs.mean(), logs.std()], 2)


def test_far_starts(fit):
    for start in ({"fixef": [30, -30, 0, 0]}, {"theta": [0]}, {"theta": [40], "fixef": [0] * 4}):
        assert fit.update(start=start).logLik() == near(fit.logLik(), 7)


def test_counts_without_overdispersion():
    rng, g = np.random.default_rng(0), np.arange(200) // 10
    data = {"y": rng.binomial(10, rng.uniform(0.2, 0.8, 20)[g]), "g": g}
    with pytest.warns(mf.DataWarning, match="not overdispersed") as caught:
        fit = mf.glmer_nb("y ~ 1 + (1|g)", data)
    assert len(caught) == 1
    assert fit.logLik() == near(mf.glmer("y ~ 1 + (1|g)", data, "poisson").logLik(), 6)


@pytest.mark.parametrize("points", [0, 1, 5])
def test_no_variance_gives_the_plain_glm(points):
    data = {"y": [1, 3, 2, 6] * 5, "g": np.arange(20) // 4}
    with pytest.warns(mf.SingularFitWarning):
        fit = mf.glmer("y ~ 1 + (1|g)", data, "poisson", nAGQ=points)
    assert fit.getME("theta").iloc[0] == 0
    assert [fit.fixef().iloc[0], errors(fit)[0]] == near([np.log(3), 60**-0.5], 6)


def test_no_fixed_effects_and_empty_trials(cbpp, fit):
    known = fit.predict(re_form="~0").to_numpy()
    assert fit.update(". ~ 0 + (1|herd)", offset=known).logLik() == near(fit.logLik(), 7)
    padded = pd.concat([cbpp, cbpp[:3].assign(size=0, incidence=0)])
    assert fit.update(data=padded).logLik() == near(fit.logLik(), 7)


def test_structured_terms_match_their_equivalents(animals):
    data = animals.assign(late=animals.period.astype(int) > 1)
    control = mf.GlmerControl(n_starts=1)
    fits = [
        mf.glmer(f"sick ~ late + {term}", data, "binomial", control=control)
        for term in (
            "(0 + late | herd)",
            "cs(0 + late | herd)",
            "ar1(0 + late | herd, hom = FALSE)",
        )
    ]
    for other in fits[1:]:
        assert other.logLik() == near(fits[0].logLik(), 6)
        assert_allclose(other.vcov(), fits[0].vcov(), rtol=1e-3)


def test_refit_devfun_optimizers_and_pickles(fit, cbpp):
    other = cbpp.assign(incidence=cbpp.incidence // 2)
    refit = fit.refit(np.column_stack([other.incidence, other["size"] - other.incidence]))
    assert refit.logLik() == near(mf.glmer(G, other, "binomial").logLik(), 8)
    with pytest.raises(mf.DataError, match="two columns"):
        fit.refit(other.incidence)
    assert fit.getME("devfun")([*fit.getME("theta"), *fit.fixef()]) == near(184.0526, 4)
    assert fit.allFit().to_frame().criterion.tolist() == near([184.05256] * 13, 4)
    assert str(pickle.loads(pickle.dumps(fit)).summary()) == str(fit.summary())
    with pytest.warns(mf.ConvergenceWarning):
        fit.update(control=mf.GlmerControl(maxfun=1))


def test_refit_to_labels(animals):
    fit = mf.glmer("ifelse(sick, 'yes', 'no') ~ period + (1|herd)", animals, "binomial")
    assert_allclose(fit.refit(np.where(animals.sick, "no", "yes")).fixef(), -fit.fixef(), rtol=1e-5)


def test_an_offset_that_the_random_effects_must_undo(cbpp):
    data = cbpp.assign(o=2 * (cbpp.herd.cat.codes - 7))
    fit = mf.glmer("incidence ~ period + offset(o) + (1 | herd)", data, "poisson")
    assert -2 * fit.logLik() == near(270.7435174, 5)  # glmmTMB's


def test_standard_errors_do_not_depend_on_the_start(cbpp):
    assert errors(mf.glmer(G, cbpp, "binomial", start=[1e4]))[0] == near(0.23247, 5)


def test_the_methods_for_reml_fits(herds):
    assert herds.refitML() is herds
    with pytest.raises(mf.MixedFormulaError, match="Use -2"):
        herds.REMLcrit()
