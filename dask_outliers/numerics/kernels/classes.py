"""A row under every class of its group at once.

The classes are the last axis of every array, so each loop runs over them in vector registers,
whatever the row's gaps. With Q a class's precision and r the row's residuals, 0 in the gaps, the
gaps are integrated out through the Cholesky root of their own corner of Q.

A row has `points`, first the scores of its discrete cells and then its continuous cells, and
`states`, the levels of its discrete cells. Its density in a class is the product of the levels'
chances and a t for the continuous cells given the scores.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.kernels.jit import compiled, kernel

_FEW = 4  # classes: fewer do not fill a register, so the loop over the points goes innermost
_FLUSH = 16  # so many roots can be multiplied without overflow
_NEGLIGIBLE = -30.0  # the log of a weight that is lost in a sum with 1, for all purposes here
#: The rows of the scratch array `totals`.
_DISTANCE, _VOLUME, _OWN_DISTANCE, _OWN_VOLUME, _LOG, _WEIGHT, _SPARE = range(7)


@compiled
def _scratch(d: int, most: int, most_gaps: int) -> tuple[Array, ...]:
    """Residuals, Q times them, the gaps' root, their solved part, totals, and the gaps."""
    return (
        np.zeros((d, most)),
        np.zeros((d, most)),
        np.zeros((most_gaps, most_gaps, most)),
        np.zeros((d, most)),
        np.zeros((7, most)),
        np.zeros(d, np.int64),
    )


@compiled
def _most_gaps(points: Array) -> int:
    most = 1
    for i in range(len(points)):
        gaps = 0
        for a in range(points.shape[1]):
            gaps += np.isnan(points[i, a])
        most = max(most, gaps)
    return most


@compiled
def _eliminate(
    x: Array, center: Array, precision: Array, lo: Any, n: int, last: int, n_last: int, work: Any
) -> int:
    """The distance of the observed cells, and what the gaps add to half the log determinant.

    The `n_last` gaps from `last` on are eliminated last. Returns the number of gaps.
    """
    residual, pulled, root, solved, totals, gaps = work
    d = len(precision)
    m = 0
    for a in range(d):
        if np.isnan(x[a]) and not last <= a < last + n_last:
            gaps[m] = a
            m += 1
        for c in range(n):
            pulled[a, c] = 0.0
    for a in range(last, min(last + n_last, d)):
        gaps[m] = a
        m += 1
    for c in range(n):
        totals[_DISTANCE, c] = 0.0
        totals[_VOLUME, c] = 0.0
        totals[_SPARE, c] = 1.0
    for b in range(d):
        value = x[b]
        if np.isnan(value):
            continue
        for c in range(n):
            residual[b, c] = value - center[b, lo + np.uint64(c)]
        for c in range(n if n < _FEW else 0):
            own = residual[b, c]
            for a in range(d):
                pulled[a, c] += precision[b, a, lo + np.uint64(c)] * own
        for a in range(0 if n < _FEW else d):
            for c in range(n):
                pulled[a, c] += precision[b, a, lo + np.uint64(c)] * residual[b, c]
    for a in range(d):
        for c in range(0 if np.isnan(x[a]) else n):
            totals[_DISTANCE, c] += residual[a, c] * pulled[a, c]
    for i in range(m):
        a = gaps[i]
        for c in range(n):
            solved[i, c] = pulled[a, c]
        for j in range(i + 1):
            b = gaps[j]
            for c in range(n):
                totals[_WEIGHT, c] = precision[a, b, lo + np.uint64(c)]
            for k in range(j):
                for c in range(n):
                    totals[_WEIGHT, c] -= root[i, k, c] * root[j, k, c]
            if j < i:
                for c in range(n):
                    totals[_WEIGHT, c] /= root[j, j, c]
                for c in range(n):
                    root[i, j, c] = totals[_WEIGHT, c]
                for c in range(n):
                    solved[i, c] -= totals[_WEIGHT, c] * solved[j, c]
        for c in range(n):
            root[i, i, c] = math.sqrt(max(totals[_WEIGHT, c], 1e-12))
            solved[i, c] /= root[i, i, c]
        for c in range(n):
            totals[_DISTANCE, c] -= solved[i, c] ** 2
        for c in range(n):
            totals[_SPARE, c] *= root[i, i, c]
        for c in range(n if i == m - 1 or i % _FLUSH == _FLUSH - 1 else 0):
            totals[_VOLUME, c] += math.log(totals[_SPARE, c])
            totals[_SPARE, c] = 1.0
    return m


