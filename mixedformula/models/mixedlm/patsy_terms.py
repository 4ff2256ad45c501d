"""Reading a statsmodels formula, whose terms are Python expressions, and checking what it uses.

Each expression must be made of columns, arithmetic and known functions, so that a formula cannot
run any other code. patsy parses the text, as it does for statsmodels. Notation that only formulaic
reads is restated for patsy, which computes the columns in `patsy_design`.
"""

import ast
import re
from dataclasses import dataclass, replace
from keyword import iskeyword
from tokenize import TokenError
from typing import Any

import numpy as np
import pandas as pd

from mixedformula.errors import DataError, FormulaError
from mixedformula.formula.data import DataTable
from mixedformula.models.mixedlm import formulaic_notation
from mixedformula.models.mixedlm.summaries import (
    SUMMARIES,
    remembering_functions,
    with_remembered_summaries,
)

# The functions whose value for a row depends on the other rows.
_STATEFUL = {"bs", "cr", "cc", "te", "center", "standardize", "scale"}
# The functions, contrast codings, members of NumPy and kinds of syntax that a formula may use.
_FUNCTIONS = {"C", "I", "Q", "abs", *_STATEFUL}
_CODINGS = {"Treatment", "Sum", "Poly", "Helmert", "Diff"}
_NUMPY = {name for name, value in vars(np).items() if isinstance(value, np.ufunc)}
_NUMPY |= {"clip", "pi", "round", "where", *SUMMARIES}
_PLAIN = (ast.Expression, ast.Constant, ast.List, ast.Tuple, ast.keyword, ast.expr_context)
_ARITHMETIC = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop)
# Quoted text is matched too, so that nothing inside it is taken for a name.
_TEXT_OR_NAME = re.compile(r"""'[^']*'|"[^"]*"|`(?P<ticked>[^`]*)`|(?P<bare>[\w.]+)""")


def _as_python(text: str, table: DataTable) -> tuple[str, list[str]]:
    """Return a formula with ``Q()`` around each name that Python cannot read, and those names.

    They are the names between backticks, and columns such as ``yield`` or ``Sepal.Length``.
    """
    quoted = []

    def quote(match: re.Match[str]) -> str:
        name = match["ticked"]
        bare = match["bare"] or ""
        if bare in table and (iskeyword(bare) or ("." in bare and not bare[0].isdigit())):
            name = bare
        if name is None:
            return match[0]
        quoted.append(match[0])
        return f"Q({name!r})"

    return _TEXT_OR_NAME.sub(quote, text), quoted


def _columns_of(expression: str, tree: ast.AST) -> list[str]:
    """Return the columns that an expression reads; raise FormulaError if it uses forbidden code."""
    names = []
    # The ids of the nodes that name a function, a coding or NumPy, and so are not columns.
    not_columns = set()
    for node in ast.walk(tree):
        match node:
            case ast.Call(ast.Name("Q") as function, [ast.Constant(str(name))]):
                names.append(name)
                not_columns.add(id(function))
            case ast.Call(ast.Name("C") as function, [_, *others], keywords):
                codings = [*others, *(keyword.value for keyword in keywords)]
                not_columns |= {
                    id(coding) for coding in codings if getattr(coding, "id", "") in _CODINGS
                }
                not_columns.add(id(function))
            case ast.Call(ast.Name(name) as function) if name in (_FUNCTIONS | _CODINGS) - {"Q"}:
                not_columns.add(id(function))
            case ast.Attribute(ast.Name("np") as module, name) if name in _NUMPY:
                not_columns.add(id(module))
            case ast.Name(name):
                if id(node) not in not_columns:
                    names.append(name)
            case ast.Call(ast.Attribute(), _, keywords) if all(
                keyword.arg != "out" for keyword in keywords
            ):
                pass  # the function is checked when the walk reaches it
            case _ if not isinstance(node, _PLAIN + _ARITHMETIC):
                raise FormulaError(
                    f"The term {expression} uses {ast.unparse(node)}. A formula can use "
                    f"arithmetic, NumPy's elementwise functions, {', '.join(sorted(_FUNCTIONS))}"
                    ". Compute anything else as a column of the data."
                )
    return names


def _column_named(node: ast.AST) -> str | None:
    """Return the column's name if an expression is just ``a`` or ``Q("a")``, and otherwise None."""
    match node:
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
            return name
    return None


