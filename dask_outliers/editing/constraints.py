"""The last step of filling: new values are brought within the inequalities and the skips."""

from __future__ import annotations

import numpy as np

from dask_outliers.data.cells import MISSING, NOT_APPLICABLE
from dask_outliers.editing.treatment import Treatment
from dask_outliers.numerics.arrays import Array
from dask_outliers.rules.skips import Skip


def _keep_orders(work: Treatment, amounts: Array, new: Array) -> None:
    """A new value stops at the other column's. If both are new, the lesser gives way."""
    limits = work.standing.limits
    orders = work.model.rules.orders
    for order in orders * min(len(orders), 3):  # again, as one move may break an earlier order
        sides = ((order.lesser, order.greater, -1), (order.greater, order.lesser, 1))
        for j, other, side in sides:
            rows = np.flatnonzero(new[j] & (amounts[order.lesser] > amounts[order.greater]))
            if len(rows):
                amounts[j, rows] = limits[j].writable_from(amounts[other, rows], side)


def _keep_skips(work: Treatment, amounts: Array, new: Array) -> Array:
    """A new answer to a question that routes another agrees with it. Returns the cells skipped."""
    roles = work.model.layout.roles
    blank = np.isnan(work.standing.reported.amounts)
    skips = [skip for skip in work.model.rules.skips if skip.driver in roles.columns]
    drivers = [roles.position(skip.driver) for skip in skips]

    def routed(skip: Skip, j: int) -> Array:
        return new[j] & skip.among(roles.variables[j], amounts[j])

    for skip, j in zip(skips, drivers, strict=True):
        asking = roles.variables[j].code(skip.usual) if skip.levels else skip.below
        amounts[j, routed(skip, j) & ~blank[skip.target]] = asking
    skipped = np.zeros(amounts.shape, bool)
    for skip, j in zip(skips, drivers, strict=True):
        skipped[skip.target] |= routed(skip, j) & blank[skip.target]
    return skipped


def constrain(work: Treatment) -> None:
    rules = work.model.rules
    if not (rules.orders or rules.skips):
        return
    modelled = work.model.layout.modelled
    amounts = work.standing.cells.amounts.copy()
    new = np.zeros(amounts.shape, bool)
    new[modelled] = ~np.isnan(work.new)
    amounts[new] = work.new[new[modelled]]
    # A suspect that is kept as it was must not drag a new value along.
    believed = np.ones(amounts.shape, bool)
    believed[modelled] = ~np.isnan(work.trusted[len(work.trusted) - len(modelled) :])
    amounts[~believed & ~new & ~work.standing.cells.not_applicable] = np.nan
    _keep_orders(work, amounts, new)
    skipped = _keep_skips(work, amounts, new)[modelled] & (work.state == MISSING)
    work.new = np.where(new[modelled] & ~skipped, amounts[modelled], np.nan)
    work.state[skipped] = NOT_APPLICABLE
