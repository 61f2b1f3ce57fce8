"""Fitting the mixture to a sample: classes and errors in turn, each given the other."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dask_outliers.numerics.arrays import Array, logistic, ratio
from dask_outliers.numerics.merging import Each
from dask_outliers.numerics.mixture import learning
from dask_outliers.numerics.mixture.classes import Classes, Statistics
from dask_outliers.numerics.mixture.evidence import Evidence, Rows
from dask_outliers.numerics.mixture.giants import with_giants
from dask_outliers.numerics.mixture.learning import Prior
from dask_outliers.numerics.mixture.margins import Coded, Coding
from dask_outliers.numerics.mixture.populations import Clusters, fewest_rows
from dask_outliers.numerics.mixture.rates import Odds, Rates, grossly_wrong
from dask_outliers.numerics.mixture.weighing import weigh

#: The steps of EM before each weighing of the errors. More overfit: the members are averaged.
ROUNDS = (4, 3, 3)
_EARLY_ROWS = 5000  # of each group, for all rounds but the last: enough to place the classes
_MOST_CLASSES = 10  # in a member; more fit real files no better
_ROWS_PER_COLUMN = 4  # a class needs so many rows for each column,
_ROWS_PER_CLASS = 20  # and so many besides, for its scatter to be more than noise
_ALL_CLASSES = 60  # of a group, over all members: a row's cost is in proportion
_SMALL_FILE = 3000  # rows; in a larger one the members differ less, and as few as half will do
_MOST_MEMBERS = 10  # beyond that their average is steady
_FEWEST_MEMBERS = 3  # when classes are rationed, a steady average is worth more than detail
_WIDE = 30  # points; beyond that a row's cost is held level by having fewer classes
_MODEL_CELLS = 2_000_000  # in the scatters of all groups, which bounds a model file
_NO_GAIN = 0.002  # nats a row: classes that gain less on other rows are not worth their cost
_TRIM = 0.015  # half the errors that a file commonly has: more would cut into its true tails
_USUAL = 3.5  # spreads from its median: a value so near is no reason to doubt its row
_SURE = 0.5  # the chance, under one class, that a given cell is the error of its row
_MOSTLY = 2 / 3  # of the rows outside the core; where populations lie there, it is far less
_FILL_DF = 20.0  # lighter tails than for judging: a remote record is then taken at its word
_MOMENTS_DF = 200.0  # as good as normal
_STRETCH_ROWS = 1 << 15  # weighed at a time: their evidence stays in cache


def _budget(coding: Coding, n_rows: Array, ample: bool) -> tuple[Array, int]:
    """The classes in a member for each group, and the members."""
    d = coding.width
    most = _ALL_CLASSES * np.clip(_SMALL_FILE / n_rows.max(), 0.5, 1)
    most = max(most * min((_WIDE / d) ** 2, 1), 1)
    most = max(min(most, _MODEL_CELLS / (len(n_rows) * d * d)), 1)
    sizes = n_rows // (_ROWS_PER_COLUMN * len(coding.margins) + _ROWS_PER_CLASS)
    sizes = np.clip(sizes, 1, int(min(_MOST_CLASSES, max(most / _FEWEST_MEMBERS, min(most, 2)))))
    n_members = int(min(most // sizes.max(), _MOST_MEMBERS)) if sizes.max() > 1 else 1
    return sizes, 1 if ample else n_members


def _reaching(coding: Coding, rows: Coded) -> Coding:
    """The coding, with the range of the points of some rows."""
    margins = list(coding.margins)
    for j in coding.continuous:
        points = rows.points[:, coding.place[j]]
        reach = [np.fmin.reduce(points, initial=-1), np.fmax.reduce(points, initial=1)]
        margins[j] = replace(margins[j], reach=np.array(reach))
    return replace(coding, margins=tuple(margins))


def _dense(prior: Prior, classes: Classes, rows: Coded) -> Array:
    """All rows but the few of least density, which would else gather in a class of their own."""
    density = classes.survey(rows).log_densities.mean(axis=1)
    alike = rows.groups * (prior.coding.width + 1) + learning.n_continuous(prior.coding, rows)
    density -= ratio(np.bincount(alike, density), np.bincount(alike))[alike]
    return learning.ranks(density, rows.groups) >= _TRIM


class Sums(NamedTuple):
    """The mergeable statistics of the accepted rows: each counted once, and by its weight."""

    plain: Statistics
    weighted: Statistics


@dataclass(frozen=True, eq=False)
class Fit:
    """The classes of the clean rows, and the rates of the errors."""

    prior: Prior
    classes: Classes
    rates: Rates

    @property
    def coding(self) -> Coding:
        return self.prior.coding

    @cached_property
    def _judging(self) -> Classes:
        return with_giants(self.coding, self.classes)

    @cached_property
    def _normal(self) -> Classes:
        return replace(self.classes, df=_MOMENTS_DF)

    def weigh(self, values: Array, groups: Array, *, screen: bool = False) -> Evidence:
        rows = Rows.of(self.coding, self._judging, values, groups)
        return weigh(rows, self.rates, screen=screen)

    def rated(
        self, values: Array, groups: Array, read: Callable[[Evidence, Odds], Array], each: Each
    ) -> tuple[Rates, Array]:
        """The rates of the errors in some rows, and what `read` then finds for each row."""
        cuts = range(_STRETCH_ROWS, len(groups), _STRETCH_ROWS)
        own = np.split(groups, cuts)
        evidence = each(self.weigh, np.split(values, cuts, axis=1), own)
        rates = self.rates.fitted(evidence, own, each)
        found = each(lambda some, at: read(some, rates.odds(some, at)), evidence, own)
        return rates, np.concatenate(found, axis=-1)

    def trust(self, values: Array, groups: Array) -> Array:
        """Each row's probability of having no error."""
        evidence = self.weigh(values, groups, screen=True)
        return logistic(-self.rates.odds(evidence, groups).log_odds)

    def sums(self, values: Array, groups: Array, trust: Array, weights: Array) -> Sums:
        """The weighted ones are plain moments, since a t would bias the totals of the fills."""
        rows = self.coding.code(values, groups)
        weighted = self._normal.expect(rows, trust * weights)
        return Sums(self.classes.expect(rows, trust), weighted)

    def finished(self, sums: Sums) -> tuple[Classes, Classes]:
        """One more M-step: the classes that judge records, and those that fill them."""
        judging = self.prior.maximize(self.classes, sums.plain)
        scale = ratio(sums.plain.n_rows, sums.weighted.n_rows)
        rescaled = Statistics(sums.weighted.likelihood, *(x * scale for x in sums.weighted[1:]))
        filling = self.prior.maximize(self.classes, rescaled)
        share = (sums.weighted.n_rows + 1e-300) * (filling.share > 0)
        filling = replace(filling, share=share / filling.member_sums(share), df=_FILL_DF)
        return with_giants(self.coding, judging), with_giants(self.coding, filling)


