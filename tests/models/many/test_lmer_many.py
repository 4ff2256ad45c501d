import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mixedformula as mf

SLOPES = "~ Days + (Days | Subject)"
SLEEP = mf.datasets.load("sleepstudy").assign(w=1 + np.arange(180) % 3, f=np.arange(180) % 3)
OATS = mf.datasets.load("Oats")[np.arange(72) % 7 > 0]


def responses(data, count, seed=0):
    """From pure noise, whose fits are singular, to the data's own response."""
    own = data["Reaction" if "Reaction" in data else "yield"].to_numpy(float)[:, None]
    noise = np.random.default_rng(seed).normal(0, own.std() / 3, (len(data), count))
    values = noise + own * np.linspace(0, 1, count) ** 2
    return pd.DataFrame(values, data.index, [f"gene {k}" for k in range(count)])


def assert_as_separate(many, formula, data, values, **options):
    tests, variances = (table.set_index("response") for table in (many.to_frame(), many.VarCorr()))
    for name, column in values.items():
        with warnings.catch_warnings(action="ignore", category=mf.MixedFormulaWarning):
            fit = mf.lmer(f"y {formula}", data.assign(y=column), **options)
        row, table = many.glance().loc[name], fit.summary(ddf="Satterthwaite").coefficients
        assert (row.nobs, row.singular, row.converged) == (fit.nobs(), fit.isSingular(), True)
        assert row.logLik == pytest.approx(fit.logLik(), abs=1e-8)
        ours = tests.loc[[name]].set_index("term").loc[table.index]
        assert_allclose(
            ours[["estimate", "std.error", "statistic"]],
            table.iloc[:, [0, 1, 3]],
            rtol=2e-5,
            atol=1e-5,
        )
        assert_allclose(ours[["df", "p.value"]], table.iloc[:, [2, 4]], rtol=1e-3, atol=1e-6)
        expected = fit.VarCorr().to_frame()
        assert variances.loc[name].grp.tolist() == expected.grp.tolist()
        assert_allclose(variances.loc[name].vcov, expected.vcov, atol=1e-4 * expected.vcov.max())


@pytest.mark.parametrize(
    ("formula", "data", "options"),
    [
        (SLOPES, SLEEP, {}),
        (
            "~ I(Days + 2000) + factor(f) + (I(Days + 2000) | Subject)",
            SLEEP[SLEEP.index % 7 > 1],
            {"REML": False},
        ),
        (
            "~ Days + (Days || Subject)",
            SLEEP,
            {"weights": "w", "offset": "f", "subset": np.arange(170)},
        ),
        ("~ 1 + diag(0 + factor(f) | Subject, hom = TRUE) + (1 | Subject)", SLEEP, {}),
        ("~ nitro + Variety + (1 | Block/Variety)", OATS, {"contrasts": {"Variety": "contr.sum"}}),
        ("~ nitro + (1 | Variety) + (nitro | Block)", OATS, {}),
        (
            "~ 1 + (Days | Subject) + (Days | f:Subject)",
            SLEEP,
            {"control": mf.LmerControl(n_starts=2)},
        ),
        ("~ Days + cs(0 + factor(f) | Subject, hom = TRUE)", SLEEP, {}),
    ],
)
def test_results_are_those_of_separate_fits(formula, data, options):
    values = responses(data, 8)
    many = mf.lmer_many(formula, data, values, **options)
    assert_as_separate(many, formula, data, values, **options)
    assert many.glance().singular.any()


