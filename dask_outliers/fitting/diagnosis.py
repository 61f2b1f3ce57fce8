"""Warnings about the data that hold whatever the method."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from dask_outliers.data import shapes
from dask_outliers.data.auto_transform import best_transform
from dask_outliers.data.roles import Roles
from dask_outliers.data.transforms import Transform
from dask_outliers.engine.source import Source
from dask_outliers.errors import listing
from dask_outliers.methods.base import Method
from dask_outliers.methods.loops.copies import copied_rows
from dask_outliers.model.model import Model
from dask_outliers.model.verdict import is_judged
from dask_outliers.numerics.arrays import Array

_STRONG_SKEW = 0.4  # that of a lognormal whose log has a standard deviation of 2/3
_BULK_SKEW = 0.15  # what must remain without the far values, which may be a cluster of errors
_MANY_FLAGS = 0.1  # more than errors commonly account for, so the skew is to blame
_NAMED = 8  # columns in one warning, as in any other listing


def _joined(parts: list[str]) -> str:
    rest = f", and so on in {len(parts) - _NAMED} more" if len(parts) > _NAMED else ""
    return ", ".join(parts[:_NAMED]) + rest


def _ties(roles: Roles, rows: pd.DataFrame, few: dict[Hashable, Array]) -> list[str]:
    aside, kept = [], []
    for variable in roles.variables:
        if variable.set_aside is not None:
            as_given = replace(variable, not_applicable=variable.not_applicable[:-1])
            ordered = shapes.sorted_values(as_given, rows, in_range=not variable.auto)
            value, share = shapes.middle_tie(ordered)
            aside.append(f"{share:.0%} of column {variable.name!r} is tied at {value:.15g}")
        elif shapes.may_be_tied(variable, few[variable.name]):
            ordered = shapes.sorted_values(variable, rows)
            value, share = shapes.middle_tie(ordered)
            if 0.5 < share < 1 and len(ordered) > 3:
                kept.append(f"{share:.0%} of column {variable.name!r} is tied at {value:.15g}")
    endings = (
        "Those cells are treated as not applicable, and the other values are judged among "
        "themselves; a gap is filled as one of them. Pass the value as not_applicable= to confirm "
        "this, or as missing_values= if it means no answer.",
        "The other values may be flagged just for differing. Pass the value as not_applicable=, "
        "or leave the column out.",
    )
    found = zip((aside, kept), endings, strict=True)
    return [f"{_joined(parts)}. {ending}" for parts, ending in found if parts]


def _codes(few: dict[Hashable, Array]) -> list[str]:
    parts = []
    for name, ordered in few.items():
        if codes := shapes.suspicious_codes(ordered):
            shown = " or ".join(f"{code:.15g}" for code in codes)
            share = np.isin(ordered, codes).mean()
            parts.append(f"{share:.1%} of column {name!r} is {shown}")
    ending = "far from the other values. If that is a code, pass it as missing_values=."
    return [f"{_joined(parts)}, {ending}"] if parts else []


def _skew(
    roles: Roles,
    rows: pd.DataFrame,
    few: dict[Hashable, Array],
    model: Model,
    *,
    harmless: bool = False,
) -> list[str]:
    def skewed(ordered: Array) -> bool:
        least = _STRONG_SKEW + shapes.skew_noise(max(len(ordered), 1)) / 2
        if not len(ordered) or abs(shapes.skew(ordered)) < least:
            return False
        low, high = np.abs(shapes.quantiles(ordered, 0.1, 0.9))
        astride_zero = ordered[len(ordered) // 10] < 0 and min(low, high) > 0.2 * max(low, high)
        if astride_zero or shapes.middle_tie(ordered)[1] >= 0.5:
            return False
        throughout = abs(shapes.skew(shapes.bulk(ordered, Transform()))) > _BULK_SKEW
        return throughout and best_transform(ordered, least).name != "none"

    raw = [v for v in roles.variables if v.transform.name == "none" and not v.auto]
    names = [v.name for v in raw if skewed(few[v.name])]
    if not names or model.method == "hidiroglou-berthelot":  # ratios need no transform
        return []
    if roles.covariates or roles.categorical or roles.by:  # which may explain the skew
        scores = model.judge(rows.take(shapes.few_rows(len(rows))))["outlier_score"]
        if np.mean(scores > model.threshold) < _MANY_FLAGS:
            return []
    if harmless:
        return [
            f"column {listing(names)} is strongly skewed. The flags and fills allow for that, but "
            "center, scatter and the plots are on the raw scale. Pass transform='auto' for those."
        ]
    return [
        f"column {listing(names)} is strongly skewed, so large true values look like errors and "
        "small errors go unseen. Pass transform='auto' or transform='log'."
    ]


def _never_together(source: Source) -> list[str]:
    sample = source.sample
    names = source.layout.roles.columns
    pooled = sample.run_group == source.layout.pooled
    if (sample.run_observed[pooled] == len(names)).any():
        return []
    firsts = sample.starts[:-1][pooled]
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


def diagnose(source: Source, model: Model, method: Method) -> list[str]:
    """What a user should know of the data before trusting the model."""
    roles = source.layout.roles
    rows = shapes.weighed(source.records, roles)
    few = {v.name: shapes.glance(v, rows) for v in roles.numeric}
    if method.whole_files:
        numbers = [v for v in roles.variables if not v.domain.closed]
        # A spike at 0 is ordinary, and so are the few values of a count.
        tied = [
            v for v in numbers if shapes.middle_tie(few[v.name])[0] and len(v.domain.points) < 2
        ]
        ties = _ties(replace(roles, variables=tuple(tied)), rows, few)
        skew = _skew(replace(roles, variables=tuple(numbers)), rows, few, model, harmless=True)
        few = {v.name: few[v.name] for v in roles.numeric if v.domain.kind != "category"}
    else:
        ties = _ties(roles, rows, few)
        skew = _skew(roles, rows, few, model)
    shape = copied_rows(source) or [*ties, *_codes(few), *skew]
    return [*shape, *_never_together(source)]


def review(source: Source, model: Model, method: Method) -> list[str]:
    """What a user should know of the finished model: values that it skips, and many flags."""
    found = []
    roles = model.layout.roles
    named = {v.name for v in source.layout.roles.numeric if not v.auto}
    if outside := [
        f"{n:,} of {name!r}" for name, n in model.n_untransformable.items() if name in named
    ]:
        found.append(
            f"the transform cannot take some values: {_joined(outside)}. They are neither checked "
            "nor used. Pass transform='auto' to have them checked, or name them in not_applicable=."
        )
    rows = shapes.weighed(source.records, roles)
    scores = model.judge(rows.take(shapes.few_rows(len(rows))))
    share = model.flags(scores).sum() / max(is_judged(scores).sum(), 1)
    if share > _MANY_FLAGS and not copied_rows(source):
        causes = (
            "have a wrong unit or a code for no answer, or belong to a small group of their own"
        )
        advice = "Look at the edits, and at missing_values= and by=."
        if not method.whole_files:
            causes = "be a population of their own, or lie in a skewed tail or off a curve"
            advice = "Try by=, transform='auto' or the method 'mixture'."
        found.append(
            f"the model flags {share:.0%} of the rows, which is more than errors commonly "
            f"account for. They may {causes}. {advice}"
        )
    return found
