"""The forms that describe a residual structure, such as "~ time | subject", as in nlme."""

from dataclasses import dataclass, replace

from mixedformula._arguments import shown
from mixedformula.errors import FormulaError
from mixedformula.formula.syntax.deparse import deparse
from mixedformula.formula.syntax.parser import parse_sides
from mixedformula.formula.syntax.terms import expand
from mixedformula.formula.syntax.tree import Chain, Compound, FunctionCall, Name, Node, bare, walk

FITTED_VALUES = FunctionCall((Name("."),), "fitted", (None,))


@dataclass(frozen=True)
class Form:
    """The variables of a residual structure.

    Attributes
    ----------
    text : str
        The form as it is printed.
    covariates : tuple of Node
        The variables before the bar. There are none for "~ 1".
    groups : tuple of Node
        The variables after the bar, whose combinations are the groups or strata.
    arms : tuple of Node
        The variables whose combinations each have their parameters, as only `mmrm` allows.
    """

    text: str
    covariates: tuple[Node, ...]
    groups: tuple[Node, ...]
    arms: tuple[Node, ...] = ()

    @property
    def uses_fitted_values(self) -> bool:
        """Whether the covariate is ``fitted(.)``, which stands for the model's fitted values."""
        return self.covariates == (FITTED_VALUES,)

    @property
    def variables(self) -> dict[str, Node]:
        """Every expression that the data must give a value for, by its text."""
        nodes = (*self.covariates, *self.groups, *self.arms)
        return {deparse(node): _without_positions(node) for node in nodes if node != FITTED_VALUES}


def _without_positions(node: Node) -> Node:
    """Return an expression that no error will point at, since it is not in the model's formula."""
    if isinstance(node, Compound):
        node = replace(node, operands=tuple(map(_without_positions, node.operands)))
    return replace(node, position=-1)


def parse_form(function: str, source: object) -> Form:
    """Parse "~ covariates | groups"; `function` is the structure's name, for errors."""
    usage = f"The form of {function}() is text with no left side, such as '~ time | subject'"
    if not isinstance(source, str):
        raise FormulaError(f"{usage}, not {shown(source)}.")
    *left, right = parse_sides(source)
    if left not in ([], [None]) or right is None:
        raise FormulaError(f"{usage}, unlike {source!r}.")
    right = bare(right)
    sides = [right]
    if isinstance(right, Chain) and right.operators[0] in ("|", "||"):
        if right.operators != ("|",):
            raise FormulaError(f"{usage}. It has one bar; for nested groups, write outer/inner.")
        sides = list(right.operands)
    before = expand(sides[0], source)
    if before.offsets or any(len(term) > 1 for term in before.terms):
        raise FormulaError(
            f"Before the bar of {source!r}, {function}() takes 1, or variables joined by +. "
            "For arithmetic, write it inside I()."
        )
    covariates = tuple(before.variables[text] for (text,) in before.terms)
    groups = tuple(expand(sides[1], source).variables.values()) if len(sides) > 1 else ()
    if len(sides) > 1 and not groups:
        raise FormulaError(f"After the bar of {source!r}, name the column that holds the groups.")
    form = Form(f"~{deparse(right)}", covariates, groups)
    others = groups if form.uses_fitted_values else (*covariates, *groups)
    if any(Name(".") in walk(node) for node in others):
        raise FormulaError(
            f"In {source!r}, a dot can stand only in fitted(.), alone before the bar of a variance "
            "function. Name a column instead."
        )
    return form
