"""The detector of WAID: a regression tree for each group."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dask_outliers.data.cells import Cells
from dask_outliers.data.layout import Layout, shown
from dask_outliers.errors import listing
from dask_outliers.imports import xr
from dask_outliers.model.detectors.base import Detector, Scores
from dask_outliers.model.estimates import labelled
from dask_outliers.model.model import Model
from dask_outliers.model.storage import storable
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.trees import Tree, Weighting, classify

storable("tree")(Tree)
storable("tree weighting")(Weighting)

_SHOWN_LINES = 15  # so that a model's summary fits on a screen
_SHOWN_VARIABLES = 6  # and a node on a line


def _number(value: float, digits: int) -> str:
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.{digits}g}"


@storable("tree detector")
@dataclass(frozen=True, eq=False, kw_only=True)
class TreeDetector(Detector):
    """Flags the rows that have a low robust weight in the nodes that they pass through.

    The nodes of all the trees are the groups of the model's estimates.

    Attributes
    ----------
    edges : (groups, numeric covariates, limits) float
        The upper limits of the percentile classes, on the transformed scale.
    node_rows : (groups, nodes) int
    """

    tree: Tree
    weighting: Weighting
    edges: Array
    node_rows: Array
    plots = ("tree",)

    def verify(self, model: Model) -> None:
        layout = model.layout
        tree = self.tree
        numeric = len(layout.roles.predictors)
        widths = [self.edges.shape[-1] + 1] * numeric + [len(each) for each in layout.levels]
        if (
            self.edges.shape[:-1] != (layout.n_groups, numeric)
            or self.node_rows.shape != (layout.n_groups, tree.n_nodes)
            or len(model.estimate) != self.node_rows.size
            or len(tree.parent) != layout.n_groups
            or tree.sides.shape[2] != max(widths, default=1)
            or not np.isin(tree.covariate, np.arange(len(widths))).all()
        ):
            raise ValueError("the tree does not match the covariates and groups")
        if not (model.estimate.spread > 0).all():
            raise ValueError("a node has no scale")

    def arranged(self, layout: Layout, cells: Cells) -> Cells:
        """The variables alone, with the last node that a row can reach as its group."""
        n_levels = [len(levels) for levels in layout.levels]
        classes = classify(cells.values, cells.groups, self.edges, n_levels)
        ends = self.tree.descend(classes, cells.groups)
        return replace(cells, columns=cells.values[layout.n_covariates :], groups=ends)

    def scores(self, model: Model, values: Any, groups: Array) -> Scores:
        values = np.asarray(values)
        nodes = model.estimate
        score, weight = self.tree.scores(values, groups, nodes.center, nodes.spread, self.weighting)
        return {
            "outlier_score": score,
            "n_observed": len(values) - np.isnan(values).sum(axis=0),
            "robust_weight": weight,
            "node": groups % self.tree.n_nodes,
        }

    def cutoffs(self, model: Model) -> Array:
        """The sphere at which winsorizing starts; it pulls further until the row is accepted."""
        observed = np.arange(len(model.layout.modelled) + 1)
        radius = np.maximum(model.threshold + np.sqrt(observed) - 1, 1e-9)
        return np.tile(radius**2, (len(model.estimate), 1))

    def estimates(self, model: Model) -> dict[str, xr.DataArray]:
        nodes = range(self.tree.n_nodes)
        used = self.node_rows[..., None] > 0
        estimates = {"node_rows": labelled(model.layout, self.node_rows, node=nodes)}
        for name, flat in {"center": model.estimate.center, "scale": model.estimate.spread}.items():
            values = np.where(used, flat.reshape(*self.node_rows.shape, -1), np.nan)
            estimates[f"node_{name}"] = labelled(
                model.layout, values, node=nodes, variable=model.layout.modelled_names
            )
        return estimates

    def condition(self, layout: Layout, group: int, split: int, side: int) -> str:
        """What sends a row to one side of a split, on the user's scale."""
        roles = layout.roles
        k = int(self.tree.covariate[group, split])
        taken = self.tree.sides[group, split] == side
        if (place := k - len(roles.predictors)) >= 0:
            levels = [layout.levels[place][i] for i in np.flatnonzero(taken)]
            return f"{roles.categorical[place]} in {listing(levels, 12)}"
        name = roles.predictors[k].name
        last = self.edges.shape[2] + 1
        edges = roles.predictors[k].transform.invert(self.edges[group, k])
        limits = [_number(edge, 5) for edge in edges]
        parts = []
        for low, high in np.flatnonzero(np.diff(taken, prepend=False, append=False)).reshape(-1, 2):
            if high == last:
                parts.append(f"{name} > {limits[low - 1]}")
            else:
                parts.append(f"{limits[low - 1]} < " * bool(low) + f"{name} <= {limits[high - 1]}")
        return " or ".join(parts)

    def _lines(self, model: Model, group: int) -> Iterator[str]:
        layout = model.layout
        variables = [layout.roles.variables[j] for j in layout.modelled[:_SHOWN_VARIABLES]]
        waiting = [(0, 0, "all")]
        while waiting:
            node, depth, condition = waiting.pop()
            center = model.estimate.center[group * self.tree.n_nodes + node]
            typical = ", ".join(
                f"{variable.name} {_number(float(variable.transform.invert(value)), 4)}"
                for variable, value in zip(variables, center, strict=False)
            )
            split = int(self.tree.split_of[group, node])
            rows = self.node_rows[group, node]
            leaf = " *" if split < 0 else ""
            yield f"{'  ' * depth}[{node}] {condition}: {rows:,} rows, {typical}{leaf}"
            for side in (2, 1) if split >= 0 else ():
                words = self.condition(layout, group, split, side)
                waiting.append((2 * split + side, depth + 1, words))

    def describe(self, model: Model, group: Any = None) -> str:
        """The tree of a group, or the pooled one, as text on the user's scale. * marks a leaf."""
        keys = [shown(key) for key in model.layout.groups]
        if group is not None and group not in keys and group not in model.pooled_groups:
            raise ValueError(f"the fit had no group {group!r}.")
        position = keys.index(group) if group in keys else model.layout.pooled
        return "\n".join(self._lines(model, position))

    def members(self, model: Model) -> dict[str, Any]:
        return vars(self) | {
            "describe": partial(self.describe, model),
            "condition": partial(self.condition, model.layout),
        }

    def facts(self, model: Model) -> dict[str, str]:
        return {"leaves": str(self.tree.n_leaves[-1])}

    def outline(self, model: Model) -> list[str]:
        lines = self.describe(model).splitlines()
        if len(lines) > _SHOWN_LINES:
            lines[_SHOWN_LINES:] = ["... print(model.describe()) shows the whole tree"]
        return lines
