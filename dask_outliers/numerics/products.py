"""The search for columns that are products or ratios of others, to their rounding."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.relations import Equation

#: By the number of members: the most columns that are searched, and the powers that are tried.
_SEARCHES = {3: (30, (1, -1, 2, -2)), 4: (12, (1, -1))}
_SEARCH_ROWS = 48  # enough for a median, as the best candidates are then checked on all rows
_LEAST_ROWS = 20  # distinct ones; fewer may agree to their rounding by chance
_HOLDS = 0.9  # the rest may be errors
_SHARP = 0.1  # of each member's spread in logs: a wider miss is a correlation, not a formula
_MOST_TRIED = 40
_NEAR_MISSES = 0.02  # the share within a few roundings but not within one, which noise would have


@dataclass(frozen=True, eq=False)
class Product(Equation):
    """`x[lead] = constant * prod(x ** -weights)` over the other members, give or take `slack`.

    `roundings` holds, for each other member, how far it may be from the value that was used.
    """

    lead: int = 0
    roundings: Array = field(default_factory=lambda: np.empty(0))

    @property
    def _others(self) -> Array:
        return self.members[self.members != self.lead]

    def _formula(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            powers = values[self._others] ** -self.weights[self._others, None]
            result = self.constant * powers.prod(axis=0)
        return np.where(np.isfinite(result), result, np.nan)

    def residual(self, values: Array) -> Array:
        return values[self.lead] - self._formula(values)

    def gradient(self, values: Array) -> Array:
        slopes = np.zeros(values.shape)
        others = values[self._others]
        slopes[self._others] = self.weights[self._others, None] * self._formula(values)
        slopes[self._others] /= np.where(others == 0, np.inf, others)
        slopes[self.lead] = 1
        return np.nan_to_num(slopes)

    def tolerance(self, values: Array) -> Array:
        moved = self.roundings @ np.abs(self.gradient(values))
        return self.slack + moved + self.precision * np.abs(self._formula(values))

    def solve(self, values: Array, cell: Array) -> Array:
        known = values.copy()
        known[cell, np.arange(len(cell))] = 1
        formula = self._formula(known)
        with np.errstate(all="ignore"):
            other = (formula / known[self.lead]) ** (1 / self.weights[cell])
        return np.where(cell == self.lead, formula, np.where(np.isfinite(other), other, np.nan))

    def tangent(self, typical: Array) -> Equation:
        point = np.nan_to_num(typical, nan=1)[:, None]
        weights = self.gradient(point)[:, 0]
        return Equation(
            weights, float(weights @ point[:, 0] - np.nan_to_num(self.residual(point))[0])
        )


def _spread(logs: Array) -> Array:
    """Half the interquartile range along the last axis."""
    low, high = np.quantile(logs, [0.25, 0.75], axis=-1)
    return (high - low) / 2


def _candidates(logs: Array, size: int) -> Iterator[Array]:
    """Powers under which `size` columns have a nearly constant product, the sharpest first."""
    most, tried = _SEARCHES[size]
    seen = ~np.isnan(logs)
    columns = np.sort(np.argsort(-seen.sum(axis=1), kind="stable")[:most])
    columns = columns[seen[columns].sum(axis=1) >= _LEAST_ROWS]
    if len(columns) < size:
        return
    logs = logs[:, np.argsort(-seen[columns].sum(axis=0), kind="stable")]
    spreads = np.array([_spread(column[~np.isnan(column)]) for column in logs[columns]])
    sets = np.array(list(itertools.combinations(range(len(columns)), size)))
    every = itertools.product(tried, repeat=size)
    powers = np.array([p for p in every if p[0] > 0 and sum(abs(x) > 1 for x in p) <= 1], float)
    own = logs[columns, :_SEARCH_ROWS][sets]
    count = (~np.isnan(own).any(axis=1)).sum(axis=1)[:, None, None]
    sums = np.sort(powers @ own, axis=2)
    low, high = (np.take_along_axis(sums, count * k // 4, axis=2)[..., 0] for k in (1, 3))
    sharpness = (high - low) / 2 / np.maximum(spreads[sets].min(axis=1), 1e-300)[:, None]
    sharpness[count[:, 0, 0] < _LEAST_ROWS // 2] = np.inf
    for place in np.argsort(sharpness, axis=None, kind="stable")[:_MOST_TRIED]:
        which, pattern = divmod(place, len(powers))
        if sharpness[which, pattern] < _SHARP:
            weights = np.zeros(len(logs))
            weights[columns[sets[which]]] = powers[pattern]
            yield weights


def _confirmed(
    weights: Array, lead: int, values: Array, roundings: Array, steps: Array
) -> Product | None:
    """The formula with the shortest constant that holds, unless noise could explain that."""
    members = np.flatnonzero(weights)
    values = values[:, (values[members] > 0).all(axis=0)]
    values = values[:, np.unique(values[members], axis=1, return_index=True)[1]]
    product = Product(
        weights / weights[lead], 1.0, 0.5001 * float(steps[lead]), 3e-7, lead, roundings
    )
    level = float(np.median(values[lead] / (values[lead] - product.residual(values))))
    trials = [replace(product, constant=float(f"{level:.{digits}g}")) for digits in range(1, 9)]
    shares = np.array([trial.holds(values).mean() for trial in trials])
    best = trials[int(np.argmax(shares >= shares.max() - 0.002))]
    near = np.abs(best.residual(values)) <= 4 * best.tolerance(values)
    sharp = np.median(best.tolerance(values) / values[lead]) < _SHARP * _spread(
        np.log(values[lead])
    )
    enough = values.shape[1] >= _LEAST_ROWS and shares.max() >= _HOLDS
    return best if enough and sharp and near.mean() - shares.max() <= _NEAR_MISSES else None


def find_products(values: Array, steps: Array, targets: Array) -> list[Product]:
    """Formulas among (d, n) values rounded to `steps`, each led by one of the `targets`.

    No lead is a member of another's formula, so that each follows from columns that stay.
    """
    logs = np.log(np.where(values > 0, values, np.nan))
    targets = targets.copy()
    found: list[Product] = []
    for weights in (each for size in _SEARCHES for each in _candidates(logs, size)):
        if any(weights[product.lead] for product in found):
            continue
        leads = [int(j) for j in np.flatnonzero((np.abs(weights) == 1) & targets)[::-1]]
        # A value is mostly computed from the others as they are written, and else before rounding.
        for share, lead in itertools.product((0.0, 0.5), leads):
            roundings = share * steps * (weights != 0) * (np.arange(len(steps)) != lead)
            if product := _confirmed(weights, lead, values, roundings, steps):
                found.append(product)
                break
    return found
