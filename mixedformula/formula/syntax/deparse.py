"""Conversion of a syntax tree to text as R writes it, for column names and printed formulas."""

import re

from mixedformula.formula.syntax.parser import ESCAPES, KEYWORDS, NAME
from mixedformula.formula.syntax.tree import (
    Chain,
    FunctionCall,
    Group,
    Keyword,
    Name,
    Node,
    Number,
    Text,
    Unary,
)

_PLAIN = re.compile(rf"_*{NAME}")
# The operators that R writes with no spaces around them.
_TIGHT = {"/", "^", ":", "%%", "%/%"}
# R starts a new line at the first chance after this many characters.
_CUTOFF = 60


def _quoted(text: str, quote: str) -> str:
    """Return text between two quote characters, with R's escapes."""
    text = text.replace("\\", "\\\\").replace(quote, f"\\{quote}")
    for letter, character in ESCAPES.items():
        text = text.replace(character, f"\\{letter}")
    return quote + text + quote


class _Writer:
    """A builder of an expression's lines of text, which it breaks after `cutoff` characters."""

    def __init__(self, cutoff: float) -> None:
        self.lines = [""]
        self.cutoff = cutoff
        self.indent = 0

    def put(self, text: str) -> None:
        """Append text to the current line."""
        self.lines[-1] += text

    def may_break(self, indented: bool = False) -> bool:
        """Start a new line if this one is full, and return whether the indent has been deepened.

        `indented` says that an earlier break in the same call has deepened it already.
        """
        if len(self.lines[-1]) <= self.cutoff:
            return indented
        if not indented:
            self.indent += 1
        # R indents by four spaces for each of the first four levels, and by two after that.
        self.lines.append(" " * (4 * min(self.indent, 4) + 2 * max(self.indent - 4, 0)))
        return True

    def write(self, node: Node) -> None:
        """Append the text of an expression."""
        match node:
            case Name(name):
                plain = _PLAIN.fullmatch(name) and name not in KEYWORDS
                self.put(name if plain else _quoted(name, "`"))
            case Number(_, text) | Keyword(text):
                self.put(text)
            case Text(value):
                self.put(_quoted(value, '"'))
            case Group((inner,)):
                self.put("(")
                self.write(inner)
                self.put(")")
            case Unary((inner,), operator):
                self.put(operator)
                self.write(inner)
            case Chain((first, *others), operators):
                self.write(first)
                for operator, operand in zip(operators, others, strict=True):
                    self.put(operator if operator in _TIGHT else f" {operator} ")
                    deeper = operator not in _TIGHT and self.may_break()
                    self.write(operand)
                    if deeper:
                        self.indent -= 1
            case FunctionCall(arguments, function, keywords):
                self.put(f"{function}(")
                deeper = False
                for k, (keyword, argument) in enumerate(zip(keywords, arguments, strict=True)):
                    if k:
                        self.put(", ")
                        deeper = self.may_break(deeper)
                    self.put(f"{keyword} = " if keyword else "")
                    self.write(argument)
                if deeper:
                    self.indent -= 1
                self.put(")")


def deparse(node: Node) -> str:
    """Return an expression's text on one line."""
    writer = _Writer(float("inf"))
    writer.write(node)
    return writer.lines[0]


def deparse_lines(node: Node) -> tuple[str, ...]:
    """Return an expression's text, broken into lines where R would break it."""
    writer = _Writer(_CUTOFF)
    writer.write(node)
    return tuple(writer.lines)


def plain_name(node: Node) -> str:
    """Return an expression's text, but without backticks if it is just a column's name."""
    return node.name if isinstance(node, Name) else deparse(node)