@dataclass(frozen=True)
class Expression:
    """One of the factors of a term, in patsy's sense, which may be numeric.

    Attributes
    ----------
    text : str
        The expression as it appears in the names of the model's columns.
    code : str
        The Python code that patsy evaluates.
    columns : list of str
        The data's columns that it reads.
    column : str or None
        The column, if it is just one column, or ``C()`` of one.
    is_coded, lists_levels : bool
        Whether it is a call of ``C()``, and whether that is given the levels.
    is_plain : bool
        Whether it is just `column`, or ``C()`` of that with no other argument.
    learns : bool
        Whether its value for a row depends on the other rows.
    """

    text: str
    code: str
    columns: list[str]
    column: str | None
    is_coded: bool
    lists_levels: bool
    is_plain: bool
    learns: bool

    @classmethod
    def of(cls, code: str, quoted: list[str]) -> "Expression":
        """Parse and check some Python, in which `_as_python` has quoted some names."""
        tree = ast.parse(code, mode="eval")
        columns = _columns_of(code, tree)
        column = _column_named(tree.body)
        is_coded = lists_levels = False
        is_plain = column is not None
        match tree.body:
            case ast.Call(ast.Name("C"), [first, *others], keywords):
                is_coded = True
                column = _column_named(first)
                lists_levels = len(others) > 1 or any(k.arg == "levels" for k in keywords)
                is_plain = column is not None and not (others or keywords)
        called = (node.func for node in ast.walk(tree) if isinstance(node, ast.Call))
        names = {ast.unparse(function).removeprefix("np.") for function in called}
        learns = not names.isdisjoint(_STATEFUL | SUMMARIES)
        text = code
        for name in quoted:
            call = f"Q({name.strip('`')!r})"
            text = name.strip("`") if text == call else text.replace(call, name)
        code = with_remembered_summaries(formulaic_notation.restated(code))
        return cls(text, code, columns, column, is_coded, lists_levels, is_plain, learns)

    def patsy_factor(self) -> Any:
        """Return this expression as a factor of patsy's, which names its columns after `text`."""
        import patsy

        text = self.text

        class Factor(patsy.EvalFactor):
            def name(self) -> str:
                return text

        return Factor(self.code, origin=patsy.Origin(text, 0, len(text)))


# Each term's multiplier, and the expressions whose product it is.
_Terms = list[tuple[float, list[Expression]]]


def _patsy_terms(text: str, table: DataTable) -> _Terms:
    """Return the terms of one side of a formula, as patsy reads it."""
    import patsy

    code, quoted = _as_python(text, table)
    parsed = patsy.ModelDesc.from_formula(f"~ {code}").rhs_termlist
    terms = [[Expression.of(f.code, quoted) for f in term.factors] for term in parsed]
    for part in (part for term in terms for part in term):
        # To patsy, ^ is Python's exclusive or, which only integers and booleans have. Try it
        # now, so that if it fails the text is read as formulaic reads it, with ^ as a power.
        if re.search(r"\^\s*\d+$", part.code) and all(name in table for name in part.columns):
            frame = pd.DataFrame({name: table[name] for name in part.columns}).dropna()
            with np.errstate(all="ignore"):
                names = {"np": np, **remembering_functions()}
                patsy.dmatrix(part.code, frame, patsy.EvalEnvironment([names]))
    return [(1.0, term) for term in terms]


def _formulaic_terms(text: str, table: DataTable) -> _Terms:
    """Return the terms of one side of a formula, as formulaic reads it."""

    def expression(written: str, is_name: bool) -> Expression:
        if is_name:
            return Expression.of(f"Q({written!r})", [f"`{written}`"])
        part = Expression.of(*_as_python(written, table))
        if "'" not in text:  # formulaic has changed the quotation marks
            part = replace(part, text=part.text.replace("'", '"'))
        if part.column or part.is_coded or part.code.startswith("I("):
            return part
        return replace(part, code=f"_formulaic_number({part.code})")

    terms = formulaic_notation.expanded_terms(text)
    return [(multiplier, [expression(*part) for part in term]) for multiplier, term in terms]


def _parse_terms(argument: str, text: str, table: DataTable) -> _Terms:
    """Return the terms of one side of a formula as patsy reads it, or else as formulaic does.

    If neither can read it, the error gives patsy's reason, and calls the side `argument`.
    """
    import patsy

    unreadable = (patsy.PatsyError, SyntaxError, TokenError, AssertionError, ValueError)
    try:
        return _patsy_terms(text, table)
    except (FormulaError, *unreadable) as error:
        refusal = error
    try:
        return _formulaic_terms(text, table)
    except FormulaError:
        raise
    except unreadable:
        reason = str(refusal).partition("\n")[0].rstrip(".")
        raise FormulaError(
            f"{argument} cannot be read as a formula: {reason}. Check {text!r}."
        ) from None


@dataclass(frozen=True)
class FormulaSide:
    """One side of a statsmodels formula, parsed and checked.

    Attributes
    ----------
    argument : str
        The name by which messages call this side, such as "re_formula".
    text : str
        The side as the user wrote it.
    multipliers : list of float
        The number by which each term is multiplied, such as 2 for ``2:x``.
    terms : list of list of Expression
        The factors of each term. The intercept has none.
    columns : list of str
        The data's columns that it reads.
    """

    argument: str
    text: str
    multipliers: list[float]
    terms: list[list[Expression]]
    columns: list[str]

    @classmethod
    def of(cls, argument: str, text: Any, table: DataTable) -> "FormulaSide":
        """Parse `text`, whose leading tilde is optional, and check that `table` has its columns."""
        if not isinstance(text, str):
            raise FormulaError(f"{argument} must be a formula's right side, such as '0 + C(a)'.")
        text = text.strip().removeprefix("~")
        parsed = _parse_terms(argument, text, table)
        multipliers = [multiplier for multiplier, _ in parsed]
        terms = [term for _, term in parsed]
        columns = [name for term in terms for expression in term for name in expression.columns]
        for name in columns:
            if name not in table:
                raise DataError(f"In {argument}: {table.absence(name)}")
        return cls(argument, text, multipliers, terms, list(dict.fromkeys(columns)))

    @property
    def expressions(self) -> list[Expression]:
        """The expressions of all the terms, in order."""
        return [expression for term in self.terms for expression in term]
