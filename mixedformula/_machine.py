"""What the package asks of the machine: its memory, and the threads of BLAS."""

import os
import threading
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def memory_limit() -> float:
    """The machine's memory in bytes, or its container's; infinite where neither can be read."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


class _OneThread:
    """BLAS's thread count is global, so the first fit in sets it and the last out restores it."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.controller: Any = None
        self.limiter: Any = None

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.controller = self.controller or ThreadpoolController().select(user_api="blas")
                self.limiter = self.controller.limit(limits=1)
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.limiter.restore_original_limits()


_ONE_THREAD = _OneThread()


def blas_threads(many: bool = False) -> AbstractContextManager[None]:
    """Use one BLAS thread unless `many`: on small matrices, more are several times slower."""
    return nullcontext() if many else _ONE_THREAD
