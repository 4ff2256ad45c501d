"""Formulas that R accepts, but that seldom say what their writer meant."""

from collections.abc import Callable
from dataclasses import replace

from mixedformula.errors import MixedFormulaWarning, warn
from mixedformula.formula.bars import ONE, is_bar
from mixedformula.formula.deparse import deparse
from mixedformula.formula.model import Formula
from mixedformula.formula.terms import Terms, is_algebra
from mixedformula.formula.tree import Chain, Name
from mixedformula.formula.values import Numbers, Value


def warn_of_slips(formula: Formula, value: Callable[[str], Value]) -> None:
    """Warn of a bar that swallows the whole right side, and of x^2 outside I()."""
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


def without_response(formula: Formula) -> Terms:
    """The fixed terms, less the response if it is among them."""
    fixed, own = formula.fixed, (formula.response,)
    if own not in fixed.terms:
        return fixed
    message = f"The response {own[0]} is also a term on the right, where it is dropped. Remove it."
    warn(message, MixedFormulaWarning)
    return replace(fixed, terms=tuple(term for term in fixed.terms if term != own))
