import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mixedformula as mf
from tests.support import reference

R = reference("effects_plot")["centring"][0]
SLEEP = mf.datasets.load("sleepstudy").query("(index + 1) % 3 != 0 and (index + 1) % 7 != 0")
WITHIN, BETWEEN = "center(Days, by = Subject)", "group_mean(Days, Subject)"
RIGHT = f"{WITHIN} + {BETWEEN} + ({WITHIN} | Subject)"
BY_HAND = "Reaction ~ within + between + (within | Subject)"


def by_hand(data):
    between = data.groupby("Subject", observed=True).Days.transform("mean")
    return data.assign(between=between, within=data.Days - between)


def columns(terms, data, **options):
    return mf.lFormula(f"Reaction ~ 0 + {terms} + (1 | Subject)", data, **options).X


def limits(means):
    return means.to_frame()[["emmean", "lower.CL", "upper.CL"]]


@pytest.fixture(scope="module")
def fit():
    return mf.lmer(f"Reaction ~ {RIGHT}", SLEEP)


@pytest.fixture(autouse=True)
def _in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def test_the_fit_is_rs_on_columns_centred_by_hand(fit):
    assert list(fit.fixef().index) == ["(Intercept)", WITHIN, BETWEEN]
    assert_allclose(fit.fixef(), R["fixef"], rtol=1e-5)
    assert_allclose(float(fit.logLik()), R["logLik"], atol=1e-6)


def test_means_are_over_all_rows_whatever_the_subset_and_the_missing_values():
    data = SLEEP.assign(
        Days=SLEEP.Days.mask(SLEEP.index % 11 == 0), Reaction=SLEEP.Reaction.mask(SLEEP.Days == 9)
    )
    expected = by_hand(data).assign(grand=data.Days - data.Days.mean())
    for term, name in {WITHIN: "within", BETWEEN: "between", "center(Days)": "grand"}.items():
        X = columns(term, data, subset=data.Days != 1)
        assert_allclose(X[term], expected.loc[X.index, name], atol=1e-12)


@pytest.mark.parametrize(
    "term", ["center(Days, Subject)", "center(by = Subject, x = Days)", "center(Days, b = id)"]
)
def test_arguments_are_matched_as_in_r(term):
    data = SLEEP.assign(id=SLEEP.Subject.astype(int))
    assert_allclose(columns(term, data)[term], by_hand(SLEEP).within, atol=1e-12)


def test_a_predictor_that_is_constant_within_groups_has_no_deviations():
    data = SLEEP.assign(age=0.1 * SLEEP.Subject.astype(int))
    with pytest.warns(mf.RankDeficiencyWarning):
        assert list(columns("Days + center(age, by = Subject)", data)) == ["Days"]


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("center(Days, by = 'Subject')", "no quotes"),
        ("center(Days, 5)", r"I\(x - 5\)"),
        ("group_mean(Days)", "missing a required argument"),
        ("group_mean(Days, NULL)", "column of groups"),
        ("center(Subject, by = Days)", "needs numbers"),
        ("center(log(Days), by = Subject)", "infinite"),
        ("center(Days, by = subject)", "Did you mean 'Subject'"),
    ],
)
def test_mistakes(term, message):
    with pytest.raises(mf.MixedFormulaError, match=message):
        columns(term, SLEEP)


def test_a_users_function_of_the_same_name_wins():
    X = columns("center(Days, Days)", SLEEP, functions={"center": lambda x, y: x + y})
    assert_allclose(X.iloc[:, 0], 2 * SLEEP.Days)


def test_fitted_groups_keep_their_means(fit):
    assert_allclose(fit.predict(SLEEP.iloc[[40, 3]]), fit.fitted().iloc[[40, 3]])
    grand = fit.update("Reaction ~ center(Days) + (1 | Subject)")
    assert_allclose(grand.predict(SLEEP.iloc[:1]), grand.fitted().iloc[:1])


def test_a_new_group_needs_its_mean(fit):
    new = pd.DataFrame({"Days": [2.0, SLEEP.Days.iloc[0]], "Subject": ["new", "308"]})
    with pytest.raises(mf.DataError, match=r"new level 'new'.*column named 'group_mean\(Days, S"):
        fit.predict(new, allow_new_levels=True)
    predicted = fit.predict(new.assign(**{BETWEEN: [3.0, np.nan]}), allow_new_levels=True)
    assert_allclose(predicted, [fit.fixef() @ [1, -1, 3], fit.fitted().iloc[0]])
    with pytest.raises(mf.DataError, match="lack Subject"):
        fit.predict(new[["Days"]], re_form="~0")
    population = fit.predict(pd.DataFrame({"Days": [2], BETWEEN: [3]}), re_form="~0")
    assert_allclose(population, predicted[:1])


