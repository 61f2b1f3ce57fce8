"""The model of WAID: a regression tree for each group, with a normal in each node."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_outliers.data.layout import Cells, shown
from dask_outliers.errors import listing
from dask_outliers.models.gaussian import GaussianModel
from dask_outliers.models.storage import storable
from dask_outliers.numerics.arrays import Array, frozen
from dask_outliers.numerics.trees import Tree, Weighting, classify

storable("tree")(Tree)
storable("tree weighting")(Weighting)

_SHOWN_LINES = 15


@storable("tree model")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TreeModel(GaussianModel):
    """Flags the rows that have a low robust weight in the nodes that they pass through.

    The nodes of all the trees are the groups of `estimate`, which is how the verbs get their
    predictions. `center` and `scatter` are those of the roots.

    Attributes
    ----------
    edges : (groups, numeric covariates, classes - 1) float
        The upper limits of the percentile classes, on the transformed scale.
    node_rows : (groups, nodes) int
    """

    tree: Tree
    weighting: Weighting
    edges: Array
    node_rows: Array

    @property
    def _shape(self) -> tuple[int, int, int]:
        return self.layout.n_groups * self.tree.n_nodes, len(self.columns), 0

    def __post_init__(self) -> None:
        super().__post_init__()
        layout, tree, numeric = self.layout, self.tree, len(self.layout.roles.covariates)
        widths = [self.edges.shape[-1] + 1] * numeric + [len(each) for each in layout.levels]
        if (
            self.edges.shape[:-1] != (layout.n_groups, numeric)
            or self.node_rows.shape != (layout.n_groups, tree.n_nodes)
            or len(tree.parent) != layout.n_groups
            or tree.sides.shape[2] != max(widths, default=1)
            or not np.isin(tree.covariate, np.arange(len(widths))).all()
        ):
            raise ValueError("the tree does not match the covariates and groups")

    def _verify(self) -> None:
        super()._verify()
        if not (self.estimate.spread > 0).all():
            raise ValueError("a node has no scale")

    def cells(self, frame: pd.DataFrame) -> Cells:
        """The variables alone, with the last node that a row can reach as its group."""
        cells, k = self.layout.cells(frame), self.layout.n_covariates
        n_levels = [len(levels) for levels in self.layout.levels]
        ends = self.tree.descend(
            classify(cells.values, cells.groups, self.edges, n_levels), cells.groups
        )
        return Cells(cells.columns[k:], ends, cells.outside)

    def _scores(self, values: Array, ends: Array) -> dict[str, Array]:
        center, scale = self.estimate.center, self.estimate.spread
        score, weight = self.tree.scores(values, ends, center, scale, self.weighting)
        return {
            "outlier_score": score,
            "n_observed": len(values) - np.isnan(values).sum(axis=0),
            "robust_weight": weight,
            "node": ends % self.tree.n_nodes,
        }

    def judge(self, frame: pd.DataFrame) -> dict[str, Array]:
        cells = self.cells(frame)
        return self._scores(cells.values, cells.groups)

    def assess(self, values: Array | list[Array], groups: Array) -> dict[str, Array]:
        """The tree's columns, with the distance and p-value in the last node."""
        return super().assess(values, groups) | self._scores(np.asarray(values), groups)

    @cached_property
    def cutoffs(self) -> Array:
        """The sphere at which winsorizing starts; it pulls further until the row is accepted."""
        radius = np.maximum(self.threshold + np.sqrt(np.arange(len(self.columns) + 1)) - 1, 1e-9)
        return frozen(np.tile(radius**2, (len(self.estimate), 1)))

    @property
    def center(self) -> xr.DataArray:
        """The roots' centres, with dims ([group,] variable)."""
        roots = self.estimate.center[:: self.tree.n_nodes]
        return self._array(roots, variable=self.columns).rename("center")

    @property
    def scatter(self) -> xr.DataArray:
        """The roots' squared scales as a diagonal, with dims ([group,] variable, other)."""
        roots = self.estimate.scatter[:: self.tree.n_nodes]
        return self._array(roots, variable=self.columns, other=self.columns).rename("scatter")

    @property
    def coefficients(self) -> xr.DataArray:
        raise AttributeError("a tree has no coefficients. See model.describe().")

    def _estimates(self) -> dict[str, xr.DataArray]:
        nodes, used = range(self.tree.n_nodes), self.node_rows[..., None] > 0
        estimates = {"center": self.center, "node_rows": self._array(self.node_rows, node=nodes)}
        for name, flat in {"center": self.estimate.center, "scale": self.estimate.spread}.items():
            values = np.where(used, flat.reshape(*self.node_rows.shape, -1), np.nan)
            estimates[f"node_{name}"] = self._array(values, node=nodes, variable=self.columns)
        return estimates

    def _condition(self, group: int, split: int, side: int) -> str:
        """What sends a row to one side of a split, on the user's scale."""
        roles, k = self.layout.roles, int(self.tree.covariate[group, split])
        taken = self.tree.sides[group, split] == side
        if (factor := k - len(roles.covariates)) >= 0:
            levels = [self.layout.levels[factor][i] for i in np.flatnonzero(taken)]
            return f"{roles.factors[factor]} in {listing(levels, 12)}"
        name, last = roles.covariates[k].name, self.edges.shape[2] + 1
        edges = roles.covariates[k].transform.invert(self.edges[group, k])
        limits = [f"{edge:,.0f}" if 1e4 <= abs(edge) < 1e15 else f"{edge:.5g}" for edge in edges]
        parts = []
        for low, high in np.flatnonzero(np.diff(taken, prepend=False, append=False)).reshape(-1, 2):
            if high == last:
                parts.append(f"{name} > {limits[low - 1]}")
            else:
                parts.append(f"{limits[low - 1]} < " * bool(low) + f"{name} <= {limits[high - 1]}")
        return " or ".join(parts)

    def _lines(self, group: int) -> Iterator[str]:
        waiting = [(0, 0, "all")]
        while waiting:
            node, depth, condition = waiting.pop()
            center = self.estimate.center[group * self.tree.n_nodes + node]
            values = [
                float(v.transform.invert(c))
                for v, c in zip(self.layout.roles.variables, center, strict=True)
            ]
            typical = ", ".join(
                f"{name} {value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{name} {value:.4g}"
                for name, value in zip(self.columns[:6], values, strict=False)
            )
            split, rows = int(self.tree.split_of[group, node]), self.node_rows[group, node]
            yield f"{'  ' * depth}[{node}] {condition}: {rows:,} rows, {typical}" + " *" * (
                split < 0
            )
            for side in (2, 1) if split >= 0 else ():
                waiting.append((2 * split + side, depth + 1, self._condition(group, split, side)))

    def describe(self, group: Any = None) -> str:
        """The tree of a group, or the pooled one, as text on the user's scale. * marks a leaf."""
        keys = [shown(key) for key in self.layout.groups]
        if group is not None and group not in keys and group not in self.pooled_groups:
            raise ValueError(f"the fit had no group {group!r}.")
        return "\n".join(self._lines(keys.index(group) if group in keys else self.layout.pooled))

    def _facts(self) -> dict[str, str]:
        return super()._facts() | {"leaves": str(self.tree.n_leaves[-1])}

    def _table(self) -> pd.DataFrame:
        return pd.DataFrame()

    def __repr__(self) -> str:
        lines = self.describe().splitlines()
        if len(lines) > _SHOWN_LINES:
            lines[_SHOWN_LINES:] = ["... print(model.describe()) shows the whole tree"]
        return "\n  ".join([super().__repr__(), *lines])
