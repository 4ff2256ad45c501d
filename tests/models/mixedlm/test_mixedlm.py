import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from statsmodels.regression import mixed_linear_model as theirs

import mixedformula as mf

RNG, N = np.random.default_rng(5), 360
G = RNG.permutation(np.repeat(np.arange(20), 18))
DATA = pd.DataFrame({"g": G, "x": RNG.normal(size=N), "z": RNG.uniform(1, 3, N), "one": 1})
DATA["a"] = np.array(list("pqrs"))[RNG.integers(0, 2 + G % 3)]
DATA["b"] = RNG.integers(0, 7, N)
DATA["f"] = pd.Categorical.from_codes(RNG.integers(0, 3, N), ["lo", "mid", "hi"], ordered=True)
DATA["y"] = (
    DATA.x * (1 + RNG.normal(size=20)[G])
    + DATA.z * RNG.normal(size=20)[G]
    + 2 * RNG.normal(size=20)[G]
    + RNG.normal(size=(20, 4))[G, DATA.a.factorize()[0]]
    + RNG.normal(size=7)[DATA.b]
    + RNG.normal(size=N)
)
DATA["t"] = DATA.b > 2
DATA.index += 100
X = np.column_stack([np.ones(N), DATA.x])


def their_fit(model, **options):
    with warnings.catch_warnings(action="ignore"):
        return model.fit(method="bfgs", gtol=1e-9, maxiter=2000, **options)


def close(ours, other, rtol=2e-4):
    assert type(ours) is type(other) or np.ndim(ours) == 0
    if isinstance(other, pd.Series | pd.DataFrame):
        assert [list(axis) for axis in ours.axes] == [list(axis) for axis in other.axes]
    assert_allclose(ours, other, rtol=rtol, atol=rtol * np.nanmax(np.abs(np.append(other, 1e-9))))


def assert_same_results(ours, other, effects=True):
    assert ours.converged
    assert other.llf - 1e-9 < ours.llf < other.llf + 1e-6
    for name in "fe_params params cov_re vcomp scale aic bic fittedvalues resid".split():  # noqa: SIM905
        close(getattr(ours, name), getattr(other, name))
    for name in ("bse", "bse_fe", "tvalues", "pvalues"):
        close(getattr(ours, name), getattr(other, name), 1e-3)
    for name in ("conf_int", "cov_params"):
        close(getattr(ours, name)(), getattr(other, name)(), 1e-3)
    assert_allclose(ours.predict(), other.predict(), atol=1e-3)
    assert list(ours.random_effects) == list(other.random_effects)
    for label in list(other.random_effects)[:3]:
        for name in ("random_effects", "random_effects_cov"):
            pair = (getattr(fit, name)[label] for fit in (ours, other))
            close(*(pair if effects else map(np.array, pair)))


FORMULAS = {
    "intercept": ("y ~ x + f", {}),
    "slope": ("y ~ x * a + np.log(z)", {"re_formula": "~x"}),
    "no intercept": ("y ~ 0 + C(b) + I(x**2)", {"re_formula": "0 + x + z"}),
    "nested": ("y ~ x", {"re_formula": "1", "vc_formula": {"a": "0 + C(a)", "x": "0 + x"}}),
    "slopes by level": ("y ~ x", {"vc_formula": {"ax": "0 + C(a):x", "a": "0 + a"}}),
    "overlapping": ("y ~ x", {"re_formula": "1", "vc_formula": {"xz": "0 + x + z"}}),
    "widely overlapping": ("y ~ x", {"re_formula": "1", "vc_formula": {"w": "0 + C(b) + x + z"}}),
    "crossed": ("y ~ x", {"groups": "one", "vc_formula": {"g": "0 + C(g)", "b": "0 + C(b)"}}),
    "booleans": ("y ~ t", {"re_formula": "0 + I(x * t)", "vc_formula": {"v": "0 + t"}}),
    "groups as an array": ("y ~ x", {"groups": DATA.g.map("s{}".format)}),
    "subset": ("y ~ x", {"subset": DATA.z > 1.3}),
}


def models(name):
    formula, options = FORMULAS[name]
    return [
        kind.from_formula(formula, DATA, **{"groups": "g"} | options)
        for kind in (mf.MixedLM, theirs.MixedLM)
    ]


