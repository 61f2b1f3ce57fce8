"""A model's estimates redrawn: EM on the rows that it accepts, under random weights."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from dask_outliers.data.roles import as_names
from dask_outliers.editing.imputation import draw_keys
from dask_outliers.editing.scores import is_outlier
from dask_outliers.engine.numbered import NumberedRows
from dask_outliers.engine.partitions import Frame
from dask_outliers.errors import DataWarning
from dask_outliers.influence.moments import weights_of
from dask_outliers.methods import eem
from dask_outliers.models.base import Model
from dask_outliers.models.gaussian import GaussianModel
from dask_outliers.models.related import RelatedModel
from dask_outliers.models.tree import TreeModel
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.block import Block
from dask_outliers.numerics.distributions import uniforms
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.fixed_point import fixed_point
from dask_outliers.numerics.gaussian import expected_moments
from dask_outliers.numerics.merging import fold, merge

T = TypeVar("T")

_STREAM = -2
_MAX_ITER = 200
_TOLERANCE = 1e-8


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
    inner: GaussianModel
    seeds: Sequence[int]

    def _blocks(self, frame: pd.DataFrame, offset: int) -> Iterator[Block]:
        model, inner, size = self.model, self.inner, len(self.inner.estimate)
        roles = model.layout.roles
        cells = inner.cells(model.completed(frame) if isinstance(model, RelatedModel) else frame)
        weights, keys = weights_of(frame, roles.weights), draw_keys(roles, frame, offset)
        accepted = ~is_outlier(model, model.judge(frame)) & (weights > 0)
        memberships = [np.where(accepted, cells.groups, -1)]
        if size > 1 and not isinstance(inner, TreeModel):
            memberships.append(np.where(accepted & (cells.groups < size - 1), size - 1, -1))
        k, n_groups = inner.estimate.n_covariates, size * len(self.seeds)
        for groups in memberships:
            block = Block.of(cells.columns, groups, size, k, weights=weights, usable_only=True)
            for copy, seed in enumerate(self.seeds):
                yield replace(
                    block,
                    weights=block.weights * -np.log(uniforms(keys[block.rows], seed, _STREAM)),
                    run_group=block.run_group + copy * size,
                    n_groups=n_groups,
                )

    def __call__(
        self, frame: pd.DataFrame, offset: int, statistic: Callable[..., T], *arguments: Any
    ) -> T:
        return fold(statistic(block, *arguments) for block in self._blocks(frame, offset))


def redrawn(
    frame: Frame, model: Model, inner: GaussianModel, seeds: Sequence[int]
) -> list[Estimate]:
    """For each seed, a Bayesian bootstrap estimate of `inner`, the normal part of `model`."""
    roles, size = model.layout.roles, len(inner.estimate)
    rows = NumberedRows(frame, [*roles.fitted, *as_names(roles.id)], model.layout.block_rows)
    resampler = _Resampler(model, inner, seeds)
    start = inner.estimate.take(np.tile(np.arange(size), len(seeds)))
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
