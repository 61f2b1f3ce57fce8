"""The end of a treatment: the rules are made to hold, and each cell gets its status."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dask_outliers.data.cells import MISSING, NOT_APPLICABLE, SUSPECT
from dask_outliers.data.dtypes import representable
from dask_outliers.editing import statuses
from dask_outliers.editing.settling import Settler
from dask_outliers.editing.treatment import Treatment
from dask_outliers.numerics.arrays import HUGE, Array
from dask_outliers.rules.program import Demand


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
        self.weights = model.ruleset.weights(model.layout.roles)[:, None]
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

    def _stages(self) -> Iterator[tuple[Array, Array | None, Demand]]:
        """The cells that are free, the weights of those that may give way, and the least demand."""
        gaps = self.reported.missing & ~np.isnan(self.amounts)
        lenient = ~self.model.program.named(self.model.program.n_binding)[:, None]
        free = self.predicted | (self.edited & lenient)
        yield free, None, Demand.FIRM
        if self.work.outliers == "keep":
            yield free | gaps, None, Demand.GIVEN
            return
        yield (
            free | (self.edited & self.standing.vouched & (self.work.outliers == "edit")),
            None,
            Demand.FIRM,
        )
        # Totals follow their parts, and failing that the cells that were deduced.
        follows = self.dependent & np.isfinite(self.weights)
        yield (
            free,
            np.where(follows, 1, np.where(self.opened & ~self.edited, 2, np.inf)),
            Demand.FIRM,
        )
        for demand in (Demand.FIRM, Demand.GIVEN):
            yield free | gaps | self.edited, np.broadcast_to(self.weights, free.shape), demand

    def settle(self) -> Array:
        """Returns the rows that cannot be made to pass."""
        left = self._to_settle()
        settler = Settler(self.model, self.standing.limits, self.reported)
        for free, weights, demand in self._stages() if len(left) else ():
            own = settler.take(left)
            amounts = self.amounts[:, left]
            free = free[:, left]
            if weights is not None:
                further = own.lightest(amounts, free, weights[:, left], demand)
                stale = further | (free & self.dependent)
                deduced = self.model.ruleset.deduce(np.where(stale, np.nan, amounts), stale)
                amounts = np.where(np.isnan(deduced), amounts, deduced)
                free |= further
            passes = own.settle(amounts, free, demand)
            self.amounts[:, left[passes]] = amounts[:, passes]
            if not len(left := left[~passes]):
                break
        return left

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
        return _within_rules(work, fills)
    status = statuses.of(work.state, ~np.isnan(work.new), work.outliers == "winsorize")
    return Treated(work.new, status, work.standing.unsolved)
