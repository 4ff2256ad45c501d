"""Random-effects terms: finding them in a formula, and expanding || and nested factors."""

from dataclasses import dataclass

from mixedformula.covariance import DEFAULT_STRUCTURE, STRUCTURES, Structure, structure_class
from mixedformula.formula.syntax.deparse import deparse, plain_name
from mixedformula.formula.syntax.terms import Terms, expand, is_algebra
from mixedformula.formula.syntax.tree import (
    MOST_TERMS,
    Chain,
    FunctionCall,
    Group,
    Keyword,
    Name,
    Node,
    Number,
    Unary,
    bare,
    error_at,
    joined,
    walk,
)

_ELSEWHERE = {"homcs", "homdiag", "hetar1", "toep", "homtoep", "ou", "exp", "gau", "mat", "rr"}
ZERO, ONE = Number(0.0, "0"), Number(1.0, "1")


@dataclass(frozen=True)
class Bar:
    """One term for one grouping factor, which is the interaction of `factors`.

    `split` marks a term that came from a double bar.
    """

    text: str
    effects: Terms
    factors: tuple[Node, ...]
    structure: str
    hom: bool
    split: bool

    @property
    def structure_class(self) -> type[Structure]:
        """The class of the term's covariance structure, which answers for its properties."""
        return structure_class(self.structure)

    @property
    def group(self) -> str:
        """The grouping factor's name."""
        return plain_name(joined(":", list(self.factors)))


def is_bar(node: Node) -> bool:
    """Whether a node is a random-effects term, with or without a structure around it."""
    if isinstance(node, FunctionCall) and node.function in STRUCTURES and node.operands:
        node = bare(node.operands[0])
    return isinstance(node, Chain) and node.operators[0] in ("|", "||")


def check_structures(node: Node, source: str) -> None:
    """Refuse a structure that only glmmTMB has, which would be taken for an unknown function."""
    for call in (own for own in walk(node) if isinstance(own, FunctionCall) and own.operands):
        inner = call.operands[0]
        if call.function in _ELSEWHERE and is_bar(inner):
            message = f"{call.function}() is not among the covariance structures, which are "
            raise error_at(
                source, call.at, f"{message}{', '.join(STRUCTURES)}. For one SD, add hom = TRUE."
            )


def bars_within(node: Node) -> list[Node]:
    """The bars that the algebra of terms reaches; one inside a function is a logical or."""
    found, waiting = [], [node]
    while waiting:
        node = waiting.pop()
        if is_bar(node):
            found.append(node)
        elif is_algebra(node):
            waiting.extend(reversed(node.children))
    return found


def separate(node: Node, source: str, bars: list[Node]) -> Node | None:
    """What is left of a sum when its bars are moved to `bars`."""
    if is_bar(node):
        bars.append(node)
        return None
    inside = bars_within(node)
    if not inside:
        return node
    if isinstance(node, Group) or (isinstance(node, Unary) and node.operator == "+"):
        inner = separate(node.children[0], source, bars)
        return inner and Group((inner,))
    if not (isinstance(node, Chain) and node.operators[0] in "+-"):
        raise _misplaced(node, inside[0], source)
    kept: list[tuple[str, Node]] = []
    for operator, operand in zip(("+", *node.operators), node.operands, strict=True):
        if operator == "-" and (removed := bars_within(operand)):
            message = "A random-effects term cannot be subtracted. Leave it out, or use update()."
            raise error_at(source, removed[0].at, message)
        if (rest := separate(operand, source, bars)) is not None:
            kept.append((operator, rest))
    if not kept:
        return None
    first = kept[0][1] if kept[0][0] == "+" else Unary((kept[0][1],), "-")
    signs, others = tuple(sign for sign, _ in kept[1:]), (operand for _, operand in kept[1:])
    return Chain((first, *others), signs) if signs else first


def _misplaced(node: Node, bar: Node, source: str) -> Exception:
    other = next((deparse(child) for child in node.children if not bars_within(child)), "x")
    group = deparse(bar.operands[-1]) if isinstance(bar, Chain) else "g"
    return error_at(
        source,
        node.at,
        "A random-effects term can only be added to the formula. You probably mean "
        f"{other} + {as_term(bar)}, or {other} + ({other} | {group}) for a slope that varies.",
    )


