"""What a fit decides about its columns from a sample: transforms, and ties to set aside."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from dask_outliers.data import shapes
from dask_outliers.data.roles import Roles, Variable
from dask_outliers.data.transforms import Transform
from dask_outliers.numerics.arrays import Array

_MILD_SKEW = 0.1  # that of a lognormal whose standard deviation is 16% of its mean
_LEAST_VALUES = 10
_STRAY_ZEROS, _STRAY_NEGATIVES, _MANY_ZEROS = 0.01, 0.05, 0.25
_NEARLY_CONSTANT = 0.9


def _log_like(ordered: Array) -> Transform:
    """The transform nearest to a log that takes every value, for a median that is not negative."""
    if ordered[0] > 0:
        return Transform("log")
    negative, positive = ordered[ordered < 0], ordered[ordered > 0]
    scale = shapes.quantiles(positive, 0.1)[0]
    if len(negative) > _STRAY_NEGATIVES * len(ordered):
        scale = max(scale, -shapes.quantiles(negative, 0.5)[0])
    elif np.count_nonzero(ordered == 0) <= max(_STRAY_ZEROS * len(ordered), 1):
        scale /= 20  # a log for all but the strays, which land far below the rest
    return Transform("asinh", float(f"{max(scale, 1e-100):.2g}"))


def best_transform(ordered: Array, least_skew: float = _MILD_SKEW) -> Transform:
    """A log or an asinh if the bulk of the sorted values is skewed and that makes it less so."""
    if len(ordered) < _LEAST_VALUES:
        return Transform()
    mirrored = ordered[len(ordered) // 2] < 0
    ordered = -ordered[::-1] if mirrored else ordered
    if ordered[-1] <= 0:
        return Transform()
    candidate = _log_like(np.append(0.0, ordered) if mirrored and ordered[0] > 0 else ordered)
    if np.mean(ordered == 0) > _MANY_ZEROS and (ordered > 0).sum() >= _LEAST_VALUES:
        ordered = ordered[ordered != 0]  # else the zeros are the bulk, and the amounts its errors
    # About 0 an asinh draws everything in, so it would make a cluster of errors pass for a tail.
    signed = np.mean(ordered < 0) > _STRAY_NEGATIVES
    values = shapes.bulk(ordered, Transform() if signed else candidate).copy()
    before = shapes.skew(values)
    candidate.apply(values)
    skewed = before > max(least_skew, shapes.skew_noise(len(values)))
    return candidate if skewed and abs(shapes.skew(values)) < before else Transform()


def _without_tie(variable: Variable, records: pd.DataFrame, least: int) -> Variable:
    """Make a value that most rows share not applicable, if the others can be modelled alone.

    Beside a value other than 0 that nearly all rows share, the others are more likely errors.
    """
    ordered = shapes.sorted_values(variable, records)
    value, share = shapes.middle_tie(ordered)
    others = ordered[ordered != value]
    if share < 0.5 or (value != 0 and share >= _NEARLY_CONSTANT) or len(others) < least:
        return variable
    if shapes.middle_tie(others)[1] >= 0.5:
        return variable
    return replace(variable, not_applicable=(*variable.not_applicable, value), set_aside=value)


def beyond_logs(roles: Roles, rows: pd.DataFrame, untransformable: Array) -> Roles:
    """The roles with an asinh for each chosen log that values outside the sample fall short of."""

    def widened(variable: Variable, count: int) -> Variable:
        if not (variable.auto and count):
            return variable
        ordered = shapes.sorted_values(variable, rows)
        return replace(variable, transform=_log_like(np.append(0.0, ordered)))

    numeric = tuple(map(widened, roles.numeric, untransformable))
    p = len(roles.variables)
    return replace(roles, variables=numeric[:p], covariates=numeric[p:])


def choose_transforms(roles: Roles, rows: pd.DataFrame, *, ties: bool = True) -> Roles:
    """The roles with dominant `ties` set aside, and then each "auto" transform chosen."""
    least = max(_LEAST_VALUES, len(roles.variables) + len(roles.covariates) + 2)

    def untied(variable: Variable) -> Variable:
        suspect = ties and shapes.may_be_tied(variable, shapes.glance(variable, rows))
        return _without_tie(variable, rows, least) if suspect else variable

    def chosen(variable: Variable) -> Variable:
        if not variable.auto:
            return variable
        ordered = shapes.sorted_values(variable, rows, in_range=False)
        transform = best_transform(ordered)
        amount = transform.name == "asinh" and bool(ordered[0] >= 0)
        return replace(variable, transform=transform, amount=amount)

    return replace(
        roles,
        variables=tuple(chosen(untied(variable)) for variable in roles.variables),
        covariates=tuple(map(chosen, roles.covariates)),
    )
