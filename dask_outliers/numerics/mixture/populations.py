"""The clearly separate populations among some rows, told apart from clusters of errors.

Many classes serve one curved or skewed population, so classes that overlap are merged. Only
measurements count: every category would else make populations of its own.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dask_outliers.numerics import slips
from dask_outliers.numerics.arrays import Array, row_counts
from dask_outliers.numerics.distributions import chi2_quantile
from dask_outliers.numerics.mixture import learning
from dask_outliers.numerics.mixture.classes import Classes
from dask_outliers.numerics.mixture.margins import Coded, Coding

_MOST_CLASSES = 6  # a file has few populations, and more classes would bridge the gaps between them
_MOST_COLUMNS = 25  # a clearly separate population shows in so many, and cost grows by the square
_STARTS = (3, 20)  # the best is kept, as one start may miss a small cluster
_START_ROWS = 1000  # in all starts together, so that a tiny file gets the most
_ROWS_PER_CLASS = 12  # beyond two for each column: few, so that a tiny file shows its clusters
_LEAST_ROOM = 1.5  # classes' worth of rows; in fewer, any few rows look like a cluster
_FEWEST_CLASSES = 3  # so that a cluster need not share its class with stray rows
_STEPS = 8  # of EM, before and after that choice: separate classes settle fast
#: The share of the smaller of two sets of classes that both claim, for them to be one population.
#: Two equal normals fall below it from a distance of about 4.5 standard deviations.
_OVERLAP = 0.025
_FEWEST_ROWS = 20  # a population needs more than a batch of bad forms has
_ORDINARY_SHARE = 0.05  # no cluster of this share is too small, given the fewest rows
_MINOR = 1 / 3  # in a tiny file, a cluster of this share is a population whatever its rows
_SAME_LAW = 0.3  # nats that a slip undone may lose against a class of the rows' own
_EXPLAINS = 0.75  # the share of a population that has a level, and of the level that is in it
_KNOT = 1.5  # times the variance of a main class: what sampling noise adds to that of a few rows
_KNOT_LABEL = -2
_KNOT_TAIL = 1e-4  # beyond which a row is no part of a knot, however near to no other class
_SURE = 0.9  # a row on the edge between a knot and the rest is judged on its own
_FEW_ANSWERS = 0.1  # a population that answers less often has no typical answer
_FACTORS = (1e3, 1e2, 1e6, 10.0, *slips.KNOWN_UNITS)
_UNMISTAKABLE = 100.0  # so large a factor is an error, even where a category goes with it


def fewest_rows(n_rows: Array | int) -> Array:
    """The rows that a population needs. Its share may fall as a file grows."""
    least = np.maximum(_FEWEST_ROWS, np.minimum(_ORDINARY_SHARE * n_rows, 2 * np.sqrt(n_rows)))
    return np.minimum(least, _MINOR * n_rows)


def _columns(coding: Coding) -> list[int]:
    return coding.continuous[:_MOST_COLUMNS]


def _measurements(coding: Coding) -> Coding:
    empty = np.empty(0)
    margins = (coding.margins[j] for j in _columns(coding))
    bare = (replace(each, points=empty, scores=np.empty((0, 0)), shares=empty) for each in margins)
    return Coding(tuple(bare), 0)


def _measured(coding: Coding, values: Array) -> Coded:
    return _continuous(coding, coding.code(values, np.zeros(values.shape[1], np.int64)))


def _continuous(coding: Coding, rows: Coded) -> Coded:
    points = rows.points[:, coding.n_scores :][:, :_MOST_COLUMNS]
    return Coded(points, rows.states[:, :0], np.zeros(len(points), np.int64))


def _weights(classes: Classes, rows: Coded) -> Array:
    return classes.condition(rows, rows.groups, 0).weights


@dataclass(frozen=True, eq=False)
class Populations:
    """The populations, largest first.

    Attributes
    ----------
    classes
        One mixture of the continuous points, or None if there is only one population.
    label : (classes,) int
        Each class's population; -2 for a knot, and -1 for any other cluster of errors.
    share : (populations,) float
    typical : (columns, populations) float
    """

    classes: Classes | None
    label: Array
    share: Array
    typical: Array

    def of(self, coding: Coding, values: Array) -> Array:
        """Each row's likeliest population."""
        if self.classes is None:
            return np.zeros(values.shape[1], np.int64)
        real = replace(self.classes, share=self.classes.share * (self.label >= 0))
        members = self.label[:, None] == np.arange(self.label.max() + 1)
        return np.round(_weights(real, _measured(coding, values)) @ members, 9).argmax(axis=1)

    @cached_property
    def _knots(self) -> Classes | None:
        knot = self.label == _KNOT_LABEL
        return self.classes.only(knot) if self.classes and knot.any() else None

    def in_knot(self, coding: Coding, coded: Coded) -> Array:
        """The rows that lie within a knot, and show most of their measurements."""
        if not (self.classes and self._knots):
            return np.empty(0, np.int64)
        rows = _continuous(coding, coded)
        width = rows.points.shape[1]
        seen = row_counts(~np.isnan(rows.points))
        reach = chi2_quantile(np.arange(width + 1), _KNOT_TAIL)
        inside = self._knots.survey(rows).distance2 < reach[seen]
        near = np.flatnonzero(inside & (2 * seen > width))
        weights = _weights(self.classes, rows.take(near))
        return near[weights[:, self.label == _KNOT_LABEL].sum(axis=1) > _SURE]

    def verify(self, coding: Coding) -> None:
        if self.typical.shape != (len(coding.margins), len(self.share)):
            raise ValueError("the populations do not match the columns")
        if self.classes is not None:
            self.classes.verify(_measurements(coding), 1)
            if self.label.shape != self.classes.share.shape or self.label.max() + 1 != len(
                self.share
            ):
                raise ValueError("the populations do not match their classes")


