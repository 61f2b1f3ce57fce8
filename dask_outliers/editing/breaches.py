"""Which cell of a row breaks a relation, and the exact value that mends it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from dask_outliers.data.relations import Amounts, breaches, deduce
from dask_outliers.editing.values import Range
from dask_outliers.models.related import RelatedModel
from dask_outliers.numerics.arrays import HUGE, Array
from dask_outliers.numerics.deletes import CLOSE


class Mended(NamedTuple):
    """Rows that keep their relations.

    Attributes
    ----------
    values : (d, n) float
        NaN where a cell is missing, or is blamed but has no exact repair.
    rank : (d, n) int
        The order in which cells were blamed; 0 for the others.
    rival : (n,) int
        A variable whose repair does about as well as that of the first, or -1.
    """

    values: Array
    rank: Array
    rival: Array


def out_of_range(model: RelatedModel, limits: list[Range], values: Array) -> Array:
    """The cells beyond their bounds, or below the range of their transform."""
    beyond, slack = np.abs(values) >= HUGE, max((r.equation.slack for r in model.exact), default=0)
    for j, limit in enumerate(limits):
        low = max(limit.low, limit.transform.floor)
        beyond[j] |= (values[j] < low - slack) | (values[j] > limit.high + slack)
    return beyond


def _broken(model: RelatedModel, amounts: Amounts) -> Array:
    values = deduce(model.exact, amounts.values, amounts.missing)
    return breaches(model.exact, values, amounts.outside) > 0


def _trial(
    model: RelatedModel, frame: pd.DataFrame, limits: list[Range], amounts: Amounts, j: int
) -> tuple[Array, Array, Array]:
    """With variable `j` deduced anew: its value, the faults left, and how odd the row is."""
    values, unknown = amounts.values.copy(), amounts.missing.copy()
    values[j], unknown[j] = np.nan, True
    values = deduce(model.exact, values, unknown)
    faults = (breaches(model.exact, values, amounts.outside) > 0).sum(axis=0).astype(float)
    faults += 0.5 * (out_of_range(model, limits, values) & unknown).any(axis=0)
    faults[np.isnan(values[j]) | np.isnan(amounts.values[j])] = np.inf
    oddness = np.zeros(len(frame))
    if model.inner:
        judged = model.inner.judge(model.reduced(frame, values, amounts.outside))
        oddness = np.nan_to_num(judged.get("distance2", judged["outlier_score"]))
        # A repair to 0 may take the cell out of the model, which must not count in its favour.
        oddness = oddness - CLOSE * judged["n_observed"]
    return values[j], faults, oddness


def mend(model: RelatedModel, frame: pd.DataFrame, limits: list[Range], amounts: Amounts) -> Mended:
    """Repair one cell after another: each mends the most, and then leaves the most ordinary row.

    Where no single cell helps, the dependent variables of the broken relations are blamed.
    """
    amounts = amounts._replace(values=amounts.values.copy())
    values, p = amounts.values, len(limits)
    rank, rival = np.zeros(values.shape, np.int64), np.full(len(frame), -1)
    dependent = np.array([relation.dependent for relation in model.exact], int)
    members = {int(j) for r in model.exact for j in r.equation.members if j < p}
    candidates = np.array(sorted(members, key=lambda j: (j not in dependent, j)))
    rows = np.arange(len(frame))
    for turn in range(1, len(model.exact) + 1):
        broken = _broken(model, amounts.take(rows))
        rows, broken = rows[broken.any(axis=0)], broken[:, broken.any(axis=0)]
        if not len(rows):
            break
        some, own, each = frame.take(rows), amounts.take(rows), np.arange(len(rows))
        trials = np.array([_trial(model, some, limits, own, j) for j in candidates])
        repairs, faults, oddness = trials.transpose(1, 0, 2)
        oddness = np.where(faults == faults.min(axis=0), np.minimum(oddness, 1e300), np.inf)
        order = np.argsort(oddness, axis=0, kind="stable")
        best, helps = order[0], faults.min(axis=0) < broken.sum(axis=0)
        cell = candidates[best[helps]], rows[helps]
        values[cell], rank[cell] = repairs[best, each][helps], turn
        if turn == 1 and len(candidates) > 1:
            close = helps & (oddness[order[1], each] < oddness[best, each] + CLOSE)
            rival[rows[close]] = candidates[order[1, close]]
        relation, row = np.nonzero(broken & ~helps)
        cell = dependent[relation], rows[row]
        values[cell], rank[cell] = np.nan, turn * ~amounts.missing[cell]
    return Mended(values, rank, rival)
