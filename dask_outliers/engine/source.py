"""A file as a method sees it: counts, a bounded sample, and passes over all of its rows."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import dask
import numpy as np
import pandas as pd

from dask_outliers.data.census import Census
from dask_outliers.data.dtypes import to_floats
from dask_outliers.data.labels import content_keys, lacks
from dask_outliers.data.layout import Layout
from dask_outliers.data.roles import Roles
from dask_outliers.engine.coalescing import cache_room, coalesced
from dask_outliers.engine.partitions import Frame, Job, Partitions, each, each_block
from dask_outliers.engine.progress import Progress
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.block import Block
from dask_outliers.numerics.distributions import uniforms
from dask_outliers.numerics.merging import fold, merge

T = TypeVar("T")

#: Rows sampled for each group, unless the dask setting "outliers.sample-rows" gives another number.
SAMPLE_ROWS = 32_768
_FULL_SAMPLES = 16  # with more groups than this, they share that many samples' worth of rows
_ROWS_PER_TERM = 20
_ROWS_PER_LEVEL = 50
_CENSUS_ROWS = 1 << 18
_SAMPLE_STREAM = -1


def _census(frame: pd.DataFrame, roles: Roles) -> Census:
    census = fold(each_block(lambda rows, _: Census.of(rows, roles), frame, 0, _CENSUS_ROWS))
    return replace(census, lengths=(len(frame),))


@dataclass(frozen=True, eq=False)
class _Converter:
    """Makes blocks. A row appears under its own group, if that has a model, and under `pooled`.

    Methods therefore treat the pooled model as one more group. A row's number is its position
    in the file or, if it is `keyed` and has an id, a hash of it. Its weight is relative to the
    largest.
    """

    layout: Layout
    largest_weight: float
    keyed: bool

    def numbers(self, frame: pd.DataFrame, offset: int) -> Array:
        positions = np.arange(offset, offset + len(frame), dtype=np.int64)
        if not self.keyed:
            return positions
        roles = self.layout.roles
        keys = (content_keys(frame, roles) >> np.uint64(1)).astype(np.int64)
        return np.where(lacks(frame[roles.id]), positions, keys)

    def convert(self, frame: pd.DataFrame, keep: Array | None = None) -> list[Block]:
        """Blocks of the usable rows; `keep` (2, n) further selects for pooled and own groups."""
        layout, k = self.layout, self.layout.n_covariates
        cells, weights, own = layout.cells(frame), None, None
        pooled = np.full(len(frame), layout.pooled)
        if layout.groups:
            own = np.where(cells.groups < layout.pooled, cells.groups, -1)
        memberships = [groups for groups in (pooled, own) if groups is not None]
        if layout.roles.weights is not None:
            weights = to_floats(frame[layout.roles.weights]) / self.largest_weight
        for i, groups in enumerate(memberships):
            if weights is not None and not weights.all():
                groups[weights == 0] = -1
            if keep is not None:
                groups[~keep[i]] = -1
        return [
            Block.of(cells.columns, groups, layout.n_groups, k, weights=weights, usable_only=True)
            for groups in memberships
        ]

    def _blocks(self, rows: pd.DataFrame, offset: int) -> list[Block]:
        numbers = self.numbers(rows, offset)
        return [block.numbered(numbers) for block in self.convert(rows)]

    def block_list(self, frame: pd.DataFrame, offset: int) -> list[Block]:
        return merge(list(each_block(self._blocks, frame, offset, self.layout.block_rows)))

    def reduce(self, frame: pd.DataFrame, offset: int, statistic: Job, copies: int) -> Any:
        def reduced(rows: pd.DataFrame, start: int) -> Any:
            return _reduce_blocks(self._blocks(rows, start), statistic, copies)

        return fold(each_block(reduced, frame, offset, self.layout.block_rows))

    def sample(
        self, frame: pd.DataFrame, offset: int, rates: Array, level_rates: list[Array], seed: int
    ) -> tuple[Block, list[pd.DataFrame]]:
        """Keep each row by a draw keyed on its number, so whatever the partitions.

        A rare category of a covariate is sampled at a higher rate, so that it can be estimated.
        """

        def drawn(chunk: pd.DataFrame, start: int) -> tuple[list[Block], list[pd.DataFrame]]:
            rows = self.numbers(chunk, start)
            draws = uniforms(rows, seed, _SAMPLE_STREAM)
            for factor, by_level in enumerate(level_rates):
                draws[draws < by_level[self.layout.level_of(chunk, factor)]] = 0
            keep = [draws < rates[-1]]
            if self.layout.groups:
                keep.append(draws < rates[self.layout.group_of(chunk)])
            index = np.flatnonzero(keep[0] | keep[-1])
            picked = chunk.take(index) if len(index) < len(chunk) else chunk
            converted = self.convert(picked, np.array([k[index] for k in keep]))
            blocks = [block.numbered(rows[index]) for block in converted]
            return blocks, [picked if keep[0][index].all() else picked[keep[0][index]]]

        blocks, records = merge(list(each_block(drawn, frame, offset, _CENSUS_ROWS)))
        return merge(blocks), records


def _copies(block: Block, copies: int) -> list[Block]:
    if copies == 1:
        return [block]
    size = block.n_groups
    return [
        replace(block, run_group=block.run_group + copy * size, n_groups=copies * size)
        for copy in range(copies)
    ]


def _reduce_blocks(blocks: list[Block], statistic: Job, copies: int) -> Any:
    return fold(each(statistic.run, [copy for block in blocks for copy in _copies(block, copies)]))


class Source:
    """The usable rows of a frame, in groups; the last group holds all rows pooled.

    Opening one takes two passes: the census, then the sample.

    Parameters
    ----------
    copies
        Present every group this many times over, so that several settings share their passes.
    wide
        Whether there may be more columns than rows. Such a method takes a whole file, whose rows
        are sampled by their ids if they have any, and so in whatever order they come.
    progress
        Is told of each pass and partition.
    earlier
        The source that this one replaces, and with which it is closed.

    Attributes
    ----------
    n_rows : (groups,) int
    sample : Block
        A random sample of each group, of bounded size, the same under any partitioning.
    exhaustive : bool
        Whether the sample holds every row, so that no further pass is needed.
    """

    def __init__(
        self,
        frame: Frame,
        roles: Roles,
        *,
        seed: int,
        cache: bool | str,
        copies: int = 1,
        progress: Progress | None = None,
        wide: bool = False,
        earlier: Source | None = None,
    ) -> None:
        self._progress = progress
        self._wide = wide
        self._keyed = wide and roles.id is not None
        self.frame: Frame = frame
        self._columns = [*roles.fitted, *roles.identity * self._keyed]
        self._caches: list[list[Any]] = earlier._caches if earlier else []
        if earlier and earlier.frame is frame and set(earlier._columns) == set(self._columns):
            self._frames: Partitions = earlier._frames
        else:
            self._frames = Partitions.of(frame, self._columns)
            if cache and (joined := coalesced(self._frames, progress)):
                self._frames = self._held(joined)
        self._copies = copies
        self.seed = seed
        self.census: Census = self._frames.map(Job(_census, roles)).reduce(progress)
        self.layout = layout = self.census.layout(roles, wide=wide)
        self._converter = _Converter(layout, self.census.largest_weight, self._keyed)
        self._offsets = [0, *itertools.accumulate(self.census.lengths[:-1])]

        n_rows = np.array([*(self.census.groups[g] for g in layout.groups), self.census.n_usable])
        rates = np.minimum(self._sample_sizes() / n_rows, 1)
        level_rates = [
            np.array([*(_ROWS_PER_LEVEL / counts[(level,)] for level in levels), 0])
            for counts, levels in zip(self.census.levels, layout.levels, strict=True)
        ]
        job = Job(self._converter.sample, rates, level_rates, seed)
        sample, self._records = self._frames.map(job, self._offsets).reduce(progress)
        self.sample: Block = merge(_copies(sample, copies))
        self.n_rows, self.n_passes = np.tile(n_rows, copies), 2
        self.exhaustive = bool(rates.min() == 1)
        self._cache = cache
        self._opening_passes = self.n_passes
        self._blocks: Partitions | None = None

    def _held(self, cached: Partitions) -> Partitions:
        """The same partitions, until the source is closed."""
        self._caches.append(parts := list(cached.parts))
        return replace(cached, parts=parts)

    def close(self) -> None:
        """Let go of the cached blocks of this source and of all that were made from it."""
        for parts in self._caches:
            parts.clear()

    @cached_property
    def records(self) -> pd.DataFrame:
        """The rows drawn for the pooled sample as the user gave them, usable or not."""
        pieces = self._records
        rows = pd.concat([piece for piece in pieces if len(piece)] or pieces[:1], ignore_index=True)
        if self._keyed:
            rows = rows.take(np.argsort(content_keys(rows, self.layout.roles)))
        return rows.reset_index(drop=True)

    def described(self, roles: Roles) -> Source:
        """The same source under roles that say more of its columns, and convert them alike."""
        source = copy.copy(self)
        source.layout = replace(self.layout, roles=roles)
        return source

    def reopened(self, roles: Roles, frame: Frame | None = None) -> Source:
        """The same rows under other roles, with the passes so far counted."""
        if roles == self.layout.roles:
            return self
        source = Source(
            self.frame if frame is None else frame,
            roles,
            seed=self.seed,
            cache=self._cache,
            copies=self._copies,
            progress=self._progress,
            wide=self._wide,
            earlier=self,
        )
        source.count_earlier(self.n_passes)
        return source

    def count_earlier(self, n_passes: int) -> None:
        """Count passes that came before the method's own, and so are no reason to cache."""
        self.n_passes += n_passes
        self._opening_passes += n_passes

    def _sample_sizes(self) -> Array:
        full, layout = int(dask.config.get("outliers.sample-rows", SAMPLE_ROWS)), self.layout
        sizes = np.full(layout.n_groups, min(full, _FULL_SAMPLES * full // layout.n_groups))
        sizes[-1] = full
        return np.maximum(sizes, _ROWS_PER_TERM * layout.width)

    def _worth_caching(self) -> bool:
        if self._cache != "auto":
            return bool(self._cache)
        if self.n_passes != self._opening_passes + 1:
            return False  # many fits end after one pass, which does not pay for a cache
        size = self.n_rows.sum() // self._copies * 8 * (self.layout.width + 2)
        return bool(size < cache_room(self._frames))

    def reduce(self, statistic: Callable[..., T], *arguments: Any) -> T:
        """Merge `statistic(block, *arguments)` over all rows: one pass, unless `exhaustive`."""
        if self.exhaustive:
            return statistic(self.sample, *arguments)
        job = Job(statistic, *arguments)
        if self._blocks is None and self._worth_caching():
            blocks = self._frames.map(Job(self._converter.block_list), self._offsets)
            self._blocks = self._held(blocks.persist(self._progress))
        self.n_passes += 1
        if self._blocks is not None:
            return self._blocks.map(Job(_reduce_blocks, job, self._copies)).reduce(self._progress)
        converting = Job(self._converter.reduce, job, self._copies)
        return self._frames.map(converting, self._offsets).reduce(self._progress)


def _of_changed(
    block: Block, change: Callable[[Block], Block], statistic: Callable[..., T], *arguments: Any
) -> T:
    return statistic(change(block), *arguments)


class View(Source):
    """A source whose blocks all go through `change`, which must be picklable."""

    def __init__(self, source: Source, change: Callable[[Block], Block]) -> None:
        self._source = source
        self._change = change
        self.sample = change(source.sample)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._source, name)

    def reduce(self, statistic: Callable[..., T], *arguments: Any) -> T:
        if self.exhaustive:
            return statistic(self.sample, *arguments)
        return self._source.reduce(_of_changed, self._change, statistic, *arguments)
