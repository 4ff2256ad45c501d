"""Predictions, diagnostics and sandwich errors with a residual structure, against R and algebra."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import mixedformula as mf
from tests.residual import dense
from tests.support import reference

R = reference("residual_checks")
WHOLE = mf.datasets.load("sleepstudy")
SLEEP = WHOLE.drop(WHOLE.index[[1, 14, 15, 32, 56, 98, 139]])
SLEEP["Arm"] = ((SLEEP.Subject.cat.codes + 1) % 3).astype("category")
AR1 = mf.corAR1("~ Days | Subject")
Z95 = stats.norm.ppf(0.975)


@pytest.fixture(scope="module")
def fits():
    plain = mf.lmer("Reaction ~ Days + Arm + (1 | Subject)", SLEEP)
    early = SLEEP[SLEEP.Days < 4].assign(visit=lambda d: d.Days.astype("category"))
    return {
        "plain": plain,
        "serial": plain.update(correlation=AR1, variance=mf.varExp("~ Days")),
        "trial": mf.mmrm("Reaction ~ Days + Arm + us(visit | Subject)", early),
    }


@pytest.fixture
def pyplot():
    module = pytest.importorskip("matplotlib.pyplot")
    yield module
    module.close("all")


@pytest.mark.parametrize("case", R["robust"], ids=lambda case: f"{case['fit']} {case['type']}")
def test_sandwich_errors_against_clubsandwich(fits, case):
    fit, vcov = fits[case["fit"]], case["type"]
    table = fit.summary(vcov=vcov).coefficients
    assert_allclose(table[["Std. Error", "df"]].T, [case["se"], case["df"]], rtol=2e-4)
    joint = [case["F"], case["F_df"]]
    terms = fit.anova(vcov=vcov).to_frame()
    assert_allclose(terms.loc["Arm", ["F value", "DenDF"]], joint, rtol=2e-4)
    contest = fit.contest(np.eye(4)[2:], vcov=vcov).to_frame()
    assert_allclose(contest[["F value", "DenDF"]].iloc[0], joint, rtol=2e-4)
    by_means = fit.joint_tests(vcov=vcov).to_frame().set_index("model term")
    assert_allclose(by_means.loc["Arm", ["F.ratio", "df2"]], joint, rtol=2e-4)
    pairs = fit.emmeans("Arm", vcov=vcov).pairs()
    assert_allclose(pairs.to_frame()[["SE", "df"]][:2].T, [case["se"][2:], case["df"][2:]], 2e-4)
    assert f"cluster-robust ({vcov})" in str(pairs)


def test_independent_rows_get_whites_errors():
    fit = mf.gls("Reaction ~ Days", SLEEP)
    influence = np.linalg.pinv(fit.getME("X").to_numpy()) * fit.residuals().to_numpy()
    errors = fit.summary(vcov="CR0").coefficients["Std. Error"]
    assert_allclose(errors, np.linalg.norm(influence, axis=1))


@pytest.mark.parametrize("case", R["covariances"], ids=lambda case: case["type"])
def test_getvarcov_against_nlme(fits, case):
    for group in (309, {"Subject": "309"}):
        assert_allclose(fits["serial"].getVarCov(group, type=case["type"]), case["matrix"], 2e-3)


def test_the_plots_have_nlmes_values(fits, pyplot):
    whole = mf.lmer("Reaction ~ Days + (1 | Subject)", WHOLE[::-1], correlation=AR1)
    phi = whole.tidy("ran_pars").estimate.iloc[-1]
    raw, normalized = whole.plot("acf").axes
    for panel, case in zip((raw, normalized), R["plots"], strict=True):
        assert_allclose(panel.lines[1].get_ydata(), case["acf"], atol=1e-3)
    assert_allclose(raw.lines[2].get_ydata(), phi ** np.arange(1, 10))
    assert_allclose(normalized.lines[2].get_ydata(), Z95 / np.sqrt(18 * np.arange(9, 0, -1)))
    for panel, case in zip(fits["serial"].plot("variogram").axes, R["plots"], strict=True):
        assert_allclose(panel.lines[0].get_ydata(), case["variogram"], rtol=2e-3)


def test_a_plain_fit_is_paired_by_the_named_time(fits, pyplot):
    fit = fits["plain"]
    assert_allclose(fit.residuals("normalized"), fit.residuals() / fit.sigma())
    wide = SLEEP.assign(e=fit.residuals()).pivot(index="Subject", columns="Days", values="e")
    e = wide.to_numpy()
    expected = [np.nanmean(e[:, k:] * e[:, :-k]) / np.nanmean(e**2) for k in (1, 2, 3)]
    (panel,) = fit.plot("acf", form="~ I(7 * Days)", maxLag=21).axes
    assert_allclose(panel.lines[1].get_xydata().T, [[7, 14, 21], expected])
    assert "order of the rows" in fit.plot("variogram").axes[0].get_xlabel()


def test_a_long_series_is_paired_with_near_rows_alone(pyplot, monkeypatch):
    monkeypatch.setattr("mixedformula.inference.correlograms._MOST_PAIRS", 20_000)
    y = signal.lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=4000))
    fit = mf.lm("y ~ 1", pd.DataFrame({"y": y, "t": np.arange(4000), "north": 0.0}))
    for form in ("~ t", "~ t + north"):
        (panel,) = fit.plot("variogram", form=form).axes
        assert "nearest rows" in panel.get_xlabel()
        assert_allclose(panel.lines[0].get_ydata()[:2], [0.4, 0.64], atol=0.05)


MODELS = {
    "crossed": (
        "(1 | g) + (1 | item)",
        "corAR1",
        mf.corAR1("~ t | g", value=-0.6, fixed=True),
        [-0.6],
    ),
    "slopes": ("diag(x | g)", "corAR1", mf.corAR1("~ t | g", value=0.4, fixed=True), [0.4]),
    "blocks": (
        "(1 | g) + (1 | item)",
        "corARMA",
        mf.corARMA("~ t | g", p=2, q=1, value=[-0.5, 0.2, 0.1], fixed=True),
        [-0.5, 0.2, 0.1],
    ),
}


@pytest.fixture(scope="module", params=MODELS)
def algebra(request):
    """A fit, further rows of its groups, and dense matrices for the fitted and further rows."""
    terms, name, correlation, values = MODELS[request.param]
    data = dense.diary(days=6).sort_values("x")
    data["y"] += data.x * (data.g % 3)
    is_new = np.arange(len(data)) % 5 == 0
    old, new = data[~is_new], data[is_new]
    options = {"correlation": correlation, "variance": mf.varPower("~ v | arm"), "weights": "w"}
    fit = mf.lmer(f"y ~ x + {terms}", old, **options)
    both, n = pd.concat([old, new]), len(old)
    powers = fit.tidy("ran_pars").estimate.to_numpy()[-2:]
    sds = (fit.sigma() * both.v ** powers[both.arm] / np.sqrt(both.w)).to_numpy()
    residual = dense.correlation(name, values, both) * dense.same(both.g) * sds * sds[:, None]
    X = np.column_stack([np.ones(len(both)), both.x])
    G = 0
    for group, covariance in fit.VarCorr().items():
        columns = X[:, : len(covariance)]
        G = G + columns @ np.asarray(covariance) @ columns.T * dense.same(both[group])
    return fit, old, new, X, G, residual, n


def predictor(X, G, V, rows):
    """The matrix that takes the responses of some rows to the predictions of all."""
    inverse = np.linalg.inv(V[np.ix_(rows, rows)])
    to_beta = np.linalg.solve(X[rows].T @ inverse @ X[rows], X[rows].T @ inverse)
    return X @ to_beta + G[:, rows] @ inverse @ (np.eye(len(rows)) - X[rows] @ to_beta)


def test_an_interval_covers_a_replicate_and_a_continuation(algebra):
    fit, old, new, X, G, residual, n = algebra
    H = predictor(X, G, G + residual, np.arange(n))
    errors = np.eye(len(X)) - np.pad(H, ((0, 0), (0, len(new))))
    of_mean = np.diag(errors @ G @ errors.T + H @ residual[:n, :n] @ H.T)
    replicate, continuation = (
        of_mean + np.diag(residual),
        np.diag(errors @ (G + residual) @ errors.T),
    )
    assert (continuation[n:] > replicate[n:]).any()
    for rows, data in ((slice(n), None), (slice(n), old), (slice(n, None), new)):
        result = fit.predict(data, interval="prediction", weights="w")
        assert_allclose(result.fit, H[rows] @ old.y, atol=1e-8)
        assert_allclose(result.se_fit**2, of_mean[rows])
        variances = ((result.upr - result.fit) / Z95) ** 2
        assert_allclose(variances, np.maximum(replicate, continuation)[rows])
    population = fit.predict(
        new.drop(columns=["g", "t"]), re_form="~0", interval="prediction", weights="w"
    )
    variances = population.se_fit**2 + np.diag(G + residual)[n:]
    assert_allclose(population.upr - population.fit, Z95 * np.sqrt(variances))
    assert_allclose(fit.predict(new, random_only=True) + population.fit, result.fit)


def test_row_diagnostics_against_deletion(algebra):
    fit, old, _, X, G, residual, n = algebra
    X, G, residual, y = X[:n], G[:n, :n], residual[:n, :n], old.y.to_numpy()
    V, rows = G + residual, np.arange(n)
    H = predictor(X, G, V, rows)
    assert_allclose(fit.hatvalues(), np.diag(H))
    P = np.linalg.solve(residual, np.eye(n) - H)
    assert_allclose(fit.rstudent(), P @ y / np.sqrt(np.diag(P)))
    # A deletion moves the penalized sum of squares' minimum by this much in its own metric.
    for i in (0, 7):
        others = np.delete(rows, i)
        change = H @ y - predictor(X, G, V, others) @ y[others]
        covariance = H @ residual
        distance = change @ np.linalg.pinv(covariance, 1e-10) @ change / 2
        assert fit.cooks_distance().iloc[i] == pytest.approx(distance, rel=1e-5)
    members = np.flatnonzero(old.g == 3)
    assert_allclose(fit.getVarCov(3, type="marginal"), V[np.ix_(members, members)])
    A, L = fit.getME("A").toarray(), fit.getME("L").toarray()
    weighted = A @ np.linalg.inv(residual) * fit.sigma() ** 2
    assert_allclose(L @ L.T, weighted @ A.T + np.eye(len(L)), atol=1e-9)
    assert_allclose(L @ fit.getME("RZX"), weighted @ X, atol=1e-9)


def test_intervals_without_random_terms_are_exact_where_they_can_be():
    new = pd.DataFrame({"Days": [0, 4.5, np.nan], "Arm": [0, 1, 2]})
    plain = mf.lm("Reaction ~ Days", SLEEP).predict(new, interval="prediction")
    assert_allclose(mf.gls("Reaction ~ Days", SLEEP).predict(new, interval="prediction"), plain)
    fit = mf.gls("Reaction ~ Arm", SLEEP, variance=mf.varIdent("~ 1 | Arm"))
    y = SLEEP.Reaction[SLEEP.Arm == 1]
    margin = stats.t.ppf(0.975, len(y) - 1) * y.std() * np.sqrt(1 + 1 / len(y))
    assert fit.predict(new, interval="prediction").upr[1] == pytest.approx(y.mean() + margin, 1e-6)


def test_a_new_row_has_the_variance_of_its_visit_or_its_mean(fits):
    def residual_sd(fit, row):
        both = [fit.predict(row, interval=kind).iloc[0] for kind in ("confidence", "prediction")]
        ratio = (both[1].upr - both[1].fit) / (both[0].upr - both[0].fit)
        return both[0].se_fit * np.sqrt(ratio**2 - 1)

    trial, row = fits["trial"], pd.DataFrame({"Days": [3], "visit": [3], "Arm": [0]})
    assert residual_sd(trial, row) ** 2 == pytest.approx(trial.VarCorr()["Subject"].iloc[3, 3])
    power = mf.gls("Reaction ~ Days", SLEEP, variance=mf.varPower())
    expected = power.sigma() * power.predict(row)[0] ** power.tidy("ran_pars").estimate.iloc[-1]
    assert residual_sd(power, row) == pytest.approx(expected)


def test_the_deviance_plot_is_least_at_the_estimate(fits, pyplot):
    fit = fits["serial"]
    assert fit.plot("deviance").axes[0].lines[0].get_ydata().min() == pytest.approx(
        fit.REMLcrit(), abs=0.01
    )
    assert len(fit.plot("sparsity").axes) == 2
    drawn = fit.plot("qq").axes[0].collections[0].get_offsets()[:, 1]
    assert_allclose(drawn, np.sort(fit.residuals("normalized")))


def interval(fit, **columns):
    return fit.predict(pd.DataFrame({"Days": [1], "Arm": [0], **columns}), interval="prediction")


ERRORS = {
    "visit.* The model of the residuals": lambda fits: interval(fits["trial"]),
    "visit has the new level '7'": lambda fits: interval(fits["trial"], visit=7),
    "variance of 0": lambda _: interval(
        mf.gls("Reaction ~ 1", SLEEP, variance=mf.varPower("~ I(Days + 1)")), Days=[-1]
    ),
    "Subject has no level 1": lambda fits: fits["serial"].getVarCov(1),
    "needs a random-effects term": lambda fits: fits["trial"].getVarCov(type="random.effects"),
    "in whole steps": lambda fits: fits["plain"].plot("acf", form="~ sqrt(Days)"),
    "larger maxDist": lambda fits: fits["serial"].plot("variogram", maxDist=0.5),
    "correlates all the rows": lambda _: mf.gls(
        "Reaction ~ Days", WHOLE, correlation=mf.corAR1()
    ).summary(vcov="CR0"),
    "one cluster alone": lambda _: mf.gls(
        "Reaction ~ I(Subject == '308')", WHOLE, correlation=AR1
    ).summary(vcov="CR3"),
    "too few of the 5 clusters": lambda _: mf.lmer(
        "Reaction ~ factor(Days) + (1 | Subject)", WHOLE[:50]
    ).anova(vcov="CR2"),
}


@pytest.mark.parametrize("message", ERRORS)
def test_an_error_names_its_cause(fits, message):
    with pytest.raises(mf.MixedFormulaError, match=message):
        ERRORS[message](fits)
