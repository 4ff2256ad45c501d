"""The numeric functions of a formula that learn from the data: mean, scale, poly, bs and ns.

Each fills its empty `state` from the data of the fit, and uses that state on new data. The keys of
the states are part of the saved format.
"""

from math import comb
from typing import Any

import numpy as np

from mixedformula._types import Floats
from mixedformula.formula.data.values import Factor, Numbers, Value
from mixedformula.formula.evaluation.backend import b_splines, polynomial_state
from mixedformula.formula.evaluation.operators import (
    logical_flag,
    numeric,
    single_number,
    vector,
    whole_number,
)
from mixedformula.formula.evaluation.polynomials import is_orthonormal, orthogonal_polynomials
from mixedformula.formula.syntax.tree import MOST_TERMS

State = dict[str, Any]
# The largest error in the cross-products of poly()'s columns over partitions. There is no better
# method to fall back on, so only an error that would show in the results is refused.
_PARTITIONED_TOLERANCE = 1e-5


def observed(x: Floats) -> Floats:
    """Return the non-missing values; raise ValueError if any is infinite or there are none."""
    present = x[~np.isnan(x)]
    if infinite := np.count_nonzero(np.isinf(present)):
        raise ValueError(f"its argument is infinite in {infinite} rows; remove them from the data")
    if not len(present):
        raise ValueError("its argument is missing in every row")
    return present


def _counts(x: Value, values: Floats) -> Floats | None:
    """Return the frequency weights of the non-missing `values` of x, or None if x has none."""
    return None if isinstance(x, Factor) or x.counts is None else x.counts[~np.isnan(values)]


