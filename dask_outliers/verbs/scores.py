"""The score columns."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from dask_outliers.data.dtypes import check_free
from dask_outliers.editing.examination import Columns, Examination, Examiner
from dask_outliers.engine.maps import RowMap
from dask_outliers.engine.partitions import Frame, schema
from dask_outliers.model.detectors.base import Scores
from dask_outliers.model.model import Model
from dask_outliers.model.verdict import is_judged


def _cell_posteriors(exam: Examination) -> Scores:
    """Each cell's probability of error; NaN for a variable that is left out of the fit."""
    model = exam.model
    found = model.detector.cell_posteriors(model, exam.deduced.columns, exam.deduced.groups)
    posteriors = np.full((len(model.columns), len(exam.frame)), np.nan)
    posteriors[model.layout.modelled] = found
    posteriors[exam.cells.missing[: len(posteriors)]] = np.nan
    return {f"{name}_posterior": row for name, row in zip(model.columns, posteriors, strict=True)}


def columns(
    exam: Examination, *, prefix: str, cells: bool = False, populations: bool = False
) -> Columns:
    scores = exam.scores | (_cell_posteriors(exam) if cells else {})
    unjudged = ~is_judged(scores)
    for name, values in scores.items():
        if values.dtype.kind == "f" and unjudged.any():
            scores[name] = np.where(unjudged, np.nan, values)
    if populations:
        found = exam.model.detector.population_of(exam.model, exam.deduced.columns)
        scores["outlier_population"] = pd.arrays.IntegerArray(found, unjudged)
    flags = pd.arrays.BooleanArray(exam.flagged, unjudged)
    return {prefix + name: values for name, values in {"outlier": flags, **scores}.items()}


def score(
    frame: Frame, model: Model, prefix: str, *, cells: bool = False, populations: bool = False
) -> Frame:
    known = schema(frame)
    model.layout.roles.check(known)
    examiner = Examiner(
        model, partial(columns, prefix=prefix, cells=cells, populations=populations)
    )
    check_free(known, list(examiner(known.iloc[:0])))
    return RowMap(examiner, model.layout.block_rows).over(frame)
