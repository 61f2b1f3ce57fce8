"""The classes of several mixtures for each group, and what they say of some rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dask_outliers.numerics import twins
from dask_outliers.numerics.arrays import Array, outer, row_maxima
from dask_outliers.numerics.class_tables import Tables
from dask_outliers.numerics.mixture.margins import Coded, Coding

#: Rows' worth of belief that a class has the levels in the shares that the file has.
LEVEL_ROWS = 2.0
_CHUNK_CELLS = 1 << 18  # rows times classes: arrays of that size stay in cache
_STEADY_ROWS = 10_000  # in a smaller file a short cut saves under a second
_WIDE = 160  # points
_UNSENT = ("_tables", "first_member")  # cached, and quicker to compute again than to send


class Statistics(NamedTuple):
    """The mergeable result of an E-step, about the classes' centres. Classes come last."""

    likelihood: Array
    n_rows: Array
    mass: Array
    sums: Array
    cross: Array
    by_level: Array


class Survey(NamedTuple):
    """See `kernels.classes.survey`."""

    log_densities: Array
    distance2: Array
    away2: Array
    rarity: Array

    @property
    def log_density(self) -> Array:
        """That of the average of the members."""
        if self.log_densities.shape[1] == 1:
            return self.log_densities[:, 0]
        top = row_maxima(self.log_densities)
        return top + np.log(np.exp(self.log_densities - top[:, None]).mean(axis=1))


class Conditional(NamedTuple):
    """See `kernels.classes.condition`. The last axes are (rows, classes of all members)."""

    weights: Array
    widening: Array
    offsets: Array
    roots: Array
    classes: Array


class Laws(NamedTuple):
    """What each class predicts for a cell, as (rows, members, classes). Weights add up to 1."""

    weight: Array
    center: Array
    scale: Array

    def moments(self) -> tuple[Array, Array]:
        """Each row's mean and standard deviation."""
        weight, center, scale = map(_of_all_members, self)
        middle = np.einsum("nk,nk->n", weight, center)
        off = center - middle[:, None]
        variance = sum(np.einsum("nk,nk,nk->n", weight, part, part) for part in (off, scale))
        return middle, np.sqrt(variance)


def _of_all_members(array: Array) -> Array:
    return array.reshape(*array.shape[:-2], array.shape[-2] * array.shape[-1])


