"""statsmodels' formulas, whose terms are Python expressions.

patsy computes them, as it does for statsmodels, so they mean the same and have the same names.
First each expression is checked to be made of columns, arithmetic and known functions, so that a
formula cannot run any other code. Notation that only formulaic reads is restated for patsy, which
is imported on first use, to keep start-up quick.
"""

import ast
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from keyword import iskeyword
from tokenize import TokenError
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from mixedformula._types import Floats
from mixedformula.errors import DataError, FormulaError
from mixedformula.formula.data import DataTable, as_series
from mixedformula.formula.data.decimals import is_narrow, shortest_decimals
from mixedformula.formula.data.values import match_labels
from mixedformula.models.mixedlm import formulaic_notation

# The functions whose value for a row depends on the other rows.
_LEARNING = {"bs", "cr", "cc", "te", "center", "standardize", "scale"}
_SUMMARIES = {"mean", "median", "std"}
_FUNCTIONS = {"C", "I", "Q", "abs", *_LEARNING}
_CODINGS = {"Treatment", "Sum", "Poly", "Helmert", "Diff"}
_NUMPY = {name for name, value in vars(np).items() if isinstance(value, np.ufunc)}
_NUMPY |= {"clip", "pi", "round", "where", *_SUMMARIES}
_PLAIN = (ast.Expression, ast.Constant, ast.List, ast.Tuple, ast.keyword, ast.expr_context)
_ARITHMETIC = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop)
_TEXT_OR_NAME = re.compile(r"""'[^']*'|"[^"]*"|`(?P<ticked>[^`]*)`|(?P<bare>[\w.]+)""")
# Beyond this, the last of patsy's polynomial contrasts are mostly rounding error.
_MOST_POLYNOMIAL_LEVELS = 50
_UNKNOWN_LEVEL = re.compile(r"observation with value (.*) does not match any of the expected")


def _as_python(text: str, table: DataTable) -> tuple[str, list[str]]:
    """The text with ``Q()`` around each name that Python cannot read, and those names.

    They are the names between backticks, and columns such as ``yield`` or ``Sepal.Length``.
    """
    quoted = []

    def quote(match: re.Match[str]) -> str:
        name, bare = match["ticked"], match["bare"] or ""
        if bare in table and (iskeyword(bare) or ("." in bare and not bare[0].isdigit())):
            name = bare
        if name is None:
            return match[0]
        quoted.append(match[0])
        return f"Q({name!r})"

    return _TEXT_OR_NAME.sub(quote, text), quoted


def _columns_of(expression: str, tree: ast.AST) -> list[str]:
    """The columns that an expression reads; it must do nothing else."""
    names, known = [], set()
    for node in ast.walk(tree):
        match node:
            case ast.Call(ast.Name("Q") as function, [ast.Constant(str(name))]):
                names.append(name)
                known.add(id(function))
            case ast.Call(ast.Name("C") as function, [_, *others], keywords):
                codings = [*others, *(keyword.value for keyword in keywords)]
                known |= {id(given) for given in codings if getattr(given, "id", "") in _CODINGS}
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


def _column_named(node: ast.AST) -> str | None:
    """The column, if an expression is just ``a`` or ``Q("a")``."""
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
        As the names of columns have it.
    code : str
        As patsy is given it.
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
        columns, column = _columns_of(code, tree), _column_named(tree.body)
        is_coded, lists_levels, is_plain = False, False, column is not None
        match tree.body:
            case ast.Call(ast.Name("C"), [first, *others], keywords):
                is_coded, column = True, _column_named(first)
                lists_levels = len(others) > 1 or any(k.arg == "levels" for k in keywords)
                is_plain = column is not None and not (others or keywords)
        called = (node.func for node in ast.walk(tree) if isinstance(node, ast.Call))
        names = {ast.unparse(function).removeprefix("np.") for function in called}
        learns = not names.isdisjoint(_LEARNING | _SUMMARIES)
        text = code
        for name in quoted:
            call = f"Q({name.strip('`')!r})"
            text = name.strip("`") if text == call else text.replace(call, name)
        code = formulaic_notation.restated(code)
        return cls(text, code, columns, column, is_coded, lists_levels, is_plain, learns)

    def factor(self) -> Any:
        """As patsy's factor, which names its columns after the text."""
        import patsy

        text = self.text

        class Factor(patsy.EvalFactor):
            def name(self) -> str:
                return text

        return Factor(self.code, origin=patsy.Origin(text, 0, len(text)))


