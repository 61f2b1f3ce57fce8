"""A row under every class of its group, four classes at a time. See `numerics.class_tables`.

A member's classes lie in a few blocks of lanes. Each block is weighed into a slot of the scratch
space, from which the weights and whatever else is wanted are then read.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from dask_outliers.numerics.arrays import Array, frozen
from dask_outliers.numerics.class_tables import FAINT, LANES, LEAST_PIVOT, NEGLIGIBLE, Tables
from dask_outliers.numerics.kernels.jit import bare, inlined, kernel
from dask_outliers.numerics.kernels.lanes import (
    Lanes,
    Vectors,
    each,
    exp,
    greater,
    if_above,
    largest,
    log,
    sqrt,
    total,
    vectors,
)

_FLUSH = 16  # so many pivots can be multiplied without overflow


class _Scratch(NamedTuple):
    """For each slot. `root` has the reciprocals on its diagonal. `gaps` has the row's gaps twice:
    in the order of elimination, and as they come.
    """

    residual: Array
    whitened: Array
    pulled: Array
    root: Array
    solved: Array
    distance2: Array
    weight: Array
    gaps: Array


class _Row(NamedTuple):
    """Its numbers of gaps, of gaps among the scores, and of continuous cells."""

    m: int
    m_scores: int
    q: int


def _scratch(points: Array, tables: Tables) -> _Scratch:
    slots = tables.blocks.max()
    d = points.shape[1]
    m = d if d <= _FLUSH * 2 else np.isnan(points).sum(axis=1).max(initial=0)
    shapes = ((d,), (d + 4,), (d,), (m, m), (m,), (), ())
    arrays = [np.zeros((slots, *shape, LANES)) for shape in shapes]
    return _Scratch._make([*arrays, np.zeros((2, d), np.int64)])


@inlined
def _find_gaps(x: Array, e: int, last: int, n_last: int, gaps: Array) -> _Row:
    """The `n_last` gaps from `last` on are eliminated last."""
    m = n_others = m_scores = 0
    for a in range(len(x)):
        if x[a] != x[a]:
            gaps[1, m] = a
            m += 1
            m_scores += a < e
            if not last <= a < last + n_last:
                gaps[0, n_others] = a
                n_others += 1
    for a in range(n_last):
        gaps[0, n_others + a] = last + a
    return _Row(m, m_scores, len(x) - e - m + m_scores)


@inlined
def _eliminate(
    precision: Vectors, pulled: Vectors, gaps: Array, m: int, root: Vectors, solved: Vectors
) -> tuple[Lanes, Lanes]:
    """What the gaps take off the squared distance, and add to the log determinant."""
    explained = volume = each(0.0)
    product = each(1.0)
    for i in range(m):
        line = precision[gaps[i]]
        own = root[i]
        pivot = line[gaps[i]]
        rest = pulled[gaps[i]]
        for j in range(i):
            entry = line[gaps[j]]
            for k in range(j):
                entry -= own[k] * root[j][k]
            entry *= root[j][j]
            own[j] = entry
            pivot -= entry * entry
            rest -= entry * solved[j]
        pivot = greater(pivot, LEAST_PIVOT)
        own[i] = 1.0 / sqrt(pivot)
        solved[i] = rest * own[i]
        explained += solved[i] * solved[i]
        product *= pivot
        if i == m - 1 or i % _FLUSH == _FLUSH - 1:
            volume += log(product)
            product = each(1.0)
    return explained, volume


@inlined
def _pull(whitening: Vectors, whitened: Vectors, a: int, e: int, d: int) -> Lanes:
    """The continuous cells' part of entry `a` of Q r."""
    pulled = each(0.0)
    for i in range(max(a - e, 0), d - e):
        pulled += whitening[i][a] * whitened[i]
    return pulled


