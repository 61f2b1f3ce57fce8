"""A pandas or dask frame as a list of tasks, and tree reductions over them."""

from __future__ import annotations

import copy
import pickle
import uuid
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import cloudpickle
import dask
import pandas as pd
from dask.base import named_schedulers
from dask.callbacks import Callback
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from dask_outliers.data import annex
from dask_outliers.data.layout import chunks
from dask_outliers.engine.progress import Progress
from dask_outliers.engine.resources import cluster_client, out_of_the_way, reusing_memory
from dask_outliers.numerics import twins
from dask_outliers.numerics.merging import FAN_IN, merge

#: A pandas or a dask DataFrame.
Frame: TypeAlias = Any
T = TypeVar("T")

#: A pandas frame of no more rows is not cut up.
LEAST_ROWS = 50_000
_PARTS_PER_CORE = 4
#: Whether the task at hand is one of so few that they leave cores idle.
_spare_cores = ContextVar("spare_cores", default=False)


def schema(frame: Frame) -> pd.DataFrame:
    """A pandas frame with the names and dtypes of `frame`, had without computing."""
    return frame if isinstance(frame, pd.DataFrame) else frame._meta


def check_frame(option: str, frame: Any) -> None:
    if not isinstance(getattr(frame, "_meta", frame), pd.DataFrame):
        raise TypeError(f"{option} must be a pandas or dask frame, not a {type(frame).__name__}.")


def narrowed(frame: Frame, columns: Iterable[Hashable]) -> Frame:
    """Some columns of a frame, and its annex."""
    return frame[annex.beside(columns, schema(frame))]


def constant(value: Any) -> Any:
    """Put a value in a graph once, under a key of its own, without hashing or searching it."""
    return dask.delayed(value, name=f"outliers-constant-{uuid.uuid4().hex}", traverse=False)


def shared(job: Job, scheduler: str | None = None) -> Any:
    """`constant`, but a job too large for a cluster's graph goes straight to its workers."""
    client = _client(scheduler)
    # An adaptive cluster starts its first worker only when it is given a graph.
    if client and client.nthreads():
        buffers: list[pickle.PickleBuffer] = []
        size = len(cloudpickle.dumps(job, protocol=5, buffer_callback=buffers.append))
        size += sum(buffer.raw().nbytes for buffer in buffers)
        limit = parse_bytes(dask.config.get("distributed.admin.large-graph-warning-threshold"))
        if 2 * size > limit:
            return dask.delayed(client.scatter([job], broadcast=True, hash=False)[0])
    return constant(job)


def _client(scheduler: str | None) -> Any:
    client = None if scheduler else cluster_client()
    return client if hasattr(client, "scheduler_info") else None


class Job:
    """A function and the arguments that follow each partition's own, opaque to dask."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function, self.arguments = function, arguments
        self._plainly = twins.plainly.get()
        self._spare_cores = False

    def among(self, n_tasks: int) -> Job:
        """The job as one of so many tasks."""
        job = copy.copy(self)
        job._spare_cores = n_tasks < CPU_COUNT
        return job

    def run(self, *own: Any) -> Any:
        token = _spare_cores.set(self._spare_cores)
        try:
            with twins.in_numpy(self._plainly), reusing_memory():
                return self.function(*own, *self.arguments)
        finally:
            _spare_cores.reset(token)


def side_by_side(
    function: Callable[..., T], items: Sequence[Any], *further: Sequence[Any]
) -> list[T]:
    """`map`, on this machine's cores."""
    if len(items) < 2:
        return list(map(function, items, *further))
    return Partitions(list(map(constant, items)), "threads").map(Job(function), *further).gather()


def each(function: Callable[..., T], items: Sequence[Any], *further: Sequence[Any]) -> Iterable[T]:
    """`map` within a task: one after the other, unless there are cores to spare."""
    return (side_by_side if _spare_cores.get() else map)(function, items, *further)