_Terms = list[tuple[float, list[Expression]]]


def _patsy_terms(text: str, table: DataTable) -> _Terms:
    import patsy

    code, quoted = _as_python(text, table)
    parsed = patsy.ModelDesc.from_formula(f"~ {code}").rhs_termlist
    terms = [[Expression.of(f.code, quoted) for f in term.factors] for term in parsed]
    for part in (part for term in terms for part in term):
        # To patsy, ^ is Python's exclusive or, which only integers and booleans have.
        if re.search(r"\^\s*\d+$", part.code) and all(name in table for name in part.columns):
            frame = pd.DataFrame({name: table[name] for name in part.columns}).dropna()
            with np.errstate(all="ignore"):
                patsy.dmatrix(part.code, frame, patsy.EvalEnvironment([{"np": np}]))
    return [(1.0, term) for term in terms]


def _formulaic_terms(text: str, table: DataTable) -> _Terms:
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


def _terms(argument: str, text: str, table: DataTable) -> _Terms:
    """Each term with its multiplier, as patsy reads the text, or else as formulaic does."""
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
class Side:
    """One side of a formula.

    Attributes
    ----------
    argument : str
        What messages call it.
    text : str
        As it was written.
    multipliers : list of float
        One for each term; that of ``2:x`` is 2.
    terms : list of list of Expression
        The intercept has no expression.
    columns : list of str
        The data's columns that it reads.
    """

    argument: str
    text: str
    multipliers: list[float]
    terms: list[list[Expression]]
    columns: list[str]

    @classmethod
    def of(cls, argument: str, text: Any, table: DataTable) -> "Side":
        """Parse and check; a leading tilde is optional."""
        if not isinstance(text, str):
            raise FormulaError(f"{argument} must be a formula's right side, such as '0 + C(a)'.")
        text = text.strip().removeprefix("~")
        parsed = _terms(argument, text, table)
        multipliers, terms = [number for number, _ in parsed], [term for _, term in parsed]
        columns = [name for term in terms for expression in term for name in expression.columns]
        for name in columns:
            if name not in table:
                raise DataError(f"In {argument}: {table.absence(name)}")
        return cls(argument, text, multipliers, terms, list(dict.fromkeys(columns)))

    @property
    def expressions(self) -> list[Expression]:
        """Those of all the terms."""
        return [expression for term in self.terms for expression in term]

    def matrix(self, frame: pd.DataFrame) -> "Matrix":
        """Learn the levels and transformations from some complete rows, and make their columns."""
        columns = {name: self._prepared(name, frame[name]) for name in self.columns}
        return Matrix(self, pd.DataFrame(columns, index=frame.index).reset_index(drop=True))

    def _prepared(self, name: str, column: pd.Series) -> pd.Series:
        """The column in a type that means the same, and that patsy accepts or reads faster."""
        uses = [expression for expression in self.expressions if name in expression.columns]
        if any(use.column != name for use in uses):
            return column
        if column.dtype == "category" and all(use.lists_levels for use in uses):
            return column.astype(object)  # patsy refuses other levels than a Categorical's own
        if column.dtype == "category" or any(use.lists_levels for use in uses):
            return column
        is_label = column.dtype.kind == "M" or infer_dtype(column) == "string"
        if is_label or (column.dtype.kind in "iu" and all(use.is_coded for use in uses)):
            codes, levels = column.factorize(sort=True)
            return pd.Series(pd.Categorical.from_codes(codes, levels), column.index)
        return column


@contextmanager
def _computing(side: Side) -> Iterator[None]:
    """Tell patsy's failures as faults of the data, with the term at fault."""
    try:
        with np.errstate(all="ignore"):
            yield
    except MemoryError:
        raise
    except Exception as error:  # it lets through whatever NumPy or pandas raises
        origin = getattr(error, "origin", None)
        term = origin.relevant_code() if origin else side.text.strip()
        reason = str(error).partition("\n")[0].removeprefix("Error evaluating factor: ")
        if level := _UNKNOWN_LEVEL.search(reason):
            raise DataError(
                f"{term} has the new level {level[1]}, which has no estimate. Correct it or leave "
                "out its rows; and if the term has levels=, list every level there."
            ) from None
        raise DataError(
            f"In {side.argument}, {term} cannot be computed on these data: {reason}"
        ) from None