class Cluster(NamedTuple):
    """Classes that belong together, their share of the rows, and what to make of them.

    `verdict` is "main", "explained", "unexplained", "small", "knot" or "slip". A knot is small and
    no wider than the main classes, so it is neither a tail nor scattered errors. A slip has its
    `columns`, and its `factor`, which is 1 for a swap.
    """

    classes: list[int]
    share: float
    verdict: str
    columns: tuple[int, ...] = ()
    factor: float = 1.0


def _merged(weights: Array) -> list[list[int]]:
    """Sets of classes, the largest first, from the (rows, classes) weights."""
    sets = [[k] for k in np.flatnonzero(weights.sum(axis=0) > 0.5).tolist()]
    while True:
        joined = np.column_stack([weights[:, own].sum(axis=1) for own in sets])
        sizes = joined.sum(axis=0)
        overlap = np.triu(joined.T @ joined / np.minimum.outer(sizes, sizes), 1)
        if overlap.max() < _OVERLAP:
            return [sets[i] for i in np.argsort(-sizes, kind="stable")]
        a, b = np.unravel_index(overlap.argmax(), overlap.shape)
        sets[a] += sets.pop(b)


@dataclass(frozen=True, eq=False)
class Clusters:
    """One mixture of the measurements, and its clusters with the main one first."""

    coding: Coding
    classes: Classes | None
    clusters: list[Cluster]

    def with_verdicts(self, values: Array, *verdicts: str) -> Array:
        """The rows that lie in clusters with these verdicts."""
        own = [k for each in self.clusters if each.verdict in verdicts for k in each.classes]
        if not own or self.classes is None:
            return np.zeros(values.shape[1], bool)
        return _weights(self.classes, _measured(self.coding, values))[:, own].sum(axis=1) > 0.5

    @property
    def real(self) -> list[Cluster]:
        """Those that are populations."""
        return [each for each in self.clusters if each.verdict not in ("small", "knot", "slip")]

    def populations(self, values: Array, weights: Array, nominal: list[bool]) -> Populations:
        """With the shares and typical values of some weighted rows."""
        real = self.real
        found = Populations(None, np.empty(0, np.int64), np.ones(1), np.empty(0))
        knots = [k for each in self.clusters if each.verdict == "knot" for k in each.classes]
        if (len(real) > 1 or knots) and self.classes is not None:
            label = np.full(len(self.classes.share), -1)
            label[knots] = _KNOT_LABEL
            for number, cluster in enumerate(real):
                label[cluster.classes] = number
            found = replace(found, classes=self.classes, label=label)
        members = found.of(self.coding, values) == np.arange(max(len(real), 1))[:, None]
        typical = [
            [_typical(column[own], weights[own], mode) for own in members]
            for column, mode in zip(values, nominal, strict=True)
        ]
        return replace(found, share=members @ weights / weights.sum(), typical=np.array(typical))


