"""The evidence that one cell of a row is wrong, or is a true extreme."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from dask_outliers.numerics.arrays import Array, row_counts
from dask_outliers.numerics.mixture import evidence as kinds
from dask_outliers.numerics.mixture.classes import LEVEL_ROWS, Survey
from dask_outliers.numerics.mixture.evidence import NEVER, Rows, Singles, log_or_never, log_ramp
from dask_outliers.numerics.mixture.margins import FARTHEST, Coded

#: An error counts only as far as it shows, in conditional scales: one that leaves its row ordinary
#: could else take any rate. A slip has an exact repair, and so shows sooner than noise.
SHOWS = 2.3
_SLIP_RAMP = (SHOWS, 2.8)
_NOISE_RAMP = (SHOWS, 4.0)
_EXTREME_START = 2.0  # conditional scales, within which the classes describe a column well
_ADDED_RANGE = 12.0  # an added error is even over so many logs: from 1 scale to 1e5
_MOST_CELLS = 3  # of a row that are weighed alone; a fourth is hardly ever the one to blame
_NEARER = 0.5  # conditional scales that a repair must gain, to be worth weighing
_REACH = 5.0  # conditional scales beyond which a repair has no density worth computing
#: A level is looked into where it is this many times rarer among similar rows than in the file.
RARE = 20.0
_TELLING_ROWS = 20.0  # a level is ruled out where far more rows than this should have had it


class _Prediction(NamedTuple):
    """For some cells: their points, and the middle and spread of their predictions.

    `density` (m, 1 + slips) is the log density of each as it stands, and with each slip undone.
    """

    point: Array
    middle: Array
    spread: Array
    density: Array


def _predicted(rows: Rows, row: Array, column: Array, others: Coded) -> _Prediction:
    classes = rows.classes
    factors = np.append(1, kinds.FACTORS)
    undone = rows.values[column, row][:, None] / factors
    points = np.clip(rows.by_column("point", column, undone), -FARTHEST, FARTHEST)
    n_cells = row_counts(~np.isnan(others.points[:, classes.n_scores :]))
    df = classes.df + n_cells
    middle, spread = np.empty((2, len(row)))
    density = np.full(points.shape, NEVER)
    for some in classes.chunks(len(row)):
        laws = classes.predict(others.take(some), rows.coding.place[column[some]])
        middle[some], spread[some] = laws.moments()
        off = np.abs(points[some] - middle[some, None]) / spread[some, None]
        useful = off < np.clip(off[:, :1] - _NEARER, _EXTREME_START, _REACH)
        useful[:, 0] = True
        found = classes.densities(laws, df[some], points[some], useful)
        np.copyto(density[some], found, where=useful)
    constant = special.gammaln((df + 1) / 2) - special.gammaln(df / 2) - np.log(df * np.pi) / 2
    i, slip = np.nonzero(density[:, 1:] > NEVER)
    old, new = (rows.by_column("slope", column[i], undone[i, at]) for at in (0, slip + 1))
    density[i, slip + 1] += np.log(new / old / np.abs(factors[slip + 1]))
    density += constant[:, None]
    return _Prediction(points[:, 0], middle, spread, density)


def _forms(rows: Rows, row: Array, column: Array, found: _Prediction, shown: Array) -> Array:
    """Each cell's log density under each form of error."""
    value = rows.values[column, row]
    expected = rows.by_column("value", column, found.middle)
    forms = np.full((len(row), kinds.N_FORMS), NEVER)
    forms[:, : kinds.SIZE] = found.density[:, 1:] + log_ramp(shown, *_SLIP_RAMP)[:, None]
    ramp = log_ramp(shown, *_NOISE_RAMP)
    alike = np.sign(value) * np.sign(expected) > 0
    magnitudes = np.where(alike, np.abs([value, expected]), 1)
    size = np.maximum(np.abs(np.log(magnitudes[0]) - np.log(magnitudes[1])), 1e-9)
    knot = np.log(size / kinds.LEAST_SIZE) / kinds.SIZE_STEP
    hats = 1 - np.abs(knot[:, None] - np.arange(kinds.N_SIZES))
    jacobian = 2 * kinds.SIZE_STEP * size * magnitudes[0] * rows.by_column("slope", column, value)
    forms[:, kinds.SIZE : kinds.ADDED] = log_or_never(hats) + (ramp - np.log(jacobian))[:, None]
    off = np.maximum(np.abs(found.point - found.middle), 1e-9)
    forms[:, kinds.ADDED] = ramp - np.log(2 * off * _ADDED_RANGE)
    return forms


