"""Running a function on every partition, under whichever scheduler the user has."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar
from uuid import uuid4

import pandas as pd
from pandas.api.types import union_categoricals

from mixedformula._muting import MUTED

Result = TypeVar("Result")
# Results that one task of the reduction holds at once.
_FAN = 4


def reduce_partitions(
    frame: Any,
    summarize: Callable[[Any, pd.DataFrame], Result],
    merge: Callable[[Any, Sequence[Result]], Result],
    shared: Any,
) -> Result:
    """Summarize each partition and merge neighbours in a tree; both functions also get `shared`."""
    from dask import delayed

    # One node of the graph, which is sent to each worker once.
    once = delayed(_Box(shared), traverse=False)
    tasks = [delayed(_opened)(summarize, once, part) for part in frame.to_delayed()]
    while len(tasks) > 1:
        starts = range(0, len(tasks), _FAN)
        tasks = [delayed(_opened)(merge, once, tasks[k : k + _FAN]) for k in starts]
    with MUTED:
        return tasks[0].compute()


def lazy_partitions(
    frame: Any, compute: Callable[[Any, pd.DataFrame], Any], shared: Any, columns: list[str] | None
) -> Any:
    """A Dask series of floats, or a frame with some columns, that is computed only on demand."""
    meta = (None, float) if columns is None else dict.fromkeys(columns, float)
    return frame.map_partitions(_on_partition, compute, _Box(shared), meta=meta)


class _Box:
    """It keeps Dask from looking inside what it holds."""

    def __init__(self, content: Any) -> None:
        self.content, self.token = content, uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self.token


def _opened(function: Callable[[Any, Any], Any], box: _Box, argument: Any) -> Any:
    return function(box.content, argument)


def _on_partition(part: pd.DataFrame, function: Callable[[Any, Any], Any], box: _Box) -> Any:
    return function(box.content, part)


def stacked(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Rows one under another; categories are joined in order of appearance, as Dask joins them."""
    frames = [frame for frame in frames if len(frame)] or frames[:1]
    columns = {}
    for name in frames[0].columns:
        parts = [frame[name] for frame in frames]
        typed = [part for part in parts if part.dtype == "category" and len(part.cat.categories)]
        if typed and any(part.dtype != typed[0].dtype for part in parts):
            levels = union_categoricals([part[:0] for part in typed], ignore_order=True).categories
            dtype = pd.CategoricalDtype(levels, typed[0].cat.ordered)
            parts = [part.astype(object).astype(dtype) for part in parts]
        columns[name] = pd.concat(parts, ignore_index=True)
    return pd.DataFrame(columns)
