"""The plots by kind, and the few that suit a model best."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

from matplotlib.figure import Figure

from dask_outliers.engine.partitions import Frame
from dask_outliers.errors import listing, nearest
from dask_outliers.model.model import Model
from dask_outliers.report import (
    influence_plots,
    method_plots,
    record_plots,
    score_plots,
    style,
    verb_plots,
)
from dask_outliers.report.aggregates import Summary, summarize
from dask_outliers.report.kinds import KINDS, has_distances, suited

# Each takes the summary and the model, the model alone, or the frame and the model.
_OF_SUMMARY: dict[str, Callable[..., Figure]] = {
    "distances": score_plots.distances,
    "posterior": score_plots.posterior,
    "infection": score_plots.infection,
    "scatter": record_plots.scatter,
    "cells": record_plots.cells,
    "missing": record_plots.missing,
}
_OF_MODEL: dict[str, Callable[..., Figure]] = {
    "trajectory": method_plots.trajectory,
    "tree": method_plots.tree,
}
_OF_FRAME: dict[str, Callable[..., Figure]] = {
    "sensitivity": verb_plots.sensitivity,
    "threshold": verb_plots.threshold,
    "review": verb_plots.review,
    "impact": influence_plots.impact,
    "influence": influence_plots.influence,
}
_TITLES = {
    "distances": "Distances",
    "posterior": "Probability of error",
    "infection": "Infection times",
    "trajectory": "Forward search",
    "tree": "Tree",
    "scatter": "Scatter matrix",
    "cells": "Suspect cells",
    "missing": "Missing cells",
}


def _check(model: Model, kind: str, options: dict[str, Any]) -> Callable[..., Figure]:
    kinds = suited(model)
    if kind not in KINDS:
        hint = nearest(kind, kinds)
        raise ValueError(f"there is no plot of kind {kind!r}. {hint}")
    if kind not in kinds:
        raise ValueError(
            f"the {kind!r} plot does not suit this {model.method} model. "
            f"Choose from {listing(kinds, len(kinds))}."
        )
    draw = (_OF_SUMMARY | _OF_MODEL | _OF_FRAME)[kind]
    parameters = inspect.signature(draw).parameters.values()
    known = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
    if unknown := [name for name in options if name not in known]:
        takes = f"takes {listing(known)}" if known else "takes none"
        raise TypeError(f"the {kind!r} plot has no option {listing(unknown)}. It {takes}.")
    return draw


def plot(frame: Frame, model: Model, kind: str = "distances", **options: Any) -> Figure:
    """One plot. docs/plots.md lists the kinds and their options."""
    draw = _check(model, kind, options)
    if kind in _OF_MODEL:
        return style.inert(draw(model, **options))
    data = summarize(frame, model) if kind in _OF_SUMMARY else frame
    return style.inert(draw(data, model, **options))


def overview(summary: Summary, model: Model) -> dict[str, Figure]:
    """The plots that suit the model and have something to show, by title."""
    kinds, figures = suited(model), {}
    empty = {
        "cells": not (summary.n_outliers and model.predicts),
        "missing": not summary.gaps.any(),
    }
    titles = _TITLES | ({} if has_distances(model) else {"distances": "Scores"})
    for kind, title in titles.items():
        if kind not in kinds or empty.get(kind):
            continue
        if kind in _OF_MODEL:
            figures[title] = _OF_MODEL[kind](model)
        else:
            figures[title] = _OF_SUMMARY[kind](summary, model)
    return {title: style.inert(figure) for title, figure in figures.items()}
