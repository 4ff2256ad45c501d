"""The only importer of formulaic: contrast matrices, and polynomial and B-spline bases.

It sees arrays, and never the user's text. It is imported on first use, to keep start-up quick.
"""

from typing import Any

import numpy as np

from mixedformula._types import Floats


def coding_matrix(name: str, levels: int) -> Floats:
    """R's contr.sum, contr.helmert or contr.poly."""
    from formulaic.transforms import contrasts

    kinds: dict[str, Any] = {
        "contr.sum": contrasts.SumContrasts,
        "contr.helmert": contrasts.HelmertContrasts,
        "contr.poly": contrasts.PolyContrasts,
    }
    return np.array(kinds[name]().get_coding_matrix(list(range(levels))), dtype=float)


def orthogonal_polynomials(x: Floats, degree: int, state: dict[str, Any]) -> Floats:
    """The basis of R's poly; an empty `state` is filled, and a full one is used."""
    from formulaic.transforms import poly

    own = {key: dict(enumerate(values)) for key, values in state.items()}
    basis = np.array(poly(x, degree, _state=own), dtype=float)
    state.update({key: [float(v[k]) for k in range(len(v))] for key, v in own.items()})
    return basis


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
