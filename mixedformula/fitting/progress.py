"""What a fit shows while it runs: a line of progress, or each iteration under `verbose`."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mixedformula._progress import PATIENCE, is_watched, new_bar
from mixedformula.engine.effects import TermLayout
from mixedformula.optimize.problem import Observer, Position


class _Counter:
    """A line that counts iterations, which appears only once the fit has taken a while."""

    def __init__(self) -> None:
        self.started = time.monotonic()
        self.iterations = 0
        self.bar: Any = None

    def __call__(self, iteration: int, value: float, position: Position) -> None:
        self.iterations += 1
        if self.bar is None and time.monotonic() - self.started >= PATIENCE:
            layout = "Fitting: {n} iterations{postfix}"
            self.bar = new_bar(initial=self.iterations - 1, bar_format=layout)
        if self.bar is not None:
            elapsed = time.monotonic() - self.started
            self.bar.set_postfix_str(f"{elapsed:.0f} s, criterion {value:.4f}", refresh=False)
            self.bar.update()


@contextmanager
def observing(terms: TermLayout, verbose: bool, progress: bool) -> Iterator[Observer | None]:
    """Yield the function that the optimizer calls after each iteration, or None for silence.

    It prints the iteration if `verbose`. Otherwise it keeps a line of progress, if that is wanted
    and a terminal or a notebook is there to show it.
    """

    def trace(iteration: int, value: float, position: Position) -> None:
        theta = " ".join(f"{x:#.6g}" for x in terms.to_user(position.chart.theta()))
        print(f"{iteration:3d}: {value:#14.10g}: {theta}")

    if verbose or not (progress and is_watched()):
        yield trace if verbose else None
        return
    counter = _Counter()
    try:
        yield counter
    finally:
        if counter.bar is not None:
            counter.bar.close()
