"""Weighing, for each row, the hypotheses of the cellwise model against each other.

With Q the precision of a row's observed cells and y = Q x, cell j lies y_j / Q_jj from its
prediction, and moving it by -s changes the squared distance by s (s Q_jj - 2 y_j). Every
hypothesis therefore costs a few operations, once y is known. Densities leave out the factor
that all share, the root of the determinant of Q.
"""

from __future__ import annotations

import math

import numpy as np

from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.kernels.jit import compiled, kernel
from dask_outliers.numerics.slips import FACTORS

#: The size of any other error has a density that is piecewise linear in its log.
SMALLEST, STEP, N_SIZES = 0.1, 0.6, 9
#: A group's rates: slips, sizes, four more kinds of error, then true extremes by cell and side.
SIZE = len(FACTORS)
ANY_SIZE, PAIR, SWAP, FORM, ROW, EXTREME = range(SIZE + N_SIZES, SIZE + N_SIZES + 6)
NONE, LOG, LOG1P, ASINH = range(4)

_TILE = 128
_SHOWS = 2.0  # a cell this near its prediction, in conditional scales, is taken as it stands
_EXTREME_SCALE = 0.6
_CLIP = 1e6  # in standard deviations; beyond it, what a cell leaves of the distance is rounding
_ROW_SCALE = 3.0
_SHARED = 0.1  # of the rows with two bad cells, those in which both have the same slip


@compiled
def _ramp(x: float, start: float, stop: float) -> float:
    """Rises smoothly from 0 to 1."""
    u = min(max((x - start) / (stop - start), 0.0), 1.0)
    return u * u * (3 - 2 * u)


@compiled
def _undo(kind: int, value: float, factor: float) -> tuple[float, float]:
    """How far dividing by `factor`, on the user's scale, lowers a value; and that map's slope."""
    if kind == NONE:
        return value - value / factor, 1 / abs(factor)
    if abs(value) > 200 or (factor < 0 and kind != ASINH):
        return 0.0, 0.0
    if kind == LOG:
        return math.log(factor), 1.0
    if kind == ASINH:
        new = math.asinh(math.sinh(value) / factor)
        return value - new, math.cosh(value) / (abs(factor) * math.cosh(new))
    if value < 0:
        return 0.0, 0.0
    new = math.log1p(math.expm1(value) / factor)
    return value - new, math.exp(value - new) / factor


@compiled
def _observed_precision(
    joint: Array, values: Array, row: int, k: int, work: Array, cells: Array, precision: Array
) -> tuple[int, float]:
    """Fill in a pattern's cells and their precision; return their number and half its log det."""
    d, q = len(joint), 0
    for a in range(d):
        for b in range(d):
            work[a, b] = joint[a, b]
    for j in range(d):
        if not np.isnan(values[j, row]):
            cells[q] = j - k
            q += j >= k
        elif work[j, j] > 0:
            for a in range(d):
                factor = work[a, j] / work[j, j] if a != j else 0.0
                for b in range(d if factor else 0):
                    work[a, b] -= factor * work[j, b]
            for b in range(d):
                work[j, b] = 0.0
    for a in range(q):
        for b in range(q):
            precision[a, b] = work[k + cells[a], k + cells[b]]
    half_log_det = 0.0
    for a in range(q):
        for b in range(a + 1):
            rest = precision[a, b]
            for c in range(b):
                rest -= work[a, c] * work[b, c]
            work[a, b] = (
                rest / work[b, b] if b < a else math.sqrt(max(rest, 1e-14 * precision[a, a]))
            )
        half_log_det += math.log(work[a, a])
    return q, half_log_det


@compiled
def _log_t(distance2: float, q: int, df: float, constants: Array) -> float:
    return constants[q] - (df + q) / 2 * math.log(1 + max(distance2, 0.0) / df)


@compiled
def _broad(size: float, unit: float) -> float:
    """A density for the error in one of two bad cells: flat in its log, most of it near `unit`."""
    near = _ramp(size / unit, 0.05, 0.2) * (1 - _ramp(size / unit, 8, 16))
    return (0.1 / 64 + 0.9 / 10 * near) / size