@dataclass(frozen=True, eq=False)
class Classes:
    """Group g has the classes from `first[g]` to `first[g + 1]`: as many for each member in turn.

    Attributes
    ----------
    share : (classes,) float
        Within its member. A class of share 0 was dropped.
    count : (classes,) float
        The rows that it was estimated from.
    center : (classes, d) float
    scatter : (classes, d, d) float
    chances : (levels, classes) float
    df
        The degrees of freedom of every t.
    drawn
        Whether the parameters are a draw from their posterior, and no estimates.
    """

    n_members: int
    n_scores: int
    first: Array
    share: Array
    count: Array
    center: Array
    scatter: Array
    chances: Array
    df: float
    drawn: bool = False

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith(_UNSENT)}

    @cached_property
    def sizes(self) -> Array:
        """For each group, the classes of one member."""
        return np.diff(self.first) // self.n_members

    @cached_property
    def member(self) -> Array:
        """For each class, its member's number among those of all groups."""
        sizes = np.repeat(self.sizes, self.n_members)
        return np.repeat(np.arange(len(sizes)), sizes)

    @property
    def group(self) -> Array:
        return self.member // self.n_members

    def member_sums(self, per_class: Array) -> Array:
        """For each class, the sum over the classes of its member."""
        starts = np.flatnonzero(np.diff(self.member, prepend=-1))
        return np.add.reduceat(per_class, starts, axis=0)[self.member]

    def of_member(self, member: int) -> Classes:
        """That member of each group."""
        own = self.member % self.n_members == member
        return self.only(own, self.first // self.n_members)

    def only(self, own: Array, first: Array | None = None) -> Classes:
        """The marked classes as one member, by default of one group."""
        arrays = {
            name: getattr(self, name)[own] for name in ("share", "count", "center", "scatter")
        }
        first = np.array([0, own.sum()]) if first is None else first
        return replace(self, n_members=1, first=first, chances=self.chances[:, own], **arrays)

    @property
    def steady(self) -> bool:
        """Whether they come from so many rows that one member can speak for all on a plain row."""
        return bool(self.count[self.first[-2] :].sum() > _STEADY_ROWS * self.n_members)

    @cached_property
    def first_member(self) -> Classes:
        return self if self.n_members == 1 else self.of_member(0)

    def moments(self) -> tuple[Array, Array]:
        """The centre and scatter of each group as a whole."""
        share = self.share / self.n_members
        center = np.add.reduceat(share[:, None] * self.center, self.first[:-1])
        spread = self.scatter + outer(self.center - center[self.group])
        return center, np.add.reduceat(share[:, None, None] * spread, self.first[:-1])

    def verify(self, coding: Coding, n_groups: int) -> None:
        """Raise a `ValueError` unless the kernels can safely take these, read from a file."""
        coding.verify()
        n = len(self.share)
        d = coding.width
        arrays = (self.first, self.share, self.count, self.center, self.scatter, self.chances)
        shapes = ((n_groups + 1,), (n,), (n,), (n, d), (n, d, d), (coding.first_level[-1], n))
        if tuple(array.shape for array in arrays) != shapes or self.n_scores != coding.n_scores:
            raise ValueError("the classes do not match the columns and groups")
        sizes = np.diff(self.first)
        even = self.n_members > 0 and (sizes > 0).all() and not (sizes % self.n_members).any()
        if not (even and self.first.dtype.kind == "i" and self.first[[0, -1]].tolist() == [0, n]):
            raise ValueError("the classes do not match the members")
        positive = (
            self.df > 0 and (self.chances > 0).all() and (self.member_sums(self.share) > 0).all()
        )
        if not (positive and all(np.isfinite(table).all() for table in self._tables.factors)):
            raise ValueError("the classes' parameters are out of range")

    @cached_property
    def _tables(self) -> Tables:
        parameters = (self.share, self.center, self.scatter, self.chances)
        return Tables.of(*parameters, self.n_scores, self.first, self.n_members, self.df)

    @property
    def _kernels(self) -> Any:
        """With so many points a group has one class, and products of matrices do best."""
        return twins.plain("classes") if self.center.shape[1] > _WIDE else twins.classes

    def expect(self, rows: Coded, weights: Array) -> Statistics:
        """The E-step, under a weight for each row, or for each row and member."""
        by_member = np.broadcast_to(weights.T, (self.n_members, len(weights))).T
        return Statistics(*self._kernels.expect(rows, by_member, self._tables))

    def survey(self, rows: Coded, *, cells: bool = False) -> Survey:
        return Survey(*self._kernels.survey(rows, self._tables, cells))

    def chunks(self, n_rows: int, depth: int = 1) -> Iterator[slice]:
        """Stretches of rows that are short enough for `condition`, with `depth` values a class."""
        size = max(_CHUNK_CELLS // (depth * self.n_members * int(self.sizes.max())), 1)
        return (slice(start, start + size) for start in range(0, n_rows, size))

    def condition(self, rows: Coded, targets: Array, width: int = 1) -> Conditional:
        """Of `width` points of each row that are gaps. The weights of a row add up to 1."""
        found = self._kernels.condition(rows, targets, self._tables, width)
        return Conditional(*map(_of_all_members, (*found, self._tables.of_rows(rows.groups))))

    def predict(self, rows: Coded, targets: Array) -> Laws:
        """Of a continuous gap in each row."""
        return Laws(*self._kernels.predict(rows, targets, self._tables))

    def densities(self, laws: Laws, df: Array, points: Array, wanted: Array) -> Array:
        """See `kernels.classes.densities`."""
        return self._kernels.densities(laws, df, points, wanted)
