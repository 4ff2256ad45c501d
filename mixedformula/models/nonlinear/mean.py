"""The mean of a nonlinear model, as a function of its parameters with exact derivatives.

The mean is the middle part of the formula. Its parts that hold no parameter are covariates, which
are evaluated once; the rest is evaluated with automatic differentiation at each step of a fit.
"""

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

# The search for starting values uses at most this many rows, which keeps its grid cheap.
_MOST_SEARCHED = 1000


@cache
def _expression(curve: str) -> Node:
    """Return the parsed expression of the self-starting curve with this name."""
    node = parse_sides(f"~ {CURVES[curve].expression}")[-1]
    assert node is not None
    return node


def curve_arguments(call: FunctionCall, source: str) -> dict[str, Node]:
    """Return the arguments in a call of a self-starting curve, by R's names and in R's order."""
    names = CURVES[builtin_name(call.function)].arguments.split()
    pairs = list(zip(call.keywords, call.operands, strict=True))
    arguments = {keyword: operand for keyword, operand in pairs if keyword}
    unmatched = [name for name in names if name not in arguments]
    positional = [operand for keyword, operand in pairs if not keyword]
    arguments |= zip(unmatched, positional, strict=False)
    if set(arguments) != set(names) or len(pairs) != len(names):
        raise error_at(source, call.position, f"{call.function}() takes {', '.join(names)}.")
    return {name: arguments[name] for name in names}


def covariates_in(
    node: Node, parameters: Collection[str], user_functions: Collection[str], source: str
) -> list[Node]:
    """Return the parts of an expression that come from the data alone.

    Raises FormulaError if a part that holds a parameter cannot be differentiated. `user_functions`
    has the names of the user's functions.
    """
    has_parameter = any(isinstance(part, Name) and part.name in parameters for part in walk(node))
    match node:
        case Name():
            return [] if has_parameter else [node]
        case Number():
            return []
        case Group() | Unary(_, "+" | "-"):
            pass
        case Chain(_, operators) if set(operators) <= (
            OPERATORS.keys() if has_parameter else set("+-*/^")
        ):
            pass
        case FunctionCall(function=function) if function in user_functions and has_parameter:
            pass
        case FunctionCall(operands, function, keywords) if (
            function not in user_functions and _is_differentiated(node, has_parameter)
        ):
            if builtin_name(function) in CURVES:
                curve_arguments(node, source)
            elif len(operands) != (takes := _argument_count(builtin_name(function))) or any(
                keywords
            ):
                noun = "arguments" if takes > 1 else "argument"
                raise error_at(
                    source, node.position, f"Here {function}() takes {takes} unnamed {noun}."
                )
        case _ if has_parameter:
            raise error_at(
                source,
                node.position,
                f"{deparse(node)} cannot be differentiated. A parameter can be in arithmetic, in "
                f"{', '.join([*FUNCTIONS, *CURVES])}, or in a function from functions=.",
            )
        case _:
            return [node]
    return [
        part
        for child in node.children
        for part in covariates_in(child, parameters, user_functions, source)
    ]


def _argument_count(name: str) -> int:
    """Return the number of arguments that a differentiable built-in function takes."""
    return len(inspect.signature(FUNCTIONS[name]).parameters)


def _is_differentiated(call: FunctionCall, has_parameter: bool) -> bool:
    """Return whether a call is of a built-in that is evaluated here, with its derivatives.

    A call that has several arguments and no parameter is left to the formula's usual evaluator.
    """
    name = builtin_name(call.function)
    return name in CURVES or (name in FUNCTIONS and (has_parameter or len(call.operands) == 1))


