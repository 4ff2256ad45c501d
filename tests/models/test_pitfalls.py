"""Faults that users have met in mixed-model packages. The figures are R's, where R is right."""

import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import mixedformula as mf

F0 = "Reaction ~ Days + (1|Subject)"
F1 = "Reaction ~ Days + (Days|Subject)"
OATS = "yield ~ nitro + Variety + (1|Block/Variety)"
ROW = np.arange(180)


def near(value, decimals=3):
    return pytest.approx(value, abs=10.0**-decimals)


def blank(data, **rows):
    return data.assign(**{name: data[name].mask(row == ROW) for name, row in rows.items()})


def test_missing_values_in_every_role(sleep):
    data = blank(sleep.assign(w=1.0, unused=np.nan), Reaction=0, Days=11, Subject=25, w=40)
    fit = mf.lmer(F1, data, weights="w")
    assert (fit.nobs(), fit.REMLcrit()) == (176, near(1708.454))
    assert "dropped 4 rows with missing values" in str(fit.summary())
    assert fit.getME("na_rows").tolist() == [0, 11, 25, 40]


def test_index_with_duplicates(sleep):
    fit = mf.lmer(F1, blank(sleep, Reaction=0).set_index("Subject", drop=False))
    assert (fit.nobs(), fit.REMLcrit()) == (179, near(1735.008))
    assert fit.fitted().index[8:10].tolist() == ["308", "309"]


def test_scale_with_a_missing_value(sleep):
    fit = mf.lmer("Reaction ~ scale(Days) + (1|Subject)", blank(sleep, Days=0))
    assert (fit.nobs(), fit.fixef()["scale(Days)"]) == (179, near(29.6094, 4))


@pytest.mark.parametrize(
    "dtype", [object, str, "string", "string[pyarrow]", pd.ArrowDtype(pa.string()), "category"]
)
def test_every_pandas_text_type(oats, dtype):
    data = oats.assign(Variety=oats.Variety.astype(str).astype(dtype))
    assert mf.lmer(OATS, data).REMLcrit() == near(578.892)


@pytest.mark.parametrize(
    "dtype", [pl.String, pl.Categorical, pl.Enum(["Golden Rain", "Marvellous", "Victory"])]
)
def test_every_polars_text_type(oats, dtype):
    data = pl.DataFrame(oats.to_dict("list")).with_columns(pl.col("Variety").cast(dtype))
    assert mf.lmer(OATS, data).REMLcrit() == near(578.892)


def test_misspelt_and_misplaced_keywords(sleep):
    with pytest.raises(mf.MixedFormulaError, match="REML"):
        mf.lmer(F0, sleep, reml=False)
    with pytest.raises(TypeError, match="glmer"):
        mf.lmer(F0, sleep, family="binomial")


def test_zero_and_negative_weights(sleep):
    fit = mf.lmer(F0, sleep, weights=1.0 * (ROW >= 30))
    assert (fit.nobs(), fit.sigma(), fit.REMLcrit()) == (150, near(29.532), near(1464.891))
    with pytest.raises(mf.DataError, match="negative"):
        mf.lmer(F0, sleep, weights=ROW - 1)


def test_infinite_predictor(sleep):
    with pytest.raises(mf.DataError, match=r"log\(Days\) is infinite in 18 rows"):
        mf.lmer("Reaction ~ log(Days) + (1|Subject)", sleep)


@pytest.mark.parametrize("cell", ["12,5", "n/a", "."])
def test_numbers_read_as_text(sleep, cell):
    def spoiled(name):
        return sleep.assign(**{name: sleep[name].astype(str).mask(ROW == 7, cell)})

    with pytest.raises(mf.DataError, match=f"Reaction.*'{cell}'"):
        mf.lmer(F0, spoiled("Reaction"))
    with pytest.warns(mf.DataWarning, match=f"Days.*'{cell}'"):
        mf.lmer(F0, spoiled("Days"))
    assert len(mf.lmer("Reaction ~ factor(Days) + (1|Subject)", spoiled("Days")).fixef()) == 11


