"""The ways in which a row may have come about, other than as an ordinary one.

Each explanation has a likelihood relative to that of the row as it stands, and a rate. The two
are kept apart, so that EM can estimate the rates without weighing the rows again.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from dask_outliers.numerics import slips
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.mixture.classes import Classes, Survey
from dask_outliers.numerics.mixture.margins import FARTHEST, Coded, Coding

_UNITS = (*slips.KNOWN_UNITS, *(1 / unit for unit in slips.KNOWN_UNITS))
#: What a slip multiplies a value by. Model files hold a rate for each, in this order.
FACTORS = np.array([*slips.FACTORS, *_UNITS])
#: Any other error multiplies by a factor whose log has a piecewise linear density in its log.
_SMALLEST, _STEP, _N_SIZES = 0.1, 0.6, 9
#: The forms of an error in one cell: slips, sizes, an added amount, a wrong level.
SIZE = len(FACTORS)
UNITS = slice(len(slips.FACTORS), SIZE)
ADDED, LEVEL, N_FORMS = range(SIZE + _N_SIZES, SIZE + _N_SIZES + 3)
#: The errors in several cells.
PAIR, SWAP, FORM, ROW, N_JOINT = range(5)

_GEO = 1
_BROKEN_ORDER = 10.0
_SHOWS = 2.3
_GROSS = 3.0
_RARE = 30.0
_EXTREME_SCALE = 0.6
_EXTREME_START = 2.0
_NOISE_RAMP = (2.3, 4.0)
_SLIP_RAMP = (2.3, 2.8)
_MOST_CELLS = 3
_PARTNERS = 4
_ROW_SCALE = 3.0
_NEVER = -1e4
STRAY = 25.0
_FORM_FACTORS = {1e3: 0.4, 1e-3: 0.1, 1e2: 0.03, 1e-2: 0.02}
_SHARED = 0.1
_LIGHT = 1e-7


class Singles(NamedTuple):
    """Doubtful cells, and the logs of the likelihood ratios of their explanations.

    Attributes
    ----------
    row, variable, side : (m,) int
        `side` is 1 for a cell above its prediction, and 0 for one below.
    forms : (m, N_FORMS) float
    extreme : (m,) float
        That it is true, and in the column's own tail.
    """

    row: Array
    variable: Array
    side: Array
    forms: Array
    extreme: Array


class Joint(NamedTuple):
    """Errors in several cells: (m,) rows, kinds and log ratios, and (m, variables) cells."""

    row: Array
    kind: Array
    ratio: Array
    cells: Array


class Evidence(NamedTuple):
    """All that is weighed of some rows. `away` is each cell's distance from its prediction."""

    singles: Singles
    joint: Joint
    distance2: Array
    degrees: Array
    away: Array
    seen: Array
    excess: Array


def _log_ramp(x: Array, start: float, stop: float) -> Array:
    """The log of a smooth rise from 0 to 1."""
    u = np.clip((x - start) / (stop - start), 0, 1)
    return _log(u * u * (3 - 2 * u))


def _log(x: Array) -> Array:
    return np.log(x, where=x > 0, out=np.full(np.shape(x), _NEVER))


def _joined(parts: list, empty: tuple) -> tuple:
    return tuple(np.concatenate(field) for field in zip(empty, *parts, strict=True))


