"""How the contaminated normal's findings depend on its two settings."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dask_outliers.editing.examination import Examination
from dask_outliers.editing.statuses import EDITED
from dask_outliers.engine.maps import reduce_rows
from dask_outliers.engine.partitions import Frame, Job
from dask_outliers.errors import DataError
from dask_outliers.fitting.fit import opened, warn
from dask_outliers.fitting.history import linked
from dask_outliers.fitting.reduction import Reduction
from dask_outliers.imports import xr
from dask_outliers.methods.base import check_between
from dask_outliers.methods.contaminated import ContaminatedNormal, fit_mixture
from dask_outliers.methods.registry import resolve
from dask_outliers.model.model import Model
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.fixed_point import Solution
from dask_outliers.verbs.context import prepared

_ARGUMENTS = {
    *("columns", "weights", "by", "covariates", "transform", "missing_values", "not_applicable"),
    *("id", "kinds", "seed", "cache", "progress", "rules", "reliability", "period", "previous"),
}


def _counts(frame: pd.DataFrame, models: list[Model]) -> Array:
    """For each model, its outliers and the rows that its table of edits would have."""
    exams = (Examination(model, frame) for model in models)
    return np.array([(e.flagged.sum(), (e.edited[1].status == EDITED).sum()) for e in exams])


def _axis(option: str, values: Sequence[float] | float) -> list[float]:
    axis = list(dict.fromkeys(np.array(values, dtype=object).ravel().tolist()))
    if not axis:
        raise ValueError(f"{option}= needs at least one value.")
    for value in axis:
        check_between(option, value, 0, 1)
    return axis


def sensitivity(
    frame: Frame, delta: Sequence[float], lam: Sequence[float], **options: Any
) -> xr.Dataset:
    """Fit every pair of settings as further groups of one fit, then count in one more pass."""
    axes = {"delta": _axis("delta", delta), "lam": _axis("lam", lam)}
    grid = list(itertools.product(*axes.values()))
    settings = {name: options.pop(name) for name in set(options) - _ARGUMENTS}
    base: Any = resolve(ContaminatedNormal.name, settings)
    with opened(frame, copies=len(grid), title="sensitivity", **options) as (whole, given):
        reduction = Reduction.of(whole, base, given)
        if (source := reduction.reduced()) is None:
            raise DataError(
                "every column follows exactly from the covariates, so the settings have no "
                "effect. Use fit instead."
            )
        source, doubts = linked(source, options.get("previous"), base)
        pairs = np.repeat(grid, source.layout.n_groups, axis=0)
        (estimate, converged, n_iter), scoring = fit_mixture(
            source, pairs, np.zeros(2, bool), base.max_iter
        )
    fits = [
        base.model(source, Solution(estimate.take(own), converged[own], n_iter), scoring.take(own))
        for own in np.arange(len(pairs)).reshape(len(grid), -1)
    ]
    models = [reduction.around(inner, base) for inner in fits]
    doubts += [message for model in models for message in model.warnings]
    warn(tuple(dict.fromkeys(doubts)))
    frame = prepared(frame, models[0], options.get("previous"))
    counts = reduce_rows(
        frame, whole.layout.roles.scored, Job(_counts, models), whole.layout.block_rows
    )
    results = {
        "n_outliers": counts[:, 0],
        "n_edits": counts[:, 1],
        "converged": np.array([model.converged for model in models]),
    }
    shape = [len(axis) for axis in axes.values()]
    return xr.Dataset(
        {name: (list(axes), values.reshape(shape)) for name, values in results.items()},
        coords=axes,
        attrs={"n_rows": models[0].n_rows, "n_passes": source.n_passes + 1},
    )
