from fractions import Fraction

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mixedformula as mf


def exact_polynomials(count):
    """The discrete Chebyshev polynomials, by their recurrence in rational arithmetic."""
    x = np.array([Fraction(2 * k - count + 1, 2) for k in range(count)])
    columns = [x**0, x]
    for k in range(1, count - 1):
        ratio = Fraction(k**2 * (count**2 - k**2), 4 * (4 * k**2 - 1))
        columns.append(x * columns[-1] - ratio * columns[-2])
    basis = np.array([column / max(abs(column)) for column in columns[1:]], dtype=float).T
    return basis / np.linalg.norm(basis, axis=0)


@pytest.mark.parametrize("count", [5, 30, 50, 95])
def test_polynomials_of_high_degree_are_exact(count):
    level = np.tile(np.arange(count), 4)
    data = pd.DataFrame({"o": pd.Categorical(level, ordered=True), "x": 1e6 * (level + 7.0)})
    data["g"] = np.arange(len(level)) // count
    data["y"] = data.g + np.cos(np.arange(len(level)) ** 2)
    expected = exact_polynomials(count)[level]
    assert_allclose(mf.lFormula("y ~ o + (1 | g)", data).X.iloc[:, 1:], expected, atol=1e-9)
    fit = mf.lmer(f"y ~ poly(x, {count - 1}) + (1 | g)", data)
    assert_allclose(fit.getME("X").iloc[:, 1:], expected / 2, atol=1e-9)
    assert_allclose(fit.predict(data.head(3)), fit.fitted()[:3], atol=1e-9)


def test_partitions_refuse_a_degree_that_they_cannot_keep_accurate():
    data = pd.DataFrame({"x": np.arange(320) % 80, "g": np.arange(320) // 80, "y": np.arange(320)})
    with pytest.raises(mf.DataError, match="lower the degree"):
        mf.lmer("y ~ poly(x, 79) + (1 | g)", dd.from_pandas(data, npartitions=2))


def test_mixedlm_refuses_contrasts_that_it_cannot_keep_accurate():
    data = pd.DataFrame({"x": np.arange(320) % 80, "g": np.arange(320) // 80, "y": np.arange(320)})
    with pytest.raises(mf.DataError, match="Leave Poly out"):
        mf.MixedLM.from_formula("y ~ C(x, Poly)", data, groups="g")
    assert len(mf.MixedLM.from_formula("y ~ C(x)", data, groups="g").exog_names) == 80
