"""Simulation, the bootstrap and power with residual structures, against dense and exact results."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mixedformula as mf
from mixedformula.formula.resizing import Resizer
from tests.residual import dense

pytestmark = pytest.mark.filterwarnings("ignore::mixedformula.SingularFitWarning")

DATA = dense.diary()
AR1 = mf.corAR1("~ t | g")
ONE_START = mf.LmerControl(n_starts=1)


def estimates_of(fit):
    return {parameter.name: parameter.estimate for parameter in fit._estimates.parameters}


def serial(values, data):
    """The covariance under AR(1), with known weights and an exponential variance function."""
    sds = values["sigma"] * np.exp(values["expon"] * data.v.to_numpy()) / np.sqrt(data.w.to_numpy())
    return (
        dense.correlation("corAR1", [values["Phi"]], data) * dense.same(data.g) * np.outer(sds, sds)
    )


def intercepts(values, data, name):
    return values[f"sd_(Intercept)|{name}"] ** 2 * dense.same(data[name])


def assert_drawn_from(draws, mean, V):
    """Whitened by V, every mean and covariance is within 5.5 standard errors of its due."""
    z = np.linalg.solve(np.linalg.cholesky(V), draws.to_numpy() - np.asarray(mean)[:, None])
    rows, count = z.shape
    assert np.abs(z.mean(axis=1)).max() < 5.5 / np.sqrt(count)
    errors = (z @ z.T / count - np.eye(rows)) / np.sqrt((1 + np.eye(rows)) / count)
    assert np.abs(errors).max() < 5.5
    assert abs((z**2).mean() - 1) < 4 * np.sqrt(2 / z.size)


def exact_covariance(fit, design):
    """The covariance of the errors that are drawn for a design, which are linear in the draws."""
    errors, mean = fit._estimates.errors_on(design), np.ones(design.nobs)
    root = np.column_stack([errors.colour(unit, mean) for unit in np.eye(design.nobs)])
    return fit.sigma() ** 2 * root @ root.T


def resized(fit, along, count):
    estimates = fit._estimates
    return Resizer(estimates.design, along, estimates.residual_layout).with_levels(count)


@pytest.fixture(scope="module")
def crossed():
    formula = "y ~ x + (1 | g) + (1 | item)"
    return mf.lmer(formula, DATA, correlation=AR1, variance=mf.varExp("~ v"), weights="w")


@pytest.fixture(scope="module")
def trial():
    """Two arms of 20; a quarter of each leaves after the first visit, and a quarter after two."""
    rng = np.random.default_rng(3)
    g, t = np.divmod(np.arange(120), 3)
    data = pd.DataFrame({"g": g, "t": t, "arm": g % 2, "baseline": rng.normal(size=40)[g]})
    data["y"] = (rng.normal(size=40)[g] + rng.normal(size=120)) * (1 + t + data.arm)
    return data[t <= g // 10]


def test_draws_have_the_marginal_covariance(crossed):
    values = estimates_of(crossed)
    V = serial(values, DATA) + intercepts(values, DATA, "g") + intercepts(values, DATA, "item")
    assert_drawn_from(crossed.simulate(1500, seed=1), crossed.predict(re_form="~0"), V)


def test_draws_given_a_term_have_the_covariance_of_the_rest(crossed):
    values, kept = estimates_of(crossed), "~ (1 | g)"
    V = serial(values, DATA) + intercepts(values, DATA, "item")
    assert_drawn_from(
        crossed.simulate(1500, seed=2, re_form=kept), crossed.predict(re_form=kept), V
    )


def test_new_subjects_at_new_times_are_correlated(crossed):
    new = dense.diary(subjects=3, days=7, seed=5).eval("g = g + 100")
    draws = crossed.simulate(1500, seed=3, newdata=new, weights="w", re_form="~ (1 | item)")
    values = estimates_of(crossed)
    V = serial(values, new) + intercepts(values, new, "g")
    assert_drawn_from(draws, crossed.predict(new, re_form="~ (1 | item)"), V)


@pytest.mark.parametrize(
    "fit",
    [
        lambda: mf.lmer("y ~ x + (1 | g)", DATA, correlation=mf.corCAR1("~ v")),
        lambda: mf.gls("y ~ x", DATA, correlation=mf.corExp("~ east + north", nugget=True)),
        lambda: mf.mmrm("y ~ x + ar1h(t | arm / g)", DATA),
    ],
)
def test_the_fitted_rows_as_newdata_give_the_same_draws(fit):
    fit = fit()
    for re_form in ("~0", None):
        as_new = fit.simulate(2, seed=1, newdata=DATA, re_form=re_form)
        pd.testing.assert_frame_equal(as_new, fit.simulate(2, seed=1, re_form=re_form))


def test_new_rows_with_some_of_the_visits_and_arms_keep_their_covariances(trial):
    fit = mf.mmrm("y ~ 1 + us(t | arm / g)", trial)
    new = pd.DataFrame({"g": [7, 7, 8, 8], "t": [2, 0, 2, np.nan], "arm": 1})
    draws = fit.simulate(1500, seed=1, newdata=new)
    assert draws.loc[3].isna().all()
    V = np.asarray(fit.VarCorr()["1"])[np.ix_([2, 0, 2], [2, 0, 2])] * dense.same(new.g[:3])
    assert_drawn_from(draws[:3], np.full(3, fit.fixef().iloc[0]), V)
    assert fit.simulate(newdata=new[:1]).notna().all(axis=None)
    with pytest.raises(mf.DataError, match="'5' is new"):
        fit.simulate(newdata=new.assign(t=[0, 1, 2, 5]))
    with pytest.raises(mf.DataError, match="more than one row at 2"):
        fit.simulate(newdata=new.assign(t=2))


def test_a_negative_correlation_cannot_be_shared_by_a_larger_group():
    structure = mf.corCompSymm("~ 1 | g", value=-0.2, fixed=True)
    with pytest.raises(mf.DataError, match="no valid correlation matrix"):
        mf.gls("y ~ x", DATA, correlation=structure).simulate(newdata=DATA.assign(g=1))


@pytest.mark.parametrize(
    ("variance", "sds"),
    [
        (mf.varPower("~ v"), lambda p: DATA.v ** p["power"]),
        (
            mf.varConstPower("~ v", value=[2, 0.7], fixed=True),
            lambda p: 2 + DATA.v**0.7,
        ),
        (
            [mf.varIdent("~ 1 | arm"), mf.varExp("~ t | arm")],
            lambda p: (
                np.exp(DATA.t * np.where(DATA.arm, p["expon_1"], p["expon_0"]))
                * p["ratio_1"] ** DATA.arm
            ),
        ),
    ],
)
def test_each_variance_function_scales_the_draws(variance, sds):
    fit = mf.gls("y ~ x", DATA, variance=variance)
    expected = np.diag((fit.sigma() * sds(estimates_of(fit))) ** 2)
    np.testing.assert_allclose(exact_covariance(fit, fit._estimates.design), expected, rtol=1e-9)


def test_a_power_of_the_fitted_values_follows_the_simulated_means():
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(4), 200)
    mean = np.array([5.0, 10, 20, 30])[g]
    data = pd.DataFrame({"g": g, "y": mean * (1 + 0.1 * rng.normal(size=800))})
    fit = mf.lmer("y ~ (1 | g)", data, variance=mf.varPower(value=1, fixed=True))
    by_group = fit.simulate(10, seed=1).groupby(g)
    np.testing.assert_allclose(by_group.std() / by_group.mean().abs(), fit.sigma(), rtol=0.25)


def test_the_bootstrap_refits_the_simulated_responses_and_has_the_structure_as_rows():
    fit = mf.gls("y ~ x", DATA, correlation=AR1, variance=mf.varIdent("~ 1 | arm"))
    draws = fit.simulate(7, seed=4)
    refits = pd.DataFrame([estimates_of(fit.refit(draws[name])) for name in draws])
    limits = fit.confint(method="boot", nsim=7, seed=4, level=0.75).to_frame()
    assert list(limits.index) == ["sigma", "Phi", "ratio_1", "(Intercept)", "x"]
    np.testing.assert_allclose(limits, np.column_stack([refits.min(), refits.max()]), atol=1e-5)


def test_the_semiparametric_bootstrap_resamples_normalized_residuals():
    data = DATA.sort_values(["g", "t"])
    fit = mf.gls("y ~ x", data, correlation=AR1, variance=mf.varExp("~ v"), weights="w")
    lower = np.linalg.cholesky(serial(estimates_of(fit), data))
    pool = stats.zscore(np.linalg.solve(lower, fit.residuals("response")))
    responses = fit.bootMer(lambda refit: refit.getME("y"), 3, seed=1, type="semiparametric").t
    drawn = np.linalg.solve(lower, (responses.to_numpy() - fit.fitted().to_numpy()).T)
    assert np.abs(drawn[..., None] - pool).min(axis=-1).max() < 1e-9


def test_the_bootstrap_of_a_likelihood_ratio_draws_from_the_smaller_structure():
    small = mf.gls("y ~ x", DATA, correlation=AR1, REML=False, control=ONE_START)
    large = small.update(variance=mf.varIdent("~ 1 | arm"))
    draws = small.simulate(9, seed=2)
    ratios = [large.refit(y).logLik() - small.refit(y).logLik() for _, y in draws.items()]
    extremes = np.count_nonzero(np.array(ratios) >= large.logLik() - small.logLik())
    table = mf.PBmodcomp(large, small, 9, seed=2).to_frame()
    assert table["p.value"]["PBtest"] == pytest.approx((extremes + 1) / 10)


def test_power_counts_the_rejections_of_welchs_test():
    fit = mf.gls("y ~ arm", DATA, variance=mf.varIdent("~ 1 | arm"))
    draws = fit.simulate(20, seed=1)
    welch = stats.ttest_ind(draws[DATA.arm == 0], draws[DATA.arm == 1], equal_var=False).pvalue
    power = fit.powerSim("arm", nsim=20, seed=1, alpha=float(np.median(welch)))
    assert power.to_frame()["power"].item() == 0.5


def test_power_with_more_subjects_is_that_of_the_paired_t_test():
    pairs = dense.diary(subjects=8, days=2).groupby("g").filter(lambda rows: len(rows) == 2)
    fit = mf.mmrm("y ~ t + us(t | g)", pairs)
    sd = pairs.pivot(index="g", columns="t", values="y").diff(axis=1)[1].std()
    table = fit.powerSim("t", nsim=150, fixef={"t": 0.6 * sd}, n=20, seed=1).to_frame().iloc[0]
    exact = stats.nct.sf(stats.t.isf(0.025, 19), 19, 0.6 * np.sqrt(20))
    assert table.n_failed == 0
    assert table.lower < exact < table.upper


def test_copies_of_subjects_are_independent_and_keep_their_times(crossed):
    design = resized(crossed, "g", 20)
    rows = DATA.iloc[design.rows].assign(g=design.terms[0].group.codes)
    assert rows.g.nunique() == 20
    expected = serial(estimates_of(crossed), rows)
    np.testing.assert_allclose(exact_covariance(crossed, design), expected, atol=1e-12)


@pytest.mark.parametrize("count", [8, 16, 56])
def test_a_trial_of_another_size_keeps_its_arms_and_dropout(trial, count):
    fit = mf.mmrm("y ~ baseline + arm + cs(t | g)", trial)
    design = resized(fit, "g", count)
    by_subject = trial.iloc[design.rows].groupby(design.residual_groups.codes)
    counts = pd.crosstab(by_subject.arm.first(), by_subject.size())
    assert (counts == np.array([1, 1, 2]) * count // 8).all(axis=None)


def test_power_counts_the_subjects_of_a_matrix_by_arm(trial):
    power = mf.mmrm("y ~ arm + ar1(t | arm / g)", trial).powerSim("arm", nsim=2, n=60, seed=1)
    assert "levels of g" in str(power)
    assert power.to_frame()["n_failed"].item() == 0


@pytest.mark.parametrize(
    ("along", "message"), [("item", "no times or places"), ("t", "depends on along='t'")]
)
def test_levels_that_would_have_no_times_are_refused(crossed, along, message):
    with pytest.raises(mf.MixedFormulaError, match=message):
        crossed.powerSim("x", nsim=2, along=along, n=30)
