"""Saving a fit: what it was given, and where it ended. `docs/saving.md` has the format."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from mixedformula._version import __version__
from mixedformula.errors import DataWarning, MixedFormulaError, warn
from mixedformula.formula import Table
from mixedformula.formula.parser import parse_sides
from mixedformula.formula.rowless import RowlessDesign
from mixedformula.formula.table import as_series
from mixedformula.formula.tree import Call as FunctionCall
from mixedformula.formula.tree import walk
from mixedformula.inference.record import Estimates
from mixedformula.inference.sums import SummedEstimates
from mixedformula.models.call import Call
from mixedformula.models.response import family_of
from mixedformula.storage.archive import Writer, path_of
from mixedformula.storage.values import encode, encode_column


def encode_table(table: Table, writer: Writer) -> dict[str, Any]:
    """Every column, since `update` can use any."""
    columns = {}
    for name in table.names:
        try:
            columns[name] = encode_column(table[name], writer)
        except (TypeError, NotImplementedError):
            warn(
                f"The column {name!r} is not saved: it holds values, such as lists, that no "
                "formula can use. Drop it from the data to silence this.",
                DataWarning,
            )
    return {"name": table.name, "index": encode(table.index, writer), "columns": columns}


def _plain(name: str, value: Any, call: Call) -> Any:
    """An argument in the types that the format has."""
    if name == "functions":
        nodes = (node for side in parse_sides(call.formula) if side for node in walk(side))
        called = {node.function for node in nodes if isinstance(node, FunctionCall)}
        return sorted(called & set(value or ()))
    if name == "family":
        family = family_of(value)
        return {"name": family.name} | vars(family)
    if name == "control":
        return value and asdict(value)
    if name in ("weights", "offset", "subset") and not isinstance(value, str | None):
        # The fit has checked any index against the data's.
        flat = np.asarray(value)[:, 0] if np.ndim(value) == 2 else value
        return _as_array(as_series(flat))
    return value


def _as_array(column: pd.Series) -> Any:
    plain = isinstance(column.dtype, np.dtype)
    return (
        column.to_numpy() if plain else column.astype(object).where(column.notna(), None).tolist()
    )


def save(
    kind: str, call: Call, estimates: Estimates, data: Callable[[Writer], Any], path: Any
) -> None:
    """Write a fit; `data` encodes its rows, or what stands for them."""
    writer, search = Writer(), asdict(estimates.search)
    check = search.pop("check")
    results = {
        "criterion": estimates.value,
        "theta": estimates.theta,
        "beta": estimates.beta,
        "phi": estimates.phi,
        "effects": estimates.effects,
        "search": search | check,
    }
    document = {"written_by": __version__, "kind": kind, "formula": call.formula}
    try:
        arguments = {name: _plain(name, value, call) for name, value in call.keywords.items()}
        parts = {"arguments": arguments, "response": call.response, "results": results}
        document |= {name: encode(part, writer) for name, part in parts.items()}
        document["data"] = data(writer)
    except TypeError as error:
        raise MixedFormulaError(
            f"The fit cannot be saved, since its arguments or its index hold {error}. "
            "Fit it again with plain numbers and text there."
        ) from None
    writer.write(path_of(path), document)


def encode_sums(estimates: SummedEstimates, writer: Writer) -> dict[str, Any]:
    """A sample with every level, and all that was summed over the rows."""
    design, criterion = estimates.design, estimates.criterion
    assert isinstance(design, RowlessDesign)
    moments, products = vars(estimates.moments), criterion.products
    sums = {
        "state": design.recipe.state,
        "digest": vars(design.digest),
        "moments": {name: moments[name] for name in ("fixed", "random", "log_weights")},
        "gram": vars(criterion.system.gram),
        "products": {"random": products.random, "fixed": products.fixed},
        "squares": [estimates.wrss, estimates.pwrss],
        "quartiles": estimates.quartiles,
    }
    return encode_table(design.table, writer) | {"sums": encode(sums, writer)}
