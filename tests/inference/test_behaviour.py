"""Inference against independent calculations, and where it must refuse."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mixedformula as mf
from mixedformula.inference import curvature
from mixedformula.inference.emmeans.multiplicity import adjusted_p

F0 = "Reaction ~ Days + (1|Subject)"
F1 = "Reaction ~ Days + (Days|Subject)"
G = "cbind(incidence, size - incidence) ~ period + (1|herd)"
ROW = np.arange(180)
pytestmark = pytest.mark.filterwarnings("ignore::mixedformula.SingularFitWarning")


@pytest.fixture
def fit(sleep):
    return mf.lmer(F1, sleep)


@pytest.fixture
def binomial():
    return mf.glmer(G, mf.datasets.load("cbpp"), "binomial")


def test_fits_to_other_rows_or_responses_are_not_compared(sleep, fit):
    for first, second, cause in [
        (mf.lmer(F0, sleep[1:]), mf.lmer(F1, sleep[:-1]), "different rows"),
        (fit, fit.update("log(.) ~ ."), "different responses"),
        (fit, fit.update(weights=1 + ROW % 2), "different weights"),
        (fit, "fit", "Only fits"),
    ]:
        with pytest.raises(mf.MixedFormulaError, match=cause):
            mf.anova(first, second)


def test_reml_fits_are_refitted_and_the_table_says_so(sleep, fit):
    small = mf.lmer(F0, sleep[::-1])
    table = mf.anova(fit, small, names=["slopes", "intercepts"])
    assert str(table).startswith("refitting model(s) with ML")
    assert table.to_frame().Chisq["slopes"] == pytest.approx(42.139, abs=1e-3)
    restricted = mf.anova(fit, mf.lmer(F0, sleep), refit=False)
    assert restricted.to_frame().Chisq["fit1"] == pytest.approx(42.837, abs=1e-3)
    with pytest.raises(mf.MixedFormulaError, match="same fixed effects"):
        mf.anova(fit, fit.update(". ~ . - Days"), refit=False)


def test_drop1_stays_on_the_fits_own_rows(sleep):
    fit = mf.lmer(F0 + " + z", sleep.assign(z=np.where(ROW < 5, np.nan, ROW % 3)), REML=False)
    assert fit.drop1().to_frame().LRT[1:].tolist() == pytest.approx([108.738, 0.193], abs=1e-3)


def test_profiles_with_weights_and_at_a_boundary(sleep):
    slope = mf.lmer(F0, sleep, weights=1 + ROW % 3).confint("Days").to_frame()
    assert slope.loc["Days"].tolist() == pytest.approx([8.554, 11.862], abs=1e-3)
    batch = mf.lmer("Yield ~ 1 + (1|Batch)", mf.datasets.load("Dyestuff2")).confint().to_frame()
    assert batch.iloc[0].tolist() == pytest.approx([0, 2.084], abs=1e-3)


def least_deviance(fit, covariance, start):
    """Of a Gaussian model whose effects' covariance is a function of free parameters."""
    X, y = fit.getME("X").to_numpy(), fit.getME("y")
    Z = fit.getME("Z").toarray()

    def deviance(point):
        own = covariance(point[1:])
        V = (
            np.exp(2 * point[0]) * np.eye(len(y))
            + Z @ np.kron(np.eye(Z.shape[1] // len(own)), own) @ Z.T
        )
        solved = np.linalg.solve(V, np.column_stack([X, y]))
        residual = y - X @ np.linalg.solve(X.T @ solved[:, :-1], X.T @ solved[:, -1])
        return np.linalg.slogdet(2 * np.pi * V)[1] + residual @ np.linalg.solve(V, residual)

    return optimize.minimize(deviance, [np.log(fit.sigma()), *start], method="BFGS").fun


@pytest.mark.parametrize("term", ["(Days | Subject)", "cs(Days | Subject)"])
def test_profile_limits_are_where_a_dense_likelihood_crosses_the_cutoff(sleep, term):
    fit = mf.lmer(
        f"Reaction ~ Days + {term}", sleep[40:130].assign(Days=lambda d: d.Days - 3), REML=False
    )
    limits, cutoff = fit.confint("theta_", 0.8).to_frame().to_numpy(), stats.chi2.ppf(0.8, 1)

    def matrix(a, b, rho):
        return np.array([[a * a, rho * abs(a * b)], [rho * abs(a * b), b * b]])

    for sd in limits[1]:
        least = least_deviance(fit, lambda p, sd=sd: matrix(p[0], sd, np.sin(p[1])), [20, 0])
        assert least - fit.deviance() == pytest.approx(cutoff, abs=1e-3)
    for rho in limits[2][np.abs(limits[2]) < 1]:
        least = least_deviance(fit, lambda p, rho=rho: matrix(*p, rho), [20, 5])
        assert least - fit.deviance() == pytest.approx(cutoff, abs=1e-3)


def test_a_correlation_beside_a_doubtful_variance_can_be_anything(oats):
    limits = (
        mf.lmer("yield ~ nitro + (1 | Variety:Block) + (nitro | Block)", oats).confint().to_frame()
    )
    assert limits.loc["cor_nitro.(Intercept)|Block"].tolist() == [-1, 1]
    assert limits.loc["sd_nitro|Block", "2.5 %"] == 0


def test_profile_intervals_do_not_depend_on_a_columns_origin(sleep, fit):
    shifted = mf.lmer(F1, sleep.assign(Days=sleep.Days + 2000))
    rows = ["sd_Days|Subject", "sigma", "Days"]
    assert_allclose(shifted.confint(rows).to_frame(), fit.confint(rows).to_frame(), rtol=1e-5)


def test_gaussian_glmer_has_the_linear_models_profiles(sleep, fit):
    assert_allclose(
        mf.glmer(F1, sleep, "gaussian").confint().to_frame(), fit.confint().to_frame(), rtol=1e-4
    )


def test_table_of_profiles(fit):
    points = fit.profile("Days").to_frame()
    assert points[".zeta"].is_monotonic_increasing
    assert np.interp([-1.959964, 1.959964], points[".zeta"], points[".focal"]) == pytest.approx(
        [7.3587, 13.5759], abs=0.02
    )


@pytest.mark.parametrize(
    "terms",
    ["(Days | Subject)", "ar1(0 + factor(Days) | Subject)", "(Days | Subject) + (Days | w)"],
)
@pytest.mark.parametrize("reml", [True, False])
def test_both_routes_to_the_curvature_agree(sleep, terms, reml):
    estimates = mf.lmer(
        f"Reaction ~ Days + {terms}", sleep.assign(w=ROW % 7)[5:], REML=reml
    )._estimates
    joint = estimates.terms.structure
    directions = joint.stack(
        [s.linear_basis(own) for s, own in joint.split(estimates.whitened_theta)]
    )
    dense, differenced = (
        f(estimates, directions) for f in (curvature._dense, curvature._differenced)
    )
    for part in ("observed", "expected"):
        exact = getattr(dense, part)
        assert_allclose(
            getattr(differenced, part), exact, rtol=1e-4, atol=1e-5 * np.abs(exact).max()
        )


def test_kenward_roger_with_weights_is_that_of_the_scaled_rows(sleep):
    data = sleep.assign(w=1 + ROW % 3)[7:].assign(r=lambda d: np.sqrt(d.w))
    weighted = mf.lmer(F1, data, weights="w")
    scaled = mf.lmer("I(r * Reaction) ~ 0 + r + r:Days + (0 + r + r:Days | Subject)", data)
    for options in ({"ddf": "Kenward-Roger"}, {"ddf": "Satterthwaite"}):
        assert_allclose(
            weighted.summary(**options).coefficients,
            scaled.summary(**options).coefficients,
            rtol=1e-4,
        )


def test_singular_fits_get_usable_df():
    fit = mf.lmer("Yield ~ 1 + (1|Batch)", mf.datasets.load("Dyestuff2"))
    dfs = [fit.summary(ddf).coefficients.df.iloc[0] for ddf in ("Satterthwaite", "Kenward-Roger")]
    assert dfs == pytest.approx([29, 5])
    assert fit.anova().to_frame().empty


def test_wald_chi_square_tables():
    ticks = mf.datasets.load("grouseticks").assign(high=lambda d: d.cHEIGHT > 0)
    fit = mf.glmer("TICKS ~ YEAR * high + (1 | BROOD)", ticks, "poisson")
    summed = fit.update(contrasts={"YEAR": "contr.sum", "high": "contr.sum"})
    beta, vcov = summed.fixef().to_numpy(), summed.vcov().to_numpy()

    def wald(rows):
        return beta[rows] @ np.linalg.solve(vcov[np.ix_(rows, rows)], beta[rows])

    assert_allclose(
        fit.anova().to_frame().Chisq, [wald([1, 2]), wald([3]), wald([4, 5])], rtol=1e-4
    )
    expected = [wald([1, 2, 4, 5]) - wald([4, 5]), wald([3, 4, 5]) - wald([4, 5]), wald([4, 5])]
    assert_allclose(fit.anova(type=2).to_frame().Chisq, expected, rtol=1e-4)
    assert fit.contest({"highTRUE": 1}, joint=False).to_frame()["z value"].iloc[0] == pytest.approx(
        fit.summary().coefficients["z value"]["highTRUE"]
    )


def test_prediction_errors_against_the_joint_covariance():
    data = mf.datasets.load("Penicillin").assign(x=np.arange(144) % 5)[10:]
    fit = mf.lmer("diameter ~ x + (1 | plate) + (x || sample)", data)
    scaled, X = fit.getME("A").toarray().T, fit.getME("X").to_numpy()
    both = np.hstack([scaled, X])
    penalty = np.diag([1.0] * scaled.shape[1] + [0, 0])
    covariance = fit.sigma() ** 2 * np.linalg.inv(both.T @ both + penalty)
    expected = np.sqrt(np.diag(both @ covariance @ both.T))
    assert_allclose(fit.predict(se_fit=True).se_fit, expected)
    assert_allclose(fit.predict(data, se_fit=True).se_fit, expected)
    population = fit.predict(data[["x"]], re_form="~0", interval="prediction", level=0.9)
    assert_allclose(population.se_fit**2, np.diag(X @ fit.vcov().to_numpy() @ X.T))
    between = fit.sigma() ** 2 * (scaled**2).sum(axis=1)
    new = fit.predict(
        data.assign(plate="?", sample="?"), allow_new_levels=True, interval="prediction", level=0.9
    )
    assert_allclose(new.se_fit**2, population.se_fit**2 + between)
    assert_allclose(
        new.upr - new.fit, stats.norm.ppf(0.95) * np.sqrt(new.se_fit**2 + fit.sigma() ** 2)
    )
    assert_allclose(population.lwr, new.lwr)


def test_intervals_of_a_generalized_prediction(binomial):
    new = {"period": ["1", None], "herd": ["new"] * 2}
    options = {"allow_new_levels": True, "type": "response"}
    link = binomial.predict(new, allow_new_levels=True, se_fit=True)
    mean = binomial.predict(new, interval="confidence", **options)
    assert_allclose(mean[["fit", "lwr", "upr"]], stats.logistic.cdf(link[["fit", "lwr", "upr"]]))
    rng = np.random.default_rng(0)
    draws = rng.binomial(20, stats.logistic.cdf(rng.normal(link.fit[0], link.se_fit[0], 200_000)))
    found = binomial.predict(new, interval="prediction", weights=[20, 20], **options)
    assert (20 * found.loc[0, ["lwr", "upr"]]).tolist() == pytest.approx(
        np.quantile(draws, [0.025, 0.975])
    )
    assert found.loc[1].isna().all()


def test_simulations_have_the_models_covariance(sleep):
    data = sleep[:30].assign(w=1.0 + ROW[:30] % 2)
    params = {"beta": {"Days": 2, "(Intercept)": 1}, "theta": [1, 0.2, 0.3], "sigma": 2}
    draws = mf.simulate("~ Days + (Days | Subject)", data, params, nsim=4000, seed=1, weights="w")
    Z = mf.lFormula(F1, data).Z.toarray() @ np.kron(np.eye(3), [[1, 0], [0.2, 0.3]])
    lower = np.linalg.cholesky(4 * (Z @ Z.T + np.diag(1 / data.w)))
    white = np.linalg.solve(lower, draws.sub(1 + 2 * data.Days, axis=0))
    assert_allclose(white @ white.T / 4000, np.eye(30), atol=0.1)


def test_simulations_from_fits(fit, binomial):
    pd.testing.assert_frame_equal(fit.simulate(3, seed=1), fit.simulate(5, seed=1).iloc[:, :3])
    assert_allclose(fit.simulate(2000, 1, re_form=None).mean(axis=1), fit.fitted(), atol=2.5)
    counts = binomial.simulate(2, seed=1)["sim_2"]
    assert counts.sum(axis=1).tolist() == mf.datasets.load("cbpp")["size"].tolist()
    assert binomial.refit(counts).nobs() == 56


@pytest.mark.parametrize(
    ("family", "extra", "variance"),
    [
        ("poisson", {}, 5),
        (mf.families.NegativeBinomial(2), {}, 17.5),
        (mf.families.Gamma("log"), {"sigma": 0.3}, 2.25),
        (mf.families.InverseGaussian("log"), {"sigma": 0.1}, 1.25),
    ],
)
def test_each_familys_variance(family, extra, variance):
    params = {"beta": [np.log(5)], "theta": [0]} | extra
    y = mf.simulate("~ (1|g)", {"g": np.arange(40_000) % 2}, params, family=family, seed=0).sim_1
    assert (y.mean(), y.var()) == pytest.approx((5, variance), rel=0.04)


def test_bootstrap_is_refits_of_simulations_for_any_number_of_jobs(fit):
    boot = fit.bootMer(lambda own: own.fixef(), 6, seed=3)
    refits = [fit.refit(y).fixef() for _, y in fit.simulate(6, seed=3).items()]
    assert_allclose(boot.t, refits)
    pd.testing.assert_frame_equal(
        fit.bootMer(lambda own: own.fixef(), 6, seed=3, n_jobs=2).t, boot.t
    )
    assert "PARAMETRIC BOOTSTRAP" in str(boot)


@pytest.mark.parametrize("kind", ["parametric", "semiparametric"])
def test_bootstrap_errors_are_near_the_models(fit, kind):
    boot = fit.bootMer(lambda own: own.fixef(), 300, seed=0, type=kind)
    assert_allclose(boot.to_frame()["std. error"], np.sqrt(np.diag(fit.vcov())), rtol=0.12)
    for interval in ("perc", "basic", "norm"):
        assert boot.confint(type=interval).to_frame().loc["Days"].tolist() == pytest.approx(
            [7.44, 13.5], abs=0.7
        )


def test_failed_replicates_are_counted(fit):
    def fragile(own):
        if own.fixef()["Days"] > 11:
            raise ValueError("too steep")
        return own.sigma()

    with pytest.warns(mf.ConvergenceWarning, match="too steep"):
        boot = fit.bootMer(fragile, 20, seed=0)
    steep = fit.bootMer(lambda own: own.fixef()["Days"], 20, seed=0).t.iloc[:, 0] > 11
    assert boot.t.iloc[:, 0].isna().tolist() == steep.tolist()
    assert f"{steep.sum()} of 20 replicates failed" in str(boot)
    assert boot.n_failed == steep.sum()


def test_bootstrap_intervals_and_test(binomial, oats):
    limits = binomial.confint(method="boot", nsim=60, seed=0, level=0.8).to_frame()
    assert_allclose(limits[1:], binomial.confint("beta_", 0.8, "Wald").to_frame(), atol=0.3)
    large = mf.lmer("yield ~ nitro + Variety + (1 | Block/Variety)", oats)
    table = mf.PBmodcomp(large, large.update(". ~ . - Variety"), 400, seed=0).to_frame()
    assert table["p.value"]["PBtest"] == pytest.approx(0.2724, abs=0.07)  # the exact F test's


def test_dunnetts_adjustment_against_a_multivariate_t():
    statistic, shape = np.array([0.5, 2.2, 3.0]), (np.eye(3) + 1) / 2
    for df in (4.0, 30.0):
        own = stats.multivariate_t(shape=shape, df=df, seed=0)
        expected = [
            1 - own.cdf(np.full(3, t), lower_limit=np.full(3, -t), maxpts=100_000)
            for t in statistic
        ]
        assert_allclose(adjusted_p("dunnett", statistic, np.full(3, df)), expected, atol=2e-4)


def test_step_keeps_what_it_is_told_to(oats):
    fit = mf.lmer(
        "yield ~ nitro * Variety + (1 | Block/Variety)", oats, contrasts={"Variety": "contr.sum"}
    )
    assert str(fit.step()).endswith("Model found:\nyield ~ nitro + (1 | Block/Variety)")
    assert len(fit.step(keep="Variety").model.fixef()) == 4


def test_shares_count_every_term_of_a_double_bar(sleep):
    fit = mf.lmer("Reaction ~ Days + (Days || Subject)", sleep)
    between = 627.569 + 35.858 * (sleep.Days**2).mean()  # lme4's variances
    assert fit.icc().adjusted == pytest.approx(between / (between + 653.584), abs=1e-5)
    assert fit.apa() == "ICC = 0.72, AIC = 1753.7, BIC = 1769.6, logLik = -871.8"


def test_methods_that_do_not_apply_say_what_does(fit, binomial):
    crossed = mf.lmer("diameter ~ (1 | plate) + (1 | sample)", mf.datasets.load("Penicillin"))
    for call, message in [
        (lambda: fit.refitML().anova(ddf="Kenward-Roger"), "Satterthwaite"),
        (lambda: binomial.summary(ddf="Satterthwaite"), "Wald"),
        (lambda: binomial.drop1("F"), "Wald"),
        (lambda: binomial.step(), "drop1"),
        (lambda: binomial.update(nAGQ=0).confint(), "nAGQ=1"),
        (lambda: binomial.bootMer(len, type="semiparametric"), "'parametric'"),
        (lambda: binomial.predict(interval="prediction"), "type='response'"),
        (lambda: crossed.summary(vcov="CR2"), "plate and sample are crossed"),
        (lambda: fit.anova(fit), r"mixedformula\.anova"),
        (lambda: fit.contest([1, 0, 0]), "each of the 2 coefficients"),
        (lambda: fit.confint("days"), "Did you mean 'Days'"),
        (lambda: fit.confint(level=95), "between 0 and 1"),
        (lambda: fit.confint(nsim=10), "method='boot'"),
        (lambda: fit.emmeans("Subject"), "not a column among the fixed effects"),
        (lambda: fit.emmeans("Days").pairs(), "at="),
        (lambda: binomial.emmeans("period").contrast("consec", adjust="tukey"), "holm"),
    ]:
        with pytest.raises(mf.MixedFormulaError, match=message):
            call()


def test_means_that_hide_an_interaction_say_so(oats):
    crossed = mf.lmer("yield ~ factor(nitro) * Variety + (1 | Block)", oats)
    for table in (crossed.emmeans("Variety"), crossed.emmeans("Variety").pairs()):
        assert "interaction of Variety with nitro. To see it, pass by='nitro'." in str(table)
    sloped = crossed.update(". ~ nitro * Variety + (1 | Block)")
    assert "values of nitro in at=" in sloped.emmeans("Variety").to_markdown()
    for table in (
        crossed.emmeans("Variety", by="nitro"),
        crossed.emmeans(["Variety", "nitro"]),
        sloped.emmeans("Variety", at={"nitro": 0.2}),
        crossed.update(". ~ factor(nitro) + Variety + (1 | Block)").emmeans("Variety"),
        crossed.update(". ~ Variety / factor(nitro) + (1 | Block)").emmeans("Variety"),
    ):
        assert "interaction" not in str(table)
