"""The middle of a nonlinear formula, as a function of its parameters with exact derivatives."""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from mixedformula._types import Floats
from mixedformula.errors import FitError
from mixedformula.formula.evaluation.evaluator import builtin_name
from mixedformula.formula.syntax.deparse import deparse
from mixedformula.formula.syntax.parser import parse_sides
from mixedformula.formula.syntax.tree import (
    Chain,
    FunctionCall,
    Group,
    Name,
    Node,
    Number,
    Unary,
    bare,
    error_at,
    walk,
)
from mixedformula.models.nonlinear.autodiff import (
    FUNCTIONS,
    OPERATORS,
    Differentiated,
    chain,
    differenced,
)
from mixedformula.models.nonlinear.curves import CURVES

# Rows that a search for starting values looks at.
_MOST_SEARCHED = 1000


@cache
def _expression(curve: str) -> Node:
    node = parse_sides(f"~ {CURVES[curve].expression}")[-1]
    assert node is not None
    return node


def curve_arguments(call: FunctionCall, source: str) -> dict[str, Node]:
    """A self-starting curve's arguments, by R's names and in its order."""
    names = CURVES[builtin_name(call.function)].arguments.split()
    pairs = list(zip(call.keywords, call.operands, strict=True))
    found = {key: operand for key, operand in pairs if key}
    found |= zip(
        [n for n in names if n not in found], [o for key, o in pairs if not key], strict=False
    )
    if set(found) != set(names) or len(pairs) != len(names):
        raise error_at(source, call.at, f"{call.function}() takes {', '.join(names)}.")
    return {name: found[name] for name in names}


def covariates_in(
    node: Node, parameters: Collection[str], users: Collection[str], source: str
) -> list[Node]:
    """The parts of an expression that come from the data; all the rest must be differentiable."""
    moves = any(isinstance(own, Name) and own.name in parameters for own in walk(node))
    match node:
        case Name():
            return [] if moves else [node]
        case Number():
            return []
        case Group() | Unary(_, "+" | "-"):
            pass
        case Chain(_, operators) if set(operators) <= (OPERATORS.keys() if moves else set("+-*/^")):
            pass
        case FunctionCall(function=function) if function in users and moves:
            pass
        case FunctionCall(operands, function, keywords) if function not in users and _is_known(
            node, moves
        ):
            if builtin_name(function) in CURVES:
                curve_arguments(node, source)
            elif len(operands) != (takes := _count(builtin_name(function))) or any(keywords):
                raise error_at(
                    source,
                    node.at,
                    f"Here {function}() takes {takes} unnamed argument{'s' * (takes > 1)}.",
                )
        case _ if moves:
            raise error_at(
                source,
                node.at,
                f"{deparse(node)} cannot be differentiated. A parameter can be in arithmetic, in "
                f"{', '.join([*FUNCTIONS, *CURVES])}, or in a function from functions=.",
            )
        case _:
            return [node]
    return [
        own for child in node.children for own in covariates_in(child, parameters, users, source)
    ]


def _count(name: str) -> int:
    return len(inspect.signature(FUNCTIONS[name]).parameters)


def _is_known(call: FunctionCall, moves: bool) -> bool:
    """With no parameter in it, a function of several arguments is left to the usual evaluator."""
    name = builtin_name(call.function)
    return name in CURVES or (name in FUNCTIONS and (moves or len(call.operands) == 1))


