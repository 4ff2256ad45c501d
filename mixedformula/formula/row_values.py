"""The values by row that every kind of model computes from its design."""

import numpy as np

from mixedformula._types import Floats, Ints
from mixedformula.formula.design import Design


def offset_or_zero(offset: Floats | None) -> Floats | float:
    """Return what an offset adds to the linear predictor, which is 0 if there is none."""
    return 0.0 if offset is None else offset


def response_less_offset(design: Design) -> Floats:
    """Return y less the offset. With no offset this is the design's y itself, and not a copy."""
    return design.y if design.offset is None else design.y - design.offset


def weights_or_ones(design: Design) -> Floats:
    """Return the weight of each row, which is 1 in a model without weights."""
    return np.ones(design.nobs) if design.weights is None else design.weights


def term_contribution(values: Floats, effects: Floats, codes: Ints) -> Floats:
    """Return one random term's part of Z b, shape (n,).

    `values` has the term's columns, shape (n, d); `effects` has a row for each level, shape
    (levels, d); and `codes` has the level of each row.
    """
    return np.einsum("ij,ij->i", values, effects[codes])
