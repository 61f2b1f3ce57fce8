"""The solver of edit rules: which cells must change, and the nearest values that pass.

A `system` is a tuple of arrays: see `numerics.solver.System`. For one record its rows are cut down
to a small dense `problem` in the free cells. That is solved by the dual method of Goldfarb and
Idnani (1983), which needs no big-M. Where there is no solution, the method's multipliers give an
implied rule, whose cells are one more set of which one must change.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.kernels.jit import compiled, kernel

# These repeat constants of `solver` and `tolerances`, since numba's cache sees only this file.
_STRICT = 1
_EQUAL = 2
_DOUBLE = 1e-12
_MOST_MISS = 0.25
_ROUNDING = 2e-15

_NOISE = 1e-14  # the relative error that a projection leaves in a value
_DEPENDENT = 1e-9  # the sine of an angle below which a row follows from others
_INSIDE = 1e-6  # scales by which a new value stays within a strict bound
_SOLVE_STEPS = (
    400  # branches for one set of free cells; a record of many cells gets 8 more for each
)
_TANGENTS = 12  # rounds of Newton's method, which from a prediction needs about four


@compiled
def _room(size: float, precision: float) -> float:
    if precision > _DOUBLE:
        return precision * size
    return min(precision * size, _MOST_MISS + _ROUNDING * size)


@compiled
def _monomial(
    powers: Array, x: Array, place: Array, factor: float, tangent: bool, row: Array
) -> tuple[float, float]:
    """Add a product's slopes to a row. Returns its constant, NaN if it has none, and its size."""
    degree = 0.0
    linear = True
    for j in range(len(x)):
        if powers[j] != 0 and place[j] >= 0:
            degree += powers[j]
            linear &= powers[j] == 1
    linear &= degree <= 1
    if not (linear or tangent):
        return math.nan, 0.0
    value = factor
    for j in range(len(x)):
        if powers[j] != 0 and not (linear and place[j] >= 0):
            value *= x[j] ** powers[j]
    if linear and degree == 0:
        return value, abs(value)
    constant = 0.0 if linear else value
    for j in range(len(x)):
        if powers[j] != 0 and place[j] >= 0:
            slope = factor * powers[j]
            for k in range(len(x)):
                if powers[k] != 0 and (k != j or powers[j] != 1):
                    slope *= x[k] ** (powers[k] - (k == j))
            row[place[j]] += slope
            constant -= 0.0 if linear else slope * x[j]
    return constant, 0.0 if linear else abs(value)