@pytest.mark.parametrize("twin", ["S308", "s308 "])
def test_labels_that_differ_in_case_or_spaces(sleep, twin):
    data = sleep.assign(Subject=("s" + sleep.Subject.astype(str)).mask(ROW == 0, twin))
    with pytest.warns(mf.DataWarning, match=f"'s308' and '{twin}'"):
        mf.lmer(F0, data)


def test_column_name_with_a_space(sleep):
    with pytest.raises(mf.FormulaError, match="Did you mean 'Days '"):
        mf.lmer(F0, sleep.rename(columns={"Days": "Days "}))


def test_data_that_cannot_be_fitted(sleep):
    for data, options, cause in [
        (sleep.assign(Days=np.nan), {}, "No rows are left.*Days in 180 rows"),
        (sleep[:0], {}, "no rows"),
        (sleep[:10], {}, "Subject has only one level"),
        (sleep.assign(Subject=ROW), {}, "Subject has a level for every row"),
        (pd.concat([sleep, sleep.Days], axis=1), {}, "duplicate column names: 'Days'"),
        (sleep, {"weights": np.ones(179)}, "weights has length 179"),
    ]:
        with pytest.raises(mf.DataError, match=cause):
            mf.lmer(F0, data, **options)


def test_variance_of_exactly_zero(sleep):
    means = sleep.groupby("Subject", observed=True).Reaction.transform("mean")
    data = sleep.assign(arm=ROW >= 90, y=sleep.Reaction - means + 300 + 20 * (ROW >= 90))
    with pytest.warns(
        mf.SingularFitWarning, match=r"\(1 \| Subject\), the variance of \(Intercept\) is 0"
    ):
        fit = mf.lmer("y ~ Days + arm + (1|Subject)", data)
    assert fit.summary().coefficients.loc["armTRUE"].tolist()[:2] == near([20, 4.406])
    assert fit.VarCorr()["Subject"].iloc[0, 0] == 0


def test_aliased_column(sleep):
    data = sleep.assign(D2=2 * sleep.Days, z=ROW % 3)
    with pytest.warns(mf.RankDeficiencyWarning, match="D2"):
        fit = mf.lmer("Reaction ~ Days + D2 + z + (1|Subject)", data)
    assert fit.fixef()["z"] == near(1.0537, 4)
    assert fit.predict(data[:2]).tolist() == near([291.224, 302.745])


@pytest.mark.parametrize(
    ("shift", "unit", "level", "criterion"),
    [(2000, 1, 0, 1743.628), (0, 86400, 0, 1766.362), (0, 1, 1e9, 1743.628)],
)
def test_units_and_origins(sleep, shift, unit, level, criterion):
    data = sleep.assign(t=sleep.Days * unit + shift, Reaction=sleep.Reaction + level)
    fit = mf.lmer("Reaction ~ t + (t|Subject)", data)
    assert fit.REMLcrit() == near(criterion)
    assert np.sqrt(fit.vcov().loc["t", "t"]) * unit == near(1.546)
    assert not fit.isSingular()


def test_quadratic_slopes_converge_without_a_warning(sleep):
    fit = mf.lmer("Reaction ~ Days + I(Days^2) + (Days + I(Days^2)|Subject)", sleep)
    assert fit.REMLcrit() == near(1729.271)


def test_order_of_rows_and_terms(oats):
    fit = mf.lmer("yield ~ nitro + Variety + (1|Block) + (1|Block:Variety)", oats)
    shuffled = oats.sample(frac=1, random_state=0)
    other = mf.lmer("yield ~ (1|Block:Variety) + Variety + (1|Block) + nitro", shuffled)
    assert other.REMLcrit() == near(fit.REMLcrit(), 8)
    assert_allclose(other.fixef()[fit.fixef().index], fit.fixef())
    assert_allclose(other.fitted().sort_index(), fit.fitted())


