"""The classes of some mixtures, factorised and laid out for the kernels.

A row has `points`, first the scores of its discrete cells and then its continuous cells, and
`states`, the levels of its discrete cells. Its density in a class is the product of the levels'
chances and a t for the continuous cells given the scores. With Q a class's precision and r the
row's residuals, 0 in the gaps, the gaps are integrated out through the Cholesky root of their own
corner of Q.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from dask_outliers.numerics.arrays import Array, frozen

LANES = 4
#: The log of a weight that is lost in a sum with 1, for all purposes here.
NEGLIGIBLE = -30.0
#: A class of less weight says nothing of how rare a level is.
FAINT = 1e-6
LEAST_PIVOT = 1e-12
_NO_SHARE = -1e6  # the log share of a class that was dropped
_NO_CLASS = -1e12  # and of a lane that holds none


class Factors(NamedTuple):
    """Arrays whose first axis has the classes.

    `whitening` (continuous, d) gives the continuous cells' independent residuals, given the scores.
    `log_base` is the log of the share over the volume.
    """

    center: Array
    whitening: Array
    precision: Array
    score_precision: Array
    log_base: Array
    log_chances: Array


@dataclass(frozen=True, eq=False)
class Tables:
    """Group g has the classes from `first[g]` to `first[g + 1]`: as many for each member in turn.

    `log_t` is the log of the t's constant, for each number of cells.
    """

    factors: Factors
    first: Array
    n_members: int
    df: float
    log_t: Array

    @classmethod
    def of(
        cls,
        share: Array,
        center: Array,
        scatter: Array,
        chances: Array,
        e: int,
        first: Array,
        n_members: int,
        df: float,
    ) -> Tables:
        """Of classes with `e` scores."""
        root = np.linalg.cholesky(scatter)
        inverse = np.tril(np.linalg.inv(root))
        volume = np.log(np.diagonal(root, axis1=1, axis2=2)[:, e:]).sum(axis=1)
        log_share = np.log(share, where=share > 0, out=np.full(len(root), _NO_SHARE))
        half = np.arange(root.shape[1] + 1) / 2
        log_t = special.gammaln(df / 2 + half) - special.gammaln(df / 2)
        log_t -= half * np.log(df * np.pi)
        whole, scores = (part.transpose(0, 2, 1) @ part for part in (inverse, inverse[:, :e, :e]))
        factors = Factors(
            center, inverse[:, e:], whole, scores, log_share - volume, np.log(chances).T
        )
        return cls(factors, first, int(n_members), float(df), log_t)

    @property
    def n_scores(self) -> int:
        return self.factors.score_precision.shape[1]

    @cached_property
    def sizes(self) -> Array:
        """For each group, the classes of one member."""
        return np.diff(self.first) // self.n_members

    def of_rows(self, groups: Array) -> Array:
        """(rows, members, classes): each row's classes. A small group repeats a member's last."""
        size = self.sizes[groups, None, None]
        starts = self.first[groups, None, None] + size * np.arange(self.n_members)[:, None]
        return starts + np.minimum(np.arange(self.sizes.max()), size - 1)

    @cached_property
    def blocks(self) -> Array:
        """For each group, the registers that one member's classes fill."""
        return -(-self.sizes // LANES)

    @cached_property
    def slots(self) -> tuple[Array, Array]:
        """Each class's block and lane."""
        sizes = np.repeat(self.sizes, self.n_members)
        room = np.repeat(self.blocks, self.n_members) * LANES
        skipped = (room - sizes).cumsum() - (room - sizes)
        return np.divmod(np.arange(sizes.sum()) + np.repeat(skipped, sizes), LANES)

    def in_lanes(self, per_class: Array, absent: Any = 0.0) -> Array:
        """(blocks, ..., lanes)."""
        packed = np.empty((self.blocks.sum() * self.n_members, *per_class.shape[1:], LANES))
        packed[:] = np.asarray(absent)[..., None]
        packed[self.slots[0], ..., self.slots[1]] = per_class
        return frozen(packed)

    def per_class(self, packed: Array) -> Array:
        """The inverse of `in_lanes`, with the classes last."""
        return np.moveaxis(packed[self.slots[0], ..., self.slots[1]], 0, -1)

    @cached_property
    def packed(self) -> tuple[Any, ...]:
        """The factors in lanes, one over the chances, each group's first block, `log_t` and `df`.

        The whitening gets rows of zeros up to a multiple of four.
        """
        center, whitening, precision, score_precision, log_base, log_chances = self.factors
        whitening = np.pad(whitening, ((0, 0), (0, -whitening.shape[1] % 4), (0, 0)))
        return (
            self.in_lanes(center),
            self.in_lanes(whitening),
            self.in_lanes(precision, np.eye(center.shape[1])),
            self.in_lanes(score_precision, np.eye(self.n_scores)),
            self.in_lanes(log_base, _NO_CLASS),
            self.in_lanes(log_chances),
            self.in_lanes(np.exp(-log_chances)),
            frozen(np.append(0, self.blocks.cumsum() * self.n_members)),
            frozen(self.log_t),
            self.df,
        )
