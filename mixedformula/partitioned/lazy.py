"""Predictions for a Dask frame, which are computed only on demand."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mixedformula.errors import DataError
from mixedformula.formula.without_rows import DesignWithoutRows
from mixedformula.partitioned.passes import lazy_partitions

_COLUMNS = ["fit", "se_fit", "lwr", "upr"]


def _predicted(shared: Any, part: pd.DataFrame) -> Any:
    fit, options, columns, choose = shared
    used, shown = choose(part) if choose else (np.arange(len(part)),) * 2
    values = np.full((len(part), len(columns or [0])), np.nan)
    if len(used):
        values[used] = fit.predict(part.iloc[used], **options).to_numpy().reshape(len(used), -1)
    if columns is None:
        return pd.Series(values[shown, 0], part.index[shown])
    return pd.DataFrame(values[shown], part.index[shown], columns)


def predict_lazily(
    fit: Any, frame: Any, options: dict[str, Any], choose: Callable[[Any], Any] | None
) -> Any:
    """The work of `predict`; `choose` gives a partition's rows to predict, and those to show."""
    for name in ("offset", "weights"):
        if not isinstance(options[name], str | None):
            raise DataError(f"With a Dask frame, {name}= takes a column's name.")
    columns, estimates = (
        _COLUMNS if options["se_fit"] or options["interval"] else None,
        fit._estimates,
    )
    if isinstance(design := estimates.design, DesignWithoutRows):
        # Every worker gets a copy, so it has just what is needed.
        lean = DesignWithoutRows.of(design, table=None, digest=design.digest)
        unused = {"scores": None} | ({} if columns else {"criterion": None})
        fit = type(fit)(None, estimates.like(estimates, design=lean, **unused))
    return lazy_partitions(frame, _predicted, (fit, options, columns, choose), columns)
