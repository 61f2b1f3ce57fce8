"""A view of a source in which very uneven weights are flattened."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from dask_outliers.engine.source import Source
from dask_outliers.numerics.arrays import Array, ratio
from dask_outliers.numerics.block import Block

T = TypeVar("T")


def _tempered(block: Block, powers: Array) -> Block:
    return replace(block, weights=block.weights ** block.lookup(powers))


def _on_tempered(block: Block, powers: Array, statistic: Callable[..., T], *arguments: Any) -> T:
    return statistic(_tempered(block, powers), *arguments)


class _TemperedSource(Source):
    def __init__(self, source: Source, powers: Array) -> None:
        vars(self).update(vars(source), sample=_tempered(source.sample, powers))
        self._powers = powers

    def reduce(self, statistic: Callable[..., T], *arguments: Any) -> T:
        if self.exhaustive:
            return statistic(self.sample, *arguments)
        return super().reduce(_on_tempered, self._powers, statistic, *arguments)


def tempered(source: Source, design_effect: float) -> Source:
    """Raise each group's weights to the highest power, up to 1, that keeps to that design effect.

    The design effect is Kish's: the mean squared weight over the squared mean weight.
    """
    sample = source.sample

    def within(powers: Array) -> Array:
        weights = _tempered(sample, powers).weights
        total, squares = sample.group_sums(weights), sample.group_sums(weights**2)
        return ratio(sample.sizes * squares, total**2) <= design_effect * (1 + 1e-9)

    low, high = np.zeros(sample.n_groups), np.ones(sample.n_groups)
    if (even := within(high)).all():
        return source
    for _ in range(10):
        middle = (low + high) / 2
        fits = within(middle)
        low, high = np.where(fits, middle, low), np.where(fits, high, middle)
    return _TemperedSource(source, np.where(even, 1.0, low))
