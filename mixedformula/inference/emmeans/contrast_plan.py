"""Reading the arguments of `contrast` into coefficients and labels, for every `by` group."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from mixedformula.errors import MixedFormulaError
from mixedformula.formula.data.values import label_name
from mixedformula.inference.emmeans.comparisons import (
    KINDS,
    ContrastName,
    Method,
    checked_method,
    families,
    interaction_contrasts,
    simple_contrasts,
)


class ContrastPlan:
    """The contrasts that a user asks for, among the means that have the rows of `means`.

    Attributes
    ----------
    weights : ndarray of shape (contrasts, means)
        The coefficients of each contrast.
    default_adjustment : str
        The adjustment for multiplicity that suits the contrasts.
    """

    def __init__(
        self, means: pd.DataFrame, by: list[str], method: Any, interaction: Any, ref: Any
    ) -> None:
        self._means, self._by = means, by
        factors = [name for name in means if name not in by]
        self.default_adjustment = "none"
        if interaction is None:
            method = checked_method("method", "eff" if method is None else method)
            if ref is not None and method != "trt.vs.ctrl":
                raise MixedFormulaError("ref= names the control of method='trt.vs.ctrl' alone.")
            if isinstance(method, str):
                self.default_adjustment = KINDS[method]
            self._methods = dict.fromkeys(factors, method)
        elif method is not None:
            raise MixedFormulaError("Give either method or interaction=, which names the methods.")
        else:
            self._methods = _methods_by_factor(interaction, factors)
            ref = _controls_by_factor(ref, self._methods)
        if not factors:
            raise _only_one_mean()

        self._names: dict[str, list[ContrastName]] = {}
        self._first_means: list[int] = []
        blocks = []
        for rows in families(means, by):
            labels = means[factors].iloc[rows]
            if interaction is None:
                names, block = simple_contrasts(method, labels, ref)
            else:
                names, block = interaction_contrasts(self._methods, labels, ref)
            for heading, column in names.items():
                self._names.setdefault(heading, []).extend(column)
            self._first_means += [rows[0]] * len(block)
            blocks.append(block)
        if not self._first_means:
            raise _only_one_mean()
        self.weights = block_diag(*blocks)

    def labels(self, sign: str) -> pd.DataFrame:
        """Return a row that names each contrast, with `sign` between two means that it compares."""
        names = {
            heading: [sign.join(name) if isinstance(name, tuple) else name for name in column]
            for heading, column in self._names.items()
        }
        groups = self._means[self._by].iloc[self._first_means].reset_index(drop=True)
        return pd.concat([pd.DataFrame(names), groups], axis=1)

    def cautions(self) -> list[str]:
        """Return a note for each factor that has polynomial contrasts of uneven numbers."""
        notes = []
        for name in (name for name, method in self._methods.items() if method == "poly"):
            levels = [label_name(level) for level in self._means[name].unique()]
            gaps = np.diff(pd.to_numeric(pd.Series(levels), errors="coerce"))
            if np.isfinite(gaps).all() and not np.allclose(gaps, gaps[0], rtol=1e-3, atol=0):
                notes.append(
                    f"NOTE: These contrasts take the levels of {name} as equally spaced, which "
                    f"{', '.join(levels)} are not. For a trend in the numbers, fit {name} as a "
                    "number and use emtrends()."
                )
        return notes


def _only_one_mean() -> MixedFormulaError:
    """Return the error for means that leave nothing to compare."""
    return MixedFormulaError("There is only one mean to compare. Give a number's values in at=.")


def _methods_by_factor(interaction: Any, factors: list[str]) -> dict[str, Method]:
    """Return the contrasts of each factor, from the argument `interaction`."""
    methods = None
    if isinstance(interaction, str):
        methods = [interaction] * len(factors)
    elif isinstance(interaction, Mapping) and set(interaction) == set(factors):
        methods = [interaction[name] for name in factors]
    elif isinstance(interaction, list | tuple) and len(interaction) == len(factors):
        methods = list(interaction)
    if methods is None:
        raise MixedFormulaError(
            "interaction must be a method such as 'pairwise', or a list or dict with a method for "
            f"each of {', '.join(map(repr, factors))}."
        )
    return {
        name: checked_method("interaction", method)
        for name, method in zip(factors, methods, strict=True)
    }


def _controls_by_factor(ref: Any, methods: dict[str, Method]) -> Mapping[str, object]:
    """Return the control's label for some factors of an interaction, from the argument `ref`."""
    with_control = [name for name, method in methods.items() if method == "trt.vs.ctrl"]
    if ref is None:
        return {}
    if isinstance(ref, Mapping) and set(ref) <= set(with_control):
        return ref
    if len(with_control) == 1 and not isinstance(ref, Mapping):
        return {with_control[0]: ref}
    raise MixedFormulaError(
        "With interaction=, ref must map factors whose method is 'trt.vs.ctrl' to their controls. "
        f"Those factors are {', '.join(map(repr, with_control)) or 'none'}."
    )
