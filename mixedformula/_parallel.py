"""Running many independent tasks, in this process or across joblib's workers."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from numbers import Integral
from typing import Any

from mixedformula._machine import one_blas_thread
from mixedformula._progress import progress_bar
from mixedformula.errors import MixedFormulaError, quietly

# Replicates are sent out in about this many batches, so that the workers finish close together;
# but no batch is so large that the progress bar stalls.
_BATCHES = 16
_MOST_IN_A_BATCH = 25


def attempt(task: Callable[..., Any], *arguments: Any) -> Any:
    """Return ``task(*arguments)``, or the ArithmeticError or ValueError that it raises.

    If an argument is itself an exception, that is returned and the task is not run. So attempts can
    be chained, and the first failure comes out at the end.
    """
    for argument in arguments:
        if isinstance(argument, Exception):
            return argument
    try:
        return task(*arguments)
    except (ArithmeticError, ValueError) as error:
        return error


def _run(task: Callable[[], Any], size: int) -> tuple[Any, int]:
    """Run a task on one BLAS thread with our warnings held back; return its result and `size`."""
    with one_blas_thread(), quietly():
        return task(), size


def _in_workers(
    tasks: Iterable[tuple[Callable[[], Any], int]], n_jobs: int
) -> Iterator[tuple[Any, int]]:
    """Yield each task's result and size in order, from the joblib backend that the user chose."""
    from joblib import Parallel, delayed, wrap_non_picklable_objects

    try:
        streaming = Parallel(n_jobs, return_as="generator")
    except ValueError:  # the backend, such as "multiprocessing", returns only whole lists
        streaming = None
    if streaming is not None:
        yield from streaming(delayed(_run)(task, size) for task, size in tasks)
        return
    # Such a backend may also use plain pickles, which cannot hold a user's lambda.
    calls = (
        delayed(_run)(wrap_non_picklable_objects(task, keep_wrapper=False), size)
        for task, size in tasks
    )
    yield from Parallel(n_jobs)(calls)


@contextmanager
def _start_method_left_open(n_jobs: Any) -> Iterator[None]:
    """Run a block, and unset multiprocessing's start method afterwards if it was unset before.

    Starting workers fixes the start method, after which the user could no longer choose one.
    """
    if n_jobs == 1:
        yield
        return
    import multiprocessing

    was_open = multiprocessing.get_start_method(allow_none=True) is None
    try:
        yield
    finally:
        if was_open:
            multiprocessing.set_start_method(None, force=True)


def run_tasks(
    tasks: Iterable[tuple[Callable[[], Any], int]], total: int, n_jobs: Any, title: str | bool
) -> list[Any]:
    """Run tasks in `n_jobs` processes, and return their results in order.

    Each task comes with its size, and the sizes add up to `total`. A progress bar with `title`
    counts them; a title of False hides the bar.
    """
    if not isinstance(n_jobs, Integral) or not n_jobs:
        raise MixedFormulaError(
            f"n_jobs must be a number of processes, or -1 for all, not {n_jobs!r}."
        )
    done = (_run(*task) for task in tasks) if n_jobs == 1 else _in_workers(tasks, int(n_jobs))
    results = []
    with _start_method_left_open(n_jobs), progress_bar(total, title) as advance:
        for result, size in done:
            results.append(result)
            advance(size)
    return results


def split_into_batches(seeds: Sequence[Any], least: int = 1) -> list[Sequence[Any]]:
    """Return the seeds in consecutive batches, all but the last with at least `least` of them."""
    size = max(min(_MOST_IN_A_BATCH, len(seeds) // _BATCHES + 1), least)
    return [seeds[start : start + size] for start in range(0, len(seeds), size)]


def replicate(
    task: Callable[[Sequence[Any]], list[Any]],
    seeds: Sequence[Any],
    n_jobs: Any,
    title: str | bool,
    least: int = 1,
) -> list[Any]:
    """Return a result for each seed, in order, from a task that takes a batch of seeds at a time.

    The batches are the same for any `n_jobs`, and all but the last have at least `least` seeds.
    `title` is the title of the progress bar, or False for none.
    """
    tasks = ((partial(task, batch), len(batch)) for batch in split_into_batches(seeds, least))
    return [result for batch in run_tasks(tasks, len(seeds), n_jobs, title) for result in batch]