def as_term(bar: Node) -> str:
    """A bar's text, with the parentheses that it needs in a sum."""
    return deparse(bar) if isinstance(bar, FunctionCall) else f"({deparse(bar)})"


def _sides(bar: Node, source: str) -> tuple[Node, Node]:
    assert isinstance(bar, Chain)
    if len(bar.operands) > 2 or any(bars_within(side) for side in bar.operands):
        message = "A random-effects term has one bar. For nested groups, write (1 | outer/inner)."
        raise error_at(source, bar.at, message)
    return bar.operands[0], bar.operands[1]


def single_bars(bar: Node, source: str) -> list[Node]:
    """(x || g) as (1 | g) and (0 + x | g); any other bar as it is."""
    if not (isinstance(bar, Chain) and bar.operators[0] == "||"):
        return [bar]
    left, group = _sides(bar, source)
    effects = _effects(left, source)
    lefts: list[Node] = [ONE] * effects.intercept
    for term in effects.terms:
        variables = [effects.variables[text] for text in term]
        safe = [Group((v,)) if isinstance(v, Chain | Unary) else v for v in variables]
        lefts.append(joined("+", [ZERO, joined(":", safe)]))
    return [Chain((left, group), ("|",), at=bar.at) for left in lefts]


def _effects(left: Node, source: str) -> Terms:
    effects = expand(left, source)
    if effects.offsets:
        raise error_at(source, left.at, "An offset cannot be random. Move it out of the bar.")
    if not (effects.terms or effects.intercept):
        message = "This random-effects term has no effects. For an intercept, write (1 | g)."
        raise error_at(source, left.at, message)
    return effects


def _structure(call: FunctionCall, source: str) -> tuple[str, bool]:
    name = call.function
    takes_hom, hom = STRUCTURES[name].takes_hom, STRUCTURES[name].default_hom
    for keyword, value in zip(call.keywords[1:], call.operands[1:], strict=True):
        word = value.word if isinstance(value, Keyword) else plain_name(value)
        if not takes_hom or keyword != "hom" or word not in ("TRUE", "FALSE", "T", "F"):
            takes = "the term, and hom = TRUE or hom = FALSE" if takes_hom else "the term alone"
            raise error_at(source, value.at, f"{name}() takes {takes}.")
        hom = word[0] == "T"
    return name, hom


def _groupings(node: Node, source: str) -> list[tuple[Node, ...]]:
    """g/h is h:g and then g; other operators expand as they do among fixed effects."""
    node = bare(node)
    if isinstance(node, Chain) and set(node.operators) == {"/"}:
        found = _groupings(node.operands[0], source)
        for operand in node.operands[1:]:
            outer = [factor for grouping in found for factor in grouping]
            inner = _groupings(operand, source)
            found = [tuple(dict.fromkeys([*own, *outer])) for own in inner] + found
            if sum(map(len, found)) > MOST_TERMS:
                raise error_at(
                    source, node.at, f"This nesting is beyond the limit of {MOST_TERMS:,} terms."
                )
        return found
    terms = expand(node, source)
    if not terms.terms or terms.offsets or Name(".") in terms.variables.values():
        raise error_at(source, node.at, "After the bar, name the column that holds the groups.")
    return [tuple(terms.variables[text] for text in term) for term in terms.terms]


def read_bar(node: Node, source: str) -> list[Bar]:
    """The terms that one typed bar stands for."""
    structure, hom, bar = DEFAULT_STRUCTURE, False, node
    if isinstance(node, FunctionCall):
        (structure, hom), bar = _structure(node, source), bare(node.operands[0])
        if isinstance(bar, Chain) and bar.operators[0] == "||":
            raise error_at(source, bar.at, f"Use a single bar inside {structure}().")
    found = []
    for single in single_bars(bar, source):
        left, right = _sides(single, source)
        effects = _effects(left, source)
        for factors in _groupings(right, source):
            text = f"{deparse(left)} | {deparse(joined(':', list(factors)))}"
            text = f"{structure}({text})" if isinstance(node, FunctionCall) else f"({text})"
            found.append(Bar(text, effects, factors, structure, hom, single is not bar))
            if len(found) > MOST_TERMS:
                raise error_at(
                    source, node.at, f"This is beyond the limit of {MOST_TERMS:,} terms."
                )
    return found
