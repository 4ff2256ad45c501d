"""What must hold for any data. The property of deparsing is in formula/test_parser.py."""

from math import comb

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mixedformula as mf

pytestmark = pytest.mark.filterwarnings("ignore::mixedformula.SingularFitWarning")
few = settings(max_examples=12)
seeds = st.integers(0, 10**6)
BARS = st.sampled_from([["(1 | g)"], ["(x | g)"], ["(1 | g)", "(1 | h)"], ["(x | g)", "(1 | g:h)"]])
FAMILIES = st.sampled_from([None, "poisson", "binomial"])


def study(seed, family=None):
    rng, n = np.random.default_rng(seed), 160
    g, h, x = rng.integers(10, size=n), rng.integers(5, size=n), rng.normal(size=n)
    effects = rng.normal(0, 0.6, (3, 10))
    eta = 0.3 + (0.4 + effects[0, g]) * x / 2 + effects[1, g] + effects[2, h]
    y = {
        None: eta + rng.normal(size=n),
        "poisson": rng.poisson(np.exp(eta)),
        "binomial": rng.random(n) < 1 / (1 + np.exp(-eta)),
    }[family]
    return pd.DataFrame({"y": y, "x": x, "f": rng.choice(list("abc"), n), "g": g, "h": h})


def fitted(terms, data, family):
    formula = f"y ~ {' + '.join(terms)}"
    return mf.glmer(formula, data, family) if family else mf.lmer(formula, data)


@few
@given(seeds, BARS, FAMILIES)
def test_the_order_of_rows_terms_and_labels_changes_nothing(seed, bars, family):
    data, rng, terms = study(seed, family), np.random.default_rng(seed), ["x", "f", *bars]
    fit = fitted(terms, data, family)
    relabelled = data.assign(g=[f"id{k}" for k in rng.permutation(10)[data.g]], h=-data.h)
    other = fitted(rng.permutation(terms), relabelled.sample(frac=1, random_state=rng), family)
    assert other.logLik() == pytest.approx(fit.logLik(), abs=1e-7)
    assert_allclose(other.fixef()[fit.fixef().index], fit.fixef(), atol=1e-5)
    assert_allclose(other.fitted().sort_index(), fit.fitted(), rtol=1e-4, atol=1e-4)


@few
@given(seeds, BARS, FAMILIES, st.integers(-6, 6), st.integers(-6, 6), st.floats(-1e4, 1e4))
def test_rescaling_or_shifting_a_column_rescales_the_answer(seed, bars, family, a, b, shift):
    data, unit, y_unit = study(seed, family), 10.0**a, 1.0 if family else 10.0**b
    moved = data.assign(
        x=(data.x + shift) * unit, y=data.y if family else (data.y + shift) * y_unit
    )
    fit, other = (fitted(["x", "f", *bars], own, family) for own in (data, moved))
    jacobian = 0 if family else np.log(unit) + (len(data) - 4) * np.log(y_unit)
    assert other.logLik() + jacobian == pytest.approx(fit.logLik(), abs=1e-6)
    ours, theirs = (own.summary().coefficients.loc["x"].iloc[:2] for own in (other, fit))
    assert_allclose(ours * unit / y_unit, theirs, rtol=1e-3, atol=1e-5)
    assert other.isSingular() == fit.isSingular()


@few
@given(seeds, st.sampled_from(["logit", "probit", "cloglog"]), st.sampled_from([0, 1, 5]))
def test_a_binomial_count_equals_its_expanded_rows(seed, link, points):
    rows, family = study(seed, "binomial"), mf.families.Binomial(link)
    counts = rows.groupby(["f", "g"]).y.agg(["sum", "size"]).reset_index()
    long = mf.glmer("y ~ f + (1 | g)", rows, family, nAGQ=points)
    short = mf.glmer("cbind(sum, size - sum) ~ f + (1 | g)", counts, family, nAGQ=points)
    orders = sum(
        np.log(float(comb(n, k))) for k, n in zip(counts["sum"], counts["size"], strict=True)
    )
    assert short.logLik() - orders == pytest.approx(long.logLik(), abs=1e-7)
    assert_allclose(short.fixef(), long.fixef(), atol=1e-5)
    assert_allclose(short.vcov(), long.vcov(), atol=1e-5)


@few
@given(seeds, BARS, FAMILIES, st.sampled_from(["poly(x, 2)", "scale(x):f", "ns(x, 3) + offset(x)"]))
def test_predictions_on_the_training_data_equal_the_fitted_values(seed, bars, family, fixed):
    data = study(seed, family)
    fit, some = fitted([fixed, *bars], data, family), data.sample(7, random_state=seed)
    assert_allclose(fit.predict(data, type="response"), fit.fitted(), atol=1e-9)
    assert_allclose(fit.predict(some, type="response"), fit.fitted()[some.index], atol=1e-9)