@compiled
def _single_cells(
    x: Array, y: Array, precision: Array, row: Array, columns: Array, rates: Array,
    log_t: Array, terms: Array, blame: Array, extremes: Array,
) -> None:  # fmt: skip
    """One cell is a true extreme, a slip, or wrong by some other amount."""
    distance2, reference, df, q = row[0], row[1], row[2], int(row[3])
    for a in range(q):
        own, residual = precision[a, a], y[a] / precision[a, a]
        rest = max(distance2 - y[a] * residual, 0.0)
        if y[a] * residual * (df + q - 1) <= _SHOWS**2 * (df + rest):
            continue
        scale = math.sqrt((df + rest) / ((df + q - 1) * own))
        size, j = abs(residual), int(columns[0, a])
        z = size / scale
        others = math.exp(_log_t(rest, q - 1, df, log_t) - reference) / math.sqrt(own)

        excess, side = (z - _SHOWS) / _EXTREME_SCALE, EXTREME + 2 * j + (residual > 0)
        extremes[a] = rates[side] * others * excess * math.exp(-excess) / (_EXTREME_SCALE * scale)

        found, shown = 0.0, others * _ramp(z, 2.5, 5.0) / (2 * size * q)
        if shown > 0:
            place = math.log(size / (SMALLEST * columns[2, a])) / STEP
            for knot in range(max(math.floor(place), 0), min(math.floor(place) + 2, N_SIZES)):
                term = rates[SIZE + knot] * shown * (1 - abs(place - knot)) / STEP
                terms[SIZE + knot] += term
                found += term
            terms[ANY_SIZE] += rates[ANY_SIZE] * shown / 32
            found += rates[ANY_SIZE] * shown / 32
        for slip in range(len(FACTORS)):
            shift, slope = _undo(int(columns[1, a]), x[a], FACTORS[slip])
            left = own * (residual - shift) ** 2
            if left < y[a] * residual and slope > 0:
                density = math.exp(_log_t(rest + left, q, df, log_t) - reference)
                term = rates[slip] * slope * density * _ramp(z, _SHOWS, 2.5) / q
                terms[slip] += term
                found += term
        blame[a] += found


@compiled
def _two_cells(
    x: Array, y: Array, precision: Array, row: Array, top: int, columns: Array, rates: Array,
    log_t: Array, terms: Array, blame: Array,
) -> None:  # fmt: skip
    """The worst cell and one other are both wrong, or have changed places."""
    distance2, reference, df, q = row[0], row[1], row[2], int(row[3])
    first, n_pairs = precision[top, top], q * (q - 1) / 2
    for a in range(q):
        if a == top:
            continue
        link, term = precision[top, a], 0.0
        own = max(precision[a, a] - link**2 / first, 1e-14 * precision[a, a])
        second = (y[a] - link * y[top] / first) / own
        rest = max(distance2 - y[top] ** 2 / first - own * second**2, 0.0)
        spread = (df + rest) / (df + q - 2)
        if own * second**2 > 2.5**2 * spread:
            leading = abs(y[top] - link * second) / first
            shown = _ramp(abs(second) * math.sqrt(own / spread), 2.5, 5.0)
            shown *= _ramp(leading * math.sqrt(first * own / (precision[a, a] * spread)), 2.5, 5.0)
            if shown > 0:
                others = math.exp(min(_log_t(rest, q - 2, df, log_t) - reference, 600))
                both = _broad(abs(second), columns[2, a]) * _broad(leading, columns[2, top])
                term = (
                    rates[PAIR]
                    / n_pairs
                    * (1 - _SHARED)
                    * shown
                    * both
                    * others
                    / math.sqrt(first * own)
                )
                terms[PAIR] += term
        gap = x[top] - x[a]
        change = gap * (gap * (first + precision[a, a] - 2 * link) - 2 * (y[top] - y[a]))
        if change < 0 and columns[3, a] == columns[3, top]:
            density = math.exp(min(_log_t(distance2 + change, q, df, log_t) - reference, 600))
            swapped = rates[SWAP] / n_pairs * density * _ramp(-change, 0.0, 9.0)
            terms[SWAP] += swapped
            term += swapped
        blame[a] += term
        blame[top] += term


