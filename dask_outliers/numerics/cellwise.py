"""The cellwise mixture: a heavy-tailed clean population, and errors that sit in cells."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from dask_outliers.numerics import kernels
from dask_outliers.numerics.arrays import Array, ratio
from dask_outliers.numerics.block import Block
from dask_outliers.numerics.distributions import chi2_quantile, student_df_terms
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.fixed_point import fixed_point
from dask_outliers.numerics.gaussian import distances, from_covariates

#: The kinds of error, and how many of the rates each has.
KINDS = {"slip": 7, "noise": 10, "two cells": 1, "swap": 1, "unit": 1, "row": 1}
N_ERROR_RATES = sum(KINDS.values())
# Rows' worth of prior belief: in each kind of error, in its form, and in a true extreme.
_PRIOR_SINGLE, _PRIOR_OTHERS, _PRIOR_EXTREME = 1.0, (0.2, 0.1, 0.1, 0.02), 0.5
_PRIOR_FORM = np.array([1.5] * 6 + [0.5] + [0.35] * 9 + [1.0])
_MOST_EXTREMES = 0.1
_DFS = np.array([2.5, 3, 3.5, 4, 5, 6, 8, 11, 15, 22, 35, 60, 200])
_LIGHT_TAIL_PRIOR = 30.0  # log odds against a df, times that df; felt only in small groups
_TAIL_ALLOWANCE = 0.7  # real tails are often somewhat heavier than their core suggests
_CORE_TAILS = np.array([1, 0.9, 0.7, 0.5, 0.3, 0.15, 0.07, 0.03, 0.01, 3e-3, 5e-4, 1e-4])


class Weighing(NamedTuple):
    log_odds: Array
    distance2: Array
    counts: Array
    sums: Array
    cell_share: Array


@dataclass(frozen=True, eq=False)
class CellMixture:
    """Each group's clean t, as df and a factor on the normal scatter, and its rates.

    `transforms` (2, p) holds each variable's kind of transform and a number that alike ones share.
    """

    df: Array
    scale: Array
    rates: Array
    transforms: Array

    def weigh(
        self, block: Block, estimate: Estimate, weights: Array | None = None, *, cells: bool = False
    ) -> Weighing:
        by_row = np.empty((0, 0))
        if block.n_covariates:
            by_row = from_covariates(block.values, block.groups, estimate)
        return Weighing(
            *kernels.cellwise.weigh(
                block.values,
                block.starts,
                block.run_group,
                estimate.center,
                by_row,
                estimate.inverses.precision,
                estimate.residual_spread,
                self.transforms,
                self.df,
                self.scale,
                self.rates,
                np.empty(0) if weights is None else weights,
                cells,
            )
        )

    @property
    def error_rates(self) -> Array:
        """(groups, kinds): the share of rows that show each kind of error."""
        edges = np.cumsum([0, *KINDS.values()])[:-1]
        return np.add.reduceat(self.rates[:, :N_ERROR_RATES], edges, axis=1)


@functools.cache
def _core_table(q: int) -> Array:
    """Log probabilities of the core's bins under a t, by bin, df and scale."""
    edges = chi2_quantile(q, _CORE_TAILS)[:, None, None] / np.geomspace(0.1, 2, 80)
    reached = special.fdtr(q, _DFS[:, None], edges / q)
    return np.log(np.maximum(np.diff(reached, axis=0), 1e-300) / np.maximum(reached[-1], 1e-200))


