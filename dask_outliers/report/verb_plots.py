"""Plots of what other verbs compute: each costs the passes of its verb."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from dask_outliers.engine.partitions import Frame
from dask_outliers.errors import check_choice
from dask_outliers.imports import xr
from dask_outliers.model.model import Model
from dask_outliers.numerics.arrays import Array
from dask_outliers.report import style
from dask_outliers.report.kinds import numbers
from dask_outliers.verbs import evaluation, priorities
from dask_outliers.verbs.sensitivity import sensitivity as sensitivity_grid

_CURVE_POINTS = 1000


def _thinned(n: int) -> Array:
    """Positions along a long curve, closest at its start."""
    if n <= _CURVE_POINTS:
        return np.arange(n)
    return np.unique(np.rint(np.geomspace(1, n, _CURVE_POINTS)).astype(int)) - 1


def _fit_arguments(model: Model) -> dict[str, Any]:
    """The arguments of `fit` that give the columns the parts that they have in the model.

    Categories are left out, as a normal cannot take them.
    """
    roles = model.layout.roles
    roles = replace(roles, variables=tuple(numbers(model, "sensitivity")))
    numeric = roles.numeric
    return {
        "columns": roles.columns,
        "covariates": roles.covariate_names or None,
        "by": list(roles.by) or None,
        "weights": roles.weights,
        "transform": {
            v.name: v.transform.name if v.transform.scale == 1 else "auto"
            for v in numeric
            if v.transform.name != "none"
        },
        "missing_values": {v.name: v.missing_values for v in numeric if v.missing_values},
        "not_applicable": {v.name: v.not_applicable for v in roles.variables if v.not_applicable},
        "seed": model.seed,
    }


def sensitivity(
    frame: Frame,
    model: Model,
    *,
    delta: Sequence[float] = (0.01, 0.04, 0.10),
    lam: Sequence[float] = (0.5, 0.25, 0.01),
) -> Figure:
    """The outliers and edits of the contaminated normal, for the model's columns, over a grid."""
    grid = sensitivity_grid(frame, delta, lam, **_fit_arguments(model))
    rows, columns = grid["converged"].shape
    figure = style.sheet(max(7, 1 + 1.4 * columns), max(3.4, 1.4 + 0.4 * rows))
    panels = zip(
        figure.subplots(1, 2), ("n_outliers", "n_edits"), ("Outliers", "Edits"), strict=True
    )
    for axes, name, title in panels:
        counts = grid[name].to_numpy()
        most = max(counts.max(), 1)
        axes.imshow(counts, cmap="Blues", vmin=0, vmax=most, aspect="auto")
        for (i, j), count in np.ndenumerate(counts):
            text = f"{count:,}" + "*" * (not grid["converged"].to_numpy()[i, j])
            colour = "white" if count > 0.6 * most else style.DARK
            axes.text(j, i, text, ha="center", va="center", color=colour)
        axes.set_xticks(range(columns), [f"{value:g}" for value in grid["lam"].to_numpy()])
        axes.set_yticks(range(rows), [f"{value:g}" for value in grid["delta"].to_numpy()])
        axes.set(xlabel="lam", ylabel="delta")
        style.title(axes, title)
    doubt = " (* not converged)" * (not grid["converged"].all())
    figure.suptitle(f"The contaminated normal under other settings{doubt}", fontsize=11)
    return figure


def threshold(frame: Frame, model: Model, *, truth: Any = None) -> Figure:
    """The share of errors found, the share of false flags and their score, by threshold."""
    if truth is None:
        raise TypeError(
            "the 'threshold' plot needs truth=: a column that marks the erroneous rows, or a "
            "mapping from each variable to the column of its true values."
        )
    result = evaluation.evaluate(frame, model, truth)
    result = result.isel(threshold=np.isfinite(result["threshold"].to_numpy()))
    x, figure = result["threshold"].to_numpy(), style.sheet(8)
    if not len(x):
        return style.note("No row has both a score and a known truth.")
    axes, shares = figure.subplots(), result["R2_curve"]
    result["R2_curve"] = shares.where(shares + result["R1_curve"] > 0)  # else nothing is flagged
    names = {"R1": "R1: errors found", "R2": "R2: flags that are false", "score": "R1 (1 - R2)"}
    for i, (name, words) in enumerate(names.items()):
        axes.plot(x, result[f"{name}_curve"].to_numpy(), label=words, **style.line(i))
    if np.isfinite(model.threshold):
        words = f"threshold: {model.threshold:.3g}"
        axes.axvline(model.threshold, label=words, **style.GUIDE)
    if np.isfinite(best := result["best_threshold"].item()):
        axes.plot(best, result["best_score"], "o", color=style.DARK, label=f"best: {best:.3g}")
    if np.abs(x).max() > 20 * max(abs(model.threshold), 1):
        axes.set_xscale("symlog", linthresh=1, linscale=0.5)
        axes.autoscale_view()
    axes.set_ylim(-0.02, 1.02)
    axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), fontsize=9)
    style.label(axes, "Flags against the known errors", "Threshold on the outlier score", "Share")
    return figure


def _largest_left(left: xr.DataArray, group: Any) -> tuple[Array, str]:
    """(reviewed, variables) absolute errors, of one group or of the worst; and words for them."""
    errors = np.abs(left.to_numpy())
    if "group" not in left.dims:
        if group is not None:
            raise ValueError("group= is for a model that was fitted with by=.")
        return errors, ""
    if group is None:
        return np.fmax.reduce(errors, axis=0, initial=0), ", in the worst group"
    keys = left["group"].to_numpy().tolist()
    check_choice("group", group, keys)
    return errors[keys.index(group)], f": {style.short(group)}"


def review(
    frame: Frame,
    model: Model,
    *,
    columns: Any = None,
    predictions: dict[Any, Hashable] | None = None,
    tolerance: float = 0.01,
    group: Any = None,
) -> Figure:
    """The expected error left in each total, against the number of top records reviewed."""
    left = priorities.review_curve(frame, model, columns=columns, predictions=predictions)[
        "error_left"
    ]
    errors, which = _largest_left(left, group)
    shown = np.sort(np.argsort(-errors[0], kind="stable")[: style.MOST_LINES])
    at, figure = _thinned(len(errors)), style.sheet(8)
    axes = figure.subplots()
    lines = [axes.plot(at, errors[at, j], **style.line(i))[0] for i, j in enumerate(shown)]
    lines.append(axes.axhline(tolerance, color=style.GREY, linewidth=1))
    style.legend(axes, lines, [*left["variable"].to_numpy()[shown], "tolerance"])
    if len(errors) > 30:
        axes.set_xscale("symlog", linthresh=1, linscale=0.5)
    axes.set(xlim=(0, max(len(errors) - 1, 1)), ylim=(0, None))
    x = "Records reviewed" + " in each group" * ("group" in left.dims and group is None)
    style.label(axes, f"Selective editing{which}", x, "Error left in the total", whole_x=True)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return figure
