"""A model's estimates redrawn: EM on the rows that it accepts, under random weights."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from dask_outliers.editing.examination import Examination
from dask_outliers.engine.maps import NumberedRows
from dask_outliers.engine.partitions import Frame
from dask_outliers.errors import DataWarning
from dask_outliers.methods.loops import eem
from dask_outliers.model.model import Model
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.block import Block
from dask_outliers.numerics.distributions import uniforms
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.fixed_point import fixed_point
from dask_outliers.numerics.gaussian import expected_moments
from dask_outliers.numerics.merging import fold, merge

T = TypeVar("T")

_STREAM = -2  # draws for cells take the streams from 0 up
_MAX_ITER = 200  # the start is the fit itself, so a few dozen steps do
_TOLERANCE = 1e-8  # the precision to which results agree between partitionings


@dataclass(frozen=True)
class _Summary:
    """The patterns' moments, or None once they are too many for the driver."""

    patterns: eem.Patterns | None

    def merge(self, others: Sequence[_Summary]) -> _Summary:
        parts = [part.patterns for part in (self, *others) if part.patterns]
        if len(parts) <= len(others):
            return _Summary(None)
        whole = merge(parts)
        return _Summary(whole if whole.points.values.size <= eem.SUMMARY_CELLS else None)


def _summarize(block: Block, origin: Array) -> tuple[_Summary, Array]:
    return _Summary(eem.all_patterns(block, origin)), block.sizes


@dataclass(frozen=True)
class _Resampler:
    """Presents the accepted rows once for each seed, as further groups."""

    model: Model
    seeds: Sequence[int]

    def _blocks(self, frame: pd.DataFrame, offset: int) -> Iterator[Block]:
        exam = Examination(self.model, frame, offset)
        cells = exam.deduced
        size = len(self.model.estimate)
        weights = exam.weights
        accepted = ~exam.flagged & (weights > 0)
        memberships = [np.where(accepted, cells.groups, -1)]
        if size > 1 and self.model.predictor and self.model.predictor.by_group:
            memberships.append(np.where(accepted & (cells.groups < size - 1), size - 1, -1))
        k = self.model.estimate.n_covariates
        for groups in memberships:
            block = Block.of(cells.columns, groups, size, k, weights=weights, usable_only=True)
            for copy, seed in enumerate(self.seeds):
                yield replace(
                    block,
                    weights=block.weights * -np.log(uniforms(exam.keys[block.rows], seed, _STREAM)),
                    run_group=block.run_group + copy * size,
                    n_groups=size * len(self.seeds),
                )

    def __call__(
        self, frame: pd.DataFrame, offset: int, statistic: Callable[..., T], *arguments: Any
    ) -> T:
        return fold(statistic(block, *arguments) for block in self._blocks(frame, offset))


def redrawn(frame: Frame, model: Model, seeds: Sequence[int]) -> list[Estimate]:
    """For each seed, a Bayesian bootstrap estimate of the model's normal."""
    roles = model.layout.roles
    size = len(model.estimate)
    rows = NumberedRows(frame, [*roles.fitted, *roles.identity], model.layout.block_rows)
    resampler = _Resampler(model, seeds)
    start = model.estimate.take(np.tile(np.arange(size), len(seeds)))
    summary, counts = rows.reduce(resampler, _summarize, start.center)
    enough = counts > start.center.shape[1] + 1

    def step(at: Estimate, _: Array) -> Estimate:
        return rows.reduce(resampler, expected_moments, at).maximize(at)

    options: dict[str, Any] = {"max_iter": _MAX_ITER, "tolerance": _TOLERANCE, "active": enough}
    if summary.patterns:
        found = eem.eem(summary.patterns.points, start.shifted(start.center), **options).estimate
        found = found.shifted(-start.center)
    else:
        found = fixed_point(step, start, **options).estimate
    usable = enough & ~found.singular
    if (~usable & (counts > 0)).any() or not usable.any():
        warnings.warn(
            "some estimates could not be redrawn, as the accepted rows of a group are too few or "
            "too alike, so pooled intervals may be too short. Use more rows or fewer groups.",
            DataWarning,
            stacklevel=4,
        )
    found = found.where(usable, start)
    return [found.take(groups) for groups in np.arange(len(found)).reshape(-1, size)]
