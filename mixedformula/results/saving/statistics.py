"""Opening a saved fit that has sums in place of rows. The engine takes its arrays on trust."""

from dataclasses import replace
from typing import Any

import numpy as np

from mixedformula._arguments import count, positive
from mixedformula._types import Floats
from mixedformula.engine.crossproducts import Gram
from mixedformula.fitting.call import Call
from mixedformula.fitting.from_statistics import design_without_rows, estimate_from_statistics
from mixedformula.fitting.optimum import SavedOptimum
from mixedformula.fitting.sufficient_statistics import Moments, Sums
from mixedformula.formula import Design
from mixedformula.formula.data import finite_array
from mixedformula.formula.syntax.model_formula import formula_for
from mixedformula.formula.variables import every_level
from mixedformula.formula.without_rows import Digest
from mixedformula.partitioned.learning import Reading
from mixedformula.partitioned.sums import sample_design
from mixedformula.results.fit_without_rows import LmerModWithoutRows


def _shaped(given: Any, *shape: int) -> Floats:
    values = finite_array("A saved sum", given, len(shape))
    if values.shape != shape:
        raise ValueError(f"a sum has shape {values.shape}, and its design needs {shape}")
    return values


def _moments(saved: dict[str, Any], design: Design) -> Moments:
    digest, moments, fixed = saved["digest"], saved["moments"], design.recipe.fixed
    p, d = len(fixed.names), sum(len(term.columns) for term in design.terms)
    wide = 1 + p + (len(every_level(design)[1]) if fixed.levels else 0)
    first, second = _shaped(digest["offset_means"], 2)
    checked = Digest(
        count("rows", digest["rows"], 1, 2**53),
        count("missing", digest["missing"], 0),
        count("zero_weight", digest["zero_weight"], 0),
        _shaped(digest["fixed"], wide, wide),
        _shaped(digest["random"], d, d),
        {name: float(mean) for name, mean in digest["means"].items()},
        (first, second),
    )
    triangles = _shaped(moments["fixed"], p + 1, p + 1), _shaped(moments["random"], d, d)
    return Moments(checked, *triangles, float(moments["log_weights"]))


def _sums(saved: dict[str, Any], design: Design) -> Sums:
    q, size = sum(t.group.n_levels * len(t.columns) for t in design.terms), len(design.names) + 1
    entries = finite_array("The saved Z'Z", saved["gram"]["entries"], 1)
    rows, columns = (
        _shaped(saved["gram"][k], len(entries)).astype(np.intp) for k in ("rows", "columns")
    )
    if not ((rows >= 0) & (rows <= columns) & (columns < q)).all():
        raise ValueError("its cross-products are not those of its design")
    random, fixed = saved["products"]["random"], saved["products"]["fixed"]
    return Sums(
        Gram(q, rows, columns, entries), _shaped(random, q, size), _shaped(fixed, size, size)
    )


def from_sums(call: Call, saved: dict[str, Any], known: SavedOptimum) -> LmerModWithoutRows:
    """The call has the sample for its data, and the fit has none."""
    reading = Reading(formula_for(call.formula, call.data.names), call.options, saved["state"])
    moments = _moments(saved, sample_design(reading, call.data, None))
    sample, call = sample_design(reading, call.data, moments), replace(call, data=None)
    design = design_without_rows(call, sample, moments)
    found = estimate_from_statistics(call, design, moments, _sums(saved, sample), known)
    wrss, pwrss = _shaped(saved["squares"], 2).tolist()
    if not 0.5 < positive("pwrss", pwrss) / found.pwrss < 2:
        raise ValueError("its sum of squares is not that of its cross-products")
    quartiles = None if saved["quartiles"] is None else _shaped(saved["quartiles"], 5)
    return LmerModWithoutRows(
        call, found.like(found, wrss=wrss, pwrss=pwrss, moments=moments, quartiles=quartiles)
    )
