"""Making a saved fit again: its design is rebuilt, and solved at the saved parameters."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from mixedformula.errors import quietly
from mixedformula.fitting.call import Call
from mixedformula.fitting.optimum import SavedOptimum
from mixedformula.formula.evaluation.polynomials import recurrence_only
from mixedformula.optimize.problem import OptimalityCheck
from mixedformula.optimize.search import OptimizerSummary
from mixedformula.results.fit import MerMod
from mixedformula.results.fit_without_rows import LmerModWithoutRows
from mixedformula.results.linear_fit import LmerMod
from mixedformula.results.saving.arguments import restored_options
from mixedformula.results.saving.data import decode_table, widened
from mixedformula.results.saving.statistics import from_sums
from mixedformula.storage.archive import UnreadableError, reading
from mixedformula.storage.values import decode


def read_fit(
    file: BinaryIO,
    name: str,
    functions: Mapping[str, Callable[..., Any]] | None,
    fit_classes: Iterable[type[MerMod[Any]]],
) -> MerMod[Any]:
    """Return the fit in an open file, as one of `fit_classes`. Errors call the file `name`."""
    with reading(file, name) as reader, quietly(), np.errstate(all="ignore"):
        document, data = reader.document, reader.document["data"]
        kind = {fit_class._kind: fit_class for fit_class in fit_classes}[document["kind"]]
        arguments = decode(document["arguments"], reader)
        options = restored_options(arguments, kind._options_type, functions)
        response, results = (decode(document[key], reader) for key in ("response", "results"))
        call = Call(document["formula"], decode_table(data, reader), options, response)
        sums = decode(data["sums"], reader) if kind is LmerModWithoutRows else None
        try:
            return _solved(kind, call, sums, results)
        except ValueError:
            # Release 0.1.0 read a float32 as the nearest double, even in a test such as x <= 0.2,
            # and its orthogonal polynomials of a high degree were other columns than today's.
            as_released = replace(call, data=widened(call.data) or call.data)
            with recurrence_only():
                return _solved(kind, as_released, sums, results)


def _solved(kind: type[MerMod[Any]], call: Call, sums: Any, results: dict[str, Any]) -> MerMod[Any]:
    """The fit at the saved parameters, if it has the saved criterion there."""
    if kind is LmerModWithoutRows:
        fit: MerMod[Any] = from_sums(call, sums, _known(results))
    else:
        fit = kind(call, kind._estimate(call, call.design(), None, _known(results)))
    _check(fit._estimates.value, results["criterion"], bool(call.options.functions))
    if isinstance(fit, LmerMod):
        _check_solved(fit, results["beta"])
    return fit


def _known(results: dict[str, Any]) -> SavedOptimum:
    search = results["search"]
    record = OptimizerSummary(
        optimizer=str(search["optimizer"]),
        message=str(search["message"]),
        iterations=int(search["iterations"]),
        evaluations=int(search["evaluations"]),
        starts=int(search["starts"]),
        check=OptimalityCheck(
            remaining=float(search["remaining"]),
            gradient=float(search["gradient"]),
            curvature=float(search["curvature"]),
        ),
    )
    return SavedOptimum(
        theta=results["theta"],
        search=record,
        beta=results["beta"],
        phi=results["phi"],
        effects=results["effects"],
        criterion=float(results["criterion"]),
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
