"""Running a function on every partition, under whichever scheduler the user has."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar
from uuid import uuid4

import pandas as pd
from pandas.api.types import union_categoricals

from mixedformula.errors import MUTED, DataError
from mixedformula.partitioned.fingerprint import Fingerprint

Result = TypeVar("Result")
# How many results one task of the reduction merges, and so holds in memory.
_MERGED_AT_ONCE = 4


@dataclass
class WatchedFrame:
    """A Dask frame, with the fingerprint of the first pass, which every later pass must match."""

    dask: Any
    fingerprint: Fingerprint | None = None

    @property
    def columns(self) -> pd.Index:
        """The frame's columns."""
        return self.dask.columns

    def check(self, fingerprint: Fingerprint) -> None:
        """Keep the fingerprint of the first pass, and raise DataError if a later one differs."""
        if self.fingerprint is None:
            self.fingerprint = fingerprint
        elif not self.fingerprint.matches(fingerprint):
            raise DataError(
                "The data changed between two passes over them, as they do if a column is drawn "
                "at random or a file is being written. Call .persist() on them, or write them to "
                "files, and fit again."
            )


def reduce_partitions(
    frame: WatchedFrame,
    summarize: Callable[[Any, pd.DataFrame], Result],
    merge: Callable[[Any, Sequence[Result]], Result],
    shared: Any,
) -> Result:
    """Summarize each partition and merge neighbours in a tree; both functions also get `shared`."""
    from dask import delayed

    # One node of the graph, which is sent to each worker once.
    once = delayed(_Box(shared), traverse=False)
    tasks = [delayed(_summarized)(summarize, once, part) for part in frame.dask.to_delayed()]
    while len(tasks) > 1:
        starts = range(0, len(tasks), _MERGED_AT_ONCE)
        tasks = [delayed(_merged)(merge, once, tasks[k : k + _MERGED_AT_ONCE]) for k in starts]
    with MUTED:
        result, fingerprint = tasks[0].compute()
    frame.check(fingerprint)
    return result


def lazy_partitions(
    frame: Any, compute: Callable[[Any, pd.DataFrame], Any], shared: Any, columns: list[str] | None
) -> Any:
    """Return `compute(shared, partition)` for every partition, to be computed on demand.

    The result is a Dask series of floats, or a frame of floats if `columns` are given.
    """
    meta = (None, float) if columns is None else dict.fromkeys(columns, float)
    return frame.map_partitions(_on_partition, compute, _Box(shared), meta=meta)


class _Box:
    """A wrapper that keeps Dask from searching or hashing the object inside it."""

    def __init__(self, content: Any) -> None:
        self.content, self.token = content, uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self.token


def _summarized(
    summarize: Callable[[Any, pd.DataFrame], Result], box: _Box, part: pd.DataFrame
) -> tuple[Result, Fingerprint]:
    """Return one partition's summary, and its fingerprint."""
    return summarize(box.content, part), Fingerprint.of(part)


def _merged(
    merge: Callable[[Any, Sequence[Result]], Result],
    box: _Box,
    parts: Sequence[tuple[Result, Fingerprint]],
) -> tuple[Result, Fingerprint]:
    """Merge several summaries, and their fingerprints."""
    results, fingerprints = zip(*parts, strict=True)
    return merge(box.content, results), Fingerprint.merged(fingerprints)


def _on_partition(part: pd.DataFrame, function: Callable[[Any, Any], Any], box: _Box) -> Any:
    """Call a function on a partition, with the arguments in the order that Dask gives them."""
    return function(box.content, part)


def stacked(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Return the rows of several frames, one under another.

    Categories are joined in order of appearance, as Dask joins them.
    """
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
