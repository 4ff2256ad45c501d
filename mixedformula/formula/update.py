"""R's `update` of a formula."""

from mixedformula.errors import FormulaError
from mixedformula.formula.bars import as_term, bars_within, is_bar
from mixedformula.formula.deparse import deparse
from mixedformula.formula.model import DOT, Formula, with_dot, without_double_bars
from mixedformula.formula.parser import parse_sides
from mixedformula.formula.terms import expand
from mixedformula.formula.tree import Chain, Group, Node, Unary, error_at, rewritten, walk


def update_formula(old: Formula, new: str) -> str:
    """The text of `new`, with a dot on either side standing for that side of `old`."""
    sides = parse_sides(new)
    if len(sides) != 2 or sides[1] is None:
        raise FormulaError(f"An updated formula has one ~, as in '. ~ . + x', unlike {new!r}.")
    left = rewritten(sides[0] or DOT, lambda node: old.left if node == DOT else None)
    if DOT not in walk(sides[1]):
        return f"{deparse(left)} ~ {deparse(sides[1])}"
    before = without_double_bars(with_dot(old.right, old.dot), old.source)
    changes = without_double_bars(sides[1], new)
    _check_removals(before, changes, new)
    terms = expand(rewritten(changes, lambda node: Group((before,)) if node == DOT else None), new)
    labels = [":".join(_in_sum(terms.variables[text]) for text in term) for term in terms.terms]
    right = " + ".join([*labels, *terms.offsets]) or "1"
    return f"{deparse(left)} ~ {right}{'' if terms.intercept else ' - 1'}"


def _in_sum(variable: Node) -> str:
    return as_term(variable) if isinstance(variable, Chain | Unary) else deparse(variable)


def _check_removals(before: Node, changes: Node, source: str) -> None:
    """R ignores the removal of a term that is not there; for a bar that hides a mistake."""
    present = bars_within(before)
    for node in walk(changes):
        if not isinstance(node, Chain) or is_bar(node):
            continue
        for operator, operand in zip(node.operators, node.operands[1:], strict=True):
            for bar in bars_within(operand) if operator == "-" else ():
                if bar not in present:
                    known = ", ".join(map(as_term, present))
                    message = f"The model has no term {as_term(bar)} to remove. It has {known}."
                    raise error_at(source, bar.at, message)