def _typical(values: Array, weights: Array, mode: bool) -> float:
    seen = ~np.isnan(values)
    distinct, codes = np.unique(values[seen], return_inverse=True)
    if weights[seen].sum() <= _FEW_ANSWERS * weights.sum():
        return np.nan
    totals = np.bincount(codes, weights[seen])
    shares = np.round(totals / max(totals.sum(), 1e-300), 9)
    return distinct[shares.argmax() if mode else np.argmax(shares.cumsum() >= 0.5)]


def _undone(
    coding: Coding, own: Array, others: Array
) -> Iterator[tuple[tuple[int, ...], float, Array]]:
    """Slips that might take some values to the others: their columns, factor and repairs."""
    columns = [j for j in _columns(coding) if j >= coding.n_trusted]
    columns = [j for j in columns if not (np.isnan(own[j]).all() or np.isnan(others[j]).all())]
    here, there = (np.nanmedian(values[columns], axis=1) for values in (own, others))

    def gaps(values: Array) -> Array:
        each = zip(columns, values, there, strict=True)
        return np.array([abs(np.ptp(coding.margins[j].point(np.array(pair)))) for j, *pair in each])

    for factor in (x for size in _FACTORS for x in (size, 1 / size)):
        moved = tuple(np.array(columns, int)[gaps(here / factor) < gaps(here)].tolist())
        if moved:
            new = own.copy()
            new[list(moved)] /= factor
            yield moved, factor, new
    furthest = np.array(columns, int)[np.argsort(-gaps(here), kind="stable")[:3]].tolist()
    for pair in itertools.combinations(sorted(furthest), 2):
        new = own.copy()
        new[list(pair)] = own[list(pair[::-1])]
        yield pair, 1.0, new


def _slip(
    coding: Coding, classes: Classes, cluster: list[int], own: Array, others: Array
) -> tuple[tuple[int, ...], float] | None:
    """The columns and factor of a slip that makes a cluster's values look like the others."""
    bare = _measurements(coding)
    inside = np.isin(np.arange(len(classes.share)), cluster)

    def fit(which: Array, values: Array) -> Array:
        share = classes.share * which
        coded = _measured(coding, values)
        measured = np.where(np.isnan(coded.points.T), np.nan, values[_columns(coding)])
        density = replace(classes, share=share / share.sum()).survey(coded).log_density
        return density + bare.code_with_slope(measured, coded.groups)[1]

    itself = fit(inside, own)
    best, least = None, _SAME_LAW + bare.width * (bare.width + 3) / 2 / own.shape[1]
    for columns, factor, new in _undone(coding, own, others):
        jacobian = (~np.isnan(own[list(columns)])).sum(axis=0) * np.log(factor)
        loss = np.clip(itself - fit(~inside, new) + jacobian, -10, 10).mean()
        if loss < least:
            best, least = (columns, factor), loss
    return best


