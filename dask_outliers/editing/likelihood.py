"""How likely a record is, and how likely it is that a true value was reported as another.

Both are chances, of values that are known to their column's last decimal. Explanations that leave
different numbers of cells open can therefore be compared.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dask_outliers.data.cells import Cells
from dask_outliers.data.ranges import Range
from dask_outliers.model.model import Model
from dask_outliers.numerics import slips
from dask_outliers.numerics.arrays import Array, ratio
from dask_outliers.numerics.digits import transpositions

_FINE = 1e-7  # of the smallest spread: the step of a column whose values are not rounded
_UNSEEN = 0.2  # the chance of a true answer that lies outside the model, such as a 0 under a log
_ODD = -10.0  # the log chance of a new value beyond its column's range, or with more decimals
_ON_GRAIN = 1e-6  # the relative error of a value that is solved from float32 cells
_LOG_SCALE = 0.7  # of the factor by which noise multiplies: half the time it is less than twofold
_ADDED = 0.1  # the share of noise that adds to a value, and so may change its sign
_MATCH = 1e-9  # the relative error of a repair that is solved from a rule


def steps(model: Model) -> Array:
    """(numeric columns,): the unit of each one's last decimal."""
    fine = _FINE * min((relation.spread for relation in model.ruleset.relations), default=1)
    return np.array([variable.domain.step or fine for variable in model.layout.roles.numeric])


def log_chance(
    model: Model, limits: Sequence[Range], cells: Cells, amounts: Array
) -> tuple[Array, Array]:
    """Of the cells with other amounts, in which NaN is any value. Also their p-value."""
    chance = np.zeros(len(cells))
    p_value = np.ones(len(cells))
    slack = model.ruleset.widest_slack
    exact = not (slack or model.ruleset.has_formulas)
    for limit, own, given in zip(limits, amounts, cells.given, strict=False):
        odd = (own < limit.least - slack) | (own > limit.most + slack)
        odd |= exact & (np.abs(limit.domain.rounded(own) - own) > _ON_GRAIN * np.abs(own))
        chance += _ODD * (odd & (own != given))
    if model.predictor is None:
        return chance, p_value
    modelled = model.layout.modelled
    own_limits = [limits[j] for j in modelled]
    values = model.layout.revised(cells, amounts).values
    density, tails = model.predictor.log_density(values, cells.groups, own_limits)
    log_steps = np.log(steps(model))
    for j, limit, seen in zip(modelled, own_limits, values[-len(modelled) :], strict=True):
        unseen = np.log(_UNSEEN) * ~np.isnan(amounts[j])
        chance += np.where(np.isnan(seen), unseen, limit.log_slope(amounts[j]) + log_steps[j])
    return chance + density, tails.of()


def log_rescaling(model: Model, old: Array, new: Array, rescaled: Array) -> Array:
    """For each record, the log of how many true values a factor takes to the old ones.

    That is the factor, but for a value that was made too large and still shows all its digits.
    """
    variable, record = cell = np.nonzero(
        rescaled & np.isin(np.arange(len(old)), model.layout.modelled)[:, None]
    )
    factors = np.abs(new[cell] / old[cell])
    step = np.array([each.domain.step for each in model.layout.roles.numeric])[variable]
    whole = np.abs(new[cell] - step * np.rint(ratio(new[cell], step))) <= _MATCH * np.abs(new[cell])
    return np.bincount(
        record, np.log(np.where(whole, np.maximum(factors, 1), factors)), old.shape[1]
    )


class Errors(NamedTuple):
    """For some wrong cells: the chance of each, and its slip as in `Suspects`."""

    chance: Array
    kind: Array
    factor: Array
    partner: Array


def _noise(old: Array, new: Array, step: Array) -> Array:
    """The chance of the old value, if it is wrong in no special way."""
    size = np.maximum(np.maximum(np.abs(old), np.abs(new)), step)
    alike = old * new > 0
    away = np.log(np.abs(np.where(alike, old, 1) / np.where(alike, new, 1))) / _LOG_SCALE
    multiplied = alike / (np.pi * _LOG_SCALE * (1 + away**2) * np.where(alike, np.abs(old), 1))
    return step * ((1 - _ADDED) * multiplied + _ADDED / (2 * np.pi * size))


def unexplained(model: Model, old: Array, guess: Array, variable: Array) -> Array:
    """The chance of some wrong values whose true ones are only guessed, so that no slip shows."""
    return _noise(old, guess, steps(model)[variable]) + slips.ZERO * (old == 0)


def errors(
    model: Model, limits: Sequence[Range], old: Array, new: Array, cell: tuple[Array, ...]
) -> Errors:
    """Of the (variable, record) cells of two arrays of amounts. Chances are relative to noise's."""
    variable, record = cell
    step = steps(model)[variable]
    before = old[cell]
    after = new[cell]
    n = len(before)
    found = Errors(_noise(before, after, step), np.full(n, slips.PLAIN), np.ones(n), np.full(n, -1))
    best = found.chance.copy()

    def offer(kind: int, odds: Array | float, matches: Any, factor: float = 1) -> Array:
        found.chance[:] += odds * matches
        wins = matches & (odds > best)
        best[wins] = np.broadcast_to(odds, n)[wins]
        found.kind[wins] = kind
        found.factor[wins] = factor
        return wins

    def same(one: Array, other: Array, room: Array | float = 0) -> Array:
        return (np.abs(one - other) <= room + _MATCH * np.abs(one)) & (before != 0)

    offer(slips.PLAIN, slips.ZERO, before == 0)
    offer(slips.SIGN, slips.ODDS[slips.SIGN], same(before, -after))
    for power, odds in slips.POWERS.items():
        offer(slips.POWER, odds, same(before, after * power), 1 / power)
        offer(slips.POWER, odds, same(before, after / power, step / 2), power)
    for unit in {unit for limit in limits for unit in limit.factors}:
        own = np.array([unit in limit.factors for limit in limits])[variable]
        for factor in (unit, 1 / unit):
            matches = own & same(before, after / factor, step * max(1, 1 / factor) / 2)
            offer(slips.UNIT, slips.ODDS[slips.UNIT] * min(1, factor), matches, factor)
    exchanged = transpositions(before)
    n_pairs = np.maximum((~np.isnan(exchanged)).sum(axis=0), 2)
    offer(
        slips.TRANSPOSED, slips.ODDS[slips.TRANSPOSED] / n_pairs, same(after, exchanged).any(axis=0)
    )
    several = np.flatnonzero(np.bincount(record)[record] > 1)
    swapped = np.zeros((len(limits), n), bool)
    swapped[:, several] = (new[: len(limits), record[several]] == before[several]) & (
        old[: len(limits), record[several]] == after[several]
    )
    wins = offer(
        slips.SWAP, slips.ODDS[slips.SWAP] ** 0.5, swapped.any(axis=0)
    )  # the odds of both cells together
    found.partner[wins] = swapped.argmax(axis=0)[wins]
    n_levels = np.array([len(x.domain.points) * (x.domain.kind == "category") for x in limits])[
        variable
    ]
    blank = np.isnan(after)  # any value of its size would have been as wrong
    found.chance[blank] = unexplained(model, before[blank], before[blank], variable[blank])
    found.chance[n_levels > 0] = 1 / n_levels[n_levels > 0]
    found.kind[blank | (n_levels > 0)] = slips.PLAIN
    return found
