"""Plots of what one record does to an estimate."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from dask_outliers.data.dtypes import to_floats
from dask_outliers.data.roles import as_names
from dask_outliers.engine.maps import RowMap, reduce_placed_rows
from dask_outliers.engine.partitions import Frame, Job, schema
from dask_outliers.errors import DataError, check_choice, listing
from dask_outliers.model.model import Model
from dask_outliers.numerics.distributions import uniforms
from dask_outliers.report import style
from dask_outliers.report.aggregates import SAMPLE_ROWS, TOP_ROWS, Kept
from dask_outliers.report.kinds import numbers
from dask_outliers.report.record_plots import record_names
from dask_outliers.verbs import impacts
from dask_outliers.verbs import influence as likelihood

_NAMED, _STREAM, _PREFIX = 5, 72, "plotted "


def _decoded(frame: Frame, model: Model, names: list[Hashable], *, transform: bool) -> Frame:
    """The frame with NaN for the model's codes in some columns, on either scale."""
    roles = model.layout.roles
    coded = [v for v in roles.numeric if v.name in names]
    if categories := [v.name for v in coded if v.domain.kind == "category"]:
        raise DataError(
            f"{listing(categories)} is a category, and this plot needs numbers. Name another."
        )

    def read(rows: pd.DataFrame, _: int) -> dict[Hashable, Any]:
        columns: dict[Hashable, Any] = {}
        for variable in coded:
            if transform:
                columns[variable.name] = variable.read(rows)[0].copy()
                variable.transform.apply(columns[variable.name])
            else:  # a zero counts in a total, even where the model sets it aside
                column = rows[variable.name]
                columns[variable.name] = variable.amounts(to_floats(column), column.dtype)
        return columns

    return RowMap(read, model.layout.block_rows).over(frame) if coded else frame


def impact(
    frame: Frame, model: Model, *, column: Any = None, statistic: Any = "total", values: Any = None
) -> Figure:
    """Sensitivity curves: the impact of one more record on each statistic, against its value."""
    roles = model.layout.roles
    names = as_names(column) or [numbers(model, "impact")[0].name]
    roles.check(schema(frame))
    statistics = list(statistic) if isinstance(statistic, list | tuple) else [statistic]
    if not statistics:
        raise ValueError("statistic= needs at least one statistic.")
    frame = _decoded(frame, model, names, transform=False)
    curves = [
        impacts.impact_curve(frame, names, each, roles.weights, by=None, values=values)
        for each in statistics
    ]
    figure = style.sheet(8)
    axes = figure.subplots()
    axes.axhline(0, color=style.GREY, linewidth=0.8)
    lines = [axes.plot(c["value"], c, **style.line(i))[0] for i, c in enumerate(curves)]
    style.legend(axes, lines, [getattr(each, "__name__", each) for each in statistics])
    style.label(axes, "Sensitivity curve", style.short(names[0], 60), "Impact of one more record")
    return figure


def _extremes(rows: pd.DataFrame, offset: int, name: str, seed: int) -> tuple[Kept, Kept]:
    """A keyed sample of the rows that have an influence, and those with the largest."""
    size = np.abs(rows[name].to_numpy(float, na_value=np.nan))
    size, positions = np.where(np.isinf(size), np.nan, size), offset + np.arange(len(rows))
    draws = np.where(np.isnan(size), np.nan, uniforms(positions, seed, _STREAM))
    return Kept.of(draws, positions, rows, SAMPLE_ROWS), Kept.of(-size, positions, rows, TOP_ROWS)


def influence(frame: Frame, model: Model, *, measure: str = "scif", columns: Any = None) -> Figure:
    """A likelihood influence by position in the file, with the largest named."""
    check_choice("measure", measure, likelihood.NAMES)
    roles, name = model.layout.roles, _PREFIX + measure
    roles.check(schema(frame), with_id=True)
    if measure == "ecif":  # it is 0 at the normal estimates
        scored = likelihood.influence(frame, columns, model=model, by=None, prefix=_PREFIX)
    else:
        own = [variable.name for variable in numbers(model, "influence")]
        names = as_names(columns) or [n for n in own if n in model.layout.modelled_names] or own
        decoded, by = _decoded(frame, model, names, transform=True), list(roles.by) or None
        scored = likelihood.influence(decoded, names, model=None, by=by, prefix=_PREFIX)
    scored = scored[[name, *as_names(roles.id)]]
    job = Job(_extremes, name, model.seed)
    sample, top = reduce_placed_rows(scored, job, model.layout.block_rows)
    figure = style.sheet()
    axes = figure.subplots()
    axes.plot(
        sample.positions + 1, sample.rows[name], alpha=0.5, markeredgewidth=0, **style.ACCEPTED
    )
    heights = top.rows[name].to_numpy()
    axes.vlines(top.positions + 1, 0, heights, color=style.BLUE, linewidth=0.6)
    axes.plot(top.positions + 1, heights, **style.ACCEPTED)
    axes.margins(y=0.08)
    named = zip(record_names(top, model)[:_NAMED], top.positions + 1, heights, strict=False)
    for words, x, y in named:
        side = -1 if x > np.mean(axes.get_xlim()) else 1
        look: dict[str, Any] = {
            "textcoords": "offset points",
            "fontsize": 8,
            "ha": "left" if side > 0 else "right",
        }
        axes.annotate(words, (x, y), (4 * side, 0), va="center", **look)
    title = "Influence by record" + ": a sample, and the largest" * (
        len(sample.keys) == SAMPLE_ROWS
    )
    style.label(axes, title, "Row", measure, whole_x=True)
    return figure