@dataclass(frozen=True, eq=False)
class Mean:
    """A nonlinear model's mean on some rows, as a function of its parameters.

    `node` is the expression, and `covariates` has the values of its parts that come from the data.
    """

    node: Node
    parameters: tuple[str, ...]
    covariates: Mapping[Node, Floats]
    functions: Mapping[str, Callable[..., Any]]
    source: str

    @property
    def is_exact(self) -> bool:
        """Whether the derivatives are exact, as they are unless a user's function is called."""
        return not any(
            isinstance(n, FunctionCall) and n.function in self.functions for n in walk(self.node)
        )

    @cached_property
    def _has_compounds(self) -> bool:
        """Whether any covariate is more than a name. If none is, no tree need be hashed."""
        return not all(isinstance(node, Name) for node in self.covariates)

    def __call__(self, phi: Floats, order: int) -> tuple[Floats, Floats, Floats]:
        """Return the mean, its gradient and its Hessian at each row's parameters `phi`.

        With k parameters and n rows, `phi` has the shape (k, n), and the results have the shapes
        (n,), (k, n) and (k, k, n). A derivative beyond `order`, which is 0, 1 or 2, has no rows.
        """
        leaves: dict[Node, Differentiated] = {
            node: Differentiated(values) for node, values in self.covariates.items()
        }
        for k, name in enumerate(self.parameters):
            leaves[Name(name)] = Differentiated(
                phi[k], {k: 1.0} if order else {}, {} if order > 1 else None
            )
        with np.errstate(all="ignore"):
            result = self._evaluate(self.node, leaves)
        count, rows = phi.shape
        gradient = np.zeros((count, rows if order > 0 else 0))
        hessian = np.zeros((count, count, rows if order > 1 else 0))
        for k, derivative in result.gradient.items():
            gradient[k] = derivative
        for pair, derivative in (result.hessian or {}).items():
            hessian[pair] = hessian[pair[::-1]] = derivative
        return result.value + np.zeros(rows), gradient, hessian

    def _evaluate(self, node: Node, leaves: Mapping[Node, Differentiated]) -> Differentiated:
        """Return an expression's value and derivatives; `leaves` has those of its inputs."""
        if isinstance(node, Name) or (self._has_compounds and node in leaves):
            return leaves[node]
        if isinstance(node, Number):
            return Differentiated(np.float64(node.value))
        if isinstance(node, FunctionCall) and node.function not in self.functions:
            if (name := builtin_name(node.function)) in CURVES:
                curve_inputs: dict[Node, Differentiated] = {
                    Name(argument): self._evaluate(operand, leaves)
                    for argument, operand in curve_arguments(node, self.source).items()
                }
                return self._evaluate(_expression(name), curve_inputs)
            return FUNCTIONS[name](*(self._evaluate(child, leaves) for child in node.operands))
        operands = [self._evaluate(child, leaves) for child in node.children]
        result, *others = operands
        if isinstance(node, FunctionCall):
            return differenced(partial(self._call_user_function, node), operands)
        if isinstance(node, Chain):
            for operator, operand in zip(node.operators, others, strict=True):
                result = OPERATORS[operator](result, operand)
        negated = isinstance(node, Unary) and node.operator == "-"
        return chain(-result.value, (result,), (-1.0,), {}) if negated else result

    def _call_user_function(self, call: FunctionCall, values: list[Any]) -> Floats:
        """Return a user's function of copies of some values, or raise FitError if it fails."""
        pairs = list(zip(call.keywords, map(np.copy, values), strict=True))
        try:
            result = self.functions[call.function](
                *(value for key, value in pairs if not key),
                **{key: value for key, value in pairs if key},
            )
            return np.asarray(result, float).reshape(
                max((np.shape(argument) for argument in values), key=len)
            )
        except Exception as error:
            raise FitError(
                f"{deparse(call)} failed with {error!r}. It gets an array for each argument, and "
                "must return a number for each row."
            ) from error

    def self_start(self, y: Floats, weights: Floats) -> dict[str, float]:
        """Return starting values, by name, for the parameters of a self-starting curve.

        The parameters in which the curve is not linear are searched on a grid. At each point of
        the grid the others come from weighted least squares, and the best fit is taken.
        """
        call = bare(self.node)
        assert isinstance(call, FunctionCall)
        name = builtin_name(call.function)
        curve = CURVES[name]
        arguments = curve_arguments(call, self.source)
        input_names = list(arguments)[: curve.inputs]
        searched = curve.searched.split()
        linear = [key for key in list(arguments)[curve.inputs :] if key not in searched]

        rows = np.random.default_rng(0).permutation(len(y))[:_MOST_SEARCHED]
        leaves = {node: Differentiated(values) for node, values in self.covariates.items()}
        with np.errstate(all="ignore"):
            inputs = [self._evaluate(arguments[key], leaves).value for key in input_names]
        inputs = [(column + np.zeros(len(y)))[rows] for column in inputs]
        finite = np.isfinite(inputs).all(axis=0)
        rows = rows[finite]
        inputs = [column[finite] for column in inputs]
        if not len(rows):
            raise FitError(f"The input of {deparse(call)} is finite in no row. Check the column.")

        # A column of the regression is the curve with one linear parameter at 1 and the others at
        # 0. For a curve that is linear in exp(-p), it is the curve at p = 0.
        settings = (
            np.zeros((len(linear), len(linear))) if curve.negated_log else np.eye(len(linear))
        )
        with np.errstate(all="ignore"):
            grid = np.array(list(curve.grid(inputs[-1])))
            values = dict(zip(input_names, inputs, strict=True))
            values |= zip(searched, grid.T[:, :, None], strict=True)
            columns = []
            for setting in settings:
                values |= zip(linear, setting, strict=True)
                leaves = {Name(key): Differentiated(value) for key, value in values.items()}
                columns.append(self._evaluate(_expression(name), leaves).value)
        root_weights = np.sqrt(weights[rows])
        response = root_weights * y[rows]
        basis = np.stack(columns, axis=2) * root_weights[:, None]  # (grid, rows, linear)
        basis[~np.isfinite(basis).all(axis=(1, 2))] = 0
        coefficients = np.linalg.pinv(basis) @ response
        rss = (((basis @ coefficients[:, :, None])[:, :, 0] - response) ** 2).sum(axis=1)
        best = rss.argmin()
        linear_values = coefficients[best]
        if curve.negated_log:
            linear_values = -np.log(np.abs(linear_values) + 1e-300)
        start = zip([*searched, *linear], [*grid[best], *linear_values], strict=True)
        return {deparse(bare(arguments[key])).strip("`"): float(value) for key, value in start}
