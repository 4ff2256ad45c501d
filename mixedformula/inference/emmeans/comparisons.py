"""The coefficients and names of contrasts among marginal means."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from mixedformula._arguments import option
from mixedformula._types import Floats, Ints
from mixedformula.errors import MixedFormulaError
from mixedformula.formula.data import numbers
from mixedformula.formula.data.values import label_name, label_names, match_labels

# Each kind of contrast, with the adjustment for multiplicity that suits it.
KINDS = {"pairwise": "tukey", "revpairwise": "tukey", "trt.vs.ctrl": "dunnett", "consec": "sidak"}


def default_adjustment(method: object, ref: object) -> str:
    """Return the adjustment that suits a user's contrasts; raise if `method` or `ref` is wrong."""
    is_custom = isinstance(method, Mapping) and bool(method)
    if not (is_custom or isinstance(method, str)):
        raise MixedFormulaError(
            f"method must be one of {', '.join(map(repr, KINDS))}, or a dict of coefficients such "
            "as {'first': [1, -1, 0]}."
        )
    if ref is not None and method != "trt.vs.ctrl":
        raise MixedFormulaError("ref= names the control of method='trt.vs.ctrl' alone.")
    return "none" if is_custom else KINDS[option("method", method, KINDS)]


def coefficients(
    method: str | Mapping[str, Any], labels: pd.DataFrame, ref: object
) -> dict[str | tuple[str, str], Floats]:
    """Return the coefficients of each contrast among the means that have these rows of `labels`.

    The key is the user's name for the contrast, or else the names of the two means that it
    compares. `ref` is the label of the control.
    """
    count, names = len(labels), _mean_names(labels)
    means = pd.Index(labels.iloc[:, 0].tolist() if labels.shape[1] == 1 else names)
    if isinstance(method, Mapping):
        return {
            str(name): _custom_coefficients(f"The contrast {name!r}", values, means)
            for name, values in method.items()
        }
    if method == "trt.vs.ctrl":
        control = 0 if ref is None else int(_positions("ref", pd.Index([ref]), means)[0])
        pairs = [(k, control) for k in range(count) if k != control]
    elif method == "consec":
        pairs = [(k + 1, k) for k in range(count - 1)]
    elif method == "revpairwise":
        pairs = sorted((j, i) for i, j in combinations(range(count), 2))
    else:
        pairs = list(combinations(range(count), 2))
    identity = np.eye(count)
    return {(names[i], names[j]): identity[i] - identity[j] for i, j in pairs}


def _positions(argument: str, labels: pd.Index, means: pd.Index) -> Ints:
    """Return the position of each label among the means; raise, naming `argument`, if absent."""
    positions = match_labels(labels, means)
    if unknown := labels[positions < 0].tolist():
        listed = ", ".join(map(repr, label_names(means)))
        raise MixedFormulaError(f"{argument} must name one of {listed}, not {unknown[0]!r}.")
    return positions


def _custom_coefficients(argument: str, values: Any, means: pd.Index) -> Floats:
    """Return a coefficient for each mean, from a user's list in order, or dict or Series."""
    if isinstance(values, Mapping):
        values = pd.Series(list(values.values()), list(values))
    if not isinstance(values, pd.Series) or isinstance(values.index, pd.RangeIndex):
        return numbers(argument, values, len(means))
    positions = _positions(argument, pd.Index(values.index.tolist()), means)
    return np.bincount(positions, numbers(argument, values, len(values)), len(means)).astype(float)


def _mean_names(labels: pd.DataFrame) -> list[str]:
    """Return the name of each mean, as it appears in the names of contrasts.

    As in emmeans, a level that is a number follows its column's name, and a name that has an
    arithmetic sign is put in parentheses.
    """
    columns = []
    for name, column in labels.items():
        texts = [label_name(label) for label in column]
        numeric = pd.to_numeric(pd.Series(texts), errors="coerce").notna().all()
        columns.append([f"{name}{text}" for text in texts] if numeric else texts)
    names = [" ".join(parts) for parts in zip(*columns, strict=True)]
    return [f"({name})" if set(name) & set("+-*/") else name for name in names]
