"""The cores and memory at hand."""

from __future__ import annotations

import contextlib
import functools
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

#: For each version of cgroups: its folder, the files of the limit and the use, and the entries of
#: memory.stat that count the page cache, which is given back on demand.
_CGROUPS = (
    ("/sys/fs/cgroup", "memory.max", "memory.current", ("active_file", "inactive_file")),
    (
        "/sys/fs/cgroup/memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
)


def cluster_client() -> Any:
    """The `distributed` client that computations go to, if there is one."""
    if "distributed" not in sys.modules:
        return None
    from dask.base import get_scheduler

    try:
        return getattr(get_scheduler(), "__self__", None)
    except RuntimeError:  # an asynchronous client, under which graphs may still be built
        return None


def out_of_the_way() -> contextlib.AbstractContextManager[Any]:
    """Within a cluster's task, gives up its thread while it waits for other tasks."""
    from distributed import worker_client
    from distributed.worker import thread_state

    in_task = getattr(thread_state, "key", None) is not None
    return worker_client() if in_task else contextlib.nullcontext()


def free_memory(client: Any) -> int:
    """Bytes free on the cluster's workers, or else in this process's machine or container."""
    if hasattr(client, "scheduler_info"):
        workers = client.scheduler_info()["workers"].values()
        spare = [max(w["memory_limit"] - w["metrics"]["memory"], 0) for w in workers]
        return sum(spare) * len(client.nthreads()) // max(len(spare), 1)
    import psutil

    free = psutil.virtual_memory().available
    for folder, *files, cached in _CGROUPS:
        with contextlib.suppress(OSError, ValueError):  # no such controller, or no limit
            limit, used = (int(Path(folder, name).read_text()) for name in files)
            lines = map(str.split, Path(folder, "memory.stat").read_text().splitlines())
            free = min(
                free, limit - used + sum(int(size) for name, size in lines if name in cached)
            )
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
