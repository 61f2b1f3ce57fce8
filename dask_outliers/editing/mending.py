"""Which cell of a row breaks a rule, the exact value that mends it, and what follows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dask_outliers.data.cells import OBSERVED, Cells
from dask_outliers.data.ranges import Range
from dask_outliers.editing.standing import Standing
from dask_outliers.model.model import Model
from dask_outliers.model.verdict import Verdict
from dask_outliers.numerics.arrays import HUGE, Array
from dask_outliers.numerics.deletes import CLOSE

_OUT_OF_RANGE = 0.5  # of a broken relation: it settles ties, and outweighs none


def out_of_range(model: Model, limits: list[Range], amounts: Array) -> Array:
    """The cells beyond their bounds, or below the range of their transform."""
    slack = model.rules.widest_slack
    beyond = np.abs(amounts) >= HUGE
    for j, limit in enumerate(limits):
        beyond[j] |= (amounts[j] < limit.least - slack) | (amounts[j] > limit.most + slack)
    return beyond


def _trial(model: Model, limits: list[Range], cells: Cells, amounts: Array, j: int) -> Array:
    """With variable `j` deduced anew: its value, the faults left, and how odd the row is."""
    tried = amounts.copy()
    tried[j] = np.nan
    unknown = cells.missing
    unknown[j] = True
    tried = model.rules.deduce(tried, unknown)
    faults = (model.rules.breaches(tried, cells.not_applicable) > 0).sum(axis=0).astype(float)
    faults += _OUT_OF_RANGE * (out_of_range(model, limits, tried) & unknown).any(axis=0)
    faults[np.isnan(tried[j]) | np.isnan(amounts[j])] = np.inf
    scores = model.detect(model.layout.revised(cells, tried).values, cells.groups)
    oddness = np.nan_to_num(scores.get("distance2", scores["outlier_score"]))
    # A repair to 0 may take the cell out of the model, which must not count in its favour.
    return np.array([tried[j], faults, oddness - CLOSE * scores["n_observed"]])


def mended(verdict: Verdict, limits: list[Range]) -> Standing:
    """Repair one cell after another: each mends the most, and then leaves the most ordinary row.

    Where no single cell helps, the dependent variables of the broken relations are blamed.
    """
    model = verdict.model
    rules = model.rules
    cells = verdict.cells
    blamed = np.zeros(cells.state.shape, np.int16)
    rival = np.full(len(cells), -1)
    standing = Standing(model, limits, cells, verdict.deduced, verdict.detected, blamed, rival)
    if not rules.relations:
        return standing
    amounts = cells.amounts.copy()
    dependent = np.array(rules.dependent)
    variables = (j for j in rules.members if j < len(limits))
    candidates = np.array(sorted(variables, key=lambda j: (j not in dependent, j)))
    rows = np.flatnonzero((verdict.breaches > 0).any(axis=0))
    broken = verdict.breaches[:, rows] > 0
    for turn in range(1, len(dependent) + 1):
        if not len(rows):
            break
        some = cells.take(rows)
        trials = np.array([_trial(model, limits, some, amounts[:, rows], j) for j in candidates])
        repairs, faults, oddness = trials.transpose(1, 0, 2)
        oddness = np.where(faults == faults.min(axis=0), np.minimum(oddness, 1e300), np.inf)
        order = np.argsort(oddness, axis=0, kind="stable")
        best = order[0], np.arange(len(rows))
        helps = faults.min(axis=0) < broken.sum(axis=0)
        cell = candidates[order[0, helps]], rows[helps]
        amounts[cell] = repairs[best][helps]
        blamed[cell] = turn
        if turn == 1 and len(candidates) > 1:
            close = helps & (oddness[order[1], best[1]] < oddness[best] + CLOSE)
            rival[rows[close]] = candidates[order[1, close]]
        relation, row = np.nonzero(broken & ~helps)
        cell = dependent[relation], rows[row]
        amounts[cell] = np.nan
        blamed[cell] = turn * ~some.missing[cell[0], row]
        broken = (
            rules.breaches(rules.deduce(amounts[:, rows], some.missing), some.not_applicable) > 0
        )
        rows = rows[broken.any(axis=0)]
        broken = broken[:, broken.any(axis=0)]
    amounts = rules.deduce(amounts, cells.missing | (blamed > 0))
    return replace(standing.revised(amounts, blamed), earlier=None)


def doubted(standing: Standing, *, by_detector: bool) -> Standing:
    """Take back the deductions that are impossible or, `by_detector`, make their row an outlier.

    If the observed parts then pass, the error is in the dependent variable, which is blamed.
    """
    model = standing.model
    if not model.rules.relations:
        return standing
    missing = standing.reported.missing
    amounts = standing.cells.amounts.copy()
    deduced = missing & ~np.isnan(amounts)
    doubtful = model.rules.shortfall(amounts, deduced, model.layout.roles.floors) > 0
    doubtful |= standing.flagged & by_detector
    doubtful &= deduced[model.layout.modelled].any(axis=0)
    amounts[missing & doubtful] = np.nan
    blamed = standing.blamed.copy()
    undone = standing.revised(amounts, blamed)
    passes = np.flatnonzero(doubtful & ~undone.flagged)
    amounts = amounts.copy()
    for relation in model.rules.relations:
        j = relation.dependent
        at = passes[deduced[np.ix_(relation.equation.members, passes)].any(axis=0)]
        at = at[~missing[j, at]]
        amounts[j, at] = np.nan
        blamed[j, at] = blamed[:, at].max(axis=0) + 1
    return replace(undone, cells=model.layout.revised(standing.reported, amounts))


def cleared(standing: Standing, flagged: Array) -> Standing:
    """With all observed variables of the `flagged` rows blamed, so no rule ties their fills."""
    if not standing.model.rules:
        return standing
    reported = standing.reported
    blamed = standing.blamed.copy()
    variables = slice(len(standing.limits))
    blamed[variables, flagged] = reported.state[variables, flagged] == OBSERVED
    blank = np.where(blamed > 0, np.nan, reported.amounts)
    return standing.revised(np.where(flagged, blank, standing.cells.amounts), blamed)
