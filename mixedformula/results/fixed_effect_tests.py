"""Tables of tests of the fixed effects: by term, and of any linear hypothesis."""

from collections.abc import Mapping
from copy import copy
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from mixedformula._arguments import choice, described, flag, probability, spelled
from mixedformula._types import Floats
from mixedformula.errors import MixedFormulaError
from mixedformula.fitting.estimates import Estimates
from mixedformula.formula.data import column_names, doubles, float_array, is_table, numbers
from mixedformula.inference.hypotheses import hypotheses
from mixedformula.inference.test_statistics import critical, joint_tests, t_tests
from mixedformula.inference.wald import WaldMethod
from mixedformula.report import Table
from mixedformula.report.anova import AnovaTable, FrameTable

_TYPES = ("I", "II", "III")


def term_tests(estimates: Estimates, method: WaldMethod, kind: Any) -> Table:
    """The work of a fit's `anova`."""
    name = _TYPES[int(kind) - 1] if isinstance(kind, Integral) and kind in (1, 2, 3) else kind
    name = spelled(name, _TYPES)
    if not (isinstance(name, str) and name in _TYPES):
        given = repr(kind) if np.isscalar(kind) else described(kind)
        raise MixedFormulaError(
            f"type must be 1, 2 or 3, not {given}. To compare fits, use mixedformula.anova()."
        )
    design, metric = estimates.design, None
    heading = [f"Type {name} Analysis of Variance Table with {method.name}'s method"]
    if method.name == "asymptotic":
        metric = np.linalg.inv(np.linalg.cholesky(method.vcov))
        heading = [f"Analysis of Deviance Table (Type {name} Wald chisquare tests)", ""]
        heading.append(f"Response: {design.formula.response}")
    if design.dropped and name == "III":
        heading.append(
            "Some cells are empty or columns aliased: only what can be estimated is tested."
        )
    found = hypotheses(design, _TYPES.index(name) + 1, metric)
    return AnovaTable(joint_tests(method, found, estimates.unit), heading)


def _matrix(given: Any, names: tuple[str, ...]) -> tuple[Floats, list[Any]]:
    """L with a column for each coefficient, and its rows' labels."""
    if isinstance(given, Mapping | pd.Series):
        given = pd.DataFrame([dict(given)], index=[1])
    elif is_table(given) and not isinstance(given, pd.DataFrame):
        # Columns that are named after coefficients go by name, as in pandas; others by position.
        columns = column_names(given)
        if not set(columns).isdisjoint(names):
            values = float_array("L", given, 2)
            given = pd.DataFrame(values, pd.RangeIndex(1, len(values) + 1), columns)
    labels = list(given.index) if isinstance(given, pd.DataFrame) else None
    if isinstance(given, pd.DataFrame) and not given.columns.equals(pd.RangeIndex(len(names))):
        for column in given.columns:
            choice("A column of L", column, names)
        given = given.reindex(columns=list(names), fill_value=0.0)
    try:
        L = np.atleast_2d(doubles(given))
    except (TypeError, ValueError):
        L = np.empty((0, 0))
    if L.shape[1:] != (len(names),) or not (
        len(L) and np.isfinite(L).all() and L.any(axis=1).all()
    ):
        raise MixedFormulaError(
            f"L must have a finite number for each of the {len(names)} coefficients "
            f"({', '.join(names[:8])}) in each row, and no row of zeros; or give a dict by name."
        )
    return L, labels or list(range(1, len(L) + 1))


def contrast_tests(
    estimates: Estimates, method: WaldMethod, L: Any, rhs: Any, joint: Any, level: Any
) -> Table:
    """The work of `contest`."""
    L, labels = _matrix(L, estimates.design.names)
    rhs = numbers("rhs", [rhs] * len(L) if np.ndim(rhs) == 0 else rhs, len(L))
    if flag("joint", joint):
        shift = np.linalg.lstsq(L, rhs, rcond=None)[0]
        if not np.allclose(L @ shift, rhs, atol=1e-8 * np.abs(rhs).max()):
            raise MixedFormulaError(
                "Rows of L that repeat each other have different rhs, so no beta satisfies them."
            )
        shifted = copy(method)
        shifted.beta = method.beta - shift
        return FrameTable(joint_tests(shifted, {"1": L}, estimates.unit))
    table = t_tests(method, L, rhs).set_axis(labels)
    half = critical(probability("level", level), method.df(L)) * table["Std. Error"].to_numpy()
    for name, side in (("lower", -1), ("upper", 1)):
        table.insert(table.shape[1] - 1, name, table["Estimate"].to_numpy() + side * half)
    return FrameTable(table)
