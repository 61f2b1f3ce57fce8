"""The columns that rules read, as plain numbers or as codes of labels."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from dask_outliers.data.dtypes import holds_numbers, places_per_unit, precision, to_floats
from dask_outliers.data.labels import Label, factorize
from dask_outliers.numerics.arrays import Array


class Numbers(NamedTuple):
    """Values with NaN for a blank, and what their dtype means for them.

    `precision` is the relative error of a sum of such values. `per_unit` is how many of them lie
    in one unit, such as 1 for integers, or 0 for floats.
    """

    values: Array
    precision: float
    per_unit: float


class Labels(NamedTuple):
    """Each row's place among the `labels`, or -1 for a blank."""

    values: Array
    labels: tuple[Label, ...]


Table: TypeAlias = Mapping[Hashable, Numbers | Labels]


def _is_blank(column: pd.Series) -> bool:
    """Whether it has no value. Its dtype then says nothing: it may be meant for text."""
    return bool(column.iloc[:1].isna().all() and column.isna().all())


def read_column(column: pd.Series, values: Array | None = None) -> Numbers | Labels:
    """A column, with other `values` if its codes have been taken out of them."""
    if values is None and (not holds_numbers(column) or _is_blank(column)):
        codes, keys = factorize(column.to_frame(0), [0])
        return Labels(codes, tuple(key[0] for key in keys))
    values = to_floats(column) if values is None else values
    return Numbers(values, precision(column.dtype), places_per_unit(column.dtype))


def without_rows(column: pd.Series) -> Numbers | Labels:
    """Only the type of a column. That of a lazy frame's, which shows no rows, is its dtype's."""
    numbers = holds_numbers(column) and not (len(column) and _is_blank(column))
    return read_column(column.iloc[:0], np.empty(0) if numbers else None)


def take(table: Table, rows: Array) -> Table:
    return {name: own._replace(values=own.values[rows]) for name, own in table.items()}
