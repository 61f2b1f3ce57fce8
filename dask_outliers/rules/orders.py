"""Columns of which one never exceeds the other, such as exports and turnover."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from dask_outliers.numerics.arrays import Array

_EXCEPTIONS = 0.015  # the share of rows in which one of two columns may be grossly wrong
_LEAST_ROWS = 15  # next to the limit: so many are not all on one side by chance
_PRESSING = 0.03  # the share of rows that must lie next to the limit
_LOPSIDED = 20  # rows just inside the limit for each one just outside
_MOST_COLUMNS = 100  # as pairs grow by the square


@dataclass(frozen=True)
class Order:
    """Numeric column `lesser` is at most `greater`."""

    lesser: int
    greater: int

    def words(self, names: Sequence[Hashable]) -> str:
        return f"{names[self.lesser]} <= {names[self.greater]}"


def _presses(lesser: Array, greater: Array) -> bool:
    """Whether the ratio runs up to 1 and stops there, as a natural tail would not."""
    ratios = lesser[greater > 0] / greater[greater > 0]
    ratios = ratios[ratios > 0]
    if len(ratios) < _LEAST_ROWS:
        return False
    low, high = np.quantile(ratios, [0.1, 0.9])
    band = (high - low) / 8
    inside = np.count_nonzero((ratios > 1 - band) & (ratios <= 1))
    outside = np.count_nonzero((ratios > 1) & (ratios <= 1 + band))
    beyond = np.mean(ratios > 1)
    enough = inside >= max(_LEAST_ROWS, _PRESSING * len(ratios))
    return bool(enough and _LOPSIDED * outside <= inside and beyond <= _EXCEPTIONS)


def find_orders(amounts: Array, columns: Sequence[int], n_variables: int) -> list[Order]:
    """The evident inequalities among some columns, each with a variable in it."""
    columns = list(columns)[:_MOST_COLUMNS]
    own = amounts[columns]
    orders = []
    for lesser, values in zip(columns, own, strict=True):
        below = (values < own).sum(axis=1)
        above = (values > own).sum(axis=1)
        for place in np.flatnonzero((above <= _EXCEPTIONS * below) & (below >= _LEAST_ROWS)):
            if min(lesser, columns[place]) < n_variables and _presses(values, own[place]):
                orders.append(Order(lesser, columns[place]))
    return orders
