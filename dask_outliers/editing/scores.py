"""The score columns."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dask_outliers.data.dtypes import check_free
from dask_outliers.data.relations import Amounts
from dask_outliers.engine.maps import RowMap
from dask_outliers.engine.partitions import Frame, schema
from dask_outliers.models.base import Model
from dask_outliers.models.cellwise import CellwiseModel
from dask_outliers.models.related import RelatedModel
from dask_outliers.numerics.arrays import Array


def is_outlier(model: Model, judged: Mapping[str, Array]) -> Array:
    return (judged["outlier_score"] > model.threshold) & (judged["n_observed"] > 0)


def _cell_posteriors(model: Model, frame: pd.DataFrame) -> dict[str, Array]:
    """Each cell's probability of error; NaN for a variable that is left out of the fit."""
    inner = model.inner if isinstance(model, RelatedModel) else model
    if not isinstance(inner, CellwiseModel):
        raise ValueError(
            f"cells=True needs a probability for each cell, and this {model.method} model has "
            "none. Fit 'cellwise', or use suggest_edits to find the suspect cells."
        )
    posteriors = np.full((len(model.columns), len(frame)), np.nan)
    if isinstance(model, RelatedModel):
        cells = inner.cells(model.completed(frame))
        posteriors[model.kept] = inner.cell_posteriors(cells.columns, cells.groups)
        posteriors[Amounts.of(frame, model.layout.roles).missing[: len(posteriors)]] = np.nan
    else:
        cells = inner.cells(frame)
        posteriors = inner.cell_posteriors(cells.columns, cells.groups)
    return {f"{name}_posterior": row for name, row in zip(model.columns, posteriors, strict=True)}


def _columns(
    model: Model, prefix: str, frame: pd.DataFrame, _: int, *, cells: bool = False
) -> dict[Hashable, Any]:
    judged = model.judge(frame) | (_cell_posteriors(model, frame) if cells else {})
    unjudged = (judged["n_observed"] == 0) | np.isnan(judged["outlier_score"])
    flags = pd.arrays.BooleanArray(is_outlier(model, judged), unjudged)
    if unjudged.any():
        for values in judged.values():
            if values.dtype.kind == "f":
                values[unjudged] = np.nan
    return {prefix + name: values for name, values in {"outlier": flags, **judged}.items()}


def score(frame: Frame, model: Model, prefix: str, *, cells: bool = False) -> Frame:
    known, columns = schema(frame), partial(_columns, model, prefix, cells=cells)
    model.layout.roles.check(known)
    check_free(known, list(columns(known.iloc[:0], 0)))
    return RowMap(columns, model.layout.block_rows).over(frame)