@dataclass(frozen=True, eq=False)
class _Rows:
    """Rows under examination. `values` are (columns, n), on the user's scale."""

    coding: Coding
    classes: Classes
    values: Array
    coded: Coded

    def by_column(self, method: str, columns: Array, arguments: Array) -> Array:
        """A method of the margins, for each column with its arguments."""
        found = np.empty(arguments.shape)
        for j in np.unique(columns):
            at = columns == j
            found[at] = getattr(self.coding.margins[j], method)(arguments[at])
        return found

    def without(self, rows: Array, *columns: Array) -> Coded:
        """Some rows, with the continuous parts of some cells hidden."""
        coded = self.coded.take(rows)
        for column in columns:
            coded.points[np.arange(len(rows)), self.coding.place[column]] = np.nan
        return coded

    def log_density(self, values: Array, rows: Array) -> Array:
        """On the user's scale, of other values for some rows."""
        coded = self.coding.code(values, self.coded.groups[rows])
        return self.classes.survey(coded).log_density + self.coding.log_slope(values, coded)

    def cell(self, rows: Array, column: Array, others: Coded) -> tuple[Array, Array, Array, Array]:
        """Given the `others`: each cell's prediction, its scale, and log densities.

        They are those of its point as it stands and with each slip undone, (m, 1 + slips).
        """
        classes = self.classes
        value = self.values[column, rows]
        undone = value[:, None] / np.append(1, FACTORS)
        slope = self.by_column("slope", column, undone) / np.abs(np.append(1, FACTORS))
        points = np.clip(self.by_column("point", column, undone), -FARTHEST, FARTHEST)
        df = classes.df + (~np.isnan(others.points[:, classes.n_scores :])).sum(axis=1)
        middle, spread = np.empty((2, len(rows)))
        density = np.full(points.shape, _NEVER)
        for some in classes.chunks(len(rows)):
            weight, center, scale = classes.predict(
                others.take(some), self.coding.place[column[some]]
            )
            middle[some] = (weight * center).sum(axis=1)
            spread[some] = np.sqrt(
                (weight * (scale**2 + (center - middle[some, None]) ** 2)).sum(1)
            )
            off = np.abs(points[some] - middle[some, None])
            useful = off < np.maximum(off[:, :1], 2 * spread[some, None])
            useful &= off < 8 * spread[some, None]
            useful[:, 0] = True
            i, s = np.nonzero(useful)
            away2 = ((points[some][i, s, None] - center[i]) / scale[i]) ** 2
            nu = df[some][i, None]
            logs = _log(weight / scale)[i] - (nu + 1) / 2 * np.log1p(away2 / nu)
            logs = logs.reshape(len(i), classes.n_members, -1)
            top = logs.max(axis=2)
            each = top + np.log(np.exp(logs - top[..., None]).sum(axis=2) * classes.n_members)
            density[some][i, s] = (
                each.mean(axis=1)
                if _GEO
                else special.logsumexp(each, axis=1) - np.log(classes.n_members)
            )
        constant = special.gammaln((df + 1) / 2) - special.gammaln(df / 2) - np.log(df * np.pi) / 2
        density += constant[:, None] + np.log(slope / slope[:, :1])
        return points[:, 0], middle, spread, density

    def errors(self, rows: Array, column: Array, others: Coded, shown: Array) -> tuple[Array, ...]:
        """Each cell's log densities: as it stands, as each form of error, and as an extreme."""
        point, middle, spread, density = self.cell(rows, column, others)
        value = self.values[column, rows]
        expected = self.by_column("value", column, middle)
        off = np.maximum(np.abs(point - middle), 1e-9)
        forms = np.full((len(rows), N_FORMS), _NEVER)
        forms[:, :SIZE] = density[:, 1:] + _log_ramp(shown, *_SLIP_RAMP)[:, None]
        ramp = _log_ramp(shown, *_NOISE_RAMP)
        scaled = np.sign(value) * np.sign(expected) > 0
        sizes = np.where(scaled, np.abs([value, expected]), 1)
        size = np.maximum(np.abs(np.log(sizes[0]) - np.log(sizes[1])), 1e-9)
        hats = 1 - np.abs(np.log(size / _SMALLEST)[:, None] / _STEP - np.arange(_N_SIZES))
        stretch = sizes[0] * self.by_column("slope", column, value)
        forms[:, SIZE:ADDED] = _log(hats) + (ramp - np.log(2 * _STEP * size * stretch))[:, None]
        forms[:, ADDED] = ramp - np.log(2 * off * 12)
        excess = (off / spread - _EXTREME_START) / _EXTREME_SCALE
        extreme = _log(excess) - excess - np.log(_EXTREME_SCALE * spread)
        return density[:, 0], forms, extreme, point > middle


def _continuous_cells(rows: _Rows, away: Array) -> Singles:
    k = rows.coding.n_trusted
    bar = np.sort(away, axis=1)[:, -min(_MOST_CELLS, away.shape[1]), None]
    row, variable = np.nonzero((away > _SHOWS) & (away >= bar))
    others = rows.without(row, k + variable)
    stands, forms, extreme, side = rows.errors(row, k + variable, others, away[row, variable])
    return Singles(row, variable, side.astype(int), forms - stands[:, None], extreme - stands)


def _discrete_cells(rows: _Rows, survey: Survey) -> Iterator[Singles]:
    """A wrong level is drawn like any other row's, so that rarity alone makes none suspect."""
    coding = rows.coding
    k = coding.n_trusted
    strays = coding.strays(rows.values)
    for place, j in enumerate(coding.discrete):
        if j < k:
            continue
        level = rows.coded.states[:, place] - coding.first_level[j]
        share = coding.margins[j].shares[np.maximum(level, 0)]
        row = np.flatnonzero(survey.rarity[:, place] * share > _RARE)
        ratio = np.log(survey.rarity[row, place] * share[row])
        row = np.append(row, np.flatnonzero(strays[j]))
        forms = np.full((len(row), N_FORMS), _NEVER)
        forms[:, LEVEL] = STRAY
        forms[: len(ratio), LEVEL] = ratio
        yield Singles(row, np.full(len(row), j - k), 0 * row, forms, np.full(len(row), _NEVER))


