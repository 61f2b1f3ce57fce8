"""Plots of records and their cells: the scatter matrix, suspect cells and missing cells."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter
from scipy import special

from dask_outliers.data.roles import Variable, as_names
from dask_outliers.editing.examination import Examination
from dask_outliers.editing.statuses import EDITED
from dask_outliers.errors import check_choice, whole_percent
from dask_outliers.model.model import Model
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.distributions import uniforms
from dask_outliers.report import style
from dask_outliers.report.aggregates import PATTERN_COLUMNS, Kept, Summary
from dask_outliers.report.description import populations, shares

_PANELS, _MOST_PANELS, _MOST_COLUMNS, _PATTERNS = 4, 8, 30, 12
_ELLIPSE_TAIL, _LARGEST = 0.01, 1e30
_JITTER = 0.3  # of the gap between two levels, to each side: the bands stay apart
_JITTER_STREAM = 73  # and up: apart from those of the plots' samples
_MOST_TICKS = 12  # labels that fit along a panel
_STATES = {
    "trusted": style.PALE,
    "missing": style.GREY,
    "not applicable": "white",
    "too high": style.RED,
    "too low": style.BLUE,
    "suspect": style.DARK,
}
_HIGH, _LOW, _SUSPECT = 3, 4, 5


def record_names(kept: Kept, model: Model) -> list[str]:
    """Each row's id, or else its number in the file, from 1 as in the report."""
    name = model.layout.roles.id
    ids = [None] * len(kept.keys) if name is None else kept.rows[name].tolist()
    return [
        f"row {position + 1:,}" if pd.isna(label) else style.short(label)
        for label, position in zip(ids, kept.positions, strict=True)
    ]


def cell_states(rows: pd.DataFrame, model: Model) -> Array:
    """(rows, variables) positions in `_STATES`."""
    exam = Examination(model, rows)
    standing, treated = exam.edited
    new = treated.new
    status = treated.status
    states = exam.cells.state[: len(new)].copy()
    change = standing.reported.amounts[: len(new)] - new
    change[model.layout.roles.categories] = 0  # a label is neither too high nor too low
    direction = np.select([change > 0, change < 0], [_HIGH, _LOW], _SUSPECT)
    states[:, exam.flagged] = np.where(status == EDITED, direction, states[:, exam.flagged])
    return states.T


def _most_suspect(states: Array, limit: int) -> Array:
    """The variables that are most often suspect, then most often seen, in the model's order."""
    order = np.lexsort((-(states == 0).sum(axis=0), -(states >= _HIGH).sum(axis=0)))
    return np.sort(order[:limit])


def _grid(
    axes: Axes, codes: Array, colours: list[str], columns: list[Any], rows: list[str]
) -> None:
    palette = ListedColormap(colours)
    axes.pcolormesh(codes, cmap=palette, vmin=-0.5, vmax=len(colours) - 0.5, ec="white", lw=1)
    names = [style.short(name) for name in columns]
    axes.set_xticks(np.arange(len(names)) + 0.5, names, rotation=45, ha="right")
    axes.set_yticks(np.arange(len(rows)) + 0.5, rows)
    axes.set_ylim(len(rows), 0)
    axes.tick_params(length=0, labelsize=8)
    axes.spines[:].set_visible(False)


def cells(summary: Summary, model: Model) -> Figure:
    """A map of the cells of the outliers with the highest scores."""
    if not summary.n_outliers:
        return style.note("No record is an outlier, so no cell is suspect.")
    states = cell_states(summary.top.rows, model)
    shown = _most_suspect(states, _MOST_COLUMNS)
    states, names = states[:, shown], [model.columns[j] for j in shown]
    figure = style.sheet(max(7, 2.5 + 0.25 * len(shown)), 2 + 0.17 * len(states))
    axes = figure.subplots()
    _grid(axes, states, list(_STATES.values()), names, record_names(summary.top, model))
    for state, marker in ((_HIGH, "^"), (_LOW, "v")):
        y, x = np.nonzero(states == state)
        axes.plot(x + 0.5, y + 0.5, marker, color="white", markersize=4)
    title = "Suspect cells"
    if len(states) < summary.n_outliers:
        title += f": the top {len(states)} of {summary.n_outliers:,} outliers"
    style.title(axes, title)
    used = [item for state, item in enumerate(_STATES.items()) if state in states]
    patches = [Patch(facecolor=colour, edgecolor=style.GREY) for _, colour in used]
    style.legend(axes, patches, [name for name, _ in used])
    return figure


