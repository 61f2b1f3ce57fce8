"""Multiple imputation: several completed frames, each drawn under its own estimates."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from dask_outliers.data.dtypes import check_free
from dask_outliers.data.roles import check_present
from dask_outliers.editing.bootstrap import redrawn
from dask_outliers.editing.expected_errors import normal_part
from dask_outliers.editing.imputation import _fill_draws, draw_keys
from dask_outliers.editing.relations import INNER, WithinRelations
from dask_outliers.editing.treatment import Treatment, status_names
from dask_outliers.editing.values import Range, ranges
from dask_outliers.engine.maps import RowFunction, RowMap
from dask_outliers.engine.partitions import Frame, schema
from dask_outliers.models.base import Model
from dask_outliers.models.gaussian import GaussianModel
from dask_outliers.models.related import RelatedModel
from dask_outliers.numerics.estimate import Estimate


@dataclass(frozen=True)
class _Copy:
    """Treats the outliers as `model` finds them, and draws the open cells under `estimate`."""

    model: GaussianModel
    estimate: Estimate
    limits: list[Range]
    outliers: str
    seed: int
    prefix: str

    def __call__(self, frame: pd.DataFrame, offset: int) -> dict[Hashable, Any]:
        work = Treatment(self.model, frame, self.limits, self.outliers)
        work.model = replace(self.model, estimate=self.estimate)
        _fill_draws(work, draw_keys(self.model.layout.roles, frame, offset), self.seed)
        return work.columns(self.prefix)


def impute_multiple(
    frame: Frame, model: Model, m: int, *, outliers: str, bounds: Any, seed: int, prefix: str
) -> list[Frame]:
    """Redraw the estimates now, and map each copy over the frame."""
    if not isinstance(m, Integral) or m < 2:
        raise ValueError(
            f"m must be a whole number of at least 2, not {m!r}. "
            "For one frame, use impute(method='draw')."
        )
    known, roles, inner = schema(frame), model.layout.roles, normal_part(model)
    roles.check(known, with_id=True)
    check_present(known, roles.fitted)
    check_free(known, status_names(model, prefix))
    limits = ranges(roles, known, bounds, None)
    seeds = (np.random.SeedSequence(seed).generate_state(m, np.uint64) >> np.uint64(1)).tolist()
    estimates = redrawn(frame, model, inner, seeds) if inner else []

    def filler(copy: int, limits: list[Range], prefix: str) -> Any:
        return inner and _Copy(inner, estimates[copy], limits, outliers, seeds[copy], prefix)

    def function(copy: int) -> RowFunction:
        if not isinstance(model, RelatedModel):
            return filler(copy, limits, prefix)
        within = filler(copy, [limits[j] for j in model.kept], INNER)
        return WithinRelations(model, limits, within, outliers, prefix=prefix)

    maps = (RowMap(function(copy), model.layout.block_rows) for copy in range(m))
    return [row_map.over(frame, positions=roles.id is None) for row_map in maps]
