"""Many independent replicates, in this process or across joblib's workers."""

from collections.abc import Callable, Iterable, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from mixedformula._machine import blas_threads
from mixedformula.errors import MixedFormulaError, quietly
from mixedformula.models.progress import PATIENCE, is_watched

_MOST_IN_A_BATCH = 25


def _batch(task: Callable[[Any], Any], seeds: Sequence[Any]) -> list[Any]:
    """Each result, or the error with which its replicate failed."""
    results = []
    with blas_threads(), quietly():
        for seed in seeds:
            try:
                results.append(task(seed))
            except (ArithmeticError, ValueError) as error:
                results.append(error)
    return results


def replicate(
    task: Callable[[np.random.SeedSequence], Any], seeds: Sequence[Any], n_jobs: Any, progress: bool
) -> list[Any]:
    """Run a task for each seed, in order; a failed replicate gives its exception."""
    if not isinstance(n_jobs, Integral) or not n_jobs:
        raise MixedFormulaError(
            f"n_jobs must be a number of processes, or -1 for all, not {n_jobs!r}."
        )
    size = min(_MOST_IN_A_BATCH, len(seeds) // 16 + 1)
    batches = [seeds[start : start + size] for start in range(0, len(seeds), size)]
    done: Iterable[list[Any]] = (_batch(task, batch) for batch in batches)
    if n_jobs != 1:
        from joblib import Parallel, delayed

        done = Parallel(int(n_jobs), return_as="generator")(
            delayed(_batch)(task, b) for b in batches
        )
    from tqdm import tqdm

    results = []
    hidden = not (progress and is_watched())
    with tqdm(
        total=len(seeds), desc="Bootstrap", delay=PATIENCE, leave=False, disable=hidden
    ) as bar:
        for batch in done:
            results += batch
            bar.update(len(batch))
    return results
