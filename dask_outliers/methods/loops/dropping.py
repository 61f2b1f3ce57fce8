"""One round of the scale-ratio test: its statistic, and the rows that it would drop next."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_outliers.engine.quantiles import quantiles
from dask_outliers.engine.source import Source
from dask_outliers.numerics import kernels
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.block import Block
from dask_outliers.numerics.merging import Stacked
from dask_outliers.numerics.regression import Planes

#: A round fetches this share of the weight, but only about this many rows.
_TAIL_SHARE, _TAIL_ROWS = 0.1, 200_000
_MAD_LEVELS = np.array([0.45, 0.475, 0.5])


def dropped_cells(block: Block, dropped: Array) -> Array:
    """Which cells (variables, n) are among `dropped`, whose lines are group, variable and row."""
    if not len(block):
        return np.zeros((block.n_variables, 0), bool)
    first, last, pooled = block.rows.min(), block.rows.max(), block.n_groups - 1
    group, variable, row = dropped[(dropped[:, 2] >= first) & (dropped[:, 2] <= last)].T
    marks = np.zeros((block.n_variables, 2 * (last - first + 1)), bool)
    marks[variable, 2 * (row - first) + (group == pooled)] = True
    return marks.take(2 * (block.rows - first) + (block.groups == pooled), axis=1)


def blanked(block: Block, dropped: Array) -> Block:
    """The block with NaN in the dropped cells, for statistics that ignore its runs."""
    if not len(dropped):
        return block
    values = block.values.copy()
    values[block.n_covariates :][dropped_cells(block, dropped)] = np.nan
    return replace(block, values=values)


def _centred(planes: Planes, median: Array, block: Block) -> Array:
    return planes.residuals(block) - np.repeat(median.T, block.sizes, axis=1)


def _distances(planes: Planes, median: Array, block: Block) -> Array:
    return np.abs(_centred(planes, median, block))


def _powers(weights: Array, residuals: Array) -> Array:
    first = weights * residuals
    return np.array([weights > 0, weights, weights**2, first, first * residuals])


def _split(block: Block, planes: Planes, median: Array, edge: Array) -> tuple[Array, Stacked]:
    """Sums over the rows within `edge` of the median, and a list of the others."""
    residuals = _centred(planes, median, block)
    far = np.abs(residuals) >= np.repeat(edge.T, block.sizes, axis=1)
    near = ~(far | np.isnan(residuals))
    sums = block.group_sums(_powers(block.weights * near, np.where(near, residuals, 0)))
    j, i = np.nonzero(far)
    pair = block.groups[i] * block.n_variables + j
    return sums, Stacked(np.column_stack([pair, block.rows[i], block.weights[i], residuals[far]]))


class Path(NamedTuple):
    """The tests of one regression as its furthest rows go, with the fit and the median held.

    `row` and `distance` list those rows. The rest describe the sample before each of them goes,
    and after the last.
    """

    row: Array
    distance: Array
    n_rows: Array
    effective_rows: Array
    statistic: Array


def paths(source: Source, planes: Planes, wanted: Array) -> Iterator[tuple[int, int, Path]]:
    """The group, the variable and the path of each `wanted` regression that has rows."""
    least, p = kernels.bisquare.LEAST_SCALE, wanted.shape[1]
    median = quantiles(source, planes.residuals, [0.5])[..., 0]
    share = min(_TAIL_SHARE, _TAIL_ROWS / (source.n_rows @ wanted.sum(axis=1)))
    spread = quantiles(source, partial(_distances, planes, median), [*_MAD_LEVELS, 1 - share])
    edge = np.where(wanted, np.maximum(spread[..., -1] * (1 - 1e-9), least), np.inf)
    sums, (tail,) = source.reduce(_split, planes, median, edge)
    tail = tail[np.lexsort((tail[:, 1], -np.abs(tail[:, 3]), tail[:, 0]))]
    for g, j in np.argwhere(wanted & ~np.isnan(median)):
        _, row, weights, residuals = tail[
            slice(*np.searchsorted(tail[:, 0], g * p + j + np.arange(2)))
        ].T
        terms = np.column_stack([_powers(weights, residuals), sums[:, j, g]])
        n, total, squares, first, second = np.cumsum(terms[:, ::-1], axis=1)[:, ::-1]
        total, squares = np.maximum(total, 1e-150), np.maximum(squares, 1e-300)
        variance = np.maximum(second / total - (first / total) ** 2, 0) * n / np.maximum(n - 1, 1)
        mad = 1.4826 * np.interp(total / total[0] / 2, _MAD_LEVELS, spread[g, j, :-1])
        statistic = np.sqrt(variance) / np.maximum(mad, least)
        yield g, j, Path(row.astype(int), np.abs(residuals), n, total**2 / squares, statistic)