@pytest.mark.parametrize("name", FORMULAS)
def test_results_are_statsmodels(name):
    if name == "subset":  # statsmodels takes the groups before the subset, and fails
        ours = mf.MixedLM.from_formula("y ~ x", DATA, groups="g", subset=DATA.z > 1.3)
        other = theirs.MixedLM.from_formula("y ~ x", DATA[DATA.z > 1.3], groups="g")
    else:
        ours, other = models(name)
    reml = len(name) % 2 == 1
    fit = ours.fit(reml=reml)
    assert_same_results(fit, their_fit(other, reml=reml))
    assert fit.to_lmer().logLik() == pytest.approx(fit.llf, abs=1e-9)
    assert "Fixed effects:" in str(fit.to_lmer().summary(ddf="Satterthwaite"))
    close(pickle.loads(pickle.dumps(fit)).bse, fit.bse)


@pytest.mark.parametrize(
    "right",
    [
        'x*a + np.log(z + 1) + C(x > 0):f + I(z**2) + C(f, Treatment(reference="mid")):I(z**3)',
        "C(a, Sum) + standardize(x):a + bs(z, df=4) + Q('b')",
        "z + a:f + center(x) - 1",
        "t + I(x * t) + t:z",
        "C(f, Diff):z + z + x + C(b, Poly)",
        "(x + z + a)**2 + I(x > 0) + f/b",
    ],
)
def test_columns_and_their_names_are_statsmodels(right):
    ours, other = (
        kind.from_formula(f"y ~ {right}", DATA, groups="g") for kind in (mf.MixedLM, theirs.MixedLM)
    )
    assert ours.exog_names == other.exog_names
    assert_allclose(ours.exog, other.exog, atol=1e-12)
    fit = ours.fit()
    gap = DATA[:2].assign(z=np.array([DATA.z.iloc[0], None]))
    assert_allclose(fit.predict(gap), [fit.predict().iloc[0], np.nan])
    close(fit.predict(DATA[:3].drop(columns=["y", "g"])), fit.predict()[:3], 1e-10)


def random_blocks(widths, density):
    rng = np.random.default_rng(1)
    return [rng.normal(size=(18, k)) * (rng.random((18, k)) < density) for k in widths]


@pytest.mark.parametrize("widest", [3, 12])
def test_arrays_with_arbitrary_components(widest):
    blocks = random_blocks(1 + np.arange(20) % widest, 0.5)
    blocks[2][:, 0] = 0
    y = DATA.y.to_numpy().copy()
    for k, block in enumerate(blocks):
        y[k == G] += block @ np.cos(k + 5 * np.arange(block.shape[1])) * 3
    spec = (["v"], [[[f"c{j}" for j in range(own.shape[1])] for own in blocks]], [blocks])
    other = their_fit(theirs.MixedLM(y, X, G, X, theirs.VCSpec(*spec)))
    assert_same_results(mf.MixedLM(y, X, G, X, theirs.VCSpec(*spec)).fit(), other)
    as_dict = {"v": {k: sparse.csr_array(own) for k, own in enumerate(blocks)}}
    assert_same_results(mf.MixedLM(y, X, G, X, as_dict).fit(), other, effects=False)


def test_thousands_of_crossed_and_shared_effects_stay_sparse():
    rng, n, q = np.random.default_rng(0), 20_000, 3000
    first = rng.integers(q, size=n)
    near = (first + rng.integers(1, 4, n)) % q
    shared = sparse.csr_array((np.full(2 * n, 0.5), (np.tile(np.arange(n), 2), np.r_[first, near])))
    y = shared @ rng.normal(0, 2, q) + rng.normal(size=n)
    fit = mf.MixedLM(y, np.ones(n), np.zeros(n), exog_vc={"s": {0: shared}}).fit()
    assert_allclose([*fit.vcomp, fit.scale], [4, 1], rtol=0.1)
    assert fit.to_lmer()._estimates.criterion.system.plan.size < q * q / 20


