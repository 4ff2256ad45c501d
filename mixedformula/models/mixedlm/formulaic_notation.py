"""The notation that `MixedLM` takes from formulaic, restated so that patsy can compute it.

Only what patsy refuses is restated, so no formula of statsmodels' changes its meaning.
"""

import ast
import math
import re
from functools import partial
from typing import Any

import numpy as np

_CODINGS = ("Treatment", "Sum", "Poly", "Helmert", "Diff")
# For each function that both libraries have, the keywords that only formulaic's takes.
_KEYWORDS = {
    "C": {"contrasts", "spans_intercept"},
    "bs": {"extrapolation"},
    "scale": {"scale", "data"},
    "center": {"data"},
}


def expanded_terms(text: str) -> list[tuple[float, list[tuple[str, bool]]]]:
    """Return the terms of one side of a formula, as formulaic expands it.

    Each term is its multiplier, such as 2 for ``2:x``, and a list of its factors. Each factor is
    its text, and whether that is a column's name rather than Python code.
    """
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    try:
        parsed: Any = Formula(text, _ordering="none")
        written = [[(f.expr, f.eval_method.value) for f in term.factors] for term in parsed]
    except (FormulaicError, AttributeError) as error:
        raise SyntaxError(str(error)) from None
    terms = [
        (
            math.prod(float(code) for code, kind in term if kind == "literal"),
            [(code, kind == "lookup") for code, kind in term if kind != "literal"],
        )
        for term in written
    ]
    # patsy's expansion of (a + b)**2 has the main effects first.
    return sorted(terms, key=lambda term: len(term[1])) if re.search(r"\)\s*\*\*", text) else terms


def _needs_formulaic(call: ast.Call, name: str) -> bool:
    """Return whether a call of the function `name` has arguments that only formulaic accepts."""
    keywords = {keyword.arg for keyword in call.keywords}
    if keywords & _KEYWORDS.get(name, set()):
        return True
    if name == "bs":
        # patsy's bs() needs df or knots, and takes at most seven arguments.
        has_size = len(call.args) > 1 or bool(keywords & {"df", "knots"})
        return not has_size or len(call.args) > 7
    return name == "C" and any(
        isinstance(coding, ast.Call)
        and getattr(coding.func, "id", "") in ("Helmert", "Diff")
        and bool(coding.args or coding.keywords)
        for coding in call.args[1:]
    )


def restated(code: str) -> str:
    """Return checked code in which each call that needs formulaic goes to formulaic's function."""
    tree = ast.parse(code, mode="eval")
    changed = False
    for call in ast.walk(tree):
        match call:
            case ast.Call(ast.Name(name) as function) if _needs_formulaic(call, name):
                function.id = f"_formulaic_{name}"
                changed = True
                for argument in [*call.args[1:], *(keyword.value for keyword in call.keywords)]:
                    coding = getattr(argument, "func", argument)
                    if name == "C" and isinstance(coding, ast.Name) and coding.id in _CODINGS:
                        coding.id = f"_formulaic_{coding.id}"
    return ast.unparse(tree) if changed else code


class _Transform:
    """One of formulaic's transforms, with the methods by which patsy has it learn from the data."""

    def __init__(self, function: Any) -> None:
        self.function = partial(function, _state={})

    def memorize_chunk(self, *args: Any, **options: Any) -> None:
        """Learn the transform's state, such as a mean, from the data."""
        self.function(*args, **options)

    def memorize_finish(self) -> None:
        """Do nothing: the data come in one chunk, so the state is already complete."""

    def transform(self, *args: Any, **options: Any) -> Any:
        """Return the transformed values as an array, using the learned state."""
        values = self.function(*args, **options)
        if isinstance(values, dict):
            return np.column_stack(list(values.values()))
        return np.asarray(values)


class _Coding:
    """One of formulaic's contrasts, with the methods by which patsy asks for its matrix."""

    def __init__(self, contrasts: Any, spans_intercept: bool) -> None:
        from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

        if contrasts is None:
            contrasts = TreatmentContrasts()
        elif isinstance(contrasts, type):
            contrasts = contrasts()
        if not isinstance(contrasts, Contrasts):
            contrasts = CustomContrasts(contrasts)
        self.contrasts = contrasts
        self.spans_intercept = spans_intercept

    def _matrix(self, levels: list[Any], reduced: bool) -> Any:
        """Return patsy's contrast matrix for the levels; if `reduced`, it omits the intercept."""
        from formulaic.transforms.contrasts import DiffContrasts, PolyContrasts
        from patsy import ContrastMatrix

        matrix = self.contrasts.get_coding_matrix(levels, reduced_rank=reduced)
        labels = self.contrasts.get_coding_column_names(levels, reduced_rank=reduced)
        form = self.contrasts.get_factor_format(levels, reduced_rank=reduced)
        suffixes = [form.format(name="", field=label) for label in labels]
        # The columns of polynomial and difference contrasts are named as in statsmodels.
        if reduced and isinstance(self.contrasts, PolyContrasts):
            degrees = [".Linear", ".Quadratic", ".Cubic", *(f"^{k}" for k in range(4, len(levels)))]
            suffixes = degrees[: len(suffixes)]
        if reduced and isinstance(self.contrasts, DiffContrasts):
            suffixes = [f"[D.{level}]" for level in levels[:-1]]
        return ContrastMatrix(np.asarray(matrix, dtype=float), suffixes)

    def code_with_intercept(self, levels: Any) -> Any:
        """Return the coding for a term that must span the intercept."""
        return self._matrix(list(levels), reduced=False)

    def code_without_intercept(self, levels: Any) -> Any:
        """Return the coding for a term whose intercept is already in the model."""
        return self._matrix(list(levels), reduced=self.spans_intercept)


def _coded(
    data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> Any:
    """Mark data as categorical for patsy, taking the arguments of formulaic's ``C()``."""
    from patsy import builtins

    return builtins.C(data, _Coding(contrasts, spans_intercept), levels)


def _number(values: Any) -> Any:
    """Return booleans as numbers, as formulaic reads ``{x > 0}``; patsy would make a factor."""
    return values.astype(float) if getattr(values, "dtype", None) == np.dtype(bool) else values


def functions() -> dict[str, Any]:
    """Return the functions that code from `restated` calls, by the names that it uses."""
    from formulaic.transforms import TRANSFORMS
    from patsy import stateful_transform

    def learning(function: Any) -> Any:
        class Transform(_Transform):
            def __init__(self) -> None:
                super().__init__(function)

        return stateful_transform(Transform)

    named = {name: TRANSFORMS[name] for name in _CODINGS} | {"C": _coded, "number": _number}
    named |= {name: learning(TRANSFORMS[name]) for name in ("bs", "scale", "center")}
    return {f"_formulaic_{name}": function for name, function in named.items()}
