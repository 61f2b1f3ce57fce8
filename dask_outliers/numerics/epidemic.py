"""An epidemic among the rows of each group, and its replay for rows that took no part in it.

Points are (n, p) float32 in standard units. A row is compared with a carrier on its own observed
cells. Once infected it takes its missing cells from the nearest carrier, so carriers are complete.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_outliers.numerics import kernels
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.block import Block
from dask_outliers.numerics.quantiles import quantile, smallest

#: The chance of infection, from the distance as a share of the reach and the power.
TRANSMISSIONS: dict[str, Callable[[Array, float], Array]] = {
    "root": lambda share, power: (1 - share) ** (1 / power),
    "linear": lambda share, power: 1 - share,
    "step": lambda share, power: np.ones_like(share),
    "power": lambda share, power: (1 + (100 ** (1 / power) - 1) * share) ** -power,
}
_TABLE_STEPS = 2048
_LEAST_ESCAPE = 1e-15
_FARTHEST = 1e15  # sums of its squares fit a float32


def hazard_table(transmission: str, power: float) -> Array:
    """Minus the log of the chance of escaping one carrier, from distance 0 to the reach."""
    chance = TRANSMISSIONS[transmission](np.linspace(0, 1, _TABLE_STEPS + 1), power)
    hazards = -np.log(np.maximum(1 - chance, _LEAST_ESCAPE))
    return np.append(hazards, hazards[-1])


def as_points(standard: Array) -> Array:
    """Standardised values (p, n) in the layout of the kernels."""
    return np.ascontiguousarray(np.clip(standard, -_FARTHEST, _FARTHEST).T, np.float32)


def _mean_one(block: Block) -> Array:
    return block.weights * block.lookup(block.sizes / block.group_sums(block.weights))


def survey(block: Block, points: Array) -> tuple[Array, Array]:
    """Each group's sample spatial median, and its largest distance to a nearest neighbour.

    The median is sought among the better observed half of the rows. As a neighbour, a row has 0
    in its holes.
    """
    filled, weights = np.nan_to_num(points), _mean_one(block).astype(np.float32)
    groups, firsts = block.groups.astype(np.int64), block.bounds[:-1]
    nearest, total = kernels.epidemic.survey(points, groups, filled.T, weights, block.bounds)
    usual = quantile(block, block.observed[None].astype(float), 0.5)[:, 0]
    central = np.lexsort((total, block.observed < block.lookup(usual), groups))[firsts]
    return filled[central].astype(float), np.maximum.reduceat(nearest, firsts)


class Infections(NamedTuple):
    """What an epidemic does to some rows.

    Attributes
    ----------
    time : (n,) float
        1 at the origin; inf for a row that is never infected.
    margin : (n,) float
        Up to 1: the least exposure that was infected at that time, over the row's own.
    isolation : (n,) float
        The distance to the nearest row that was infected earlier.
    """

    time: Array
    margin: Array
    isolation: Array


@dataclass(frozen=True, eq=False)
class Outbreak:
    """The course of an epidemic in each group.

    Attributes
    ----------
    origin : (groups, p)
    reach : (groups,)
    hazards : the result of `hazard_table`
    carriers : (p, m)
        The infected rows, completed, in order of time and then of group.
    weights, groups, times : (m,)
    bars : (m,)
        The least exposure that was infected in the carrier's group at its time.
    """

    origin: Array
    reach: Array
    hazards: Array
    carriers: Array
    weights: Array
    groups: Array
    times: Array
    bars: Array

    def __post_init__(self) -> None:
        (n_groups, p), m = self.origin.shape, len(self.times)
        per_carrier = {array.shape for array in (self.weights, self.groups, self.times, self.bars)}
        if (self.carriers.shape, self.reach.shape, per_carrier) != ((p, m), (n_groups,), {(m,)}):
            raise ValueError("the carriers do not match the columns and groups")
        numbers = (self.origin, self.reach, self.hazards, self.carriers, self.weights, self.bars)
        if not all(np.isfinite(array).all() for array in numbers) or self.reach.min() <= 0:
            raise ValueError("the epidemic is not finite")
        ordered = (np.diff(self.times * n_groups + self.groups) >= 0).all()
        if not ordered or len(self.hazards) < 3 or set(self.groups.tolist()) != {*range(n_groups)}:
            raise ValueError("the epidemic is incomplete or out of order")

    def replay(self, points: Array, groups: Array) -> Infections:
        """Infect each row at the first time when a row of its exposure was infected."""
        rows = _Susceptibles(points, groups, self.origin, self.reach, self.hazards)
        margin = np.zeros(len(points))
        times, firsts = np.unique(self.times, return_index=True)
        for time, first, last in zip(times, firsts, [*firsts[1:], len(self.times)], strict=True):
            wave, bars = slice(first, last), np.full(len(self.reach), np.inf)
            bars[self.groups[wave]] = self.bars[wave]
            if time > 1:
                caught = rows.infect(bars, time)
                margin[caught] = bars[groups[caught]] / rows.exposure[caught]
            if not len(rows.left):
                break
            rows.expose(self.carriers[:, wave], self.weights[wave], self.groups[wave])
        return Infections(rows.time, margin, rows.nearest)


class _Susceptibles:
    """Rows on their way through an epidemic. Those that lie on the origin are infected at once."""

    def __init__(
        self, points: Array, groups: Array, origin: Array, reach: Array, hazards: Array
    ) -> None:
        self.points, self.groups = points, groups.astype(np.int64)
        self.reach, self.hazards = reach, hazards
        apart = (np.abs(points - origin.astype(np.float32)[groups]) > 0).any(axis=1)
        self.time, self.left = np.where(apart, np.inf, 1.0), np.flatnonzero(apart)
        self.exposure, self.nearest = np.zeros(len(points)), np.where(apart, np.inf, 0.0)

    def expose(self, carriers: Array, weights: Array, groups: Array) -> tuple[Array, Array]:
        """Add new carriers. Returns the rows whose nearest carrier is among them, and which."""
        left = self.left
        exposure, nearest, source = kernels.epidemic.expose(
            self.points.take(left, axis=0),
            self.groups[left],
            carriers.astype(np.float32),
            weights,
            np.searchsorted(groups, np.arange(len(self.reach) + 1)),
            self.reach,
            self.hazards,
        )
        closer = nearest < self.nearest[left]
        self.exposure[left] += exposure
        self.nearest[left[closer]] = nearest[closer]
        return left[closer], source[closer]

    def infect(self, bars: Array, time: int) -> Array:
        """Infect the rows whose exposure reaches their group's bar, and return them."""
        reached = self.exposure[self.left] >= bars[self.groups[self.left]]
        caught, self.left = self.left[reached], self.left[~reached]
        self.time[caught] = time
        return caught