def each_block(
    function: Callable[[pd.DataFrame, int], T], frame: pd.DataFrame, offset: int, size: int
) -> Iterable[T]:
    """`each`, over blocks of rows and their positions in the file."""
    starts, blocks = zip(*chunks(frame, size), strict=True)
    return each(function, blocks, [offset + start for start in starts])


@dataclass(frozen=True)
class Partitions:
    """Delayed values, and the scheduler for them: None leaves the choice to dask."""

    parts: Sequence[Any]
    scheduler: str | None

    @classmethod
    def of(cls, frame: Frame, columns: Sequence[Hashable]) -> Partitions:
        """The partitions of some columns of a frame."""
        frame = narrowed(frame, columns)
        if isinstance(frame, pd.DataFrame):
            return cls.of_views(frame)[0]
        return cls(frame.to_delayed(), None)

    @classmethod
    def of_views(cls, frame: pd.DataFrame) -> tuple[Partitions, list[int]]:
        """A pandas frame cut into a few views for each core, and the offset of each."""
        size = max(LEAST_ROWS, -(-len(frame) // (_PARTS_PER_CORE * CPU_COUNT)))
        views = dict(chunks(frame, size))
        parts = [constant(view) for view in views.values()]
        return cls(parts, "threads" if len(parts) > 1 else "sync"), list(views)

    def map(self, job: Job, *per_part: Sequence[Any]) -> Partitions:
        """Run a job on each partition, followed by its item of each further sequence."""
        held = shared(job.among(len(self.parts)), self.scheduler)
        run = dask.delayed(Job.run, name="outliers-pass", pure=False)
        tasks = [run(held, *own) for own in zip(self.parts, *per_part, strict=True)]
        return Partitions(tasks, self.scheduler)

    def reduce(self, progress: Progress | None = None) -> Any:
        """Merge the partitions' values in a tree, in one compute."""
        level, combine = list(self.parts), dask.delayed(merge, name="outliers-merge", pure=False)
        while len(level) > 1:
            level = [combine(level[i : i + FAN_IN]) for i in range(0, len(level), FAN_IN)]
        options = self._options()
        if progress is not None:
            advance = progress.start(len(self.parts))
            if client := _client(self.scheduler):
                with out_of_the_way():
                    return self._watch_cluster(client, level[0], advance)
            options["callbacks"] = self._callbacks(advance)
        return dask.compute(level[0], **options)[0]

    def gather(self) -> list[Any]:
        """Every partition's value, in one compute."""
        return list(dask.compute(*self.parts, **self._options()))

    def persist(self, progress: Progress | None = None) -> Partitions:
        """Compute the partitions and keep them in memory for as long as the result lives."""
        options = self._options()
        # A cluster does this during the next pass, whose progress is shown.
        if progress is not None and not _client(self.scheduler):
            options["callbacks"] = self._callbacks(progress.start(len(self.parts), caching=True))
        return Partitions(dask.persist(*self.parts, **options), self.scheduler)

    def _options(self) -> dict[str, Any]:
        """Given a scheduler's name, dask would import `distributed`, which takes long."""
        return {"scheduler": named_schedulers.get(self.scheduler or ""), "optimize_graph": False}

    def _callbacks(self, advance: Callable[[], None]) -> list[tuple[Any, ...]]:
        """The user's callbacks and one of this compute's own, which no other compute sees."""
        keys = {part.key for part in self.parts}

        def finished(key: Hashable, *_: Any) -> None:
            if key in keys:
                advance()

        return [*Callback.active, (None, None, None, finished, None)]

    def _watch_cluster(self, client: Any, root: Any, advance: Callable[[], None]) -> Any:
        """Submit one graph, and let go of each partition's value as soon as it is counted."""
        from distributed import as_completed

        wanted = [root, *(part for part in self.parts if part is not root)]
        whole, *futures = client.compute(wanted, optimize_graph=False)
        try:
            for future in as_completed(futures, loop=client.loop):
                if future.status != "finished":
                    break
                future.release()
                advance()
            result = whole.result()
            if not futures:
                advance()
            return result
        finally:
            for future in (whole, *futures):
                future.release()
