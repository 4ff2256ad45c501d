"""The only importer of formulaic: contrasts, polynomial and B-spline bases, and Python formulas.

For R's formulas it sees arrays, and never the user's text; `patsy.py` checks that of statsmodels'.
It is imported on first use, to keep start-up quick.
"""

import re
from itertools import pairwise
from typing import Any

import numpy as np

from mixedformula._types import Floats
from mixedformula.errors import DataError, FormulaError

# Up to here, formulaic's polynomial contrasts are orthonormal to about four decimal places.
_MOST_POLYNOMIAL_LEVELS = 50


def coding_matrix(name: str, levels: int) -> Floats:
    """R's contr.sum or contr.helmert."""
    from formulaic.transforms import contrasts

    kinds: dict[str, Any] = {
        "contr.sum": contrasts.SumContrasts,
        "contr.helmert": contrasts.HelmertContrasts,
    }
    return np.array(kinds[name]().get_coding_matrix(list(range(levels))), dtype=float)


def three_term_polynomials(x: Floats, degree: int, state: dict[str, Any]) -> Floats:
    """The basis of poly() by the three-term recurrence; an empty `state` is filled."""
    from formulaic.transforms import poly

    own = {key: dict(enumerate(values)) for key, values in state.items()}
    basis = np.array(poly(x, degree, _state=own), dtype=float)
    state.update({key: [float(v[k]) for k in range(len(v))] for key, v in own.items()})
    return basis


def polynomial_state(x: Floats, counts: Floats, degree: int) -> dict[str, list[float]]:
    """The state that would be learned from values that occur some number of times each."""
    alpha, norms, earlier, last = [], [float(counts.sum())], 0 * x, np.ones(len(x))
    for k in range(degree):
        alpha.append(float(counts @ (x * last**2)) / norms[k])
        earlier, last = last, (x - alpha[k]) * last - norms[k] / norms[k - 1] * earlier
        norms.append(float(counts @ last**2))
    return {"alpha": alpha, "norms2": norms}


def b_splines(x: Floats, knots: Floats, boundary: Floats, degree: int) -> Floats:
    """The whole B-spline basis, continued as polynomials beyond the boundary."""
    from formulaic.transforms import basis_spline

    columns = basis_spline(
        x,
        knots=list(knots),
        degree=degree,
        include_intercept=True,
        lower_bound=boundary[0],
        upper_bound=boundary[1],
        extrapolation="extend",
        _state={},
    )
    return np.column_stack(list(columns.values()))


def python_terms(argument: str, text: str) -> list[list[tuple[str, bool]]]:
    """Parse, without evaluating, a side in Python's notation: each factor, and if it is a name."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    try:
        terms = [list(term.factors) for term in Formula(text, _ordering="none")]
    except (FormulaicError, SyntaxError, AttributeError) as error:
        reason = str(error).partition("\n")[0]
        raise FormulaError(
            f"{argument} cannot be read as a formula: {reason} Check {text!r}."
        ) from None
    return [
        [
            (f.expr, f.eval_method.value == "lookup")
            for f in term
            if f.eval_method.value != "literal"
        ]
        for term in terms
    ]


def _as_it_is(values: Any) -> Any:
    """Statsmodels takes a comparison for a factor, where formulaic would take it for a number."""
    return values.astype(object) if np.asarray(values).dtype.kind == "b" else values


def _with_labels(side: str, booleans: list[str]) -> Any:
    """A boolean column is a number in arithmetic, and a factor where it stands alone."""
    from formulaic import Formula
    from formulaic.parser.types import Factor, Term

    labelled = {name: Factor(f"I(Q({name!r}))", eval_method="python") for name in booleans}
    terms = ([labelled.get(own.expr, own) for own in term.factors] for term in Formula(side))
    return Formula([Term(factors) for factors in terms])


def _as_statsmodels_names(spec: Any) -> list[str]:
    """It names a difference after its earlier level, and spells out a polynomial's degrees."""
    changes = {"[.L]": ".Linear", "[.Q]": ".Quadratic", "[.C]": ".Cubic"}
    for name, (_, state) in spec.encoder_state.items():
        levels = state["categories"] if re.search(r"\b(Diff|Poly)\b", name) and state else ()
        for k, (earlier, level) in enumerate(pairwise(levels)):
            changes |= {f"{name}[D.{level}]": f"{name}[D.{earlier}]", f"[^{k + 1}]": f"^{k + 1}"}
    pattern = re.compile("|".join(map(re.escape, changes)))
    names = (re.sub(r"I\(Q\(.(.*?).\)\)", r"\1", name) for name in spec.column_names)
    return [pattern.sub(lambda found: changes[found[0]], name) for name in names]


def _check_polynomial_levels(spec: Any) -> None:
    for name, (_, state) in spec.encoder_state.items():
        levels = len(state.get("categories", ())) if re.search(r",\s*Poly\b", name) else 0
        if levels > _MOST_POLYNOMIAL_LEVELS:
            raise DataError(
                f"{name} has {levels} levels, and these polynomial contrasts are accurate only up "
                f"to {_MOST_POLYNOMIAL_LEVELS}. Leave Poly out, or use lmer() with ordered()."
            )


def python_matrix(side: Any, frame: Any) -> tuple[Floats, list[str], list[frozenset[str]], Any]:
    """The columns of a checked side, or of an earlier result's last item, which is their recipe.

    Also their names, and the numeric factors of each.
    """
    from formulaic import model_matrix
    from formulaic.errors import FormulaicError

    options = {"output": "numpy", "na_action": "ignore", "cluster_by": "numerical_factors"}
    context = {"abs": abs, "I": _as_it_is}
    if isinstance(side, str):
        side = _with_labels(side, [name for name in frame if frame[name].dtype == bool])
    else:
        for name, (kind, state) in side.encoder_state.items():
            column = name.removeprefix("C(").rstrip(")").partition(",")[0]
            if kind.value == "categorical" and column in frame:
                for level in set(frame[column].dropna()) - set(state["categories"]):
                    raise DataError(f"{column} has the new level {level!r}, which has no estimate.")
    try:
        with np.errstate(all="ignore"):
            matrix = model_matrix(side, frame, context=context, **options)
    except (FormulaicError, TypeError, ValueError) as error:
        raise DataError(f"The formula cannot be computed on these data: {error}") from None
    spec = matrix.model_spec
    _check_polynomial_levels(spec)
    numbers = {name for name, (kind, _) in spec.encoder_state.items() if kind.value == "numerical"}
    numeric = [
        frozenset(numbers.intersection(factor.expr for factor in term.factors))
        for term, places in spec.term_indices.items()
        for _ in places
    ]
    return np.array(matrix, dtype=float), _as_statsmodels_names(spec), numeric, spec
