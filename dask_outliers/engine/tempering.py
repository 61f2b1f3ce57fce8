"""A view of a source in which very uneven weights are flattened."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from dask_outliers.engine.source import Source, View
from dask_outliers.numerics.arrays import Array, last_inside, ratio
from dask_outliers.numerics.block import Block


def _tempered(block: Block, powers: Array) -> Block:
    return replace(block, weights=block.weights ** block.lookup(powers))


def tempered(source: Source, design_effect: float) -> Source:
    """Raise each group's weights to the highest power, up to 1, that keeps to that design effect.

    The design effect is Kish's: the mean squared weight over the squared mean weight.
    """
    sample = source.sample

    def within(powers: Array) -> Array:
        weights = _tempered(sample, powers).weights
        total, squares = sample.group_sums(weights), sample.group_sums(weights**2)
        return ratio(sample.sizes * squares, total**2) <= design_effect * (1 + 1e-9)

    if (even := within(np.ones(sample.n_groups))).all():
        return source
    low = last_inside(lambda powers: ~within(powers), np.zeros(len(even)), 1, steps=10)
    return View(source, partial(_tempered, powers=np.where(even, 1.0, low)))