def _bars(block: Block, exposure: Array, expected: Array) -> Array:
    """The exposure that the expected number of each group's rows reach; inf if that is none."""
    count = np.minimum(np.floor(expected + 0.5), block.group_sums(exposure > 0))
    return -smallest(block, -exposure, count) * (1 - 1e-9)


def spread(
    block: Block, points: Array, origin: Array, reach: Array, hazards: Array, patience: int
) -> tuple[Outbreak, Array]:
    """Run an epidemic in each group of the block; returns it and the rows' infection times.

    `origin` (groups, p) is complete, and agrees with the observed cells of a row of its group.
    """
    rows, weights = _Susceptibles(points, block.groups, origin, reach, hazards), _mean_one(block)
    inherited = origin[rows.groups]
    caught, time, waves = np.flatnonzero(rows.time == 1), 1, []
    bars, idle = np.zeros(block.n_groups), np.zeros(block.n_groups, int)
    while True:
        if len(caught):
            groups, own = rows.groups[caught], points[caught]
            carriers = np.where(np.isnan(own), inherited[caught], own).T
            waves.append((carriers, weights[caught], groups, rows.time[caught], bars[groups]))
            closer, source = rows.expose(carriers, weights[caught], groups)
            inherited[closer] = carriers.T[source]
        if not len(rows.left) or idle.min() >= patience:
            break
        time, waited = time + 1, block.lookup(idle)
        exposure = np.where(np.isinf(rows.time) & (waited < patience), rows.exposure, 0)
        chance = -np.expm1(-exposure * weights * (1 + waited))
        bars = _bars(block, exposure, block.group_sums(chance))
        caught, idle = rows.infect(bars, time), np.where(np.isinf(bars), idle + 1, 0)
    history = (np.concatenate(part, axis=-1) for part in zip(*waves, strict=True))
    return Outbreak(origin, reach, hazards, *history), rows.time