def _patterns(summary: Summary, model: Model, shown: Array) -> tuple[Array, Array, str]:
    """The patterns of missing cells, their shares of the rows, and a title."""
    if len(model.columns) <= PATTERN_COLUMNS:
        keys, counts = summary.patterns
        return keys[:, None] >> shown & 1, counts / summary.n_rows, "Commonest patterns"
    strata = (
        (summary.sample.rows, summary.n_rows - summary.n_outliers),
        (summary.outliers.rows, summary.n_outliers),
    )
    gaps = np.hstack([model.cells(rows).missing[shown] for rows, _ in strata])
    weights = np.concatenate([np.full(len(rows), n / max(len(rows), 1)) for rows, n in strata])
    patterns, codes = np.unique(gaps.T.astype(int), axis=0, return_inverse=True)
    title = "Commonest patterns" + ", in a sample" * (len(weights) < summary.n_rows)
    return patterns, np.bincount(codes.ravel(), weights) / summary.n_rows, title


def missing(summary: Summary, model: Model) -> Figure:
    """Each variable's share of missing cells, above the commonest patterns."""
    if not summary.gaps.any():
        return style.note("No cell is missing.")
    shown = np.sort(np.lexsort(-summary.gaps[::-1])[:_MOST_COLUMNS])
    patterns, shares, title = _patterns(summary, model, shown)
    common = np.argsort(-shares, kind="stable")[:_PATTERNS]
    figure = style.sheet(max(7, 2.5 + 0.25 * len(shown)), 3.2 + 0.2 * len(common))
    above, below = figure.subplots(2, sharex=True, height_ratios=[8, len(common) + 1])
    x, (absent, outside) = np.arange(len(shown)) + 0.5, summary.gaps[:, shown] / summary.n_rows
    bars = [above.bar(x, absent, color=style.BLUE)]
    if outside.any():
        bars.append(above.bar(x, outside, bottom=absent, color=style.ORANGE))
    style.legend(above, bars, ["missing", "not applicable"][: len(bars)])
    style.title(above, "Cells without a value")
    above.yaxis.set_major_formatter(PercentFormatter(1))
    above.tick_params(bottom=False, labelsize=8)
    above.spines[["top", "right"]].set_visible(False)
    rows = [f"{100 * share:.3g}%" for share in shares[common]]
    _grid(
        below, patterns[common], [style.PALE, style.BLUE], [model.columns[j] for j in shown], rows
    )
    style.title(below, title)
    below.set_ylabel("Share of records")
    return figure


def _chosen(summary: Summary, model: Model, columns: Any) -> list[Variable]:
    roles = model.layout.roles
    known = {variable.name: variable for variable in (*roles.covariates, *roles.variables)}
    if columns is not None:
        names = list(dict.fromkeys(as_names(columns)))
        for name in names:
            check_choice("columns", name, known)
        if not 1 <= len(names) <= _MOST_PANELS:
            raise ValueError(f"columns= takes from 1 to {_MOST_PANELS} names, not {len(names)}.")
        return [known[name] for name in names]
    order = np.lexsort([summary.gaps.sum(axis=0)])
    if len(order) > _PANELS and summary.n_outliers and model.predicts:
        suspect = (cell_states(summary.top.rows, model) >= _HIGH).sum(axis=0)
        order = order[np.argsort(-suspect[order], kind="stable")]
    # A few levels show less than a continuous column does.
    order = order[np.argsort([roles.variables[j].domain.closed for j in order], kind="stable")]
    variables = [roles.variables[j] for j in np.sort(order[:_PANELS])]
    return [*roles.covariates[: _PANELS - len(variables)], *variables]


def ellipse(model: Model, across: Variable, up: Variable) -> Array | None:
    """The outline, on the user's scale, that holds 99% of the pooled normal of two columns.

    A tree has no such normal, and a mixture's would say nothing of what it accepts.
    """
    if not (model.predictor and model.predictor.by_group) or populations(model) is not None:
        return None
    names: list[Hashable] = [*model.layout.terms, *model.layout.modelled_names]
    if across.name not in names or up.name not in names:
        return None
    pair, estimate = [names.index(across.name), names.index(up.name)], model.estimate
    (sx, sy), angle = estimate.spread[-1, pair], np.linspace(0, 2 * np.pi, 121)
    if not sx * sy > 0:
        return None
    phase = np.arccos(np.clip(estimate.scatter[-1, pair[0], pair[1]] / sx / sy, -1, 1))
    radius, (cx, cy) = np.sqrt(special.chdtri(2, _ELLIPSE_TAIL)), estimate.center[-1, pair]
    x, y = cx + radius * sx * np.cos(angle), cy + radius * sy * np.cos(angle + phase)
    return np.array([across.transform.invert(x), up.transform.invert(y)])


def _values(kept: Kept, variable: Variable, stream: int) -> Array:
    """Where to draw the rows. A category is at its place among the levels, with some jitter."""
    values = variable.read(kept.rows)[0]
    domain = variable.domain
    if domain.kind == "category":
        known = np.isin(values, domain.points)
        places = np.where(known, np.searchsorted(domain.points, values), len(domain.points))
        jitter = _JITTER * (2 * uniforms(kept.positions, 0, _JITTER_STREAM + stream) - 1)
        return np.where(np.isnan(values), np.nan, places + jitter)
    return np.where(np.abs(values) < _LARGEST, values, np.nan)


