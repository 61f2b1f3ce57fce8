"""Whether a file has one row for each unit and period, judged from the pairs in a sample.

Two rows of one unit never share a period, while two rows that merely share a value often do. The
test needs only some such pairs, so it holds in a sample of a far larger file, in any order.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd
from pandas.api import types

from dask_outliers.cli.clues import identifiers, times
from dask_outliers.cli.clues.values import MOSTLY, is_whole
from dask_outliers.data.dtypes import holds_numbers

_LEAST_UNITS = 5  # fewer are classes, such as the sexes, or a few series side by side
_LEAST_RETURNS = 0.2  # other rows of a row's unit, on average; a few repeats are mere duplicates
_EVIDENCE = 10.0  # clashes that chance would give; it gives none in one file of 20,000
_FILLED = 0.5  # of the periods, for a unit; members of a household fill few years of birth
_APART = 1 / 3  # of a unit's pairs of rows; with two periods, half or more lie in different ones
_MOST_TOGETHER = 12  # rows of a unit in one period, as of months in a year; more make it a class
_DUPLICATES = 0.05  # of the clashes that chance would give: so few are slips in a panel


@dataclass(frozen=True)
class Panel:
    """A unit and a period. `clashes` counts the pairs of rows in the sample that share both."""

    unit: str
    period: str
    clashes: int


def _pairs(rows: pd.DataFrame, names: Sequence[str]) -> int:
    """The number of pairs of rows that agree in some columns."""
    sizes = rows.groupby(list(names), observed=True, sort=False).size().to_numpy(float)
    return int((sizes * (sizes - 1)).sum() / 2)


def _sampled(rows: pd.DataFrame) -> float:
    """The share of the file's rows that the sample holds."""
    return min(len(rows) / (rows.index.max() + 1), 1.0)


def _returns(rows: pd.DataFrame, pairs: int) -> float:
    """How many other rows of the whole file a row is paired with, on average."""
    return 2 * pairs / (len(rows) * _sampled(rows))


def too_thin(rows: pd.DataFrame) -> bool:
    """Whether the sample could miss every pair of a panel of two periods."""
    return _sampled(rows) < 1 and len(rows) * _sampled(rows) / 2 < _EVIDENCE


def _may_be_unit(column: pd.Series) -> bool:
    if column.count() < MOSTLY * len(column) or column.is_unique:
        return False
    labelled = types.is_string_dtype(column.dropna()) or column.dtype == "category"
    if not (labelled or is_whole(column)) or column.nunique() < _LEAST_UNITS:
        return False
    return identifiers.named_like_id(str(column.name)) or not times.may_be_period(column)


def _units(rows: pd.DataFrame, free: Sequence[str]) -> list[str]:
    """The columns that could name a unit, the likeliest first."""
    return sorted(
        (name for name in free if _may_be_unit(rows[name])),
        key=lambda name: (
            not identifiers.named_like_id(name),
            not identifiers.named_like_unit(name),
            holds_numbers(rows[name]) and not rows[name].is_monotonic_increasing,
        ),
    )


def periods(rows: pd.DataFrame, free: Sequence[str]) -> list[str]:
    """The columns that could be the period, the likeliest first."""
    full = [name for name in free if rows[name].count() >= MOSTLY * len(rows)]
    found = [name for name in full if times.may_be_period(rows[name])]
    repeated = [name for name in found if 1 < rows[name].nunique() <= len(rows) / 2]
    return sorted(repeated, key=lambda name: not times.named_like_period(name))


def _judged(rows: pd.DataFrame, unit: str, period: str, *, told: bool) -> Panel | None:
    """The panel that two columns make, if they do. The user may have `told` the period."""
    pairs = _pairs(rows, [unit])
    returns = _returns(rows, pairs)
    if not pairs or returns < _LEAST_RETURNS:
        return None
    same = float((rows[period].value_counts(normalize=True) ** 2).sum())
    clashes = _pairs(rows, [unit, period])
    if clashes > _DUPLICATES * pairs * same:
        return None
    sure_unit = identifiers.named_like_unit(unit)
    if not sure_unit and pairs * same < _EVIDENCE:
        return None
    sure_period = told or times.named_like_period(period)
    if not (sure_unit and sure_period) and (returns + 1) * same < _FILLED / (1 + sure_period):
        return None
    return Panel(unit, period, clashes)


def find_panel(
    rows: pd.DataFrame, free: Sequence[str], unit: str | None, period: str | None
) -> Panel | None:
    """The likeliest panel among the `free` columns, with any `unit` or `period` that is given."""
    whens = [period] if period else periods(rows, free)
    whos = [unit] if unit else _units(rows, free) if whens else []
    judged = (
        _judged(rows, who, when, told=bool(period)) for when in whens for who in whos if who != when
    )
    return min(filter(None, judged), key=lambda panel: panel.clashes > 0, default=None)


def returning_id(rows: pd.DataFrame, free: Sequence[str], period: str) -> str | None:
    """A column named like an id whose values recur in other periods, if not once in each."""
    for name in filter(identifiers.named_like_id, _units(rows, free)):
        pairs = _pairs(rows, [name])
        together = _pairs(rows, [name, period])
        apart = pairs - together
        recurs = apart >= _APART * pairs and _returns(rows, apart) >= _LEAST_RETURNS
        if name != period and recurs and _returns(rows, together) < _MOST_TOGETHER:
            return name
    return None
