"""Draws. Under given rules a record is drawn again until it fits, so none pile up on a bound."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dask_outliers.data.cells import MISSING, SUSPECT
from dask_outliers.editing.likelihood import steps
from dask_outliers.editing.settling import Settler
from dask_outliers.editing.treatment import Treatment
from dask_outliers.model.predictors import Predictor
from dask_outliers.numerics.arrays import Array
from dask_outliers.rules.program import Demand

_TRIES = 24  # a region of a fifth of the chance is then missed in under 1% of the records
_CLOSE = 0.1  # parts that need prorating by less are as good as drawn with their total given
_STREAMS = 4096  # that one try may use: two for each variable of the widest model, and more
Chance = Callable[[Array, int], Array]


def _strain(work: Treatment, rows: Array, drawn: Array) -> tuple[Array, Array]:
    """The largest share by which a draw must move to pass, plus 1 if it fails an inequality.

    Also the modelled variables once they have moved.
    """
    standing = work.standing
    model = work.model
    modelled = model.layout.modelled
    cells = standing.reported.take(rows)
    target = standing.cells.take(rows).amounts
    opened = np.isnan(target) & (cells.missing | (standing.blamed[:, rows] > 0))
    target[modelled] = np.where(np.isnan(drawn), target[modelled], drawn)
    moved = opened & ~np.isnan(target)
    target = model.ruleset.deduce(target, opened)
    point = Settler(model, standing.limits, cells).nearest(
        target, opened & ~np.isnan(target), Demand.FIRM
    )
    shift = np.maximum(np.abs(point.values - target) - steps(model)[:, None], 0)
    shares = shift / np.maximum(np.maximum(np.abs(target), np.abs(point.values)), 1e-300)
    strain = np.where(moved, shares, 0).max(axis=0) + point.held
    return np.where(point.feasible, strain, 0), point.values[modelled]


def _reflected(work: Treatment, rows: Array, drawn: Array) -> tuple[Array, Array]:
    """The draws and their strains, with those beyond a bound mirrored in it if they then pass.

    The model was fitted to values within the bound. What it puts beyond is smoothing, and belongs
    just inside: to drop it would bias the mean.
    """
    strain, nearest = _strain(work, rows, drawn)
    discrete = np.array([limit.domain.closed for limit in work.limits])[:, None]
    at = np.flatnonzero((strain >= 1) & ~(discrete & (np.abs(nearest - drawn) > 0)).any(axis=0))
    if len(at):
        mirrored = 2 * nearest[:, at] - drawn[:, at]
        for own, limit in zip(mirrored, work.limits, strict=True):
            own[:] = limit.domain.rounded(own)
        after = _strain(work, rows[at], mirrored)[0]
        passes = after <= _CLOSE
        drawn[:, at[passes]] = mirrored[:, passes]
        strain[at[passes]] = after[passes]
    return drawn, strain


def with_draws(
    work: Treatment, predictor: Predictor | None, chance: Chance, among: Array | bool = True
) -> Treatment:
    """Draw the open cells, or those `among` them."""
    cells = work.open & among
    if not (predictor and cells.any()):
        return work

    def draws(rows: Array, turn: int) -> Array:
        def own(some: Array, stream: int) -> Array:
            return chance(rows[some], stream + _STREAMS * turn)

        return predictor.draws(
            work.trusted[:, rows], work.groups[rows], cells[:, rows], work.limits, own
        )

    rows = np.flatnonzero(cells.any(axis=0))
    drawn = np.full(cells.shape, np.nan)
    drawn[:, rows] = draws(rows, 0)
    if work.model.program.checks:
        # A total follows the detector's edit of its part, so such a record sets the draws no limit.
        edited = (work.state == SUSPECT) & (work.standing.blamed[work.model.layout.modelled] == 0)
        rows = rows[~edited[:, rows].any(axis=0)]
        drawn[:, rows], least = _reflected(work, rows, drawn[:, rows])
        for turn in range(1, _TRIES):
            rows, least = rows[least > _CLOSE], least[least > _CLOSE]
            if not len(rows):
                break
            fresh, strain = _reflected(work, rows, draws(rows, turn))
            better = strain < least - 1e-9
            drawn[:, rows[better]] = fresh[:, better]
            least = np.where(better, strain, least)
    return work.trust(cells, drawn)


def with_possible_values(work: Treatment, chance: Chance) -> Treatment:
    """Draws for the gaps of the kinds whose means are no possible values, then means."""
    discrete = np.array([limit.domain.discrete for limit in work.limits], bool)
    gaps = discrete[:, None] & (work.state == MISSING)
    return with_draws(work.with_medians(), work.model.predictor, chance, gaps).with_means()
