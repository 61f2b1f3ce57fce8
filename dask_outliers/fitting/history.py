"""From a unit's other periods, one more covariate for each variable."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dask_outliers.data import annex, periods
from dask_outliers.data.dtypes import holds_numbers
from dask_outliers.data.labels import id_keys, in_period, lacks
from dask_outliers.data.reviewed import reviewed
from dask_outliers.data.roles import Roles, Trend, Variable, as_names, check_present
from dask_outliers.engine.maps import reduce_rows
from dask_outliers.engine.meetings import HOME, KEY, RECORD, Meeting
from dask_outliers.engine.partitions import Frame, Job, check_frame, narrowed, schema
from dask_outliers.engine.source import Source
from dask_outliers.errors import DataError, NoPanelError, listing
from dask_outliers.methods.base import Method
from dask_outliers.numerics import histories
from dask_outliers.numerics.arrays import HUGE, Array
from dask_outliers.numerics.distributions import uniforms

_PERIOD = "period"
_SAMPLE_CELLS = 1_000_000  # of whole units, for the medians of their steps
_SAMPLE_STREAM = -5  # apart from those of the fit and of the donors
_BLOCK_ROWS = 1 << 18  # bounds the memory of the search for a repeated unit
_LEAST_STEPS = 10  # fewer show no spread
_ODD_SHIFT = 3.0  # times: prices and seasons seldom move all units by more


@dataclass(frozen=True)
class _Noting:
    """A row's unit, period and values. `period` stands for that of a frame without the column."""

    roles: Roles
    variables: tuple[Variable, ...]
    period: str
    ids_as_text: bool

    def _keys(self, rows: pd.DataFrame) -> dict[str, Any]:
        ids = rows[self.roles.id]
        units = id_keys(pd.Series(periods.as_text(ids)) if self.ids_as_text else ids)
        labels = pd.Series(self.period, pd.RangeIndex(len(rows)), "string")
        if self.roles.period is not None and self.roles.period in rows.columns:
            labels = pd.Series(periods.as_text(rows[self.roles.period]))
        labels = labels.mask(lacks(ids))
        return {KEY: units, RECORD: in_period(units, labels), _PERIOD: labels.array}

    def records(self, rows: pd.DataFrame, _: int) -> Array:
        return self._keys(rows)[RECORD]

    def __call__(self, rows: pd.DataFrame, _: int) -> dict[str, Any]:
        notes = self._keys(rows)
        rows = reviewed(rows, self.variables)
        for place, variable in enumerate(self.variables):
            values = variable.read(rows)[0]
            notes[str(place)] = np.where(np.abs(values) < HUGE, values, np.nan)
        return notes

    def repeats(self, rows: pd.DataFrame, record: int) -> list[str]:
        """The id and period of the rows that have some key, in words."""
        own = rows[self.records(rows, 0) == record]
        names = [name for name in self.roles.identity if name in rows.columns]
        return [" and ".join(f"{name} {own[name].iloc[0]}" for name in names)] * len(own[:1])