@inlined
def _weigh_block(x: Array, row: _Row, classes: Any, block: int, work: _Scratch, slot: int) -> Lanes:
    """The classes' log shares and densities, but for the levels and the t's constant."""
    center = vectors(classes[0])[block]
    whitening = vectors(classes[1])[block]
    score_precision = vectors(classes[3])[block]
    residual = vectors(work.residual)[slot]
    whitened = vectors(work.whitened)[slot]
    pulled = vectors(work.pulled)[slot]
    root = vectors(work.root)[slot]
    solved = vectors(work.solved)[slot]
    d = len(x)
    e = classes[3].shape[1]
    df = classes[9]
    for a in range(d):
        residual[a] = x[a] - center[a]
    for i in range(row.m):
        residual[work.gaps[1, i]] = pulled[work.gaps[1, i]] = each(0.0)
    distance2 = volume = each(0.0)
    for i in range(0, d - e, 4):
        one = two = three = four = each(0.0)
        for a in range(min(e + i + 4, d)):
            one += whitening[i][a] * residual[a]
            two += whitening[i + 1][a] * residual[a]
            three += whitening[i + 2][a] * residual[a]
            four += whitening[i + 3][a] * residual[a]
        whitened[i] = one
        whitened[i + 1] = two
        whitened[i + 2] = three
        whitened[i + 3] = four
        distance2 += (one * one + two * two) + (three * three + four * four)
    if row.m_scores:
        for a in work.gaps[1, : row.m_scores]:
            for b in range(e):
                pulled[a] += score_precision[a][b] * residual[b]
        own, own_volume = _eliminate(
            score_precision, pulled, work.gaps[1], row.m_scores, root, solved
        )
        distance2 += own
        volume -= own_volume
    if row.m:
        for a in work.gaps[1, : row.m]:
            pulled[a] += _pull(whitening, whitened, a, e, d)
        precision = vectors(classes[2])[block]
        explained, all_volume = _eliminate(precision, pulled, work.gaps[0], row.m, root, solved)
        distance2 = greater(distance2 - explained, 0.0)
        volume += all_volume
    vectors(work.distance2)[slot] = distance2
    decay = (df + row.q) * log(1.0 + distance2 * (1 / df))
    return vectors(classes[4])[block] - 0.5 * (volume + decay)


@inlined
def _weigh(
    x: Array, states: Array, row: _Row, classes: Any, lo: int, n: int, work: _Scratch
) -> tuple[float, float]:
    """Each class's weight within the member that has the `n` blocks from `lo`.

    Returns the member's density, as a log and a factor.
    """
    weight = vectors(work.weight)
    highest = each(-np.inf)
    for slot in range(n):
        logs = _weigh_block(x, row, classes, lo + slot, work, slot)
        for state in states:
            if state >= 0:
                logs += vectors(classes[5])[lo + slot][state]
        weight[slot] = logs
        highest = greater(highest, logs)
    top = largest(highest)
    sums = each(0.0)
    for slot in range(n):
        below = weight[slot] - top
        weight[slot] = if_above(below, NEGLIGIBLE, exp(below), 0.0)
        sums += weight[slot]
    factor = total(sums)
    for slot in range(n):
        weight[slot] *= 1 / factor
    return top + classes[8][row.q], factor


@inlined
def _complete(m: int, work: _Scratch, slot: int) -> None:
    """Put the gaps' conditional means in the residuals, and invert their root in place."""
    root = vectors(work.root)[slot]
    solved = vectors(work.solved)[slot]
    for i in range(m):
        for j in range(i):
            entry = each(0.0)
            for k in range(j, i):
                entry -= root[i][k] * root[k][j]
            root[i][j] = entry * root[i][i]
    for j in range(m):
        mean = each(0.0)
        for i in range(j, m):
            mean -= root[i][j] * solved[i]
        vectors(work.residual)[slot][work.gaps[0, j]] = mean