def least_df(block: Block, estimate: Estimate) -> Array:
    """The heaviest tail that the shape of each group's core allows.

    Without this bound a cluster of outliers would be explained, and absorbed, as a heavy tail.
    """
    distance2, groups, observed = distances(block, estimate), block.groups, block.observed
    likelihood, n_bins = np.zeros((block.n_groups, len(_DFS), 80)), len(_CORE_TAILS)
    for q in np.unique(block.run_observed).tolist():
        own = observed == q
        bins = np.searchsorted(chi2_quantile(q, _CORE_TAILS[1:]), distance2[own])
        counts = np.bincount(groups[own] * n_bins + bins, minlength=block.n_groups * n_bins)
        likelihood += np.tensordot(counts.reshape(-1, n_bins)[:, :-1], _core_table(q), 1)
    profile = likelihood.max(axis=2) - _LIGHT_TAIL_PRIOR / _DFS
    allowed = _DFS[np.argmax(profile > profile.max(axis=1, keepdims=True) - 1, axis=1)]
    return np.maximum(_TAIL_ALLOWANCE * allowed, _DFS[0])


def _rates(counts: Array, n_rows: Array, n_observed: Array) -> Array:
    """The posterior mean rates. Errors in one cell share a rate, split among their forms."""
    single, others = np.split(counts[:, :N_ERROR_RATES], [len(_PRIOR_FORM)], axis=1)
    form = (single + _PRIOR_FORM) / (single + _PRIOR_FORM).sum(axis=1, keepdims=True)
    errors = np.hstack(
        [form * (single.sum(axis=1)[:, None] + _PRIOR_SINGLE), others + _PRIOR_OTHERS]
    )
    extremes = (counts[:, N_ERROR_RATES:] + _PRIOR_EXTREME) / (n_observed.repeat(2, axis=1) + 10)
    most = min(_MOST_EXTREMES, 0.8 / extremes.shape[1])
    return np.hstack([errors / (n_rows[:, None] + 10), np.minimum(extremes, most)])


def fit_mixture(
    block: Block, estimate: Estimate, transforms: Array, max_iter: int
) -> tuple[CellMixture, Array, int]:
    """EM for the rates, the df and the scale, with every record counting once.

    Returns also whether each group converged, and the number of steps.
    """
    n_groups, p, sizes = block.n_groups, block.n_variables, block.sizes
    observed = block.group_sums(~np.isnan(block.values[block.n_covariates :])).T
    most_inverse, ones = 1 / least_df(block, estimate), np.ones(len(block))

    # The iterated parameters are 1/df, the log scale and the rates' roots, in which
    # one unit means about as much everywhere.
    def unpacked(extra: Array) -> CellMixture:
        df = 1 / np.clip(extra[:, 0], 1 / _DFS[-1], most_inverse)
        rates = np.clip(extra[:, 2:], 1e-6, 0.95) ** 2
        return CellMixture(df, np.exp(extra[:, 1]), rates, transforms)

    def step(state: Estimate, active: Array) -> Estimate:
        nonlocal block
        if 2 * block.sizes[active].sum() < len(block):
            block = block.select(block.lookup(active))
        now = unpacked(state.extra)
        _, _, counts, sums, _ = now.weigh(block, estimate, ones[: len(block)])
        constant, information = student_df_terms(now.df, p)
        slope = (sums[:, 2] + (sums[:, 3:] * constant).sum(axis=1)) / 2
        move = ratio(slope, (sums[:, 3:] * information).sum(axis=1) * now.df**2)
        inverse = np.clip(1 / now.df - np.clip(move, -0.1, 0.1), 1 / _DFS[-1], most_inverse)
        scale = np.clip(now.scale * (sums[:, 0] + 1e-3) / (sums[:, 1] + 1e-3), 1e-2, 1e2)
        rates = np.sqrt(_rates(counts, sizes, observed))
        return replace(state, extra=np.column_stack([inverse, np.log(scale), rates]))

    guess = np.append(np.full(N_ERROR_RATES, 5e-4), np.full(2 * p, 2e-3))
    extra = np.tile(np.append([0.1, -0.1], np.sqrt(guess)), (n_groups, 1))
    start = Estimate(np.zeros((n_groups, 1)), np.ones((n_groups, 1, 1)), 0, extra)
    state, converged, n_iter = fixed_point(
        step, start, max_iter=max_iter, tolerance=3e-4, active=~estimate.singular
    )
    return unpacked(state.extra), converged, n_iter
