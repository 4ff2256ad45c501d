"""MixedLM's formulas mean what they mean in statsmodels, or are refused."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import mixedformula as mf

RNG = np.random.default_rng(0)
ROW = np.arange(120)
DATA = pd.DataFrame(
    {
        "g": ROW // 20,
        "x": RNG.normal(size=120),
        "z": RNG.uniform(1, 3, 120),
        "a": np.array(["u", "V", "w"], dtype=object)[RNG.integers(0, 2 + ROW // 20 % 2)],
        "k": RNG.integers(0, 4, 120),
        "t": RNG.random(120) < 0.5,
        "f": pd.Categorical.from_codes(RNG.integers(0, 3, 120), ["lo", "mid", "hi"], ordered=True),
        "dose": pd.Categorical(ROW % 3 * 10 + 10),
        "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(ROW % 3, "D"),
        "two words": RNG.normal(size=120),
    }
)
DATA["y"] = DATA.x + DATA.g + RNG.normal(size=120)
NUMERIC = [
    *"x z k Q('k') I(x**2) np.log(z) abs(x) I(x*t) center(x) scale(x) standardize(z)".split(),  # noqa: SIM905
    "scale(z, center=False)",
    "scale(z, rescale=False)",
    "standardize(x, ddof=1)",
    "bs(z, df=4)",
    "bs(z, df=3, degree=1, include_intercept=True)",
    "cr(z, df=3)",
    'Q("two words")',
]
CATEGORICAL = [
    *"a f t dose day C(k) C(a) C(t) Q('a') I(x>0) I(t==0) C(k%2) I(a=='u') I(f>'lo')".split(),  # noqa: SIM905
    *(f"C({name}, {coding})" for name in "akf" for coding in ("Sum", "Poly", "Helmert", "Diff")),
    "C(k, Treatment(2))",
    "C(f, Treatment(reference=-1))",
    "C(a, Sum('u'))",
    "C(k, Poly(scores=[0, 1, 2, 5]))",
    "C(a, levels=['w', 'u', 'V'])",
    "C(f, [[1, 0], [0, 1], [-1, -1]])",
    "np.where(x > 1, 'high', 'low')",
]
SHAPES = ["{} + {}", "{}:{}", "0 + {}:{}", "{} * {} - 1", "{} / {}", "({} + {} + x) ** 2", "0 + {}"]


def random_side(seed):
    rng = np.random.default_rng(seed)
    return str(rng.choice(SHAPES)).format(*rng.choice(NUMERIC + CATEGORICAL, 2, replace=False))


def ours(formula, data=DATA, **options):
    return mf.MixedLM.from_formula(formula, data, groups="g", **options)


def theirs(formula, data=DATA, **options):
    with warnings.catch_warnings(action="ignore"):
        return sm.MixedLM.from_formula(formula, data, groups="g", **options)


@pytest.mark.parametrize("right", NUMERIC + CATEGORICAL)
def test_each_expression_and_its_predictions(right):
    spans_the_intercept = "include_intercept" in right or "cr(" in right
    formula = f"y ~ {right} - 1" if spans_the_intercept else f"y ~ {right}"
    model, expected = ours(formula), theirs(formula)
    assert model.exog_names == expected.exog_names
    assert_allclose(model.exog, expected.exog, atol=1e-12)
    fit, rows = model.fit(), [77, 3, 50]
    assert_allclose(fit.predict(DATA.iloc[rows]), expected.exog[rows] @ fit.fe_params)


def marginal_covariances(blocks):
    return np.array([np.asarray(block) @ np.asarray(block).T for block in blocks])


@pytest.mark.parametrize("seed", range(20))
def test_random_formulas_in_every_argument(seed):
    fixed, random, component = (random_side([seed, k]) for k in range(3))
    options = {"re_formula": random, "vc_formula": {"v": component}}
    try:
        expected = theirs(f"y ~ {fixed}", **options)
    except Exception:  # such as a coding for more levels than some group has
        with pytest.raises(mf.MixedFormulaError):
            ours(f"y ~ {fixed}", **options)
        return
    if any(np.linalg.matrix_rank(X) < X.shape[1] for X in (expected.exog, expected.exog_re)):
        # Columns that repeat others are refused; the component can still be compared.
        fixed, options["re_formula"] = "x", "1"
        expected = theirs("y ~ x", **options)
    model = ours(f"y ~ {fixed}", **options)
    assert model.exog_names == expected.exog_names
    assert_allclose(model.exog, expected.exog, atol=1e-12)
    assert_allclose(model._arrays.random, expected.exog_re, atol=1e-12)
    # Columns of zeros may be left out, so a component is compared by the covariance that it adds.
    columns = model._arrays.components[0].matrix.toarray()
    assert_allclose(
        marginal_covariances(np.split(columns, 6)),
        marginal_covariances(expected.exog_vc.mats[0]),
        atol=1e-10,
    )


@pytest.mark.parametrize("component", ["0 + C(k, Sum)", "0 + C(f, Helmert)", "C(k, Poly):x"])
def test_a_coded_component_has_statsmodels_likelihood(component):
    data = DATA.assign(f=DATA.f.cat.add_categories("unused"))
    options = {"re_formula": "1", "vc_formula": {"v": component}}
    expected = theirs("y ~ x", data, **options)
    with warnings.catch_warnings(action="ignore"):
        expected.fit(maxiter=1)  # which sets it up for loglike
    params = mf.MixedLMParams.from_components([0, 0], [[0.7]], vcomp=[0.4])
    packed = params.get_packed(use_sqrt=True)
    assert ours("y ~ x", data, **options).loglike(params) == pytest.approx(expected.loglike(packed))


@pytest.mark.parametrize(
    ("right", "new"),
    [
        ("dose", [10, 20, 30]),
        ("dose", [10.0, 20.0, 30.0]),
        ("C(dose, Sum)", pd.Categorical([10, 20, 30], [30, 20, 10, 99])),
        ("Q('dose'):x", pl.Series([10, 20, 30], dtype=pl.Int8)),
        ("day", DATA.day[:3].dt.date),
        ("k", pd.Categorical(DATA.k[:3])),
        ("C(k)", DATA.k[:3].astype("Float64")),
        ("I(f > 'lo')", DATA.f[:3].tolist()),
        ("t", DATA.t[:3].astype(object)),
    ],
)
def test_new_data_of_another_type_mean_the_same(right, new):
    fit = ours(f"y ~ {right}").fit()
    name = next(name for name in ("dose", "day", "k", "f", "t") if name in right)
    assert_allclose(fit.predict({name: new, "x": DATA.x[:3]}), fit.predict()[:3])


def test_a_level_in_single_precision_is_its_decimal():
    doses = np.array([0.1, 0.2, 0.3])
    for fitted, new in [("f4", "f8"), ("f8", "f4")]:
        fit = ours("y ~ C(d)", DATA.assign(d=doses.astype(fitted)[ROW % 3])).fit()
        assert_allclose(fit.predict({"d": doses.astype(new)}), fit.predict()[:3])


@pytest.mark.parametrize(
    ("right", "new"),
    [
        *((right, {"a": ["typo"]}) for right in ("a", "Q('a')", "`a`", "C(Q('a'), Sum)", "I(a)")),
        ("C(a, levels=['w', 'u', 'V'])", {"a": ["typo"]}),
        ("dose", {"dose": [15]}),
        ("f", {"f": pd.Categorical(["top"])}),
        ("C(k)", {"k": [9]}),
        ("C(k // 2)", {"k": [9]}),
        ("day", {"day": [pd.Timestamp("2030-01-01")]}),
    ],
)
def test_a_new_level_is_refused(right, new):
    with pytest.raises(mf.DataError, match=r"has the new level .*no estimate"):
        ours(f"y ~ {right}").fit().predict(new)


def test_a_new_label_can_be_compared():
    fit = ours("y ~ I(a == 'u')").fit()
    assert_allclose(fit.predict({"a": ["other"]}), fit.fe_params["Intercept"])


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "y ~ C(a, levels=['u', 'V'])"},
        {"formula": "y ~ C(f, levels=['lo', 'hi'])"},
        {"formula": "y ~ x", "re_formula": "C(k, levels=[0, 1])"},
        {"formula": "y ~ x", "vc_formula": {"v": "0 + C(a, levels=['u', 'V'])"}},
    ],
)
def test_levels_that_miss_one_in_the_data_are_refused(options):
    with pytest.raises(mf.DataError, match="list every level"):
        ours(**options)


def test_text_where_the_fit_had_numbers_is_refused():
    with pytest.raises(mf.DataError, match="x held numbers in the fit"):
        ours("y ~ x").fit().predict({"x": ["high"]})


def test_backticks_quote_a_name():
    model = ours("y ~ `two words` + np.exp(`two words`)")
    assert model.exog_names == ["Intercept", "two words", "np.exp(`two words`)"]
    assert_allclose(model.exog[:, 2], np.exp(DATA["two words"]))


def test_a_name_that_python_cannot_read_needs_no_quotes():
    model = ours(
        "yield ~ x.1 + C(class)", DATA.rename(columns={"y": "yield", "x": "x.1", "t": "class"})
    )
    assert model.endog_names == "yield"
    assert model.exog_names == ["Intercept", "C(class)[T.True]", "x.1"]
    assert_allclose(model.exog, theirs("y ~ x + C(t)").exog)


def test_a_result_can_be_pickled_and_copied():
    fit = ours("y ~ center(x) + C(a, Sum)").fit()
    for again in (pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit)):
        assert_allclose(again.predict(DATA[:3]), fit.predict()[:3])
