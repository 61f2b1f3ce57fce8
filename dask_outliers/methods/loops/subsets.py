"""The loop of BACON and its kin: fit EEM to a subset, keep the rows within a cutoff, repeat.

It runs on the sample first. A pass then brings back the moments of the rows well inside the
cutoff and the few rows near it, and the loop goes on over those, exactly as it would over the
file. Another pass is needed only if the estimate moved far enough for some other row to cross.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_outliers.engine.solve import refine
from dask_outliers.engine.source import Source
from dask_outliers.methods.loops.eem import (
    SUMMARY_CELLS,
    Patterns,
    eem,
    merged,
    patterns_fit,
    ridged,
)
from dask_outliers.numerics import kernels
from dask_outliers.numerics.arrays import Array, choose, ratio
from dask_outliers.numerics.block import Block, Rows
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.fixed_point import TOLERANCE, Solution
from dask_outliers.numerics.gaussian import (
    Moments,
    compress,
    distances,
    expected_moments,
    independent,
)
from dask_outliers.numerics.quantiles import smallest

#: From each group's subset size and number of rows, cutoffs by group and observed variables.
Cutoffs = Callable[[Array, Array], Array]
#: A picklable function that gives each row's squared distance.
Measure = Callable[[Block, Estimate], Array]

_EM_STEPS, _EM_PASSES = 2000, 100
_ROUGH_STEPS, _ROUGH_TOLERANCE = 25, 1e-3
_PRIOR_ROWS = 0.1  # the weight of the shrinkage, in rows
_SIZE, _COMPLETE, _CHECKSUM = range(3)


class Subset(NamedTuple):
    """Where the loop stands. The subset is the rows within `slack` times their cutoff."""

    estimate: Estimate
    size: Array
    slack: Array
    converged: Array
    n_iter: int

    @property
    def solution(self) -> Solution:
        return Solution(self.estimate, self.converged, self.n_iter)


def tally_of(block: Block, inside: Array) -> Array:
    """Per group: the rows inside, those of them that are complete, and a checksum."""
    size, checksum = kernels.runs.tally(block.starts, block.rows, inside)
    per_run = (size, size * (block.run_observed == block.n_variables), checksum)
    return np.array([np.bincount(block.run_group, part, block.n_groups) for part in per_run])


def ridge_for(tally: Array, d: int) -> Array:
    """Shrinkage for a subset with so few complete rows that its likelihood has no maximum."""
    size = np.maximum(tally[_SIZE], 1)
    lacking = np.maximum(1 - tally[_COMPLETE] / (3 * d), 0) * (1 - tally[_COMPLETE] / size)
    return _PRIOR_ROWS * lacking / (size + 1) * np.minimum(10 * d / size, 1) ** 2


def _ridge_by_column(block: Block, tally: Array) -> Array:
    """`ridge_for`, and up to d rows' worth more for a column that most rows lack.

    The others would else predict it too well in the subset, and shut out its remaining rows.
    """
    d, size, first = len(block.values), np.maximum(tally[_SIZE], 1)[:, None], block.starts[:-1]
    seen, weights = ~np.isnan(block.values[:, first]), np.add.reduceat(block.weights, first)
    total, *parts = (np.bincount(block.run_group, w, len(size)) for w in (weights, *seen * weights))
    share = ratio(np.array(parts), total).T
    prior = d * np.maximum(1 - 2 * share, 0) ** 2 * (d / np.maximum(share * size, d)) ** 2
    return np.minimum(ridge_for(tally, d)[:, None] + prior / (size + prior), 0.9)


def _reach(block: Block, estimate: Estimate, cutoffs: Array, measure: Measure = distances) -> Array:
    """Each row's squared distance as a multiple of its cutoff."""
    return measure(block, estimate) / block.lookup(cutoffs)


@dataclass
class _Repeats:
    """Notices a group whose subset has come round again: unchanged, or after a cycle."""

    seen: list[Array]

    def found(self, tally: Array) -> Array:
        again = np.any([(tally == earlier).all(axis=0) for earlier in self.seen], axis=0)
        again &= tally[_SIZE] >= self.seen[-1][_SIZE]  # a cycle ends on its way up
        self.seen.append(tally)
        return again


def fit_subset(
    points: Block, tally: Array, start: Estimate | None, active: Array, rough: bool
) -> Solution:
    """EEM on a subset's compressed rows, from `start` where that is regular."""
    if start is None or start.singular.any():
        fresh = independent(points)
        start = fresh if start is None else fresh.where(start.singular & active, start)
    return eem(
        points,
        start,
        max_iter=_ROUGH_STEPS if rough else _EM_STEPS,
        tolerance=_ROUGH_TOLERANCE if rough else TOLERANCE,
        ridge=_ridge_by_column(points, tally),
        active=active,
    )


