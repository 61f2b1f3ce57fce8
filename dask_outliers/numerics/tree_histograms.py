"""A file as histograms of its variables within cells of its covariates, to grow a tree from."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.block import Block
from dask_outliers.numerics.tree_growth import Nodes, Points
from dask_outliers.numerics.trees import Tree, classify

#: The most bins that the histograms of a fit may have together.
MOST_BINS = 1 << 22
#: Bins are even in the asinh of the deviation from the node's centre: this many to a unit.
_PER_UNIT, _UNITS = 64, 8
_BINS = 2 * _PER_UNIT * _UNITS + 1


class Bins(NamedTuple):
    """The bins that hold a value."""

    key: Array
    weight: Array
    size: Array
    least: Array
    greatest: Array

    def merge(self, others: Sequence[Bins]) -> Bins:
        key, *fields = (np.concatenate(field) for field in zip(self, *others, strict=True))
        order = np.argsort(key)
        starts = np.flatnonzero(np.diff(key[order], prepend=-1))
        steps = zip((np.add, np.add, np.minimum, np.maximum), fields, strict=True)
        return Bins(key[order[starts]], *(how.reduceat(x[order], starts) for how, x in steps))


@dataclass(frozen=True, eq=False)
class Binning:
    """Bins laid out around the nodes of the sample's tree.

    A cell is a combination of classes where those are few enough, and otherwise a node.
    """

    edges: Array
    n_levels: list[int]
    n_classes: tuple[int, ...]
    tree: Tree
    nodes: Nodes

    @property
    def _grid(self) -> tuple[int, ...]:
        return (len(self.edges), *(count + 1 for count in self.n_classes))

    def _fits(self, cells: int) -> bool:
        return cells * int(self.nodes.center.shape[2]) * _BINS <= MOST_BINS

    @property
    def by_class(self) -> bool:
        return self._fits(math.prod(self._grid))

    @property
    def affordable(self) -> bool:
        return self.by_class or self._fits(len(self.edges) * self.tree.n_nodes)

    def count(self, block: Block) -> Bins:
        groups, p = block.groups, block.n_variables
        codes = classify(block.values, groups, self.edges, self.n_levels)
        cells = ends = self.tree.descend(codes, groups)
        if self.by_class:
            cells = np.ravel_multi_index((groups, *(codes + 1)), self._grid)
        variable, row = np.nonzero(~np.isnan(block.values[-p:]))
        values, at = block.values[-p:][variable, row], ends[row] * p + variable
        scale = np.where(self.nodes.scale > 0, self.nodes.scale, 1).take(at)
        place = np.clip(np.arcsinh((values - self.nodes.center.take(at)) / scale), -_UNITS, _UNITS)
        within = np.rint((place + _UNITS) * _PER_UNIT).astype(np.int64)
        key = (cells[row] * p + variable) * _BINS + within
        return Bins(key, block.weights[row], np.ones(len(key)), values, values).merge([])

    def points(self, bins: Bins, sample: Points) -> Points:
        """A point for each bin. A node borrows the classes of a sampled row that ends in it."""
        p = len(sample.values)
        cells, variable = np.divmod(bins.key // _BINS, p)
        values = np.where(
            variable == np.arange(p)[:, None], (bins.least + bins.greatest) / 2, np.nan
        )
        if self.by_class:
            place = np.array(np.unravel_index(cells, self._grid))
            return Points(place[1:] - 1, values, bins.weight, bins.size, place[0])
        ends, first = np.unique(self.tree.descend(sample.codes, sample.owner), return_index=True)
        at = np.minimum(np.searchsorted(ends, cells), len(ends) - 1)
        codes = np.where(ends[at] == cells, sample.codes[:, first[at]], -1)
        return Points(codes, values, bins.weight, bins.size, cells // self.tree.n_nodes)
