"""The predictor of the mixture: fills, draws and densities from its classes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dask_outliers.data.layout import Layout
from dask_outliers.data.ranges import Range
from dask_outliers.model.predictors import REACH, Predictor
from dask_outliers.model.reading import Reading
from dask_outliers.model.storage import storable
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.evidence import DF, Tails
from dask_outliers.numerics.mixture.classes import Classes
from dask_outliers.numerics.mixture.evidence import STRAY
from dask_outliers.numerics.mixture.forecasts import Forecast, forecast, rough_values
from dask_outliers.numerics.mixture.margins import Coding
from dask_outliers.numerics.mixture.posterior import redrawn

_SPREADS_IN_RANGE = 5.0  # few, so that a value just beyond the range is within three of its middle


@storable("mixture predictor")
@dataclass(frozen=True, eq=False, kw_only=True)
class MixturePredictor(Predictor):
    """Predicts from classes that were estimated under the sampling weights.

    `estimate` describes each group as a whole, and predicts nothing. `observed` (groups,) is the
    least share of the rows that have a variable.
    """

    reading: Reading
    coding: Coding
    classes: Classes
    observed: Array
    stands_in = True

    def _forecasts(
        self,
        amounts: Array,
        groups: Array,
        wanted: Array,
        limits: Sequence[Range],
        *,
        levels: bool = True,
    ) -> Iterator[tuple[int, Array, Forecast]]:
        """For each variable in turn, some rows that want it and its law there."""
        for j, limit in enumerate(limits):
            rows = np.flatnonzero(wanted[j])
            for some in self.classes.chunks(len(rows)):
                own = amounts[:, rows[some]]
                own[self.coding.n_trusted + j] = np.nan
                if j in self.reading.routed:
                    own[self.reading.blank_column(j)] = 0
                column = self.coding.n_trusted + j
                ends = (max(limit.least, limit.domain.low), limit.most)
                law = forecast(
                    self.coding, self.classes, own, groups[rows[some]], column, *ends, levels=levels
                )
                yield j, rows[some], law

    def _from_laws(
        self,
        values: Array,
        groups: Array,
        wanted: Array,
        limits: Sequence[Range],
        function: Callable[[Forecast], Array],
        *shape: int,
    ) -> Array:
        """A category gets its likeliest level, whatever the function."""
        result = np.full((*shape, *wanted.shape), np.nan)
        some = np.flatnonzero(wanted.any(axis=0))
        amounts = self.reading.amounts(values.take(some, axis=1))
        for j, rows, law in self._forecasts(amounts, groups[some], wanted[:, some], limits):
            nominal = limits[j].domain.kind == "category"
            result[..., j, some[rows]] = law.mode() if nominal else function(law)
        return result

    def means(self, values: Array, groups: Array, wanted: Array, limits: Sequence[Range]) -> Array:
        return self._from_laws(values, groups, wanted, limits, Forecast.mean)

    def quantiles(
        self,
        values: Array,
        groups: Array,
        wanted: Array,
        limits: Sequence[Range],
        levels: Sequence[float],
    ) -> Array:
        return self._from_laws(
            values, groups, wanted, limits, lambda law: law.quantiles(levels), len(levels)
        )

    def draws(
        self,
        values: Array,
        groups: Array,
        wanted: Array,
        limits: Sequence[Range],
        chance: Callable[[Array, int], Array],
    ) -> Array:
        result = np.full(wanted.shape, np.nan)
        some = np.flatnonzero(wanted.any(axis=0))
        amounts = self.reading.amounts(values.take(some, axis=1))
        for j, rows, law in self._forecasts(amounts, groups[some], wanted[:, some], limits):
            drawn = law.draw(chance(some[rows], len(limits) + j), chance(some[rows], j))
            result[j, some[rows]] = amounts[self.coding.n_trusted + j, rows] = drawn
        return result

    def centers(self, values: Array, groups: Array, limits: Sequence[Range]) -> Array:
        own = values[len(values) - len(limits) :]
        medians = self._from_laws(values, groups, np.isnan(own), limits, Forecast.middle)
        read = [
            x.read(x.writable(row)) for x, row in zip(limits, np.nan_to_num(medians), strict=True)
        ]
        return np.where(np.isnan(own), read, own)

    def guesses(
        self,
        values: Array,
        groups: Array,
        wanted: Array,
        limits: Sequence[Range],
        reaches: Sequence[float],
    ) -> Array:
        """From one member, and of a cell's continuous part."""
        found = np.full((len(reaches), *wanted.shape), np.nan)
        variable, row = np.nonzero(wanted)
        coded = self.coding.code(self.reading.amounts(values), groups).take(row)
        columns = self.coding.n_trusted + variable
        found[:, variable, row] = rough_values(
            self.coding, self.classes.first_member, coded, columns, reaches
        )
        return found

    def usual(self, values: Array, groups: Array, limits: Sequence[Range]) -> tuple[Array, Array]:
        """From the range of the accepted values, so that a record of small weight is usual too."""
        ends = np.empty((len(limits), 2))
        margins = self.coding.margins[self.coding.n_trusted :]
        for own, margin, limit in zip(ends, margins, limits, strict=True):
            seen = np.append(margin.points, margin.value(margin.reach) if margin.open else [])
            own[:] = limit.read(limit.writable(np.array([seen.min(), seen.max()])))
        ones = np.ones(len(groups))
        return np.outer(ends.mean(axis=1), ones), np.outer(np.diff(ends) / _SPREADS_IN_RANGE, ones)

    def repairable(
        self, values: Array, groups: Array, limits: Sequence[Range], suspect: Array, rival: Array
    ) -> Array:
        """Only suspects and rivals, as the detector has weighed swaps and units in naming them."""
        low, high = np.where(rival, self._usual_ends(values, groups, limits), np.nan)
        center = values[len(values) - len(limits) :].copy()
        amounts = self.reading.amounts(values)
        amounts[self.coding.n_trusted :][suspect] = np.nan
        for j, rows, law in self._forecasts(amounts, groups, suspect, limits, levels=False):
            low[j, rows], high[j, rows] = law.end(-REACH), law.end(REACH)
            middle = law.mode() if limits[j].domain.kind == "category" else law.middle()
            center[j, rows] = limits[j].read(limits[j].writable(np.nan_to_num(middle)))
        return np.array([low, center, high])

    def log_density(
        self, values: Array, groups: Array, limits: Sequence[Range]
    ) -> tuple[Array, Tails]:
        amounts = self.reading.amounts(values)
        amounts[self.coding.n_trusted - len(self.reading.routed) : self.coding.n_trusted] = np.nan
        coded, log_slope = self.coding.code_with_slope(amounts, groups)
        survey = self._cautious.survey(coded)
        density = survey.log_density + log_slope
        density -= STRAY * self.coding.strays(amounts, coded)[self.coding.n_trusted :].sum(axis=0)
        for limit, row in zip(limits, amounts[self.coding.n_trusted :], strict=True):
            density -= limit.log_slope(row)
        q = np.maximum(self.coding.degrees(coded), 1)
        return density, Tails(survey.distance2, q)

    @cached_property
    def _cautious(self) -> Classes:
        """The classes with tails as heavy as those under which all methods weigh slips."""
        return replace(self.classes.first_member if self.classes.steady else self.classes, df=DF)

    @cached_property
    def _order(self) -> Array:
        """The points, with one for each variable last."""
        coding = self.coding
        own = np.where(coding.place < 0, coding.first_score[:-1], coding.place)[coding.n_trusted :]
        return np.append(np.setdiff1d(np.arange(coding.width), own), own)

    def matching(self, values: Array) -> Array:
        amounts = self.reading.amounts(values)
        points = self.coding.code(amounts, np.zeros(amounts.shape[1], np.int64)).points.T
        for j in self.coding.continuous:
            margin = self.coding.margins[j]
            if len(margin.points):
                points[self.coding.place[j]] = np.clip(margin.point(amounts[j]), *margin.reach)
        return points[self._order]

    @cached_property
    def metric(self) -> Estimate:
        center, scatter = self.classes.moments()
        order = self._order
        n_others = len(order) - len(self.reading.variables)
        return Estimate.of(center[:, order], scatter[:, order[:, None], order], n_others)

    def redrawn(self, seeds: Sequence[int]) -> list[Predictor]:
        copies = (
            redrawn(self.coding, self.classes, self.observed, *each) for each in enumerate(seeds)
        )
        return [replace(self, classes=classes) for classes in copies]

    def verify(self, layout: Layout) -> None:
        super().verify(layout)
        self.reading.verify(layout, self.coding, self.classes)
        if self.observed.shape != (layout.n_groups,) or not (self.observed > 0).all():
            raise ValueError("the shares of observed cells do not match the groups")