def _label_levels(axes: Axes, side: str, variable: Variable, values: Array) -> None:
    names = [style.short(variable.label(code), 16) for code in variable.domain.points]
    names += ["(other)"] * bool((values > len(names) - 0.5).any())
    step = -(-len(names) // _MOST_TICKS)
    slant = {"rotation": 45, "ha": "right"} if side == "x" else {}
    getattr(axes, f"set_{side}ticks")(range(0, len(names), step), names[::step], **slant)
    getattr(axes, f"set_{side}lim")(-0.5, len(names) - 0.5)


def _scale(axes: Axes, side: str, variable: Variable, values: Array) -> None:
    """Space an axis as the model does, and fit it to the values."""
    if variable.domain.kind == "category":
        _label_levels(axes, side, variable, values)
        return
    transform, seen = variable.transform, values[~np.isnan(values)]
    if not len(seen):
        return
    if transform.name == "log":
        getattr(axes, f"set_{side}scale")("log")
    elif transform.name != "none":
        getattr(axes, f"set_{side}scale")("asinh", linear_width=transform.scale)
    axis = getattr(axes, f"{side}axis")
    low, high = axis.get_transform().transform(np.array([seen.min(), seen.max()]))
    margin = 0.06 * ((high - low) or abs(high) or 1)
    limits = axis.get_transform().inverted().transform(np.array([low - margin, high + margin]))
    getattr(axes, f"set_{side}lim")(*limits)
    style.plain(axis, 3)


def _counted(name: str, shown: int, total: int) -> str:
    return f"{name} ({f'{shown:,} of ' * (shown < total)}{total:,})"


def _accepted(summary: Summary, model: Model) -> dict[str, tuple[Array, dict[str, Any]]]:
    """The sampled rows that pass, with their look, by legend entry: one for each population."""
    rows = summary.sample.rows
    if len(sizes := shares(model)) < 2:
        name = _counted("not flagged", len(rows), summary.n_rows - summary.n_outliers)
        return {name: (np.ones(len(rows), bool), style.ACCEPTED)}
    own = model.detector.population_of(model, Examination(model, rows).deduced.columns)
    return {
        f"population {i} ({whole_percent(share)})": (own == i, style.population(i))
        for i, share in enumerate(sizes)
    }


def scatter(summary: Summary, model: Model, *, columns: Any = None) -> Figure:
    """Each pair of a few columns: a sample of the accepted rows, the outliers and any ellipse."""
    chosen, top, drawn = _chosen(summary, model, columns), summary.top, summary.outliers
    rest = ~np.isin(top.positions, drawn.positions)
    good = [_values(summary.sample, v, i) for i, v in enumerate(chosen)]
    bad = [np.append(_values(drawn, v, i), _values(top, v, i)[rest]) for i, v in enumerate(chosen)]
    accepted = _accepted(summary, model)
    if len(chosen) == 1:
        chosen.insert(0, Variable("Row"))
        good.insert(0, summary.sample.positions + 1.0)
        bad.insert(0, np.append(drawn.positions, top.positions[rest]) + 1.0)
    n = len(chosen) - 1
    figure = style.sheet(max(7, 2.2 * n), max(4.8, 2.1 * n))
    grid = figure.add_gridspec(n, n)
    outlined = False
    for row, i in np.argwhere(np.tri(n)).tolist():
        j = row + 1
        axes = figure.add_subplot(grid[row, i])
        for own, look in accepted.values():
            axes.plot(good[i][own], good[j][own], alpha=0.35, markeredgewidth=0, **look)
        axes.plot(bad[i], bad[j], markeredgewidth=0.9, **style.FLAGGED)
        if (outline := ellipse(model, chosen[i], chosen[j])) is not None:
            axes.plot(*outline, **style.GUIDE)
            outlined = True
        _scale(axes, "x", chosen[i], np.append(good[i], bad[i]))
        _scale(axes, "y", chosen[j], np.append(good[j], bad[j]))
        axes.tick_params(labelsize=8, labelbottom=j == n, labelleft=i == 0)
        axes.set_xlabel(style.short(chosen[i].name) if j == n else "")
        axes.set_ylabel(style.short(chosen[j].name) if i == 0 else "")
    keys = {name: look for name, (_, look) in accepted.items()}
    keys[_counted("outliers", len(bad[0]), summary.n_outliers)] = style.FLAGGED
    if outlined:
        keys[f"99% of the {'pooled ' * bool(model.layout.roles.by)}normal"] = style.GUIDE
    handles = [Line2D([], [], label=name, **look) for name, look in keys.items()]
    place: Any = "outside upper center" if n == 1 else "upper right"
    figure.legend(handles=handles, frameon=False, loc=place, ncols=3 if n == 1 else 1, fontsize=9)
    return figure
