"""What a sample shows of one column: its skew, its ties and its codes, whatever its errors."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd

from dask_outliers.data.dtypes import matches, to_floats
from dask_outliers.data.roles import Roles, Variable
from dask_outliers.data.transforms import Transform
from dask_outliers.numerics.arrays import HUGE, Array

_GLANCE_ROWS = 1024
_GROSS = 3.0  # robust standard deviations
_NOISE = 2.5  # standard errors of the skew, each 1 / sqrt(n) for a normal column
_CODE = re.compile(r"-?(9+[6-9](\.9+)?|88+|77+)|-[1-9]")
_CODE_SHARE, _CODE_ROWS = 0.005, 3


def words(name: Hashable) -> str:
    """A column's name in lower case, with a space between its words."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return re.sub(r"[^\w%]+|_+", " ", spaced).lower().strip()


def is_code(value: float) -> bool:
    """Whether a number is one of those that commonly stand for no answer."""
    return bool(_CODE.fullmatch(f"{value:.15g}"))


def weighed(records: pd.DataFrame, roles: Roles) -> pd.DataFrame:
    """The rows that have a say in the fit."""
    if roles.weights is None:
        return records
    positive = to_floats(records[roles.weights]) > 0
    return records if positive.all() else records[positive]


@lru_cache(maxsize=4)
def few_rows(n: int) -> Array:
    """Positions of few enough rows to look at in every fit, spread without a period."""
    if n <= _GLANCE_ROWS:
        return np.arange(n)
    return np.sort((np.arange(_GLANCE_ROWS) * (np.sqrt(5) - 1) / 2 % 1 * n).astype(int))


def glance(variable: Variable, records: pd.DataFrame) -> Array:
    """The sorted values in a few rows that are neither codes nor absurd."""
    column = records[variable.name]
    values = variable.floats(column)[few_rows(len(column))]
    if codes := (*variable.missing_values, *variable.not_applicable):
        values = values[~matches(values, codes, column.dtype)]
    return np.sort(values[np.abs(values) < HUGE])


def may_be_tied(variable: Variable, glanced: Array) -> bool:
    """Whether a glance leaves it possible that half of the modelled values are the same."""
    return middle_tie(glanced[glanced.searchsorted(variable.transform.floor, "right") :])[1] > 0.35


def sorted_values(variable: Variable, records: pd.DataFrame, *, in_range: bool = True) -> Array:
    """The values that are neither codes nor absurd; by default only those the transform takes."""
    values = (variable if in_range else replace(variable, transform=Transform())).read(records)[0]
    return np.sort(values[np.abs(values) < HUGE])


def quantiles(ordered: Array, *levels: float) -> Array:
    """Quantiles of sorted values, each of them one of the values."""
    return ordered[[round(level * (len(ordered) - 1)) for level in levels]]


def middle_tie(ordered: Array) -> tuple[float, float]:
    """The median and the share of the values equal to it. Any value that most share is that one."""
    if not len(ordered):
        return np.nan, 0.0
    value = ordered[len(ordered) // 2]
    return float(value) + 0.0, np.count_nonzero(ordered == value) / len(ordered)


def skew(ordered: Array) -> float:
    """Kelly's skewness, from -1 to 1: how far the median is from halfway between the deciles."""
    low, median, high = quantiles(ordered, 0.1, 0.5, 0.9)
    return float((high + low - 2 * median) / (high - low)) if high > low else 0.0


def skew_noise(n: int) -> float:
    """The skew that a symmetric column of n values seldom exceeds."""
    return _NOISE / np.sqrt(n)


def bulk(ordered: Array, transform: Transform) -> Array:
    """The values, less those that are far out even after the transform."""
    moved = ordered.copy()
    transform.apply(moved)
    for reach in (0.5, 0.68):  # the first trim withstands more errors, the second is steadier
        deviation = np.abs(moved - moved[len(moved) // 2])
        rank = int(reach * len(moved))
        spread = np.partition(deviation, rank)[rank] / (0.6745 if reach == 0.5 else 1)
        if spread > 0:
            near = deviation <= _GROSS * spread
            ordered, moved = ordered[near], moved[near]
    return ordered


def suspicious_codes(ordered: Array) -> list[float]:
    """Values such as -99 and 9999 that many rows share, and that lie apart from the rest."""
    lag = max(_CODE_ROWS, int(_CODE_SHARE * len(ordered))) - 1
    shared = sorted(set(ordered[lag:][ordered[lag:] == ordered[:-lag]].tolist()))
    codes = [value for value in shared if is_code(value)]
    if codes and {-2, -1} <= set(shared) and ((ordered >= 0) & (ordered < 5)).any():
        codes = [code for code in codes if abs(code) > 9]  # small numbers that run on through 0
    if not codes or not len(rest := ordered[~np.isin(ordered, codes)]):
        return []
    low, high = quantiles(rest, 0.02, 0.98)
    return [
        code
        for code in codes
        if max(low - code, code - high) > high - low > 0
        or (code < 0 <= rest[0] and code < -1)
        or (code == -1 and rest[0] > 0)
    ]
