"""Many independent replicates, in this process or across joblib's workers."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from numbers import Integral
from typing import Any

from mixedformula._machine import blas_threads
from mixedformula._progress import progress_bar
from mixedformula.errors import MixedFormulaError, quietly

_MOST_IN_A_BATCH = 25


def attempt(task: Callable[..., Any], *arguments: Any) -> Any:
    """A task's result, or the error with which it failed; an error as an argument is passed on."""
    for own in arguments:
        if isinstance(own, Exception):
            return own
    try:
        return task(*arguments)
    except (ArithmeticError, ValueError) as error:
        return error


def _run(task: Callable[[], Any], size: int) -> tuple[Any, int]:
    with blas_threads(), quietly():
        return task(), size


def spread(
    tasks: Iterable[tuple[Callable[[], Any], int]], total: int, n_jobs: Any, title: str | bool
) -> list[Any]:
    """Run tasks, each with its share of a progress bar's total; a `title` of False hides that."""
    if not isinstance(n_jobs, Integral) or not n_jobs:
        raise MixedFormulaError(
            f"n_jobs must be a number of processes, or -1 for all, not {n_jobs!r}."
        )
    done: Iterable[tuple[Any, int]] = (_run(*task) for task in tasks)
    if n_jobs != 1:
        from joblib import Parallel, delayed

        done = Parallel(int(n_jobs), return_as="generator")(delayed(_run)(*task) for task in tasks)
    results = []
    with progress_bar(total, title) as bar:
        for result, size in done:
            results.append(result)
            bar.update(size)
    return results


def replicate(
    task: Callable[[Sequence[Any]], list[Any]],
    seeds: Sequence[Any],
    n_jobs: Any,
    title: str | bool,
    least: int = 1,
) -> list[Any]:
    """A result for each seed, in order, from a task that takes some of them at a time.

    The batches are the same for any `n_jobs`, and have `least` seeds if there are so many.
    """
    size = max(min(_MOST_IN_A_BATCH, len(seeds) // 16 + 1), least)
    batches = (seeds[start : start + size] for start in range(0, len(seeds), size))
    tasks = ((partial(task, batch), len(batch)) for batch in batches)
    return [result for batch in spread(tasks, len(seeds), n_jobs, title) for result in batch]
