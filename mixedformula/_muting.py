"""Keeping other libraries' warnings, which a user can do nothing about, from the user."""

import threading
import warnings
from contextlib import ExitStack


class _Muted:
    """The filters are global: the first thread in changes them, and the last out restores them."""

    def __init__(self) -> None:
        self.lock, self.users, self.undo = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.undo.enter_context(warnings.catch_warnings())
                # The optimality check judges a result, so an optimizer's own doubts add nothing.
                warnings.filterwarnings("ignore", module=r"scipy\.")
                # Every worker needs the groups' labels, however many they are.
                warnings.filterwarnings("ignore", "Sending large graph")
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.undo.close()


MUTED = _Muted()