@compiled
def _weigh(
    x: Array, states: Array, classes: Any, lo: Any, n: int, last: int, n_last: int, work: Any
) -> tuple[int, int]:
    """Each class's log share and density, in `totals`. Returns the gaps and continuous cells."""
    center, precision, score_precision, log_base, log_chances, log_t, df = classes
    totals = work[4]
    _eliminate(x, center, score_precision, lo, n, last, n_last, work)
    for c in range(n):
        totals[_OWN_DISTANCE, c] = totals[_DISTANCE, c]
        totals[_OWN_VOLUME, c] = totals[_VOLUME, c]
    m = _eliminate(x, center, precision, lo, n, last, n_last, work)
    q = 0
    for a in range(len(score_precision), len(x)):
        q += not np.isnan(x[a])
    for c in range(n):
        distance2 = max(totals[_DISTANCE, c] - totals[_OWN_DISTANCE, c], 0.0)
        volume = totals[_VOLUME, c] - totals[_OWN_VOLUME, c]
        kernel_value = (df + q) / 2 * math.log(1 + distance2 / df)
        totals[_DISTANCE, c] = distance2
        totals[_LOG, c] = log_base[lo + np.uint64(c)] + log_t[q] - volume - kernel_value
    for state in states:
        for c in range(n if state >= 0 else 0):
            totals[_LOG, c] += log_chances[state, lo + np.uint64(c)]
    return m, q


@compiled
def _normalize(totals: Array, n: int, log_densities: Array) -> None:
    """Each class's weight within its member, and each member's log density."""
    size = n // len(log_densities)
    for member in range(len(log_densities)):
        top = -np.inf
        for c in range(member * size, (member + 1) * size):
            top = max(top, totals[_LOG, c])
        total = 0.0
        for c in range(member * size, (member + 1) * size):
            below = totals[_LOG, c] - top
            totals[_WEIGHT, c] = math.exp(below) if below > _NEGLIGIBLE else 0.0
            total += totals[_WEIGHT, c]
        for c in range(member * size, (member + 1) * size):
            totals[_WEIGHT, c] /= total
        log_densities[member] = top + math.log(total)


@compiled
def _complete(m: int, n: int, work: Any) -> None:
    """Put the gaps' conditional means in the residuals, and invert their root in place."""
    residual, _, root, solved, totals, gaps = work
    for i in range(m):
        for c in range(n):
            root[i, i, c] = 1 / root[i, i, c]
        for j in range(i):
            for c in range(n):
                totals[_SPARE, c] = 0.0
            for k in range(j, i):
                for c in range(n):
                    totals[_SPARE, c] -= root[i, k, c] * root[k, j, c]
            for c in range(n):
                totals[_SPARE, c] *= root[i, i, c]
            for c in range(n):
                root[i, j, c] = totals[_SPARE, c]
    for j in range(m):
        a = gaps[j]
        for c in range(n):
            residual[a, c] = 0.0
        for i in range(j, m):
            for c in range(n):
                residual[a, c] -= root[i, j, c] * solved[i, c]


