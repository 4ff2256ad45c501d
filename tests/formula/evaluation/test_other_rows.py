"""A user's function whose value for a row depends on the other rows."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mixedformula as mf

OF_OTHER_ROWS = {
    "centred": lambda x: x - x.mean(),
    "standardized": lambda x: (x - x.mean()) / x.std(ddof=1),
    "from the least": lambda x: x - x.min(),
    "ranked": lambda x: pd.Series(x).rank(),
    "lagged": lambda x: np.append(0, x[:-1]),
    "split at the median": lambda x: np.where(x > np.median(x), "late", "early"),
    "several columns": lambda x: np.column_stack([x, (x - x.mean()) ** 2]),
}


@pytest.mark.parametrize("kind", OF_OTHER_ROWS)
def test_it_predicts_the_fitted_data_and_refuses_others(sleep, tmp_path, kind):
    functions = {"f": OF_OTHER_ROWS[kind]}
    fit = mf.lmer("Reaction ~ f(Days) + (1 | Subject)", sleep, functions=functions)
    fit.save(tmp_path / "fit.mf")
    for model in (fit, mf.load(tmp_path / "fit.mf", functions=functions)):
        assert_allclose(model.predict(sleep), fit.fitted())
        with pytest.raises(mf.DataError, match=r"f\(Days\) .* depends on the other rows"):
            model.predict({"Days": [8, 9]}, re_form="~0")
    with pytest.raises(mf.DataError, match="other rows"):
        fit.emmeans("Days", at={"Days": [8, 9]})


@pytest.mark.parametrize(
    "right",
    [
        "I(Days - average(Days)) + (1 | Subject)",
        "Days + (0 + I(Days - average(Days)) | Subject)",
        "offset(average(Days)) + (1 | Subject)",
    ],
)
def test_it_is_found_anywhere_in_a_formula(sleep, right):
    fit = mf.lmer(f"Reaction ~ {right}", sleep, functions={"average": np.mean})
    with pytest.raises(mf.DataError, match="other rows"):
        fit.predict(sleep[sleep.Days == 9])


def test_new_rows_that_keep_the_meaning_are_predicted(sleep):
    data = pd.concat([sleep] * 8, ignore_index=True).assign(x=np.cos(np.arange(1440.0)))
    functions = {
        "within": lambda x, group: x - pd.Series(x).groupby(group, observed=True).transform("mean"),
        "above": lambda x, knots: np.maximum(x[:, None] - knots, 0),
    }
    formula = "Reaction ~ within(x, Subject) + above(Days, c(2, 5)) + (1 | Subject)"
    fit = mf.lmer(formula, data, functions=functions)
    whole_group = data.Subject == "308"
    assert_allclose(fit.predict(data[whole_group]), fit.fitted()[whole_group])
    with pytest.raises(mf.DataError, match="within"):
        fit.predict(data.head(2))


def test_panels_draw_its_fitted_values(sleep, figures):
    functions = {"f": OF_OTHER_ROWS["ranked"]}
    fit = mf.lmer("Reaction ~ f(Days) + (1 | Subject)", sleep, functions=functions)
    assert_allclose(fit.plot("panels", levels=308).axes[0].lines[0].get_ydata(), fit.fitted()[:10])


@pytest.mark.parametrize("middle", ["a * share(age)", "scaled(age, a)"])
@pytest.mark.parametrize("by_row", [False, True])
def test_nonlinear_fits_are_checked_too(middle, by_row):
    def share(x):
        return x / (1582 if by_row else x.max())

    orange, functions = mf.datasets.load("Orange"), {"scaled": lambda x, a: a * share(x)}
    formula = f"circumference ~ {middle} ~ a | Tree"
    fit = mf.nlmer(formula, orange, start={"a": 200}, functions=functions | {"share": share})
    assert_allclose(fit.predict(orange), fit.fitted())
    if by_row:
        assert_allclose(fit.predict({"age": [791]}, re_form="~0"), fit.fixef()["a"] / 2)
    else:
        with pytest.raises(mf.DataError, match="other rows"):
            fit.predict({"age": [791]}, re_form="~0")


def test_partitions_are_checked_too(sleep):
    formula, functions = "Reaction ~ f(Days) + (1 | Subject)", {"f": OF_OTHER_ROWS["centred"]}
    with pytest.raises(mf.DataError, match="other rows"):
        mf.lmer(formula, dd.from_pandas(sleep, npartitions=3), functions=functions)
    by_day = dd.from_pandas(sleep.sort_values("Days", ignore_index=True), npartitions=3)
    with pytest.raises(mf.DataError, match="other rows"):
        mf.lmer(formula, sleep, functions=functions).predict(by_day).compute()