def test_no_residual_variance(sleep):
    means = sleep.groupby("Subject", observed=True).Reaction.transform("mean")
    with pytest.raises(mf.MixedFormulaError, match="constant within each level of Subject"):
        mf.lmer(F0, sleep.assign(Reaction=means))
    with pytest.raises(mf.DataError, match="18 x 10 = 180 random effects for 180 rows"):
        mf.lmer("Reaction ~ Days + (factor(Days)|Subject)", sleep)


def test_nesting_costs_memory_for_observed_combinations_only():
    i, rng = np.arange(20_000), np.random.default_rng(0)
    data = pd.DataFrame({"a": i // 40, "b": i // 8, "c": i // 2})
    data["y"] = sum(rng.normal(size=20_000)[codes] for codes in (i, data.a, data.b, data.c))
    tracemalloc.start()
    fit = mf.lmer("y ~ 1 + (1|a/b/c)", data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.ngrps().to_dict() == {"c:b:a": 10_000, "b:a": 2500, "a": 500}
    assert peak < 500 * 2500 * 10_000 / 100  # far under a byte for each possible combination


@pytest.mark.parametrize("stored", [str, int, float, "category"])
@pytest.mark.parametrize("label", [308, "308", 308.0])
def test_labels_match_across_types(sleep, stored, label):
    fit = mf.lmer(F1, sleep.astype({"Subject": str}).astype({"Subject": stored}))
    assert fit.predict({"Days": [0], "Subject": [label]}).tolist() == near([253.664])
    assert fit.predict({"Days": [0]}, re_form="~0").tolist() == near([251.405])


def test_prediction_of_single_rows(oats, sleep):
    new = pd.DataFrame({"nitro": [0.2, np.nan], "Variety": "Victory", "Block": "I"})
    assert_allclose(mf.lmer(OATS, oats).predict(new), [130.140, np.nan], atol=1e-3)
    for term in ("poly(Days, 2)", "scale(Days)"):
        fit = mf.lmer(f"Reaction ~ {term} + (1|Subject)", sleep)
        pd.testing.assert_series_equal(fit.predict(sleep[3:5]), fit.fitted()[3:5])


def test_new_levels(oats, sleep):
    with pytest.raises(mf.DataError, match="Variety has the new level 'Spelt'"):
        mf.lmer(OATS, oats).predict({"nitro": [0.2], "Variety": ["Spelt"], "Block": ["I"]})
    fit, new = mf.lmer(F1, sleep), {"Days": [5], "Subject": ["999"]}
    with pytest.raises(mf.DataError, match=r"Subject has the new level '999'.*allow_new_levels"):
        fit.predict(new)
    assert fit.predict(new, allow_new_levels=True).tolist() == near([303.742])


def test_excluded_rows_refits_and_pickles(sleep, tmp_path):
    fit = mf.lmer(F1, blank(sleep, Reaction=0), na_action="exclude")
    assert fit.fitted().isna().tolist() == [True] + [False] * 179
    simulated = fit.fitted() + np.random.default_rng(0).normal(0, 25, 180)
    refit = fit.refit(simulated)
    assert refit.nobs() == 179
    assert refit.REMLcrit() == near(mf.lmer(F1, sleep.assign(Reaction=simulated)).REMLcrit(), 8)
    (tmp_path / "fit").write_bytes(pickle.dumps(fit))
    code = (
        "import pickle, sys; fit = pickle.load(open(sys.argv[1], 'rb'));"
        "print(fit.predict({'Days': [1], 'Subject': [308]})[0], fit.ranef().to_frame().condsd[0])"
    )
    done = subprocess.run(
        [sys.executable, "-c", code, tmp_path / "fit"], capture_output=True, check=True
    )
    expected = [fit.fitted()[1], fit.ranef().to_frame().condsd[0]]
    assert [float(x) for x in done.stdout.split()] == near(expected, 9)
