"""Running a fit's bootstrap replicates, and the account of those that failed."""

from collections import Counter
from typing import Any

from mixedformula._arguments import count, replicate_seeds
from mixedformula._parallel import replicate
from mixedformula.errors import ConvergenceWarning, FitError, warn


def run_replicates(fit: Any, task: Any, nsim: Any, seed: Any, n_jobs: Any) -> list[Any]:
    """A task's result for each of `nsim` seeds, in batches of the size that suits a fit."""
    seeds, title = replicate_seeds(seed, count("nsim", nsim)), fit._control.progress and "Bootstrap"
    return replicate(task, seeds, n_jobs, title, fit._batch_size())


def failure_notes(results: list[Any], what: str = "replicates") -> list[str]:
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
