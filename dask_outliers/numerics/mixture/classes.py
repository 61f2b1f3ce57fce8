"""The classes of several mixtures for each group, and what they say of some rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from dask_outliers.numerics import kernels
from dask_outliers.numerics.arrays import Array, frozen, outer
from dask_outliers.numerics.mixture.margins import Coded, Coding

#: Rows' worth of belief that a class has the levels in the shares that the file has.
LEVEL_ROWS = 2.0
_CHUNK_CELLS = 1 << 17  # rows times classes: arrays of that size stay in cache
_STEADY_ROWS = 10_000  # in a smaller file a short cut saves under a second
_UNSENT = ("_tables", "first_member")  # cached, and quicker to compute again than to send
_NO_SHARE = -1e6  # the log share of a class that was dropped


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
        top = self.log_densities.max(axis=1)
        return top + np.log(np.exp(self.log_densities - top[:, None]).mean(axis=1))


class Conditional(NamedTuple):
    """See `kernels.classes.condition`. The last axes are (rows, classes of all members)."""

    weights: Array
    widening: Array
    offsets: Array
    roots: Array
    classes: Array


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
        arrays = {
            name: getattr(self, name)[own] for name in ("share", "count", "center", "scatter")
        }
        first = self.first // self.n_members
        return replace(self, n_members=1, first=first, chances=self.chances[:, own], **arrays)

    @property
    def steady(self) -> bool:
        """Whether they come from so many rows that one member can speak for all on a plain row."""
        return bool(self.count[self.first[-2] :].sum() > _STEADY_ROWS * self.n_members)

    @cached_property
    def first_member(self) -> Classes:
        return self.of_member(0)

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
        if not (positive and all(np.isfinite(table).all() for table in self._tables)):
            raise ValueError("the classes' parameters are out of range")

    @cached_property
    def _tables(self) -> tuple[Any, ...]:
        e = self.n_scores
        root = np.linalg.cholesky(self.scatter)
        inverse = np.linalg.inv(root)
        volume = np.log(np.diagonal(root, axis1=1, axis2=2)[:, e:]).sum(axis=1)
        log_share = np.log(self.share, where=self.share > 0, out=np.full(len(root), _NO_SHARE))
        half = np.arange(root.shape[1] + 1) / 2
        log_t = special.gammaln(self.df / 2 + half) - special.gammaln(self.df / 2)
        log_t -= half * np.log(self.df * np.pi)
        precisions = (part.transpose(0, 2, 1) @ part for part in (inverse, inverse[:, :e, :e]))
        arrays = (
            self.center.T,
            *(precision.transpose(1, 2, 0) for precision in precisions),
            log_share - volume,
            np.log(self.chances),
            log_t,
        )
        return (*map(frozen, arrays), float(self.df))

    def expect(self, rows: Coded, weights: Array) -> Statistics:
        """The E-step, under a weight for each row, or for each row and member."""
        by_member = np.broadcast_to(weights.T, (self.n_members, len(weights))).T
        return Statistics(*kernels.classes.expect(*rows, by_member, self.first, self._tables))

    def survey(self, rows: Coded, *, cells: bool = False) -> Survey:
        arguments = (self.n_members, self.first, self._tables, cells)
        return Survey(*kernels.classes.survey(*rows, *arguments))

    def chunks(self, n_rows: int, depth: int = 1) -> Iterator[slice]:
        """Stretches of rows that are short enough for `condition`, with `depth` values a class."""
        size = max(_CHUNK_CELLS // (depth * self.n_members * int(self.sizes.max())), 1)
        return (slice(start, start + size) for start in range(0, n_rows, size))

    def condition(self, rows: Coded, targets: Array, width: int = 1) -> Conditional:
        """Of `width` points of each row that are gaps. The weights of a row add up to 1."""
        arguments = (self.n_members, self.first, self._tables, targets, width)
        weights, *others = kernels.classes.condition(*rows, *arguments)
        n_rows, n_members, most = weights.shape
        size = self.sizes[rows.groups, None, None]
        classes = self.first[rows.groups, None, None] + size * np.arange(n_members)[:, None]
        classes = classes + np.minimum(np.arange(most), size - 1)
        arrays = (weights / n_members, *others, classes)
        flat = (array.reshape(*array.shape[:-3], n_rows, n_members * most) for array in arrays)
        return Conditional(*flat)

    def predict(self, rows: Coded, targets: Array) -> tuple[Array, Array, Array]:
        """For a continuous gap in each row, each class's weight, centre and scale."""
        weights, widening, offsets, roots, classes = self.condition(rows, targets)
        center = self.center[classes, targets[:, None]] - offsets[0] / roots[0, 0]
        return weights, center, np.sqrt(widening) / roots[0, 0]
