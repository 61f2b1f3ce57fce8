"""Kernels for bisquare regression: the S-estimate from random starts, and the M-step.

A design `x` is (terms, n) with the intercept first. A term that the others determine keeps its
coefficient, so dummies of absent categories do no harm.
"""

from __future__ import annotations

import numpy as np

from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.kernels.jit import compiled, kernel

#: The tuning constant for a breakdown point of one half.
S_TUNING = 1.54764
#: In units of the response's MAD, the scale of a fit that is exact.
LEAST_SCALE = 1e-6
_ALIASED = 1e-10
_FINALISTS = 3
_SEARCH_ROWS, _SEARCH_ROWS_PER_TERM = 500, 10
_LEVERAGE, _EXCHANGES = 0.2, 500
_TILE = 512


@compiled
def _residuals(x: Array, y: Array, beta: Array, r: Array) -> None:
    for i in range(len(y)):
        r[i] = y[i]
    for j in range(len(x)):
        slope = beta[j]
        for i in range(len(y)):
            r[i] -= slope * x[j, i]


@compiled
def _loss(r: Array, w: Array, reach: float) -> tuple[float, float]:
    """The weighted sum of rho, which is 1 beyond `reach`, and its fall with the log of `reach`."""
    total = fall = 0.0
    inverse = 1 / reach
    for i in range(len(r)):
        t = 1 - min((r[i] * inverse) ** 2, 1.0)
        total += w[i] * (1 - t * t * t)
        fall += w[i] * t * t * (1 - t)
    return total, 6 * fall


@compiled
def _scale(r: Array, w: Array, target: float, scale: float) -> float:
    """Solve the scale equation by Newton's method on the log, within a bracket."""
    low, high = 0.0, np.inf
    for _ in range(200):
        total, fall = _loss(r, w, S_TUNING * scale)
        if total > target:
            low = scale
        else:
            high = scale
        step = min(max((total - target) / (fall + 1e-300), -2.0), 2.0)
        scale *= np.exp(step)
        if abs(step) < 1e-6 or high <= LEAST_SCALE:
            break
        if not low < scale < high:
            scale = np.sqrt(low * high)
    return max(scale, LEAST_SCALE)


@compiled
def _gather(x: Array, r: Array, w: Array, reach: float, u: Array, system: Array) -> None:
    """Add the rows to the normal equations: a lower triangle, and their right side below it."""
    p, inverse = len(x), 1 / reach
    for i in range(len(r)):
        u[i] = w[i] * (1 - min((r[i] * inverse) ** 2, 1.0)) ** 2
    for a in range(p):
        total = 0.0
        for i in range(len(r)):
            total += u[i] * x[a, i] * r[i]
        system[p, a] += total
        for b in range(a + 1):
            total = 0.0
            for i in range(len(r)):
                total += u[i] * x[a, i] * x[b, i]
            system[a, b] += total


@compiled
def _solve(system: Array, ridge: float) -> None:
    """Put the solution in place of the right side. With no `ridge`, aliased terms get 0."""
    p = system.shape[1]
    for a in range(p):
        pivot = system[a, a]
        for c in range(a):
            pivot -= system[a, c] ** 2
        if pivot > _ALIASED * system[a, a]:
            system[a, a] = 1 / np.sqrt(pivot)
        else:
            system[a, a] = 1 / np.sqrt(ridge) if ridge else 0.0
        for b in range(a + 1, p + 1):
            total = system[b, a]
            for c in range(a):
                total -= system[b, c] * system[a, c]
            system[b, a] = total * system[a, a]
    for a in range(p - 1, -1, -1):
        for b in range(a + 1, p):
            system[p, a] -= system[b, a] * system[p, b]
        system[p, a] *= system[a, a]


@compiled
def _step(
    x: Array, r: Array, w: Array, reach: float, beta: Array, u: Array, system: Array
) -> float:
    """One reweighted least squares step on `beta` and `r`. Returns its largest change."""
    system.fill(0.0)
    _gather(x, r, w, reach, u, system)
    _solve(system, 0.0)
    change = 0.0
    for a in range(len(x)):
        move = system[len(x), a]
        beta[a] += move
        change = max(change, abs(move))
        for i in range(len(r)):
            r[i] -= move * x[a, i]
    return change


