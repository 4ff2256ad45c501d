"""A parser for the part of R that formulas use, with R's precedence."""

import re
from collections.abc import Iterator
from typing import NamedTuple, NoReturn

from mixedformula._arguments import described
from mixedformula._numbers import number_text
from mixedformula.errors import FormulaError
from mixedformula.formula.syntax.tree import (
    MOST_CHARACTERS,
    MOST_NESTING,
    Chain,
    FunctionCall,
    Group,
    Keyword,
    Name,
    Node,
    Number,
    Text,
    Unary,
    error_at,
)

NAME = r"(?:[^\W\d_]|\.(?![0-9]))[\w.]*"
KEYWORDS = {
    "TRUE": "TRUE",
    "True": "TRUE",
    "FALSE": "FALSE",
    "False": "FALSE",
    "NA": "NA",
    "NULL": "NULL",
}
_TOKEN = re.compile(
    rf"""(?P<space>\s+|\#[^\n]*)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?)
    |(?P<name>_*{NAME}(?:::{NAME})?)
    |(?P<quoted>`(?:[^`\\]|\\.)+`)
    |(?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<operator>%in%|%/%|%%|\*\*|\|\||&&|[<>=!]=|[-+*/^:~|&<>!=(),])""",
    re.VERBOSE | re.DOTALL,
)
ESCAPES = {"n": "\n", "t": "\t", "r": "\r"}
# R's infix operators, from the loosest to the tightest. The gaps are the levels of the prefixes.
_LEVELS = ["~", "| ||", "& &&", "", "== != < > <= >=", "+ -", "* /", "%in% %% %/%", ":", "", "^"]
PRECEDENCE = {operator: k + 1 for k, level in enumerate(_LEVELS) for operator in level.split()}
PREFIX = {"!": 4, "-": 10, "+": 10}
# Parsing at this precedence takes every operator but the tilde.
_ABOVE_TILDE = PRECEDENCE["~"] + 1
# Every walk over the tree recurses, so its depth must stay well below Python's limit.
_DEEPEST = 2 * MOST_NESTING + 10
_HINTS = {
    "$": "Name the column alone, and pass its data frame as data.",
    "[": "Indexing is not supported: use subset=, or c(...) for a list of values.",
    "%": "The operators with a percent sign are %in%, %% and %/%.",
    '"': "This quote is not closed.",
    "'": "This quote is not closed.",
    "`": "This backtick is not closed, or the name is empty.",
}


class Token(NamedTuple):
    """A name, number, string or operator of a formula, with its position in the text."""

    kind: str
    text: str
    position: int


def _tokens(source: str) -> Iterator[Token]:
    """Yield a formula's tokens without spaces and comments, and then one of the kind "end"."""
    position = 0
    while position < len(source):
        match = _TOKEN.match(source, position)
        if match is None:
            hint = _HINTS.get(
                source[position], "Retype it, or put backticks around a name that has it."
            )
            raise error_at(
                source, position, f"Unexpected {source[position]!r} in the formula. {hint}"
            )
        if match.lastgroup != "space":
            yield Token(str(match.lastgroup), "^" if match[0] == "**" else match[0], position)
        position = match.end()
    yield Token("end", "", len(source))


def _unquoted(text: str) -> str:
    """Return a string or a name in backticks without its quotes, and with escapes resolved."""
    return re.sub(
        r"\\(.)", lambda match: ESCAPES.get(match[1], match[1]), text[1:-1], flags=re.DOTALL
    )


def _number(token: Token) -> Number:
    """Return the node for a numeric token."""
    digits = token.text.rstrip("L")
    value = float(digits)
    if digits.isdigit() and 2**53 <= value < 1e40:  # an id, which a double would change
        return Number(int(digits[-41:]), str(int(digits[-41:])), position=token.position)
    text = number_text(value)
    return Number(value, "1e999" if text == "Inf" else text, position=token.position)


