"""The syntax tree of a formula. Equality ignores where a node stood in the text."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

from mixedformula.errors import FormulaError

# Limits on a formula, far beyond any real model, so that a runaway one is refused quickly and does
# not exhaust the memory or Python's stack.
MOST_CHARACTERS = 20_000
MOST_NESTING = 100
MOST_TERMS = 10_000


@dataclass(frozen=True)
class Node:
    """An expression. `position` is its index in the formula's text, or -1 if it was not typed."""

    position: int = field(default=-1, compare=False, kw_only=True)

    @property
    def children(self) -> tuple["Node", ...]:
        """The expressions directly inside this one."""
        return ()


@dataclass(frozen=True)
class Name(Node):
    """The name of a column, or of a constant such as pi."""

    name: str


@dataclass(frozen=True)
class Number(Node):
    """A number and the text that R writes for it. An integer too long for a double is an int."""

    value: float = field(compare=False)
    text: str


@dataclass(frozen=True)
class Text(Node):
    """A quoted string."""

    value: str


@dataclass(frozen=True)
class Keyword(Node):
    """One of R's reserved words TRUE, FALSE, NA and NULL."""

    word: str


@dataclass(frozen=True)
class Compound(Node):
    """An expression with others inside it."""

    operands: tuple[Node, ...]

    @property
    def children(self) -> tuple[Node, ...]:
        """The expressions directly inside this one, which are its operands."""
        return self.operands


@dataclass(frozen=True)
class Group(Compound):
    """One expression in parentheses."""


@dataclass(frozen=True)
class Unary(Compound):
    """One expression after -, + or !."""

    operator: str


@dataclass(frozen=True)
class Chain(Compound):
    """Operands joined from the left by operators of one precedence.

    It is flat, so that a sum of thousands of terms is no deeper than a sum of two.
    """

    operators: tuple[str, ...]


@dataclass(frozen=True)
class FunctionCall(Compound):
    """A call of a function. The operands are its arguments, and each has a keyword or None."""

    function: str
    keywords: tuple[str | None, ...]


def joined(operator: str, operands: list[Node]) -> Node:
    """Return the operands joined by one operator; a single operand is returned as it is."""
    if len(operands) == 1:
        return operands[0]
    return Chain(tuple(operands), (operator,) * (len(operands) - 1))


def bare(node: Node) -> Node:
    """Return an expression without its outer parentheses."""
    while isinstance(node, Group):
        node = node.operands[0]
    return node


def walk(node: Node) -> Iterator[Node]:
    """Yield a node and then all the nodes inside it, from left to right."""
    waiting = [node]
    while waiting:
        node = waiting.pop()
        yield node
        waiting.extend(reversed(node.children))


def rewritten(node: Node, rule: Callable[[Node], Node | None]) -> Node:
    """Return a tree in which `rule` has replaced nodes, working from the outside in.

    `rule` returns a node's replacement, which is not searched further, or None to keep the node and
    search inside it.
    """
    if (replacement := rule(node)) is not None:
        return replacement
    if isinstance(node, Compound):
        return replace(node, operands=tuple([rewritten(child, rule) for child in node.operands]))
    return node


def pointing(source: str, position: int) -> str:
    """Return two lines for a message: the text around a position, and a caret under it.

    The result is empty if the position is not in the text.
    """
    if not 0 <= position <= len(source):
        return ""
    start, stop = max(position - 50, 0), position + 30
    before = ("..." if start > 0 else "") + source[start:position]
    after = source[position:stop] + ("..." if stop < len(source) else "")
    line = "".join(character if character.isprintable() else " " for character in before + after)
    return f"\n    {line}\n    {' ' * len(before)}^"


def error_at(source: str, position: int, message: str) -> FormulaError:
    """Return a FormulaError whose message points at a position in the formula's text."""
    return FormulaError(message + pointing(source, position))
