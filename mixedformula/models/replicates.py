"""The account of replicates that failed."""

from collections import Counter
from typing import Any

from mixedformula.errors import ConvergenceWarning, FitError, warn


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
