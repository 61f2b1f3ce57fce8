"""The repairs that would undo the slips that people make."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dask_outliers.data.ranges import Range
from dask_outliers.numerics import slips
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.digits import transpositions

#: With more variables than this, a swap must involve a suspect, as pairs grow by the square.
_ALL_PAIRS = 12


class Repairs(NamedTuple):
    """Candidate repairs, any number for each row.

    Attributes
    ----------
    row, kind : (c,) int
    factor : (c,) float
        What the cells are multiplied by; 1 if they are not rescaled.
    odds : (c,) float
    new : (variables, c) float
        The repaired cells on the user's scale; NaN for a cell that stays.
    """

    row: Array
    kind: Array
    factor: Array
    odds: Array
    new: Array

    def take(self, which: Array) -> Repairs:
        return Repairs(*(field[..., which] for field in self))


class Doubted(NamedTuple):
    """Rows to repair, as (variables, m) arrays on the user's scale.

    `values` is NaN where a cell may not change, and a repair must land between `low` and `high`.
    """

    values: Array
    low: Array
    high: Array
    suspect: Array
    rival: Array

    def fits(self, new: Array, variable: Array, row: Array) -> Array:
        inside = (new >= self.low[variable, row]) & (new <= self.high[variable, row])
        return inside & (new != self.values[variable, row])


def _repairs(row: Array, kind: int, factor: float, odds: Array | float, new: Array) -> Repairs:
    ones = np.ones(len(row))
    return Repairs(row, np.full(len(row), kind), factor * ones, odds * ones, new)


def _rescalings(
    limits: list[Range], powers: dict[float, float], unit_odds: float
) -> Iterator[tuple[int, float, float, Array]]:
    """Each factor in each direction: its kind, value and odds, and the variables that have it."""
    options = [
        (slips.POWER, power, odds, np.ones(len(limits), bool)) for power, odds in powers.items()
    ]
    for unit in sorted({unit for limit in limits for unit in limit.factors}):
        options.append((slips.UNIT, unit, unit_odds, np.array([unit in x.factors for x in limits])))
    for kind, factor, odds, variables in options:
        yield kind, factor, odds, variables
        yield kind, 1 / factor, odds, variables


def _in_one_cell(
    rows: Doubted, limits: list[Range], found: dict[float, float]
) -> Iterator[Repairs]:
    variable, row = np.nonzero((rows.suspect | rows.rival) & ~np.isnan(rows.values))
    values = rows.values[variable, row]

    def offer(kind: int, factor: float, odds: Array | float, cells: Array) -> Repairs:
        at = np.flatnonzero(rows.fits(cells, variable, row))
        new = np.full((len(limits), len(at)), np.nan)
        new[variable[at], np.arange(len(at))] = cells[at]
        return _repairs(row[at], kind, factor, np.broadcast_to(odds, row.shape)[at], new)

    for kind, factor, odds, variables in _rescalings(limits, slips.POWERS, slips.ODDS[slips.UNIT]):
        rescaled = np.where(variables[variable], values * factor, np.nan)
        yield offer(kind, factor, max(odds, found.get(factor, 0)), rescaled)
    yield offer(slips.SIGN, 1, slips.ODDS[slips.SIGN], -values)
    exchanged = transpositions(values)
    n_pairs = np.maximum((~np.isnan(exchanged)).sum(axis=0), 2)
    for cells in exchanged:
        yield offer(slips.TRANSPOSED, 1, slips.ODDS[slips.TRANSPOSED] / n_pairs, cells)


def _swaps(rows: Doubted) -> Repairs:
    p, m = rows.values.shape
    first, second = np.triu_indices(p, 1)
    every = np.arange(m)
    possible = rows.fits(rows.values[second], first[:, None], every)
    possible &= rows.fits(rows.values[first], second[:, None], every)
    # Swapping two trusted cells can clear a suspect only if that is plausible by itself.
    plausible = (rows.values >= rows.low) & (rows.values <= rows.high)
    anywhere = (plausible | ~rows.suspect).all(axis=0) & (p <= _ALL_PAIRS)
    possible &= rows.suspect[first] | rows.suspect[second] | anywhere
    pair, row = np.nonzero(possible)
    new = np.full((p, len(row)), np.nan)
    at = np.arange(len(row))
    new[first[pair], at] = rows.values[second[pair], row]
    new[second[pair], at] = rows.values[first[pair], row]
    return _repairs(row, slips.SWAP, 1, slips.ODDS[slips.SWAP] / max(p - 1, 1), new)


def _forms(rows: Doubted, limits: list[Range]) -> Iterator[Repairs]:
    """One factor in many cells: all that can take it, all but one, the suspects, or the others."""
    p, m = rows.values.shape
    present = np.abs(rows.values) > 0
    for kind, factor, odds, variables in _rescalings(limits, slips.FORM_POWERS, slips.FORM_UNIT):
        scaled = rows.values * factor
        able = rows.fits(scaled, np.arange(p)[:, None], np.arange(m)) & variables[:, None]
        some = np.flatnonzero(able.sum(axis=0) > 1)
        able, suspect = able[:, some], rows.suspect[:, some]
        but_one = able & ~np.eye(p, dtype=bool)[:, :, None]
        sets = np.concatenate([[able, able & suspect, able & ~suspect], but_one])
        size = sets.sum(axis=1)
        distinct = size < size[0] - (np.arange(len(sets)) < 3)[:, None]
        distinct[0] = True
        which, at = np.nonzero(distinct & (size > 1))
        spared = (present[:, some] & variables[:, None]).sum(axis=0)[at] - size[which, at]
        new = np.where(sets[which, :, at].T, scaled[:, some[at]], np.nan)
        yield _repairs(some[at], kind, factor, odds / p ** np.minimum(spared, 2), new)


def _allowed(parts: list[Repairs], values: Array, limits: list[Range]) -> Repairs:
    """Those of some repairs that their columns can hold, as they would hold them."""
    repairs = Repairs(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))
    allowed = np.ones(len(repairs.row), bool)
    for new, old, limit in zip(repairs.new, values, limits, strict=True):
        at = np.flatnonzero(~np.isnan(new))
        new[at] = limit.exactly(new[at], rounding=repairs.factor[at] != 1)
        allowed[at] &= ~np.isnan(new[at]) & (new[at] != old[repairs.row[at]])
    return repairs.take(np.flatnonzero(allowed))


def undoing(values: Array, cells: Array, power: Array, limits: list[Range]) -> Repairs:
    """The repairs of the rows whose marked cells were multiplied by their `power` of ten."""
    row = np.flatnonzero(cells.any(axis=0) & ~(cells & np.isnan(values)).any(axis=0))
    factor = 1 / power[row]
    new = np.where(cells[:, row], values[:, row] * factor, np.nan)
    repairs = Repairs(row, np.full(len(row), slips.POWER), factor, np.ones(len(row)), new)
    return _allowed([repairs], values, limits)


def in_few_cells(rows: Doubted, limits: list[Range]) -> Repairs:
    """The repairs of one cell, and the swaps."""
    return _allowed([*_in_one_cell(rows, limits, {}), _swaps(rows)], rows.values, limits)


def candidates(rows: Doubted, limits: list[Range], found: dict[float, float]) -> Repairs:
    """Every repair that might explain each row.

    `found` has the odds of the factors in this file, which count where they are above the usual.
    """
    parts = [*_in_one_cell(rows, limits, found), _swaps(rows), *_forms(rows, limits)]
    return _allowed(parts, rows.values, limits)
