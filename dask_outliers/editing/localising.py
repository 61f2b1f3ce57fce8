"""Error localisation: of the sets of cells that let a record pass, the likeliest.

Fellegi and Holt (1976) take a set of least weight. Many tie, so the solver lists them, and each is
scored by the chance of the record that it leaves, times that of the errors that it implies.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dask_outliers.data.cells import Cells
from dask_outliers.data.ranges import Range
from dask_outliers.editing import likelihood, versions
from dask_outliers.editing.versions import REACHES, Versions
from dask_outliers.model.model import Model
from dask_outliers.model.verdict import Verdict
from dask_outliers.numerics import slips
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.deletes import CLOSE
from dask_outliers.numerics.solver import Problem
from dask_outliers.rules.program import Demand

_CHUNK_CELLS = 1 << 16  # of failing rows at a time, each of which has some dozens of trials
_TIES = 0.999  # of the lightest cell's weight: sets within this of the lightest are all weighed
_FURTHER = 0.1  # the odds that a record with an error has one more of plain noise, in any cell
#: A repair needs no second look if it leaves a record with such a p-value: the first where slips
#: explain it, and else the second.
_ORDINARY = (0.05, 0.6)
_LAST = 1e6  # taken off a score, so that the trial wins only if there is no other
_DF = 4.0  # of a guess, which is made without the cells in doubt
_FLAT = 10.0  # times the spreads of the others: a total's own spread then says nothing
_SCALES = 1e-6  # the least ratio of two scales that the solver takes without losing digits


class Repairs(NamedTuple):
    """The likeliest version of each record that has one, and a variable that rivals its cell."""

    best: Versions
    rival: Array


class _Scored(NamedTuple):
    trials: Versions
    score: Array
    convincing: Array


def _leaders(record: Array, score: Array) -> tuple[Array, Array]:
    """The order of the trials by record and falling score, and the first place of each record."""
    order = np.lexsort((-np.round(score, 7), record))
    return order, np.flatnonzero(np.diff(record[order], prepend=-1))


class _Localiser:
    """For some records: the given rules that each has `failed`, and its cells in `broken` sums."""

    def __init__(
        self, model: Model, limits: list[Range], cells: Cells, failed: Array, broken: Array
    ) -> None:
        self._model = model
        self._limits = limits
        self._cells = cells
        self._failed = failed
        self._broken = broken
        self._gaps = cells.missing
        self._weights = model.reliabilities(cells)
        self._guesses = np.full((len(REACHES), *cells.amounts.shape), np.nan)
        self._guessed = np.zeros(len(cells), bool)
        self._doubted = np.zeros(cells.amounts.shape, bool)
        self._sides = versions.outsized(model, limits, cells)

    def _problem(self, own: Versions, demand: Demand) -> Problem:
        free = (self._gaps[:, own.record] | own.changed) & ~own.pinned
        return self._model.program.problem(
            self._cells.take(own.record), own.amounts, free, demand, self._limits
        )

    def _weight(self, own: Versions) -> Array:
        """A form in the wrong unit weighs as its heaviest cell."""
        weights = np.where(own.changed, self._weights[:, own.record], 0)
        form = own.pinned & own.form
        return np.where(form, 0, weights).sum(axis=0) + np.where(form, weights, 0).max(axis=0)

    def _least(self, trials: Versions) -> Array:
        """For each record, the weight of its lightest trial."""
        least = np.full(len(self._cells), np.inf)
        np.minimum.at(least, trials.record, self._weight(trials))
        return least

    def _completed(
        self,
        start: Versions,
        demand: Demand,
        ceilings: Array | None = None,
        weights: Array | None = None,
    ) -> Versions:
        """Each version with each set of further cells that lets it pass, and what then follows."""
        d = len(start.amounts)
        problem = self._problem(start, demand)
        own = np.full(problem.values.shape, np.inf)
        own[:d] = np.where(
            start.pinned | np.isnan(start.amounts),
            np.inf,
            (self._weights if weights is None else weights)[:, start.record],
        )
        which, sets = problem.sets(own, _TIES, ceilings)
        trials = start.take(which)
        trials.changed[:] |= sets[:d]
        point = problem.take(which).freeing(sets).deduced()
        trials.amounts[:] = point.values[:d]
        rules = self._model.ruleset
        needless = trials.changed & (trials.amounts == self._cells.amounts[:, trials.record])
        passes = point.feasible & ~needless.any(axis=0)
        if rules.has_formulas:  # which the solver leaves open
            unknown = (self._gaps[:, trials.record] | trials.changed) & ~trials.pinned
            trials.amounts[:] = rules.deduce(trials.amounts, unknown)
            outside = self._cells.not_applicable[:, trials.record]
            passes &= ~(rules.breaches(trials.amounts, outside) > 0).any(axis=0) | (
                demand == Demand.GIVEN
            )
        return trials.take(np.flatnonzero(passes))

    def _first_trials(self) -> Versions:
        """The lightest sets. Learnt rules give way in a record that cannot pass them."""
        model = self._model
        start = [Versions.of(self._cells, np.arange(len(self._cells)))]
        start.append(versions.with_blanks(model, self._limits, self._cells, self._failed))
        left = versions.joined(start)
        left = left.take(np.isfinite(self._weight(left)))
        dependent = np.isin(np.arange(len(self._weights)), model.ruleset.dependent)
        totals = np.where(dependent[:, None], self._weights, np.inf)
        attempts = [(Demand.FIRM, None), (Demand.GIVEN, None if model.program.checks else totals)]
        found = []
        for demand, weights in attempts:
            found.append(self._completed(left, demand, weights=weights))
            if not len((left := left.take(~np.isin(left.record, found[-1].record))).record):
                break
        return versions.joined(found)

    def _guess(self, records: Array) -> None:
        """Predict the gaps and the doubted cells of some records from their other cells."""
        rows = np.unique(records[~self._guessed[records]])
        model = self._model
        if not len(rows):
            return
        self._guessed[rows] = True
        cells = self._cells.take(rows)
        wanted = self._doubted[:, rows] | cells.missing
        amounts = np.where(wanted, np.nan, cells.amounts)
        guesses = np.tile(amounts, (len(REACHES), 1, 1))
        if model.predictor:
            modelled = model.layout.modelled
            values = model.layout.revised(cells, amounts).values
            limits = [self._limits[j] for j in modelled]
            found = model.predictor.guesses(values, cells.groups, wanted[modelled], limits, REACHES)
            guesses[:, modelled] = np.where(wanted[modelled], found, amounts[modelled])
        if dependent := model.ruleset.dependent:
            middle = guesses[len(REACHES) // 2]
            middle[dependent] = np.nan
            middle[:] = model.ruleset.deduce(middle, np.ones(middle.shape, bool))
            slopes = np.abs(model.ruleset.solved()[dependent, :-1])
            guesses[:, dependent] = middle[dependent] + slopes @ np.nan_to_num(guesses - middle)
        self._guesses[:, :, rows] = np.where(wanted, guesses, np.nan)

    def _open_cells(self, trials: Versions) -> tuple[Array, Array]:
        """The amounts with a guess in each open cell, and the log chance that those cells fit.

        The cells are taken to be independent, and to share what their equations leave them.
        """
        model = self._model
        opened = (
            np.isnan(trials.amounts)
            & (self._gaps[:, trials.record] | trials.changed)
            & ~trials.pinned
        )
        related = np.isin(np.arange(len(opened)), list(model.ruleset.members))[:, None]
        at = np.flatnonzero((opened & (trials.changed | related)).any(axis=0))
        amounts = trials.amounts.copy()
        chance = np.zeros(len(trials.record))
        if not len(at):
            return amounts, chance
        record = trials.record[at]
        self._guess(record)
        _, low, middle, high, _ = self._guesses[:, :, record]
        free = opened[:, at] & model.program.named(len(model.program))[:, None] & ~np.isnan(middle)
        steps = likelihood.steps(model)[:, None]
        scales = np.where(
            free, np.fmax((high - low) / (REACHES[3] - REACHES[1]), steps), 0
        ) * np.sqrt(2 * np.pi)
        flat = free & np.isin(np.arange(len(free)), model.ruleset.dependent)[:, None]
        scales = np.where(flat, _FLAT * scales.sum(axis=0), scales)
        scales = np.maximum(scales, _SCALES * scales.max(axis=0) + 1e-300)
        target = np.where(free, middle, amounts[:, at])
        problem = model.program.problem(
            self._cells.take(record), target, free, Demand.FIRM, self._limits
        )
        point = problem.unrounded().nearest(scales)
        step = np.where(free, steps, steps.max()).min(axis=0)
        own = (
            point.n_equations * np.log(step)
            - point.log_volume
            + (flat * np.log(scales / step)).sum(axis=0)
        )
        own -= (_DF + 1) / 2 * np.log1p(2 * np.pi * point.distance2 / _DF)
        chance[at] = np.where(point.feasible, own, 0)
        # A cell that was not in doubt has no guess, and the trial no score.
        unguessed = opened[:, at] & trials.changed[:, at] & ~self._doubted[:, record]
        chance[at[unguessed.any(axis=0)]] = -np.inf
        amounts[:, at] = point.values[: len(amounts)]
        return amounts, chance

    def _scored(self, trials: Versions) -> _Scored:
        model = self._model
        cells = self._cells.take(trials.record)
        score, p_value = likelihood.log_chance(model, self._limits, cells, trials.amounts)
        guessed, fit = self._open_cells(trials)
        cell = np.nonzero(trials.changed & ~(trials.pinned & trials.form))
        errors = likelihood.errors(model, self._limits, cells.amounts, guessed, cell)
        opened = np.isnan(trials.amounts[cell]) & ~trials.pinned[cell]
        noise = likelihood.unexplained(model, cells.amounts[cell], guessed[cell], cell[0])
        chance = np.where(opened & ~np.isnan(noise), noise, errors.chance)
        m = len(score)
        score += fit + np.bincount(cell[1], np.log(np.maximum(chance, 1e-300)), m)
        score += self._weight(trials) * np.log(_FURTHER / len(self._limits))
        score += trials.form * np.log(slips.FORM_POWERS[1e3])
        rescaled = trials.pinned & trials.form
        rescaled[cell] |= trials.pinned[cell] & (errors.factor != 1)
        score += likelihood.log_rescaling(model, cells.amounts, trials.amounts, rescaled)
        plain = (
            np.bincount(cell[1], (errors.kind == slips.PLAIN) & (cells.amounts[cell] != 0), m) > 0
        )
        convincing = (np.bincount(cell[1], opened, m) == 0) & (
            p_value > np.where(plain, *_ORDINARY[::-1])
        )
        return _Scored(trials, score, convincing)

    def _further_trials(self, rows: Array, least: Array) -> Versions:
        """For some records, trials that start from a slip, and may weigh one cell more."""
        model = self._model
        self._guess(rows)
        doubted = (
            self._doubted & np.isin(np.arange(len(self._cells)), rows) & np.isfinite(self._weights)
        )
        start = versions.joined(
            [
                versions.with_slips(model, self._limits, self._cells, doubted, self._guesses),
                *versions.with_labels(model, self._cells, doubted),
                *versions.in_other_units(model, self._limits, self._cells, doubted, self._sides),
            ]
        )
        weight = self._weight(start)
        ceilings = least[start.record] + 1 - weight
        kept = np.flatnonzero(ceilings >= 0)
        return self._completed(start.take(kept), Demand.FIRM, ceilings[kept])

    def _giants(self) -> Array:
        """Cells far above most of their record. A part and its total may be wrong together."""
        giants = self._sides > 0
        return giants & (2 * giants.sum(axis=0) < (np.abs(self._cells.amounts) > 0).sum(axis=0))

    def repairs(self) -> Repairs:
        trials = self._first_trials()
        if not len(trials.record):
            return Repairs(trials, trials.record)
        swaps = versions.with_swaps(self._model, self._cells, trials)
        if len((swaps := swaps.take(np.isfinite(self._weight(swaps)))).record):
            ceilings = self._least(trials)[swaps.record] + 1 - self._weight(swaps)
            trials = versions.joined(
                [trials, self._completed(swaps, Demand.FIRM, ceilings=ceilings)]
            )
        variable, at = np.nonzero(trials.changed)
        self._doubted[variable, trials.record[at]] = True
        self._doubted |= self._broken & ~np.isnan(self._cells.amounts)
        self._doubted |= self._giants()
        trials, score, convincing = self._scored(trials)
        order, first = _leaders(trials.record, score)
        best = order[first]
        rows = trials.record[best[~convincing[best] & trials.changed[:, best].any(axis=0)]]
        if len(rows) and len((more := self._further_trials(rows, self._least(trials))).record):
            trials = versions.joined([trials, more])
            score = np.append(score, self._scored(more).score)
        categories = self._model.layout.roles.categories
        # The levels of an open category that pass have had trials of their own.
        score -= _LAST * (trials.changed & ~trials.pinned & np.isnan(trials.amounts))[
            categories
        ].any(axis=0)
        order, first = _leaders(trials.record, score)
        return Repairs(trials.take(order[first]), _rivals(trials, score, order, first))


def _rivals(trials: Versions, score: Array, order: Array, first: Array) -> Array:
    """For each record's best trial, a cell that a trial nearly as good changes in its stead."""
    leader = np.repeat(order[first], np.diff(first, append=len(order)))
    others = trials.changed[:, order] & ~trials.changed[:, leader]
    spares = (trials.changed[:, leader] & ~trials.changed[:, order]).any(axis=0)
    close = np.flatnonzero(
        others.any(axis=0) & spares & (score[order] > score[leader] - CLOSE / 2)
    )[::-1]
    rival = np.full(len(first), -1)
    rival[np.searchsorted(first, close, "right") - 1] = others[:, close].argmax(axis=0)
    return rival


def failing_rows(verdict: Verdict) -> Array:
    """The rows that need a repair."""
    return np.flatnonzero(verdict.failing | (verdict.breaches > 0).any(axis=0))


def localised(verdict: Verdict, limits: list[Range]) -> Iterator[Repairs]:
    """The repairs of the failing rows, some at a time, with each record as its row."""
    model = verdict.model
    width = len(verdict.cells.given)
    members = np.array([each.equation.weights != 0 for each in model.ruleset.relations], bool)
    failing = failing_rows(verdict)
    size = max(_CHUNK_CELLS // width, 1)
    for start in range(0, len(failing), size):
        rows = failing[start : start + size]
        failed = verdict.truths[:, rows] < 0
        broken = members.reshape(-1, width).T @ (verdict.breaches[:, rows] > 0)
        best, rival = _Localiser(model, limits, verdict.cells.take(rows), failed, broken).repairs()
        yield Repairs(best._replace(record=rows[best.record]), rival)
