"""The evidence that several cells of a row are wrong together."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.mixture import evidence as kinds
from dask_outliers.numerics.mixture.cell_errors import error_densities
from dask_outliers.numerics.mixture.classes import Survey
from dask_outliers.numerics.mixture.evidence import Joint, Rows, log_ramp

#: Conditional scales: a row has a second error, or a swap, only if a cell is this far off.
GROSS = 3.0
_BY_CHANCE = 0.1  # the share of ordinary rows that may have such a cell
_PARTNERS = 12  # cells that the worst one is swapped with, the likeliest first
_SWAP_RAMP = (0.0, 4.5)  # a swap shows once it gains the log density of a cell 3 scales off
_FAR_POINT = 8.0  # spreads from its median: no repair puts a value there
#: The shares of the factors among whole forms in the wrong unit. It is nearly always a thousand.
_FORM_SHARES = {1e3: 0.4, 1e-3: 0.1, 1e2: 0.03, 1e-2: 0.02}
_POWERS = kinds.FACTORS[: kinds.N_POWERS]
_SAME_POWER = 0.1  # the share of errors in two cells that are one power of ten in both
_LEAST_GAIN = 4.0  # in squared spreads: a rescaling is tried if it draws its cells in by so much
_ROW_SCALE = 3.0  # spreads: the scale of a row that has nothing to do with the file
_REMOTE = 4.0  # normal deviates: such a row shows only beyond a tail of 3e-5
_SHOWING = 0.75  # the log density that it loses for each unit of squared distance short of that


class _Repairs(NamedTuple):
    """Rows, their (variables, m) values with an error of one kind undone, and its log prior."""

    row: Array
    kind: Array
    new: Array
    prior: Array
    factor: Array


def gross_bar(n_variables: int) -> float:
    """`GROSS`, or more among so many cells that most rows would have one as far off by chance."""
    return max(GROSS, float(-special.ndtri(_BY_CHANCE / 2 / n_variables)))


def _pairs(rows: Rows, row: Array, top: Array, base: Array, forms: Array) -> Joint:
    """The worst cell is wrong, and so is the one that is worst without it."""
    k = rows.coding.n_trusted
    classes = rows.classes
    away = rows.away(classes.survey(rows.without(row, k + top), cells=True))
    kept = away.max(axis=1, initial=0) > gross_bar(away.shape[1])
    row = row[kept]
    top = top[kept]
    away = away[kept]
    second = away.argmax(axis=1)
    again = rows.away(classes.survey(rows.without(row, k + second), cells=True))
    others = rows.without(row, k + top, k + second)
    ratio = classes.survey(others).log_density - base[row]
    each = np.arange(len(row))
    cells = np.zeros(away.shape, bool)
    for variable, shown in ((top, again), (second, away)) if len(row) else ():
        densities = error_densities(rows, row, k + variable, others, shown[each, variable])
        ratio += special.logsumexp(densities + np.log(forms), axis=1)
        cells[each, variable] = True
    return Joint.of(row, kinds.PAIR, ratio, cells)


def _plausible(rows: Rows, values: Array) -> Array:
    """Of (variables, m) values, those of open columns that lie about where the fit's did."""
    k = rows.coding.n_trusted
    low, high = rows.coding.surroundings[:, k:, None]
    found = (values > low) & (values < high)
    for j, margin in enumerate(rows.coding.margins[k:]):
        for point in margin.points if margin.open else ():
            found[j] |= values[j] == point
    return found


def _swaps(rows: Rows, row: Array, top: Array) -> _Repairs:
    """The worst cell and another change places."""
    k = rows.coding.n_trusted
    own = rows.values[k:, row]
    worst = own[top, np.arange(len(row))]
    fits = _plausible(rows, np.broadcast_to(worst, own.shape)) & (own != worst)
    off = np.abs(rows.by_column("point", k + top, own.T))
    off = np.where(fits.T & (off < _FAR_POINT), off, np.inf)
    bar = np.sort(off, axis=1)[:, min(_PARTNERS, len(own)) - 1, None]
    i, partner = np.nonzero((off <= bar) & (off < np.inf))
    new = own[:, i]
    new[top[i], np.arange(len(i))] = own[partner, i]
    new[partner, np.arange(len(i))] = worst[i]
    return _Repairs(row[i], np.full(len(i), kinds.SWAP), new, *np.zeros((2, len(i))))


def _scalable(rows: Rows, values: Array) -> Array:
    """Of (variables, m) values, those that a factor would change."""
    margins = rows.coding.margins[rows.coding.n_trusted :]
    return (np.abs(values) > 0) & np.array([margin.open for margin in margins])[:, None]


