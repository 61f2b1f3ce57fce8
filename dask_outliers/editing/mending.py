"""The rows once the cells that break rules are mended, and the deductions that then stand."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dask_outliers.data.cells import OBSERVED
from dask_outliers.data.ranges import Range
from dask_outliers.editing.localising import failing_rows, localised
from dask_outliers.editing.standing import FAILS, MENDED, PASSES, UNSOLVED, Standing
from dask_outliers.editing.versions import Versions
from dask_outliers.model.verdict import Verdict
from dask_outliers.numerics.arrays import Array


def _turns(old: Array, best: Versions) -> Array:
    """The order of each record's changed cells: the one that changes by the largest share first."""
    size = np.maximum(np.fmax(np.abs(old), np.abs(best.amounts)), 1e-300)
    share = np.nan_to_num(np.abs(best.amounts - old) / size, nan=1)
    order = np.argsort(-np.where(best.changed, share, -1), axis=0, kind="stable")
    return (np.argsort(order, axis=0) + 1) * best.changed


def mended(verdict: Verdict, limits: list[Range]) -> Standing:
    """Each row that breaks a rule gets its likeliest repair."""
    model = verdict.model
    rules = model.ruleset
    cells = verdict.cells
    shape = cells.state.shape
    blamed = np.zeros(shape, np.int16)
    rivals = np.full(len(cells), -1)
    blanked = np.zeros(shape, bool)
    outcome = np.full(len(cells), PASSES, np.int8)
    found = (blamed, rivals, blanked, outcome)
    if not (rules.relations or model.program.checks):
        return Standing(model, limits, cells, cells, verdict.detected, *found)
    failing = failing_rows(verdict)
    outcome[failing] = UNSOLVED
    amounts = verdict.deduced.amounts.copy()
    amounts[:, failing] = cells.amounts[:, failing]
    for best, rival in localised(verdict, limits):
        rows = best.record
        blamed[:, rows] = _turns(amounts[:, rows], best)
        blanked[:, rows] = best.pinned & np.isnan(best.amounts)
        rivals[rows] = rival
        outcome[rows] = np.where(best.changed.any(axis=0), MENDED, FAILS)
        amounts[:, rows] = best.amounts
    if "detected" in vars(verdict):  # then only the rows that change need scoring anew
        standing = Standing(model, limits, cells, verdict.deduced, verdict.detected, *found)
        return replace(standing.revised(amounts, blamed), earlier=None)
    revised = model.layout.revised(cells, amounts)
    detected = model.detect(revised.values, revised.groups, leads=True)
    return Standing(model, limits, cells, revised, detected, *found)


def doubted(standing: Standing, *, by_detector: bool) -> Standing:
    """Take back the deductions that are impossible or, `by_detector`, make their row an outlier.

    If the observed parts then pass, the error is in the dependent variable, which is blamed.
    """
    model = standing.model
    if not model.ruleset.relations:
        return standing
    missing = standing.reported.missing
    amounts = standing.cells.amounts.copy()
    deduced = missing & ~np.isnan(amounts)
    doubtful = model.ruleset.shortfall(amounts, deduced, model.layout.roles.floors) > 0
    doubtful |= standing.flagged & by_detector
    doubtful &= deduced[model.layout.modelled].any(axis=0) & ~standing.vouched
    amounts[missing & doubtful] = np.nan
    blamed = standing.blamed.copy()
    undone = standing.revised(amounts, blamed)
    passes = np.flatnonzero(doubtful & ~undone.flagged)
    amounts = amounts.copy()
    changeable = np.isfinite(model.reliabilities(standing.reported))
    for relation in model.ruleset.relations:
        j = relation.dependent
        at = passes[deduced[np.ix_(relation.equation.members, passes)].any(axis=0)]
        at = at[~missing[j, at] & changeable[j, at]]
        amounts[j, at] = np.nan
        blamed[j, at] = blamed[:, at].max(axis=0) + 1
    return replace(undone, cells=model.layout.revised(standing.reported, amounts))


def cleared(standing: Standing, flagged: Array) -> Standing:
    """With all observed variables of the `flagged` rows blamed, so no rule ties their fills."""
    model = standing.model
    if not (model.ruleset or model.ruleset.given):
        return standing
    reported = standing.reported
    blamed = standing.blamed.copy()
    changeable = np.isfinite(model.reliabilities(reported))[:, flagged]
    blamed[:, flagged] = (reported.state[:, flagged] == OBSERVED) & changeable
    blank = np.where(blamed > 0, np.nan, reported.amounts)
    return standing.revised(np.where(flagged, blank, standing.cells.amounts), blamed)