def _marked(n_variables: int, *variables: Array) -> Array:
    cells = np.zeros((len(variables[0]), n_variables), bool)
    for variable in variables:
        cells[np.arange(len(cells)), variable] = True
    return cells


def _away(coding: Coding, survey: Survey) -> Array:
    """(n, variables) distances from the predictions; 0 for a cell with no continuous part."""
    away = np.zeros((len(survey.away2), len(coding.margins)))
    away[:, coding.continuous] = np.sqrt(survey.away2)
    return away[:, coding.n_trusted :]


def _pairs(rows: _Rows, row: Array, top: Array, base: Array, forms: Array) -> Joint:
    """The worst cell is wrong, and so is the one that is worst without it."""
    k = rows.coding.n_trusted
    away = _away(rows.coding, rows.classes.survey(rows.without(row, k + top), cells=True))
    kept = away.max(axis=1, initial=0) > _GROSS
    second = away[kept].argmax(axis=1)
    row = row[kept]
    top = top[kept]
    others = rows.without(row, k + top, k + second)
    ratio = rows.classes.survey(others).log_density - base[row]
    again = _away(rows.coding, rows.classes.survey(rows.without(row, k + second), cells=True))
    each = np.arange(len(row))
    for variable, shown in ((top, again[each, top]), (second, away[kept][each, second])):
        densities = rows.errors(row, k + variable, others, shown)[1]
        ratio += special.logsumexp(densities + np.log(forms), axis=1) if len(row) else 0
    return Joint(row, np.full(len(row), PAIR), ratio, _marked(away.shape[1], top, second))


def _plausible(rows: _Rows, values: Array) -> Array:
    """The values, of the variables along the first axis, that lie about where the fit's did."""
    found = np.zeros(values.shape, bool)
    for j, margin in enumerate(rows.coding.margins[rows.coding.n_trusted :]):
        if margin.open:
            point = margin.point(values[j])
            found[j] = (point > margin.reach[0] - 0.5) & (point < margin.reach[1] + 0.5)
        found[j] |= margin.level(values[j]) < len(margin.points)
    return found & ~np.isnan(values)


def _swaps(rows: _Rows, row: Array, top: Array) -> tuple[Array, Array, Array]:
    """The worst cell and another change places: rows, new variables, and log priors."""
    own = rows.values[rows.coding.n_trusted :, row]
    each = np.arange(len(row))
    worst = own[top, each]
    numeric = np.array([margin.open for margin in rows.coding.margins[rows.coding.n_trusted :]])
    fits = _plausible(rows, np.broadcast_to(worst, own.shape)) & (own != worst) & numeric[:, None]
    points = rows.by_column("point", top + rows.coding.n_trusted, own.T)
    off = np.where(fits.T & (np.abs(points) < 8), np.abs(points), np.inf)
    bar = np.sort(off, axis=1)[:, min(_PARTNERS * 3, len(own)) - 1, None]
    i, partner = np.nonzero((off <= bar) & (off < np.inf))
    new = own[:, i]
    new[top[i], np.arange(len(i))] = own[partner, i]
    new[partner, np.arange(len(i))] = worst[i]
    return row[i], new, np.zeros(len(i))


def _rescalings(rows: _Rows, row: Array, away: Array) -> Iterator[tuple[int, Array, Array, Array]]:
    """One factor in many cells: all that can take it, all but one, or the two that need it."""
    margins = rows.coding.margins[rows.coding.n_trusted :]
    own = rows.values[rows.coding.n_trusted :, row]
    present = (np.abs(own) > 0) & np.array([margin.open for margin in margins])[:, None]

    def oddness(values: Array) -> Array:
        return np.array([np.abs(m.point(v)) for m, v in zip(margins, values, strict=True)])

    before = oddness(own)
    for factor in FACTORS[:6]:
        scaled = own / factor
        able = _plausible(rows, scaled) & present
        gain = np.where(able, before**2 - oddness(scaled) ** 2, -np.inf)
        order = np.argsort(-gain, axis=0, kind="stable")
        rank = np.argsort(order, axis=0)
        sets = [(PAIR, _SHARED / 6, (rank < 2) & (gain > 0), 2)]
        if share := _FORM_FACTORS.get(factor):
            count = able.sum(axis=0)
            sets += [(FORM, share, able, 2), (FORM, share, able & (rank < count - 1), 2)]
            sets += [(FORM, share, (gain > 0) & ((gain > 0).sum(axis=0) < count - 1), 2)]
        for kind, share, cells, least in sets:
            size = cells.sum(axis=0)
            i = np.flatnonzero((size >= least) & (np.where(cells, gain, 0).sum(axis=0) > 4))
            spared = np.minimum(present[:, i].sum(axis=0) - size[i], 2) * (kind == FORM)
            prior = np.log(share) - spared * np.log(len(own)) - size[i] * np.log(factor)
            yield kind, row[i], np.where(cells[:, i], scaled[:, i], own[:, i]), prior


