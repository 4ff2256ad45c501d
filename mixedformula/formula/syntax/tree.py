"""The syntax tree of a formula. Equality ignores where a node stood in the text."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

from mixedformula.errors import FormulaError

MOST_CHARACTERS, MOST_NESTING, MOST_TERMS = 20_000, 100, 10_000


@dataclass(frozen=True)
class Node:
    """Any expression; `at` is its place in the text, or -1 if it was not typed."""

    at: int = field(default=-1, compare=False, kw_only=True)

    @property
    def children(self) -> tuple["Node", ...]:
        """The expressions directly inside this one."""
        return ()


@dataclass(frozen=True)
class Name(Node):
    """A column, or a constant such as pi."""

    name: str


@dataclass(frozen=True)
class Number(Node):
    """A number, with the text that R writes for it; a whole one is an exact int."""

    value: float = field(compare=False)
    text: str


@dataclass(frozen=True)
class Text(Node):
    """A quoted string."""

    value: str


@dataclass(frozen=True)
class Keyword(Node):
    """TRUE, FALSE, NA or NULL."""

    word: str


@dataclass(frozen=True)
class Compound(Node):
    """An expression with others inside it."""

    operands: tuple[Node, ...]

    @property
    def children(self) -> tuple[Node, ...]:
        """The operands."""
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
    """A function's arguments, each with its keyword or None."""

    function: str
    keywords: tuple[str | None, ...]


def joined(operator: str, operands: list[Node]) -> Node:
    """Operands joined by one operator."""
    if len(operands) == 1:
        return operands[0]
    return Chain(tuple(operands), (operator,) * (len(operands) - 1))


def bare(node: Node) -> Node:
    """Without its outer parentheses."""
    while isinstance(node, Group):
        node = node.operands[0]
    return node


def walk(node: Node) -> Iterator[Node]:
    """A node and all that are inside it, from left to right."""
    waiting = [node]
    while waiting:
        node = waiting.pop()
        yield node
        waiting.extend(reversed(node.children))


def rewritten(node: Node, rule: Callable[[Node], Node | None]) -> Node:
    """The tree with each outermost node for which `rule` gives one replaced."""
    if (found := rule(node)) is not None:
        return found
    if isinstance(node, Compound):
        return replace(node, operands=tuple([rewritten(child, rule) for child in node.operands]))
    return node


def pointing(source: str, at: int) -> str:
    """The text around a place, with a caret under it."""
    if not 0 <= at <= len(source):
        return ""
    start, stop = max(at - 50, 0), at + 30
    before = "..." * (start > 0) + source[start:at]
    line = before + source[at:stop] + "..." * (stop < len(source))
    return (
        "\n    "
        + "".join(c if c.isprintable() else " " for c in line)
        + f"\n    {' ' * len(before)}^"
    )


def error_at(source: str, at: int, message: str) -> FormulaError:
    """An error that points at a place in a formula."""
    return FormulaError(message + pointing(source, at))
