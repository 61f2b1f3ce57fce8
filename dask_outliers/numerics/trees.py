"""A regression tree for each group, and the robust weights of the rows that pass through it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_outliers.numerics import kernels
from dask_outliers.numerics.arrays import Array, ratio

BISQUARE, HUBER = 4.685, 1.345
#: Deviations, in a node's scale, count as at most this, so that their squares can be summed.
FARTHEST = 1e120


@dataclass(frozen=True)
class Weighting:
    """The weight function, and the option (1, 2 or 3) by which several variables share it."""

    psi: str
    option: int

    def __post_init__(self) -> None:
        if self.psi not in ("bisquare", "huber") or self.option not in (1, 2, 3):
            raise ValueError("the weight function or the option is unknown")

    def distances(self, deviations: Array) -> Array:
        """What the weights of scaled deviations (p, n) depend on; NaN where unobserved."""
        size = np.minimum(np.abs(deviations), FARTHEST)
        if self.option != 3:
            return size
        seen = ~np.isnan(size)
        norm = np.sqrt(np.nansum(size**2, axis=0)) - np.sqrt(seen.sum(axis=0)) + 1
        return np.where(seen, np.maximum(norm, 0), np.nan)

    def weights(self, distances: Array) -> Array:
        """Each cell's weight; 0 where unobserved."""
        if self.psi == "huber":
            weights = np.fmax(HUBER / np.maximum(distances, HUBER), 0)
        else:
            weights = np.fmax(1 - (distances / BISQUARE) ** 2, 0) ** 2
        if self.option != 2:
            return weights
        seen = ~np.isnan(distances)
        return seen * ratio(weights.sum(axis=0), seen.sum(axis=0))

    def distance_at(self, weight: Array) -> Array:
        """The largest distance that has this positive weight."""
        if self.psi == "huber":
            return HUBER / weight
        return BISQUARE * np.sqrt(np.maximum(1 - np.sqrt(weight), 0))


def classify(covariates: Array, groups: Array, edges: Array, n_levels: list[int]) -> Array:
    """Each row's class of each numeric covariate, then its level of each factor; -1 if missing."""
    start = edges.shape[1]
    codes = [kernels.trees.classes(covariates[j], groups, edges[:, j]) for j in range(start)]
    for count in n_levels:
        level = (covariates[start : start + count - 1] * np.arange(1, count)[:, None]).sum(axis=0)
        codes.append(np.where(np.isnan(level), -1, level))
        start += count - 1
    return np.array(codes, np.int64).reshape(len(codes), len(groups))


@dataclass(frozen=True, eq=False)
class Tree:
    """Node 0 is the root, and split s makes nodes 2s + 1 and 2s + 2.

    Attributes
    ----------
    parent : (groups, splits) int
        The node that each split divides; -1 after a group's last split.
    covariate : (groups, splits) int
    sides : (groups, splits, classes) int
        1 or 2 for the child that takes a class; 0 if its rows stay in the parent.
    """

    parent: Array
    covariate: Array
    sides: Array

    def __post_init__(self) -> None:
        if not self.parent.shape == self.covariate.shape == self.sides.shape[:-1]:
            raise ValueError("the splits do not match")
        early = self.parent <= 2 * np.arange(self.parent.shape[1])
        if not (early.all() and np.isin(self.sides, (0, 1, 2)).all()):
            raise ValueError("the splits do not make a tree")

    @property
    def n_nodes(self) -> int:
        """The nodes of the largest tree."""
        return 2 * int(self.parent.shape[1]) + 1

    @cached_property
    def n_leaves(self) -> Array:
        """Each group's leaves, which is also its number of stages."""
        return (self.parent >= 0).sum(axis=1) + 1

    @cached_property
    def split_of(self) -> Array:
        """The split that divides each node, or -1; (groups, nodes)."""
        table = np.full((len(self.parent), self.n_nodes), -1)
        groups, splits = np.nonzero(self.parent >= 0)
        table[groups, self.parent[groups, splits]] = splits
        return table

    def take(self, groups: Array) -> Tree:
        return Tree(self.parent[groups], self.covariate[groups], self.sides[groups])

    def descend(self, codes: Array, groups: Array) -> Array:
        """The last node that each row can reach, numbered through all the groups."""
        nodes = kernels.trees.descend(codes, groups, self.split_of, self.covariate, self.sides)
        return groups * self.n_nodes + nodes

    def scores(
        self, values: Array, ends: Array, center: Array, scale: Array, weighting: Weighting
    ) -> tuple[Array, Array]:
        """Each row's score, and its mean weight over the stages, for its worst variable.

        The score is the distance that has that weight. A mean of 0 says that the row is beyond
        the bisquare's reach at every stage, and the least of its distances then carries on.
        """
        groups, node = np.divmod(ends, self.n_nodes)
        stages = self.n_leaves[groups]
        total, least = np.zeros(values.shape), np.full(values.shape, np.inf)
        rows, until = np.arange(len(ends)), stages
        while len(rows):
            at, born = groups * self.n_nodes + node, (node + 1) // 2
            deviations = values.take(rows, axis=1) - center.T.take(at, axis=1)
            distances = weighting.distances(deviations / scale.T.take(at, axis=1))
            for j, weights in enumerate(weighting.weights(distances)):
                total[j][rows] += weights * (until - born)
                least[j][rows] = np.minimum(least[j][rows], distances[j])
            below = np.flatnonzero(node)
            rows, groups, until = rows[below], groups[below], born[below]
            node = self.parent[groups, until - 1]
        mean = np.where(np.isnan(values), 1, total / stages)
        score = np.where(mean > 0, weighting.distance_at(np.where(mean > 0, mean, 1)), least)
        return score.max(axis=0), mean.min(axis=0)
