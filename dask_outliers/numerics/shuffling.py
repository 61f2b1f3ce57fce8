"""A random order of rows that depends on what they hold, and not on where they stand."""

from __future__ import annotations

import numpy as np

from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.block import Block
from dask_outliers.numerics.distributions import uniforms

_STREAM = -5  # apart from those of cells, samples and donors
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # odd, and with no pattern in its bits


def shuffled(block: Block, seed: int) -> Array:
    """The rows by group, and else by a draw on the ranks of their values, so whatever the units."""
    keys = np.zeros(len(block), np.uint64)
    for column in block.values:
        keys = keys * _MIXER + np.unique(column, return_inverse=True)[1].astype(np.uint64)
    order = np.lexsort((block.weights, keys, block.groups))
    keys = keys[order]
    groups = block.groups[order]
    firsts = np.flatnonzero(np.append(True, (keys[1:] != keys[:-1]) | (groups[1:] != groups[:-1])))
    copies = np.arange(len(keys)) - np.repeat(firsts, np.diff(firsts, append=len(keys)))
    draws = uniforms(keys * _MIXER + copies.astype(np.uint64), seed, _STREAM)
    return order[np.lexsort((draws, groups))]
