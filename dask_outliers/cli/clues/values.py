"""What a sample shows of a column's values, alone and beside the other columns."""

from __future__ import annotations

from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from dask_outliers.cli.clues.names import CODE, words
from dask_outliers.data.dtypes import holds_numbers, to_floats
from dask_outliers.data.shapes import few_rows
from dask_outliers.numerics.arrays import Array

FEW_VALUES = 10  # the digits of a one-place code
ROWS_PER_VALUE = 5  # below this, few values mean only few rows
MOSTLY = 0.9  # leaves room for gaps and slips in a column of ids or dates
CLOSE = 0.5  # a rank correlation that sizes of one thing reach, and a design seldom gives
_CHANCE = 3.0  # standard errors, which unrelated columns seldom exceed


def observed(column: pd.Series, codes: Collection[float] = ()) -> Array:
    """A numeric column's finite values that are not codes, sorted."""
    values = to_floats(column)
    return np.sort(values[np.isfinite(values) & ~np.isin(values, list(codes))])


def is_whole(column: pd.Series) -> bool:
    """Whether a column holds whole numbers, and no others."""
    return holds_numbers(column) and column.notna().any() and not (observed(column) % 1).any()


def varied(rows: pd.DataFrame) -> list[str]:
    """The columns of numbers that have more values than a code."""
    return [n for n, c in rows.items() if holds_numbers(c) and c.nunique() > FEW_VALUES]


def correlations(rows: pd.DataFrame, name: str, others: Iterable[str]) -> dict[str, float]:
    """The rank correlation of a column with each other one; 0 where chance could explain it."""
    some = rows.take(few_rows(len(rows)))
    own = to_floats(some[name])
    found = {}
    for other in others:
        if other == name:
            continue
        pair = pd.DataFrame({0: own, 1: to_floats(some[other])}).dropna()
        rho = float(pair.corr("spearman").to_numpy()[0, 1])
        found[other] = rho if abs(rho) * np.sqrt(len(pair)) > _CHANCE else 0.0
    return found


def stands_alone(rows: pd.DataFrame, name: str) -> bool:
    """Whether no other column rises and falls closely with this one."""
    return all(abs(rho) < CLOSE for rho in correlations(rows, name, varied(rows)).values())


def described_class(rows: pd.DataFrame, name: str, unit: str | None = None) -> str | None:
    """A column of codes within each of which this column is constant.

    Codes that single out the `unit` of a panel do not count: what is constant there is its own.
    """
    most = len(rows) / ROWS_PER_VALUE
    if unit is not None:
        most = min(most, rows[unit].nunique() - 1)
    for other, codes in rows.items():
        if other != name and CODE.search(words(other)):
            per_class = rows[name].groupby(codes, observed=True).nunique()
            if 1 < len(per_class) <= most and per_class.max() == 1:
                return other
    return None
