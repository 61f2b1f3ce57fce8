"""What a unit's other periods say of each of its values, though some of them may be wrong.

Every function takes one variable, whose rows are sorted by unit and then by period.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.mixture.margins import best_bend

#: The weights of the latest value that are tried: from a random walk to noise about a level.
GAINS = (1.0, 0.7, 0.5, 0.3)
_LEAST_UNITS = 8  # the median step of fewer follows their own errors
_GROSS = 3.5  # spreads of a step; ordinary steps have long tails
LEAST_GROSS = 1e-9  # in a column that never changes, any change is gross


class Expectation(NamedTuple):
    """For each row: the level of its unit in the other periods, or NaN.

    `sure` says that a second value agrees with that, and `nearest` is a row that it rests on.
    """

    level: Array
    sure: Array
    nearest: Array


def bent(values: Array, bend: float) -> Array:
    """Values on a scale that is a log far from 0, or as they are if `bend` is infinite."""
    return values if bend == np.inf else np.arcsinh(values / bend)


def unbent(points: Array, bend: float) -> Array:
    return points if bend == np.inf else bend * np.sinh(np.clip(points, -200, 200))


def _lagged(units: Array, values: Array, lag: int) -> Array:
    """The value of the same unit so many rows earlier, or later if `lag` is negative; else NaN."""
    if lag < 0:
        return _lagged(units[::-1], values[::-1], -lag)[::-1]
    found = np.full(len(values), np.nan)
    found[lag:] = np.where(units[lag:] == units[:-lag], values[:-lag], np.nan)
    return found


def shifts(units: Array, periods: Array, values: Array, n_periods: int) -> Array:
    """The median step into each period from the one before, or NaN where too few units show it."""
    steps = values - _lagged(units, values, 1)
    adjacent = periods - _lagged(units, periods, 1) == 1
    order = np.lexsort((steps[adjacent], periods[adjacent]))
    ordered = np.append(steps[adjacent][order], np.nan)
    counts = np.bincount(periods[adjacent], minlength=n_periods)
    starts = counts.cumsum() - counts
    medians = (ordered[starts + (counts - 1) // 2] + ordered[starts + counts // 2]) / 2
    return np.where(counts >= _LEAST_UNITS, medians, np.nan)


def _gross_step(units: Array, values: Array) -> float:
    """The size from which a step is more like an error than a change."""
    steps = np.abs(values - _lagged(units, values, 1))
    median, upper = np.nanquantile(steps, [0.5, 0.8])
    return float(max(_GROSS * max(median / 0.6745, upper / 1.2816), LEAST_GROSS))


def _spikes(units: Array, values: Array, gross: float) -> Array:
    """The values that stand apart from two neighbours which agree with each other."""
    earlier = _lagged(units, values, 1)
    later = _lagged(units, values, -1)
    one = np.where(np.isnan(earlier), _lagged(units, values, -2), earlier)
    other = np.where(np.isnan(later), _lagged(units, values, 2), later)
    away = np.minimum(np.abs(values - one), np.abs(values - other))
    return (away > gross) & (np.abs(one - other) < away / 2)


def _smoothed(units: Array, values: Array, gain: float, gross: float) -> tuple[Array, Array]:
    """Each unit's level up to each row, and whether it rests on more than that row.

    It starts afresh at a gross step.
    """
    steady = np.abs(values - _lagged(units, values, 1)) <= gross
    rows = np.arange(len(values))
    age = rows - np.maximum.accumulate(np.where(steady, 0, rows))
    levels = values.copy()
    order = np.argsort(age, kind="stable")
    for turn, at in enumerate(np.split(order, np.bincount(age).cumsum()[:-1])[1:], 2):
        levels[at] += (1 - max(gain, 1 / turn)) * (levels[at - 1] - values[at])
    return levels, steady


def _earlier(
    units: Array, values: Array, usable: Array, gain: float, gross: float
) -> tuple[Array, Array, Array]:
    """Of the `usable` rows before each row: their level, whether it is steady, and the last."""
    rows = np.flatnonzero(usable)
    levels, steady = _smoothed(units[rows], values[rows], gain, gross)
    place = np.cumsum(usable) - usable - 1
    last = np.append(rows, 0)[place]
    own = (place >= 0) & (units[last] == units)
    level = np.where(own, np.append(levels, 0)[place], np.nan)
    return level, own & np.append(steady, False)[place], last


def _best_gain(units: Array, values: Array, gross: float) -> float:
    """The gain under which the earlier periods foretell a value best."""

    def loss(gain: float) -> float:
        level = _earlier(units, values, np.ones(len(values), bool), gain, gross)[0]
        return round(float(np.nansum(np.minimum(np.abs(values - level), gross))), 9)

    return min(GAINS, key=loss)


def _levelled(units: Array, periods: Array, points: Array) -> tuple[Array, float]:
    """The points less the shifts that all units share, and the usual shift."""
    found = np.nan_to_num(shifts(units, periods, points, periods.max() + 1))
    return points - found.cumsum()[periods], float(np.median(found[periods.min() + 1 :]))


def fitted(
    units: Array, periods: Array, values: Array, step: float
) -> tuple[float, float, float, float]:
    """The bend, gain, gross step and drift of a `Trend`, from values rounded to `step`."""

    def loss(bend: float) -> float:
        """Of the steps under a Cauchy law, on the user's scale."""
        points = _levelled(units, periods, bent(values, bend))[0]
        steps = np.abs(points - _lagged(units, points, 1))
        seen = ~np.isnan(steps)
        widths = np.ones(seen.sum()) if bend == np.inf else np.hypot(values[seen], bend)
        scale = max(np.median(steps[seen]), np.median(step / widths) / 2, LEAST_GROSS)
        return round(np.mean(np.log(scale * widths) + np.log1p((steps[seen] / scale) ** 2)), 6)

    size = np.abs(values[values != 0])
    logs = [float(np.quantile(size, 0.1))] if len(size) else []
    bend = min([best_bend(np.sort(values), step), *logs, np.inf], key=loss)
    points, drift = _levelled(units, periods, bent(values, bend))
    gross = _gross_step(units, points)
    return bend, _best_gain(units, points, gross), gross, drift


def expectation(units: Array, values: Array, gain: float, gross: float) -> Expectation:
    """Of values that have been bent and levelled, and that may be NaN.

    A value that agrees with one side is not held against the other: that side is wrong, or the
    unit has changed for good.
    """
    usable = ~np.isnan(values)
    usable[usable] = ~_spikes(units[usable], values[usable], gross)
    before, steady, last = _earlier(units, values, usable, gain, gross)
    after, lasting, first = (
        found[::-1] for found in _earlier(units[::-1], values[::-1], usable[::-1], gain, gross)
    )
    behind = np.abs(values - before)
    ahead = np.abs(values - after)
    before[(behind > gross) & (ahead < np.minimum(behind / 2, gross))] = np.nan
    after[(ahead > gross) & (behind < np.minimum(ahead / 2, gross))] = np.nan
    sure = (np.abs(before - after) <= gross) | (np.fmin(behind, ahead) <= gross)
    sure |= (steady | np.isnan(before)) & (lasting | np.isnan(after))
    level = np.fmin(before, after) / 2 + np.fmax(before, after) / 2
    return Expectation(level, sure, np.where(np.isnan(before), len(values) - 1 - first, last))
