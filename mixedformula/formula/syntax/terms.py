"""The algebra of terms: + - : * / ^ and %in% (Wilkinson and Rogers 1973), in R's order."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from operator import or_

from mixedformula.errors import FormulaError
from mixedformula.formula.syntax.deparse import deparse
from mixedformula.formula.syntax.tree import (
    MOST_TERMS,
    Chain,
    FunctionCall,
    Group,
    Keyword,
    Node,
    Number,
    Text,
    Unary,
    bare,
    error_at,
)

_ALGEBRA = {"+", "-", ":", "*", "/", "^", "%in%"}
# Products that may be formed while expanding, which bounds the time that a refusal takes.
_MOST_WORK = 200 * MOST_TERMS


@dataclass(frozen=True)
class Terms:
    """The right-hand side of a formula, expanded into a list of terms.

    Attributes
    ----------
    variables : dict
        Each expression by its text, in order of first appearance, even if it was removed.
    terms : tuple of tuple of str
        The variables of each term, lowest order first.
    offsets : tuple of str
        The variables that are offsets.
    """

    variables: dict[str, Node]
    terms: tuple[tuple[str, ...], ...]
    intercept: bool
    offsets: tuple[str, ...]

    @property
    def labels(self) -> list[str]:
        """The name that R gives each term, such as "a:b"."""
        return [":".join(term) for term in self.terms]


def is_algebra(node: Node) -> bool:
    """Return whether a node combines terms, as + and : do, rather than being a variable."""
    if isinstance(node, Chain):
        return any(operator in _ALGEBRA for operator in node.operators)
    return isinstance(node, Group) or (isinstance(node, Unary) and node.operator != "!")


class _Expander:
    """The state of one expansion. A term is an int with one bit for each of its variables."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.intercept = True
        self.work = 0  # the number of products formed so far
        self.variables: dict[str, Node] = {}
        self.bits: dict[str, int] = {}

    def expand(self, node: Node, adding: bool) -> list[int]:
        """Return an expression's terms, and note its variables and any intercept.

        `adding` is false under a minus sign, where 1 removes the intercept and 0 restores it.
        """
        match node:
            case Group((inner,)) | Unary((inner,), "+"):
                return self.expand(inner, adding)
            case Unary((inner,), "-"):
                self.expand(inner, not adding)
                return []
            case Number(value) if value in (0, 1):
                self.intercept = bool(value) == adding
                return []
            case Number() | Text() | Keyword():
                raise error_at(
                    self.source,
                    node.position,
                    f"{deparse(node)} is not a term. Put arithmetic inside I(), as in I(2 * x), "
                    "and backticks rather than quotes around an unusual column name.",
                )
            case Chain((base, exponent), ("^",)):
                return self.power(self.expand(base, adding), bare(exponent))
            case Chain((first, *others), operators) if is_algebra(node):
                terms = self.expand(first, adding)
                for operator, operand in zip(operators, others, strict=True):
                    right = self.expand(operand, adding != (operator == "-"))
                    terms = self.combine(operator, terms, right, node)
                return self.limited(terms, node)
        text = deparse(node)
        self.variables.setdefault(text, node)
        return [self.bits.setdefault(text, 1 << len(self.bits))]

    def combine(self, operator: str, left: list[int], right: list[int], node: Node) -> list[int]:
        """Return the terms that one operator makes of the terms on its two sides."""
        if operator == "+":
            # Duplicates can wait, which keeps a long sum quick.
            return left + right if len(left) < MOST_TERMS else self.limited(left + right, node)
        if operator == "-":
            removed = set(right)
            return [term for term in left if term not in removed]
        if operator == "%in%":
            within = reduce(or_, right, 0)
            return self.limited([term | within for term in left], node)
        if operator == "/":
            outer = reduce(or_, left, 0)
            return self.limited(left + [term | outer for term in right], node) if left else []
        if operator not in (":", "*"):
            message = f"{operator} does not combine terms. Put arithmetic inside I()."
            raise error_at(self.source, node.position, message)
        products = self.products(left, right, node)
        if operator == ":" or not left:
            return products
        return self.limited(left + right + products, node)

    def products(self, left: list[int], right: list[int], node: Node) -> list[int]:
        """Return the interaction of each term on the left with each term on the right."""
        self.work += len(left) * len(right)
        if self.work > _MOST_WORK:
            raise self.too_many_terms(node)
        return self.limited((a | b for a in left for b in right), node)

    def power(self, base: list[int], exponent: Node) -> list[int]:
        """Return the terms in `base` and their interactions up to the order `exponent`."""
        if not (isinstance(exponent, Number) and exponent.value >= 1 and exponent.value % 1 == 0):
            message = "A power of terms must be a whole number. For arithmetic, write I(x^0.5)."
            raise error_at(self.source, exponent.position, message)
        terms = base
        for _ in range(int(min(exponent.value, len(base) + 1)) - 1):
            terms = self.products(base, terms, exponent)
        return terms

    def limited(self, terms: Iterable[int], node: Node) -> list[int]:
        """Return the distinct terms in order, or raise FormulaError if there are too many."""
        unique: dict[int, None] = {}
        for term in terms:
            unique[term] = None
            if len(unique) > MOST_TERMS:
                raise self.too_many_terms(node)
        return list(unique)

    def too_many_terms(self, node: Node) -> FormulaError:
        """Return the error for an expression that expands beyond the limit on terms."""
        message = f"The formula expands beyond the limit of {MOST_TERMS:,} terms. Simplify it."
        return error_at(self.source, node.position, message)


def expand(node: Node, source: str) -> Terms:
    """Expand a formula's right-hand side into terms; `source` is the text that errors quote."""
    expander = _Expander(source)
    bit_sets = sorted(expander.expand(node, True), key=int.bit_count)
    names = list(expander.variables)
    terms = [tuple(names[k] for k in _set_bits(term)) for term in bit_sets]
    offsets = {
        text
        for text, variable in expander.variables.items()
        if isinstance(variable, FunctionCall) and variable.function == "offset"
    }
    for term in terms:
        if len(term) > 1 and (interacting := offsets.intersection(term)):
            text = next(iter(interacting))
            message = f"An offset cannot be part of an interaction. Add it alone: + {text}."
            raise error_at(source, expander.variables[text].position, message)
    kept = tuple(term for term in terms if term[0] not in offsets)
    added = tuple(term[0] for term in terms if term[0] in offsets)
    return Terms(expander.variables, kept, expander.intercept, added)


def _set_bits(bits: int) -> list[int]:
    """Return the positions of the bits that are 1, in increasing order."""
    positions = []
    while bits:
        positions.append(bits.bit_length() - 1)
        bits ^= 1 << positions[-1]
    return positions[::-1]