def _sets(factor: float, able: Array, gain: Array) -> Iterator[tuple[int, float, Array]]:
    """Of the cells that are `able` to take a factor, some sets with their kind and prior share."""
    needy = gain > 0
    order = np.argsort(np.where(able, -gain, np.inf), axis=0, kind="stable")
    rank = np.empty_like(order)
    rank[order, np.arange(order.shape[1])] = np.arange(len(order))[:, None]
    yield kinds.PAIR, _SAME_POWER / len(_POWERS), needy & (rank < 2)
    if share := _FORM_SHARES.get(factor):
        but_one = able.sum(axis=0) - 1
        for cells in (able, able & (rank < but_one), needy & (needy.sum(axis=0) < but_one)):
            yield kinds.FORM, share, cells


def _rescalings(rows: Rows, row: Array) -> Iterator[_Repairs]:
    """One factor in many cells: all that can take it, all but one, or those that need it."""
    k = rows.coding.n_trusted
    own = rows.values[k:].take(row, axis=1)
    present = _scalable(rows, own)
    before = rows.coding.points(own, k) ** 2
    for factor in _POWERS:
        scaled = own / factor
        able = _plausible(rows, scaled) & present
        gain = np.where(able, before - rows.coding.points(scaled, k) ** 2, 0)
        some = np.flatnonzero(
            (np.maximum(gain, 0).sum(axis=0) > _LEAST_GAIN) & (able.sum(axis=0) > 1)
        )
        able, gain = able[:, some], gain[:, some]
        for kind, share, cells in _sets(factor, able, gain):
            size = cells.sum(axis=0)
            i = np.flatnonzero((size > 1) & ((cells * gain).sum(axis=0) > _LEAST_GAIN))
            prior = np.log(share) - size[i] * np.log(factor)
            new = np.where(cells[:, i], scaled[:, some[i]], own[:, some[i]])
            yield _Repairs(row[some[i]], np.full(len(i), kind), new, prior, np.full(len(i), factor))


def _repaired(rows: Rows, base: Array, repairs: list[_Repairs]) -> Joint:
    coding = rows.coding
    row, kind, new, prior, factor = (np.concatenate(x, axis=-1) for x in zip(*repairs, strict=True))
    old = rows.values.take(row, axis=1)
    values = np.vstack([old[: coding.n_trusted], new])
    coded, log_slope = coding.code_with_slope(values, rows.coded.groups[row])
    gain = rows.classes.survey(coded).log_density + log_slope
    gain -= (base + coding.code_with_slope(rows.values, rows.coded.groups)[1])[row]
    shown = np.where(kind == kinds.SWAP, log_ramp(gain, *_SWAP_RAMP), 0)
    changed = (new != old[coding.n_trusted :]) & ~np.isnan(new)
    spared = _scalable(rows, new) & ~changed & (kind == kinds.FORM)
    return Joint(row, kind, gain + prior + shown, changed.T, spared.T, factor)


def _whole_rows(rows: Rows, row: Array, survey: Survey, q: Array) -> Joint:
    """The `q` continuous variables of a row come from a wide Cauchy without correlations."""
    coding = rows.coding
    blank = rows.coded.take(row)
    stretch = np.log1p(np.nansum(blank.points[:, coding.own_points] ** 2, axis=1) / _ROW_SCALE**2)
    wide = special.gammaln((1 + q) / 2) - (1 + q) / 2 * (np.log(np.pi) + stretch)
    wide -= q * np.log(_ROW_SCALE)
    blank.points[:, coding.own_points] = np.nan
    ratio = wide + rows.classes.survey(blank).log_density - survey.log_density[row]
    remote = q * (1 - 2 / (9 * q) + _REMOTE * np.sqrt(2 / (9 * q))) ** 3  # Wilson and Hilferty
    ratio += _SHOWING * np.minimum(survey.distance2[row] - remote, 0)
    cells = np.zeros((len(row), len(coding.margins) - coding.n_trusted), bool)
    return Joint.of(row, kinds.ROW, ratio, cells)


def is_far(distance2: Array, degrees: Array) -> Array:
    """The rows that lie `GROSS` standard deviations of a chi-square beyond its mean."""
    return (distance2 > degrees + GROSS * np.sqrt(2 * degrees)) & (degrees > 0)


def joint_errors(rows: Rows, survey: Survey, away: Array, degrees: Array, forms: Array) -> Joint:
    """`forms` are the shares of the forms of an error in one cell."""
    base = survey.log_density
    gross = np.flatnonzero(away.max(axis=1) > gross_bar(away.shape[1]))
    top = away[gross].argmax(axis=1)
    far = np.flatnonzero(is_far(survey.distance2, degrees))
    repairs = [_swaps(rows, gross, top), *_rescalings(rows, np.union1d(far, gross))]
    others = [_pairs(rows, gross, top, base, forms), _whole_rows(rows, far, survey, degrees[far])]
    return kinds.joined(_repaired(rows, base, repairs), others)
