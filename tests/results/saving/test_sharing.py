"""save(columns="used") keeps the model, and nothing of the data that the model can do without."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mixedformula as mf

SLOPES = "Reaction ~ Days + (Days | Subject)"
ROW = np.arange(180)
INCOME = 987654.321


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.mf"


def confidential(name="sleepstudy", **columns):
    """A data set with something secret in a column, in a column's name and in the index."""
    data = mf.datasets.load(name).assign(secret_note="secret", income=INCOME, **columns)
    return data.set_axis(pd.Index([f"secret {k}" for k in range(len(data))], name="secret id"))


def shared(fit, path):
    fit.save(path, columns="used")
    assert b"secret" not in path.read_bytes()
    assert np.float64(INCOME).tobytes() not in path.read_bytes()
    assert str(INCOME)[:6].encode() not in path.read_bytes()
    loaded = mf.load(path)
    assert loaded.logLik() == pytest.approx(fit.logLik(), abs=1e-8)
    pd.testing.assert_series_equal(loaded.fixef(), fit.fixef())
    assert str(loaded.ranef()) == str(fit.ranef())
    return loaded


def partitioned(data, count):
    return dd.from_pandas(data, npartitions=count, sort=False)


FITS = {
    "lmer": lambda: mf.lmer(SLOPES, confidential()),
    "polars": lambda: mf.lmer(SLOPES, pl.from_pandas(confidential())),
    "columns as arguments": lambda: mf.lmer(
        SLOPES,
        confidential(w=1 + ROW % 3, o=ROW / 9, s=ROW > 4),
        weights="w",
        offset="o",
        subset="s",
    ),
    "Series as arguments": lambda: mf.lmer(
        SLOPES, data := confidential(), weights=data.Days + 1, subset=data.Days > 1
    ),
    "positions": lambda: mf.lmer(SLOPES, confidential(), subset=[*ROW[:20:-1], 30], offset=ROW),
    "refit": lambda: (fit := FITS["Series as arguments"]()).refit(fit.simulate(seed=1)),
    "glmer": lambda: mf.glmer(
        "cbind(incidence, size - incidence) ~ period + (1 | herd)", confidential("cbpp"), "binomial"
    ),
    "glmer_nb": lambda: mf.glmer_nb("TICKS ~ YEAR + (1 | BROOD)", confidential("grouseticks")),
    "nlmer": lambda: mf.nlmer(
        "circumference ~ SSlogis(age, Asym, xmid, scal) ~ Asym | Tree", confidential("Orange")
    ),
    "many": lambda: mf.lmer_many("~ Days + (1 | Subject)", confidential(), ["Reaction"])[
        "Reaction"
    ],
    "MixedLM": lambda: (
        mf.MixedLM.from_formula("Reaction ~ Days", confidential(), groups="Subject").fit().to_lmer()
    ),
    "one partition": lambda: mf.lmer(SLOPES, partitioned(confidential(), 1)),
    "partitions": lambda: mf.lmer(
        "Reaction ~ scale(Days) + cut(Days, c(-Inf, 4, Inf)) + (1 | Subject)",
        partitioned(confidential(), 3),
    ),
}


@pytest.mark.parametrize("kind", FITS)
def test_every_kind_of_fit_keeps_only_what_it_uses(kind, path):
    fit = FITS[kind]()
    loaded = shared(fit, path)
    assert str(loaded.summary()) == str(fit.summary())
    if "partition" not in kind:
        assert_allclose(loaded.fitted(), fit.fitted())
        assert loaded.update().logLik() == pytest.approx(fit.logLik(), abs=1e-6)
    shared(loaded, path)


def test_by_default_every_column_is_kept(path):
    FITS["lmer"]().save(path)
    assert b"secret_note" in path.read_bytes()
    with pytest.raises(mf.MixedFormulaError, match=r"columns must be .*'used'"):
        FITS["lmer"]().save(path, columns="some")


def test_update_explains_a_column_that_was_left_out(path):
    data = confidential(z=ROW % 3)
    fit = mf.lmer(SLOPES, data)
    shared(fit, path).save(path)  # saving it again does not make it forget
    loaded = mf.load(path).update(REML=False)
    for changes in ({"formula": ". ~ . + z"}, {"weights": "z"}):
        with pytest.raises(mf.DataError, match=r"no column 'z'.*columns='used'.*data="):
            loaded.update(**changes)
    expected = fit.update(". ~ . + z", REML=False).fixef()
    assert_allclose(loaded.update(". ~ . + z", data=data).fixef(), expected)


@pytest.mark.parametrize("partitions", [0, 2])
def test_rows_outside_the_subset_and_their_labels_are_left_out(path, partitions):
    data = confidential(consent=ROW >= 10)
    data["Subject"] = data.Subject.cat.rename_categories({data.Subject.iloc[0]: "secret person"})
    data["site"] = np.where(data.consent, np.where(ROW % 2, "north", "south"), "secret site")
    data.loc[~data.consent, "Reaction"] = INCOME
    data = partitioned(data, partitions) if partitions else data
    fit = mf.lmer("Reaction ~ factor(site) + (1 | Subject)", data, subset="consent")
    loaded = shared(fit, path)
    if not partitions:
        assert loaded.fitted().index.tolist() == list(range(10, 180))


@pytest.mark.parametrize("partitions", [0, 2])
def test_a_column_that_the_formula_subtracts_is_left_out(path, partitions):
    data = partitioned(confidential(), partitions) if partitions else confidential()
    fit = mf.lmer("Reaction ~ . - secret_note - income - Subject + (1 | Subject)", data)
    assert "Reaction ~ Days + (1 | Subject)" in str(shared(fit, path))


@pytest.mark.parametrize(
    ("right", "subset", "kept"),
    [
        ("scale(Days)", ROW % 10 > 2, "rows outside subset="),
        ("as.numeric(f)", None, "categories that no row has"),
        ("Days - gaps", None, "columns that the formula subtracts"),
    ],
)
def test_what_the_model_depends_on_stays_with_a_warning(path, right, subset, kept):
    f = pd.Categorical.from_codes(ROW % 2 * 2, ["a", "b", "c"])
    data = confidential(f=f, gaps=np.where(ROW == 3, np.nan, 1))
    fit = mf.lmer(f"Reaction ~ {right} + (1 | Subject)", data, subset=subset)
    with pytest.warns(mf.DataWarning, match=f"The file holds .*{kept}"):
        shared(fit, path)