def test_marginal_means_are_for_a_typical_group(fit):
    assert_allclose(limits(fit.emmeans("Days", at={"Days": [0, 9]})), R["within"], rtol=1e-4)


@pytest.mark.parametrize(("var", "position"), [("Days", 1), (WITHIN, 1), (BETWEEN, 2)])
def test_slopes_are_those_within_and_between_groups(fit, var, position):
    slope = fit.emtrends([], var=var).to_frame()[f"{var}.trend"]
    assert_allclose(slope, R["fixef"][position], rtol=1e-5)


def test_groups_that_are_a_fixed_factor_keep_their_means_in_marginal_means():
    data = SLEEP.assign(late=SLEEP.Days + SLEEP.index % 4 > 6)
    centred, plain = (
        mf.lmer(f"Reaction ~ {days} + late + (1 | Subject)", data).emmeans("late", at={"Days": 3})
        for days in ("center(Days, by = late)", "Days")
    )
    assert_allclose(limits(centred), limits(plain), rtol=1e-6)


@pytest.mark.parametrize("kept", ["all", "used"])
@pytest.mark.parametrize("partitioned", [False, True])
def test_a_saved_fit_has_the_means(fit, tmp_path, kept, partitioned):
    saved = fit.update(data=dd.from_pandas(SLEEP, npartitions=2)) if partitioned else fit
    saved.save(tmp_path / "fit.mf", columns=kept)
    loaded = mf.load(tmp_path / "fit.mf")
    assert_allclose(loaded.predict(SLEEP.iloc[::9]), fit.fitted().iloc[::9], rtol=1e-6)
    assert_allclose(limits(loaded.emmeans("Days", at={"Days": [0, 9]})), R["within"], rtol=1e-4)


def test_a_shared_file_keeps_the_rows_that_the_means_need(tmp_path):
    part = mf.lmer(f"Reaction ~ {WITHIN} + (1 | Subject)", SLEEP, subset=SLEEP.Days > 1)
    with pytest.warns(mf.DataWarning, match="rows outside subset"):
        part.save(tmp_path / "fit.mf", columns="used")
    assert_allclose(mf.load(tmp_path / "fit.mf").fixef(), part.fixef())


def test_update_learns_the_means_of_new_data(fit):
    early = SLEEP[SLEEP.Days < 8]
    assert_allclose(fit.update(data=early).fixef(), mf.lmer(BY_HAND, by_hand(early)).fixef(), 1e-6)


def test_influence_and_many_responses_use_the_same_columns():
    data = by_hand(SLEEP.iloc[:50])
    right = "{} + {} + (1 | Subject)"
    ours = mf.lmer("Reaction ~ " + right.format(WITHIN, BETWEEN), data)
    theirs = mf.lmer("Reaction ~ " + right.format("within", "between"), data)
    assert_allclose(ours.influence("Days").dfbeta(), theirs.influence("Days").dfbeta(), atol=1e-5)
    responses = pd.DataFrame({"a": data.Reaction, "b": data.Reaction.mask(data.Days == 0)})
    many = [
        mf.lmer_many("~ " + right.format(*terms), data, responses).fixef()
        for terms in ((WITHIN, BETWEEN), ("within", "between"))
    ]
    assert_allclose(*many, rtol=1e-6)


def test_groups_can_be_spread_over_partitions():
    data = SLEEP.sample(frac=1, random_state=1).reset_index(drop=True)
    data = data.assign(Days=data.Days.mask(data.index < 16), id=data.Subject.astype(int))
    terms = "center(Days, by = id) + center(group_mean(sqrt(Days), Subject))"
    whole = mf.lmer(f"Reaction ~ {terms} + (1 | Subject)", data)
    parts = whole.update(data=dd.from_pandas(data, npartitions=7))
    assert_allclose(parts.fixef(), whole.fixef(), rtol=1e-6)
    assert_allclose(limits(parts.emmeans([])), limits(whole.emmeans([])), rtol=1e-5)
    lazy = parts.predict(dd.from_pandas(data, npartitions=3)).compute()
    assert_allclose(lazy, whole.predict(data), rtol=1e-6)