def mean(state: State, x: Value, trim: Value | None = None, na_rm: Value | None = None) -> Value:
    """Return the mean of x over all rows of the fitted data, less a share `trim` at each end."""
    if not state:
        values = vector(x)
        if np.isnan(values).any() and not logical_flag("na.rm", na_rm, False):
            raise ValueError("its argument has missing values; write mean(x, na.rm = TRUE)")
        counts = _counts(x, values)
        values = observed(values)
        share = 0.0 if trim is None else single_number("trim", trim)
        if not 0 <= share <= 0.5:
            raise ValueError("trim must be from 0 to 0.5")
        if counts is None and (n_trimmed := min(int(len(values) * share), (len(values) - 1) // 2)):
            values = np.sort(values)[n_trimmed:-n_trimmed]
        state.update(mean=float(np.average(values, weights=counts)), trim=share)
    return Numbers(np.array([state["mean"]]))


def scale(state: State, x: Value, center: Value | None = None, scale: Value | None = None) -> Value:
    """Centre each column of x and divide it by its standard deviation, as R's scale() does.

    `center` and `scale` can each be TRUE, FALSE or numbers. The divisor is the root mean square
    about the chosen centre, with n - 1 as the denominator.
    """
    values = numeric(x)
    if not state:
        columns = [observed(column) for column in values.reshape(len(values), -1).T]
        counts = _counts(x, values)
        means = [np.average(column, weights=counts) for column in columns]
        centres = _centre_or_scale("center", center, means, 0.0)
        mean_squares = [
            np.average((column - shift) ** 2, weights=counts)
            / (1 - 1 / max(len(column) if counts is None else counts.sum(), 2))
            for column, shift in zip(columns, centres, strict=True)
        ]
        state.update(
            center=centres, scale=_centre_or_scale("scale", scale, np.sqrt(mean_squares), 1.0)
        )
        if not all(state["scale"]):
            raise ValueError("its argument is constant, so it cannot be scaled; remove the term")
    column_names = x.columns if isinstance(x, Numbers) else None
    return Numbers((values - state["center"]) / state["scale"], columns=column_names)


def _centre_or_scale(
    name: str, argument: Value | None, computed: Any, neutral: float
) -> list[float]:
    """Return the centre or the scale of each column, as an argument of scale() asks.

    TRUE or no argument gives the `computed` values, FALSE gives `neutral`, which changes nothing,
    and numbers are used as they are.
    """
    if argument is not None and not (isinstance(argument, Numbers) and argument.logical):
        if len(argument) == 1:
            return [single_number(name, argument)] * len(computed)
        if len(argument) != len(computed) or not np.isfinite(vector(argument)).all():
            raise ValueError(f"{name} must be TRUE, FALSE or a number for each column")
        return list(vector(argument).tolist())
    return (
        [float(number) for number in computed]
        if logical_flag(name, argument, True)
        else [neutral] * len(computed)
    )


def poly(
    state: State,
    x: Value,
    *others: Value,
    degree: Value | None = None,
    raw: Value | None = None,
    simple: Value | None = None,
) -> Value:
    """Return orthogonal polynomials or raw powers of x up to a degree, as R's poly() does.

    With several variables, the columns are all the products whose total degree is at most `degree`.
    """
    logical_flag("simple", simple, False)  # in R it only leaves out attributes
    # A lone number after x is the degree. New data of one row must be read as the fit's were.
    if state.setdefault("positional", len(others) == 1 and len(others[0]) == 1):
        if degree is not None:
            raise ValueError("it got the degree twice")
        degree, others = others[0], ()
    order = 1 if degree is None else whole_number("degree", degree, 1, 100)
    variables = (x, *others)
    columns = [column for variable in variables for column in np.atleast_2d(numeric(variable).T)]
    if len(set(map(len, columns))) > 1:
        raise ValueError("its variables differ in length; name degree = and raw =")
    if comb(order + len(columns), order) > MOST_TERMS:
        raise ValueError(f"it is beyond the limit of {MOST_TERMS:,} columns; lower the degree")
    learned = state.setdefault("bases", [{} for _ in columns])
    is_raw = logical_flag("raw", raw, False)
    for basis_state, variable in zip(learned, variables, strict=False):
        if basis_state or is_raw:
            continue
        if isinstance(variable, Numbers) and variable.counts is not None:
            used = variable.counts > 0
            _check_degree(variable.values[used], order)
            basis_state.update(
                _state_from_counts(variable.values[used], variable.counts[used], order)
            )
    bases = [
        _powers(basis_state, column, order, is_raw)
        for basis_state, column in zip(learned, columns, strict=True)
    ]
    if len(bases) == 1:
        return Numbers(bases[0], columns=_numbered(order))
    powers: list[tuple[int, ...]] = [()]
    for _ in bases:  # the first variable's power varies fastest
        powers = [
            (*exponents, k)
            for k in range(order + 1)
            for exponents in powers
            if sum(exponents) + k <= order
        ]
    products = [
        np.prod([basis[:, k - 1] for basis, k in zip(bases, exponents, strict=True) if k], axis=0)
        for exponents in powers[1:]
    ]
    names = tuple(".".join(map(str, exponents)) for exponents in powers[1:])
    return Numbers(np.column_stack(products), columns=names)


def _state_from_counts(values: Floats, counts: Floats, order: int) -> State:
    """Return poly()'s state for data that are not in memory, from values and their frequencies.

    Only the three-term recurrence applies, so ValueError is raised if it is not accurate enough.
    """
    with np.errstate(all="ignore"):
        state = polynomial_state(values, counts, order)
    basis = orthogonal_polynomials(values, order, state)
    if not is_orthonormal(basis, counts, _PARTITIONED_TOLERANCE):
        raise ValueError(
            "over partitions, polynomials of this degree lose their accuracy; lower the degree, "
            "or use ns() with knots"
        )
    return state


def _powers(state: State, values: Floats, order: int, raw: bool) -> Floats:
    """Return the polynomials of degrees 1 to `order` in one variable, raw or orthogonal."""
    if raw:
        return values[:, None] ** np.arange(1.0, order + 1)
    if not state:
        _check_degree(values, order)
    return orthogonal_polynomials(values, order, state)


def _check_degree(values: Floats, order: int) -> None:
    """Raise ValueError unless there are more distinct values than the polynomial's degree."""
    if (distinct := len(np.unique(observed(values)))) <= order:
        raise ValueError(f"the degree must be less than the {distinct} distinct values")


def _numbered(count: int) -> tuple[str, ...]:
    """Return the column suffixes "1" to `count`."""
    return tuple(map(str, range(1, count + 1)))


def _place_knots(
    state: State,
    x: Floats,
    df: Value | None,
    knots: Value | None,
    boundary: Value | None,
    least_df: int,
) -> tuple[Floats, Floats]:
    """Return a spline's inner and boundary knots, which `state` keeps for new data.

    Unless they are given, the inner knots are at quantiles of x and the boundary is its range.
    `least_df` is the number of columns of a spline with no inner knots.
    """
    if not state:
        present = observed(x)
        ends = (
            np.array([present.min(), present.max()])
            if boundary is None
            else np.sort(vector(boundary))
        )
        if ends.shape != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
            raise ValueError("it needs two different boundary knots, so a column that varies")
        inner = np.empty(0) if knots is None else np.sort(vector(knots))
        count = len(inner) if df is None else whole_number("df", df, least_df) - least_df
        inside = present[(present >= ends[0]) & (present <= ends[1])]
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
    """Return a basis of B-splines at x, cubic by default, as R's splines::bs() does."""
    values = vector(x)
    first_column = 0 if logical_flag("intercept", intercept, False) else 1
    order = 3 if degree is None else whole_number("degree", degree, 1, 20)
    inner, ends = _place_knots(state, values, df, knots, Boundary_knots, order + 1 - first_column)
    basis = b_splines(values, inner, ends, order)[:, first_column:]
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
    """Return a basis of natural cubic splines at x, as R's splines::ns() does.

    These are the combinations of cubic B-splines whose second derivative is zero at the boundary
    knots, continued as straight lines beyond them.
    """
    from scipy.interpolate import BSpline

    values = vector(x)
    first_column = 0 if logical_flag("intercept", intercept, False) else 1
    inner, ends = _place_knots(state, values, df, knots, Boundary_knots, 2 - first_column)
    if np.isin(inner, ends).any():
        raise ValueError("a knot falls on the boundary, as many values tie there; lower df")
    all_knots = np.concatenate([np.repeat(ends[0], 4), inner, np.repeat(ends[1], 4)])
    splines = BSpline(all_knots, np.eye(len(all_knots) - 4)[:, first_column:], 3)
    inside = values.clip(*ends)
    basis = splines(inside) + (values - inside)[:, None] * splines(inside, 1)
    # The null space of the second derivatives at the boundary. Adding zero turns -0.0 into 0.0,
    # since the signs of the QR factor's columns depend on it.
    natural = np.linalg.qr(splines(ends, 2).T + 0.0, mode="complete")[0][:, 2:]
    return Numbers(basis @ natural, columns=_numbered(natural.shape[1]))
