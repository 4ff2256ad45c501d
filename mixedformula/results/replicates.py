"""Running a fit's bootstrap replicates, and reporting the ones that failed."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mixedformula._arguments import count, replicate_seeds
from mixedformula._parallel import replicate
from mixedformula.errors import ConvergenceWarning, FitError, warn
from mixedformula.results import refits
from mixedformula.results.argument_types import Seed
from mixedformula.results.fit_base import FitBase

_MOST_REASONS_SHOWN = 3


def run_replicates(
    fit: FitBase,
    task: Callable[[Sequence[np.random.SeedSequence]], list[Any]],
    nsim: int,
    seed: Seed,
    n_jobs: int,
) -> list[Any]:
    """Return a task's result for each of `nsim` seeds, given in batches that suit the fit."""
    seeds = replicate_seeds(seed, count("nsim", nsim))
    title = "Bootstrap" if fit._control.progress else False
    return replicate(task, seeds, n_jobs, title, refits.batch_size(fit))


def failure_notes(results: list[Any], noun: str = "replicate") -> list[str]:
    """Return a line with the count of each of the commonest errors among some results.

    Warn if there are any errors, and raise FitError if there is nothing else. The messages call
    one result a `noun`.
    """
    errors = [result for result in results if isinstance(result, Exception)]
    if len(errors) == len(results):
        raise FitError(f"Every {noun} failed. {errors[0]}")
    if not errors:
        return []
    first_sentences = Counter(str(error).partition(". ")[0] for error in errors)
    reasons = first_sentences.most_common(_MOST_REASONS_SHOWN)
    warn(
        f"{len(errors)} of {len(results)} {noun}s failed and are left out: {reasons[0][0]}",
        ConvergenceWarning,
    )
    return [f"{times} of {len(results)} {noun}s failed: {reason}" for reason, times in reasons]
