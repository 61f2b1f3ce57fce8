"""A pandas or dask frame as a list of tasks, and tree reductions over them."""

from __future__ import annotations

import pickle
import uuid
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import cloudpickle
import dask
import pandas as pd
from dask.callbacks import Callback
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from dask_outliers.data import annex
from dask_outliers.data.layout import chunks
from dask_outliers.engine.progress import Progress
from dask_outliers.engine.resources import cluster_client, out_of_the_way
from dask_outliers.numerics.merging import FAN_IN, merge

#: A pandas or a dask DataFrame.
Frame: TypeAlias = Any

_LEAST_ROWS = 50_000
_PARTS_PER_CORE = 4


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

    def run(self, *own: Any) -> Any:
        return self.function(*own, *self.arguments)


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
        size = max(_LEAST_ROWS, -(-len(frame) // (_PARTS_PER_CORE * CPU_COUNT)))
        views = dict(chunks(frame, size))
        parts = [constant(view) for view in views.values()]
        return cls(parts, "threads" if len(parts) > 1 else "sync"), list(views)

    def map(self, job: Job, *per_part: Sequence[Any]) -> Partitions:
        """Run a job on each partition, followed by its item of each further sequence."""
        held = shared(job, self.scheduler)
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
        return {"scheduler": self.scheduler, "optimize_graph": False}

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