@dataclass(frozen=True, eq=False)
class Mean:
    """An expression on some rows. `covariates` has the values of its parts that are data."""

    node: Node
    parameters: tuple[str, ...]
    covariates: Mapping[Node, Floats]
    functions: Mapping[str, Callable[..., Any]]
    source: str

    @property
    def is_exact(self) -> bool:
        """Whether it calls none of the user's functions, whose derivatives are differences."""
        return not any(
            isinstance(n, FunctionCall) and n.function in self.functions for n in walk(self.node)
        )

    @cached_property
    def _has_compounds(self) -> bool:
        """Whether a covariate is more than a name; looking up a whole tree is slow."""
        return not all(isinstance(node, Name) for node in self.covariates)

    def __call__(self, phi: Floats, order: int) -> tuple[Floats, Floats, Floats]:
        """At (k, n) parameters: the mean, and its (k, n) and (k, k, n) derivatives to an order."""
        known: dict[Node, Differentiated] = {
            node: Differentiated(values) for node, values in self.covariates.items()
        }
        for k, name in enumerate(self.parameters):
            known[Name(name)] = Differentiated(
                phi[k], {k: 1.0} if order else {}, {} if order > 1 else None
            )
        with np.errstate(all="ignore"):
            jet = self._jet(self.node, known)
        count, rows = phi.shape
        first, second = (
            np.zeros((count, rows * (order > 0))),
            np.zeros((count, count, rows * (order > 1))),
        )
        for k, own in jet.first.items():
            first[k] = own
        for pair, own in (jet.second or {}).items():
            second[pair] = second[pair[::-1]] = own
        return jet.value + np.zeros(rows), first, second

    def _jet(self, node: Node, known: Mapping[Node, Differentiated]) -> Differentiated:
        if isinstance(node, Name) or (self._has_compounds and node in known):
            return known[node]
        if isinstance(node, Number):
            return Differentiated(np.float64(node.value))
        if isinstance(node, FunctionCall) and node.function not in self.functions:
            if (name := builtin_name(node.function)) in CURVES:
                given = curve_arguments(node, self.source).items()
                return self._jet(
                    _expression(name), {Name(k): self._jet(own, known) for k, own in given}
                )
            return FUNCTIONS[name](*(self._jet(own, known) for own in node.operands))
        result, *others = inner = [self._jet(own, known) for own in node.children]
        if isinstance(node, FunctionCall):
            return differenced(partial(self._users, node), inner)
        if isinstance(node, Chain):
            for operator, operand in zip(node.operators, others, strict=True):
                result = OPERATORS[operator](result, operand)
        negated = isinstance(node, Unary) and node.operator == "-"
        return chain(-result.value, (result,), (-1.0,), {}) if negated else result

    def _users(self, call: FunctionCall, values: list[Any]) -> Floats:
        pairs = list(zip(call.keywords, map(np.copy, values), strict=True))
        try:
            found = self.functions[call.function](
                *(own for key, own in pairs if not key), **{key: own for key, own in pairs if key}
            )
            return np.asarray(found, float).reshape(max((np.shape(v) for v in values), key=len))
        except Exception as error:
            raise FitError(
                f"{deparse(call)} failed with {error!r}. It gets an array for each argument, and "
                "must return a number for each row."
            ) from error

    def self_start(self, y: Floats, weights: Floats) -> dict[str, float]:
        """For a self-starting curve: the best of a grid, with least squares for what is linear."""
        call = bare(self.node)
        assert isinstance(call, FunctionCall)
        name, given = builtin_name(call.function), curve_arguments(call, self.source)
        curve, rows = CURVES[name], np.random.default_rng(0).permutation(len(y))[:_MOST_SEARCHED]
        known = {node: Differentiated(values) for node, values in self.covariates.items()}
        names, searched = list(given), curve.searched.split()
        with np.errstate(all="ignore"):
            inputs = [self._jet(given[k], known).value for k in names[: curve.inputs]]
        data = [(own + np.zeros(len(y)))[rows] for own in inputs]
        finite = np.isfinite(data).all(axis=0)
        rows, data = rows[finite], [own[finite] for own in data]
        if not len(rows):
            raise FitError(f"The input of {deparse(call)} is finite in no row. Check the column.")
        linear = [k for k in names[curve.inputs :] if k not in searched]
        with np.errstate(all="ignore"):
            grid = np.array(list(curve.grid(data[-1])))  # type: ignore[call-overload]
            values = dict(zip(names, data, strict=False)) | dict(
                zip(searched, grid.T[:, :, None], strict=True)
            )
            columns = []
            for unit in np.eye(len(linear)) * (not curve.negated_log):
                every = (values | dict(zip(linear, unit, strict=True))).items()
                columns.append(
                    self._jet(
                        _expression(name), {Name(k): Differentiated(v) for k, v in every}
                    ).value
                )
        roots = np.sqrt(weights[rows])
        basis = np.stack(columns, axis=2) * roots[:, None]
        basis[~np.isfinite(basis).all(axis=(1, 2))] = 0
        fits = np.linalg.pinv(basis) @ (roots * y[rows])
        errors = (((basis @ fits[:, :, None])[:, :, 0] - roots * y[rows]) ** 2).sum(axis=1)
        best = errors.argmin()
        found = -np.log(np.abs(fits[best]) + 1e-300) if curve.negated_log else fits[best]
        start = dict(zip([*searched, *linear], [*grid[best], *found], strict=True))
        return {deparse(bare(given[k])).strip("`"): float(own) for k, own in start.items()}
