"""The cores and memory at hand."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import os
import platform
import sys
import threading
from collections.abc import Callable, Iterator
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

#: For glibc's `mallopt`: the free bytes from which it gives memory back, and the size from which
#: it maps an array apart. Each has its number, its variable, and the most that glibc itself picks.
_THRESHOLDS = ((-1, "MALLOC_TRIM_THRESHOLD_", 64 << 20), (-3, "MALLOC_MMAP_THRESHOLD_", 32 << 20))
_FIRST_THRESHOLD = 128 << 10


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


class _Setting:
    """A change to the whole process, which the last of the threads that need it undoes."""

    def __init__(self, change: Callable[[], contextlib.AbstractContextManager[Any]]) -> None:
        self._change = change
        self._lock = threading.Lock()
        self._undo = contextlib.ExitStack()
        self._n_users = 0

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._n_users:
                self._undo.enter_context(self._change())
            self._n_users += 1
        try:
            yield
        finally:
            with self._lock:
                self._n_users -= 1
                if not self._n_users:
                    self._undo.close()


@functools.cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@functools.cache
def _thrifty_glibc() -> Any:
    """The C library, if it was told to give freed memory back at once."""
    told = os.environ.get(_THRESHOLDS[0][1], "").isdecimal()
    return ctypes.CDLL(None) if told and platform.libc_ver()[0] == "glibc" else None


@contextlib.contextmanager
def _raised_thresholds() -> Iterator[None]:
    if (glibc := _thrifty_glibc()) is None:
        yield
        return
    for number, _, most in _THRESHOLDS:
        glibc.mallopt(number, most)
    try:
        yield
    finally:
        for number, variable, _ in _THRESHOLDS:
            given = os.environ.get(variable, "")
            glibc.mallopt(number, int(given) if given.isdecimal() else _FIRST_THRESHOLD)
        glibc.malloc_trim(0)


#: Keeps BLAS from competing with dask's threads.
single_threaded_blas = _Setting(lambda: _controller().limit(limits=1, user_api="blas"))
#: Lets a task use its freed arrays again. A cluster's workers are started so as to give each back
#: to the system, and then spend a third of their time asking for it anew.
reusing_memory = _Setting(_raised_thresholds)
