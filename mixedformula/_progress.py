"""Progress bars, which appear only for long work that someone is watching."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

# A progress bar appears only after the work has taken this many seconds.
PATIENCE = 2.0


def is_watched() -> bool:
    """Return whether the standard error stream goes to a terminal or to a notebook's cell."""
    stream = sys.stderr
    in_notebook = type(stream).__module__.startswith("ipykernel")
    return in_notebook or (hasattr(stream, "isatty") and bool(stream.isatty()))


@cache
def _bar_type() -> Any:
    """Return a subclass of tqdm's bar that leaves the process as it was.

    The plain bar starts a thread that never ends, and makes a multiprocessing lock, after which the
    user can no longer choose a start method.
    """
    from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0

    Bar.set_lock(threading.RLock())
    return Bar


def new_bar(**options: Any) -> Any:
    """Return a progress bar with some of tqdm's options, which is erased when it is closed."""
    return _bar_type()(leave=False, miniters=1, **options)


@contextmanager
def progress_bar(total: int, title: str | bool) -> Iterator[Callable[[int], object]]:
    """Yield a function that moves a bar on by some steps; a `title` of False hides the bar."""
    if not (title and is_watched()):
        yield lambda steps: None
        return
    with new_bar(total=total, desc=title, delay=PATIENCE) as bar:
        yield bar.update