class _Survey(NamedTuple):
    """The periods, the keys of some repeated records, and the notes on a sample of units."""

    labels: frozenset[str]
    repeated: list[int]
    sample: pd.DataFrame

    @classmethod
    def of(cls, notes: pd.DataFrame) -> _Survey:
        notes = notes[notes[_PERIOD].notna()]
        repeated = notes[RECORD][notes[RECORD].duplicated()].nsmallest(1).tolist()
        return cls(frozenset(notes[_PERIOD].unique()), repeated, notes).merge([])

    def merge(self, others: Sequence[_Survey]) -> _Survey:
        labels, repeated, samples = zip(self, *others, strict=True)
        sample = pd.concat(samples, ignore_index=True)
        if len(sample) > (size := _SAMPLE_CELLS // sample.shape[1]):
            draws = uniforms(sample[KEY].to_numpy(), 0, _SAMPLE_STREAM)
            sample = sample[draws <= np.partition(draws, size)[size]]
        least = sorted(key for keys in repeated for key in keys)[:1]
        return _Survey(frozenset().union(*labels), least, sample)


class _Series(NamedTuple):
    """The notes that have a unit and a period: their places, sorted by both, and those two."""

    rows: Array
    units: Array
    times: Array

    @classmethod
    def of(cls, notes: pd.DataFrame, labels: list[str]) -> _Series:
        times = pd.Index(labels, dtype="string").get_indexer(notes[_PERIOD])
        keys = notes[KEY].to_numpy()
        rows = np.lexsort((times, keys))
        rows = rows[times[rows] >= 0]
        return cls(rows, pd.factorize(keys[rows])[0], times[rows])

    def observed(self, column: pd.Series) -> tuple[Array, Array, Array]:
        """The units, times and values of the rows that have a value."""
        values = column.to_numpy()[self.rows]
        seen = ~np.isnan(values)
        return self.units[seen], self.times[seen], values[seen]


def _expected(
    variable: Variable, trend: Trend, series: _Series, values: Array, levels: Array
) -> tuple[Array, Array]:
    """What each row's other periods expect of it, and whether they are unsure."""
    own = levels[series.times]
    points = histories.bent(values, trend.bend) - own
    found = histories.expectation(series.units, points, trend.gain, trend.gross)
    expected = variable.domain.rounded(histories.unbent(found.level + own, trend.bend))
    # A 0, a cap or a level is no amount that could drift, or be averaged.
    nearest = values[found.nearest]
    fixed = variable.domain.closed | np.isin(nearest, variable.domain.points)
    fixed &= ~np.isnan(expected) & (variable.domain.kind != "count")
    return np.where(fixed, nearest, expected), ~found.sure & ~np.isnan(expected)


def _columns(
    notes: pd.DataFrame, labels: list[str], plans: dict[int, tuple[Variable, Trend, Array]]
) -> dict[str, Array]:
    series = _Series.of(notes, labels)
    found = {}
    for place, (variable, trend, levels) in plans.items():
        expected = np.full(len(notes), np.nan)
        unsure = np.zeros(len(notes), bool)
        values = notes[str(place)].to_numpy()[series.rows]
        expected[series.rows], unsure[series.rows] = _expected(
            variable, trend, series, values, levels
        )
        found[annex.name(variable.name, annex.HISTORY)] = expected
        found[annex.name(variable.name, annex.UNSURE)] = unsure
    return found


def check_links(roles: Roles, previous: Frame | None) -> None:
    if previous is not None:
        check_frame("previous", previous)
    if roles.id is None and (previous is not None or roles.period is not None):
        option = "period" if previous is None else "previous"
        raise DataError(f"{option}= needs id= too: the column that names a unit in every period.")


def _noted(
    frame: Frame, roles: Roles, variables: tuple[Variable, ...], previous: Frame | None
) -> list[tuple[Frame, _Noting]]:
    """The frames that hold the units' rows, each with the way to read it."""
    check_present(schema(frame), roles.identity)
    if previous is None:
        return [(frame, _Noting(roles, variables, periods.NOW, ids_as_text=False))]
    known = schema(previous)
    names = [roles.id, *(each.name for each in variables)]
    try:
        check_present(known, names)
        for variable in variables:
            variable.check(known[variable.name])
    except DataError as error:
        raise DataError(f"in previous=, {error}") from None
    as_text = holds_numbers(known[roles.id]) != holds_numbers(schema(frame)[roles.id])
    names += [name for name in as_names(roles.period) if name in known.columns]
    return [
        (frame, _Noting(roles, variables, periods.NOW, as_text)),
        (narrowed(previous, names), _Noting(roles, variables, periods.PREVIOUS, as_text)),
    ]


def _refuse_repeat(frames: list[tuple[Frame, _Noting]], record: int) -> None:
    for frame, noting in frames:
        names = [name for name in noting.roles.identity if name in schema(frame).columns]
        if found := reduce_rows(frame, names, Job(noting.repeats, record), _BLOCK_ROWS):
            place = " in previous=" * (noting.period == periods.PREVIOUS)
            raise NoPanelError(
                f"more than one row{place} has {found[0]}, and a unit may have only one in each "
                "period. Drop the repeats, or give id= and period= columns that tell them apart."
            )


class Panel:
    """The rows of each unit, brought together from a frame and its `previous` one."""

    def __init__(
        self, frame: Frame, roles: Roles, variables: Sequence[Variable], previous: Frame | None
    ) -> None:
        self._variables = tuple(variables)
        frames = _noted(frame, roles, self._variables, previous)
        self._records = frames[0][1].records
        self._meeting = Meeting.of(frames)
        labels, repeated, self._sample = self._meeting.reduce(Job(_Survey.of))
        if repeated:
            _refuse_repeat(frames, repeated[0])
        dtype = None if roles.period is None else schema(frame)[roles.period].dtype
        self._labels = periods.in_order(labels, dtype)
        self._guessed = periods.is_guessed(labels, dtype)
        self._series = _Series.of(self._sample, self._labels)

    @property
    def finds_previous(self) -> bool:
        """Whether some unit of the sample is in both frames, or the first has no rows."""
        own = self._sample[HOME] >= 0
        return not own.any() or bool(self._sample[KEY][own].isin(self._sample[KEY][~own]).any())

    def trends(self, *, steady: bool) -> Iterator[Trend]:
        """For the variables that show enough steps; those that seldom change only if `steady`."""
        for place, variable in enumerate(self._variables):
            units, times, values = self._series.observed(self._sample[str(place)])
            steps = np.diff(values)[np.diff(units) == 0]
            if len(steps) < _LEAST_STEPS or not (steady or np.mean(steps != 0) > 0.5):
                continue
            if variable.domain.closed:
                yield Trend(variable.name)
            else:
                step = variable.domain.step
                yield Trend(variable.name, *histories.fitted(units, times, values, step))

    def _shifts(self, place: int, trend: Trend) -> Array:
        """How far all units move into each period. Where few show it, the fit's drift stands in."""
        if self._variables[place].domain.closed:
            return np.zeros(len(self._labels))
        units, times, values = self._series.observed(self._sample[str(place)])
        found = histories.shifts(
            units, times, histories.bent(values, trend.bend), len(self._labels)
        )
        return np.where(np.isnan(found), trend.drift, found)

    def _places(self, trends: Sequence[Trend]) -> Iterator[tuple[int, Trend]]:
        names: list[Hashable] = [variable.name for variable in self._variables]
        return ((names.index(trend.name), trend) for trend in trends)

    def doubts(self, trends: Sequence[Trend]) -> Iterator[str]:
        """Warnings on the order of the periods, and on shifts that look like a change of unit."""
        if self._guessed:
            yield (
                f"the periods are taken to be in the order {listing(self._labels[1:])}. If that is "
                "wrong, number them."
            )
        for place, trend in self._places(trends):
            shifts = self._shifts(place, trend)
            at = np.abs(shifts).argmax()
            if trend.bend < np.inf and abs(shifts[at]) > np.log(_ODD_SHIFT):
                yield (
                    f"in {self._labels[at]}, {trend.name!r} is about {np.exp(shifts[at]):.3g} "
                    "times what it was the period before in most units. That counts as a common "
                    "shift, and is not flagged: check that its unit has not changed."
                )

    def linked(self, trends: Sequence[Trend]) -> Frame:
        """The frame, with each trend's covariate in its annex."""
        plans = {
            place: (self._variables[place], trend, self._shifts(place, trend).cumsum())
            for place, trend in self._places(trends)
        }
        return self._meeting.answered(Job(_columns, self._labels, plans), self._records)


def linked(source: Source, previous: Frame | None, method: Method) -> tuple[Source, list[str]]:
    """For a fit: the source with the history of its variables, if it has periods, and warnings."""
    roles = source.layout.roles
    if roles.period is None and previous is None:
        return source, []
    frame = narrowed(source.frame, [*roles.fitted, *roles.identity])
    panel = Panel(frame, roles, roles.variables, previous)
    trends = tuple(panel.trends(steady=method.whole_files))
    if not trends:
        option = "period" if previous is None else "previous"
        raise NoPanelError(
            f"too few values of {roles.id!r} occur in two periods with values that change, so "
            f"there is no history to learn from. Check id=, or leave {option}= out."
        )
    source = source.reopened(replace(roles, trends=trends), panel.linked(trends))
    source.n_passes += 1
    return source, list(panel.doubts(trends))
