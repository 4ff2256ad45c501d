import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mixedformula as mf
from tests.support import reference

DATA = pd.DataFrame(
    {"y": np.sin(np.arange(12)), "f": list("abcd") * 3, "g": np.repeat([1, 2, 3], 4)}
)


@pytest.mark.parametrize("case", reference("effects_plot")["sdif"], ids=lambda case: case["term"])
def test_the_columns_and_their_names_are_those_of_mass(case):
    contrasts = {"f": "contr.sdif"} if case["term"] == "f" else None
    X = mf.lFormula(f"y ~ {case['term']} + (1 | g)", DATA, contrasts=contrasts).X
    assert list(X.columns) == case["names"]
    assert_allclose(X[:4], case["X"], atol=1e-14)
