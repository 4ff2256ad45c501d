"""From a tree back to text, as R writes it: the names of columns and the printed formula."""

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
_TIGHT = {"/", "^", ":", "%%", "%/%"}
# R starts a new line at the first chance after this many characters.
_CUTOFF = 60


def _quoted(text: str, quote: str) -> str:
    text = text.replace("\\", "\\\\").replace(quote, f"\\{quote}")
    for letter, character in ESCAPES.items():
        text = text.replace(character, f"\\{letter}")
    return quote + text + quote


class _Writer:
    def __init__(self, cutoff: float) -> None:
        self.lines, self.cutoff, self.indent = [""], cutoff, 0

    def put(self, text: str) -> None:
        self.lines[-1] += text

    def may_break(self, already: bool = False) -> bool:
        """Start a new line if this one is full; return whether the indent is now deeper."""
        if len(self.lines[-1]) <= self.cutoff:
            return already
        self.indent += not already
        self.lines.append(" " * (4 * min(self.indent, 4) + 2 * max(self.indent - 4, 0)))
        return True

    def write(self, node: Node) -> None:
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
                    self.indent -= deeper
            case FunctionCall(arguments, function, keywords):
                self.put(f"{function}(")
                deeper = False
                for k, (keyword, argument) in enumerate(zip(keywords, arguments, strict=True)):
                    if k:
                        self.put(", ")
                        deeper = self.may_break(deeper)
                    self.put(f"{keyword} = " if keyword else "")
                    self.write(argument)
                self.indent -= deeper
                self.put(")")


def deparse(node: Node) -> str:
    """The text on one line."""
    writer = _Writer(float("inf"))
    writer.write(node)
    return writer.lines[0]


def deparse_lines(node: Node) -> tuple[str, ...]:
    """The text, broken where R breaks it."""
    writer = _Writer(_CUTOFF)
    writer.write(node)
    return tuple(writer.lines)


def plain_name(node: Node) -> str:
    """The text, but a lone column's name without backticks."""
    return node.name if isinstance(node, Name) else deparse(node)
