"""The search for linear relations that most rows obey to float precision or to their rounding.

Each column is regressed on the others with weights that close in on an exact fit, if there is one.
Such a fit is made sparse, snapped to round numbers, and then has to pass `_confirmed`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dask_outliers.numerics.arrays import HUGE, Array
from dask_outliers.numerics.tolerances import DOUBLE, SINGLE

#: The share of the rows, among those that have all its members, in which a relation must hold.
MIN_SHARE = 0.7
#: The most columns that are searched together.
MAX_COLUMNS = 100
_SEARCH_ROWS, _CHECK_ROWS, _MAX_TARGETS = 256, 2048, 32
_ABSOLUTE_STEPS, _CAUCHY_STEPS = 5, 10
_CLOSED_IN = 1e-6  # a residual, in spreads, that is worth a closer look
_RANK = 1e-11  # a singular value below this share of the largest is rounding
_SPARE_ROWS = 8  # distinct rows that must obey a relation, beyond those that define it
_NEAR, _NEAR_SHARE = 4, 0.08  # noise has many misses within a few roundings; a relation has few
_NEAR_SHARE_OF_FITS = 0.005  # people misround their sums, but a conversion is computed
_WHOLES = (1.0, 100.0)  # what shares and percentages add up to
_SHARES_HOLD = 0.9  # of the rows; rounding explains so much that less would be weak evidence
_MOST_SLACK = 0.25  # of the whole; a coarser sum says little, and that of some dummies nothing
_SHARPER = 2.0  # times the miss of the shares' sum, which that of unrelated values must exceed


@dataclass(frozen=True, eq=False)
class Equation:
    """`weights @ x = constant`, give or take `slack` and `precision` times the terms' size."""

    weights: Array
    constant: float
    slack: float = 0.0
    precision: float = DOUBLE

    @cached_property
    def members(self) -> Array:
        return np.flatnonzero(self.weights)

    def residual(self, values: Array) -> Array:
        """For (d, n) values; NaN where a member is."""
        return self.weights[self.members] @ values[self.members] - self.constant

    def tolerance(self, values: Array) -> Array:
        size = np.abs(self.weights[self.members]) @ np.abs(values[self.members])
        return self.slack + self.precision * (size + abs(self.constant))

    def gradient(self, values: Array) -> Array:
        """Of the residual, shaped like the values."""
        return np.broadcast_to(self.weights[:, None], values.shape)

    def solve(self, values: Array, cell: Array) -> Array:
        """For each row, the value of its `cell` that the other members give."""
        known = np.nan_to_num(values)
        rest = -self.residual(known)
        rest[np.abs(rest) <= self.tolerance(known) - self.slack] = 0
        return rest / self.weights[cell]

    def tangent(self, typical: Array) -> Equation:
        """The linear equation that is nearest to this one at a typical row."""
        return self

    def holds(self, values: Array) -> Array:
        return np.abs(self.residual(values)) <= self.tolerance(values)


def _some(rows: Array, most: int) -> Array:
    """At most so many of the rows, picked without a period that the file could share."""
    if len(rows) <= most:
        return rows
    return rows[np.sort(np.random.default_rng(0).choice(len(rows), most, replace=False))]


def _distinct(values: Array) -> Array:
    """The position of one of each different row of finite (d, n) values."""
    size = np.maximum(np.abs(values).mean(axis=1, keepdims=True), 1e-300)
    keys = (values / size * np.sqrt(np.arange(2.0, len(values) + 2))[:, None] ** 0.7).sum(axis=0)
    return np.sort(np.unique(keys, return_index=True)[1])


def _rounding(column: Array) -> tuple[float, float]:
    """The last decimal place that a column uses, or 0; and the precision of its floats."""
    column = column[~np.isnan(column)][:_SEARCH_ROWS]
    single = bool((np.abs(column) < 1e38).all() and (column.astype(np.float32) == column).all())
    scaled = column * 10.0 ** np.arange(9)[:, None]
    error = np.abs(scaled - np.rint(scaled))
    whole = (error <= 1e-15 * np.abs(scaled)) & (np.abs(scaled) < 1e13)
    if len(places := np.flatnonzero(whole.mean(axis=1) >= 0.9)) and whole[places[0]].any():
        used = whole.sum(axis=1)
        return 10.0 ** -int(np.argmax(used == used.max())), DOUBLE
    return 0.0, SINGLE if single else DOUBLE