def _most_of(groups: Array, rows: Array) -> Array:
    """Some rows, or all those of a group in which they are not the most: it has its own ways."""
    return rows | (np.bincount(groups, rows) < np.bincount(groups) / 2)[groups]


def _plain_errors(evidence: Evidence, odds: Odds) -> Array:
    """(2, n): whether a row is grossly wrong; the number of its one wrong cell and side, or -1."""
    singles = evidence.singles
    sure = odds.forms.sum(axis=1) * logistic(odds.log_odds[singles.row]) > _SURE
    ways = np.full(len(odds.log_odds), -1)
    ways[singles.row[sure]] = singles.variable[sure] * 2 + singles.side[sure]
    return np.array([grossly_wrong(evidence, odds), ways])


def _scattered(ways: Array, groups: Array) -> Array:
    """The rows with one wrong cell, where too few are wrong in that way to be a population."""
    alike = groups * (ways.max() + 2) + ways + 1
    return (ways >= 0) & (np.bincount(alike)[alike] < fewest_rows(np.bincount(groups))[groups])


def _start(
    coding: Coding, clusters: Clusters, values: Array, groups: Array, each: Each
) -> tuple[Fit, Array]:
    """One class for each group, and the rows that more classes may be started from.

    Errors that are alike would get a class of their own, and then pass for a population.
    """
    rows = coding.code(values, groups)
    n_rows = np.bincount(groups)
    prior = Prior.of(coding, rows, len(n_rows))
    outside = ~_most_of(groups, ~clusters.with_verdicts(values, "knot"))
    single, outside[~outside] = learning.core(prior, rows.take(~outside))
    few = np.bincount(groups, outside) < fewest_rows(n_rows)
    doubted = (outside & few[groups]) | clusters.with_verdicts(values, "small", "knot")
    doubted &= ~clusters.with_verdicts(values, "explained")
    start = _most_of(groups, ~doubted & ~clusters.with_verdicts(values, "slip"))
    usual = ~(np.abs(rows.points[:, coding.n_scores :]) > _USUAL).any(axis=1)
    prior = replace(prior, coding=_reaching(coding, rows.take(start & (usual | ~outside))))
    rates = Rates.guess(len(n_rows), len(values) - coding.n_trusted)
    gross, ways = Fit(prior, single, rates).rated(values, groups, _plain_errors, each)[1]
    scattered = outside & _scattered(ways, groups)
    # Unless they are most of what lies outside the core, one class is too crude to judge them.
    one_cloud = np.bincount(groups, scattered) > _MOSTLY * np.bincount(groups, outside)
    start &= (gross == 0) & ~(scattered & one_cloud[groups])
    start = _most_of(groups, start)
    single = prior.iterate(single, rows, start * 1.0, ROUNDS[-1])
    return Fit(replace(prior, whole=single.scatter), single, rates), start


