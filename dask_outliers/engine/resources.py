"""The cores and memory at hand."""

from __future__ import annotations

import contextlib
import functools
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_CGROUPS = (
    ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory.current"),
    ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "/sys/fs/cgroup/memory/memory.usage_in_bytes"),
)


def cluster_client() -> Any:
    """The `distributed` client that computations go to, if there is one."""
    if "distributed" not in sys.modules:
        return None
    from dask.base import get_scheduler

    return getattr(get_scheduler(), "__self__", None)


def free_memory(client: Any) -> int:
    """Bytes free on the cluster's workers, or else in this process's machine or container."""
    if hasattr(client, "scheduler_info"):
        workers = client.scheduler_info()["workers"].values()
        spare = [max(w["memory_limit"] - w["metrics"]["memory"], 0) for w in workers]
        return sum(spare) * len(client.nthreads()) // max(len(spare), 1)
    import psutil

    free = psutil.virtual_memory().available
    for limit, used in _CGROUPS:
        with contextlib.suppress(OSError, ValueError):  # no such controller, or no limit
            free = min(free, int(Path(limit).read_text()) - int(Path(used).read_text()))
    return free


@functools.cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


_lock = threading.Lock()
_limits: list[Any] = []


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep BLAS from competing with dask's threads. The last fit to end restores its setting."""
    with _lock:
        _limits.append(None if _limits else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if (first := _limits.pop()) is not None:
                first.restore_original_limits()
