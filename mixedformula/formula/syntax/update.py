"""Changes to a formula, written with dots as in R's update(), such as ". ~ . + x"."""

from dataclasses import replace

from mixedformula.errors import FormulaError
from mixedformula.formula.syntax.bars import as_term, bars_within, is_bar
from mixedformula.formula.syntax.deparse import deparse
from mixedformula.formula.syntax.model_formula import DOT, Formula, with_dot, without_double_bars
from mixedformula.formula.syntax.parser import PRECEDENCE, PREFIX, parse_sides
from mixedformula.formula.syntax.terms import expand
from mixedformula.formula.syntax.tree import (
    Chain,
    Compound,
    Group,
    Node,
    Unary,
    error_at,
    rewritten,
    walk,
)


def update_formula(old: Formula, new: str) -> str:
    """Return the formula `new`, with a dot on either side replaced by that side of `old`."""
    sides = parse_sides(new)
    if len(sides) != 2 or sides[1] is None:
        raise FormulaError(f"An updated formula has one ~, as in '. ~ . + x', unlike {new!r}.")
    left = _with_response(sides[0] or DOT, old.left)
    before = without_double_bars(with_dot(old.right, old.dot), old.source)
    changes = without_double_bars(sides[1], new)
    removed = _removed_bars(changes)
    _check_present(removed, before, new)
    changes = changes if removed else sides[1]  # a double bar that is added stays as typed
    terms = expand(rewritten(changes, lambda node: Group((before,)) if node == DOT else None), new)
    labels = [":".join(_in_sum(terms.variables[text]) for text in term) for term in terms.terms]
    right = " + ".join([*labels, *terms.offsets]) or "1"
    return f"{deparse(left)} ~ {right}{'' if terms.intercept else ' - 1'}"


def _with_response(node: Node, response: Node) -> Node:
    """Return a left side with each dot replaced by the old response, in parentheses if needed."""
    if node == DOT:
        return response
    if not isinstance(node, Compound):
        return node
    operands = []
    for k, child in enumerate(node.operands):
        operand = _with_response(child, response)
        if child == DOT and isinstance(node, Chain | Unary) and isinstance(operand, Chain | Unary):
            # R brackets a signed response as it would a sum.
            inner, outer = _binding(operand, PREFIX | PRECEDENCE), _binding(node, PREFIX)
            leads = isinstance(node, Chain) and k == 0 and node.operators[0] not in "-^"
            if inner < outer or (inner == outer and not leads):
                operand = Group((operand,))
        operands.append(operand)
    return replace(node, operands=tuple(operands))


def _binding(node: Chain | Unary, signs: dict[str, int]) -> int:
    """Return the precedence of a node's operator; `signs` has the precedences of prefixes."""
    return PRECEDENCE[node.operators[0]] if isinstance(node, Chain) else signs[node.operator]


def _in_sum(variable: Node) -> str:
    """Return a variable's text, in parentheses if it has an operator that a sum would split."""
    return as_term(variable) if isinstance(variable, Chain | Unary) else deparse(variable)


def _removed_bars(changes: Node) -> list[Node]:
    """Return the random-effects terms that follow a minus sign."""
    return [
        bar
        for node in walk(changes)
        if isinstance(node, Chain) and not is_bar(node)
        for operator, operand in zip(node.operators, node.operands[1:], strict=True)
        if operator == "-"
        for bar in bars_within(operand)
    ]


def _check_present(removed: list[Node], before: Node, source: str) -> None:
    """Raise FormulaError if a random-effects term to be removed is not in the old formula.

    R ignores such a removal, which would hide a mistake.
    """
    present = bars_within(before)
    for bar in removed:
        if bar not in present:
            listing = ", ".join(map(as_term, present)) or "no random-effects term"
            message = f"The model has no term {as_term(bar)} to remove. It has {listing}."
            raise error_at(source, bar.position, message)
