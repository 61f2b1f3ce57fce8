"""The block: some rows of a file, laid out for the kernels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import numpy as np

from dask_outliers.numerics import twins
from dask_outliers.numerics.arrays import Array, frozen

T = TypeVar("T")


class Rows(Protocol):
    """Anything that a mergeable statistic can be taken of: one block, or a whole file."""

    def reduce(self, statistic: Callable[..., T], *arguments: Any) -> T: ...


@dataclass(frozen=True, eq=False)
class Block:
    """Rows sorted by group, and within it into runs that share a missingness pattern.

    Attributes
    ----------
    values : (d, n) float
        The covariates, then the variables, on the model's scale; NaN where unobserved.
    weights : (n,) float
    rows : (n,) int
        Each row's position in what the block was made from.
    starts : (runs + 1,) int
    run_group, run_observed : (runs,) int
        Each run's group, and how many variables (not covariates) it has observed.
    """

    values: Array
    weights: Array
    rows: Array
    starts: Array
    run_group: Array
    run_observed: Array
    n_groups: int
    n_covariates: int

    @classmethod
    def of(
        cls,
        columns: Array | Sequence[Array],
        groups: Array,
        n_groups: int,
        n_covariates: int = 0,
        *,
        weights: Array | None = None,
        usable_only: bool = False,
    ) -> Block:
        """Arrange rows, leaving out those of group -1, and pulling absurd values in to HUGE.

        With `usable_only`, rows with no variable observed or with an absurd value are left out too.
        """
        runs, columns = twins.runs, [frozen(column) for column in columns]
        keys, seen = runs.group_keys(groups), np.zeros(len(groups), np.uint16)
        for j, column in enumerate(columns):
            runs.scan(column, j, int(j >= n_covariates), keys, seen)
        places, starts, run_group, observed = runs.arrange(
            keys, seen, groups, n_groups, usable_only
        )
        values = np.empty((len(columns), starts[-1]))
        for column, out in zip(columns, values, strict=True):
            runs.place(column, places, out)
        placed = np.ones(starts[-1]) if weights is None else np.empty(starts[-1])
        if weights is not None:
            runs.place(frozen(weights), places, placed)
        rows = runs.origins(places, starts[-1])
        return cls(values, placed, rows, starts, run_group, observed, n_groups, n_covariates)

    def numbered(self, numbers: Array) -> Block:
        """The block with its rows known by these numbers, in place of their positions."""
        return replace(self, rows=numbers.take(self.rows))

    def merge(self, others: Sequence[Block]) -> Block:
        """All the rows in one block. If they come in order, how they were split leaves no trace."""
        blocks = [self, *others]
        return Block.of(
            np.concatenate([block.values for block in blocks], axis=1),
            np.concatenate([block.groups for block in blocks]),
            self.n_groups,
            self.n_covariates,
            weights=np.concatenate([block.weights for block in blocks]),
        ).numbered(np.concatenate([block.rows for block in blocks]))

    def reduce(self, statistic: Callable[..., T], *arguments: Any) -> T:
        return statistic(self, *arguments)

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def n_variables(self) -> int:
        return len(self.values) - self.n_covariates

    @property
    def groups(self) -> Array:
        """Each row's group."""
        return self.per_row(self.run_group)

    @property
    def observed(self) -> Array:
        """Each row's number of observed variables."""
        return self.per_row(self.run_observed)

    @property
    def bounds(self) -> Array:
        """Where each group's rows start, and where the last group's end."""
        return self.starts[np.searchsorted(self.run_group, np.arange(self.n_groups + 1))]

    @property
    def sizes(self) -> Array:
        """The number of rows in each group."""
        return np.diff(self.bounds)

    def per_row(self, per_run: Array) -> Array:
        """Repeat a value of each run for its rows."""
        return np.repeat(per_run, self.starts[1:] - self.starts[:-1], axis=0)

    def lookup(self, table: Array) -> Array:
        """Each row's entry in a table by group, or by group and number of observed variables."""
        if table.ndim == 1:
            return self.per_row(table[self.run_group])
        return self.per_row(table[self.run_group, self.run_observed])

    def group_sums(self, per_row: Array) -> Array:
        """Sum the last axis within groups."""
        bounds = self.bounds
        filled = bounds[1:] > bounds[:-1]
        sums = np.zeros((*per_row.shape[:-1], self.n_groups))
        sums[..., filled] = np.add.reduceat(per_row, bounds[:-1][filled], axis=-1, dtype=float)
        return sums

    def unsorted(self, per_row: Array) -> Array:
        """Put the last axis back in the order of the rows that the block was made from."""
        if len(self.run_group) == 1:
            return per_row
        out = np.empty_like(per_row)
        out[..., self.rows] = per_row
        return out

    def select(self, keep: Array) -> Block:
        """The rows where `keep` is true."""
        index = np.flatnonzero(keep)
        return self.rebuilt(
            self.values.take(index, axis=1),
            self.weights[index],
            self.rows[index],
            np.searchsorted(index, self.starts),
        )

    def rebuilt(self, values: Array, weights: Array, rows: Array, starts: Array) -> Block:
        """A block with other rows in the same runs, some of which may now be empty."""
        filled = starts[1:] > starts[:-1]
        return replace(
            self,
            values=values,
            weights=weights,
            rows=rows,
            starts=np.append(starts[:-1][filled], starts[-1]),
            run_group=self.run_group[filled],
            run_observed=self.run_observed[filled],
        )

    def of_groups(self, first: int, last: int) -> Block:
        """The rows of the groups from `first` up to `last`, which are numbered again from 0."""
        a, b = np.searchsorted(self.run_group, [first, last])
        rows = slice(self.starts[a], self.starts[b])
        return Block(
            np.ascontiguousarray(self.values[:, rows]),
            self.weights[rows],
            self.rows[rows],
            self.starts[a : b + 1] - rows.start,
            self.run_group[a:b] - first,
            self.run_observed[a:b],
            last - first,
            self.n_covariates,
        )

    @classmethod
    def of_shards(cls, shards: Sequence[Block]) -> Block:
        """The inverse of `of_groups`."""
        if len(shards) == 1:
            return shards[0]
        rows = np.cumsum([0, *map(len, shards)])
        groups = np.cumsum([0, *(shard.n_groups for shard in shards)])
        moved = [
            (
                own.values,
                own.weights,
                own.rows,
                own.starts[:-1] + row,
                own.run_group + g,
                own.run_observed,
            )
            for own, row, g in zip(shards, rows, groups, strict=False)
        ]
        values, weights, numbers, starts, run_group, observed = (
            np.concatenate(field, axis=-1) for field in zip(*moved, strict=True)
        )
        starts = np.append(starts, rows[-1])
        return cls(
            values,
            weights,
            numbers,
            starts,
            run_group,
            observed,
            int(groups[-1]),
            shards[0].n_covariates,
        )

    def shifted(self, origin: Array) -> Block:
        """The same rows, measured from each group's `origin`."""
        return replace(self, values=self.values - origin.T.take(self.groups, axis=1))
