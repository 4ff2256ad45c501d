"""Opening a saved fit: its design is built again, and solved at the saved parameters."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mixedformula.errors import MixedFormulaError, quietly
from mixedformula.formula import Table, snapshot
from mixedformula.models.fit import MerMod
from mixedformula.models.generalized_fit import GlmerMod
from mixedformula.models.linear_fit import LmerMod
from mixedformula.models.loading_sums import from_sums
from mixedformula.models.nonlinear_fit import NlmerMod
from mixedformula.models.saved_arguments import restored_arguments
from mixedformula.models.setup import Known
from mixedformula.models.summed_fit import SummedLmerMod
from mixedformula.optimize.problem import Check
from mixedformula.optimize.search import Record
from mixedformula.storage.archive import Reader, UnreadableError, path_of, reading
from mixedformula.storage.values import decode, decode_column

_KINDS: dict[str, type[MerMod[Any]]] = {
    "lmer": LmerMod,
    "glmer": GlmerMod,
    "nlmer": NlmerMod,
    "lmer-summed": SummedLmerMod,
}


def load(
    path: str | os.PathLike[str], *, functions: Mapping[str, Callable[..., Any]] | None = None
) -> Any:
    """Open a fit that was saved by its `save` method. No code in the file is run.

    Parameters
    ----------
    path : str or path
        The file.
    functions : dict, optional
        The functions that the fit was given, since a file holds only their names.

    Returns
    -------
    fit
        It does all that the original did.

    Raises
    ------
    DataError
        If the file is cut short, damaged or from a later release, or if the model does not have
        the saved criterion at the saved parameters.
    """
    if not isinstance(functions, Mapping | None):
        raise MixedFormulaError("functions must map names to callables, as in {'logit': logit}.")
    with reading(path_of(path)) as reader, quietly(), np.errstate(all="ignore"):
        document = reader.document
        kind = _KINDS[document["kind"]]
        arguments = decode(document["arguments"], reader)
        keywords = restored_arguments(arguments, kind._control, functions)
        response, results = (decode(document[name], reader) for name in ("response", "results"))
        call = kind._call_type(
            document["formula"], _table(document["data"], reader), keywords, response
        )
        if kind is SummedLmerMod:
            fit: Any = from_sums(call, decode(document["data"]["sums"], reader), _known(results))
        else:
            fit = kind(call, kind._estimate(call, call.design(), None, _known(results)))
        _check(fit._estimates.value, results["criterion"], bool(functions))
        if isinstance(fit, LmerMod):
            _check_solved(fit, results["beta"])
    return fit


def _table(node: dict[str, Any], reader: Reader) -> Table:
    index = decode(node["index"], reader)
    columns = {k: decode_column(own, reader).set_axis(index) for k, own in node["columns"].items()}
    frame = pd.DataFrame(columns, index=index)
    frame.attrs["name"] = node["name"]
    return snapshot(frame)


def _known(results: dict[str, Any]) -> Known:
    search = results["search"]
    record = Record(
        optimizer=str(search["optimizer"]),
        message=str(search["message"]),
        iterations=int(search["iterations"]),
        evaluations=int(search["evaluations"]),
        starts=int(search["starts"]),
        check=Check(
            remaining=float(search["remaining"]),
            gradient=float(search["gradient"]),
            curvature=float(search["curvature"]),
        ),
    )
    return Known(
        theta=results["theta"],
        record=record,
        beta=results["beta"],
        phi=results["phi"],
        effects=results["effects"],
    )


def _check(found: float, saved: float, own_functions: bool) -> None:
    if not abs(found - saved) <= 1e-5 + 1e-9 * abs(saved):
        cause = "functions= are not those of the fit" if own_functions else "the file was edited"
        raise UnreadableError(
            f"The saved criterion is {saved:.6f}, but the saved data and parameters give "
            f"{found:.6f}. Most likely {cause}; use the original, or fit the model again."
        )


def _check_solved(fit: LmerMod, saved: Any) -> None:
    """A linear fit's beta is solved for again, and the criterion does not depend on all of it."""
    errors = np.sqrt(fit._estimates.vcov.diagonal())
    close = np.abs(fit._estimates.beta - saved) <= 1e-3 * errors + 1e-9 * np.abs(saved)
    if not (close & np.isfinite(errors) & (errors > 0)).all():
        raise ValueError("its data do not give its fixed effects")
