"""Functions that learn from the data they first see, and keep that in `state` for new data."""

from math import comb
from typing import Any

import numpy as np

from mixedformula._types import Floats
from mixedformula.formula.data.values import Factor, Numbers, Value
from mixedformula.formula.evaluation.backend import b_splines, polynomial_state
from mixedformula.formula.evaluation.operators import numeric, single, switch, vector, whole
from mixedformula.formula.evaluation.polynomials import is_orthonormal, orthogonal_polynomials
from mixedformula.formula.syntax.tree import MOST_TERMS

State = dict[str, Any]


def observed(x: Floats) -> Floats:
    """The values that are not missing, which must be finite."""
    known = x[~np.isnan(x)]
    if infinite := np.count_nonzero(np.isinf(known)):
        raise ValueError(f"its argument is infinite in {infinite} rows; remove them from the data")
    if not len(known):
        raise ValueError("its argument is missing in every row")
    return known


def _counts(x: Value, values: Floats) -> Floats | None:
    """Those of the values that are not missing."""
    return None if isinstance(x, Factor) or x.counts is None else x.counts[~np.isnan(values)]


def mean(state: State, x: Value, trim: Value | None = None, na_rm: Value | None = None) -> Value:
    """The mean over all of the data's rows, perhaps without a share at each end."""
    if not state:
        values = vector(x)
        if np.isnan(values).any() and not switch("na.rm", na_rm, False):
            raise ValueError("its argument has missing values; write mean(x, na.rm = TRUE)")
        counts = _counts(x, values)
        values, share = observed(values), 0.0 if trim is None else single("trim", trim)
        if not 0 <= share <= 0.5:
            raise ValueError("trim must be from 0 to 0.5")
        if counts is None and (cut := min(int(len(values) * share), (len(values) - 1) // 2)):
            values = np.sort(values)[cut:-cut]
        state.update(mean=float(np.average(values, weights=counts)), trim=share)
    return Numbers(np.array([state["mean"]]))


def scale(state: State, x: Value, center: Value | None = None, scale: Value | None = None) -> Value:
    """Subtract the mean, and divide by the root mean square with n - 1."""
    values = numeric(x)
    if not state:
        columns = [observed(column) for column in values.reshape(len(values), -1).T]
        counts = _counts(x, values)
        means = [np.average(column, weights=counts) for column in columns]
        middle = _chosen("center", center, means, 0.0)
        squares = [
            np.average((column - shift) ** 2, weights=counts)
            / (1 - 1 / max(len(column) if counts is None else counts.sum(), 2))
            for column, shift in zip(columns, middle, strict=True)
        ]
        state.update(center=middle, scale=_chosen("scale", scale, np.sqrt(squares), 1.0))
        if not all(state["scale"]):
            raise ValueError("its argument is constant, so it cannot be scaled; remove the term")
    columns_of = x.columns if isinstance(x, Numbers) else None
    return Numbers((values - state["center"]) / state["scale"], columns=columns_of)


def _chosen(name: str, given: Value | None, computed: Any, neutral: float) -> list[float]:
    """TRUE takes what was computed, FALSE what changes nothing, and a number itself."""
    if given is not None and not (isinstance(given, Numbers) and given.logical):
        if len(given) == 1:
            return [single(name, given)] * len(computed)
        if len(given) != len(computed) or not np.isfinite(vector(given)).all():
            raise ValueError(f"{name} must be TRUE, FALSE or a number for each column")
        return list(vector(given).tolist())
    return [float(c) for c in computed] if switch(name, given, True) else [neutral] * len(computed)


def poly(
    state: State,
    x: Value,
    *others: Value,
    degree: Value | None = None,
    raw: Value | None = None,
    simple: Value | None = None,
) -> Value:
    """Orthogonal polynomials or raw powers; of several variables, all products up to the degree."""
    switch("simple", simple, False)  # in R it only leaves out attributes
    # A lone number after x is the degree. New data of one row must be read as the fit's were.
    if state.setdefault("positional", len(others) == 1 and len(others[0]) == 1):
        if degree is not None:
            raise ValueError("it got the degree twice")
        degree, others = others[0], ()
    order = 1 if degree is None else whole("degree", degree, 1, 100)
    columns = [c for own in (x, *others) for c in np.atleast_2d(numeric(own).T)]
    if len(set(map(len, columns))) > 1:
        raise ValueError("its variables differ in length; name degree = and raw =")
    if comb(order + len(columns), order) > MOST_TERMS:
        raise ValueError(f"it is beyond the limit of {MOST_TERMS:,} columns; lower the degree")
    learned = state.setdefault("bases", [{} for _ in columns])
    plain = switch("raw", raw, False)
    for own, given in zip(learned, (x, *others), strict=False):
        if not (own or plain) and isinstance(given, Numbers) and given.counts is not None:
            used = given.counts > 0
            _check_degree(given.values[used], order)
            own.update(_state_from_counts(given.values[used], given.counts[used], order))
    bases = [_powers(own, c, order, plain) for own, c in zip(learned, columns, strict=True)]
    if len(bases) == 1:
        return Numbers(bases[0], columns=_numbered(order))
    powers: list[tuple[int, ...]] = [()]
    for _ in bases:  # the first variable's power varies fastest
        powers = [(*own, k) for k in range(order + 1) for own in powers if sum(own) + k <= order]
    products = [
        np.prod([basis[:, k - 1] for basis, k in zip(bases, own, strict=True) if k], axis=0)
        for own in powers[1:]
    ]
    names = tuple(".".join(map(str, own)) for own in powers[1:])
    return Numbers(np.column_stack(products), columns=names)


def _state_from_counts(values: Floats, counts: Floats, order: int) -> State:
    """The state for data that are not in memory, where only the three-term recurrence applies."""
    with np.errstate(all="ignore"):
        state = polynomial_state(values, counts, order)
    # There is no better method to fall back on, so only an error that would show is refused.
    if not is_orthonormal(orthogonal_polynomials(values, order, state), counts, 1e-5):
        raise ValueError(
            "over partitions, polynomials of this degree lose their accuracy; lower the degree, "
            "or use ns() with knots"
        )
    return state


def _powers(state: State, values: Floats, order: int, raw: bool) -> Floats:
    if raw:
        return values[:, None] ** np.arange(1.0, order + 1)
    if not state:
        _check_degree(values, order)
    return orthogonal_polynomials(values, order, state)


def _check_degree(values: Floats, order: int) -> None:
    if (distinct := len(np.unique(observed(values)))) <= order:
        raise ValueError(f"the degree must be less than the {distinct} distinct values")


def _numbered(count: int) -> tuple[str, ...]:
    return tuple(map(str, range(1, count + 1)))


def _place_knots(
    state: State,
    x: Floats,
    df: Value | None,
    knots: Value | None,
    boundary: Value | None,
    least: int,
) -> tuple[Floats, Floats]:
    """Inner knots at quantiles, unless given; `least` is the df with none."""
    if not state:
        known = observed(x)
        ends = (
            np.array([known.min(), known.max()]) if boundary is None else np.sort(vector(boundary))
        )
        if ends.shape != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
            raise ValueError("it needs two different boundary knots, so a column that varies")
        inner = np.empty(0) if knots is None else np.sort(vector(knots))
        count = len(inner) if df is None else whole("df", df, least) - least
        inside = known[(known >= ends[0]) & (known <= ends[1])]
        if knots is None and count and len(inside):
            inner = np.quantile(inside, np.linspace(0, 1, count + 2)[1:-1])
        if len(inner) != count:
            raise ValueError("df does not agree with the knots; give only one of them")
        if not ((inner >= ends[0]) & (inner <= ends[1])).all():
            raise ValueError(f"the knots must lie between {ends[0]:g} and {ends[1]:g}")
        state.update(knots=inner.tolist(), boundary=ends.tolist())
    return np.array(state["knots"]), np.array(state["boundary"])


def bs(
    state: State,
    x: Value,
    df: Value | None = None,
    knots: Value | None = None,
    degree: Value | None = None,
    intercept: Value | None = None,
    Boundary_knots: Value | None = None,
) -> Value:
    """B-splines."""
    values, first = vector(x), int(not switch("intercept", intercept, False))
    order = 3 if degree is None else whole("degree", degree, 1, 20)
    inner, ends = _place_knots(state, values, df, knots, Boundary_knots, order + 1 - first)
    basis = b_splines(values, inner, ends, order)[:, first:]
    return Numbers(
        np.where(np.isnan(values)[:, None], np.nan, basis), columns=_numbered(basis.shape[1])
    )


def ns(
    state: State,
    x: Value,
    df: Value | None = None,
    knots: Value | None = None,
    intercept: Value | None = None,
    Boundary_knots: Value | None = None,
) -> Value:
    """Natural cubic splines: B-splines with no curvature at the boundary, and straight beyond."""
    from scipy.interpolate import BSpline

    values, first = vector(x), int(not switch("intercept", intercept, False))
    inner, ends = _place_knots(state, values, df, knots, Boundary_knots, 2 - first)
    if np.isin(inner, ends).any():
        raise ValueError("a knot falls on the boundary, as many values tie there; lower df")
    every = np.concatenate([np.repeat(ends[0], 4), inner, np.repeat(ends[1], 4)])
    splines = BSpline(every, np.eye(len(every) - 4)[:, first:], 3)
    inside = values.clip(*ends)
    basis = splines(inside) + (values - inside)[:, None] * splines(inside, 1)
    straight = np.linalg.qr(splines(ends, 2).T + 0.0, mode="complete")[0][:, 2:]
    return Numbers(basis @ straight, columns=_numbered(straight.shape[1]))