@pytest.mark.parametrize("name", ["slope", "nested", "overlapping", "widely overlapping"])
@pytest.mark.parametrize("reml", [True, False])
def test_loglike_score_and_hessian(name, reml):
    ours, other = models(name)
    ours.reml = other.reml = reml
    other.cov_pen = other.fe_pen = other._freepat = None
    size = ours.k_re2 + ours.k_vc
    packed = np.append(np.linspace(-1, 1, ours.k_fe), np.linspace(1.2, 0.4, size))
    params = [
        kind.from_packed(packed, ours.k_fe, ours.k_re, True, True)
        for kind in (mf.MixedLMParams, theirs.MixedLMParams)
    ]
    assert ours.loglike(params[0], False) == pytest.approx(
        other.loglike(params[1], False), abs=1e-8
    )
    assert ours.loglike(packed[-size:]) == pytest.approx(other.loglike(packed[-size:]), abs=1e-8)
    assert_allclose(ours.score(packed[-size:]), other.score(packed[-size:]), rtol=1e-7)
    # statsmodels' Hessian holds only at the optimum, so differences are the reference.
    ours.use_sqrt, plain = False, params[0].get_packed(False, True)
    steps = 1e-5 * np.eye(len(plain))
    for function, derivative in (
        (ours.loglike, ours.score(plain, False)),
        (ours.score, ours.hessian(plain)[0]),
    ):
        differences = [
            (function(plain + h, False) - function(plain - h, False)) / 2e-5 for h in steps
        ]
        assert_allclose(derivative, differences, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("use_sqrt", [True, False])
def test_parameterizations(use_sqrt):
    parts = {
        "fe_params": np.array([1.0, 2]),
        "cov_re": np.array([[4.0, 2, 0], [2, 5, 1], [0, 1, 3]]),
        "vcomp": np.array([9.0]),
    }
    ours, other = (
        kind.from_components(**parts) for kind in (mf.MixedLMParams, theirs.MixedLMParams)
    )
    assert_allclose(
        packed := ours.get_packed(use_sqrt, True), other.get_packed(use_sqrt, True), atol=1e-14
    )
    back = mf.MixedLMParams.from_packed(packed, 2, 3, use_sqrt, True).scaled(2)
    assert_allclose(back.cov_re, 2 * parts["cov_re"], atol=1e-13)
    assert_allclose(back.vcomp, [18])


@pytest.mark.parametrize("mask", [np.eye(2), np.diag([1.0, 0]), np.array([[0.0, 1], [1, 1]])])
def test_free_holds_what_statsmodels_holds(mask):
    ours, other = (kind(DATA.y, X, G, X) for kind in (mf.MixedLM, theirs.MixedLM))
    free = theirs.MixedLMParams.from_components(np.ones(2), mask)
    fit, expected = ours.fit(free=free, reml=False), their_fit(other, free=free, reml=False)
    for name in ("params", "llf", "aic", "bse"):
        close(getattr(fit, name), getattr(expected, name), 1e-3)
    if mask.trace() == 2:
        assert fit.to_lmer().logLik() == pytest.approx(
            mf.lmer("y ~ x + (x || g)", DATA, REML=False).logLik()
        )
    else:
        with pytest.raises(mf.MixedFormulaError, match="No formula"):
            fit.to_lmer()


def test_methods_starts_and_budgets():
    model = models("slope")[0]
    best = model.fit()
    for method in ("bfgs", ["lbfgs"], "cg", "ncg", "nm", "powell"):
        assert model.fit(method=method).llf == pytest.approx(best.llf, abs=1e-5)
    assert model.fit(best.params_object, maxiter=1).converged
    with pytest.warns(mf.ConvergenceWarning):
        assert not model.fit(np.array([30.0, 0, 30]), maxiter=1).converged


def test_the_summary_has_statsmodels_layout(sleep):
    ours, other = (
        kind.from_formula("Reaction ~ Days", sleep, groups="Subject")
        for kind in (mf.MixedLM, theirs.MixedLM)
    )
    lines = [
        [line.split() for line in str(s).strip().split("\n")]
        for s in (ours.fit().summary(), their_fit(other).summary())
    ]
    assert lines[0][:-2] == lines[1][:-2]
    # In a balanced design the variance is a difference of mean squares, with a known error.
    error = np.sqrt(2 * (10 * 1378.1785 + 960.4566) ** 2 / 17 + 2 * 960.4566**2 / 161) / 10
    assert float(lines[0][-2][-1]) == pytest.approx(error, rel=1e-4)


def test_a_variance_of_zero_has_no_error_and_the_rest_do():
    with pytest.warns(mf.SingularFitWarning):
        fit = mf.MixedLM.from_formula(
            "Yield ~ 1", data := mf.datasets.load("Dyestuff2"), groups="Batch"
        ).fit()
    assert_allclose(fit.bse, [data.Yield.sem(), np.nan])
    assert fit.random_effects["A"].tolist() == [0]


def test_missing_rows_are_dropped_on_request():
    gappy = DATA.assign(x=DATA.x.mask(DATA.z < 1.2), g=DATA.g.mask(DATA.g == 3), unused=np.nan)
    whole = mf.MixedLM.from_formula("y ~ x", gappy.dropna(subset=["x", "g"]), groups="g").fit()
    for model in (
        mf.MixedLM.from_formula("y ~ x", gappy, groups="g", missing="drop"),
        mf.MixedLM(gappy.y, gappy[["one", "x"]], gappy.g, missing="drop"),
    ):
        close(model.fit().resid, whole.resid, 1e-9)


def from_formula(formula="y ~ x", **options):
    return mf.MixedLM.from_formula(formula, DATA, **{"groups": "g"} | options)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: mf.MixedLM(DATA.y, X[1:], G), "exog has 359 rows"),
        (lambda: mf.MixedLM(DATA.y, X, G[1:]), "groups must have a label"),
        (lambda: mf.MixedLM(DATA.y, X, G, X * np.nan), "exog_re has NaN.*missing='drop'"),
        (lambda: mf.MixedLM(DATA.y * np.inf, X, G), "endog has infinite"),
        (lambda: mf.MixedLM(DATA.a, X, G), "endog must be an array of numbers"),
        (lambda: mf.MixedLM(DATA.y, np.c_[X, X], G), "x2 of exog is a combination"),
        (lambda: mf.MixedLM(DATA.y, DATA.x[::-1], G), "index of exog"),
        (
            lambda: mf.MixedLM(DATA.y, X, G, exog_vc={"v": {0: np.ones(3)}}),
            "In exog_vc, a matrix of v",
        ),
        (lambda: mf.MixedLM(DATA.y, X, G, exog_vc={"v": {77: np.ones(18)}}), "exog_vc"),
        (lambda: from_formula().fit(cov_pen=1), "no argument 'cov_pen'"),
        (lambda: from_formula().fit(method="basinhopping"), "method must be one of"),
        (lambda: from_formula().fit([1, 2]), "start_params must have 1 values"),
        (
            lambda: from_formula().fit(free=mf.MixedLMParams.from_components([1, 0], [[1]])),
            "fixed effect",
        ),
        (lambda: from_formula().fit().predict({"z": [1]}), "no column 'x'"),
        (lambda: from_formula("y ~ C(a)").fit().predict({"a": ["t"]}), "new level 't'"),
        (lambda: from_formula(groups="G"), "Did you mean 'g'"),
        (lambda: from_formula(eval_env=1), "no argument 'eval_env'"),
        (lambda: from_formula("y ~ x + (1 | g)"), "is for lmer"),
        (lambda: from_formula("y ~ x + "), "cannot be read"),
        (lambda: from_formula("y ~ np.log(x)"), "is NaN in"),
        (lambda: from_formula("a ~ x"), "one column of numbers"),
        (lambda: from_formula("y ~ print(x)"), r"uses print\(x\)"),
        (lambda: from_formula("y ~ np.load('x')"), "uses np.load"),
        (lambda: from_formula(re_formula="I(x.__class__)"), "uses x.__class__"),
    ],
)
def test_bad_input_names_the_argument(attempt, message):
    with pytest.raises(mf.MixedFormulaError, match=message):
        attempt()


