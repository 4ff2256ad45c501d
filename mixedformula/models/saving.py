"""Saving a fit: what it was given, and where it ended. `docs/saving.md` has the format.

Every key is written out, so that renaming an attribute cannot change the format.
"""

from collections.abc import Callable
from typing import Any

from mixedformula._version import __version__
from mixedformula.errors import DataWarning, MixedFormulaError, warn
from mixedformula.formula import Table
from mixedformula.formula.rowless import RowlessDesign
from mixedformula.inference.record import Estimates
from mixedformula.inference.sums import SummedEstimates
from mixedformula.models.call import Call
from mixedformula.models.saved_arguments import arguments_to_save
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


def _results(estimates: Estimates) -> dict[str, Any]:
    search = estimates.search
    return {
        "criterion": estimates.value,
        "theta": estimates.theta,
        "beta": estimates.beta,
        "phi": estimates.phi,
        "effects": estimates.effects,
        "search": {
            "optimizer": search.optimizer,
            "message": search.message,
            "iterations": search.iterations,
            "evaluations": search.evaluations,
            "starts": search.starts,
            "remaining": search.check.remaining,
            "gradient": search.check.gradient,
            "curvature": search.check.curvature,
        },
    }


def save(
    kind: str, call: Call, estimates: Estimates, data: Callable[[Writer], Any], path: Any
) -> None:
    """Write a fit; `data` encodes its rows, or what stands for them."""
    writer = Writer()
    try:
        document = {
            "written_by": __version__,
            "kind": kind,
            "formula": call.formula,
            "arguments": encode(arguments_to_save(call), writer),
            "response": encode(call.response, writer),
            "results": encode(_results(estimates), writer),
            "data": data(writer),
        }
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
    digest, moments = design.digest, estimates.moments
    gram, products = criterion.system.gram, criterion.products
    sums = {
        "state": design.recipe.state,
        "digest": {
            "rows": digest.rows,
            "missing": digest.missing,
            "zero_weight": digest.zero_weight,
            "fixed": digest.fixed,
            "random": digest.random,
            "means": digest.means,
            "offset_means": digest.offset_means,
        },
        "moments": {
            "fixed": moments.fixed,
            "random": moments.random,
            "log_weights": moments.log_weights,
        },
        "gram": {
            "order": gram.order,
            "rows": gram.rows,
            "columns": gram.columns,
            "entries": gram.entries,
        },
        "products": {"random": products.random, "fixed": products.fixed},
        "squares": [estimates.wrss, estimates.pwrss],
        "quartiles": estimates.quartiles,
    }
    return encode_table(design.table, writer) | {"sums": encode(sums, writer)}
