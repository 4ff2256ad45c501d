"""Progress bars, which appear only for long work that someone is watching."""

import sys
from typing import Any

# Seconds after which work counts as long.
PATIENCE = 2.0


def is_watched() -> bool:
    """Whether errors go to a terminal or to a notebook's cell."""
    stream = sys.stderr
    in_notebook = type(stream).__module__.startswith("ipykernel")
    return in_notebook or bool(getattr(stream, "isatty", bool)())


def progress_bar(total: int, title: str | bool) -> Any:
    """A tqdm bar; a `title` of False hides it."""
    from tqdm import tqdm

    hidden = not (title and is_watched())
    return tqdm(total=total, desc=title or None, delay=PATIENCE, leave=False, disable=hidden)
