"""Computing the model matrix of a statsmodels formula, for the fit and for new data.

patsy computes the columns, as it does for statsmodels, so they mean the same and have the same
names. It is imported on first use, to keep start-up quick.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from mixedformula._types import Floats
from mixedformula.errors import DataError
from mixedformula.formula.data import as_series
from mixedformula.formula.data.decimals import is_narrow, shortest_decimals
from mixedformula.formula.data.values import match_labels
from mixedformula.models.mixedlm import formulaic_notation
from mixedformula.models.mixedlm.patsy_terms import FormulaSide
from mixedformula.models.mixedlm.summaries import remembering_functions

# Beyond this, the last of patsy's polynomial contrasts are mostly rounding error.
_MOST_POLYNOMIAL_LEVELS = 50
# How patsy words its error for a level that the fit did not have.
_UNKNOWN_LEVEL = re.compile(r"observation with value (.*) does not match any of the expected")


def _prepared_column(side: FormulaSide, name: str, column: pd.Series) -> pd.Series:
    """Return a column in a type that means the same, and that patsy accepts or reads faster."""
    uses = [expression for expression in side.expressions if name in expression.columns]
    if any(use.column != name for use in uses):
        return column
    if column.dtype == "category" and all(use.lists_levels for use in uses):
        return column.astype(object)  # patsy refuses levels that differ from a Categorical's
    if column.dtype == "category" or any(use.lists_levels for use in uses):
        return column
    is_label = column.dtype.kind == "M" or infer_dtype(column) == "string"
    if is_label or (column.dtype.kind in "iu" and all(use.is_coded for use in uses)):
        codes, levels = column.factorize(sort=True)
        return pd.Series(pd.Categorical.from_codes(codes, levels), column.index)
    return column


@contextmanager
def _failures_as_data_errors(side: FormulaSide) -> Iterator[None]:
    """Run a block of patsy's work, and raise any failure as a DataError that names the term."""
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
    """Raise DataError if an expression asks for polynomial contrasts of too many levels."""
    if levels > _MOST_POLYNOMIAL_LEVELS and re.search(r"[,=]\s*Poly\b", expression):
        raise DataError(
            f"{expression} has {levels} levels, and these polynomial contrasts are computed only "
            f"up to {_MOST_POLYNOMIAL_LEVELS}. Leave Poly out, or use lmer() with ordered()."
        )


class PatsyMatrix:
    """The model matrix of one side of a formula, on the complete rows in `frame`.

    It remembers the levels and transformations that it learned from those rows, and so can make the
    same columns for new data.

    Attributes
    ----------
    values : ndarray
        The matrix. A row is NaN where an expression is, such as the logarithm of a negative number.
    names : list of str
        The names of the matrix's columns, as in statsmodels.
    has_levels : bool
        Whether some expression is categorical.
    """

    def __init__(self, side: FormulaSide, frame: pd.DataFrame) -> None:
        columns = {name: _prepared_column(side, name, frame[name]) for name in side.columns}
        self.side = side
        self._frame = pd.DataFrame(columns, index=frame.index).reset_index(drop=True)
        self._design = None
        design = self._learned_design()
        for factor, info in design.factor_infos.items():
            _check_polynomial_levels(factor.name(), len(info.categories or ()))
        self.values = self._evaluate(self._frame)
        self.names = list(design.column_names)
        for factor, info in design.factor_infos.items():
            # formulaic numbers a spline's columns even if there is only one.
            if "_formulaic_bs(" in factor.code and factor.name().startswith("bs("):
                name = factor.name() + ("[0]" if info.num_columns == 1 else "")
                self.names = [column.replace(factor.name(), name) for column in self.names]
        self.has_levels = any(f.type == "categorical" for f in design.factor_infos.values())

    def __getstate__(self) -> dict[str, Any]:
        # patsy's design cannot be pickled, so it is learned again when it is next needed.
        return vars(self) | {"_design": None}

    def _patsy_terms(self) -> list[Any]:
        """Return the side's terms as patsy's objects."""
        import patsy

        return [patsy.Term([part.patsy_factor() for part in term]) for term in self.side.terms]

    def _learned_design(self) -> Any:
        """Return patsy's design, learning its levels and transformations on the first call."""
        import patsy

        if self._design is None:
            is_extended = any("_formulaic_" in part.code for part in self.side.expressions)
            functions = formulaic_notation.functions() if is_extended else {}
            environment = patsy.EvalEnvironment(
                [{"np": np, **remembering_functions(), **functions}]
            )
            with _failures_as_data_errors(self.side):
                self._design = patsy.incr_dbuilder(
                    patsy.ModelDesc([], self._patsy_terms()),
                    lambda: iter([self._frame]),
                    environment,
                )
        return self._design

    def _evaluate(self, frame: pd.DataFrame) -> Floats:
        """Return the model matrix for the rows of `frame`, with each term times its multiplier."""
        import patsy

        design = self._learned_design()
        with _failures_as_data_errors(self.side):
            (rows,) = patsy.build_design_matrices([design], frame, return_type="dataframe")
        values = np.array(rows.reindex(frame.index), dtype=float, order="C")
        for term, multiplier in zip(self._patsy_terms(), self.side.multipliers, strict=True):
            values[:, design.term_slices[term]] *= multiplier
        return values

    def for_new_data(self, frame: pd.DataFrame) -> Floats:
        """Return the model matrix for new rows, which must have no missing values."""
        columns = {name: _as_fitted(frame[name], self._frame[name]) for name in self.side.columns}
        return self._evaluate(pd.DataFrame(columns, index=range(len(frame))))


def _as_fitted(new: pd.Series, fitted: pd.Series) -> pd.Series:
    """Return a column of new data with the type and labels that it had in the fit, if possible."""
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
            if (shortest_decimals(narrow) == new).all():
                new = pd.Series(narrow)
        return new.reset_index(drop=True)
    is_declared = fitted.dtype == "category"
    fitted_labels = fitted.cat.categories if is_declared else fitted.factorize()[1]
    codes, labels = (new.astype(object) if new.dtype == "category" else new).factorize()
    places = match_labels(labels, fitted_labels)
    if (places >= 0).all():
        return pd.Series(fitted_labels.take(places[codes]), dtype=fitted.dtype)
    # A new label is an error only where it is a level, and not in a test such as a == "u".
    labels = labels.to_numpy(object, copy=True)
    labels[places >= 0] = fitted_labels.to_numpy(object)[places[places >= 0]]
    return pd.Series(labels[codes], dtype=None if fitted.dtype.kind in "mM" else object)
