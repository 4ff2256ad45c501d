"""statsmodels' formulas, whose terms are Python expressions, under the names that it gives them.

formulaic computes these. First each expression is checked to be made of columns, arithmetic and
known functions, so that a formula cannot run any other code.
"""

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mixedformula.errors import DataError, FormulaError
from mixedformula.formula import backend
from mixedformula.formula.data import Table

_FUNCTIONS = {"C", "I", "Q", "bs", "center", "standardize", "scale", "abs"}
_CODINGS = {"Treatment", "Sum", "Poly", "Helmert", "Diff"}
_NUMPY = {name for name, own in vars(np).items() if isinstance(own, np.ufunc)}
_NUMPY |= {"clip", "mean", "median", "pi", "round", "std", "where"}
_PLAIN = (ast.Expression, ast.Constant, ast.List, ast.Tuple, ast.keyword, ast.expr_context)
_ARITHMETIC = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop)


def _columns_of(expression: str, table: Table) -> list[str]:
    """The columns that an expression reads; it must do nothing else."""
    plain = re.sub(r"`([^`]*)`", lambda found: f"Q({found[1]!r})", expression)
    names, known = [], set()
    for node in ast.walk(ast.parse(plain, mode="eval")):
        match node:
            case ast.Call(ast.Name("Q") as function, [ast.Constant(str(name))]):
                names.append(name)
                known.add(id(function))
            case ast.Call(ast.Name("C") as function, [_, *others], keywords):
                codings = [*others, *(keyword.value for keyword in keywords)]
                known |= {id(own) for own in codings if getattr(own, "id", "") in _CODINGS}
                known.add(id(function))
            case ast.Call(ast.Name(name) as function) if name in (_FUNCTIONS | _CODINGS) - {"Q"}:
                known.add(id(function))
            case ast.Attribute(ast.Name("np") as module, name) if name in _NUMPY:
                known.add(id(module))
            case ast.Name(name):
                names += [] if id(node) in known else [name]
            case ast.Call(ast.Attribute(), _, keywords) if all(k.arg != "out" for k in keywords):
                pass
            case _ if not isinstance(node, _PLAIN + _ARITHMETIC):
                raise FormulaError(
                    f"The term {expression} uses {ast.unparse(node)}. A formula can use "
                    f"arithmetic, NumPy's elementwise functions, {', '.join(sorted(_FUNCTIONS))}"
                    ". Compute anything else as a column of the data."
                )
    return names


@dataclass(frozen=True)
class Side:
    """One side of a formula.

    Attributes
    ----------
    terms : list of list of str
        Each term's expressions, as written; the intercept has none.
    columns : list of str
        The data's columns that it reads.
    """

    text: str
    terms: list[list[str]]
    columns: list[str]

    @classmethod
    def of(cls, argument: str, text: Any, table: Table) -> "Side":
        """Parse and check; a leading tilde is optional."""
        if not isinstance(text, str) or "~" in (text := text.strip().removeprefix("~")):
            raise FormulaError(f"{argument} must be a formula's right side, such as '0 + C(a)'.")
        columns, terms = [], backend.python_terms(argument, text)
        for expression, is_name in (factor for term in terms for factor in term):
            columns += [expression] if is_name else _columns_of(expression, table)
        for name in columns:
            if name not in table:
                raise DataError(f"In {argument}: {table.absence(name)}")
        return cls(text, [[own for own, _ in term] for term in terms], list(dict.fromkeys(columns)))

    def matrix(self, frame: pd.DataFrame) -> "Matrix":
        """Learn the levels and transformations from some rows, and make their columns."""
        values, names, numeric, spec = backend.python_matrix(self.text, frame)
        # statsmodels puts terms with the same numeric factors together, in the order written.
        every = {name for own in numeric for name in own}
        # Its expansion of (a + b)**2 has the main effects first.
        terms = sorted(self.terms, key=len) if re.search(r"\)\s*\*\*", self.text) else self.terms
        written = [frozenset(), *(frozenset(every.intersection(term)) for term in terms)]
        order = sorted(range(len(names)), key=lambda j: written.index(numeric[j]))
        return Matrix(self, values[:, order], self._renamed([names[j] for j in order]), order, spec)

    def _renamed(self, names: list[str]) -> list[str]:
        if "'" not in self.text:
            names = [re.sub(r"'([^'\[\]]*)'(?=[,)\]])", r'"\1"', name) for name in names]
        spline = re.compile(r"(\bbs\((?![^[]*include_intercept=True)[^:]*\))\[(\d+)\]")
        return [spline.sub(lambda own: f"{own[1]}[{int(own[2]) - 1}]", name) for name in names]


@dataclass(frozen=True)
class Matrix:
    """A side's columns, with what is needed to make them for new rows."""

    side: Side
    values: Any
    names: list[str]
    order: list[int]
    spec: Mapping[str, Any]

    def on(self, frame: pd.DataFrame) -> Any:
        """The same columns for other rows."""
        return backend.python_matrix(self.spec, frame)[0][:, self.order]