def _explained(levels: Array, inside: Array, central: Array) -> bool:
    """Whether some levels of a column, of (columns, n), tell the rows inside from the central."""
    for column in levels:
        known = column >= 0
        within = np.bincount(column[known], inside[known])
        both = within + np.bincount(column[known], central[known])
        marks = (within >= _EXPLAINS * both) & (within > 1)
        if within[marks].sum() > _EXPLAINS * within.sum():
            return True
    return False


def _mixture(bare: Coding, rows: Coded, size: int, seed: int) -> Classes:
    """The best of a few mixtures of `size` classes."""
    n = len(rows.groups)
    ones = np.ones(n)
    prior = learning.Prior.of(bare, rows, 1)
    single, outside = learning.core(prior, rows)
    prior = replace(prior, whole=single.scatter)
    # Half of the seeds fall outside the core, where a small cluster would be.
    favour = np.where(outside, 1 / max(outside.sum(), 1), 1 / n)
    starts = int(np.clip(_START_ROWS // n, *_STARTS))
    classes = learning.seeded(prior, rows, favour, np.array([size]), starts, seed)
    classes = prior.iterate(classes, rows, ones, _STEPS)
    likelihood = np.round(classes.expect(rows, ones).likelihood / n, 9)
    return prior.iterate(classes.of_member(int(likelihood.argmax())), rows, ones, _STEPS)


def _levels(coding: Coding, values: Array, strata: Array) -> tuple[Array, Array]:
    """(columns, n) levels: those that are trusted, a number's by its band, and the answers'."""
    coded = coding.code(values, np.zeros(len(strata), np.int64))
    trusted = np.array(coding.discrete, int) < coding.n_trusted
    numbers = coded.points[
        :, coding.place[[j for j in coding.continuous if j < coding.n_trusted]]
    ].T
    bands = np.clip(np.nan_to_num(numbers) * 2, -20, 20) + 20  # half a spread wide
    bands = np.where(np.isnan(numbers), -1, bands).astype(int)
    margins = (coding.margins[j] for j in coding.discrete)
    # A heap is where a cluster's own values pile up, and so explains nothing.
    answers = ~trusted & np.array([not each.open or 0 in each.points for each in margins], bool)
    return np.vstack([strata, coded.states.T[trusted], bands]), coded.states.T[answers]


def find_clusters(coding: Coding, values: Array, strata: Array, seed: int) -> Clusters:
    """Of (columns, n) values. A row's `strata` is a trusted level, like a covariate's."""
    bare = _measurements(coding)
    rows = _measured(coding, values)
    room = len(strata) / (2 * bare.width + _ROWS_PER_CLASS)
    if not bare.width or room < _LEAST_ROOM:
        return Clusters(coding, None, [])
    size = int(np.clip(room, _FEWEST_CLASSES, _MOST_CLASSES))
    classes = _mixture(bare, rows, size, seed)
    weights = _weights(classes, rows)
    seen = learning.n_continuous(bare, rows)
    main, *others = _merged(weights[seen >= np.median(seen)])
    central = weights[:, main].sum(axis=1) > 0.5
    trusted, answers = _levels(coding, values, strata)
    widths = np.trace(classes.scatter, axis1=1, axis2=2)

    def judged(own: list[int]) -> Cluster:
        inside = weights[:, own].sum(axis=1) > 0.5
        share = float(inside.mean())
        if not inside.any():
            return Cluster(own, share, "small")
        if _explained(trusted, inside, central):
            return Cluster(own, share, "explained")
        named = _explained(answers, inside, central)
        slip = _slip(coding, classes, own, values[:, inside], values[:, central])
        if slip and not (named and 1 / _UNMISTAKABLE < slip[1] < _UNMISTAKABLE):
            return Cluster(own, share, "slip", *slip)
        if named:
            return Cluster(own, share, "explained")
        if inside.sum() >= fewest_rows(len(strata)):
            return Cluster(own, share, "unexplained")
        tight = widths[own].max() < _KNOT * widths[main].max()
        return Cluster(own, share, "knot" if tight else "small")

    return Clusters(coding, classes, [Cluster(main, central.mean(), "main"), *map(judged, others)])
