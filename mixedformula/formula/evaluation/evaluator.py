"""Evaluation of a tree against a table's columns and a table of functions; there is no `eval`."""

import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from difflib import get_close_matches
from functools import cache, partial
from typing import Any, get_args

import numpy as np
import pandas as pd

from mixedformula.errors import DataError, FormulaError, MixedFormulaError
from mixedformula.formula import contrasts
from mixedformula.formula.data import DataTable, as_series, doubles, read_column
from mixedformula.formula.data.columns import numbers_of_categories
from mixedformula.formula.data.values import Factor, Numbers, Value, as_factor, from_names
from mixedformula.formula.evaluation import operators
from mixedformula.formula.evaluation.bases import State
from mixedformula.formula.evaluation.functions import FUNCTIONS, bind_columns
from mixedformula.formula.evaluation.other_rows import FittedCall, check_new_rows
from mixedformula.formula.syntax.deparse import deparse, plain_name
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
    error_at,
    pointing,
    walk,
)

_QUALIFIER = re.compile(r"^(?:(?:base|stats|splines|lme4)::|(?:np|numpy|math)\.)")
CONSTANTS = {"pi": np.pi, "np.pi": np.pi, "Inf": np.inf, "np.inf": np.inf, "NaN": np.nan}
_TRUTHS = {"TRUE": 1.0, "T": 1.0, "FALSE": 0.0, "F": 0.0, "NA": np.nan}
# The functions that make labels of numbers, or whose result jumps when a number passes some value.
_STEP_FUNCTIONS = {"factor", "as.factor", "ordered", "interaction", "C", "dummy", "cut"}
_STEP_FUNCTIONS |= {"round", "floor"}
# What to write in place of the functions of statsmodels' formulas.
_FROM_STATSMODELS = {
    "Q": "the column's name in backticks, as in `body mass`",
    "center": "scale(x, scale = FALSE)",
    "standardize": "scale(x)",
    "cr": "ns(x, df = 3) for a natural cubic spline",
    "np.power": "I(x^2) for a square",
}
_signature = cache(inspect.signature)


def builtin_name(function: str) -> str:
    """Without a package's name, such as splines:: or np., before it."""
    return _QUALIFIER.sub("", function)


class UnknownColumnError(FormulaError, DataError):
    """The formula and the data disagree, and either may be at fault."""