@bare
def _expect(rows: Any, weights: Array, classes: Any, work: _Scratch, found: Any) -> None:
    points, states, groups = rows
    likelihood, count, mass, sums, cross, by_level = found
    first = classes[7]
    df = classes[9]
    for i in range(len(points)):
        row = _find_gaps(points[i], classes[3].shape[1], 0, 0, work.gaps)
        n = (first[groups[i] + 1] - first[groups[i]]) // len(likelihood)
        for member in range(len(likelihood)):
            if weights[i, member] == 0:
                continue
            lo = first[groups[i]] + member * n
            top, factor = _weigh(points[i], states[i], row, classes, lo, n, work)
            likelihood[member] += weights[i, member] * (top + math.log(factor))
            for slot in range(n):
                _complete(row.m, work, slot)
                residual = vectors(work.residual)[slot]
                root = vectors(work.root)[slot]
                products = vectors(cross)[lo + slot]
                weight = vectors(work.weight)[slot] * weights[i, member]
                robust = weight * (df + row.q) / (df + vectors(work.distance2)[slot])
                vectors(count)[lo + slot] += weight
                vectors(mass)[lo + slot] += robust
                for state in states[i]:
                    if state >= 0:
                        vectors(by_level)[lo + slot][state] += weight
                for a in range(points.shape[1]):
                    own = robust * residual[a]
                    vectors(sums)[lo + slot][a] += own
                    for b in range(a + 1):
                        products[a][b] += own * residual[b]
                for j in range(row.m):
                    for h in range(j + 1):
                        covariance = each(0.0)
                        for k in range(j, row.m):
                            covariance += root[k][j] * root[k][h]
                        products[work.gaps[0, j]][work.gaps[0, h]] += weight * covariance


def expect(rows: Any, weights: Array, tables: Tables) -> tuple[Array, ...]:
    """The E-step, under `weights` (rows, members).

    Returns each member's log likelihood, and for each class: its rows, the same under the t's
    weights, the sums and the lower triangle of the products of residuals, and its rows by level.
    """
    classes = tables.packed
    likelihood = np.zeros(tables.n_members)
    sums = [np.zeros(classes[like].shape) for like in (4, 4, 0, 2, 5)]
    work = _scratch(rows[0], tables)
    _expect(tuple(map(frozen, rows)), frozen(weights), classes, work, (likelihood, *sums))
    return likelihood, *map(tables.per_class, sums)


@inlined
def _cell(a: int, row: _Row, classes: Any, block: int, work: _Scratch, slot: int) -> Lanes:
    """A cell's squared distance from its prediction in each class, in conditional scales."""
    d, e = classes[2].shape[1], classes[3].shape[1]
    line = vectors(classes[2])[block][a]
    root = vectors(work.root)[slot]
    spare = vectors(work.residual)[slot]
    pulled = _pull(vectors(classes[1])[block], vectors(work.whitened)[slot], a, e, d)
    pivot = line[a]
    for j in range(row.m):
        entry = line[work.gaps[0, j]]
        for k in range(j):
            entry -= root[j][k] * spare[k]
        entry *= root[j][j]
        spare[j] = entry
        pulled -= entry * vectors(work.solved)[slot][j]
        pivot -= entry * entry
    pivot = greater(pivot, LEAST_PIVOT)
    gain = pulled * pulled
    rest = greater(vectors(work.distance2)[slot] * pivot - gain, 0.0)
    return gain * (classes[9] + row.q - 1) / (classes[9] * pivot + rest)


