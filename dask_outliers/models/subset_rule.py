"""The rule of the methods that rest on a subset of least determinant."""

from __future__ import annotations

from dataclasses import dataclass

from dask_outliers.models.rules import ChiSquareRule
from dask_outliers.models.storage import storable
from dask_outliers.numerics.arrays import Array


@storable("subset rule")
@dataclass(frozen=True, eq=False)
class SubsetRule(ChiSquareRule):
    """The chi-square rule, with the log determinant of each group's raw subset as a record."""

    raw_log_det: Array
