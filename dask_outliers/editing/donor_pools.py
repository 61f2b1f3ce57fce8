"""Gathering a bounded, seeded pool of donors for each class of records."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from dask_outliers.data.labels import Key, factorize
from dask_outliers.data.ranges import Range
from dask_outliers.data.roles import as_names
from dask_outliers.editing.examination import Examination
from dask_outliers.model.model import Model
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.distributions import uniforms
from dask_outliers.numerics.donors import Pools, reestimated
from dask_outliers.numerics.gaussian import predict

_POOL_STREAM = -2  # draws for cells take the streams from 0 up
_EVERYONE = 0  # the pool of all records, which every file has


@dataclass(frozen=True)
class Classes:
    """Numbers the pools: all records, each group however small, and each leaf of a tree."""

    model: Model

    @cached_property
    def _numbers(self) -> dict[Key, int]:
        layout = self.model.layout
        keys = layout.unpooled().groups
        return {key: number for number, key in enumerate(keys, _EVERYONE + 1)}

    @property
    def leaves(self) -> int:
        size = len(self.model.estimate)
        return size if size != self.model.layout.n_groups else 0

    def __len__(self) -> int:
        return 1 + len(self._numbers) + self.leaves

    def of(self, frame: pd.DataFrame, groups: Array) -> Array:
        """Each row's pools from the narrowest to the widest, (tiers, n); -1 for none."""
        layout = self.model.layout
        tiers = [np.full(len(frame), _EVERYONE)]
        modelled: Array | bool = True
        if layout.roles.by:
            codes, keys = factorize(frame, layout.roles.by)
            tiers.append(np.array([*(self._numbers.get(key, -1) for key in keys), -1])[codes])
            modelled = tiers[-1] <= len(layout.groups)
        if self.leaves:
            tiers.append(np.where(modelled, 1 + len(self._numbers) + groups, -1))
        return np.array(tiers[::-1])


class _Entries(NamedTuple):
    pools: Array
    priority: Array
    positions: Array
    groups: Array
    weights: Array
    values: Array


@dataclass(frozen=True, eq=False)
class Candidates:
    """The `size` donors of least priority in each pool, with their variables and id as given."""

    entries: _Entries
    records: pd.DataFrame
    size: int

    def trimmed(self) -> Candidates:
        pools, priority, positions, *_ = self.entries
        order = np.lexsort((positions, priority, pools))
        rank = np.arange(len(order)) - np.searchsorted(pools[order], pools[order])
        kept = order[rank < self.size]
        entries = _Entries(*(array.take(kept, axis=-1) for array in self.entries))
        return Candidates(entries, self.records.take(kept), self.size)

    def merge(self, others: Sequence[Candidates]) -> Candidates:
        parts = [part for part in (self, *others) if len(part.records)] or [self]
        columns = zip(*(part.entries for part in parts), strict=True)
        entries = _Entries(*(np.concatenate(column, axis=-1) for column in columns))
        records = pd.concat([part.records for part in parts], ignore_index=True)
        return Candidates(entries, records, self.size).trimmed()

    def pools(self, classes: Classes, limits: list[Range], method: str) -> Pools:
        """The donors as `method` sees them."""
        pools, _, positions, groups, weights, values = self.entries
        p = len(limits)
        metric = classes.model.predicting.metric
        layout = classes.model.layout
        has = ~np.isnan(values[-p:])
        variables = (layout.roles.variables[j] for j in layout.modelled)
        given = np.array([each.floats(self.records[each.name]) for each in variables])
        low, high = np.array([(limit.least, limit.most) for limit in limits]).T[:, :, None]
        weights = weights / weights.max(initial=1e-300)
        last = len(metric) - 1
        if method == "poem" and not classes.leaves:
            fitted = np.where(pools == _EVERYONE, last, np.where(groups == last, -1, groups))
            metric = reestimated(metric, values, fitted, weights)
        found = Pools(
            values=np.where(np.isnan(values), predict(values, groups, metric)[0], values),
            has=has,
            gives=has & (given >= low) & (given <= high),
            weights=weights,
            record=np.unique(positions, return_inverse=True)[1],
            bounds=np.searchsorted(pools, np.arange(len(classes) + 1)),
            metric=metric,
            shared=(p + 1) // 2 if method == "poem" else p,
            reach=np.zeros(len(classes)),
        )
        if method != "epidemic":
            return found
        widest = (pools == _EVERYONE) & (not classes.leaves)
        return found.as_epidemic(np.where(widest, last, groups))


def candidates(
    exam: Examination, classes: Classes, size: int, seed: int, complete_first: bool
) -> Candidates:
    """The donors among some rows: those that pass, and that have a weight."""
    layout = exam.model.layout
    cells = exam.cells
    holes = np.isnan(cells.values[-len(layout.modelled) :])
    usable = ~exam.flagged & ~holes.all(axis=0) & (exam.weights > 0)
    priority = uniforms(exam.keys, seed, _POOL_STREAM) + (holes.any(axis=0) & complete_first)
    pools = classes.of(exam.frame, cells.groups)
    tier, rows = np.nonzero(usable & (pools >= 0))
    own = (
        cells.groups[rows],
        exam.weights[rows],
        exam.model.predicting.matching(cells.values.take(rows, axis=1)),
    )
    entries = _Entries(pools[tier, rows], priority[rows], exam.offset + rows, *own)
    names = dict.fromkeys([*layout.modelled_names, *as_names(layout.roles.id)])
    return Candidates(entries, exam.frame[list(names)].take(rows), size).trimmed()