@bare
def _survey(rows: Any, classes: Any, work: _Scratch, found: Any) -> None:
    points, states, groups = rows
    log_densities, distances, away, rarity = found
    first = classes[7]
    e = classes[3].shape[1]
    n_members = log_densities.shape[1]
    share = 1 / n_members
    weight = vectors(work.weight)
    for i in range(len(points)):
        row = _find_gaps(points[i], e, 0, 0, work.gaps)
        n = (first[groups[i] + 1] - first[groups[i]]) // n_members
        for member in range(n_members):
            lo = first[groups[i]] + member * n
            top, factor = _weigh(points[i], states[i], row, classes, lo, n, work)
            log_densities[i, member] = top + math.log(factor)
            sums = each(0.0)
            for slot in range(n):
                sums += weight[slot] * vectors(work.distance2)[slot]
            distances[i] += share * total(sums)
            for j in range(rarity.shape[1]):
                sums = each(0.0)
                for slot in range(n if states[i, j] >= 0 else 0):
                    rare = weight[slot] * vectors(classes[6])[lo + slot][states[i, j]]
                    sums += if_above(weight[slot], FAINT, rare, 0.0)
                rarity[i, j] += share * total(sums)
            for j in range(away.shape[1]):
                sums = each(0.0)
                for slot in range(n if points[i, e + j] == points[i, e + j] else 0):
                    sums += weight[slot] * _cell(e + j, row, classes, lo + slot, work, slot)
                away[i, j] += share * total(sums)


def survey(rows: Any, tables: Tables, want_cells: bool) -> tuple[Array, ...]:
    """Each member's log density of each row, and the row's squared distance in its classes.

    With `want_cells` also each continuous cell's squared distance from its prediction, in
    conditional scales, and for each discrete cell one over the chance of its level.
    """
    points, states, _ = rows
    n, d = points.shape
    found = (
        np.empty((n, tables.n_members)),
        np.zeros(n),
        np.zeros((n, (d - tables.n_scores) * want_cells)),
        np.zeros((n, states.shape[1] * want_cells)),
    )
    _survey(tuple(map(frozen, rows)), tables.packed, _scratch(points, tables), found)
    return found


@bare
def _condition(rows: Any, targets: Array, classes: Any, work: _Scratch, found: Any) -> None:
    points, states, groups = rows
    weights, widening, offsets, roots, centers, scales = found
    first = classes[7]
    df = classes[9]
    n_members = weights.shape[1]
    width = max(len(offsets), len(centers))
    for i in range(len(points)):
        row = _find_gaps(points[i], classes[3].shape[1], targets[i], width, work.gaps)
        n = (first[groups[i] + 1] - first[groups[i]]) // n_members
        start = row.m - width
        for member in range(n_members):
            lo = first[groups[i]] + member * n
            _weigh(points[i], states[i], row, classes, lo, n, work)
            for slot in range(n):
                root = vectors(work.root)[slot]
                solved = vectors(work.solved)[slot]
                wider = (df + vectors(work.distance2)[slot]) * (1 / (df + row.q))
                vectors(weights)[i][member][slot] = vectors(work.weight)[slot] * (1 / n_members)
                if len(centers):
                    shift = solved[start] * root[start][start]
                    center = vectors(classes[0])[lo + slot][targets[i]]
                    vectors(centers)[0][i][member][slot] = center - shift
                    vectors(scales)[i][member][slot] = sqrt(wider) * root[start][start]
                    continue
                vectors(widening)[i][member][slot] = wider
                for a in range(width):
                    vectors(offsets)[a][i][member][slot] = solved[start + a]
                    for b in range(a):
                        vectors(roots)[a][b][i][member][slot] = root[start + a][start + b]
                    vectors(roots)[a][a][i][member][slot] = 1.0 / root[start + a][start + a]


def _conditioned(
    rows: Any, targets: Array, tables: Tables, width: int, predicting: bool
) -> list[Array]:
    """The results of `condition` and then those of `predict`, of which only one set is filled."""
    shape = (len(targets), tables.n_members, tables.blocks.max(), LANES)
    absent = (0, *shape[1:])
    found = (
        np.zeros(shape),
        np.ones(absent if predicting else shape),
        np.zeros((width, *shape)),
        np.ones((width, width, *shape)),
        np.zeros((int(predicting), *shape)),
        np.ones(shape if predicting else absent),
    )
    work = _scratch(rows[0], tables)
    _condition(tuple(map(frozen, rows)), frozen(targets), tables.packed, work, found)
    return [array.reshape(*array.shape[:-2], shape[2] * LANES) for array in found]


