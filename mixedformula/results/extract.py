"""The components of a fit that `getME` gives, under lme4's names."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixedformula._arguments import choice
from mixedformula._types import Floats
from mixedformula.errors import FitError
from mixedformula.fitting.estimates import Estimates
from mixedformula.fitting.start_values import checked_theta
from mixedformula.formula import Design
from mixedformula.formula.data import numbers
from mixedformula.formula.row_values import offset_or_zero
from mixedformula.inference import matrices
from mixedformula.inference.conditional_modes import group_counts, term_names, theta_names


def fixed_matrix(design: Design) -> pd.DataFrame:
    """X, with its names."""
    return pd.DataFrame(design.X, index=design.index.view(), columns=list(design.names), copy=True)


def column_names(design: Design) -> list[tuple[str, list[str]]]:
    """Each term's grouping factor and columns."""
    return [(term.group.name, list(term.columns)) for term in design.terms]


def _by_term(e: Estimates, squares: list[Floats]) -> dict[str, pd.DataFrame]:
    parts = zip(term_names(e.design), e.design.terms, squares, strict=True)
    return {
        name: pd.DataFrame(square, index=list(t.columns), columns=list(t.columns), copy=True)
        for name, t, square in parts
    }


def _named(e: Estimates, values: Floats) -> pd.Series:
    return pd.Series(values, index=theta_names(e), copy=True)


def _widths(e: Estimates) -> np.ndarray:
    return np.array([len(term.columns) for term in e.design.terms])


def _sizes(e: Estimates) -> np.ndarray:
    return np.array([effect.size for effect in e.effects])


def _counts(e: Estimates) -> np.ndarray:
    return np.array([span.stop - span.start for span in e.terms.structure.spans])


def _dimensions(e: Estimates) -> dict[str, int]:
    n, p = e.nobs, len(e.beta)
    return {
        "N": n,
        "n": n,
        "p": p,
        "nmp": n - p,
        "q": e.terms.size,
        "nth": len(e.theta),
        "useSc": int(e.sigma is not None),
        "reTrms": len(e.design.terms),
        "REML": p * e.reml,
    }


def _devfun(e: Estimates, parameters: Any) -> float:
    joint = e.terms.structure
    values = numbers("The argument of devfun", parameters, e.devfun_size())
    # Beyond a bound, as other optimizers will step, a Cholesky factor is still a factor.
    if not all(structure.is_sign_free for structure in joint.structures):
        checked_theta("theta", values[: len(joint.lower)], joint)
    try:
        return e.devfun(values)
    except np.linalg.LinAlgError:
        raise FitError(
            "The criterion cannot be computed at these parameters. Stay nearer to the estimates."
        ) from None


_COMPONENTS: dict[str, Callable[[Estimates], Any]] = {
    "X": lambda e: fixed_matrix(e.design),
    "Z": lambda e: matrices.random_matrix(e.design),
    "Zt": lambda e: matrices.random_matrix(e.design).T,
    "y": lambda e: e.response.copy(),
    "mu": lambda e: e.mean.copy(),
    "offset": lambda e: np.full(e.nobs, offset_or_zero(e.design.offset)),
    "flist": lambda e: {
        t.group.name: pd.Categorical.from_codes(t.group.codes.copy(), t.group.labels)
        for t in e.design.terms
    },
    "cnms": lambda e: column_names(e.design),
    "na_rows": lambda e: e.design.table.index[e.design.missing_rows],
    "theta": lambda e: _named(e, e.theta),
    "lower": lambda e: _named(e, e.terms.structure.lower),
    "upper": lambda e: _named(e, e.terms.structure.upper),
    "beta": lambda e: e.beta.copy(),
    "fixef": lambda e: pd.Series(e.beta.copy(), e.design.recipe.index.view(), copy=False),
    "sigma": lambda e: 1.0 if e.sigma is None else e.sigma,
    "u": lambda e: np.concatenate([u.ravel() for u in e.u]),
    "b": lambda e: np.concatenate([b.ravel() for b in e.effects]),
    "Lambda": lambda e: matrices.repeated(e.design, e.factors),
    "Lambdat": lambda e: matrices.repeated(e.design, e.factors).T,
    "Tlist": lambda e: _by_term(e, e.factors),
    "ST": lambda e: _by_term(e, [matrices.unit_and_scale(factor) for factor in e.factors]),
    "A": matrices.scaled_transpose,
    "L": matrices.cholesky_factor,
    "RZX": matrices.coupling,
    "RX": lambda e: e.RX.copy(),
    "devcomp": lambda e: {"cmp": pd.Series(e.components()), "dims": pd.Series(_dimensions(e))},
    "devfun": lambda e: partial(_devfun, e),
    "N": lambda e: e.nobs,
    "n": lambda e: e.nobs,
    "p": lambda e: len(e.beta),
    "q": lambda e: e.terms.size,
    "k": lambda e: len(e.design.terms),
    "m": lambda e: len(e.theta),
    "p_i": _widths,
    "q_i": _sizes,
    "m_i": _counts,
    "l_i": lambda e: pd.Series(group_counts(e.design)),
    "Gp": lambda e: np.cumsum([0, *_sizes(e)]),
    "Tp": lambda e: np.cumsum([0, *_counts(e)]),
    "n_rtrms": lambda e: len(e.design.terms),
    "n_rfacs": lambda e: len(e.terms.blocks),
    "REML": lambda e: len(e.beta) * e.reml,
    "glmer_nb_theta": lambda e: e.shape,
    "is_REML": lambda e: e.reml,
}
_PARTS = ("ldL2", "ldRX2", "wrss", "ussq", "pwrss", "sigmaML", "sigmaREML")


def extract(estimates: Estimates, name: str) -> Any:
    """One component, as a copy."""
    if choice("name", name, [*_COMPONENTS, *_PARTS]) in _PARTS:
        return estimates.components()[name]
    return _COMPONENTS[name](estimates)