@kernel
def expect(
    points: Array, states: Array, groups: Array, weights: Array, first: Array, classes: Any
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """The E-step, under `weights` (rows, members).

    Returns each member's log likelihood, and for each class: its rows, the same under the t's
    weights, the sums and the lower triangle of the products of residuals, and its rows by level.
    """
    d, n_classes = classes[0].shape
    df = classes[6]
    most = np.diff(first).max()
    work = _scratch(d, most, _most_gaps(points))
    residual, pulled, root, _, totals, gaps = work
    log_densities = np.zeros(weights.shape[1])
    likelihood = np.zeros(weights.shape[1])
    count = np.zeros(n_classes)
    mass = np.zeros(n_classes)
    sums = np.zeros((d, n_classes))
    cross = np.zeros((d, d, n_classes))
    by_level = np.zeros(classes[4].shape)
    for i in range(len(points)):
        lo = np.uint64(first[groups[i]])
        n = first[groups[i] + 1] - first[groups[i]]
        m, q = _weigh(points[i], states[i], classes, lo, n, 0, 0, work)
        _normalize(totals, n, log_densities)
        _complete(m, n, work)
        size = n // len(log_densities)
        for member in range(len(log_densities)):
            likelihood[member] += weights[i, member] * log_densities[member]
            for c in range(member * size, (member + 1) * size):
                totals[_WEIGHT, c] *= weights[i, member]
        for c in range(n):
            totals[_LOG, c] = totals[_WEIGHT, c] * (df + q) / (df + totals[_DISTANCE, c])
            count[lo + np.uint64(c)] += totals[_WEIGHT, c]
            mass[lo + np.uint64(c)] += totals[_LOG, c]
        for state in states[i]:
            for c in range(n if state >= 0 else 0):
                by_level[state, lo + np.uint64(c)] += totals[_WEIGHT, c]
        for a in range(d):
            for c in range(n):
                pulled[a, c] = totals[_LOG, c] * residual[a, c]
                sums[a, lo + np.uint64(c)] += pulled[a, c]
            for c in range(n if n < _FEW else 0):
                own = pulled[a, c]
                for b in range(a + 1):
                    cross[a, b, lo + np.uint64(c)] += own * residual[b, c]
            for b in range(0 if n < _FEW else a + 1):
                for c in range(n):
                    cross[a, b, lo + np.uint64(c)] += pulled[a, c] * residual[b, c]
        for k in range(m):
            for j in range(k + 1):
                a = gaps[j]
                for c in range(n):
                    totals[_SPARE, c] = totals[_WEIGHT, c] * root[k, j, c]
                for h in range(j + 1):
                    b = gaps[h]
                    for c in range(n):
                        cross[a, b, lo + np.uint64(c)] += totals[_SPARE, c] * root[k, h, c]
    return likelihood, count, mass, sums, cross, by_level


@kernel
def survey(
    points: Array, states: Array, groups: Array, n_members: int, first: Array, classes: Any,
    want_cells: bool,
) -> tuple[Array, Array, Array, Array]:  # fmt: skip
    """Each member's log density of each row, and the row's squared distance in its classes.

    With `want_cells` also each continuous cell's squared distance from its prediction, in
    conditional scales, and for each discrete cell one over the chance of its level.
    """
    _, precision, score_precision, _, log_chances, _, df = classes
    n_rows, d = points.shape
    e = len(score_precision)
    work = _scratch(d, np.diff(first).max(), _most_gaps(points))
    residual, pulled, root, solved, totals, gaps = work
    log_densities = np.zeros((n_rows, n_members))
    distances = np.zeros(n_rows)
    away = np.zeros((n_rows if want_cells else 0, d - e))
    rarity = np.zeros((len(away), states.shape[1]))
    for i in range(n_rows):
        lo = np.uint64(first[groups[i]])
        n = first[groups[i] + 1] - first[groups[i]]
        m, q = _weigh(points[i], states[i], classes, lo, n, 0, 0, work)
        _normalize(totals, n, log_densities[i])
        for c in range(n):
            distances[i] += totals[_WEIGHT, c] * totals[_DISTANCE, c] / n_members
        if not want_cells:
            continue
        for j in range(states.shape[1]):
            for c in range(n if states[i, j] >= 0 else 0):
                if totals[_WEIGHT, c] > 1e-6:
                    chance = log_chances[states[i, j], lo + np.uint64(c)]
                    rarity[i, j] += totals[_WEIGHT, c] * math.exp(-chance) / n_members
        for a in range(e, d):
            if np.isnan(points[i, a]):
                continue
            for c in range(n):
                totals[_SPARE, c] = precision[a, a, lo + np.uint64(c)]
            for j in range(m):
                b = gaps[j]
                for c in range(n):
                    totals[_LOG, c] = precision[a, b, lo + np.uint64(c)]
                for k in range(j):
                    for c in range(n):
                        totals[_LOG, c] -= root[j, k, c] * residual[k, c]
                for c in range(n):
                    residual[j, c] = totals[_LOG, c] / root[j, j, c]
                for c in range(n):
                    pulled[a, c] -= residual[j, c] * solved[j, c]
                for c in range(n):
                    totals[_SPARE, c] -= residual[j, c] ** 2
            total = 0.0
            for c in range(n):
                gain = pulled[a, c] ** 2 / max(totals[_SPARE, c], 1e-12)
                rest = max(totals[_DISTANCE, c] - gain, 0.0)
                total += totals[_WEIGHT, c] * gain * (df + q - 1) / (df + rest)
            away[i, a - e] = total / n_members
    return log_densities, distances, away, rarity


@kernel
def condition(
    points: Array, states: Array, groups: Array, n_members: int, first: Array, classes: Any,
    targets: Array, width: int,
) -> tuple[Array, Array, Array, Array]:  # fmt: skip
    """What each class says of `width` gaps of each row, which start at its target.

    For (rows, members, classes): the weight; how much the t widens the prediction's variance;
    and t and R, such that the gaps' residuals r have the density of |t + R'r|.
    """
    df = classes[6]
    n_rows, d = points.shape
    most = np.diff(first).max()
    work = _scratch(d, most, _most_gaps(points))
    _, _, root, solved, totals, _ = work
    log_densities = np.zeros(n_members)
    shape = (n_rows, n_members, most // n_members)
    weights = np.zeros(shape)
    widening = np.ones(shape)
    offsets = np.zeros((width, *shape))
    roots = np.ones((width, width, *shape))
    for i in range(n_rows):
        lo = np.uint64(first[groups[i]])
        n = first[groups[i] + 1] - first[groups[i]]
        m, q = _weigh(points[i], states[i], classes, lo, n, targets[i], width, work)
        _normalize(totals, n, log_densities)
        size = n // n_members
        for member in range(n_members):
            for k in range(size):
                c = member * size + k
                weights[i, member, k] = totals[_WEIGHT, c]
                widening[i, member, k] = (df + totals[_DISTANCE, c]) / (df + q)
                for a in range(width):
                    offsets[a, i, member, k] = solved[m - width + a, c]
                    for b in range(a + 1):
                        roots[a, b, i, member, k] = root[m - width + a, m - width + b, c]
    return weights, widening, offsets, roots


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