def test_local_optima_are_escaped_as_separate_fits_escape_them():
    small = SLEEP[(SLEEP.index < 50) & (SLEEP.index % 10 <= 2 + SLEEP.index // 7)]
    values = responses(small, 40, 1)
    assert_as_separate(mf.lmer_many(SLOPES, small, values), SLOPES, small, values)


def test_each_response_has_its_own_rows_and_a_failure_stops_nothing():
    values, formula = responses(SLEEP, 8), "~ scale(Days) + factor(f) + (1 | Subject)"
    values.iloc[:12, 1:5], values.iloc[40, 5] = np.nan, np.nan
    values.loc[SLEEP.f == 0, "gene 6"] = np.nan  # so that it has another first level
    bad = pd.DataFrame({"empty": np.nan, "flat": 1.0, "text": "n/a", "huge": np.inf}, SLEEP.index)
    bad["one group"] = SLEEP.Reaction.where(SLEEP.Subject == "308")
    bad["no residual"] = SLEEP.Subject.cat.codes * 1.0
    with pytest.warns(mf.ConvergenceWarning, match="6 of 14 responses failed"):
        many = mf.lmer_many(formula, SLEEP, bad.join(values))
    assert_as_separate(many, formula, SLEEP, values)
    reasons = [
        "No rows are left",
        "is constant",
        "not numeric",
        "infinite",
        "only one level",
        "within each level",
    ]
    for error, reason in zip(many.glance().error[:6], reasons, strict=True):
        assert reason in error
    assert many.fixef().isna().sum(axis=1).tolist() == [4] * 6 + [0] * 6 + [1, 0]
    assert many.to_frame().error.notna().sum() == 6 * 4
    assert "failed, 6" in str(many)
    with pytest.raises(mf.FitError, match="is constant"):
        many["flat"]


def test_responses_come_in_any_form_and_give_full_fits():
    values = responses(SLEEP, 5).assign(Days=SLEEP.Reaction)
    many = mf.lmer_many(SLOPES, SLEEP, values)
    assert list(many) == list(values.columns)
    assert many["Days"].REMLcrit() == pytest.approx(1743.62827, abs=1e-5)
    assert_allclose(many["gene 4"].fixef(), many.fixef().loc["gene 4"])
    named = SLEEP.join(values.iloc[:, :5])
    for data, given in (
        (SLEEP, values.to_numpy()),
        (pl.from_pandas(SLEEP), pl.from_pandas(values)),
        (named, list(values)[:5]),
    ):
        assert_allclose(mf.lmer_many(SLOPES, data, given).fixef()[:5], many.fixef()[:5], atol=1e-9)
    assert list(SLEEP) == ["Reaction", "Days", "Subject", "w", "f"]


def test_processes_change_nothing():
    values = responses(SLEEP, 30).mask(np.random.default_rng(0).random((180, 30)) < 0.002)
    one, two = (
        mf.lmer_many("~ Days + (1 | Subject)", SLEEP, values, n_jobs=k).to_frame() for k in (1, 2)
    )
    pd.testing.assert_frame_equal(one, two)


def test_the_bootstrap_takes_the_same_path_and_equals_refits(slopes, monkeypatch):
    refits = [slopes.refit(column).getME("theta") for _, column in slopes.simulate(12, 3).items()]
    monkeypatch.setattr("mixedformula.fitting.optimum.minimize", pytest.fail)
    assert_allclose(slopes.bootMer(lambda fit: fit.getME("theta"), 12, 3).t, refits, atol=1e-4)


@pytest.mark.parametrize(
    ("formula", "given", "options", "message"),
    [
        (f"Reaction {SLOPES}", ["Reaction"], {}, "no left side"),
        ("~ Day + (1 | Subject)", ["Reaction"], {}, "Did you mean 'Days'"),
        (SLOPES, ["reaction"], {}, "Did you mean 'Reaction'"),
        (SLOPES, ["Reaction"] * 2, {}, "different names"),
        (SLOPES, np.ones((4, 180)), {}, "transpose it"),
        (SLOPES, responses(SLEEP, 2)[::-1], {}, "index of responses"),
        (SLOPES, np.ones((180, 4)), {}, "Every response failed.*constant"),
        (SLOPES, ["Reaction"], {"reml": False}, "Did you mean 'REML'"),
    ],
)
def test_bad_input(formula, given, options, message):
    with pytest.raises(mf.MixedFormulaError, match=message):
        mf.lmer_many(formula, SLEEP, given, **options)


def test_arguments_are_copied_and_series_must_line_up(sleep):
    weights, formula = np.ones(180), "~ Days + (1 | Subject)"
    many = mf.lmer_many(formula, sleep, ["Reaction"], weights=weights)
    weights[:90] = 5
    assert many["Reaction"].logLik() == pytest.approx(many.glance().logLik.iloc[0])
    with pytest.raises(mf.DataError, match="index of responses"):
        mf.lmer_many(formula, sleep, {"a": sleep.Reaction[::-1]})