def condition(rows: Any, targets: Array, tables: Tables, width: int) -> list[Array]:
    """What each class says of `width` gaps of each row, which start at its target.

    For (rows, members, classes): the weight; how much the t widens the prediction's variance;
    and t and R, such that the gaps' residuals r have the density of |t + R'r|.
    """
    found = _conditioned(rows, targets, tables, width, predicting=False)
    return [array[..., : tables.sizes.max()] for array in found[:4]]


def predict(rows: Any, targets: Array, tables: Tables) -> tuple[Array, Array, Array]:
    """For one continuous gap in each row, (rows, members, classes) weights, centres and scales.

    There may be more classes than a member has, of weight 0.
    """
    weights, *_, centers, scales = _conditioned(rows, targets, tables, 0, predicting=True)
    return weights, centers[0], scales


@bare
def _densities(laws: Any, df: Array, points: Array, wanted: Array, work: Array, out: Array) -> None:
    n_members, n = laws[0].shape[1:3]
    heights, stretches, logs = vectors(work)[0], vectors(work)[1], vectors(work)[2]
    for i in range(len(points)):
        for member in range(n_members):
            weight = vectors(laws[0])[i][member]
            center = vectors(laws[1])[i][member]
            for slot in range(n):
                inverse = 1.0 / vectors(laws[2])[i][member][slot]
                height = log(weight[slot] * inverse * n_members)
                heights[slot] = if_above(weight[slot], 0.0, height, -np.inf)
                stretches[slot] = inverse * inverse * (1 / df[i])
            for k in range(points.shape[1]):
                if not wanted[i, k]:
                    continue
                highest = each(-np.inf)
                for slot in range(n):
                    off = points[i, k] - center[slot]
                    decay = (df[i] + 1) / 2 * log(1.0 + off * off * stretches[slot])
                    logs[slot] = heights[slot] - decay
                    highest = greater(highest, logs[slot])
                top = largest(highest)
                sums = each(0.0)
                for slot in range(n):
                    sums += exp(logs[slot] - top)
                out[i, k] += (top + math.log(total(sums))) / n_members


def densities(laws: Any, df: Array, points: Array, wanted: Array) -> Array:
    """At the `wanted` ones of (rows, k) points, the log of a mixture of t's, less their constant.

    The `laws` come from `predict`. The members' logs are averaged: a mean of their densities would
    let one member that has taken an error in excuse it.
    """
    n_blocks = laws[0].shape[2] // LANES
    packed = tuple(frozen(array.reshape(*array.shape[:2], n_blocks, LANES)) for array in laws)
    out = np.zeros(points.shape)
    work = np.empty((3, n_blocks, LANES))
    _densities(packed, frozen(df), frozen(points), frozen(wanted), work, out)
    return out


@kernel
def k_means(points: Array, bounds: Array, seeds: Array, sizes: Array, n_steps: int) -> Array:
    """Each row's class, for complete rows sorted by group.

    Group g has `sizes[g]` classes, which start at the rows `seeds[g]`.
    """
    labels = np.zeros(len(points), np.int64)
    d = points.shape[1]
    for g in range(len(sizes)):
        centers = np.zeros((sizes[g], d))
        for k in range(sizes[g]):
            for a in range(d):
                centers[k, a] = points[seeds[g, k], a]
        for _ in range(n_steps if sizes[g] > 1 else 0):
            sums = np.zeros((sizes[g], d + 1))
            for i in range(bounds[g], bounds[g + 1]):
                least = np.inf
                for k in range(sizes[g]):
                    distance2 = 0.0
                    for a in range(d):
                        distance2 += (points[i, a] - centers[k, a]) ** 2
                    if distance2 < least * (1 - 1e-9):  # so that rounding breaks no tie
                        least = distance2
                        labels[i] = k
                sums[labels[i], d] += 1
                for a in range(d):
                    sums[labels[i], a] += points[i, a]
            for k in range(sizes[g]):
                for a in range(d if sums[k, d] else 0):
                    centers[k, a] = sums[k, a] / sums[k, d]
    return labels
