"""The end of a treatment: the rules are made to hold, and each cell gets its status."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_outliers.data.cells import MISSING, NOT_APPLICABLE, SUSPECT
from dask_outliers.data.dtypes import ends, representable
from dask_outliers.editing import statuses
from dask_outliers.editing.settling import Settler
from dask_outliers.editing.treatment import Treatment
from dask_outliers.numerics.arrays import HUGE, Array
from dask_outliers.rules.program import Demand

_SWOLLEN = 9.0  # a fill of over ten times its prediction is the error under another name


@dataclass(frozen=True, eq=False)
class Treated:
    """Some rows at the end of their treatment.

    Attributes
    ----------
    new, status : (variables, n)
        The new values count where `statuses.changed`.
    unsolved : (n,) bool
        The rows that could not be made to pass the given rules.
    """

    new: Array
    status: Array
    unsolved: Array


class _Stage(NamedTuple):
    """The cells that are `free`, and the `weights` of any others that may give way.

    A `wary` stage fails where a gap would swell.
    """

    free: Array
    demand: Demand = Demand.FIRM
    weights: Array | None = None
    wary: bool = False


class _Balance:
    """A treatment's rows on all the numeric columns, and what may move in them.

    Attributes
    ----------
    amounts
        As they stand.
    opened
        The gaps, and the cells that the rules blame.
    predicted
        Those of them that the rules alone did not settle.
    edited
        The cells that the detector has changed.
    """

    def __init__(self, work: Treatment) -> None:
        self.work = work
        self.standing = standing = work.standing
        self.model = model = work.model
        self.reported = standing.reported
        modelled = model.layout.modelled
        self.weights = model.reliabilities(self.reported)
        self.dependent = np.isin(np.arange(len(self.weights)), model.ruleset.dependent)[:, None]
        self.opened = (self.reported.missing | (standing.blamed > 0)) & ~standing.blanked
        self.scaffold = np.zeros_like(self.opened)
        if model.program.checks:  # what stays unfilled must still be possible to fill
            self.scaffold[modelled] = work.open & self.reported.missing[modelled]
            work.with_means()
        unsettled = self.opened & np.isnan(standing.cells.amounts)
        amounts = standing.cells.amounts.copy()
        self.edited = np.zeros_like(unsettled)
        changeable = np.isfinite(self.weights) | self.reported.missing
        written = ~np.isnan(work.new) & changeable[modelled]
        self.edited[modelled] = written & ~unsettled[modelled]
        amounts[modelled] = np.where(written, work.new, amounts[modelled])
        for j in np.flatnonzero(model.program.named(len(model.program.checks))).tolist():
            limit = standing.limits[j]
            own = self.edited[j]
            amounts[j, own] = limit.writable(limit.domain.rounded(amounts[j, own]))
        self.amounts = (
            model.ruleset.deduce(amounts, self.opened) if model.ruleset.relations else amounts
        )
        self.predicted = (unsettled | (self.reported.missing & self.dependent)) & ~np.isnan(
            self.amounts
        )

    def _believed(self) -> Array:
        """A suspect that is kept as it was must not drag a new value along a learnt inequality."""
        modelled = self.model.layout.modelled
        kept = np.isnan(self.work.trusted[len(self.work.trusted) - len(modelled) :]) & np.isnan(
            self.work.new
        )
        believed = np.ones(self.amounts.shape, bool)
        believed[modelled] = ~kept | self.standing.cells.not_applicable[modelled]
        return believed

    def _off_relations(self) -> Array:
        """The rows that break a relation, or whose new values their columns cannot hold."""
        rules = self.model.ruleset
        unfit = self.out_of_range()
        for j in rules.dependent:
            own = self.amounts[j]
            unfit[j] |= representable(np.nan_to_num(own), self.standing.limits[j].dtype) != own
        broken = rules.breaches(self.amounts, self.reported.not_applicable) > 0
        return np.count_nonzero([*broken, *unfit & (self.predicted | self.edited)], axis=0) > 0

    def _to_settle(self) -> Array:
        """The rows whose new values may break a rule."""
        program = self.model.program
        new = self.predicted | self.edited
        touched = np.zeros(len(self.reported), bool)
        if program.checks:
            touched |= (new | (self.opened & ~np.isnan(self.amounts))).any(axis=0)
        elif program.relations:
            touched |= new[program.named(program.n_binding)].any(axis=0) & self._off_relations()
        if len(program) > program.n_binding:
            rows = np.flatnonzero(program.binds(new).any(axis=0) & ~touched)
            amounts = np.where(self._believed(), self.amounts, np.nan)[:, rows]
            failures = program.lenient_failures(self.reported.take(rows), amounts)
            touched[rows] = (failures & program.binds(new[:, rows])).any(axis=0)
        return np.flatnonzero(touched & ~self.standing.unsolved)

    def _following(self) -> Array:
        """The totals that may change, and that depend on a cell which the detector has edited."""
        rules = self.model.ruleset
        following = np.zeros_like(self.edited)
        if rules.relations:
            following[rules.dependent] = (rules.solved()[rules.dependent, :-1] != 0) @ self.edited
        return following & np.isfinite(self.weights) & ~np.isnan(self.amounts)

    def _stages(self) -> Iterator[_Stage]:
        """From the least that may move to the most."""
        standing = self.standing
        gaps = self.reported.missing & ~np.isnan(self.amounts)
        lenient = ~self.model.program.named(self.model.program.n_binding)[:, None]
        free = self.predicted | (self.edited & lenient)
        yield _Stage(free, wary=self.work.outliers != "keep")
        if self.work.outliers == "keep":
            yield _Stage(free | gaps, Demand.GIVEN)
            return
        if self.work.outliers == "edit" and standing.vouched.any():
            # Against the rules that confirm a cell, the detector needs a slip to stand on.
            slips = np.zeros_like(free)
            modelled = np.array(self.model.layout.modelled, int)
            slips[np.ix_(modelled, standing.suspects.rows)] = ~np.isnan(standing.suspects.exact)
            mended = self.opened & ~np.isnan(self.amounts) & (self.edited & slips).any(axis=0)
            yield _Stage(free | ((self.edited | mended) & ~slips & standing.vouched), wary=True)
            yield _Stage(free | (self.edited & standing.vouched), wary=True)
        # Totals follow their parts, and failing that the cells that were deduced give way.
        yield _Stage(
            free | self._following(), weights=np.where(self.opened & ~self.edited, 1, np.inf)
        )
        for demand in (Demand.FIRM, Demand.GIVEN):
            yield _Stage(free | gaps | self.edited, demand, self.weights)

    def _swollen(self, rows: Array, amounts: Array) -> Array:
        """The rows in which a gap would take up what the detector has taken off another cell."""
        before = np.abs(self.amounts[:, rows])
        taken = np.where(
            self.edited[:, rows], np.abs(self.standing.cells.amounts[:, rows]) - before, 0
        )
        most = np.fmax.reduce(taken, axis=0)
        gained = np.where(self.predicted[:, rows] & ~self.dependent, np.abs(amounts) - before, 0)
        return (
            np.count_nonzero(
                (gained > _SWOLLEN * before) & (2 * gained > most) & (most > 0), axis=0
            )
            > 0
        )

    def settle(self) -> Array:
        """Returns the rows that cannot be made to pass."""
        left = self._to_settle()
        settler = Settler(self.model, self.standing.limits, self.reported)
        for stage in self._stages() if len(left) else ():
            own = settler.take(left)
            amounts = self.amounts[:, left]
            free = stage.free[:, left]
            if stage.weights is not None:
                further = own.lightest(amounts, free, stage.weights[:, left], stage.demand)
                stale = further | (free & self.dependent)
                deduced = self.model.ruleset.deduce(np.where(stale, np.nan, amounts), stale)
                amounts = np.where(np.isnan(deduced), amounts, deduced)
                free |= further
            passes = own.settle(amounts, free, stage.demand)
            if stage.wary:
                passes &= ~self._swollen(left, amounts)
            self.amounts[:, left[passes]] = amounts[:, passes]
            if not len(left := left[~passes]):
                break
        return left

    def overflowing(self) -> Array:
        """The rows with a new value that its dtype cannot hold."""
        least, most = np.array([ends(limit.dtype) for limit in self.standing.limits]).T[..., None]
        amounts = self.amounts[: len(least)]
        new = amounts != self.reported.amounts[: len(least)]
        return np.count_nonzero(new & ((amounts < least) | (amounts > most)), axis=0) > 0

    def out_of_range(self) -> Array:
        """The cells beyond their bounds, or below the range of their transform."""
        slack = self.model.ruleset.widest_slack
        beyond = np.abs(self.amounts) >= HUGE
        for own, values, limit in zip(beyond, self.amounts, self.standing.limits, strict=False):
            own |= (values < limit.least - slack) | (values > limit.most + slack)
        return beyond


def _within_rules(work: Treatment, fills: bool) -> Treated:
    balance = _Balance(work)
    standing = work.standing
    program = work.model.program
    reported = standing.reported
    given = reported.amounts
    unsolved = standing.unsolved.copy()
    unsolved[balance.settle()] = bool(program.checks)
    if program.checks:
        unsolved |= balance.overflowing()
    # Given rules outrank a learnt range.
    bound = program.named(len(program.checks))[:, None]
    refused = (balance.out_of_range() & ~bound) | unsolved
    amounts = balance.amounts
    if work.outliers == "keep":
        amounts = np.where(reported.missing, amounts, given)
    skipped = program.skipped(reported, amounts) & ~unsolved
    unfilled = balance.scaffold if fills else reported.missing
    new = ~np.isnan(amounts) & (amounts != given) & ~(refused | skipped | unfilled)
    for j, limit in enumerate(standing.limits):
        low = -np.inf if bound[j] else limit.least
        amounts[j, new[j]] = representable(amounts[j, new[j]], limit.dtype, low, limit.high)
    new &= amounts != given
    blanked = standing.blanked & (work.outliers != "keep") & ~unsolved
    amounts = np.where(new | blanked, amounts, given)
    state = np.where(skipped, NOT_APPLICABLE, reported.state)
    blamed = standing.blamed > 0
    replaced = blamed & ~refused & (work.outliers == "replace")
    state[(state != MISSING) & (new | blanked | replaced)] = SUSPECT
    pulled = (work.state == SUSPECT).any(axis=0) & ~blamed & (work.outliers == "winsorize")
    lost = replaced & np.isnan(balance.amounts) & ~blanked
    status = statuses.of(state, np.where(reported.missing, new, ~lost), pulled)
    if program.checks and work.outliers != "keep":
        rows = np.flatnonzero((new | blanked).any(axis=0) | standing.failing)
        unsolved[rows] |= (program.truths(reported.take(rows), amounts[:, rows]) < 0).any(axis=0)
    p = len(standing.limits)
    return Treated(amounts[:p], status[:p], unsolved)


def finished(work: Treatment, *, fills: bool = True) -> Treated:
    """The result of a treatment. Without `fills`, a missing cell stays so even if it is deduced."""
    if work.model.has_rules:
        treated = _within_rules(work, fills)
    else:
        status = statuses.of(work.state, ~np.isnan(work.new), work.outliers == "winsorize")
        treated = Treated(work.new, status, work.standing.unsolved)
    if (decisions := work.standing.reported.decisions) is not None:
        treated.status[decisions > 0] = statuses.REVIEWED
    return treated