def _simplest(fit: Fit, single: Classes, others: Coded) -> Fit:
    """With one class for each group, if more predict the `others` no better."""
    many, one = (each.survey(others).log_density for each in (fit.classes, single))
    usual = np.maximum(many, one) > np.quantile(np.maximum(many, one), 2 * _TRIM)
    gain = np.bincount(others.groups, (many - one) * usual) / np.bincount(others.groups)
    return replace(fit, classes=single) if gain.max() < _NO_GAIN else fit


def fit_sample(
    coding: Coding,
    clusters: Clusters,
    values: Array,
    groups: Array,
    seed: int,
    max_iter: int,
    each: Each,
    *,
    ample: bool,
) -> tuple[Fit, Array]:
    """Of (columns, n) values, sorted by group and else in no order. Also each row's trust.

    With `ample` rows beyond the sample to finish on, one mixture is as steady as an average.
    """
    everyone = np.arange(len(groups))
    place = everyone - np.searchsorted(groups, groups)
    some = np.flatnonzero(place < _EARLY_ROWS)
    others = np.flatnonzero((place >= _EARLY_ROWS) & (place < 2 * _EARLY_ROWS))
    sound = _most_of(groups, ~clusters.with_verdicts(values, "slip", "knot"))
    fit, start = _start(coding, clusters, values[:, some], groups[some], each)
    rows = coding.code(values[:, some], groups[some])
    sizes, n_members = _budget(coding, np.bincount(groups), ample)
    single = fit.classes
    fit = replace(
        fit, classes=learning.seeded(fit.prior, rows, start * 1.0, sizes, n_members, seed)
    )
    trust = start * _dense(fit.prior, fit.classes, rows) * 1.0
    for turn, n_steps in enumerate(ROUNDS):
        n_steps = min(n_steps, max(max_iter - sum(ROUNDS[:turn]), 0))
        fit = replace(fit, classes=fit.prior.iterate(fit.classes, rows, trust, n_steps))
        if turn == len(ROUNDS) - 1:
            if np.bincount(groups).min() >= 2 * _EARLY_ROWS:
                single = fit.prior.iterate(single, rows, trust, n_steps)
                fit = _simplest(fit, single, coding.code(values[:, others], groups[others]))
            some = everyone
            rows = coding.code(values, groups)
        rates, log_odds = fit.rated(values[:, some], rows.groups, lambda _, x: x.log_odds, each)
        trust = logistic(-log_odds) * sound[some]
        prior = replace(fit.prior, coding=_reaching(coding, rows.take(trust > 0.5)))
        fit = Fit(prior, fit.classes, rates)
    return fit, trust