@compiled
def _problem(system: Any, x: Array, cells: Array, slack: Array, tangent: bool) -> Any:
    """The rows that the free `cells` can affect or that fail, and then two bounds for each cell.

    A row is `slopes @ cells + constant`. `numbers` has its constant, the size of its fixed terms,
    its band and its precision, and `marks` its kind, its option and its row in the system. A row
    that is open is left out, as is a curved one unless its `tangent` is asked for.
    """
    start, column, coefficient, constant, kind, band, precision, option, rule = system[:9]
    powers = system[12]
    f = len(cells)
    place = np.full(len(x), -1)
    for a in range(f):
        place[cells[a]] = a
    slopes = np.zeros((len(constant) + 2 * f + 1, f))
    numbers = np.empty((len(slopes), 4))
    marks = np.empty((len(slopes), 3), np.int64)
    m = 0
    for r in range(len(constant)):
        width = band[r] + slack[rule[r]]
        if width == math.inf:
            continue
        level = constant[r]
        size = abs(level)
        for t in range(start[r], start[r + 1]):
            j = column[t]
            if j >= len(x):
                own = powers[j - len(x)]
                term, extent = _monomial(own, x, place, coefficient[t], tangent, slopes[m])
                level += term
                size += extent
            elif place[j] >= 0:
                slopes[m, place[j]] += coefficient[t]
            else:
                level += coefficient[t] * x[j]
                size += abs(coefficient[t] * x[j])
        reach = 0.0
        for a in range(f):
            reach += abs(slopes[m, a])
        kept = math.isfinite(level + reach)
        if kept and reach == 0:
            room = _room(size, precision[r])
            miss = abs(level) if kind[r] == _EQUAL else level
            kept = miss >= -room if kind[r] == _STRICT else miss > width + room
        if kept:
            numbers[m, 0] = level
            numbers[m, 1] = size
            numbers[m, 2] = width
            numbers[m, 3] = precision[r]
            marks[m, 0] = kind[r]
            marks[m, 1] = option[r]
            marks[m, 2] = r
            m += 1
        else:
            for a in range(f):
                slopes[m, a] = 0
    for side in range(2 * f):
        slopes[m, side // 2] = 2.0 * (side % 2) - 1
        for k in range(4):
            numbers[m, k] = 0
        marks[m, 0] = 0
        marks[m, 1] = -1
        marks[m, 2] = -1
        m += 1
    return slopes[:m], numbers[:m], marks[:m]


@compiled
def _bound(numbers: Array, f: int, a: int, low: float, high: float) -> None:
    numbers[len(numbers) - 2 * (f - a), 0] = low
    numbers[len(numbers) - 2 * (f - a) + 1, 0] = -high


@compiled
def _miss(
    slopes: Array, numbers: Array, marks: Array, r: int, y: Array, noise: Array
) -> tuple[float, float, bool]:
    """A row's value at `y`, the room that rounding needs there, and whether it fails."""
    value = numbers[r, 0]
    size = numbers[r, 1]
    room = 0.0
    moves = False
    for a in range(len(y)):
        if slopes[r, a] != 0:
            moves = True
            value += slopes[r, a] * y[a]
            size += abs(slopes[r, a] * y[a])
            room += abs(slopes[r, a]) * noise[a]
    if not moves:
        return value, 0.0, True
    if marks[r, 0] == _STRICT:
        room += 2 * _room(size, numbers[r, 3])
        return value, room, value >= -room
    room += _room(size, numbers[r, 3]) / 2  # the other half is for rounding to a dtype
    return value, room, (abs(value) if marks[r, 0] == _EQUAL else value) > numbers[r, 2] + room


@compiled
def _orthogonal(basis: Array, q: int, shares: Array) -> float:
    """Make row `q` orthogonal to those before it. Returns its length, and their `shares` in it."""
    f = basis.shape[1]
    for k in range(q):
        shares[k] = 0
    for _ in range(2):
        for k in range(q):
            dot = 0.0
            for a in range(f):
                dot += basis[k, a] * basis[q, a]
            shares[k] += dot
            for a in range(f):
                basis[q, a] -= dot * basis[k, a]
    length2 = 0.0
    for a in range(f):
        length2 += basis[q, a] ** 2
    return math.sqrt(length2)


@compiled
def _tidy(y: Array, noise: Array) -> None:
    """Take the noise off the values that are short decimals."""
    for a in range(len(y)):
        for per_unit in (1.0, 1e2, 1e4, 1e6):
            near = np.rint(y[a] * per_unit) / per_unit + 0.0
            if abs(near - y[a]) <= noise[a]:
                y[a] = near
                break


@compiled
def _project(
    problem: Any, on: Array, target: Array, scale: Array, tight: bool, y: Array, work: Array
) -> tuple[bool, float, float, bool]:
    """Move `y` from the target to the nearest point that meets the rows of the options `on`.

    If `tight`, an equation is met exactly where it can be, and not only within its band.

    Returns whether there is such a point, its squared distance in scales, the log volume of the
    equations' slopes, and whether an inequality holds it back. `work[0]` gets each cell's noise,
    and `work[1]` the share of it that the equations settle. Without a point, `work[2]` gets the
    multipliers of the rows that contradict each other.
    """
    slopes, numbers, marks = problem
    m, f = slopes.shape
    noise = work[0]
    settled = work[1]
    basis = np.empty((f + 1, f))
    triangle = np.empty((f + 1, f + 1))
    active = np.empty(f + 1, np.int64)
    sign = np.empty(f + 1)
    dual = np.empty(f + 1)
    ratio = np.empty(f + 1)
    for a in range(f):
        y[a] = target[a]
        noise[a] = _NOISE * abs(y[a])
        settled[a] = 0
    q = 0
    n_equations = 0
    next_row = 0
    distance2 = 0.0
    volume = 0.0
    for _ in range(4 * (m + f) + 8):
        # The equations come first, and stay. Then comes the row that fails most.
        p = -1
        while p < 0 and next_row < m:
            exact = marks[next_row, 0] == _EQUAL and (tight or numbers[next_row, 2] == 0)
            p = next_row if exact and on[marks[next_row, 1]] else -1
            next_row += 1
        equation = p >= 0
        worst = -1.0
        for r in range(0 if equation else m):
            if marks[r, 1] < 0 or on[marks[r, 1]]:
                value, _, fails = _miss(slopes, numbers, marks, r, y, noise)
                if fails:
                    length = 1e-300
                    for a in range(f):
                        length += abs(slopes[r, a]) * scale[a]
                    if abs(value) / length > worst:
                        worst = abs(value) / length
                        p = r
        if p < 0:
            _tidy(y, noise)
            return True, distance2, volume, q > n_equations
        value, room, fails = _miss(slopes, numbers, marks, p, y, noise)
        side = -1.0 if marks[p, 0] == _EQUAL and value < 0 else 1.0
        whole = 0.0
        for a in range(f):
            whole += (slopes[p, a] * scale[a]) ** 2
        whole = math.sqrt(whole)
        excess = side * value - (0.0 if equation else numbers[p, 2])
        if marks[p, 0] == _STRICT:
            excess += max(_INSIDE * whole, 2 * room)
        own = 0.0
        while True:
            for a in range(f):
                basis[q, a] = side * slopes[p, a] * scale[a]
            length = _orthogonal(basis, q, triangle[q])
            free = length > _DEPENDENT * whole and q < f
            if equation and not (free or fails):
                break
            leaving = -1
            step = math.inf
            for k in range(q - 1, -1, -1):
                ratio[k] = triangle[q, k]
                for i in range(k + 1, q):
                    ratio[k] -= triangle[i, k] * ratio[i]
                ratio[k] /= triangle[k, k]
                if abs(ratio[k]) * triangle[k, k] < 1e-3 * _DEPENDENT * whole:
                    ratio[k] = 0
                if k >= n_equations and ratio[k] > 0 and dual[k] / ratio[k] < step:
                    step = dual[k] / ratio[k]
                    leaving = k
            if not free and leaving < 0:
                for r in range(m):
                    work[2, r] = 0
                work[2, p] = side
                for k in range(q):
                    work[2, active[k]] -= ratio[k] * sign[k]
                return False, math.inf, 0.0, True
            if free and excess / length**2 <= step:
                step = excess / length**2
                leaving = -1
            if free:
                distance2 = 0.0
                for a in range(f):
                    y[a] -= step * basis[q, a] * scale[a]
                    distance2 += ((y[a] - target[a]) / scale[a]) ** 2
                for a in range(f):
                    far = abs(y[a]) + abs(target[a]) + scale[a] * math.sqrt(distance2)
                    noise[a] = max(noise[a], _NOISE * far)
                excess -= step * length**2
            own += step
            for k in range(q):
                dual[k] -= step * ratio[k]
            if leaving < 0:
                for a in range(f):
                    basis[q, a] /= length
                    settled[a] += equation * basis[q, a] ** 2
                triangle[q, q] = length
                active[q] = p
                sign[q] = side
                dual[q] = own
                q += 1
                n_equations += equation
                volume += equation * math.log(length)
                break
            q -= 1
            for k in range(leaving, q):
                active[k] = active[k + 1]
                sign[k] = sign[k + 1]
                dual[k] = dual[k + 1]
                for a in range(f):
                    basis[k, a] = sign[k] * slopes[active[k], a] * scale[a]
                triangle[k, k] = _orthogonal(basis, k, triangle[k])
                for a in range(f):
                    basis[k, a] /= triangle[k, k]
    for r in range(m):  # rounding has made it cycle, so any row may be to blame
        work[2, r] = math.nan
    return False, math.inf, 0.0, True


@compiled
def _truths(system: Any, problem: Any, y: Array, noise: Array) -> tuple[Array, Array]:
    """Which options and which choices hold at `y`."""
    parent, owner, first = system[9:12]
    slopes, numbers, marks = problem
    holds = np.ones(len(parent), np.bool_)
    for r in range(len(marks)):
        if marks[r, 1] >= 0 and _miss(slopes, numbers, marks, r, y, noise)[2]:
            holds[marks[r, 1]] = False
    met = np.zeros(len(owner), np.bool_)
    for c in range(len(owner) - 1, -1, -1):
        for option in range(first[c], first[c + 1]):
            met[c] |= holds[option]
        holds[owner[c]] &= met[c]
    return holds, met


@compiled
def _blame(system: Any, marks: Array, multipliers: Array, conflict: Array) -> None:
    """Mark the cells of the rule that some rows imply. A NaN stands for any multiplier."""
    start, column, coefficient = system[:3]
    powers = system[12]
    n = len(conflict)
    sums = np.zeros((2, n))
    for r in range(len(marks)):
        if marks[r, 2] >= 0 and multipliers[r] != 0:
            for t in range(start[marks[r, 2]], start[marks[r, 2] + 1]):
                if column[t] < n:
                    sums[0, column[t]] += multipliers[r] * coefficient[t]
                    sums[1, column[t]] += abs(multipliers[r] * coefficient[t])
                else:
                    for j in range(n):
                        conflict[j] |= powers[column[t] - n, j] != 0
    for j in range(n):
        conflict[j] |= not abs(sums[0, j]) <= _DEPENDENT * sums[1, j]


@compiled
def _unmet(system: Any, problem: Any, on: Array, y: Array, noise: Array) -> int:
    """A choice that must be made and does not hold at `y`, or -1."""
    owner, first = system[10:12]
    if len(owner) == 0:
        return -1
    met = _truths(system, problem, y, noise)[1]
    for c in range(len(owner)):
        made = False
        for option in range(first[c], first[c + 1]):
            made |= on[option]
        if on[owner[c]] and not (met[c] or made):
            return c
    return -1


@compiled
def _solve(
    system: Any,
    problem: Any,
    target: Array,
    scale: Array,
    limits: Array,
    tight: bool,
    nearest: bool,
    found: Array,
    conflict: Array,
) -> tuple[bool, float, float, bool, int]:
    """Branch on the choices that fail and on the values that must be whole.

    `limits` (3, cells) has the bounds and the values in a unit, which a `tight` solve ignores.
    Without `nearest` the first point will do. `found` (3, cells) gets the point, the shares that
    equations settle, and the cells that they settle in any branch. If there is no point, one of
    the cells marked in `conflict` must change. Returns what `_project` does, and the steps taken.
    """
    parent, _, first = system[9:12]
    numbers, marks = problem[1:]
    f = len(target)
    on = parent < 0
    y = np.empty(f)
    work = np.empty((3, len(marks) + 1))
    ends = limits[:2].copy()
    most = _SOLVE_STEPS + 8 * f
    stack = np.empty((0, 5))  # the choice, or -1 - cell; the turn; the cell's value and bounds
    depth = 0
    best = (False, math.inf, 0.0, False, 0)
    for steps in range(1, most):
        for a in range(f):
            _bound(numbers, f, a, ends[0, a], ends[1, a])
        feasible, distance2, volume, held = _project(problem, on, target, scale, tight, y, work)
        if not feasible:
            _blame(system, marks, work[2], conflict)
        elif distance2 < best[1] or not best[0]:
            branch = _unmet(system, problem, on, y, work[0])
            cell = -1
            for a in range(f if branch < 0 and not tight else 0):  # the largest takes the rounding
                grid = limits[2, a]
                if grid > 0 and abs(np.rint(y[a] * grid) / grid - y[a]) > work[0, a]:
                    cell = a if cell < 0 or abs(y[a]) < abs(y[cell]) else cell
            if branch < 0 and cell < 0:
                for a in range(f):
                    grid = 0.0 if tight else limits[2, a]
                    found[0, a] = np.rint(y[a] * grid) / grid + 0.0 if grid > 0 else y[a]
                    found[1, a] = work[1, a]
                    found[2, a] = depth == 0 and work[1, a] > 1 - _DEPENDENT
                best = (True, distance2, volume, held or depth > 0, steps)
                if not nearest:
                    return best
            else:
                if len(stack) == 0:
                    stack = np.empty((most, 5))
                stack[depth, 0] = branch if cell < 0 else -1 - cell
                stack[depth, 1] = -1
                if cell >= 0:
                    stack[depth, 2] = y[cell]
                    stack[depth, 3] = ends[0, cell]
                    stack[depth, 4] = ends[1, cell]
                depth += 1
        while depth > 0:
            top = stack[depth - 1]
            top[1] += 1
            c = int(top[0])
            turn = int(top[1])
            if c >= 0:
                for option in range(first[c], first[c + 1]):
                    on[option] = option == first[c] + turn
                if first[c] + turn < first[c + 1]:
                    break
            else:  # the nearest whole value; then those beyond it, on the nearer side first
                a = -1 - c
                grid = limits[2, a]
                near = np.rint(top[2] * grid)
                up = (top[2] * grid > near) == (turn == 1)
                ends[0, a] = top[3]
                ends[1, a] = top[4]
                if turn < 3:
                    if turn == 0 or up:
                        ends[0, a] = max(top[3], (near + min(turn, 1)) / grid)
                    if turn == 0 or not up:
                        ends[1, a] = min(top[4], (near - min(turn, 1)) / grid)
                    break
            depth -= 1
        if depth == 0:
            return best[0], best[1], best[2], best[3], steps
    for r in range(len(marks)):
        work[2, r] = math.nan
    _blame(system, marks, work[2], conflict)
    return best[0], best[1], best[2], best[3], most


@compiled
def _own(cells: Array, limits: Array) -> Array:
    own = np.empty((3, len(cells)))
    for a in range(len(cells)):
        for k in range(3):
            own[k, a] = limits[k, cells[a]]
    return own


@compiled
def _positions(marked: Array) -> Array:
    found = np.empty(len(marked), np.int64)
    n = 0
    for j in range(len(marked)):
        found[n] = j
        n += marked[j]
    return found[:n]


@compiled
def _is_point(system: Any, problem: Any, y: Array, limits: Array, a: int, unit: float) -> bool:
    """Whether no solution has another value in cell `a`."""
    scratch = np.empty((3, len(y)))
    conflict = np.empty(system[12].shape[1], np.bool_)
    for end in range(2):
        beside = limits.copy()
        step = 0.5 / limits[2, a] if limits[2, a] > 0 else unit
        beside[end, a] = y[a] + (step if end == 0 else -step)
        if _solve(system, problem, y, np.ones(len(y)), beside, False, False, scratch, conflict)[0]:
            return False
    return True


@kernel
def complete(
    system: Any,
    values: Array,
    free: Array,
    scales: Array,
    slack: Array,
    limits: Array,
    deduce: bool,
) -> tuple[Array, Array]:
    """The nearest values of each record's `free` cells that pass; all arrays are (n, ...).

    To `deduce`, the values and scales of free cells are ignored, and a cell that could hold more
    than one value gets NaN. Also returns, for each record, the four results of `_project`, the
    number of independent equations, and whether the branching came to its end.
    """
    n, width = values.shape
    result = values.copy()
    facts = np.zeros((n, 6))
    conflict = np.empty(width, np.bool_)
    curved = len(system[12]) > 0 and not deduce
    for i in range(n):
        x = result[i]
        cells = _positions(free[i])
        f = len(cells)
        own = _own(cells, limits)
        target = np.zeros(f)
        scale = np.ones(f)
        for a in range(0 if deduce else f):
            target[a] = x[cells[a]]
            scale[a] = scales[i, cells[a]]
        exact = np.zeros((3, f))
        final = np.zeros((3, f))
        feasible = False
        for _ in range(_TANGENTS if curved else 1):
            problem = _problem(system, x, cells, slack[i], curved)
            first = _solve(system, problem, target, scale, own, True, not deduce, exact, conflict)
            start = exact[0].copy() if first[0] else target.copy()
            largest = 0.0
            for a in range(f):
                largest = max(largest, abs(start[a]))
            for a in range(0 if deduce else f):  # a 0 moves only if it must
                start[a] *= target[a] != 0 or abs(start[a]) > _INSIDE * largest
            second = _solve(system, problem, start, scale, own, False, False, final, conflict)
            feasible = second[0]
            chosen = first if first[0] else second
            facts[i, 1] = chosen[1]
            facts[i, 2] = chosen[2]
            facts[i, 3] = chosen[3]
            facts[i, 4] = exact[1].sum()
            facts[i, 5] = second[4] < _SOLVE_STEPS
            moved = False
            for a in range(f if feasible else 0):
                final[0, a] *= target[a] != 0 or abs(final[0, a]) > 1e-2 * _NOISE * largest
                moved |= abs(final[0, a] - x[cells[a]]) > _NOISE * abs(final[0, a])
                x[cells[a]] = final[0, a]
            if feasible and deduce:
                unit = 1e-300
                for j in range(width):
                    unit = max(unit, _DEPENDENT * abs(x[j])) if abs(x[j]) < math.inf else unit
                for a in range(f):
                    if not (exact[2, a] or _is_point(system, problem, final[0], own, a, unit)):
                        x[cells[a]] = math.nan
            if not moved:
                break
        facts[i, 0] = feasible
    return result, facts


@compiled
def _open_cells(
    members: Array, failing: Array, free: Array, barred: Array, weights: Array, conflict: Array
) -> float:
    """The least weight that the failing rules which no free cell touches still need.

    `conflict` gets the cells of the one among them that leaves the fewest ways out.
    """
    width = len(free)
    taken = np.zeros(width, np.bool_)
    needed = 0.0
    fewest = width + 1
    for root in failing:
        touched = False
        apart = True
        count = 0
        lightest = math.inf
        for j in range(width):
            if members[root, j]:
                touched |= free[j]
                if barred[j] == 0 and weights[j] < math.inf:
                    count += 1
                    apart &= not taken[j]
                    lightest = min(lightest, weights[j])
        if touched:
            continue
        needed += lightest if apart else 0.0
        for j in range(width):
            taken[j] |= apart and members[root, j]
            conflict[j] = members[root, j] if count < fewest else conflict[j]
        fewest = min(fewest, count)
    return needed


@compiled
def _search(
    system: Any,
    x: Array,
    gaps: Array,
    slack: Array,
    limits: Array,
    weights: Array,
    allowance: float,
    ceiling: float,
    most_steps: int,
    sets: Array,
    totals: Array,
) -> int:
    """Fill `sets` and their `totals` for one record, by rising weight. Returns their number.

    A set must touch every rule that fails, and every implied rule that shows it to be too small.
    A cell whose branch is done is barred from the branches after it, so no set comes twice.
    """
    members = system[13]
    width = len(x)
    blank = x.copy()
    for j in range(width):
        blank[j] = math.nan if gaps[j] else x[j]
    nothing = np.empty(0)
    root = _problem(system, blank, np.empty(0, np.int64), slack, False)
    failing = _positions(~_truths(system, root, nothing, nothing)[0] & (system[9] < 0))
    free = gaps.copy()
    barred = np.zeros(width, np.int64)
    conflicts = np.empty((width + 1, width), np.bool_)
    chosen = np.empty(width + 1, np.int64)
    steps = 0
    count = 0
    least = math.inf
    limit = _open_cells(members, failing, free, barred, weights, conflicts[0]) + allowance
    while True:
        limit = min(limit, ceiling)
        beyond = math.inf
        count = 0
        depth = 0
        while depth >= 0 and steps < most_steps:
            steps += 1
            weight = 0.0
            for k in range(depth):
                weight += weights[chosen[k]]
            conflict = conflicts[depth]
            conflict[:] = False
            needed = _open_cells(members, failing, free, barred, weights, conflict)
            if weight + needed > min(limit, least + allowance) * (1 + 1e-12) or needed == math.inf:
                beyond = min(beyond, weight + needed)
                conflict[:] = False
            elif needed == 0:
                cells = _positions(free)
                problem = _problem(system, blank, cells, slack, False)
                f = len(cells)
                own = _own(cells, limits)
                scratch = np.empty((3, f))
                solved = _solve(
                    system, problem, np.zeros(f), np.ones(f), own, False, False, scratch, conflict
                )
                steps += solved[4]
                if solved[0]:
                    conflict[:] = False
                    least = min(least, weight)
                    slot = count
                    if count == len(sets):  # the heaviest makes way
                        slot = int(np.argmax(totals))
                    if count < len(sets) or weight < totals[slot]:
                        for j in range(width):
                            sets[slot, j] = free[j] and not gaps[j]
                        totals[slot] = weight
                        count = min(count + 1, len(sets))
            chosen[depth] = -1
            while depth >= 0:
                if chosen[depth] >= 0:
                    free[chosen[depth]] = False
                    barred[chosen[depth]] = depth + 1
                cell = -1
                for j in range(width):
                    usable = conflicts[depth, j] and not free[j] and barred[j] == 0
                    if usable and weights[j] < (math.inf if cell < 0 else weights[cell]):
                        cell = j
                if cell >= 0:
                    chosen[depth] = cell
                    free[cell] = True
                    depth += 1
                    break
                for j in range(width):
                    barred[j] *= barred[j] != depth + 1
                depth -= 1
        done = count > 0 and least + allowance <= limit * (1 + 1e-12)
        if done or beyond > ceiling or beyond == math.inf or steps >= most_steps:
            break
        limit = least + allowance if count else max(beyond + allowance, 1.2 * limit)
    for k in range(count):
        totals[k] = math.inf if totals[k] > (least + allowance) * (1 + 1e-12) else totals[k]
    return count


@kernel
def localise(
    system: Any,
    values: Array,
    gaps: Array,
    slack: Array,
    limits: Array,
    weights: Array,
    allowance: float,
    ceilings: Array,
    most_steps: int,
    most_sets: int,
) -> tuple[Array, Array]:
    """Each record's minimal feasible sets, up to `allowance` above the least weight.

    Returns the record of each set, and its cells. All arrays are (n, ...).
    """
    n, width = values.shape
    records = np.empty(n * most_sets, np.int64)
    found = np.empty((n * most_sets, width), np.bool_)
    sets = np.empty((most_sets, width), np.bool_)
    totals = np.empty(most_sets)
    size = 0
    for i in range(n):
        arguments = (slack[i], limits, weights[i], allowance, ceilings[i], most_steps)
        count = _search(system, values[i].copy(), gaps[i].copy(), *arguments, sets, totals)
        for k in range(count):
            minimal = totals[k] < math.inf
            for other in range(count):
                within = other != k
                for j in range(width):
                    within &= sets[k, j] or not sets[other, j]
                minimal &= not within
            if minimal:
                records[size] = i
                for j in range(width):
                    found[size, j] = sets[k, j]
                size += 1
    return records[:size].copy(), found[:size].copy()