class Evaluator:
    """The values of expressions on one table.

    Parameters
    ----------
    table : DataTable
        The data.
    source : str
        The formula's text, for errors.
    functions : mapping
        The user's own functions, which take precedence.
    state : dict, optional
        What a fit learned from its data, to use on new data.
    learning : bool, default False
        Whether this is a fit, for which any column of the table is one of the formula's.
    fitted_calls : mapping, optional
        The `user_calls` of the fit, with which those on new data must be consistent.
    """

    def __init__(
        self,
        table: DataTable,
        source: str,
        functions: Mapping[str, Callable[..., Any]],
        state: dict[str, State] | None = None,
        learning: bool = False,
        fitted_calls: Mapping[str, FittedCall] | None = None,
    ) -> None:
        self.table, self.source, self.functions = table, source, functions
        self.learning, self.fitted_calls = learning, fitted_calls or {}
        self.user_calls: dict[str, FittedCall] = {}
        self.state = {key: dict(own) for key, own in (state or {}).items()}
        self.columns: dict[str, Value] = {}
        self.known: dict[Node, Value] = {}  # values that stand in for expressions
        self._variables: dict[str, Value] = {}
        self._reads_decimals = False

    def variable(self, node: Node) -> Value:
        """A term's variable, which has a value for every row."""
        text = deparse(node)
        if text not in self._variables:
            with np.errstate(all="ignore"):
                value = self.evaluate(node)
            rows = len(self.table.index)
            if len(value) == 1 != rows:
                value = value.take(np.zeros(rows, dtype=np.intp))
            if len(value) != rows:
                message = f"{text} has {len(value)} values, but the data have {rows} rows."
                raise DataError(message + pointing(self.source, node.at))
            self._variables[text] = value
        return self._variables[text]

    def evaluate(self, node: Node) -> Value:
        """Any expression."""
        if self.known and node in self.known:
            return self.known[node]
        if not self._reads_decimals and self._is_step(node):
            return self._evaluate_in_decimals(node)
        try:
            match node:
                case Name():
                    named = self._name(node)
                    if self._reads_decimals and isinstance(named, Numbers):
                        return named.as_decimals
                    return named
                case Number(value):
                    exact = np.array([value], dtype=object) if isinstance(value, int) else None
                    return Numbers(np.array([float(value)]), exact=exact)
                case Text(text):
                    return from_names([text])
                case Keyword(word) if word in _TRUTHS:
                    return Numbers(np.array([_TRUTHS[word]]), logical=True)
                case Group((inner,)):
                    return self.evaluate(inner)
                case Unary((inner,), operator):
                    return operators.unary(operator, self.evaluate(inner))
                case Chain((first, *others), signs):
                    result = self.evaluate(first)
                    for operator, operand in zip(signs, others, strict=True):
                        result = operators.binary(operator, result, self.evaluate(operand))
                    return result
                case FunctionCall():
                    return self._call(node)
            raise ValueError("it has no value")
        except MixedFormulaError:
            raise
        except (ArithmeticError, IndexError, TypeError, ValueError) as error:
            message = f"{deparse(node)} cannot be computed: {error}."
            raise DataError(message + pointing(self.source, node.at)) from error

    def _is_step(self, node: Node) -> bool:
        """Whether the last digit of a float32 could change the result by more than that digit."""
        if isinstance(node, Chain):
            is_plain = all(isinstance(operand, Name | Number) for operand in node.children)
            if is_plain and operators.COMPARISON_OPERATORS.issuperset(node.operators):
                return False  # a comparison finds its operands' decimals itself, and more quickly
            return not operators.STEP_OPERATORS.isdisjoint(node.operators)
        if not isinstance(node, FunctionCall):
            return False
        # A user's function may well compare its argument with something.
        return node.function in self.functions or builtin_name(node.function) in _STEP_FUNCTIONS

    def _evaluate_in_decimals(self, node: Node) -> Value:
        """Evaluate with each narrow float in the columns as the decimal that it stands for."""
        self._reads_decimals = True
        try:
            return self.evaluate(node)
        finally:
            self._reads_decimals = False

    def _name(self, node: Name) -> Value:
        name, key = node.name, f"column {node.name}"
        if name in self.columns:
            return self.columns[name]
        is_column = name in self.table if self.learning else key in self.state
        if not is_column and name in CONSTANTS:
            return Numbers(np.array([CONSTANTS[name]]))
        if not is_column and name in ("T", "F"):
            return self.evaluate(Keyword(name))
        if name not in self.table:
            message = self.table.absence(name, "The data" if self.learning else "The new data")
            raise UnknownColumnError(message + pointing(self.source, node.at))
        value = read_column(name, self.table[name])
        if key not in self.state:
            self.state[key] = {}
            if isinstance(value, Factor):
                self.state[key] = {
                    "levels": value.labels,
                    "ordered": value.ordered,
                    "origin": value.origin,
                }
        elif fitted := self.state[key]:
            own = as_factor(value).extending(fitted["levels"])
            value = replace(own, ordered=fitted["ordered"], origin=fitted["origin"])
        elif isinstance(value, Factor):
            value = numbers_of_categories(value)  # the column held numbers in the fit
        self.columns[name] = value
        return value

    def _call(self, node: FunctionCall) -> Value:
        if node.function in self.functions:
            return self._call_users(node)
        name = builtin_name(node.function)
        if name == "cbind":
            pairs = zip(node.keywords, node.operands, strict=True)
            names = [key or (own.name if isinstance(own, Name) else "") for key, own in pairs]
            return bind_columns([self.evaluate(operand) for operand in node.operands], names)
        if name not in FUNCTIONS:
            raise self._unknown(node)
        signature = _signature(FUNCTIONS[name])
        positional = [own for key, own in zip(node.keywords, node.operands, strict=True) if not key]
        try:
            bound = signature.bind(None, *positional, **_keywords(node, signature))
        except TypeError as error:
            takes = ", ".join(p.replace("_", ".") for p in list(signature.parameters)[1:])
            raise error_at(self.source, node.at, f"{name}() {error}; it takes {takes}.") from None
        for key, given in list(bound.arguments.items())[1:]:
            if isinstance(given, tuple):
                bound.arguments[key] = tuple([self.evaluate(own) for own in given])
            elif given == Keyword("NULL") and _takes_null(signature.parameters[key]):
                bound.arguments[key] = None
            else:
                bound.arguments[key] = (
                    self._contrast(given) if key == "contr" else self.evaluate(given)
                )
        bound.arguments["state"] = self.state.setdefault(deparse(node), {})
        return FUNCTIONS[name](*bound.args, **bound.kwargs)

    def _contrast(self, node: Node) -> str | contrasts.Treatment | contrasts.Leading | Numbers:
        """C()'s second argument is a name or numbers, and never a column."""
        if any(
            isinstance(own, FunctionCall) and own.function in ("c", "cbind") for own in walk(node)
        ):
            value = self.evaluate(node)
            return operators.named_like(operators.numeric(value), value)
        word = node.function if isinstance(node, FunctionCall) else plain_name(node).strip('"')
        names = {name.lower(): name for name in contrasts.NAMES}
        name = names.get("contr." + word.lower().removeprefix("contr."))
        given = (
            dict(zip(node.keywords, node.operands, strict=True))
            if isinstance(node, FunctionCall)
            else {}
        )
        if (
            name == "contr.treatment"
            and given
            and given.keys() <= {None, "n", "base"}
            and word == name
        ):
            base = given.get("base", node.children[1] if len(node.children) > 1 else Number(1, "1"))
            return contrasts.Treatment(operators.whole("base", self.evaluate(base), 1) - 1)
        if word == "contr.SAS" and len(node.children) == 1:  # given a count, R numbers the columns
            return contrasts.Treatment(operators.whole("n", self.evaluate(node.children[0]), 2) - 1)
        if isinstance(node, Name) and word in ("contr.treatment", "contr.SAS"):
            return contrasts.Leading(word, None)  # R calls the function with a count
        if name is None or (given and (word != name or len(node.children) > 1)):
            raise error_at(
                self.source,
                node.at,
                f"C() takes one of {', '.join(contrasts.NAMES)}, or numbers in c() or cbind(). "
                "For another reference level use relevel().",
            )
        return name

    def _unknown(self, node: FunctionCall) -> FormulaError:
        known = [*FUNCTIONS, "cbind", *self.functions]
        if node.function in _FROM_STATSMODELS:
            return error_at(
                self.source,
                node.at,
                f"Unknown function {node.function}(). Formulas here are R's, so write "
                f"{_FROM_STATSMODELS[node.function]}.",
            )
        near = get_close_matches(node.function, known, n=1, cutoff=0.75)
        return error_at(
            self.source,
            node.at,
            f"Unknown function {node.function}(). {f'Did you mean {near[0]}()? ' if near else ''}"
            f"A formula knows {', '.join(known)}. Pass any other as "
            f"functions={{{node.function!r}: ...}}.",
        )

    def _call_users(self, node: FunctionCall) -> Value:
        text = deparse(node)
        arguments = [
            None if operand == Keyword("NULL") else self.evaluate(operand)
            for operand in node.operands
        ]
        call = FittedCall(arguments, self._apply_users(node, arguments), len(self.table.index))
        if text in self.fitted_calls:
            check_new_rows(text, partial(self._apply_users, node), self.fitted_calls[text], call)
        self.user_calls[text] = call
        return call.result

    def _apply_users(self, node: FunctionCall, arguments: list[Value | None]) -> Value:
        """The user's function gets arrays, Categoricals and plain constants."""
        given = list(zip(node.keywords, map(self._plain, node.operands, arguments), strict=True))
        try:
            result = self.functions[node.function](
                *(value for key, value in given if key is None),
                **{key: value for key, value in given if key is not None},
            )
        except Exception as error:
            raise ValueError(f"the function raised {error!r}") from error
        if np.ndim(result) == 2:
            names = tuple(map(str, result.columns)) if isinstance(result, pd.DataFrame) else None
            return Numbers(doubles(result), columns=names)
        return read_column(deparse(node), as_series([result] if np.ndim(result) == 0 else result))

    def _plain(self, node: Node, value: Value | None) -> Any:
        if value is None:
            return None
        constant = isinstance(
            node.children[0] if isinstance(node, Unary) else node, Number | Text | Keyword
        )
        if isinstance(value, Factor):
            column = pd.Categorical.from_codes(value.codes, value.labels, ordered=value.ordered)
            return column[0] if constant else column
        values = value.values.astype(bool if value.logical and not value.missing.any() else float)
        if not constant:
            return values
        return int(values[0]) if not value.logical and values[0] % 1 == 0 else values[0].item()


def _takes_null(parameter: inspect.Parameter) -> bool:
    return type(None) in get_args(parameter.annotation)


def _keywords(node: FunctionCall, signature: inspect.Signature) -> dict[str, Node]:
    """Keyword arguments under Python's names; as in R, the start of a name is enough."""
    known, found = list(signature.parameters)[1:], {}
    for keyword, operand in zip(node.keywords, node.operands, strict=True):
        if keyword is not None:
            name = keyword.replace(".", "_")
            matches = [own for own in known if own.startswith(name)]
            name = matches[0] if len(matches) == 1 else name
            if name in found:
                raise TypeError(f"got {keyword} twice")
            found[name] = operand
    return found