def test_the_lme4_fit_has_the_terms_that_were_written():
    fit = mf.MixedLM.from_formula("y ~ x * a + f + t", DATA, "~x", groups="g").fit()
    data = DATA.assign(f=DATA.f.cat.as_unordered())
    ours, other = fit.to_lmer(), mf.lmer("y ~ x * a + f + t + (x | g)", data)
    pd.testing.assert_frame_equal(ours.anova().to_frame(), other.anova().to_frame(), rtol=1e-4)
    assert_allclose(ours.predict(DATA), fit.fittedvalues)
    assert_allclose(ours.predict(DATA, re_form="~0"), fit.predict(DATA))
    # With patsy's center(), the columns are the terms.
    columns = mf.MixedLM.from_formula("y ~ center(x) + a", DATA, groups="g").fit()
    assert_allclose(columns.to_lmer().fixef(), columns.fe_params)


def test_the_default_intercept_has_statsmodels_label():
    ours, other = (
        kind(DATA.y, DATA[["one", "x"]], DATA.g) for kind in (mf.MixedLM, theirs.MixedLM)
    )
    ours, other = ours.fit(), their_fit(other)
    assert_same_results(ours, other)
    assert_allclose(ours.cov_re_unscaled, other.cov_re_unscaled, rtol=1e-4)


def test_a_column_can_have_the_name_of_a_coding():
    formula, data = (
        "y ~ x * C(Treatment, Sum) + np.log(Diff)",
        DATA.assign(Treatment=DATA.a, Diff=DATA.z),
    )
    ours, other = (
        kind.from_formula(formula, data, groups="g") for kind in (mf.MixedLM, theirs.MixedLM)
    )
    assert ours.exog_names == other.exog_names
    assert_allclose(ours.exog, other.exog)