@compiled
def _wrong_unit(
    x: Array, y: Array, precision: Array, row: Array, work: Array, columns: Array, rates: Array,
    log_t: Array, terms: Array, blame: Array,
) -> None:  # fmt: skip
    """All the cells, or all but one, are out by a factor of a thousand."""
    distance2, reference, df, q = row[0], row[1], row[2], int(row[3])
    for factor, share in ((1e3, 0.4), (1e-3, 0.1)):
        change, log_slope = 0.0, 0.0
        for a in range(q):
            work[0, a], slope = _undo(int(columns[1, a]), x[a], factor)
            work[1, a] = slope if slope > 0 else 1.0
            log_slope += 0.0 if work[1, a] == 1 else math.log(slope)
        for a in range(q):
            pulled = 0.0
            for b in range(q):
                pulled += precision[a, b] * work[0, b]
            work[2, a] = y[a] - pulled
            change += work[0, a] * (pulled - 2 * y[a])
        for spared in range(-1, q if q > 2 else 0):
            moved, weight = change, share
            if spared >= 0:
                shift = work[0, spared]
                moved += shift * (2 * work[2, spared] + shift * precision[spared, spared])
                weight = share / (q * work[1, spared])
            if moved < 0:
                log_density = _log_t(distance2 + moved, q, df, log_t) + log_slope - reference
                term = rates[FORM] * weight * math.exp(min(log_density, 600)) * _ramp(-moved, 0, 9)
                terms[FORM] += term
                for a in range(q):
                    blame[a] += term if a != spared else 0.0


@compiled
def _shared_slip(
    x: Array, y: Array, precision: Array, row: Array, work: Array, columns: Array, rates: Array,
    log_t: Array, terms: Array, blame: Array,
) -> None:  # fmt: skip
    """Two cells are out by the same power of ten. If they go together, neither shows alone."""
    distance2, reference, df, q = row[0], row[1], row[2], int(row[3])
    prior = rates[PAIR] * _SHARED / (q * (q - 1) / 2 * (len(FACTORS) - 1))
    for slip in range(len(FACTORS) - 1):
        for a in range(q):
            work[0, a], work[1, a] = _undo(int(columns[1, a]), x[a], FACTORS[slip])
            work[2, a] = work[0, a] * (work[0, a] * precision[a, a] - 2 * y[a])
            for b in range(a):
                moved = work[2, a] + work[2, b] + 2 * work[0, a] * work[0, b] * precision[a, b]
                if moved < -0.7 * distance2:
                    log_density = _log_t(distance2 + moved, q, df, log_t) - reference
                    term = prior * work[1, a] * work[1, b] * math.exp(min(log_density, 600))
                    term *= _ramp(-moved / distance2, 0.7, 0.8)
                    terms[PAIR] += term
                    blame[a] += term
                    blame[b] += term


