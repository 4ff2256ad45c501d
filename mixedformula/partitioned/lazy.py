"""Predictions for a Dask frame, which are computed only on demand."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mixedformula.errors import DataError
from mixedformula.formula.data import DataTable
from mixedformula.formula.without_rows import DesignWithoutRows
from mixedformula.partitioned.passes import lazy_partitions

_COLUMNS = ["fit", "se_fit", "lwr", "upr"]


def _predicted(shared: Any, part: pd.DataFrame) -> Any:
    """Return one partition's predictions; `shared` is the tuple that `predict_lazily` makes."""
    fit, options, columns, choose = shared
    if choose:
        used, shown = choose(part)
    else:
        used = shown = np.arange(len(part))
    values = np.full((len(part), len(columns) if columns else 1), np.nan)
    if len(used):
        values[used] = fit.predict(part.iloc[used], **options).to_numpy().reshape(len(used), -1)
    if columns is None:
        return pd.Series(values[shown, 0], part.index[shown])
    return pd.DataFrame(values[shown], part.index[shown], columns)


def predict_lazily(
    fit: Any, frame: Any, options: dict[str, Any], choose: Callable[[Any], Any] | None
) -> Any:
    """Return a fit's predictions for a Dask frame, as a lazy series or frame.

    `options` are the keywords of `predict`. For a partition, `choose` returns the positions of the
    rows to predict and of the rows to show; without it, both are all the rows.
    """
    for name in ("offset", "weights"):
        if not isinstance(options[name], str | None):
            raise DataError(f"With a Dask frame, {name}= takes a column's name.")
    columns = _COLUMNS if options["se_fit"] or options["interval"] else None
    estimates = fit._estimates
    if isinstance(design := estimates.design, DesignWithoutRows):
        # Every worker gets a copy, so it has just what is needed.
        no_rows = DataTable({}, [], pd.RangeIndex(0), lost_zones=design.table.lost_zones)
        lean = DesignWithoutRows.of(design, table=no_rows, digest=design.digest)
        unused = {"scores": None} | ({} if columns else {"criterion": None})
        fit = type(fit)(None, estimates.copy_of(estimates, design=lean, **unused))
    return lazy_partitions(frame, _predicted, (fit, options, columns, choose), columns)