@compiled
def _descend(
    x: Array, y: Array, w: Array, beta: Array, scale: float, tuning: float, target: float,
    max_iter: int, tolerance: float,
) -> tuple[float, int]:  # fmt: skip
    """Iterate to a local minimum; the scale too, if it has a `target`. Also counts the steps."""
    r, u, system = np.empty(len(y)), np.empty(len(y)), np.empty((len(x) + 1, len(x)))
    _residuals(x, y, beta, r)
    for n_iter in range(1, max_iter + 1):
        if target:
            scale = _scale(r, w, target, scale)
        if _step(x, r, w, tuning * scale, beta, u, system) < tolerance * scale + 1e-13:
            return scale, n_iter
    return scale, max_iter + 1


@compiled
def _elemental(x: Array, y: Array, order: Array, state: int, basis: Array, beta: Array) -> int:
    """The plane through random rows, passing over any that the earlier ones determine."""
    p, n, rank = len(x), len(y), 0
    beta.fill(0.0)
    for t in range(n):
        state = state * 48271 % 2147483647
        pick = t + int(state / 2147483647 * (n - t))
        i = order[pick]
        order[pick], order[t] = order[t], i
        size, left, error = 0.0, 0.0, y[i]
        for a in range(p):
            basis[rank, a] = x[a, i]
            size += x[a, i] ** 2
            error -= x[a, i] * beta[a]
        for b in range(rank):
            overlap = 0.0
            for a in range(p):
                overlap += basis[b, a] * basis[rank, a]
            for a in range(p):
                basis[rank, a] -= overlap * basis[b, a]
        for a in range(p):
            left += basis[rank, a] ** 2
        if left > 1e-14 * size:
            inverse = 1 / np.sqrt(left)
            for a in range(p):
                basis[rank, a] *= inverse
                beta[a] += error * inverse * basis[rank, a]
            rank += 1
            if rank == p:
                break
    return state


@compiled
def _search(x: Array, y: Array, w: Array, share: float, n_starts: int, state: int) -> tuple:
    """The coefficients and scale of the best start. Each takes a step; a few go on to the end."""
    p, n, target = len(x), len(y), share * w.sum()
    r, u, system, basis = np.empty(n), np.empty(n), np.empty((p + 1, p)), np.empty((p, p))
    beta, order = np.empty(p), np.arange(n)
    finalists, scales = np.zeros((_FINALISTS, p)), np.full(_FINALISTS, np.inf)
    worst, least = 0, np.inf
    for start in range(n_starts):
        state = _elemental(x, y, order, state, basis, beta)
        _residuals(x, y, beta, r)
        first = start < _FINALISTS
        _step(x, r, w, S_TUNING * (_scale(r, w, target, 1.0) if first else least), beta, u, system)
        if first or _loss(r, w, S_TUNING * scales[worst])[0] < target:
            scales[worst] = _scale(r, w, target, 1.0 if first else least)
            least = min(least, scales[worst])
            for a in range(p):
                finalists[worst, a] = beta[a]
            for f in range(_FINALISTS):
                if scales[f] > scales[worst]:
                    worst = f
    best = 0
    for f in range(min(_FINALISTS, n_starts)):
        scales[f] = _descend(x, y, w, finalists[f], scales[f], S_TUNING, target, 50, 1e-2)[0]
        if scales[f] < scales[best]:
            best = f
    return finalists[best].copy(), scales[best]


