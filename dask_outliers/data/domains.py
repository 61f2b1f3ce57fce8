"""What a column could hold, judged from a sample of it that may have errors."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dask_outliers.errors import check_choice
from dask_outliers.numerics.arrays import Array

KINDS = ("measure", "amount", "share", "count", "ordinal", "category")

_STRAY = 0.01  # the share of a column that may be errors beyond a limit, which still counts
_ON_GRAIN = 0.95  # errors that divide leave more decimals, in up to a twentieth of the values
_MOST_DECIMALS = 8  # more are a float's own
_MOST_LEVELS = 12  # the longest usual rating scale, or the months
_ROWS_PER_LEVEL = 5  # below this, few values mean only few rows
_SKIPPED = 2.5  # steps: a scale may lack one level between two others
_END_LEVEL = 0.02  # a scale's top level has this share, where a count thins out
_COUNTS = (20, 100)  # whole numbers with a higher median or 95% point are rounded amounts
_HEAP = 0.08  # the draws of a smooth law miss a smaller heap by little
_ABOVE_NEIGHBOURS = 3.0  # a count that many times its neighbours' is no chance, from 5 rows up


@dataclass(frozen=True)
class Domain:
    """A column's kind, its evident range, and the values that it holds again and again.

    Attributes
    ----------
    step
        The unit of its last decimal place, or 0.
    points
        All the values of an ordinal or a category. Else its zero, its caps and its heaps, or the
        common values of a count.
    """

    kind: str = "measure"
    low: float = -math.inf
    high: float = math.inf
    step: float = 0.0
    points: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, KINDS)
        if not (self.low <= self.high and self.step >= 0) or (self.closed and not self.points):
            raise ValueError("a column's range is empty")

    @property
    def closed(self) -> bool:
        """Whether the points are all that it can hold."""
        return self.kind in ("ordinal", "category")

    @property
    def discrete(self) -> bool:
        return self.closed or self.kind == "count"

    def rounded(self, values: Array) -> Array:
        """With no more decimals than the column has."""
        per_unit = round(1 / self.step) if self.step else 0
        return np.rint(values * per_unit) / per_unit + 0.0 if per_unit else values

    def nearest(self, values: Array) -> Array:
        """The nearest level of an ordinal, or whole count. Other values stay."""
        if not self.closed:
            return np.rint(values) if self.kind == "count" else values
        points = np.array(self.points)
        place = np.searchsorted((points[1:] + points[:-1]) / 2, values)
        return np.where(np.isnan(values), np.nan, points[place])


def grain(values: Array) -> float:
    """The unit of the last decimal place that nearly all the values keep to, or 0."""
    values = values[values != 0]
    # A float32 only nears the decimals that it stands for.
    single = (np.abs(values) < 1e38).all() and (values.astype(np.float32) == values).all()
    precision = 1.2e-7 if single else 1e-14
    for decimals in range(_MOST_DECIMALS + 1 if len(values) else 0):
        scaled = values * 10.0**decimals
        room = precision * np.abs(scaled) * (decimals > 0)
        if np.mean((np.abs(scaled - np.rint(scaled)) <= room) & (room < 0.01)) >= _ON_GRAIN:
            return 10.0**-decimals
    return 0.0


def _never_negative(ordered: Array) -> bool:
    """Wrong signs are few and of any size. True negatives lie just below 0."""
    negative = ordered[ordered < 0]
    positive = ordered[ordered > 0]
    if len(negative) > _STRAY * len(ordered) or not len(positive):
        return not len(negative)
    return len(negative) < 2 or -np.median(negative) > positive[len(positive) // 10]


def _whole_of(ordered: Array, step: float) -> float | None:
    """1 or 100, if the values look like shares of that."""
    if step < 1 and np.mean(ordered > 1) <= _STRAY and ordered[len(ordered) // 2] < 1:
        beyond = np.count_nonzero((ordered > 1) & (ordered <= 1.5))
        return None if beyond > 1 else 1.0
    below = np.count_nonzero((ordered > 90) & (ordered <= 100))
    beyond = np.count_nonzero((ordered > 100) & (ordered <= 110))
    pressed = below >= max(3 * _STRAY * len(ordered), 2 * _ROWS_PER_LEVEL) and beyond <= below / 50
    return 100.0 if pressed and np.mean(ordered > 100) <= _STRAY else None


def _levels(values: Array, counts: Array) -> Array:
    """The distinct values, less the rare ones that lie apart or between."""
    common = counts >= max(2, _STRAY * counts.sum())
    if common.sum() < 2:
        return values
    core = values[common]
    step = np.diff(core).min()
    on_scale = common | (np.abs(values / step - np.rint(values / step)) < 1e-6)
    run = np.cumsum(np.diff(values[on_scale], prepend=-np.inf) > _SKIPPED * step)
    return values[on_scale][np.isin(run, run[common[on_scale]])]


def _is_ordinal(values: Array, counts: Array, step: float) -> bool:
    n = counts.sum()
    own = np.isin(values, _levels(values, counts))
    if not 2 <= own.sum() <= min(_MOST_LEVELS, n / _ROWS_PER_LEVEL):
        return False
    if counts[~own].sum() > 3 * _STRAY * n or np.count_nonzero(counts[own] == 1) > 1:
        return False
    if values[own].tolist() == [0, 1]:
        return bool(own.all() or values[~own].min() > 4)  # else the start of a count
    may_count = step == 1 and values[own][0] in (0, 1)
    thins_out = counts[own][-1] < _END_LEVEL * n or (~own & (counts > 2)).any()
    return not (may_count and thins_out)


def _stands_out(counts: Array) -> Array:
    """The values that far more rows hold than the next few on either side."""
    padded = np.pad(counts.astype(float), 2, constant_values=np.nan)
    neighbours = np.fmax.reduce([padded[:-4], padded[1:-3], padded[3:-1], padded[4:]])
    return (counts >= _ABOVE_NEIGHBOURS * np.nan_to_num(neighbours)) & (counts >= _ROWS_PER_LEVEL)


def _cap(values: Array, counts: Array) -> float | None:
    """A value that many rows sit on, with only a few far errors beyond it."""
    n = counts.sum()
    beyond = n - counts.cumsum()
    found = (
        _stands_out(counts)
        & (counts >= _STRAY * n)
        & (beyond <= np.minimum(counts / 4, _STRAY * n))
    )
    for at in np.flatnonzero(found & (counts < n / 2)):
        reach = (values[at] - values[counts.cumsum() >= n / 2][0]) / 2
        if not ((values > values[at]) & (values <= values[at] + reach)).any():
            return float(values[at])
    return None


def _kind(ordered: Array, values: Array, counts: Array, step: float) -> str:
    if _is_ordinal(values, counts, step):
        return "ordinal"
    if not _never_negative(ordered):
        return "measure"
    if _whole_of(ordered, step):
        return "share"
    positive = ordered[ordered > 0]
    small = len(positive) > 0 and (np.quantile(positive, [0.5, 0.95]) <= _COUNTS).all()
    return "count" if step == 1 and small else "amount"


def domain_of(ordered: Array, kind: str | None = None, codes: tuple[float, ...] = ()) -> Domain:
    """The domain of some sorted values, of the `kind` if that is given. No code is a point."""
    if not len(ordered):
        return Domain()
    values, counts = np.unique(ordered + 0.0, return_counts=True)
    step = grain(ordered)
    told = kind is not None
    kind = kind or _kind(ordered, values, counts, step)
    if kind in ("ordinal", "category"):
        levels = values if told else _levels(values, counts)
        return Domain(kind, float(levels[0]), float(levels[-1]), step, tuple(levels.tolist()))
    low = -math.inf if kind == "measure" else 0.0
    high = math.inf
    if kind == "share":
        high = _whole_of(ordered, step) or (1.0 if np.median(ordered) <= 1 else 100.0)
    n = len(ordered)
    special = _stands_out(counts) & (counts >= _HEAP * n)
    zeros = (values == 0) & (counts >= max(3, _STRAY * n))
    special |= zeros & (_stands_out(counts) | (kind != "measure"))
    if kind == "count":
        step = 1.0
        low = float(ordered[0] >= 1 and np.mean(ordered == 1) >= _HEAP)
        common = counts >= max(_ROWS_PER_LEVEL, _END_LEVEL * n)
        special |= common & (common.sum() <= _MOST_LEVELS) & (counts[common].sum() >= 0.8 * n)
    if (cap := _cap(values, counts)) is not None and low < cap <= high and cap not in codes:
        special |= values == cap
        high = cap
    elif step == 1 and counts[-1] >= max(_ROWS_PER_LEVEL, _END_LEVEL * n) and len(values) > 1:
        high = min(high, float(values[-1]))  # whole numbers that stop without thinning out
    special &= ~np.isin(values, codes)
    return Domain(kind, low, high, step, tuple(values[special].tolist()))
