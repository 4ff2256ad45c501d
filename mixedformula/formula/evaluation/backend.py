"""The contrasts, polynomials and B-splines that formulaic computes for this package.

formulaic sees only arrays, and never the user's text. It is imported on first use, to keep start-up
quick.
"""

from typing import Any

import numpy as np

from mixedformula._types import Floats


def coding_matrix(name: str, levels: int) -> Floats:
    """Return the matrix of R's contr.sum or contr.helmert, of shape (levels, levels - 1)."""
    from formulaic.transforms import contrasts

    kinds: dict[str, Any] = {
        "contr.sum": contrasts.SumContrasts,
        "contr.helmert": contrasts.HelmertContrasts,
    }
    return np.array(kinds[name]().get_coding_matrix(list(range(levels))), dtype=float)


def three_term_polynomials(x: Floats, degree: int, state: dict[str, Any]) -> Floats:
    """Return the basis of R's poly(), of shape (n, degree), by the three-term recurrence.

    An empty `state` is filled with the recurrence's coefficients, and a full one is used.
    """
    from formulaic.transforms import poly

    formulaic_state = {key: dict(enumerate(values)) for key, values in state.items()}
    basis = np.array(poly(x, degree, _state=formulaic_state), dtype=float)
    state.update(
        {
            key: [float(by_degree[k]) for k in range(len(by_degree))]
            for key, by_degree in formulaic_state.items()
        }
    )
    return basis


def polynomial_state(x: Floats, counts: Floats, degree: int) -> dict[str, list[float]]:
    """Return the coefficients of the three-term recurrence for values with frequencies `counts`.

    The result is the `state` that `three_term_polynomials` would learn from the repeated values.
    """
    alpha = []
    norms = [float(counts.sum())]
    earlier, last = np.zeros(len(x)), np.ones(len(x))  # the polynomials of degree k - 1 and k
    for k in range(degree):
        alpha.append(float(counts @ (x * last**2)) / norms[k])
        earlier, last = last, (x - alpha[k]) * last - norms[k] / norms[k - 1] * earlier
        norms.append(float(counts @ last**2))
    return {"alpha": alpha, "norms2": norms}


def b_splines(x: Floats, knots: Floats, boundary: Floats, degree: int) -> Floats:
    """Return every B-spline of a degree at x, continued as polynomials beyond the boundary."""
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
