"""Plots of what a fit kept of its own course. They read no data."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dask_outliers.data.layout import shown
from dask_outliers.errors import check_choice
from dask_outliers.model.model import Model
from dask_outliers.report import style

_TREE_NODES = 31


def _position(model: Model, group: Any) -> tuple[int, str]:
    """A group's place among the estimates, and its words for a title."""
    layout = model.layout
    keys = [shown(key) for key in layout.groups]
    if group is not None:
        if not layout.roles.by:
            raise ValueError("group= is for a model that was fitted with by=.")
        check_choice("group", group, [*keys, *model.pooled_groups])
    if group in keys:
        return keys.index(group), f": {style.short(group)}"
    return layout.pooled, ": all groups pooled" * bool(layout.roles.by)


def trajectory(model: Model, *, group: Any = None) -> Figure:
    """The distance of the next row to join the forward search, against the subset's size."""
    position, which = _position(model, group)
    steps = model.trajectory[position]
    size, distance2, cutoff = steps[~np.isnan(steps[:, 0])].T
    if not len(size):
        return style.note("The search took no step.")
    figure = style.sheet()
    axes = figure.subplots()
    axes.plot(
        size,
        np.sqrt(distance2),
        ".-",
        color=style.BLUE,
        markersize=8 if len(size) < 50 else 2,
        label="next record",
    )
    axes.plot(
        size, np.sqrt(cutoff), marker="_" if len(size) < 3 else "", label="cutoff", **style.GUIDE
    )
    last = model.subset_rows[position]
    axes.axvline(last, color=style.RED, linestyle=":", zorder=1, label=f"last subset ({last:,})")
    axes.legend(frameon=False, loc="best")
    style.label(axes, f"Forward search{which}", "Records in the subset", "Distance", whole_x=True)
    return figure


def tree(model: Model, *, group: Any = None) -> Figure:
    """The first splits of a WAID tree, from left to right, with each node's typical value."""
    position, which = _position(model, group)
    split_of, variable = (
        model.tree.split_of[position],
        model.layout.roles.variables[model.layout.modelled[0]],
    )
    boxes: list[tuple[int, float, str, bool]] = []
    links: list[tuple[int, float, float]] = []

    def place(node: int, depth: int, condition: str) -> float:
        split = int(split_of[node])
        opened = split >= 0 and 2 * split + 2 < _TREE_NODES
        y = float(sum(box[3] for box in boxes))
        if opened:
            ends = [
                place(2 * split + side, depth + 1, model.condition(position, split, side))
                for side in (1, 2)
            ]
            y = sum(ends) / 2
            links.extend((depth, y, end) for end in ends)
        center = model.estimate.center[position * model.tree.n_nodes + node, 0]
        typical = style.number(float(f"{variable.transform.invert(center):.3g}"))
        facts = f"{model.node_rows[position, node]:,} rows: {typical}"
        words = textwrap.wrap(style.short(condition, 200), 22, max_lines=2, placeholder="…")
        boxes.append(
            (depth, y, "\n".join([*words, facts + " +" * (split >= 0 and not opened)]), not opened)
        )
        return y

    place(0, 0, "all")
    width, height = max(box[0] for box in boxes) + 1, sum(box[3] for box in boxes)
    figure = style.sheet(max(7, 1.6 * width), max(2, 0.8 + 0.52 * height))
    axes = figure.subplots()
    for depth, y, end in links:
        x = [depth, depth + 0.5, depth + 0.5, depth + 1]
        axes.plot(x, [y, y, end, end], color=style.GREY, linewidth=1)
    for depth, y, text, leaf in boxes:
        look = {"boxstyle": "round", "fc": "#D6EBF8" if leaf else "white", "ec": style.BLUE}
        axes.text(depth, y, text, ha="center", va="center", fontsize=7.5, bbox=look)
    axes.set(xlim=(-0.5, width - 0.5), ylim=(height - 0.5, -0.5))
    axes.set_axis_off()
    more = " (+ has further splits)" * bool(height < model.tree.n_leaves[position])
    title = f"Tree{which}, with the typical {style.short(variable.name)}{more}"
    style.title(axes, title)
    return figure
