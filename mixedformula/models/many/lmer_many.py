"""`lmer_many`."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixedformula._arguments import explains_wrong_arguments
from mixedformula._machine import one_blas_thread
from mixedformula._parallel import run_tasks
from mixedformula._types import Floats, Ints
from mixedformula.errors import ConvergenceWarning, DataError, FitError, FormulaError, warn
from mixedformula.fitting.control import LmerControl
from mixedformula.fitting.options import Functions, LinearOptions, NaAction
from mixedformula.formula import DataTable, snapshot
from mixedformula.formula.data import as_series, float_array, is_table, read_column
from mixedformula.formula.data.libraries import is_foreign_series
from mixedformula.formula.data.values import Numbers
from mixedformula.formula.syntax.parser import parse_sides
from mixedformula.formula.syntax.tree import Name, walk
from mixedformula.models.many.fitter import FittedResponses, Fitter, SharedModel, fit_part
from mixedformula.models.many.many_fits import LmerMany

# Responses in one task, where they are fitted one by one.
_TASK = 25


@explains_wrong_arguments
def lmer_many(
    formula: str,
    data: Any,
    responses: Any,
    *,
    n_jobs: int = 1,
    REML: bool = True,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    na_action: NaAction = "omit",
    functions: Functions | None = None,
    start: Any = None,
    control: LmerControl | None = None,
    verbose: bool = False,
) -> LmerMany:
    """Fit one linear mixed model to each of many responses, such as genes or voxels.

    Parameters
    ----------
    formula : str
        With no left side, such as ``"~ Days + (Days | Subject)"``.
    data : DataFrame, polars or pyarrow table, or dict of columns
        The predictors and groups. It is never changed.
    responses : list of str, or table or array of shape (n, responses)
        Names of columns of `data`, or the columns themselves. One with missing values is fitted on
        its own rows.
    n_jobs : int, default 1
        Processes, through joblib; -1 is all that there are.
    REML, weights, offset, subset, contrasts, na_action, functions, start, control, verbose
        As in `lmer`.

    Returns
    -------
    LmerMany
        With ``fixef()``, ``to_frame()``, ``VarCorr()`` and ``glance()``; ``[name]`` is a full fit.

    Warns
    -----
    ConvergenceWarning
        Once, if some responses failed or did not converge. Their rows say so.
    """
    options = LinearOptions.from_user(
        REML=REML,
        weights=weights,
        offset=offset,
        subset=subset,
        contrasts=contrasts,
        na_action=na_action,
        functions=functions,
        start=start,
        control=control,
        verbose=verbose,
    )
    *left, right = parse_sides(formula)
    if left not in ([], [None]) or right is None:
        raise FormulaError(
            f"The formula must have no left side, as in '~ x + (1 | g)', unlike {formula!r}."
        )
    table = snapshot(data)
    labels, values, errors, response_columns = _responses(responses, table)
    used = {node.name for node in walk(right) if isinstance(node, Name)}
    used |= set(options.named_columns().values())
    names = [name for name in table.names if name in used or name not in response_columns]
    frame = pd.DataFrame({name: table[name].set_axis(table.index) for name in names}, table.index)
    frame.attrs["name"] = table.name
    progress = options.control.progress  # one bar for all the responses, and none for each fit
    options = replace(options, control=replace(options.control, progress=False))
    model = SharedModel(formula.strip().removeprefix("~").strip(), frame, options)
    with one_blas_thread():
        whole = Fitter(model, np.ones(len(frame), bool))
    tasks = _tasks(model, whole, values, np.setdiff1d(np.arange(len(labels)), list(errors)))
    parts = run_tasks(tasks, len(labels) - len(errors), n_jobs, progress and "Responses")
    parts.append(FittedResponses(np.array(list(errors), np.intp), errors=errors))
    found = LmerMany(model, labels, values, whole.design.names, parts)
    _report(found.glance())
    return found


def _responses(given: Any, table: DataTable) -> tuple[pd.Index, Floats, dict[int, str], set[str]]:
    """Their labels; a row of values for each; why some cannot be read; which are in the data."""
    if isinstance(given, str):
        given = [given]
    elif isinstance(given, pd.Series):
        given = as_series(given).to_frame()
    elif is_foreign_series(given):
        given = {getattr(given, "name", "0"): given}
    matrix = None
    named = isinstance(given, list | tuple | pd.Index | range) and all(
        np.ndim(k) == 0 for k in given
    )
    if named:
        labels, source = pd.Index(given), table
        for name in (str(k) for k in labels if str(k) not in table):
            raise DataError(f"responses takes names of columns, or a table. {table.absence(name)}")
    elif isinstance(given, Mapping) or is_table(given) or hasattr(given, "columns"):
        source = snapshot(given)
        labels = given.columns if isinstance(given, pd.DataFrame) else pd.Index(source.names)
        parts = given.values() if isinstance(given, Mapping) else [given]
        indexed = any(isinstance(part, pd.Series | pd.DataFrame) for part in parts)
        if (
            indexed
            and len(source.index) == len(table.index)
            and not source.index.equals(table.index)
        ):
            raise DataError(
                "The index of responses is not the data's. Reindex it, or pass an array."
            )
    else:
        matrix = float_array("responses", given, 2)
        labels = pd.RangeIndex(matrix.shape[1])
    if (rows := len(source.index if matrix is None else matrix)) != len(table.index):
        raise DataError(
            f"responses has {rows} rows, but the data have {len(table.index)}. "
            "It needs a column for each response; transpose it if it has a row for each."
        )
    if not len(labels) or not labels.is_unique:
        raise DataError("responses must have one or more responses, with different names.")
    if isinstance(given, pd.DataFrame) and given.dtypes.eq(float).all():
        matrix = float_array("responses", given, 2)
    if matrix is not None:
        return labels, np.ascontiguousarray(matrix.T), {}, set()
    values, errors = np.full((len(labels), len(table.index)), np.nan), {}
    for k, label in enumerate(labels):
        try:
            column = read_column(str(label), source[str(label)])
            if not isinstance(column, Numbers):
                raise DataError(
                    f"The response is not numeric: it has values such as {column.names[:3]}."
                )
            values[k] = column.values
        except DataError as error:
            errors[k] = str(error)
    return labels, values, errors, set(map(str, labels)) if named else set()


def _tasks(
    model: SharedModel, whole: Fitter, values: Floats, positions: Ints
) -> Iterator[tuple[Any, int]]:
    """Responses with the same gaps share a design, and go together in parts."""
    groups: dict[bytes, list[int]] = {}
    for k in positions.tolist():
        groups.setdefault(np.packbits(np.isnan(values[k, whole.design.rows])).tobytes(), []).append(
            k
        )
    size = _TASK if whole.batch is None else whole.batch.size
    for gaps, members in groups.items():
        for start in range(0, len(members), size):
            own = np.array(members[start : start + size])
            yield partial(fit_part, model if any(gaps) else whole, (own, values[own])), len(own)


def _report(table: pd.DataFrame) -> None:
    failed = table.error.dropna()
    if len(failed) == len(table):
        raise FitError(f"Every response failed. {failed.iloc[0]}")
    if bad := int((~table.converged).sum()):
        why = f" For {failed.index.tolist()[0]!r}: {failed.iloc[0]}" if len(failed) else ""
        warn(
            f"{bad} of {len(table)} responses failed or did not converge; see glance().{why}",
            ConvergenceWarning,
        )
