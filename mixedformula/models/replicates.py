"""Many independent replicates, in this process or across joblib's workers."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral
from typing import Any

from mixedformula._machine import blas_threads
from mixedformula.errors import ConvergenceWarning, FitError, MixedFormulaError, quietly, warn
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
    task: Callable[[Any], Any], seeds: Sequence[Any], n_jobs: Any, title: str | bool
) -> list[Any]:
    """Run a task for each seed, in order; one that fails gives its exception.

    `title` heads the progress bar, and False hides it.
    """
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
    hidden = not (title and is_watched())
    with tqdm(
        total=len(seeds), desc=title or None, delay=PATIENCE, leave=False, disable=hidden
    ) as bar:
        for batch in done:
            results += batch
            bar.update(len(batch))
    return results


def failures(results: list[Any], what: str = "replicates") -> list[str]:
    """A line for each kind of failure, with its count; it warns if there are any."""
    reasons = Counter(str(own).partition(". ")[0] for own in results if isinstance(own, Exception))
    lines = [
        f"{times} of {len(results)} {what} failed: {why}" for why, times in reasons.most_common(3)
    ]
    if reasons.total() == len(results):
        raise FitError(f"Every {what[:-1]} failed. {results[0]}")
    if lines:
        failed, why = reasons.total(), reasons.most_common(1)[0][0]
        warn(
            f"{failed} of {len(results)} {what} failed and are left out: {why}",
            ConvergenceWarning,
        )
    return lines
