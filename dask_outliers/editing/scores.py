"""The score columns."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dask_outliers.data.dtypes import check_free
from dask_outliers.engine.maps import RowMap
from dask_outliers.engine.partitions import Frame, schema
from dask_outliers.models.base import Model
from dask_outliers.numerics.arrays import Array


def is_outlier(model: Model, judged: Mapping[str, Array]) -> Array:
    return (judged["outlier_score"] > model.threshold) & (judged["n_observed"] > 0)


def _columns(model: Model, prefix: str, frame: pd.DataFrame, _: int) -> dict[Hashable, Any]:
    judged = model.judge(frame)
    unjudged = (judged["n_observed"] == 0) | np.isnan(judged["outlier_score"])
    flags = pd.arrays.BooleanArray(is_outlier(model, judged), unjudged)
    if unjudged.any():
        for values in judged.values():
            if values.dtype.kind == "f":
                values[unjudged] = np.nan
    return {prefix + name: values for name, values in {"outlier": flags, **judged}.items()}


def score(frame: Frame, model: Model, prefix: str) -> Frame:
    known, columns = schema(frame), partial(_columns, model, prefix)
    model.layout.roles.check(known)
    check_free(known, list(columns(known.iloc[:0], 0)))
    return RowMap(columns, model.layout.block_rows).over(frame)