@kernel
def weigh(
    values: Array,
    starts: Array,
    run_group: Array,
    center: Array,
    expected: Array,
    joint_precision: Array,
    spread: Array,
    transforms: Array,
    df: Array,
    scale: Array,
    rates: Array,
    weights: Array,
    want_cells: bool,
) -> tuple[Array, Array, Array, Array, Array]:
    """Each row's log odds of an error and its squared distance; then what is asked for.

    With covariates, `expected` (p, n) holds what they predict, in place of `center`.
    `transforms` (2, p) gives each variable's kind, and a number that alike ones share.
    With `weights`: per group, the expected count of each rate's hypothesis; and the sums that
    update the t (weighted distance, cells, and the slope in df less its constant, then the
    weight by number of cells). With `want_cells`: (p + 1, n), the probability that each cell is
    to blame given that the row is wrong, and last that no few cells are.
    """
    d, n_rows = values.shape
    p = spread.shape[1]
    k, by_row = d - p, d > p
    log_odds, distances = np.zeros(n_rows), np.zeros(n_rows)
    counts = np.zeros((len(df) if len(weights) else 0, rates.shape[1]))
    sums = np.zeros((len(counts), p + 4))
    cell_share = np.zeros((p + 1, n_rows if want_cells else 0))
    work, precision, cells = np.empty((d + 3, d)), np.empty((p, p)), np.empty(d, np.int64)
    centred, pulled, columns = np.empty((p, _TILE)), np.empty((p, _TILE)), np.empty((4, p))
    tile = np.empty((5, _TILE))  # distance, marginal distance, top gain, top cell, excess
    x, y, blame, extremes = np.empty(p), np.empty(p), np.empty(p), np.empty(p)
    terms, row, log_t, log_wide = np.empty(EXTREME), np.empty(4), np.empty(p + 1), np.empty(p + 1)
    for q in range(p + 1):
        log_wide[q] = math.lgamma((1 + q) / 2) - (1 + q) / 2 * math.log(math.pi)

    last_group = -1
    for run in range(len(run_group)):
        g = run_group[run]
        nu, own_rates = df[g], rates[g]
        if g != last_group:
            last_group = g
            for q in range(p + 1):
                log_t[q] = math.lgamma((nu + q) / 2) - math.lgamma(nu / 2)
                log_t[q] -= q / 2 * math.log(nu * math.pi)
        q, half_log_det = _observed_precision(
            joint_precision[g], values, starts[run], k, work, cells, precision
        )
        if q == 0:
            continue
        wrong, ordinary = 0.0, 1.0
        for h in range(EXTREME):
            wrong += own_rates[h]
        wide = log_wide[q] - half_log_det + q / 2 * math.log(scale[g]) + math.log(own_rates[ROW])
        for a in range(q):
            j = cells[a]
            for b in range(q):
                precision[a, b] /= scale[g]
            columns[0, a], columns[1, a], columns[3, a] = j, transforms[0, j], transforms[1, j]
            columns[2, a] = spread[g, j] if transforms[0, j] == NONE else 1.0
            ordinary -= own_rates[EXTREME + 2 * j] + own_rates[EXTREME + 2 * j + 1]
            wide -= math.log(_ROW_SCALE * spread[g, j])
        # A row that is wrong throughout shows only beyond a chi-square tail of 3e-5 or so.
        remote = q * (1 - 2 / (9 * q) + 4 * math.sqrt(2 / (9 * q))) ** 3
        right = max(1 - wrong, 0.1)
        log_ordinary = math.log(right * max(ordinary, 0.1))

        for lo in range(starts[run], starts[run + 1], _TILE):
            n, first = min(_TILE, starts[run + 1] - lo), np.uint64(lo)
            for t in range(n):
                tile[0, t] = tile[1, t] = tile[2, t] = tile[3, t] = 0.0
                tile[4, t] = 1.0
            for a in range(q):
                j = cells[a]
                middle, inverse = (0.0 if by_row else center[g, j]), 1 / spread[g, j]
                for t in range(n):
                    centred[a, t] = values[k + j, first + np.uint64(t)] - middle
                for t in range(n if by_row else 0):
                    centred[a, t] -= expected[j, first + np.uint64(t)]
                for t in range(n):
                    tile[4, t] = max(tile[4, t], abs(centred[a, t]) * (inverse / _CLIP))
                    standard = min(max(centred[a, t] * inverse, -_CLIP), _CLIP)
                    centred[a, t] = standard * spread[g, j]
                    tile[1, t] += standard * standard
            for a in range(q):
                for t in range(n):
                    pulled[a, t] = 0.0
                for b in range(q):
                    factor = precision[a, b]
                    for t in range(n):
                        pulled[a, t] += factor * centred[b, t]
                inverse = 1 / precision[a, a]
                for t in range(n):
                    tile[0, t] += pulled[a, t] * centred[a, t]
                    gain = pulled[a, t] * pulled[a, t] * inverse
                    tile[3, t] = a if gain > tile[2, t] * (1 + 1e-10) else tile[3, t]
                    tile[2, t] = max(tile[2, t], gain)

            for t in range(n):
                i, distance2, gain = lo + t, max(tile[0, t], 0.0), tile[2, t]
                distances[i] = distance2 * scale[g] * min(tile[4, t], 1e120) ** 2
                stretch = math.log(1 + distance2 / nu)
                log_clean = log_ordinary + log_t[q] - (nu + q) / 2 * stretch
                log_row = wide - (1 + q) / 2 * math.log(1 + tile[1, t] / _ROW_SCALE**2)
                log_row += min(distance2 - remote, 0.0) * 0.75
                shows = gain * (nu + q - 1) > _SHOWS**2 * (nu + distance2 - gain)
                far = q > 1 and distance2 > q + 2 * math.sqrt(2 * q)
                odds, plain, share = log_row - log_clean, 1.0, 1.0
                if shows or far:
                    top, natural, total = int(tile[3, t]), 0.0, 0.0
                    best = _log_t(distance2 - gain, q - 1, nu, log_t)
                    row[0], row[1], row[2], row[3] = distance2, max(log_clean, log_row, best), nu, q
                    for a in range(q):
                        x[a], y[a] = values[k + cells[a], i], pulled[a, t]
                        blame[a] = extremes[a] = 0.0
                    for h in range(EXTREME):
                        terms[h] = 0.0
                    _single_cells(
                        x, y, precision, row, columns, own_rates, log_t, terms, blame, extremes
                    )
                    if gain > 2.5**2:
                        _two_cells(
                            x, y, precision, row, top, columns, own_rates, log_t, terms, blame
                        )
                    if far and tile[4, t] == 1:
                        _wrong_unit(
                            x, y, precision, row, work, columns, own_rates, log_t, terms, blame
                        )
                        _shared_slip(
                            x, y, precision, row, work, columns, own_rates, log_t, terms, blame
                        )
                    terms[ROW] = math.exp(max(log_row - row[1], -700))
                    for h in range(EXTREME):
                        total += terms[h]
                    for a in range(q):
                        natural += right * extremes[a]
                    if natural > 0:
                        clean = natural + math.exp(log_clean - row[1])
                        odds, plain = math.log(total) - math.log(clean), 1 - natural / clean
                    else:
                        odds = math.log(total) + row[1] - log_clean
                    share = terms[ROW] / total
                    for a in range(q if want_cells else 0):
                        cell_share[cells[a], i] = blame[a] / total
                log_odds[i] = odds + (math.log(tile[4, t]) if tile[4, t] > 1 else 0.0)
                if want_cells:
                    cell_share[p, i] = share
                if len(weights) == 0:
                    continue

                innocent = weights[i] / (1 + math.exp(min(odds, 700)))
                counts[g, ROW] += (weights[i] - innocent) * share
                if share < 1:
                    for h in range(ROW):
                        counts[g, h] += (weights[i] - innocent) * (terms[h] / total)
                for a in range(q if plain < 1 else 0):
                    if extremes[a] > 0:
                        weight = innocent * (1 - plain) * (right * extremes[a] / natural)
                        counts[g, EXTREME + 2 * cells[a] + (y[a] > 0)] += weight
                        rest = max(distance2 - y[a] ** 2 / precision[a, a], 0.0)
                        u = (nu + q - 1) / (nu + rest)
                        sums[g, 0] += weight * u * rest
                        sums[g, 1] += weight * u * (q - 1)
                        sums[g, 2] += weight * (1 - u - math.log(1 + rest / nu))
                        sums[g, 2 + q] += weight
                weight, u = innocent * plain, (nu + q) / (nu + distance2)
                sums[g, 0] += weight * u * distance2
                sums[g, 1] += weight * u * q
                sums[g, 2] += weight * (1 - u - stretch)
                sums[g, 3 + q] += weight
    return log_odds, distances, counts, sums, cell_share
