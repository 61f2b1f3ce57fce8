"""Why a row is wrong: a slip with an exact repair, where one beats the plain prediction."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dask_outliers.data.cells import Cells
from dask_outliers.data.ranges import Range
from dask_outliers.editing.slips import Doubted, Repairs, candidates, undoing
from dask_outliers.editing.suspects import Suspects
from dask_outliers.model.model import Model
from dask_outliers.model.predictors import Predictor
from dask_outliers.numerics.arrays import HUGE, Array, hidden, ratio
from dask_outliers.numerics.evidence import noise_log_density
from dask_outliers.numerics.slips import PLAIN, SWAP

#: A slip is offered when it is this many times as likely as all other explanations together,
_ODDS = 4.0
#: and the repaired row has at least this p-value under the heavy-tailed density.
_ORDINARY = 0.005
#: The prior odds of noise in a given cell, and in a further cell of the row: errors cluster.
_FIRST_ERROR = 0.005
_FURTHER_ERROR = 0.02
_FORM_REACH = 3.0  # standard deviations from the centre, for a rescaled form's root mean square
_MOST_SLIPS = 4  # in a row; so many candidates would explain more by chance
_CHUNK_CELLS = 1 << 18  # bounds the memory that the candidates take


class _Rows(NamedTuple):
    """Rows on the model's scale, their cells that may change on the user's, and the doubts."""

    values: Array
    groups: Array
    written: Array
    suspect: Array
    rival: Array


def _by_variable(limits: list[Range], values: Array) -> Array:
    return np.array([x.transform.invert(row) for x, row in zip(limits, values, strict=True)])


def _noise(
    rows: _Rows, predictor: Predictor, limits: list[Range], log_slope: Array, center: Array
) -> Array:
    """For each suspect cell, the log of the odds and density of its being noise; 0 for others."""
    estimate = predictor.estimate
    k = estimate.n_covariates
    density = noise_log_density(
        np.nan_to_num(rows.written),
        _by_variable(limits, center),
        np.nan_to_num(rows.values[k:] - center),
        estimate.residual_spread[rows.groups].T,
        log_slope,
    )
    return np.where(rows.suspect, density + np.log(_FURTHER_ERROR), 0.0)


def _applied(rows: _Rows, repairs: Repairs, limits: list[Range]) -> Array:
    """The repaired rows on the model's scale."""
    values = rows.values.take(repairs.row, axis=1)
    for j, limit in enumerate(limits):
        at = np.flatnonzero(~np.isnan(repairs.new[j]))
        values[j - len(limits), at] = limit.read(repairs.new[j, at])
    return values


def _log_weights(repairs: Repairs, limits: list[Range], log_slope: Array) -> Array:
    """Of each repair's odds and Jacobian."""
    weight = np.log(repairs.odds)
    for j, limit in enumerate(limits):
        at = np.flatnonzero(~np.isnan(repairs.new[j]))
        weight[at] += limit.log_slope(repairs.new[j, at]) - log_slope[j, repairs.row[at]]
        weight[at] += np.log(repairs.factor[at])
    return weight


def _ordinary(
    rows: _Rows,
    predictor: Predictor,
    limits: list[Range],
    repairs: Repairs,
    values: Array,
    p_value: Array,
) -> Array:
    """The repairs that leave a row like any other.

    A rescaled form keeps its ratios, so its p-value says little. Its size must be ordinary too.
    """
    center, spread = predictor.usual(rows.values[:, repairs.row], rows.groups[repairs.row], limits)
    changed = ~np.isnan(repairs.new)
    away = ratio(values[predictor.estimate.n_covariates :] - center, spread)
    outsized = np.where(changed, away**2 - _FORM_REACH**2, 0).sum(axis=0) > 0
    outsized &= (changed.sum(axis=0) > 1) & (repairs.kind != SWAP)
    return (p_value >= _ORDINARY) & ~outsized


def _sure_slips(
    rows: _Rows, model: Model, limits: list[Range], cells: Array, power: Array
) -> tuple[Repairs, Array, Array]:
    """As `_best_slips`, where the detector is sure of one that leaves no suspect."""
    repairs = undoing(rows.written, cells & ~(rows.suspect & ~cells).any(axis=0), power, limits)
    values = _applied(rows, repairs, limits)
    p_value = model.predicting.log_density(values, rows.groups[repairs.row], limits)[1].of()
    won = np.flatnonzero(_ordinary(rows, model.predicting, limits, repairs, values, p_value))
    return repairs.take(won), values[:, won], np.zeros((len(limits), len(won)), bool)


def _winners(repairs: Repairs, left: Array, score: Array, no_slip: Array) -> Array:
    """Each row's best repair, if it beats the rest clearly.

    A repair that is part of the best one supports it. Two that each leave the other's cells in
    doubt may both be right, and do not compete.
    """
    row = repairs.row
    changed = ~np.isnan(repairs.new)
    order = np.lexsort((-np.round(score, 9), row))
    found, start, place = np.unique(row[order], return_index=True, return_inverse=True)
    best = order[start]
    leader = np.empty_like(row)
    leader[order] = best[place]
    agrees = (~changed | (repairs.new == repairs.new[:, leader])).all(axis=0)
    competes = ~agrees & ((changed & ~left[:, leader]) | (changed[:, leader] & ~left)).any(axis=0)
    share = np.exp(score - score[leader])
    support, against = (np.bincount(row, share * side)[found] for side in (agrees, competes))
    return best[support > _ODDS * (against + np.exp(np.minimum(no_slip[found] - score[best], 50)))]


