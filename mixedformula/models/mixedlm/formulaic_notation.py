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
_KEYWORDS = {
    "C": {"contrasts", "spans_intercept"},
    "bs": {"extrapolation"},
    "scale": {"scale", "data"},
    "center": {"data"},
}


def expanded_terms(text: str) -> list[tuple[float, list[tuple[str, bool]]]]:
    """Each term's multiplier, as in ``2:x``, and its factors, each with whether it is a name."""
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
    keywords = {keyword.arg for keyword in call.keywords}
    if keywords & _KEYWORDS.get(name, set()):
        return True
    if name == "bs":
        has_size = len(call.args) > 1 or bool(keywords & {"df", "knots"})
        return not has_size or len(call.args) > 7
    return name == "C" and any(
        isinstance(coding, ast.Call)
        and getattr(coding.func, "id", "") in ("Helmert", "Diff")
        and bool(coding.args or coding.keywords)
        for coding in call.args[1:]
    )


def restated(code: str) -> str:
    """Checked code, in which a call with formulaic's arguments calls formulaic's function."""
    tree, changed = ast.parse(code, mode="eval"), False
    for call in ast.walk(tree):
        match call:
            case ast.Call(ast.Name(name) as function) if _needs_formulaic(call, name):
                function.id, changed = f"_formulaic_{name}", True
                for given in [*call.args[1:], *(keyword.value for keyword in call.keywords)]:
                    coding = getattr(given, "func", given)
                    if name == "C" and isinstance(coding, ast.Name) and coding.id in _CODINGS:
                        coding.id = f"_formulaic_{coding.id}"
    return ast.unparse(tree) if changed else code


class _Transform:
    """One of formulaic's transforms, with the methods by which patsy has it learn from the data."""

    def __init__(self, function: Any) -> None:
        self.function = partial(function, _state={})

    def memorize_chunk(self, *args: Any, **options: Any) -> None:
        self.function(*args, **options)

    def memorize_finish(self) -> None:
        """There is only one chunk."""

    def transform(self, *args: Any, **options: Any) -> Any:
        values = self.function(*args, **options)
        if isinstance(values, dict):
            return np.column_stack(list(values.values()))
        return np.asarray(values)


class _Coding:
    """One of formulaic's contrasts, with the methods by which patsy asks for its matrix."""

    def __init__(self, contrasts: Any, spans_intercept: bool) -> None:
        from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

        given = TreatmentContrasts if contrasts is None else contrasts
        given = given() if isinstance(given, type) else given
        self.contrasts = given if isinstance(given, Contrasts) else CustomContrasts(given)
        self.spans_intercept = spans_intercept

    def _matrix(self, levels: list[Any], reduced: bool) -> Any:
        from formulaic.transforms.contrasts import DiffContrasts, PolyContrasts
        from patsy import ContrastMatrix

        matrix = self.contrasts.get_coding_matrix(levels, reduced_rank=reduced)
        labels = self.contrasts.get_coding_column_names(levels, reduced_rank=reduced)
        form = self.contrasts.get_factor_format(levels, reduced_rank=reduced)
        suffixes = [form.format(name="", field=label) for label in labels]
        # These two are named as in statsmodels.
        if reduced and isinstance(self.contrasts, PolyContrasts):
            degrees = [".Linear", ".Quadratic", ".Cubic", *(f"^{k}" for k in range(4, len(levels)))]
            suffixes = degrees[: len(suffixes)]
        if reduced and isinstance(self.contrasts, DiffContrasts):
            suffixes = [f"[D.{level}]" for level in levels[:-1]]
        return ContrastMatrix(np.asarray(matrix, dtype=float), suffixes)

    def code_with_intercept(self, levels: Any) -> Any:
        return self._matrix(list(levels), reduced=False)

    def code_without_intercept(self, levels: Any) -> Any:
        return self._matrix(list(levels), reduced=self.spans_intercept)


def _coded(
    data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> Any:
    from patsy import builtins

    return builtins.C(data, _Coding(contrasts, spans_intercept), levels)


def _number(values: Any) -> Any:
    """A comparison between braces is a number, where patsy would make it a factor."""
    return values.astype(float) if getattr(values, "dtype", None) == np.dtype(bool) else values


def functions() -> dict[str, Any]:
    """The functions that restated code calls."""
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
