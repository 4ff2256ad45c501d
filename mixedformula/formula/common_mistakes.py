"""Warnings about formulas that R accepts, but that seldom say what their writer meant."""

import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace

from mixedformula.errors import DataWarning, MixedFormulaWarning, warn
from mixedformula.formula.data.values import Factor, Numbers, Value
from mixedformula.formula.evaluation.evaluator import builtin_name
from mixedformula.formula.frame import Frame
from mixedformula.formula.matrix import Blueprint
from mixedformula.formula.syntax.bars import ONE, Bar, is_bar
from mixedformula.formula.syntax.deparse import deparse
from mixedformula.formula.syntax.model_formula import Formula
from mixedformula.formula.syntax.terms import Terms, is_algebra
from mixedformula.formula.syntax.tree import Chain, FunctionCall, Name, Node, joined, walk

# The label that pandas.cut and pandas.qcut give a bin, such as (0.5, 2.0].
_BIN = re.compile(r"[(\[].+, .+[)\]]")


def warn_of_common_mistakes(formula: Formula, value: Callable[[str], Value]) -> None:
    """Warn of a bar that takes in the whole right side, and of x^2 outside I().

    `value` returns a variable's value, given its text.
    """
    right = formula.right
    if is_bar(right) and isinstance(right, Chain) and right.operands[0] != ONE:
        warn(
            f"All of {deparse(right.operands[0])} is random and none of it is fixed, since the bar "
            "has no parentheses. Put them around the random term, as in y ~ x + (1 | g).",
            MixedFormulaWarning,
        )
    waiting = [right]
    while waiting:
        node = waiting.pop()
        match node:
            case Chain((Name(name) as base, _), ("^",)) if name != ".":
                if isinstance(value(deparse(base)), Numbers):
                    text = deparse(node)
                    message = (
                        f"As in R, the term {text} is just {name}. For a power, write I({text})."
                    )
                    warn(message, MixedFormulaWarning)
            case _ if is_algebra(node):
                waiting += node.children
            case _ if is_bar(node):
                waiting.append(node.children[0])


def warn_of_ar1(bar: Bar, blueprint: Blueprint) -> None:
    """Warn of an ar1() term whose columns are not the times, though it names just one variable."""
    effects = bar.effects
    if not bar.structure_class.is_serial or len(effects.terms) != 1 or len(effects.terms[0]) != 1:
        return
    text = effects.terms[0][0]
    coding = blueprint.codings[0][0]
    is_factor = text in blueprint.levels
    if not effects.intercept and (is_factor or len(coding.suffixes) > 1):
        return
    group = deparse(joined(":", list(bar.factors)))
    times = text if is_factor else f"factor({text})"
    likely = f"{bar.structure}(0 + {times} | {group}{'' if bar.hom else ', hom = FALSE'})"
    columns = ", ".join(blueprint.names[:4])
    if len(blueprint.names) > 4:
        columns += ", ..."
    warn(
        f"{bar.text} has the columns {columns}, rather than one for each value of {text}, so it is "
        f"not an autoregression over {text}. For one of the residuals, use mmrm(), or "
        f"correlation=corAR1() in lmer(). For one of random effects, write {likely}.",
        MixedFormulaWarning,
    )


def warn_of_order(blueprints: Iterable[Blueprint], frame: Frame, chosen: Collection[str]) -> None:
    """Warn of polynomial contrasts that come from an order which pandas, not the user, declared.

    `chosen` has the variables that were given contrasts.
    """
    polynomial = {
        text: coding.suffixes
        for blueprint in blueprints
        for term, codings in zip(blueprint.terms.terms, blueprint.codings, strict=True)
        for text, coding in zip(term, codings, strict=True)
        if text in blueprint.levels and coding.matrix is not None and text not in chosen
    }
    for text, suffixes in polynomial.items():
        node, factor = frame.nodes[text], frame.factor(text)
        if factor.contrasts is not None or _asks_for_order(node):
            continue
        declared = frame.evaluator.variable(node)
        assert isinstance(declared, Factor)
        if all(map(_BIN.fullmatch, factor.names)):
            cause = "pandas.cut and pandas.qcut make their bins ordered"
        elif len(factor.labels) == 2 and not _are_doses(declared):
            cause = "pandas.read_stata and pandas.cut make every factor ordered"
        else:
            continue
        columns = ", ".join(text + suffix for suffix in suffixes[:3])
        unordered = (
            f"call .cat.as_unordered() on the column, or write factor({text}, ordered = FALSE)"
        )
        warn(
            f"{text} is an ordered factor, so it gets polynomial contrasts ({columns}), whose "
            f"coefficients are not differences from the level {factor.names[0]!r}. That may not "
            f"be meant, since {cause}. For differences, {unordered}. To keep the polynomials, "
            f"write ordered({text}).",
            DataWarning,
        )


def _asks_for_order(node: Node) -> bool:
    """Return whether an expression calls ordered(), or has an argument like ordered = TRUE."""
    return any(
        builtin_name(call.function) == "ordered"
        or any(keyword.startswith("ord") for keyword in filter(None, call.keywords))
        for call in walk(node)
        if isinstance(call, FunctionCall)
    )


def _are_doses(factor: Factor) -> bool:
    """Return whether a factor's levels are three or more numbers, so that their order is real."""
    return len(factor.labels) > 2 and all(re.fullmatch(r"-?[\d.]+", name) for name in factor.names)


def without_response(formula: Formula) -> Terms:
    """Return a formula's fixed terms, dropping the response with a warning if it is one."""
    fixed = formula.fixed
    response_term = (formula.response,)
    if response_term not in fixed.terms:
        return fixed
    warn(
        f"The response {formula.response} is also a term on the right, where it is dropped. "
        "Remove it.",
        MixedFormulaWarning,
    )
    return replace(fixed, terms=tuple(term for term in fixed.terms if term != response_term))
