"""The linear predictor, for the fitted rows or for new ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mixedformula._types import Floats, Ints
from mixedformula.errors import DataError
from mixedformula.formula import new_design, select_terms
from mixedformula.inference.record import Estimates


def predict_link(
    estimates: Estimates, newdata: Any, re_form: Any, allow_new_levels: bool, offset: Any
) -> pd.Series:
    """X beta + Z b + offset, with the terms that `re_form` keeps."""
    design = estimates.design
    chosen = select_terms(design, re_form)
    effects = [estimates.effects[k] for k in chosen]
    if newdata is None:
        if offset is not None:
            raise DataError("offset= applies to newdata; pass the data as newdata to change it.")
        if len(chosen) == len(design.terms):
            return design.pad(estimates.linear_predictor.copy())
        terms = [design.terms[k] for k in chosen]
        random = _random_part(effects, [t.values for t in terms], [t.group.codes for t in terms])
        return design.pad(_fixed_part(design.X, estimates.beta, design.offset) + random)
    new = new_design(
        design, newdata, terms=chosen, allow_new_levels=allow_new_levels, offset=offset
    )
    with np.errstate(invalid="ignore"):  # rows that are missing anyway
        link = _fixed_part(new.X, estimates.beta, new.offset)
        link += _random_part(effects, new.values, new.codes)
    return pd.Series(np.where(new.missing, np.nan, link), index=new.index)


def _fixed_part(X: Floats, beta: Floats, offset: Floats | None) -> Floats:
    return X @ beta + (0.0 if offset is None else offset)


def _random_part(
    effects: Sequence[Floats], values: Sequence[Floats], codes: Sequence[Ints]
) -> Floats | float:
    """A code of -1, for a new level, picks an added row of zeros."""
    total: Floats | float = 0.0
    for effect, columns, code in zip(effects, values, codes, strict=True):
        padded = np.vstack([effect, np.zeros(effect.shape[1])])
        total = total + np.einsum("ij,ij->i", columns, padded[code])
    return total
