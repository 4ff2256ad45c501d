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

# Each kind of contrast, with the adjustment that suits it.
KINDS = {"pairwise": "tukey", "revpairwise": "tukey", "trt.vs.ctrl": "dunnett", "consec": "sidak"}


def default_adjustment(method: Any, ref: Any) -> str:
    """Check the arguments of `contrast`."""
    own = isinstance(method, Mapping) and bool(method)
    if not (own or isinstance(method, str)):
        raise MixedFormulaError(
            f"method must be one of {', '.join(map(repr, KINDS))}, or a dict of coefficients such "
            "as {'first': [1, -1, 0]}."
        )
    if ref is not None and method != "trt.vs.ctrl":
        raise MixedFormulaError("ref= names the control of method='trt.vs.ctrl' alone.")
    return "none" if own else KINDS[option("method", method, KINDS)]


def coefficients(method: Any, labels: pd.DataFrame, ref: Any) -> dict[Any, Floats]:
    """Each contrast among one family's means, by its name or by its two means' names."""
    count, names = len(labels), _mean_names(labels)
    known = pd.Index(labels.iloc[:, 0].tolist() if labels.shape[1] == 1 else names)
    if isinstance(method, Mapping):
        return {str(k): _given(f"The contrast {k!r}", own, known) for k, own in method.items()}
    if method == "trt.vs.ctrl":
        control = 0 if ref is None else int(_places("ref", pd.Index([ref]), known)[0])
        pairs = [(k, control) for k in range(count) if k != control]
    elif method == "consec":
        pairs = [(k + 1, k) for k in range(count - 1)]
    else:
        pairs = list(combinations(range(count), 2))
        pairs = sorted((j, i) for i, j in pairs) if method == "revpairwise" else pairs
    unit = np.eye(count)
    return {(names[i], names[j]): unit[i] - unit[j] for i, j in pairs}


def _places(name: str, labels: pd.Index, known: pd.Index) -> Ints:
    places = match_labels(labels, known)
    for label in labels[places < 0].tolist():
        listed = ", ".join(map(repr, label_names(known)))
        raise MixedFormulaError(f"{name} must name one of {listed}, not {label!r}.")
    return places


def _given(name: str, given: Any, known: pd.Index) -> Floats:
    """Coefficients in the means' order, or by their labels."""
    if isinstance(given, Mapping):
        given = pd.Series(list(given.values()), list(given))
    if not isinstance(given, pd.Series) or isinstance(given.index, pd.RangeIndex):
        return numbers(name, given, len(known))
    places = _places(name, pd.Index(given.index.tolist()), known)
    return np.bincount(places, numbers(name, given, len(given)), len(known)).astype(float)


def _mean_names(labels: pd.DataFrame) -> list[str]:
    """As in emmeans, a level that is a number gets its column's name, and arithmetic brackets."""
    columns = []
    for name, column in labels.items():
        texts = [label_name(label) for label in column]
        numeric = pd.to_numeric(pd.Series(texts), errors="coerce").notna().all()
        columns.append([f"{name}{text}" for text in texts] if numeric else texts)
    names = [" ".join(parts) for parts in zip(*columns, strict=True)]
    return [f"({name})" if set(name) & set("+-*/") else name for name in names]