def error_densities(rows: Rows, row: Array, column: Array, others: Coded, shown: Array) -> Array:
    """(m, forms): the log densities of cells that are `shown` so far off, given the `others`."""
    return _forms(rows, row, column, _predicted(rows, row, column, others), shown)


def continuous_cells(rows: Rows, away: Array) -> Singles:
    """The cells of each row that are furthest `away`."""
    bar = np.sort(away, axis=1)[:, -min(_MOST_CELLS, away.shape[1]), None]
    row, variable = np.nonzero((away > SHOWS) & (away >= bar))
    column = rows.coding.n_trusted + variable
    found = _predicted(rows, row, column, rows.without(row, column))
    forms = _forms(rows, row, column, found, away[row, variable])
    off = np.abs(found.point - found.middle) / found.spread
    excess = (off[:, None] - _EXTREME_START) / kinds.TAILS
    extreme = log_or_never(excess) - excess - np.log(kinds.TAILS * found.spread[:, None])
    stands = found.density[:, :1]
    side = (found.point > found.middle).astype(np.int64)
    return Singles(row, variable, side, forms - stands, extreme - stands)


def level_shares(rows: Rows) -> Array:
    """(n, discrete columns): the share of the file that has each cell's level."""
    shares = np.concatenate([margin.shares for margin in rows.coding.margins])
    return shares.take(rows.coded.states)


def _level_chance(rows: Rows, row: Array, j: int) -> Array:
    """The chance of each row's level in column `j` given the rest, by the middle member.

    The row itself is not counted. A level that some classes lack, though they would have many if
    they were like the file, is more likely impossible there than rare.
    """
    coding = rows.coding
    classes = rows.classes
    place = coding.discrete.index(j)
    others = rows.without(row, *[np.full(len(row), j)] * coding.margins[j].open)
    state = others.states[:, place].copy()
    others.states[:, place] = -1
    others.points[:, coding.first_score[j] : coding.first_score[j + 1]] = np.nan
    found = classes.condition(others, np.zeros_like(row), 0)
    share = coding.margins[j].shares[state - coding.first_level[j], None]
    n_rows = classes.count[found.classes] + LEVEL_ROWS
    seen = classes.chances[state[:, None], found.classes] * n_rows - LEVEL_ROWS * share
    others_seen = np.maximum(seen - 1, 0)
    by_member = (len(row), classes.n_members, -1)
    lacking = np.where(others_seen < 0.5, n_rows, 0)
    lacking[:, 1:] *= np.diff(found.classes) != 0  # a small group repeats its last class
    expected = lacking.reshape(by_member).sum(axis=2, keepdims=True) * share[..., None]
    unseen = LEVEL_ROWS * share[..., None] / (1 + (expected / _TELLING_ROWS) ** 2)
    chances = (others_seen.reshape(by_member) + unseen) * (found.weights / n_rows).reshape(
        by_member
    )
    return np.median(chances.sum(axis=2), axis=1) * classes.n_members


def discrete_cells(rows: Rows, survey: Survey) -> Iterator[Singles]:
    """A wrong level is drawn like any other row's, so that rarity alone makes none suspect."""
    coding = rows.coding
    strays = coding.strays(rows.values, rows.coded)
    shares = level_shares(rows)
    for place, j in enumerate(coding.discrete):
        if (variable := j - coding.n_trusted) < 0:
            continue
        yield Singles.of_levels(np.flatnonzero(strays[j]), variable, np.array(kinds.STRAY))
        if len(row := np.flatnonzero(survey.rarity[:, place] * shares[:, place] > RARE)):
            ratio = np.log(shares[row, place] / _level_chance(rows, row, j))
            yield Singles.of_levels(row, variable, ratio)
