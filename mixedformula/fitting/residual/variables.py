"""The variables of a residual structure on the rows of a design, as numbers or as groups."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mixedformula._types import Floats, Ints
from mixedformula.errors import DataError
from mixedformula.formula import Design, Grouping
from mixedformula.formula.data.values import Factor, Numbers, as_factor, match_labels
from mixedformula.formula.evaluation.operators import DATES_NEED_A_UNIT
from mixedformula.formula.syntax.deparse import deparse, plain_name
from mixedformula.formula.syntax.tree import Node


def numbers_of(design: Design, node: Node, function: str) -> Floats:
    """Return a covariate of the structure called `function`, which must be one numeric column."""
    text = deparse(node)
    value = design.residual_values[text]
    if isinstance(value, Factor) and value.origin == "dates":
        raise DataError(f"{text} {DATES_NEED_A_UNIT}.")
    if not isinstance(value, Numbers) or value.values.size != len(value):
        raise DataError(
            f"{function}() needs {text} to be one column of numbers. Convert it to the times, "
            "coordinates or amounts that its labels stand for; groups go after the bar."
        )
    return value.as_decimals.values.ravel()


def factor_of(design: Design, node: Node) -> Factor:
    """Return a variable of a residual structure as a factor, with only the levels that occur."""
    text = deparse(node)
    value = design.residual_values[text]
    if isinstance(value, Factor):
        return value
    if value.values.size != len(value):
        raise DataError(f"{text} has several columns, so it cannot be a grouping factor.")
    return as_factor(value).used()


def grouping_of(design: Design, nodes: Sequence[Node]) -> Grouping:
    """Return the groups that are the combinations of some variables of a residual structure."""
    for term in design.terms:
        if term.bar.factors == tuple(nodes):
            return term.group
    return _combinations(design, nodes)


def _combinations(design: Design, nodes: Sequence[Node]) -> Grouping:
    """Return the combinations of some variables of a residual structure, from their values."""
    name = ":".join(map(plain_name, nodes))
    return Grouping.of(name, [factor_of(design, node) for node in nodes])


def strata_of(design: Design, nodes: Sequence[Node]) -> tuple[Ints, list[str]]:
    """Return each row's stratum and the strata's names; with no variables, one unnamed stratum."""
    if not nodes:
        return np.zeros(design.nobs, np.intp), [""]
    grouping = _combinations(design, nodes)
    return grouping.codes.astype(np.intp), grouping.level_names


def fitted_positions(names: list[str], fitted_names: list[str], noun: str) -> Ints:
    """Return where each level is among the fitted ones; raise DataError for a new one.

    The error's message calls a level a `noun`, such as "visit".
    """
    positions = match_labels(pd.Index(names, dtype=object), pd.Index(fitted_names, dtype=object))
    if len(new := np.flatnonzero(positions < 0)):
        raise DataError(
            f"The {noun} {names[new[0]]!r} is new, so its residuals have no estimated covariance. "
            f"Use only the fitted ones: {', '.join(fitted_names[:12])}."
        )
    return positions


def is_nested(inner: Ints, outer: Ints) -> bool:
    """Return whether all the rows that share a code in `inner` also share one in `outer`."""
    parents = np.zeros(inner.max() + 1, outer.dtype)
    parents[inner] = outer
    return bool((parents[inner] == outer).all())


def is_same_partition(first: Ints, second: Ints) -> bool:
    """Return whether two sets of codes divide the rows into the same groups."""
    return is_nested(first, second) and is_nested(second, first)
