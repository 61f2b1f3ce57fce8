"""Warnings about the data that hold whatever the method."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from dask_outliers.data import shapes
from dask_outliers.data.auto_transform import best_transform
from dask_outliers.data.roles import Roles
from dask_outliers.engine.source import Source
from dask_outliers.errors import listing
from dask_outliers.models.base import Model

_STRONG_SKEW = 0.4  # that of a lognormal whose log has a standard deviation of 2/3
_MANY_FLAGS = 0.1
_COPIES, _COPIED_SHARE = 0.1, 0.5  # of the rows: for one point, and for all such points
_ROWS_COMPARED = 1024
_NAMED = 8


def _joined(parts: list[str]) -> str:
    rest = f", and so on in {len(parts) - _NAMED} more" if len(parts) > _NAMED else ""
    return ", ".join(parts[:_NAMED]) + rest


def copied_rows(source: Source) -> list[str]:
    """The warning for a file in which most rows are copies of a few, and the rest are not."""
    sample = source.sample
    if sample.n_variables < 2 or any(
        v.set_aside is not None for v in source.layout.roles.variables
    ):
        return []
    first, last = sample.bounds[source.layout.pooled :][:2]
    values = sample.values[:, first : last : -(-(last - first) // _ROWS_COMPARED)]
    keys = np.ascontiguousarray(values.T).view(f"V{values.itemsize * len(values)}")
    counts, n = np.unique(keys, return_counts=True)[1], values.shape[1]
    copies = counts[counts >= max(_COPIES * n, 3)]
    if copies.sum() < _COPIED_SHARE * n or np.count_nonzero(counts == 1) <= (n - copies.sum()) / 2:
        return []
    points = "one point" if len(copies) == 1 else f"{len(copies)} points"
    return [
        f"the result is doubtful: {copies.sum() / n:.0%} of the rows are copies of {points}, so "
        "the spread of the others is judged too small, and they may be flagged. Drop the copies "
        "if they are duplicates or default answers."
    ]


def _ties(roles: Roles, rows: pd.DataFrame, few: pd.DataFrame) -> list[str]:
    aside, kept = [], []
    for variable in roles.variables:
        if variable.set_aside is not None:
            as_given = replace(variable, not_applicable=variable.not_applicable[:-1])
            ordered = shapes.sorted_values(as_given, rows, in_range=not variable.auto)
            value, share = shapes.middle_tie(ordered)
            aside.append(f"{share:.0%} of column {variable.name!r} is tied at {value:.15g}")
        elif shapes.middle_tie(shapes.sorted_values(variable, few))[1] > 0.4:
            ordered = shapes.sorted_values(variable, rows)
            value, share = shapes.middle_tie(ordered)
            if 0.5 < share < 1 and len(ordered) > 3:
                kept.append(f"{share:.0%} of column {variable.name!r} is tied at {value:.15g}")
    endings = (
        "Those cells are treated as not applicable, and the other values are judged among "
        "themselves. Pass the value as not_applicable= to confirm this, or as missing_values= if "
        "it means no answer.",
        "The other values may be flagged just for differing. Pass the value as not_applicable=, "
        "or leave the column out.",
    )
    found = zip((aside, kept), endings, strict=True)
    return [f"{_joined(parts)}. {ending}" for parts, ending in found if parts]


def _codes(roles: Roles, few: pd.DataFrame) -> list[str]:
    parts = []
    for variable in (*roles.variables, *roles.covariates):
        ordered = shapes.sorted_values(variable, few, in_range=False)
        if codes := shapes.suspicious_codes(ordered):
            shown = " or ".join(f"{code:.15g}" for code in codes)
            share = np.isin(ordered, codes).mean()
            parts.append(f"{share:.1%} of column {variable.name!r} is {shown}")
    ending = "far from the other values. If that is a code, pass it as missing_values=."
    return [f"{_joined(parts)}, {ending}"] if parts else []


def _skew(roles: Roles, few: pd.DataFrame, model: Model) -> list[str]:
    def skewed(ordered: np.ndarray) -> bool:
        least = _STRONG_SKEW + shapes.skew_noise(max(len(ordered), 1)) / 2
        if not len(ordered) or abs(shapes.skew(ordered)) < least:
            return False
        untied = shapes.middle_tie(ordered)[1] < 0.5
        return untied and best_transform(ordered, least).name != "none"

    raw = [v for v in roles.variables if v.transform.name == "none" and not v.auto]
    names = [v.name for v in raw if skewed(shapes.sorted_values(v, few))]
    if not names:
        return []
    explainable = roles.covariates or roles.factors or roles.by
    if explainable and np.mean(model.judge(few)["outlier_score"] > model.threshold) < _MANY_FLAGS:
        return []
    return [
        f"column {listing(names)} is strongly skewed, so large true values look like errors and "
        "small errors go unseen. Pass transform='auto' or transform='log'."
    ]


def _beyond_the_log(source: Source) -> list[str]:
    roles = source.layout.roles
    counts = zip((*roles.variables, *roles.covariates), source.census.untransformable, strict=True)
    parts = [f"{count:,} in column {v.name!r}" for v, count in counts if v.auto and count]
    message = (
        f"the log was chosen from a sample, and the file has values that are not positive: "
        f"{_joined(parts)}. They count as not applicable. Pass transform='asinh' to judge them."
    )
    return [message] if parts else []


def _never_together(source: Source) -> list[str]:
    sample, names = source.sample, source.layout.roles.columns
    firsts = sample.starts[:-1][sample.run_group == source.layout.pooled]
    seen = (~np.isnan(sample.values[sample.n_covariates :, firsts])).astype(np.float32)
    together = seen @ seen.T > 0
    apart = np.triu(~together & together.diagonal() & together.diagonal()[:, None])
    pairs = [f"{names[i]!r} and {names[j]!r}" for i, j in np.argwhere(apart)]
    message = (
        f"columns {_joined(pairs)} are never observed together"
        f"{'' if source.exhaustive else ' in the sample'}, so their correlation is a guess, and "
        "so is a value of one imputed from the other. Fit them apart if they belong to "
        "different units."
    )
    return [message] if pairs else []


def diagnose(source: Source, model: Model) -> list[str]:
    """What a user should know of the data before trusting the model."""
    roles = source.layout.roles
    rows = shapes.weighed(source.records, roles)
    few = shapes.glance(rows)
    shape = copied_rows(source) or [
        *_ties(roles, rows, few),
        *_codes(roles, few),
        *_skew(roles, few, model),
    ]
    return [*shape, *_beyond_the_log(source), *_never_together(source)]
