"""Large models under the 32-bit default integers that NumPy 1 has on Windows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import spsolve

import mixedformula as mf


@pytest.fixture
def narrow_default_integers(monkeypatch):
    def narrowed(function):
        def call(*args, **keywords):
            result = function(*args, **keywords)
            given_int64 = any(isinstance(a, np.ndarray | np.int64) for a in args)
            if "dtype" in keywords or given_int64 or result.dtype != np.int64:
                return result
            return result.astype(np.int32)

        return call

    for name in ("arange", "full"):
        monkeypatch.setattr(np, name, narrowed(getattr(np, name)))


def nested(rows):
    return rows // 2, rows // 4


def chained(rows):
    """Each level meets two of the other factor, so the factor is sparse but not nested."""
    return rows // 2, (rows + 1) // 2


@pytest.mark.usefixtures("narrow_default_integers")
@pytest.mark.parametrize(("groups", "count"), [(nested, 140_000), (chained, 96_000)])
def test_products_of_level_counts_pass_two_to_the_31st(groups, count):
    rows = np.arange(count, dtype=np.int64)
    a, b = groups(rows)
    assert int(a.max()) * int(b.max()) > 2**31
    y = np.random.default_rng(0).normal(size=count)
    with pytest.warns(mf.ConvergenceWarning):
        fit = mf.lmer(
            "y ~ 0 + (1 | a) + (1 | b)",
            {"y": y, "a": a, "b": b},
            start=[1.0, 1.0],
            control=mf.LmerControl(maxfun=1),
        )
    theta = dict(zip(fit.ranef(), fit.getME("theta"), strict=True))
    Za, Zb = (sparse.csc_matrix((np.ones(count), (rows, codes))) for codes in (a, b))
    Z = sparse.hstack([theta["a"] * Za, theta["b"] * Zb]).tocsc()
    effects = spsolve((Z.T @ Z + sparse.identity(Z.shape[1])).tocsc(), Z.T @ y)
    assert_allclose(fit.fitted(), Z @ effects, atol=1e-8)