def _best_slips(
    rows: _Rows, model: Model, limits: list[Range], first: bool
) -> tuple[Repairs, Array, Array]:
    """The winning repair of the rows that have one, the repaired rows, and their suspects left."""
    groups = rows.groups
    predictor = model.predicting
    low, middle, high = predictor.repairable(rows.values, groups, limits, rows.suspect, rows.rival)
    doubted = Doubted(rows.written, low, high, rows.suspect, rows.rival)
    repairs = candidates(doubted, limits, model.detector.slip_odds())
    log_slope = np.array([x.log_slope(row) for x, row in zip(limits, rows.written, strict=True)])
    noise = _noise(rows, predictor, limits, log_slope, middle)
    values = _applied(rows, repairs, limits)
    weight = _log_weights(repairs, limits, log_slope)

    # Each repair is tried as the row's only error, and with noise in the suspects it leaves.
    row = repairs.row
    left = rows.suspect[:, repairs.row] & np.isnan(repairs.new)
    alone, tails = predictor.log_density(values, groups[row], limits)
    more = np.flatnonzero(left.any(axis=0))
    with_noise = np.full(len(row), -np.inf)
    rest = hidden(values[:, more], left[:, more])
    density, tails_of_rest = predictor.log_density(rest, groups[row[more]], limits)
    with_noise[more] = density + (noise[:, row[more]] * left[:, more]).sum(axis=0)
    left &= with_noise > alone
    for own, other in zip(tails, tails_of_rest, strict=True):
        own[more] = np.where(with_noise[more] > alone[more], other, own[more])
    score = weight + np.log(_FURTHER_ERROR) + np.logaddexp(alone, with_noise)

    extreme = predictor.log_density(rows.values, groups, limits)[0]
    extreme += np.log(_FURTHER_ERROR / _FIRST_ERROR) * first
    plain = predictor.log_density(hidden(rows.values, rows.suspect), groups, limits)[0]
    no_slip = np.logaddexp(extreme, plain + noise.sum(axis=0))

    best = _winners(repairs, left, score, no_slip)
    won = best[
        _ordinary(rows, predictor, limits, repairs.take(best), values[:, best], tails.of(best))
    ]
    return repairs.take(won), values[:, won], left[:, won]


def _ranks(old: Array, named: Array) -> Array:
    """Ranks for the cells that are named, in their old order and with new ones last."""
    key = np.where(named, np.where(old > 0, old, len(old) + 1), len(old) + 2)
    return (np.argsort(np.argsort(key, axis=0, kind="stable"), axis=0) + 1) * named


def explain(model: Model, cells: Cells, limits: list[Range], leads: Array | None) -> Suspects:
    """Find the suspect cells of outlying rows, and then their slips, one in each row at a time.

    A slip can clear a suspect, and name a cell that was none.
    """
    values = cells.values.copy()
    written = cells.amounts[model.layout.modelled]
    written[[limit.domain.kind == "category" for limit in limits]] = np.nan
    written[np.isnan(values[len(values) - len(limits) :]) | (np.abs(written) >= HUGE)] = np.nan
    for row, limit in zip(written, limits, strict=True):
        row[:] = limit.typed(row)
    rank = np.zeros(written.shape, np.int64)
    rival = np.full(len(cells), -1)
    if len(cells):
        rank, rival = model.detector.suspect_cells(model, values, cells.groups, leads)
    variables = np.arange(len(limits))[:, None]
    rows = _Rows(values, cells.groups, written, rank > 0, rival == variables)
    exact = np.full(written.shape, np.nan)
    factor = np.ones(written.shape)
    kind = np.full(written.shape, PLAIN)
    partner = np.full(written.shape, -1)

    size = max(_CHUNK_CELLS // max(len(values), 1) ** 2, 1)
    going = np.array(rows.suspect.any(axis=0))

    def record(at: Array, repairs: Repairs, repaired: Array, left: Array) -> None:
        at = at[repairs.row]
        values[:, at] = repaired
        rows.suspect[:, at] = left
        rows.rival[:, at] = False
        going[at] = left.any(axis=0)
        changed = ~np.isnan(repairs.new)
        j, i = np.nonzero(changed)
        written[j, at[i]] = np.nan
        exact[j, at[i]] = repairs.new[j, i]
        kind[j, at[i]] = repairs.kind[i]
        factor[j, at[i]] = repairs.factor[i]
        other = (changed * variables).sum(axis=0)[i] - j
        partner[j, at[i]] = np.where(repairs.kind[i] == SWAP, other, -1)

    if len(cells) and (sure := model.detector.sure_slips(leads)):
        record(np.arange(len(cells)), *_sure_slips(rows, model, limits, *sure))
    for turn in range(_MOST_SLIPS):
        waiting = np.flatnonzero(going)
        going[:] = False
        for start in range(0, len(waiting), size):
            at = waiting[start : start + size]
            some = _Rows(*(part[..., at] for part in rows))
            record(at, *_best_slips(some, model, limits, first=turn == 0))
    rank = _ranks(rank, rows.suspect | (kind != PLAIN))
    rival = np.where(rows.rival.any(axis=0), rival, -1)
    repaired = hidden(values, rows.suspect)
    return Suspects(np.arange(len(cells)), rank, rival, repaired, exact, kind, factor, partner)