class _Parser:
    """A recursive-descent parser that handles infix operators by precedence climbing."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.tokens = list(_tokens(source))
        self.next = 0  # the index of the next token
        self.nesting = 0  # the depth of parentheses, arguments, prefixes and exponents
        self.calls = 0  # the depth of the recursion

    def peek(self, ahead: int = 0) -> str:
        """Return the next token's text (or a later one's) if it is an operator, or else ""."""
        token = self.tokens[min(self.next + ahead, len(self.tokens) - 1)]
        return token.text if token.kind == "operator" else ""

    def take(self) -> Token:
        """Return the next token and move past it."""
        self.next += 1
        return self.tokens[self.next - 1]

    def fail(self, expected: str) -> NoReturn:
        """Raise FormulaError that says what was expected in place of the next token."""
        token = self.tokens[self.next]
        actual = "the end of the formula" if token.kind == "end" else repr(token.text[:40])
        hint = ""
        if token.kind in ("name", "number") and self.tokens[self.next - 1].kind != "operator":
            hint = " Join terms with +, and put backticks around a name with spaces."
        raise error_at(
            self.source, token.position, f"Expected {expected}, but found {actual}.{hint}"
        )

    def too_deep(self, position: int) -> FormulaError:
        """Return the error for a formula that is nested too deeply."""
        message = f"The formula is nested beyond the limit of {MOST_NESTING} levels. Flatten it."
        return error_at(self.source, position, message)

    def expression(self, weakest: int) -> Node:
        """Parse operands joined by operators whose precedence is at least `weakest`."""
        self.calls += 1
        if self.calls > _DEEPEST:
            raise self.too_deep(self.tokens[self.next].position)
        node = self.operand()
        while (level := PRECEDENCE.get(self.peek(), 0)) >= weakest:
            operands = [node]
            operators = []
            position = self.tokens[self.next].position
            while PRECEDENCE.get(self.peek()) == level:
                operators.append(self.take().text)
                # A power binds from the right, and its exponent may have a sign.
                power = operators[-1] == "^"
                operands.append(self.nested(level - 1) if power else self.expression(level + 1))
            node = Chain(tuple(operands), tuple(operators), position=position)
        self.calls -= 1
        return node

    def nested(self, weakest: int) -> Node:
        """Parse an expression that counts as one more level of nesting."""
        self.nesting += 1
        if self.nesting > MOST_NESTING:
            raise self.too_deep(self.tokens[self.next - 1].position)
        node = self.expression(weakest)
        self.nesting -= 1
        return node

    def operand(self) -> Node:
        """Parse a literal, a name, a call, a prefix operation or an expression in parentheses."""
        token = self.tokens[self.next]
        if token.kind == "end" or (token.kind == "operator" and token.text not in "(!-+"):
            self.fail("a name, a number or '('")
        self.take()
        if token.kind == "number":
            return _number(token)
        if token.kind == "text":
            return Text(_unquoted(token.text), position=token.position)
        if token.text in PREFIX:
            return Unary((self.nested(PREFIX[token.text]),), token.text, position=token.position)
        if token.text == "(":
            inner = self.nested(_ABOVE_TILDE)
            self.close("')'")
            return Group((inner,), position=token.position)
        if token.kind == "name" and self.peek() == "(":
            return self.call(token)
        if token.text in KEYWORDS:
            return Keyword(KEYWORDS[token.text], position=token.position)
        return Name(
            _unquoted(token.text) if token.kind == "quoted" else token.text, position=token.position
        )

    def call(self, function: Token) -> Node:
        """Parse the parenthesized arguments that follow a function's name."""
        self.take()
        arguments: list[Node] = []
        keywords: list[str | None] = []
        while self.peek() != ")" or arguments:
            keyword = None
            if self.tokens[self.next].kind == "name" and self.peek(1) == "=":
                keyword = self.take().text
                self.take()
            keywords.append(keyword)
            arguments.append(self.nested(_ABOVE_TILDE))
            if self.peek() != ",":
                break
            self.take()
        self.close("',' or ')'")
        return FunctionCall(
            tuple(arguments), function.text, tuple(keywords), position=function.position
        )

    def close(self, expected: str) -> None:
        """Move past a closing parenthesis, or raise FormulaError if it is not next."""
        if self.peek() != ")":
            self.fail(expected)
        self.take()


def parse_sides(source: str) -> list[Node | None]:
    """Parse a formula into the expressions between its tildes; a missing left side is None."""
    if not isinstance(source, str):
        raise FormulaError(
            f"The formula must be text, such as 'y ~ x + (1 | g)', not {described(source)}."
        )
    if len(source) > MOST_CHARACTERS:
        raise FormulaError(
            f"The formula has {len(source):,} characters, beyond the limit of "
            f"{MOST_CHARACTERS:,}. Use shorter names, or '.' for all other columns."
        )
    parser = _Parser(source)
    sides = [None if parser.peek() == "~" else parser.expression(_ABOVE_TILDE)]
    while parser.peek() == "~":
        parser.take()
        sides.append(parser.expression(_ABOVE_TILDE))
    if parser.tokens[parser.next].kind != "end":
        parser.fail("an operator or the end of the formula")
    # Operators of falling precedence deepen the tree without recursion, so measure its depth too.
    layer = [side for side in sides if side is not None]
    for _ in range(_DEEPEST):
        layer = [child for node in layer for child in node.children]
        if not layer:
            return sides
    raise parser.too_deep(layer[0].position)
