"""The arguments of a fit, kept so that it can be made again with some of them changed."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mixedformula._arguments import refuse_unknown, spelled
from mixedformula._types import Floats, Ints
from mixedformula.errors import DataError
from mixedformula.families import NegativeBinomial
from mixedformula.formula import Design, build_design, snapshot, update_formula
from mixedformula.formula.contrasts import NAMES as CONTRAST_NAMES
from mixedformula.formula.data import is_dask, private_copy
from mixedformula.formula.frame import NA_ACTIONS
from mixedformula.formula.syntax.deparse import plain_name
from mixedformula.formula.syntax.model_formula import formula_for

DESIGN_KEYWORDS = ("weights", "offset", "subset", "contrasts", "na_action", "functions")
NONLINEAR_METHODS = ("laplace", "lindstrom-bates")
# The keywords that are kept as text, with their spellings. Each is checked where it is used.
_OPTIONS = {
    "na_action": NA_ACTIONS,
    "method": NONLINEAR_METHODS,
    "link": NegativeBinomial._links,
}


@dataclass(frozen=True, eq=False)
class Call:
    """A formula, a private copy of the data, and every keyword.

    `response` is that of a refit, with the positions of its rows in the data.
    """

    formula: str
    data: Any
    keywords: dict[str, Any]
    response: tuple[Ints, Floats] | None = None

    @classmethod
    def of(cls, formula: str, data: Any, **keywords: Any) -> "Call":
        """Keep arguments safe from later changes by the caller, and spell options our way."""
        for name in ("weights", "offset", "subset", "contrasts", "start"):
            if name in keywords:
                keywords[name] = private_copy(keywords[name])
        for name, known in _OPTIONS.items():
            if name in keywords:
                keywords[name] = spelled(keywords[name], known)
        if isinstance(contrasts := keywords.get("contrasts"), dict):
            keywords["contrasts"] = {
                name: spelled(coding, CONTRAST_NAMES) for name, coding in contrasts.items()
            }
        if isinstance(keywords.get("functions"), dict):
            keywords["functions"] = dict(keywords["functions"])
        return cls(
            formula,
            data.copy() if is_dask(data) else data if data is None else snapshot(data),
            keywords,
        )

    def _built(self) -> Design:
        options = {name: self.keywords[name] for name in DESIGN_KEYWORDS}
        return build_design(self.formula, self.data, **options)

    def _rewritten(self, design: Design, formula: str) -> tuple[str, dict[str, Any]]:
        """An updated formula, and the keywords that change with it."""
        text = update_formula(design.formula, formula)
        # A start belongs to the old formula's parameters.
        return text, {
            "start": None,
            "contrasts": _still_used(self.keywords["contrasts"], text, design),
        }

    def design(self) -> Design:
        """Build the design."""
        design = self._built()
        if self.response is None:
            return design
        rows, values = self.response
        if np.array_equal(rows, design.rows):
            return replace(design, y=values, response_levels=None)
        old = pd.Index(rows)
        if not old.is_unique or ((found := old.get_indexer(design.rows)) < 0).any():
            raise DataError(
                "This fit's response came from refit(), and has no values for some rows of the "
                "updated model. Update the original fit, and then refit that."
            )
        return replace(design, y=values[found], response_levels=None)

    def changed(self, design: Design, formula: str | None, changes: dict[str, Any]) -> "Call":
        """The call with a formula in R's `update` notation, and other arguments replaced."""
        refuse_unknown("update", changes, ["data", *self.keywords])
        keywords, text = dict(self.keywords), design.formula.text
        if formula is not None:
            text, implied = self._rewritten(design, formula)
            keywords |= implied
        keywords |= changes
        call = self.of(
            text if formula else self.formula, keywords.pop("data", self.data), **keywords
        )
        same_response = "data" not in changes and text.startswith(f"{design.formula.response} ~")
        return replace(call, response=self.response) if same_response else call

    def column_names(self) -> dict[str, str | None]:
        """The columns that arguments name, for printing."""
        given = {key.title(): self.keywords.get(key) for key in ("weights", "offset", "subset")}
        return {key: value if isinstance(value, str) else None for key, value in given.items()}


def _still_used(contrasts: Any, formula: str, design: Design) -> Any:
    """The contrasts of the factors that a changed formula still has."""
    if not contrasts:
        return contrasts
    fixed = formula_for(formula, design.table.names).fixed
    used = {name for term in fixed.terms for name in term}
    used |= {plain_name(fixed.variables[name]) for name in used}
    return {name: own for name, own in contrasts.items() if name in used}
