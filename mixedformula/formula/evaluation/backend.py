"""What R's formulas take from formulaic: contrasts, and polynomial and B-spline bases.

It sees arrays, and never the user's text. It is imported on first use, to keep start-up quick.
"""

from typing import Any

import numpy as np

from mixedformula._types import Floats


def coding_matrix(name: str, levels: int) -> Floats:
    """R's contr.sum or contr.helmert."""
    from formulaic.transforms import contrasts

    kinds: dict[str, Any] = {
        "contr.sum": contrasts.SumContrasts,
        "contr.helmert": contrasts.HelmertContrasts,
    }
    return np.array(kinds[name]().get_coding_matrix(list(range(levels))), dtype=float)


def three_term_polynomials(x: Floats, degree: int, state: dict[str, Any]) -> Floats:
    """The basis of poly() by the three-term recurrence; an empty `state` is filled."""
    from formulaic.transforms import poly

    own = {key: dict(enumerate(values)) for key, values in state.items()}
    basis = np.array(poly(x, degree, _state=own), dtype=float)
    state.update({key: [float(v[k]) for k in range(len(v))] for key, v in own.items()})
    return basis


def polynomial_state(x: Floats, counts: Floats, degree: int) -> dict[str, list[float]]:
    """The state that would be learned from values that occur some number of times each."""
    alpha, norms, earlier, last = [], [float(counts.sum())], 0 * x, np.ones(len(x))
    for k in range(degree):
        alpha.append(float(counts @ (x * last**2)) / norms[k])
        earlier, last = last, (x - alpha[k]) * last - norms[k] / norms[k - 1] * earlier
        norms.append(float(counts @ last**2))
    return {"alpha": alpha, "norms2": norms}


def b_splines(x: Floats, knots: Floats, boundary: Floats, degree: int) -> Floats:
    """The whole B-spline basis, continued as polynomials beyond the boundary."""
    from formulaic.transforms import basis_spline

    columns = basis_spline(
        x,
        knots=list(knots),
        degree=degree,
        include_intercept=True,
        lower_bound=boundary[0],
        upper_bound=boundary[1],
        extrapolation="extend",
        _state={},
    )
    return np.column_stack(list(columns.values()))
