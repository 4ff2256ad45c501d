"""The three-part formula of a nonlinear model, and its design.

Its last part is read as a linear formula in which each parameter is a column of ones. So every
column of X and Z belongs to one parameter, and adds to that parameter's value in each row.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mixedformula._types import Floats, Ints
from mixedformula.errors import DataError, FormulaError
from mixedformula.formula.data import DataTable, snapshot
from mixedformula.formula.data.values import Numbers, Value
from mixedformula.formula.design import Design, assemble_design, checked_functions
from mixedformula.formula.evaluation.evaluator import CONSTANTS, builtin_name
from mixedformula.formula.frame import Frame
from mixedformula.formula.matrix import Blueprint
from mixedformula.formula.syntax.bars import ONE, Bar, read_bar, separate
from mixedformula.formula.syntax.deparse import deparse
from mixedformula.formula.syntax.model_formula import DOT, Formula
from mixedformula.formula.syntax.parser import parse_sides
from mixedformula.formula.syntax.terms import Terms, expand
from mixedformula.formula.syntax.tree import (
    Chain,
    FunctionCall,
    Name,
    Node,
    bare,
    error_at,
    joined,
    rewritten,
    walk,
)
from mixedformula.formula.syntax.update import update_formula
from mixedformula.models.nonlinear.curves import CURVES
from mixedformula.models.nonlinear.mean import Mean, covariates_in, curve_arguments

_EXAMPLE = "y ~ SSlogis(x, Asym, xmid, scal) ~ (Asym | group)"


@dataclass(frozen=True, eq=False)
class NonlinearFormula(Formula):
    """It also has the `middle`, its `parameters`, and the names of the user's functions."""

    middle: Node
    parameters: tuple[str, ...]
    users: tuple[str, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return parse_nonlinear, (self.source, self.parameters, self.users)

    @cached_property
    def covariates(self) -> dict[str, Node]:
        """The parts of the middle that are data."""
        found = covariates_in(self.middle, self.parameters, self.users, self.source)
        return {deparse(node): node for node in found}

    @cached_property
    def variables(self) -> dict[str, Node]:
        """Those too."""
        return super().variables | self.covariates

    @cached_property
    def _shown(self) -> Node:
        return Chain((self.left, self.middle, self.right), ("~", "~"))

    def read_bar(self, node: Node, source: str) -> list[Bar]:
        """A parameter in a bar brings no intercept."""
        found = []
        for bar in read_bar(node, source):
            if bar.effects.terms or not bar.split:
                text = bar.text.replace("(0 + ", "(", 1)
                found.append(replace(bar, text=text, effects=self.by_parameter(bar.effects, text)))
        return found

    def by_parameter(self, terms: Terms, text: str) -> Terms:
        """Check that each term has one parameter, and make that a column of ones."""
        own = {deparse(Name(name)) for name in self.parameters}
        inside = (
            node for k, tree in terms.variables.items() if k not in own for node in walk(tree)
        )
        hidden = any(isinstance(node, Name) and node.name in self.parameters for node in inside)
        odd = [":".join(term) for term in terms.terms if len(own.intersection(term)) != 1]
        if odd or hidden or terms.offsets or not terms.terms:
            first = self.parameters[0]
            raise FormulaError(
                f"After the second ~, each term is a parameter ({', '.join(self.parameters)}), "
                f"or one times columns of the data, as in {first}:x + ({first} | group). "
                f"Change {odd[0] if odd else text}."
            )
        variables = {k: ONE if k in own else node for k, node in terms.variables.items()}
        return replace(terms, variables=variables, intercept=False)

    def owners(self, blueprint: Blueprint) -> Ints:
        """The parameter to which each column belongs."""
        own = [deparse(Name(name)) for name in self.parameters]
        terms = blueprint.terms.terms
        return np.array(
            [next(own.index(t) for t in terms[k - 1] if t in own) for k in blueprint.assign]
        )

    def updated(self, new: str) -> str:
        """The text of a formula in which a dot stands for that part of this one."""
        left, middle, right = _three_parts(new, ". ~ . ~ . + (xmid | group)")
        extra = [
            label
            for term, label in zip(self.fixed.terms, self.fixed.labels, strict=True)
            if term[1:]
        ]
        old = parse_sides("~ " + " + ".join([*extra, *(bar.text for bar in self.bars)]))[-1]
        assert old is not None
        text = update_formula(replace(self, right=old), f"{deparse(left)} ~ {deparse(right)}")
        middle = self.middle if middle == DOT else rewritten(middle, self._group)
        return text.replace(" ~ ", f" ~ {deparse(middle)} ~ ", 1)

    def _group(self, node: Node) -> Node | None:
        return parse_sides(f"~ ({deparse(self.middle)})")[-1] if node == DOT else None


def _three_parts(source: str, example: str = _EXAMPLE) -> tuple[Node, Node, Node]:
    match parse_sides(source):
        case [Node() as left, Node() as middle, Node() as right]:
            return left, middle, right
    raise FormulaError(f"A nonlinear formula has three parts, as in {example}, unlike {source!r}.")


def parse_nonlinear(
    source: str, parameters: tuple[str, ...], users: tuple[str, ...]
) -> NonlinearFormula:
    """Every parameter has a fixed effect, whether or not the last part names it."""
    left, middle, right = _three_parts(source)
    typed: list[Node] = []
    rest = separate(right, source, typed)
    if not typed:
        raise FormulaError(f"The formula has no random-effects term. Add one, as in {_EXAMPLE}.")
    fixed = expand(joined("+", [*map(Name, parameters), *filter(None, [rest])]), source)
    formula = NonlinearFormula(source, (), left, right, fixed, (), middle, parameters, users)
    bars = tuple(bar for node in typed for bar in formula.read_bar(node, source))
    return replace(formula, fixed=formula.by_parameter(fixed, deparse(right)), bars=bars)


def self_started(middle: Node, users: Collection[str], source: str) -> list[str]:
    """The parameters of a self-starting curve that stands alone, with a name for each."""
    call = bare(middle)
    if (
        not isinstance(call, FunctionCall)
        or call.function in users
        or builtin_name(call.function) not in CURVES
    ):
        return []
    inputs = CURVES[builtin_name(call.function)].inputs
    given = list(map(bare, curve_arguments(call, source).values()))
    names = [own.name for own in given[inputs:] if isinstance(own, Name)]
    in_data = any(Name(name) in walk(own) for name in names for own in given[:inputs])
    return names if len(set(names)) == len(given) - inputs and not in_data else []


def _parameters(
    source: str, table: DataTable, started: Collection[str], users: Collection[str]
) -> tuple[str, ...]:
    middle = _three_parts(source)[1]
    nodes = {node.name: node for node in reversed(list(walk(middle))) if isinstance(node, Name)}
    given = [name for name in started if name in nodes]
    own = self_started(middle, users, source)
    # A column may stand for a curve's parameter, if all the others have their start.
    complete = all(name in given or name in table for name in own) and given
    names = given if complete or not own else [*own, *(name for name in given if name not in own)]
    for name, node in reversed(nodes.items()):
        if name in names and name in table:
            message = f"{name} is both a parameter and a column of the data. Rename one of them."
            raise error_at(source, node.at, message)
        if name not in names and name not in table and name not in CONSTANTS:
            message = f"{name} has no starting value; if it is a parameter, add it to start=. "
            raise error_at(source, node.at, message + table.absence(name))
    if not names:
        raise FormulaError(
            f"{deparse(middle)} has no parameter. Name each in start=, with its value."
        )
    return tuple(names)


@dataclass(frozen=True, eq=False)
class NonlinearDesign(Design):
    """A design whose columns add to the parameters of a `mean`.

    In a fit, X, the terms' values and the offset are those of the linearized model.
    `plain` always has X and the terms' values as they were.
    """

    formula: NonlinearFormula
    mean: Mean
    plain: tuple[Floats, list[Floats]]

    @cached_property
    def owners(self) -> tuple[Ints, list[Ints]]:
        """The parameter of each column of X, and of each term."""
        fixed = self.formula.owners(self.recipe.fixed)[self.recipe.kept]
        return fixed, [self.formula.owners(term.blueprint) for term in self.terms]

    def parameters_of(self, columns: Floats, owners: Ints, coefficients: Floats) -> Floats:
        """What some columns add to each parameter, shape (k, n)."""
        return np.eye(len(self.formula.parameters))[:, owners] @ (columns * coefficients).T


def mean_on(formula: NonlinearFormula, values: Mapping[str, Value], functions: Any) -> Mean:
    """The middle, given the values of its covariates."""
    found = {}
    for text, value in values.items():
        if not isinstance(value, Numbers) or value.values.size != len(value):
            raise DataError(
                f"{text} in the model's expression must be one column of numbers. For a factor, "
                f"write a comparison, or {formula.parameters[0]}:{text} after the second ~."
            )
        found[formula.covariates[text]] = value.values.ravel()
    return Mean(formula.middle, formula.parameters, found, functions, formula.source)


def build_nonlinear(
    source: str, data: Any, started: Collection[str], options: Mapping[str, Any]
) -> NonlinearDesign:
    """The design; `started` has the names in `start`, and `options` are `nlmer`'s."""
    table, functions = snapshot(data), checked_functions(options["functions"])
    formula = parse_nonlinear(
        source, _parameters(source, table, started, functions), tuple(functions)
    )
    arguments = {"weights": options["weights"], "offset": None, "subset": options["subset"]}
    frame = Frame(formula, table, arguments, options["na_action"], functions)
    design = assemble_design(formula, formula.fixed, frame, options["contrasts"], None, None)
    mean = mean_on(formula, {text: frame.value(text) for text in formula.covariates}, functions)
    return NonlinearDesign(
        **vars(design), mean=mean, plain=(design.X, [t.values for t in design.terms])
    )