def _check_polynomial_levels(expression: str, levels: int) -> None:
    if levels > _MOST_POLYNOMIAL_LEVELS and re.search(r"[,=]\s*Poly\b", expression):
        raise DataError(
            f"{expression} has {levels} levels, and these polynomial contrasts are computed only "
            f"up to {_MOST_POLYNOMIAL_LEVELS}. Leave Poly out, or use lmer() with ordered()."
        )


class Matrix:
    """A side's columns on some rows, from which it can make them for new rows.

    Attributes
    ----------
    values : ndarray
        A row is NaN where an expression is, as the logarithm of a negative number is.
    names : list of str
        As in statsmodels.
    has_levels : bool
        Whether some expression is categorical.
    """

    def __init__(self, side: Side, frame: pd.DataFrame) -> None:
        self.side, self._frame, self._design = side, frame, None
        design = self._learned()
        for factor, info in design.factor_infos.items():
            _check_polynomial_levels(factor.name(), len(info.categories or ()))
        self.values = self._built(frame)
        self.names = list(design.column_names)
        for factor, info in design.factor_infos.items():
            # formulaic numbers a spline's columns even if there is only one.
            if "_formulaic_bs(" in factor.code and factor.name().startswith("bs("):
                name = factor.name() + ("[0]" if info.num_columns == 1 else "")
                self.names = [column.replace(factor.name(), name) for column in self.names]
        self.has_levels = any(f.type == "categorical" for f in design.factor_infos.values())

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_design": None}  # patsy's cannot be pickled, and is learned again

    def _terms(self) -> list[Any]:
        import patsy

        return [patsy.Term([part.factor() for part in term]) for term in self.side.terms]

    def _learned(self) -> Any:
        import patsy

        if self._design is None:
            is_extended = any("_formulaic_" in part.code for part in self.side.expressions)
            functions = formulaic_notation.functions() if is_extended else {}
            names = patsy.EvalEnvironment([{"np": np, **functions}])
            with _computing(self.side):
                self._design = patsy.incr_dbuilder(
                    patsy.ModelDesc([], self._terms()), lambda: iter([self._frame]), names
                )
        return self._design

    def _built(self, frame: pd.DataFrame) -> Floats:
        import patsy

        design = self._learned()
        with _computing(self.side):
            (rows,) = patsy.build_design_matrices([design], frame, return_type="dataframe")
        values = np.array(rows.reindex(frame.index), dtype=float, order="C")
        for term, multiplier in zip(self._terms(), self.side.multipliers, strict=True):
            values[:, design.term_slices[term]] *= multiplier
        return values

    def on(self, frame: pd.DataFrame) -> Floats:
        """The same columns for other complete rows."""
        columns = {name: _as_fitted(frame[name], self._frame[name]) for name in self.side.columns}
        return self._built(pd.DataFrame(columns, index=range(len(frame))))


def _as_fitted(new: pd.Series, fitted: pd.Series) -> pd.Series:
    """A column of new data with the type and the labels that it had in the fit, where it can."""
    if fitted.dtype.kind in "biuf":
        if new.dtype.kind == "O":  # such as categories that are numbers
            new = as_series(new.tolist())
        if new.dtype.kind not in "biuf":
            raise DataError(
                f"{fitted.name} held numbers in the fit, but the new data have values such as "
                f"{new.iloc[0]!r}. Convert it with pandas.to_numeric."
            )
        if is_narrow(new.dtype) and fitted.dtype == np.float64:
            return pd.Series(shortest_decimals(new.to_numpy()))
        if is_narrow(fitted.dtype) and new.dtype == np.float64:
            narrow = new.to_numpy().astype(fitted.dtype)
            new = pd.Series(narrow) if (shortest_decimals(narrow) == new).all() else new
        return new.reset_index(drop=True)
    is_declared = fitted.dtype == "category"
    known = fitted.cat.categories if is_declared else fitted.factorize()[1]
    codes, labels = (new.astype(object) if new.dtype == "category" else new).factorize()
    places = match_labels(labels, known)
    if (places >= 0).all():
        return pd.Series(known.take(places[codes]), dtype=fitted.dtype)
    # A new label is an error only where it is a level, and not in a test such as a == "u".
    labels = labels.to_numpy(object, copy=True)
    labels[places >= 0] = known.to_numpy(object)[places[places >= 0]]
    return pd.Series(labels[codes], dtype=None if fitted.dtype.kind in "mM" else object)