class _Table:
    """Some complete rows, standardized, each shrunk so that none outweighs the rest."""

    def __init__(self, values: Array) -> None:
        self.values, self.center = values, np.median(values, axis=1)
        away = np.sort(np.abs(values - self.center[:, None]), axis=1)
        middle = np.minimum(((away == 0).sum(axis=1) + away.shape[1]) // 2, away.shape[1] - 1)
        self.spread = away[np.arange(len(away)), middle]
        self.spread[self.spread == 0] = 1
        standard = (values - self.center[:, None]) / self.spread[:, None]
        standard = np.vstack([np.clip(standard, -HUGE, HUGE), np.ones(values.shape[1])])
        self.size = np.abs(standard).max(axis=0)
        self.design = standard / self.size

    def regressions(self, targets: Array) -> tuple[Array, Array]:
        """Robust regressions of each target on all else: their weights, and absolute residuals."""
        design, each = self.design, np.arange(len(targets))
        unit, weights = np.eye(len(design)), np.ones((len(targets), design.shape[1]))
        for step in range(_ABSOLUTE_STEPS + _CAUCHY_STEPS):
            gram = (design * weights[:, None]) @ design.T
            gram += unit * (1e-13 * np.einsum("tii->ti", gram) + 1e-30)[:, None]
            planes = np.linalg.solve(gram, unit[targets][:, :, None])[:, :, 0]
            planes /= planes[each, targets][:, None]
            misses = np.abs(planes @ design)
            half = misses.shape[1] // 2
            usual = np.maximum(np.partition(misses, half)[:, half, None], _CLOSED_IN / 100)
            far = np.minimum(misses / usual, 1e50)
            weights = 1 / np.maximum(far, 0.1) if step < _ABSOLUTE_STEPS else 1 / (1 + 4 * far**2)
        return planes, misses

    def lone(self, columns: list[int], rows: Array) -> Array:
        """Those of some rows that any fit on these columns goes through: their leverage is 1."""
        vectors, sizes, _ = np.linalg.svd(self.design[[*columns, -1]].T[rows], full_matrices=False)
        lone = np.zeros_like(rows)
        lone[rows] = (vectors[:, sizes > _RANK * sizes[0]] ** 2).sum(axis=1) > 1 - _CLOSED_IN
        return lone

    def fitted(self, target: int, others: list[int], rows: Array) -> Equation:
        """The least-squares equation of some rows."""
        design = self.design[:, rows]
        solution = np.linalg.lstsq(design[[*others, -1]].T, design[target], rcond=_RANK)[0]
        weights = np.zeros(len(self.values))
        weights[others], weights[target] = -solution[:-1], 1
        weights *= self.spread[target] / self.spread
        return Equation(weights, weights @ self.center + solution[-1] * self.spread[target])


@dataclass(frozen=True, eq=False)
class _Search:
    values: Array
    steps: Array
    precisions: Array

    def allowing(self, equation: Equation, *, rounded: bool) -> Equation:
        """The equation with its columns' precision, and their rounding if that is asked for."""
        slack = 0.4999 * np.abs(equation.weights) @ self.steps if rounded else 0.0
        precision = self.precisions[equation.members].max()
        return replace(equation, slack=float(slack), precision=float(precision))

    def among(self, columns: Array, targets: Array) -> list[Equation]:
        """The relations that show in the rows that have all of some columns."""
        rows = np.flatnonzero(~np.isnan(self.values[columns]).any(axis=0))
        rows = _some(rows, 2 * max(_SEARCH_ROWS, 4 * len(columns)))
        values = self.values[np.ix_(columns, rows)]
        if len(distinct := _distinct(values)) >= len(columns) + _SPARE_ROWS:
            values = values[:, _some(distinct, max(_SEARCH_ROWS, 4 * len(columns)))]
        table, local = _Table(values), np.flatnonzero(targets[columns])
        if len(local) > _MAX_TARGETS:
            gram = table.design @ table.design.T + 1e-9 * np.eye(len(table.design))
            local = local[np.argsort(-np.diag(np.linalg.inv(gram))[local])[:_MAX_TARGETS]]
        planes, misses = table.regressions(local)
        slack = np.abs(planes[:, :-1]) @ (self.steps[columns] / table.spread) / 2
        own = _Search(values, self.steps[columns], self.precisions[columns])
        found: list[Equation] = []
        for target, plane, miss, room in zip(local.tolist(), planes, misses, slack, strict=True):
            for rounded in (False, True)[: 1 + (0 < room < 0.25)]:
                inside = miss <= _CLOSED_IN + rounded * room / table.size
                if inside.mean() < 0.5 or any(e.weights[columns[target]] for e in found):
                    continue
                others = np.flatnonzero(np.abs(plane[:-1]) > 10 * _CLOSED_IN).tolist()
                others.remove(target)
                if inside.sum() <= len(others) + 2:  # so many terms fit any such rows
                    continue
                if sparse := own.pruned(table, target, others, inside, rounded=rounded):
                    weights = np.zeros(len(self.values))
                    weights[columns] = sparse.weights
                    whole = self.extended(self.snapped(replace(sparse, weights=weights)))
                    found += filter(None, [self.confirmed(whole)])
        return found

    def shares(self, columns: Array, whole: float) -> Equation | None:
        """The neighbours among some columns that add up to a whole, however coarsely rounded.

        A regression cannot show these where the rounding is near the shares' own spread.
        """
        values = self.values[columns]
        inside = ((values >= 0) & (values <= whole)).sum(axis=1)
        possible = inside > _SHARES_HOLD * (~np.isnan(values)).sum(axis=1)
        columns = columns[possible & (self.steps[columns] > 0)][:MAX_COLUMNS]
        means = np.nanmean(np.clip(self.values[columns], 0, whole), axis=1)
        found = []
        for some in _runs(means, self.steps[columns], whole):
            weights = np.zeros(len(self.values))
            weights[columns[some]] = 1
            equation = self.allowing(Equation(weights, whole), rounded=True)
            if (miss := self.miss(equation)) is not None:
                found.append((miss, equation))
        return min(found, key=lambda each: each[0])[1] if found else None

    def miss(self, equation: Equation) -> float | None:
        """The mean miss of a sum, unless it often fails or unrelated terms would do as well."""
        values = self.values[:, ~np.isnan(equation.residual(self.values))]
        values = values[:, _distinct(values[equation.members])] if values.size else values
        if values.shape[1] < len(equation.members) + 2 * _SPARE_ROWS:
            return None
        holds = equation.holds(values)
        if holds.mean() < _SHARES_HOLD or equation.slack > _MOST_SLACK * equation.constant:
            return None
        miss = float(np.abs(equation.residual(values)[holds]).mean())
        shuffled = np.random.default_rng(0).permuted(values[:, holds], axis=1)
        return miss if np.abs(equation.residual(shuffled)).mean() > _SHARPER * miss else None

    def pruned(
        self, table: _Table, target: int, others: list[int], rows: Array, *, rounded: bool
    ) -> Equation | None:
        """The fit on as few columns as will do. Small ones go first, so that totals stay."""

        def attempt(columns: list[int]) -> tuple[Equation, float]:
            equation = self.allowing(table.fitted(target, columns, rows), rounded=rounded)
            slack = equation.slack + 1e-10 * table.spread[target]  # for rows of zeros
            loose = replace(equation, slack=slack, precision=100 * equation.precision)
            return equation, loose.holds(self.values[:, rows]).mean()

        if not others:
            return None
        best, share = attempt(others)
        if share < 0.9:
            return None
        for column in sorted(others, key=lambda j: np.abs(self.values[j]).mean()):
            fewer = [j for j in others if j != column]
            if (trial := attempt(fewer))[1] >= share - 0.02 * rounded:
                best, others = trial[0], fewer
        if not others:
            return None
        is_sum = np.allclose(np.abs(best.weights[best.members]), 1)
        if is_sum or not (lone := table.lone(others, rows)).any():
            return best
        # A row with errors in two sums is fitted by a blend of both, which is no rule of the file.
        return self.pruned(table, target, others, rows & ~lone, rounded=rounded) or best

    def snapped(self, equation: Equation) -> Equation:
        """The equation with as few digits as lose no rows, scaled to a weight of 1."""
        values, members = self.values, equation.members
        rounded = equation.slack > 0
        loose = replace(equation, precision=100 * equation.precision)
        if not len((inside := values[:, loose.holds(values)])[0]):
            return equation
        for digits in (*range(1, 11), 17):
            for unit in equation.weights[members]:
                weights = np.zeros(len(values))
                weights[members] = [_digits(w / unit, digits) for w in equation.weights[members]]
                trial = self.allowing(Equation(weights, 0.0), rounded=rounded)
                level = float(np.median(trial.residual(inside)))
                for constant in (0.0, _digits(level, digits), _digits(level, 12)):
                    if (trial := replace(trial, constant=constant)).holds(inside).mean() >= 0.98:
                        return trial
        return equation

    def extended(self, equation: Equation) -> Equation:
        """Add the parts that are 0 so often that the equation holds in most rows without them."""
        while True:
            residual, holds = equation.residual(self.values), equation.holds(self.values)
            broken, best, most = ~holds & ~np.isnan(residual), equation, 1
            for j in np.flatnonzero(equation.weights == 0):
                column = self.values[j]
                rows = broken & (np.abs(column) > 0)
                if rows.sum() < 2 or (np.abs(column[holds]) > 0).sum() > rows.sum():
                    continue
                weights = equation.weights.copy()
                weights[j] = -np.sign(np.median(np.sign(residual[rows] * column[rows])))
                trial = self.allowing(
                    replace(equation, weights=weights), rounded=equation.slack > 0
                )
                mended = trial.holds(self.values)
                gain = (mended & broken).sum() - (~mended & holds & ~np.isnan(column)).sum()
                if gain > most:
                    best, most = trial, gain
            if best is equation:
                return equation
            equation = best

    def shortened(self, equation: Equation, known: list[Equation]) -> Equation:
        """The equation with a known total in place of its parts, where that takes fewer terms."""
        for other in known:
            for j in np.intersect1d(equation.members, other.members):
                factor = float(equation.weights[j] / other.weights[j])
                weights = equation.weights - factor * other.weights
                if 1 < np.count_nonzero(weights) < len(equation.members):
                    trial = Equation(weights, equation.constant - factor * other.constant)
                    equation = self.confirmed(trial) or equation
        return equation

    def confirmed(self, equation: Equation) -> Equation | None:
        """The equation with the tolerance that it needs, unless ties or noise could explain it."""
        members = equation.members
        values = self.values[:, ~np.isnan(equation.residual(self.values))]
        exact, rounded = (self.allowing(equation, rounded=r) for r in (False, True))
        distinct = values[:, _distinct(values[members])]
        if exact.holds(distinct).sum() >= 0.9 * rounded.holds(distinct).sum():
            equation = exact
        else:
            equation = rounded
        holds, n_distinct = equation.holds(values), equation.holds(distinct).sum()
        if holds.all() and not equation.slack:
            enough = len(holds) >= len(members) + _SPARE_ROWS and n_distinct >= len(members)
        else:
            enough = n_distinct >= len(members) + _SPARE_ROWS * (2 if equation.slack else 1)
        near = np.abs(equation.residual(distinct)) <= _NEAR * rounded.tolerance(distinct)
        is_sum = (np.abs(equation.weights[members]) == 1).all()
        near_share = _NEAR_SHARE if is_sum or not equation.slack else _NEAR_SHARE_OF_FITS
        if not enough or near.sum() - n_distinct > near_share * n_distinct:
            return None
        terms = equation.weights[members, None] * values[members]
        away = np.abs(terms - np.median(terms, axis=1, keepdims=True))
        tolerance = equation.tolerance(values)
        telling = away > tolerance  # the cells that a tie with the median does not explain
        some = telling.any(axis=0)
        if not (2 * (telling & holds).sum(axis=1) > telling.sum(axis=1)).all():
            return None
        sharp = np.median(away.max(axis=0)[some]) > 10 * np.median(tolerance[some])
        return equation if sharp and holds[some].mean() >= MIN_SHARE else None


def _runs(means: Array, steps: Array, whole: float) -> list[Array]:
    """The runs of like-rounded columns whose means add up to about the whole."""
    found = []
    for step in np.unique(steps):
        alike = np.flatnonzero(steps == step)
        sums = np.cumsum([0, *means[alike]])
        near = np.abs(sums - sums[:, None] - whole) <= step + (1 - _SHARES_HOLD) * whole
        found += [alike[first:end] for first, end in np.argwhere(near) if end - first > 1]
    return found


def _digits(number: float, digits: int) -> float:
    return float(f"{number:.{digits}g}")


def _column_sets(values: Array, columns: Array) -> list[Array]:
    """The most columns that enough rows have together; and, if those rows are few, fewer."""
    seen = ~np.isnan(values)
    sets: list[int] = []
    columns = columns[np.argsort(-seen[columns].sum(axis=1), kind="stable")][:MAX_COLUMNS]
    complete = np.logical_and.accumulate(seen[columns], axis=0).sum(axis=1)
    width = np.arange(1, len(columns) + 1)
    for needed in (width + _SPARE_ROWS, 4 * (width + _SPARE_ROWS)):
        if (count := int((complete >= needed).sum())) > 1 and count not in sets:
            sets.append(count)
    return [np.sort(columns[:count]) for count in sets]


def _pivot(equation: Equation, earlier: list[tuple[int, Array]], sizes: Array) -> tuple[int, Array]:
    """The column to solve for once the earlier ones are eliminated, or -1: the largest term."""
    weights = equation.weights.copy()
    for column, row in earlier:
        weights -= weights[column] / row[column] * row
    weights[np.abs(weights) < 1e-6 * np.abs(equation.weights)] = 0
    weights[[column for column, _ in earlier]] = 0
    terms = np.abs(weights) * sizes
    if terms.max() <= 1e-9 * (np.abs(equation.weights) * sizes).max():
        return -1, weights
    own = terms * (equation.weights != 0)
    terms = own if own.any() else terms
    return int(np.flatnonzero(terms >= (1 - 1e-9) * terms.max())[-1]), weights


def pivots_of(equations: Sequence[Equation], sizes: Array) -> list[tuple[int, Array]]:
    """For each equation in turn, the column that it fixes, or -1; and what is left of it."""
    pivots: list[tuple[int, Array]] = []
    for equation in equations:
        pivots.append(_pivot(equation, [each for each in pivots if each[0] >= 0], sizes))
    return pivots


def find_equations(
    values: Array, targets: Array, known: Sequence[tuple[int, Array]] = ()
) -> list[tuple[int, Equation]]:
    """Independent relations among (d, n) values, each with a column of `targets` that it fixes.

    None follows from those that are `known`, as `pivots_of` gives them.
    """
    complete = np.isnan(values).sum(axis=0) == 0
    rows = _some(np.arange(values.shape[1]), _CHECK_ROWS)
    if complete[rows].sum() < _SEARCH_ROWS:
        rows = np.union1d(rows, _some(np.flatnonzero(complete), _SEARCH_ROWS))
    values = values[:, rows]
    values = np.where(np.abs(values) < HUGE, values, np.nan)
    left = np.fmax.reduce(values, axis=1, initial=-np.inf) > np.fmin.reduce(
        values, axis=1, initial=np.inf
    )
    left[[column for column, _ in known]] = False
    if left.sum() < 2:
        return []
    steps, precisions = np.array(
        [_rounding(v) if varies else (0, 0) for v, varies in zip(values, left, strict=True)]
    ).T
    search = _Search(values, steps, precisions)
    pivots = list(known)
    found: list[tuple[int, Equation]] = []
    while True:
        before, sets = len(found), _column_sets(values, np.flatnonzero(left))
        new = [e for some in sets if targets[some].any() for e in search.among(some, targets)]
        for candidate in sorted(new, key=lambda e: len(e.members)):
            equation = search.shortened(candidate, [each for _, each in found])
            inside = np.abs(values[:, equation.holds(values)])
            sizes = np.nan_to_num(inside).mean(axis=1) + 1e-300
            column, row = _pivot(equation, pivots, sizes * targets)
            if column >= 0:
                pivots.append((column, row))
                found.append((column, equation))
                left[column] = False
        if len(found) == before:
            break
    for whole in _WHOLES:
        while total := search.shares(np.flatnonzero(left), whole):
            column, row = _pivot(total, pivots, np.nansum(np.abs(values), axis=1) * targets)
            left[total.members] = False
            if column >= 0:
                pivots.append((column, row))
                found.append((column, total))
    return found
