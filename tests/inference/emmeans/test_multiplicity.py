"""Tukey's p-values are the tail of the studentized range."""

import numpy as np
import pytest
from scipy.stats import studentized_range

from mixedformula.inference.emmeans.multiplicity import adjusted_p


@pytest.mark.parametrize("n_means", [3, 7])
@pytest.mark.parametrize("df", [1.0, 4.5, 200.0, np.inf])
def test_tukeys_p_values_agree_with_adaptive_quadrature(n_means, df):
    count = n_means * (n_means - 1) // 2
    statistics = np.resize([0.3, -2.5, 5.0], count)
    expected = studentized_range.sf(np.sqrt(2) * np.abs(statistics[:3]), n_means, df)
    p_values = adjusted_p("tukey", statistics, np.full(count, df))
    np.testing.assert_allclose(p_values[:3], expected, 1e-7, 1e-11)