def grow(
    source: Source, reach: Array, first: Array, origin: Array, cutoffs: Cutoffs, max_iter: int
) -> tuple[Subset, Array]:
    """Run the loop on the sample, from the rows in `first`; return also each subset's floor.

    A subset that is singular, or that comes to rest below half of its group, is given a floor:
    it must take in at least that many rows, in the order of `reach`.
    """
    block, zero = source.sample.shifted(origin), np.zeros_like(origin)
    n, inside, estimate = block.sizes, first, None
    half, floor, slack = (n + len(block.values) + 1) // 2, np.zeros(len(n), int), np.ones(len(n))
    active, exact, converged = n > 0, np.zeros(len(n), bool), np.zeros(len(n), bool)
    tally = tally_of(block, inside)
    repeats, n_iter = _Repeats([tally]), 0
    while active.any() and n_iter < max_iter:
        n_iter += 1
        points = compress(block, block.weights * (inside & block.lookup(active)), zero)
        estimate = fit_subset(points, tally, estimate, active & ~exact, rough=True).estimate
        if (active & exact).any():
            fit = fit_subset(points, tally, estimate, active & exact, rough=False)
            estimate, converged = fit.estimate, np.where(active & exact, fit.converged, converged)
        size, singular = tally[_SIZE].astype(int), estimate.singular
        active &= ~(singular & (size == n))
        found = _reach(block, estimate, cutoffs(np.maximum(size, 1), np.maximum(n, 1)))
        reach = np.where(block.lookup(active & ~singular), found, reach)

        natural = block.group_sums(reach <= 1)
        stuck = active & (singular | ((natural <= size) & (size < half)))
        floor = np.where(
            stuck, np.minimum(size + size // 4 + 1, np.where(singular, n, half)), floor
        )
        least = np.where(singular, 0.0, 1.0)
        if (active & (singular | (natural < floor))).any():
            least = np.maximum(least, smallest(block, reach, floor))
        slack = np.where(active, least, slack)
        moved = (reach <= block.lookup(slack)) | (inside & block.lookup(singular))
        inside = np.where(block.lookup(active), moved, inside)
        tally = tally_of(block, inside)
        again = repeats.found(tally) & ~singular
        # Only the last fit has to be exact, and on a mere sample not even that one.
        active &= ~(again & (exact | (not source.exhaustive)))
        exact |= again
    assert estimate is not None
    size = tally[_SIZE] * source.n_rows / np.maximum(n, 1)
    return Subset(estimate.shifted(-origin), size, slack, converged & ~active, n_iter), floor


def _of_groups(block: Block, wanted: Array) -> Block:
    return block if wanted.all() else block.select(block.lookup(wanted))


def _digest(
    block: Block, estimate: Estimate, cutoffs: Array, margin: Array, measure: Measure, wanted: Array
) -> tuple[Patterns, Array, Block]:
    """The moments and tally of the rows well inside the cutoff, and the rows near it."""
    block = _of_groups(block, wanted)
    reach, width = _reach(block, estimate, cutoffs, measure), block.lookup(margin)
    core = reach * width < 1
    patterns = Patterns.of(block, block.weights * core, estimate.center)
    return patterns, tally_of(block, core), block.select(~core & (reach <= width))


def _no_crossing(old: Estimate, new: Estimate, before: Array, after: Array, margin: Array) -> Array:
    """Whether no row that was beyond the margin of cutoffs `before` can be across those `after`.

    In every pattern, the new distance d' and the old d obey a d - b <= d' <= A d + b, where a
    and A are the extreme stretches from one metric to the other and b is the centre's move.
    """
    if old.n_covariates:  # a row's leverage has no bound, so only a pass can tell
        return np.zeros(len(old), bool)
    whitening = new.inverses.whitening
    stretch = np.sqrt(
        np.abs(np.linalg.eigvalsh(whitening @ old.scatter @ whitening.swapaxes(1, 2)))
    )
    move = np.linalg.norm((whitening @ (old.center - new.center)[:, :, None])[:, :, 0], axis=1)
    before, after = np.sqrt(before[:, 1:]), np.sqrt(after[:, 1:])
    inner = (stretch.max(axis=1) / np.sqrt(margin))[:, None] * before + move[:, None]
    outer = (stretch.min(axis=1) * np.sqrt(margin))[:, None] * before - move[:, None]
    return ((inner <= after) & (outer > after)).all(axis=1)


def _by_digest(
    source: Source,
    state: Subset,
    table: Callable[[Array], Array],
    margin: Array,
    max_iter: int,
    measure: Measure,
    wanted: Array,
) -> tuple[Subset, Array, Array]:
    """One pass, then the loop on its digest. Returns also the tally, and where that is final.

    The results hold only for the groups that are `wanted`.
    """
    origin, before = state.estimate.center, table(state.size)
    core, core_tally, border = source.reduce(
        _digest, state.estimate, before, margin, measure, wanted
    )
    border, estimate = border.shifted(origin), state.estimate.shifted(origin)
    inside = _reach(border, estimate, before, measure) <= 1
    tally = core_tally + tally_of(border, inside)
    active, converged = wanted & ~estimate.singular, np.zeros(len(estimate), bool)
    repeats, n_iter, points = _Repeats([tally]), state.n_iter, core.points
    while active.any() and n_iter < state.n_iter + max_iter:
        n_iter += 1
        near = compress(border, border.weights * inside, np.zeros_like(origin))
        points = _of_groups(points, active)
        fit = fit_subset(merged(points, near), tally, estimate, active, rough=False)
        estimate, converged = fit.estimate, np.where(active, fit.converged, converged)
        moved = _reach(border, estimate, table(tally[_SIZE]), measure) <= 1
        inside = np.where(border.lookup(active), moved, inside)
        tally = core_tally + tally_of(border, inside)
        active &= ~repeats.found(tally) & ~estimate.singular
    estimate = estimate.shifted(-origin)
    final = _no_crossing(state.estimate, estimate, before, table(tally[_SIZE]), margin)
    return Subset(estimate, tally[_SIZE], state.slack, converged & ~active, n_iter), tally, final


def _subset_moments(
    block: Block, estimate: Estimate, judge: Estimate, cutoffs: Array, measure: Measure
) -> tuple[Moments, Array]:
    inside = _reach(block, judge, cutoffs, measure) <= 1
    return expected_moments(block, estimate, block.weights * inside), tally_of(block, inside)


def _by_passes(
    source: Source, state: Subset, cutoffs: Array, measure: Measure
) -> tuple[Subset, Array]:
    """One step of the loop, with EEM taking passes of its own. Returns also the tally."""
    tally, ridge = np.zeros((3, len(state.estimate))), None

    @functools.lru_cache(maxsize=2)
    def subset_of(block: Block) -> Block:
        return block.select(_reach(block, state.estimate, cutoffs, measure) <= 1)

    def step(rows: Rows, estimate: Estimate) -> Estimate:
        nonlocal tally, ridge
        if isinstance(rows, Block):
            moments = expected_moments(subset_of(rows), estimate)
        else:  # the subset is fixed, so every pass gives the same tally
            moments, tally = rows.reduce(
                _subset_moments, estimate, state.estimate, cutoffs, measure
            )
        if ridge is None:
            ridge = _ridge_by_column(source.sample, tally)
        return ridged(moments.maximize(estimate), ridge)

    estimate, converged, _ = refine(step, source, state.estimate, _EM_PASSES)
    return Subset(estimate, tally[_SIZE], state.slack, converged, state.n_iter + 1), tally


def settle(
    source: Source, state: Subset, cutoffs: Cutoffs, max_iter: int, measure: Measure = distances
) -> Subset:
    """Carry the loop from the sample's subset to that of all the rows."""
    if source.exhaustive:
        return state
    sample = source.sample

    def table(size: Array) -> Array:
        return cutoffs(np.maximum(size, 1), source.n_rows) * state.slack[:, None]

    d, sampled = len(sample.values), np.maximum(sample.sizes, 1)
    effective = sample.group_sums(sample.weights) ** 2 / (
        sample.group_sums(sample.weights**2) + 1e-300
    )
    margin = np.minimum(1.02 + 10 * np.sqrt(d / np.maximum(effective, 1)), 2.5)
    reach, width = _reach(sample, state.estimate, table(state.size), measure), sample.lookup(margin)
    near = sample.group_sums((reach * width >= 1) & (reach <= width)) * source.n_rows / sampled
    digestible = patterns_fit(source) and d * near.sum() <= SUMMARY_CELLS

    repeats, done = _Repeats([np.full((3, len(margin)), -1.0)]), state.estimate.singular
    for _ in range(max_iter):
        if digestible:
            new, tally, final = _by_digest(source, state, table, margin, max_iter, measure, ~done)
        else:
            (new, tally), final = _by_passes(source, state, table(state.size), measure), done
        state = new._replace(
            estimate=state.estimate.where(done, new.estimate),
            size=choose(done, state.size, new.size),
            converged=choose(done, state.converged, new.converged),
        )
        done = done | final | repeats.found(tally) | state.estimate.singular
        if done.all():
            break
    return state._replace(converged=state.converged & done)
