"""From a design and the user's options to what the engine and the optimizer take."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mixedformula._types import Floats
from mixedformula.covariance import JointStructure
from mixedformula.engine.effects import TermLayout
from mixedformula.errors import DataError, MixedFormulaError
from mixedformula.fitting.control import Control, search_settings
from mixedformula.fitting.progress import observing
from mixedformula.formula import Design
from mixedformula.formula.data import as_column, doubles, numbers
from mixedformula.optimize.problem import Criterion, Outcome, Position
from mixedformula.optimize.search import OptimizerSummary, minimize


@dataclass(frozen=True)
class SavedOptimum:
    """An optimum that was found before, in the data's units; a linear fit needs theta alone."""

    theta: Floats
    record: OptimizerSummary
    beta: Any = None
    phi: Any = None
    effects: Any = None
    criterion: float = np.nan


def optimum(
    criterion: Criterion,
    start: Position,
    terms: TermLayout,
    control: Control,
    verbose: bool,
    known: SavedOptimum | None,
) -> tuple[Outcome, OptimizerSummary]:
    """Search from a start; or, if that is the `known` optimum, just solve there."""
    if known is None:
        with observing(terms, verbose, control.progress) as observer:
            return minimize(criterion, start, search_settings(control), observer)
    record, evaluation = known.record, criterion.evaluate(start.chart.root, start.unbounded)
    outcome = Outcome(start, evaluation, record.iterations, record.message, record.converged)
    return outcome, record


def checked_theta(name: str, given: Any, joint: JointStructure) -> Floats:
    """A theta within its bounds."""
    theta = numbers(name, given, len(joint.lower))
    for k in np.flatnonzero((theta < joint.lower) | (theta > joint.upper)):
        raise MixedFormulaError(
            f"Element {k} of {name} is {theta[k]:g}, outside its bounds of {joint.lower[k]:g} and "
            f"{joint.upper[k]:g}. See getME('lower') and getME('theta') of a fit."
        )
    return theta


def start_parts(start: Any, known: tuple[str, ...]) -> dict[str, Any]:
    """The parts of `start`, which is theta alone or a dict."""
    if not isinstance(start, Mapping):
        return {} if start is None else {"theta": start}
    for key in start.keys() - set(known):
        raise MixedFormulaError(f"start has the key {key!r}; it may have {' and '.join(known)}.")
    return dict(start)


def new_response(design: Design, given: Any) -> Floats:
    """A response for a fit's own rows, from values for those rows or for all of the data's."""
    try:
        values = np.atleast_1d(doubles(_coded(design, given)))
    except (TypeError, ValueError) as error:
        raise DataError(f"newresp must hold numbers: {error}.") from None
    values = values[:, 0] if values.shape[1:] == (1,) else values
    if values.shape[1:] != design.y.shape[1:]:
        columns = "one column" if design.y.ndim == 1 else "two columns, successes and failures"
        raise DataError(f"newresp has shape {values.shape}, but the response has {columns}.")
    padded = design.pad(np.arange(len(design.rows), dtype=float))
    layouts = [
        (design.index, slice(None)),
        (padded.index, padded.notna().to_numpy()),
        (design.table.index, design.rows),
    ]
    fitting = [(index, rows) for index, rows in layouts if len(index) == len(values)]
    if not fitting:
        raise DataError(
            f"newresp has {len(values)} values, but the fit has {len(design.rows)} rows. "
            "Give one value for each."
        )
    labels = given.index if isinstance(given, pd.Series | pd.DataFrame) else None
    if labels is not None:
        fitting = [pair for pair in fitting if labels.equals(pair[0])] or (
            fitting if labels.equals(pd.RangeIndex(len(labels))) and not _shuffled(fitting) else []
        )
    if not fitting:
        raise DataError(
            "The index of newresp is not that of the fit's rows. Reindex it like fit.fitted(), "
            "or pass newresp.to_numpy() to match by position."
        )
    values = values[fitting[0][1]]
    if bad := np.count_nonzero(~np.isfinite(values.reshape(len(values), -1)).all(axis=1)):
        raise DataError(
            f"newresp is missing or infinite in {bad} of the fit's rows. To fit on fewer rows, "
            "put it in the data and call update()."
        )
    return values


def _coded(design: Design, given: Any) -> Any:
    """The labels of a factor response as 0 for its first level and 1 for the others."""
    if design.response_levels is None or (column := as_column(given)) is None:
        return given
    codes = {name: float(k > 0) for k, name in enumerate(design.response_levels)}
    return [codes.get(label, label) for label in column.tolist()]


def _shuffled(layouts: list[tuple[pd.Index, Any]]) -> bool:
    """Whether labels 0, 1, 2, ... could mean either positions or the data's own labels."""
    index = layouts[0][0]
    return pd.api.types.is_integer_dtype(index) and not index.is_monotonic_increasing
