"""Which plots suit which model."""

from __future__ import annotations

from dask_outliers.models.base import Model
from dask_outliers.models.cellwise import CellwiseModel
from dask_outliers.models.epidemic import EpidemicModel
from dask_outliers.models.forward_search import ForwardSearchModel
from dask_outliers.models.gaussian import GaussianModel
from dask_outliers.models.related import RelatedModel
from dask_outliers.models.rules import PosteriorRule
from dask_outliers.models.tree import TreeModel
from dask_outliers.report.aggregates import Summary

KINDS = (
    "distances", "posterior", "scatter", "cells", "missing", "trajectory", "tree", "infection",
    "sensitivity", "threshold", "review", "impact", "influence",
)  # fmt: skip


def core(model: Model) -> Model:
    """The method's own model, inside any exact relations."""
    return (model.inner or model) if isinstance(model, RelatedModel) else model


def judged_columns(summary: Summary, model: Model) -> list[str]:
    """The columns that the model gives when it scores."""
    return list(model.judge(summary.sample.rows.iloc[:0]))


def suited(model: Model) -> list[str]:
    """The kinds of plot that can be drawn for a model."""
    inner = core(model)
    mixture = isinstance(inner, GaussianModel) and isinstance(inner.rule, PosteriorRule)
    mixture = mixture or isinstance(inner, CellwiseModel)
    only_if = {
        "posterior": mixture,
        "trajectory": isinstance(inner, ForwardSearchModel),
        "tree": isinstance(inner, TreeModel),
        "infection": isinstance(inner, EpidemicModel),
        "sensitivity": mixture,
    }
    return [kind for kind in KINDS if only_if.get(kind, True)]