def _whole_rows(rows: _Rows, row: Array, survey: Survey, degrees: Array) -> Joint:
    """A wide Cauchy without correlations. It shows only beyond a chi-square tail of 3e-5 or so."""
    coding = rows.coding
    own = coding.own_points
    points = rows.coded.points[row][:, own]
    q = np.maximum(degrees[row], 1)
    stretch = np.log1p(np.nansum(points**2, axis=1) / _ROW_SCALE**2)
    wide = special.gammaln((1 + q) / 2) - (1 + q) / 2 * (np.log(np.pi) + stretch)
    wide -= q * np.log(_ROW_SCALE)
    remote = q * (1 - 2 / (9 * q) + 4 * np.sqrt(2 / (9 * q))) ** 3
    blank = rows.coded.take(row)
    blank.points[:, own] = np.nan
    ratio = wide + rows.classes.survey(blank).log_density - survey.log_density[row]
    ratio += 0.75 * np.minimum(survey.distance2[row] - remote, 0)
    cells = np.zeros((len(row), len(coding.margins) - coding.n_trusted), bool)
    return Joint(row, np.full(len(row), ROW), ratio, cells)


def with_orders(evidence: Evidence, values: Array, orders: list[tuple[int, int]]) -> Evidence:
    """Add that one of two columns is wrong, in rows where the first exceeds the second."""
    k = len(values) - evidence.away.shape[1]
    parts = []
    for order in orders:
        lesser, greater = values[list(order)]
        row = np.flatnonzero(lesser - greater > 1e-12 * np.abs(greater))
        for variable in (j - k for j in order if j >= k):
            forms = np.full((len(row), N_FORMS), _NEVER)
            forms[:, LEVEL] = _BROKEN_ORDER + np.log1p(evidence.away[row, variable])
            never = np.full(len(row), _NEVER)
            parts.append(Singles(row, np.full(len(row), variable), 0 * row, forms, never))
    return evidence._replace(singles=Singles(*_joined(parts, evidence.singles)))


def weigh(coding: Coding, classes: Classes, values: Array, groups: Array, forms: Array) -> Evidence:
    """The evidence on (columns, n) values. `forms` are the shares of the forms of an error."""
    k = coding.n_trusted
    rows = _Rows(coding, classes, values, coding.code(values, groups))
    survey = classes.survey(rows.coded, cells=True)
    away = _away(coding, survey)
    degrees = coding.degrees(rows.coded)
    singles = Singles(*_joined(list(_discrete_cells(rows, survey)), _continuous_cells(rows, away)))

    base = survey.log_density
    gross = np.flatnonzero(away.max(axis=1) > _GROSS)
    top = away[gross].argmax(axis=1)
    far = survey.distance2 > degrees + 3 * np.sqrt(2 * degrees)
    far = np.flatnonzero(far & (degrees > 0))
    parts = [_pairs(rows, gross, top, base, forms), _whole_rows(rows, far, survey, degrees)]
    repairs = [(SWAP, *_swaps(rows, gross, top)), *_rescalings(rows, np.union1d(far, gross), away)]
    kind = np.concatenate([np.full(len(row), kind) for kind, row, _, _ in repairs])
    row, new, prior = (np.concatenate(x, axis=-1) for x in list(zip(*repairs, strict=True))[1:])
    stands = base[row] + coding.log_slope(values[:, row], rows.coded.take(row))
    gain = rows.log_density(np.vstack([values[:k, row], new]), row) - stands
    changed = (new != values[k:, row]) & ~np.isnan(new)
    shown = _log_ramp(gain + np.where(kind == SWAP, 0, 1e3), 0, 4.5)
    repaired = Joint(row, kind, gain + prior + shown, changed.T)

    beyond = np.zeros(len(groups))
    for j in coding.continuous:
        at = np.abs(rows.coded.points[:, coding.place[j]]) >= FARTHEST
        if j >= k and at.any():
            beyond[at] += np.log(np.abs(coding.margins[j].point(values[j, at])) / FARTHEST)
    seen = ~np.isnan(values[k:]).T
    joint = Joint(*_joined(parts, repaired))
    return Evidence(singles, joint, survey.distance2, degrees, away, seen, beyond)
