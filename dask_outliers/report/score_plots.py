"""Plots of how the rows' distances, probabilities and infection times are distributed."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from dask_outliers.model.model import Model
from dask_outliers.numerics.arrays import Array
from dask_outliers.report import style
from dask_outliers.report.aggregates import POSTERIOR_BINS, Counts, Summary, decode
from dask_outliers.report.kinds import has_distances

_TIME_BARS = 60


def _equivalent(distance2: Array, observed: Array, p: int) -> Array:
    """The squared distance in p variables that has the same chi-square tail."""
    moved = special.chdtri(p, special.chdtrc(observed, distance2))
    return np.where((observed < p) & np.isfinite(moved), moved, distance2)


def _points(axes: Axes, x: Array, y: Array, flagged: Array, counts: Array) -> None:
    for own, name, look in (
        (~flagged, "accepted", style.ACCEPTED),
        (flagged, "outliers", style.FLAGGED),
    ):
        axes.plot(x[own], y[own], label=f"{name} ({counts[own].sum():,})", **look)


def distances(summary: Summary, model: Model) -> Figure:
    """Distances against chi-square quantiles; for a model without distances, scores by rank."""
    if not len(summary.distances.keys):
        return style.note("No row has a value that the model can judge.")
    values, observed, flagged = decode(summary.distances.keys, len(model.columns))
    p, normal = len(model.layout.modelled), has_distances(model)
    if normal:
        values = _equivalent(values, observed, p)
    order = np.argsort(-values, kind="stable")
    values, flagged, counts = values[order], flagged[order], summary.distances.counts[order]
    rank, figure = counts.cumsum() - (counts - 1) / 2, style.sheet()
    axes = figure.subplots()
    if normal:
        expected = np.sqrt(special.chdtri(p, (rank - 0.5) / counts.sum()))
        _points(axes, expected, np.sqrt(values), flagged, counts)
        diagonal = np.linspace(expected.min(), expected.max())
        axes.plot(diagonal, diagonal, label="normal data", **style.GUIDE)
        if values[0] > 25 * expected.max() ** 2:
            axes.set_yscale("symlog", linthresh=1, linscale=0.5)
        axes.set_ylim(bottom=0)
        x = f"Square root of the chi-square quantile ({p} d.f.)"
        style.label(axes, "Distances from the centre", x, "Distance")
    else:
        _points(axes, rank, values, flagged, counts)
        if np.isfinite(model.threshold):
            axes.axhline(model.threshold, label="threshold", **style.GUIDE)
        axes.set_xscale("log")
        if np.abs(values).max() > 20 * max(abs(model.threshold), 1):
            axes.set_yscale("symlog", linthresh=1, linscale=0.5)
            axes.autoscale_view()
        style.label(axes, "Outlier scores", "Rank, from the most outlying", "Outlier score")
    axes.legend(frameon=False, loc="upper left" if normal else "upper right")
    return figure


def _bars(axes: Axes, tally: Counts, left: Array, width: float) -> None:
    """Accepted rows and outliers on a log scale, side by side where a bar has both."""
    flagged = tally.keys % 2 == 1
    shared = np.intersect1d(left[flagged], left[~flagged])
    for side, (name, colour) in enumerate((("accepted", style.BLUE), ("outliers", style.RED))):
        own = flagged == side
        places, codes = np.unique(left[own], return_inverse=True)
        half = np.isin(places, shared) * width / 2
        heights = np.bincount(codes, tally.counts[own], len(places))
        look: dict[str, Any] = {
            "color": colour,
            "edgecolor": "white",
            "hatch": "///" * side,
            "linewidth": 0.3,
        }
        if own.any():
            name = f"{name} ({heights.sum():,.0f})"
            axes.bar(places + side * half, heights, width - half, align="edge", label=name, **look)
    axes.set_yscale("log")
    axes.set_ylim(0.6, 4 * max(tally.counts.sum(), 10))
    axes.legend(frameon=False, loc="upper right", ncols=2)


def posterior(summary: Summary, model: Model) -> Figure:
    """A histogram of each row's probability of being in error."""
    tally, figure = summary.posteriors, style.sheet()
    if not len(tally.keys):
        return style.note("No row has a value that the model can judge.")
    axes = figure.subplots()
    _bars(axes, tally, tally.keys // 2 / POSTERIOR_BINS, 1 / POSTERIOR_BINS)
    axes.set_xlim(0, 1)
    style.label(axes, "Probability of error", "Posterior probability", "Records (log scale)")
    return figure


def infection(summary: Summary, model: Model) -> Figure:
    """A histogram of infection times, with the rows that were never infected at its end."""
    tally, figure = summary.infections, style.sheet()
    if not len(tally.keys):
        return style.note("No row has a value that the model can judge.")
    axes, times = figure.subplots(), tally.keys // 2
    last = max(int(times.max()), 1)
    width = -(-last // _TIME_BARS)
    never = last + max(last // 6, 2)
    _bars(axes, tally, np.where(times == 0, never, (times - 1) // width * width + 1) - 0.5, width)
    style.label(axes, "Infection times", "Time of infection", "Records (log scale)", whole_x=True)
    ticks = [tick for tick in axes.get_xticks() if 1 <= tick <= last]
    axes.set_xticks([*ticks, never + (width - 1) / 2], [*map(style.number, ticks), "never"])
    axes.set_xlim(0, never + width + 0.5)
    return figure
