"""MixedLM also accepts formulaic's notation where statsmodels has no meaning for it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mixedformula as mf

x, z, y = np.random.default_rng(0).uniform(1, 3, (3, 60))
k = np.arange(60) % 3
DATA = pd.DataFrame({"x": x, "z": z, "y": y, "k": k, "g": np.arange(60) // 10})
DATA["a"] = np.array(["u", "v", "w"])[k]
u, v, w = np.eye(3)[k].T
s = (x - x.min()) / np.ptp(x)
COLUMNS = {
    "(x + z)^2": {"x": x, "x:z": x * z, "z": z},
    "x^2": {"x": x},
    "k^2": {"k ^ 2": k ^ 2},  # statsmodels' meaning
    "{x**2} + {z > 2}": {"x ** 2": x**2, "z > 2": z > 2},
    "x %in% a": {"a[T.v]": v, "a[T.w]": w, "a[u]:x": u * x, "a[v]:x": v * x, "a[w]:x": w * x},
    # New rows get the summaries of the fitted rows.
    "I((x - np.mean(x)) / np.std(x))": {
        "I((x - np.mean(x)) / np.std(x))": (x - x.mean()) / x.std()
    },
    "C(z > np.median(z))": {"C(z > np.median(z))[T.True]": z > np.median(z)},
    "center(x / np.std(x))": {"center(x / np.std(x))": (x - x.mean()) / x.std()},
    "np.mean([x, z], axis=0)": {"np.mean([x, z], axis=0)": (x + z) / 2},
    "2:x": {"x": 2 * x},
    "scale(x, scale=False)": {"scale(x, scale=False)": x - x.mean()},
    "bs(x, degree=1)": {"bs(x, degree=1)[0]": s},
    "bs(x, degree=1, extrapolation='clip')": {"bs(x, degree=1, extrapolation='clip')[0]": s},
    "C(a, contrasts=Sum)": {"C(a, contrasts=Sum)[S.u]": u - w, "C(a, contrasts=Sum)[S.v]": v - w},
}


@pytest.mark.parametrize(("right", "columns"), COLUMNS.items())
def test_columns_and_new_rows(right, columns):
    model = mf.MixedLM.from_formula(f"y ~ {right}", DATA, groups="g")
    expected = np.column_stack([np.ones(60), *columns.values()])
    assert model.exog_names == ["Intercept", *columns]
    assert_allclose(model.exog, expected, atol=1e-12)
    assert_allclose(
        pickle.loads(pickle.dumps(model._recipe)).for_new_data(DATA[:4]), expected[:4], atol=1e-12
    )


def test_random_effects_and_components():
    options = {"re_formula": "0 + {x**2}", "vc_formula": {"a": "0 + 2:C(a)"}}
    arrays = mf.MixedLM.from_formula("y ~ 1", DATA, groups="g", **options)._arrays
    assert_allclose(arrays.random[:, 0], x**2)
    assert_allclose(arrays.components[0].matrix.toarray()[:10, :3], 2 * np.eye(3)[k[:10]])
