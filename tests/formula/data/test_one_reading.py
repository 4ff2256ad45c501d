"""A value means one thing, however it is stored and at whichever argument it comes in."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mixedformula as mf
from mixedformula.formula.data.decimals import shortest_decimals

INTERCEPTS = "Reaction ~ Days + (1 | Subject)"
FOURTH_ROW = np.arange(180) == 3


def column(term, data, **options):
    return mf.lFormula(f"Reaction ~ {term} + (1 | Subject)", data, **options).X.iloc[:, 1]


def masked(values):
    return np.ma.array(np.asarray(values), mask=FOURTH_ROW)


# Time zones


@pytest.fixture
def visits(sleep):
    """A visit each hour, across the hour that Berlin has twice."""
    hours = pd.to_timedelta(sleep.Subject.cat.codes.astype("int64"), "h")
    start = pd.Timestamp("2024-10-26 20:00", tz="UTC")
    return sleep.assign(visit=(start + hours).dt.tz_convert("Europe/Berlin"))


@pytest.mark.parametrize(
    "change",
    [
        lambda times: times.dt.tz_convert("Asia/Tokyo").dt.as_unit("s"),
        lambda times: times.dt.tz_convert("UTC").astype("category"),
        lambda times: times.dt.tz_convert("UTC").astype(str),
        lambda times: times.astype(object),
        pl.from_pandas,
        pa.array,
    ],
)
def test_an_instant_is_one_level_in_any_zone(visits, change):
    new = {"Days": visits.Days, "visit": change(visits.visit)}
    expected = mf.lmer(INTERCEPTS, visits).fitted()
    assert_allclose(mf.lmer("Reaction ~ Days + (1 | visit)", visits).predict(new), expected, 1e-6)


def test_times_with_and_without_a_zone_are_not_matched_by_guess(visits):
    fit = mf.lmer("Reaction ~ Days + (1 | visit)", visits)
    with pytest.raises(mf.DataError, match="tz_localize"):
        fit.predict(visits.assign(visit=visits.visit.dt.tz_localize(None)), allow_new_levels=True)
    mixed = [datetime.datetime(2024, 1, 1), datetime.datetime(2024, 1, 2, tzinfo=datetime.UTC)]
    with pytest.raises(mf.DataError, match="mixes kinds of times"):
        column("factor(when)", visits.assign(when=pd.Series(mixed * 90, dtype=object)))


def test_times_are_compared_as_times(visits):
    other = pd.Series(visits.visit.array[::-1]).dt.tz_convert("America/Denver")
    data = visits.assign(other=other, wait=pd.to_timedelta(visits.Days + 5, "D"))
    assert_array_equal(column("I(visit < other)", data), visits.visit < other)
    assert_array_equal(column("I(wait > '9 days')", data), visits.Days > 4)
    midnight = pd.Timestamp("2024-10-27", tz="Europe/Berlin")
    assert_array_equal(column("I(visit <= '2024-10-27')", data), visits.visit <= midnight)


# Single and half precision


@pytest.fixture(params=["float32", "float16", "Float32", "float[pyarrow]"])
def doses(request, sleep):
    """The doses as they were typed, and as they were stored."""
    typed = sleep.assign(dose=np.array([0.1, 0.2, 0.3, 0.7])[np.arange(180) % 4])
    return typed, typed.astype({"dose": request.param})


@pytest.mark.parametrize(
    "term",
    [
        "I(dose <= 0.2)",
        "I(0.7 == dose)",
        "I(10 * dose >= 7)",
        "I(dose %in% c(0.1, 0.3))",
        "ifelse(dose > 0.3, 1, 0)",
        "cut(dose, c(0, 0.1, 0.3, 1))",
        "floor(10 * dose)",
        "factor(dose)",
        "factor(2 * dose)",
        "factor(dose, levels = c(0.7, 0.3, 0.2, 0.1))",
        "relevel(factor(dose), ref = '0.3')",
    ],
)
def test_a_narrow_float_is_compared_and_named_as_it_was_typed(doses, term):
    typed, stored = (mf.lFormula(f"Reaction ~ {term} + (1 | Subject)", data).X for data in doses)
    pd.testing.assert_frame_equal(stored, typed, check_exact=True)


def test_a_narrow_float_is_one_level_in_each_precision(doses):
    typed, stored = doses
    forms = [typed, stored, stored.astype({"dose": float})]
    for data in forms:
        fit = mf.lmer("Reaction ~ factor(dose) + (1 | Subject)", data)
        for new in forms:
            assert_allclose(fit.predict(new), fit.fitted())
    by_dose = mf.lmer(
        "Reaction ~ (1 | dose)", stored.assign(Reaction=typed.Reaction + 99 * typed.dose)
    )
    assert by_dose.ranef()["dose"].index.tolist() == [0.1, 0.2, 0.3, 0.7]


def test_a_narrow_float_keeps_its_stored_value_as_a_covariate(doses):
    stored = doses[1].assign(copy=doses[1].dose.astype(float))
    assert_array_equal(column("dose", stored), stored["copy"])
    assert column("ifelse(dose == copy, Days, 0)", stored).equals(stored.Days.astype(float))


def test_shortest_decimals_are_those_that_numpy_prints():
    random = np.random.default_rng(0)
    singles = [random.normal(size=20_000), 2.0 ** np.arange(-60, 20), 10.0 ** np.arange(-30, 30)]
    repeats = np.tile([0.1, np.nan, 0.0, np.inf], 5000).astype("f4")
    for values in (np.concatenate(singles).astype("f4"), repeats, singles[0].astype("f2")):
        assert_array_equal(shortest_decimals(values), values.astype(str).astype(float))
    assert shortest_decimals(np.array([123456792], "f4")).tolist() == [123456792]


# Masks


@pytest.mark.parametrize("name", ["Reaction", "Days", "Subject"])
@pytest.mark.parametrize("wrap", [lambda array: array, list])
def test_a_masked_cell_drops_its_row(sleep, name, wrap):
    data = {key: np.asarray(values) for key, values in sleep.items()}
    data[name] = wrap(masked(data[name].astype(int if name == "Days" else data[name].dtype)))
    assert mf.lFormula(INTERCEPTS, data).y.index.equals(sleep.index[~FOURTH_ROW])


@pytest.mark.parametrize("argument", ["weights", "offset", "subset"])
@pytest.mark.parametrize("shape", [(180,), (180, 1)])
def test_a_masked_argument_drops_its_row_even_after_loading(sleep, tmp_path, argument, shape):
    values = masked(np.ones(180, bool if argument == "subset" else int)).reshape(shape)
    mf.lmer(INTERCEPTS, sleep, **{argument: values}).save(tmp_path / "fit.mf")
    assert mf.load(tmp_path / "fit.mf").fitted().index.equals(sleep.index[~FOURTH_ROW])


def test_masks_in_the_arrays_of_other_models(sleep):
    y, X, groups = sleep.Reaction.to_numpy(), np.c_[np.ones(180), sleep.Days], sleep.Subject
    expected = mf.lmer(INTERCEPTS, sleep[~FOURTH_ROW]).logLik()
    hidden = np.ma.array(X, mask=np.c_[FOURTH_ROW, FOURTH_ROW])
    for arrays in [
        (masked(y), X, groups),
        (y, hidden, groups),
        (y, list(hidden), groups),
        (y, X, masked(groups)),
    ]:
        assert_allclose(mf.MixedLM(*arrays, missing="drop").fit().llf, expected)
    assert_array_equal(np.isnan(mf.MixedLM(y, X, groups).fit().predict(hidden)), FOURTH_ROW)
    many = mf.lmer_many("~ Days + (1 | Subject)", sleep, masked(y.astype("f8"))[:, None])
    assert_allclose(many.glance().logLik, expected)


def test_mixedlm_leaves_out_a_row_whose_subset_is_missing(sleep):
    subset = masked(sleep.Days < 5)
    for flags in (subset, pl.Series(subset.tolist()), pa.array(subset)):
        assert (
            mf.MixedLM.from_formula("Reaction ~ Days", sleep, groups="Subject", subset=flags).nobs
            == 89
        )


def test_a_mask_is_refused_where_nothing_can_be_missing(sleep, slopes, herds):
    pair = np.ma.array([1.0, 1.0], mask=[False, True])
    for call in [
        lambda: slopes.refit(masked(sleep.Reaction)),
        lambda: slopes.refit(masked(sleep.Reaction.astype("int64"))),
        lambda: herds.refit(np.ma.masked_equal(np.arange(112).reshape(56, 2), 3)),
        lambda: slopes.contest(pair),
        lambda: slopes.contest([pair]),
        lambda: slopes.emmeans("Days", at={"Days": pair + np.arange(2)}),
        lambda: mf.components.make_weights(pair, [1, 1]),
        lambda: mf.simulate(
            "~ Days + (1 | Subject)", sleep, {"beta": pair, "theta": 1, "sigma": 1}
        ),
        lambda: column("I(Days > 4)", sleep, contrasts={"I(Days > 4)": pair}),
    ]:
        with pytest.raises(mf.MixedFormulaError, match=r"missing|finite"):
            call()


# Memory that is shared


SHARING = {
    "polars": lambda columns: pl.DataFrame({k: pl.Series(v) for k, v in columns.items()}),
    "pyarrow": pa.table,
    "record batch": pa.RecordBatch.from_pydict,
    "pandas": lambda columns: pd.DataFrame(columns, copy=False),
    "Arrow-backed pandas": lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    "dict": dict,
    "dict of polars": lambda columns: {k: pl.Series(v) for k, v in columns.items()},
}


@pytest.mark.parametrize("make", SHARING.values(), ids=SHARING)
def test_a_fit_does_not_see_arrays_being_filled_again(sleep, make):
    arrays = {name: np.array(values, float) for name, values in sleep.items()}
    arrays |= {"z": np.arange(180) % 7, "day": (np.arange(180) % 3).astype("M8[us]")}
    formula = "Reaction ~ Days + z + factor(day) + (1 | Subject)"
    expected = mf.lmer(formula, arrays).logLik()
    fit = mf.lmer(INTERCEPTS, make(arrays))
    for values in arrays.values():
        values[:] = np.sort(values)
    assert fit.update(formula).logLik() == expected


@pytest.mark.parametrize(
    "make", [pl.Series, pa.array, lambda w: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(w)))]
)
def test_a_fit_owns_its_weights(sleep, make):
    weights = 1.0 + np.arange(180) % 3
    fit = mf.lmer(INTERCEPTS, sleep, weights=make(weights))
    weights[:] = 1
    assert_allclose(fit.update().logLik(), fit.logLik())


def test_a_large_frame_never_uses_a_column_that_was_filled_again(sleep):
    block = np.random.default_rng(0).normal(size=(180, 6000))
    block[:, 1] = sleep.Subject.cat.codes
    block[:, 0] += block[:, 1]
    fit = mf.lmer("`0` ~ (1 | `1`)", pd.DataFrame(block, copy=False))
    before, block[:] = block[:, 2].copy(), block[::-1].copy()
    assert_allclose(fit.update().logLik(), fit.logLik())
    if int(pd.__version__.split(".")[0]) < 3:  # the whole frame was copied
        assert_array_equal(fit.update(". ~ . + `2`").getME("X").iloc[:, 1], before)
    else:
        with pytest.raises(mf.DataError, match="has changed since"):
            fit.update(". ~ . + `2`")


# Other types and subclasses


GAPS = [None if k == 3 else k % 10 for k in range(180)]


@pytest.mark.parametrize(
    "values",
    [
        GAPS,
        pl.Series(GAPS),
        pl.Series(GAPS, dtype=pl.Int128),
        pa.array(GAPS),
        pa.array([k if k is None else Decimal(k) for k in GAPS]),
        pc.run_end_encode(pa.array(GAPS)),
        masked(np.arange(180) % 10),
        pd.arrays.SparseArray(np.array(GAPS, float), fill_value=0),
    ],
    ids=lambda values: type(values).__name__,
)
def test_mixedlm_takes_numbers_with_gaps_for_numbers(sleep, values):
    data = dict(sleep.items()) | {"x": values}
    model = mf.MixedLM.from_formula("Reaction ~ x", data, groups="Subject", missing="drop")
    assert model.exog_names == ["Intercept", "x"]
    assert_array_equal(model.exog[:, 1], sleep.Days[~FOURTH_ROW])


@pytest.mark.parametrize("make", [list, pl.Series, pa.array, lambda ids: pd.array(ids, "Int64")])
def test_long_integers_with_gaps_are_compared_exactly(sleep, make):
    data = dict(sleep.items()) | {"id": make([k if k is None else 2**60 + k for k in GAPS])}
    assert_array_equal(column(f"I(id == {2**60 + 1})", data), sleep.Days[~FOURTH_ROW] == 1)


@pytest.mark.parametrize(
    "nested",
    [pl.struct("Days"), pl.concat_list("Days"), pl.concat_list("Days", "Days").list.to_array(2)],
    ids=["struct", "list", "array"],
)
def test_a_nested_column_matters_only_if_it_is_used(sleep, nested):
    frame = pl.from_pandas(sleep).with_columns(nested=nested)
    arrow = frame.drop("Subject").with_columns(Subject=np.arange(180) // 10).to_arrow()
    for data in (frame, arrow, arrow.to_pandas(types_mapper=pd.ArrowDtype)):
        assert_array_equal(column("Days", data), sleep.Days)
        with pytest.raises(mf.DataError, match=r"'nested' holds.*neither numbers nor labels"):
            column("nested", data)


def test_an_arrow_dictionary_can_have_missing_and_repeated_labels(sleep):
    labels = pa.DictionaryArray.from_arrays(np.arange(180) % 4, pa.array(["z", None, "a", "z"]))
    coded = column("f", dict(sleep.items()) | {"f": labels})
    assert (coded.name, coded.tolist()) == ("fa", [0, 1, 0] * 45)


def test_numbers_are_the_same_as_categories_in_new_data(sleep):
    new = sleep[sleep.Days > 4].astype({"Days": "category"})
    for term in ("Days", "as.numeric(Days)", "factor(Days)", "I(Days > 6)"):
        fit = mf.lmer(f"Reaction ~ {term} + (1 | Subject)", sleep)
        assert_allclose(fit.predict(new), fit.fitted()[new.index])


@pytest.mark.parametrize("make", [pl.Series, pa.array, np.ma.array])
def test_one_response_of_any_library(sleep, make):
    values = make(sleep.Reaction.to_numpy())
    responses = values[:, None] if isinstance(values, np.ndarray) else values
    many = mf.lmer_many("~ Days + (1 | Subject)", sleep, responses)
    assert_allclose(many.fixef(), [[251.40510, 10.46729]], rtol=1e-6)  # lme4


class Survey(pd.DataFrame):
    def __getitem__(self, key):
        raise NotImplementedError

    @property
    def _constructor(self):
        return Survey


class Panel(pl.DataFrame):
    pass


@pytest.mark.parametrize(
    "make",
    [Survey, lambda frame: Panel(pl.from_pandas(frame)), lambda frame: frame.to_records()],
    ids=["pandas", "polars", "records"],
)
def test_subclasses_and_records_are_tables(sleep, slopes, make):
    assert_allclose(slopes.update(data=make(sleep)).predict(make(sleep)), slopes.fitted())


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("make", [np.matrix, pl.DataFrame, lambda x: pa.table(pd.DataFrame(x))])
def test_matrices_of_any_kind(sleep, make):
    y, X = sleep[["Reaction"]].to_numpy(), np.c_[np.ones(180), sleep.Days]
    groups, weights = np.arange(180)[:, None] // 10, 1 + X[:, 1:]
    fit = mf.lmer(INTERCEPTS, sleep)
    assert_allclose(mf.MixedLM(make(y), make(X), make(groups)).fit().llf, fit.logLik())
    assert_allclose(fit.refit(make(2 * y)).fixef(), 2 * fit.fixef())
    assert fit.update(weights=make(weights)).logLik() == fit.update(weights=weights[:, 0]).logLik()
    assert_allclose(mf.lmer_many("~ Days + (1 | Subject)", sleep, make(y)).fixef(), [fit.fixef()])
    assert fit.contest(make(np.eye(2))).to_frame().equals(fit.contest(np.eye(2)).to_frame())


def test_named_columns_go_by_name_in_any_library(sleep, slopes):
    X = pd.DataFrame({"one": 1.0, "Days": sleep.Days})
    result = mf.MixedLM(sleep.Reaction, X, sleep.Subject).fit()
    assert_allclose(result.predict(pl.from_pandas(X[["Days", "one"]])), result.predict())
    named = slopes.contest(pl.DataFrame({"Days": [1], "(Intercept)": [0]}))
    assert_allclose(named.to_frame(), slopes.contest([0, 1]).to_frame())


# Text that was not decoded


@pytest.mark.parametrize("holder", [list, lambda labels: pd.Series(labels, dtype=object)])
def test_labels_with_lone_surrogates_are_named_by_their_escapes(sleep, holder):
    """Python reads the Latin-1 bytes in a file's name so."""
    formula = "Reaction ~ place + (1 | Subject / place)"

    def fit_with(letter):
        data = {
            "Reaction": sleep.Reaction,
            "place": holder([f"caf{letter}" if day > 4 else "bar" for day in sleep.Days]),
            "Subject": holder([f"{letter}{subject}" for subject in sleep.Subject]),
        }
        return mf.lmer(formula, data), data

    (fit, data), (plain, _) = fit_with("\udce9"), fit_with("e")
    assert fit.fixef().index[1] == r"placecaf\udce9"
    assert r"placecaf\udce9" in str(fit.summary())
    assert r"bar - caf\udce9" in str(fit.emmeans("place").pairs())
    assert_allclose(fit.ranef().to_frame().condval, plain.ranef().to_frame().condval)
    assert_allclose(fit.predict(data), plain.fitted())
    assert "18" in str(
        mf.MixedLM.from_formula("Reaction ~ 1", data, groups="Subject").fit().summary()
    )
