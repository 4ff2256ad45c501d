"""What the package asks of the machine: its memory, and the threads of BLAS."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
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


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


_LIMITING = threading.Lock()


@contextmanager
def blas_threads(many: bool = False) -> Iterator[None]:
    """Use one BLAS thread unless `many`: on small matrices, more are several times slower.

    Only the thread that set a limit can lift it. So while one holds it, the others set none.
    """
    if many or not _LIMITING.acquire(blocking=False):
        yield
        return
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _LIMITING.release()