@compiled
def _exchange(x: Array, y: Array, w: Array, beta: Array, reach: float) -> None:
    """Move the plane through a rejected row where few rows hold it, if that lowers the loss.

    This frees a rare category that the search fitted to one of its errors, or never saw.
    """
    p, n = len(x), len(y)
    r, moved, normal = np.empty(n), np.empty(n), np.zeros((p + 1, p))
    _residuals(x, y, beta, r)
    _gather(x, r, w, reach, moved, normal)
    inverse, trial, loss, tries = np.empty((p, p)), np.empty(p), _loss(r, w, reach)[0], 0
    for a in range(p):
        system = normal.copy()
        for b in range(p):
            system[p, b] = a == b
        _solve(system, 1e-9 * normal[0, 0])
        for b in range(p):
            inverse[a, b] = system[p, b]
    for i in range(n):
        if abs(r[i]) < reach or tries == _EXCHANGES:
            continue
        leverage = 0.0
        for a in range(p):
            trial[a] = 0.0
            for b in range(p):
                trial[a] += inverse[a, b] * x[b, i]
            leverage += trial[a] * x[a, i]
        if leverage * w[i] > _LEVERAGE:
            tries += 1
            for a in range(p):
                trial[a] = beta[a] + trial[a] * r[i] / leverage
            _residuals(x, y, trial, moved)
            lower = _loss(moved, w, reach)[0]
            if lower < loss * (1 - 1e-9):
                loss, r, moved = lower, moved, r
                for a in range(p):
                    beta[a] = trial[a]


@compiled
def mm(
    x: Array, y: Array, w: Array, share: float, tuning: float, n_starts: int, max_iter: int,
    seed: int, tolerance: float,
) -> tuple[Array, float, Array, int]:  # fmt: skip
    """The S coefficients and scale, the MM coefficients, and the most steps that either took.

    The scale makes the weighted mean of rho equal to `share`.
    """
    p, n = len(x), len(y)
    m = min(n, _SEARCH_ROWS + _SEARCH_ROWS_PER_TERM * p)
    few_x, few_y, few_w = np.empty((p, m)), np.empty(m), np.empty(m)
    for t in range(m):
        i = int((t + t * 0.6180339887498949 % 1 * (m < n)) * n / m)  # even, but not periodic
        few_y[t], few_w[t] = y[i], w[i]
        for a in range(p):
            few_x[a, t] = x[a, i]
    start, scale = _search(few_x, few_y, few_w, share, n_starts, 1 + seed % 2147483646)
    _exchange(x, y, w, start, S_TUNING * scale)
    scale, s_iter = _descend(x, y, w, start, scale, S_TUNING, share * w.sum(), max_iter, tolerance)
    beta = start.copy()
    m_iter = _descend(x, y, w, beta, scale, tuning, 0.0, max_iter, tolerance)[1]
    return start, scale, beta, max(s_iter, m_iter)


@kernel
def equations(
    values: Array, weights: Array, bounds: Array, origin: Array, unit: Array, betas: Array,
    reaches: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """Normal equations and sums of rho at `betas` (groups, variables, fits, terms).

    Columns are taken from their `origin` in their `unit`, and rows with a hole are passed over.
    """
    n_groups, n_variables, n_fits, p = betas.shape
    systems, losses = np.zeros((n_groups, n_variables, n_fits, p + 1, p)), np.zeros(reaches.shape)
    x, y, w = np.ones((p, _TILE)), np.zeros(_TILE), np.zeros(_TILE)
    r, u = np.empty(_TILE), np.empty(_TILE)
    for g in range(n_groups):
        for lo in range(bounds[g], bounds[g + 1], _TILE):
            n = min(_TILE, bounds[g + 1] - lo)
            for j in range(n_variables):
                for i in range(n):
                    w[i] = weights[lo + i]
                for a in range(p):
                    c, out = (a, x[a + 1]) if a < p - 1 else (a + j, y)
                    column, middle, inverse = values[c, lo : lo + n], origin[g, c], 1 / unit[g, c]
                    for i in range(n):
                        hole = np.isnan(column[i])
                        out[i] = 0.0 if hole else (column[i] - middle) * inverse
                        w[i] = 0.0 if hole else w[i]
                for f in range(n_fits):
                    _residuals(x, y[:n], betas[g, j, f].copy(), r)
                    _gather(x, r[:n], w, reaches[g, j, f], u, systems[g, j, f])
                    losses[g, j, f] += _loss(r[:n], w, reaches[g, j, f])[0]
    return systems, losses


@compiled
def solutions(systems: Array) -> Array:
    """Solve a stack of normal equations, spoiling them."""
    for i in range(len(systems)):
        _solve(systems[i], 0.0)
    return systems[:, -1]
