"""The cells of a block, less what must not count against a record: a doubtful past, and a
confirmed extreme.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from dask_outliers.data import annex
from dask_outliers.data.cells import Cells
from dask_outliers.model.model import Model
from dask_outliers.model.verdict import Verdict
from dask_outliers.numerics.arrays import Array, hidden

#: Log odds. A record is blamed for a jump unless it is so much more ordinary than its past.
_LIKELIER = 3.0


def _log_density(model: Model, frame: pd.DataFrame, cells: Cells) -> Array:
    """On the scale of the trends, on which an error is as likely to go up as down."""
    limits = model.ranges(frame)
    own = [limits[j] for j in model.layout.modelled]
    density = model.predicting.log_density(cells.values, cells.groups, own)[0]
    for trend in model.layout.roles.trends:
        j = model.layout.roles.position(trend.name)
        slope = limits[j].log_slope(cells.amounts[j])
        if trend.bend < np.inf:
            slope = slope + np.log(np.hypot(cells.amounts[j], trend.bend))
        density += np.nan_to_num(slope, posinf=0, neginf=0)
    return density


def _wrong_past(model: Model, frame: pd.DataFrame, past: Array) -> Array:
    """Of the `past` values that nothing confirms, those that are the odd ones among other units."""
    cells = model.cells(annex.without(frame))
    given = ~np.isnan(past)
    wrong = np.zeros(past.shape, bool)

    def with_past(marks: Array) -> Cells:
        return model.layout.revised(cells, np.where(marks, past, cells.amounts))

    def flags(own: Cells) -> Array:
        return model.flags(model.detect(own.values, own.groups))

    if (jumps := given & ~np.isnan(cells.amounts)).any():
        gain = _log_density(model, frame, cells) - _log_density(model, frame, with_past(jumps))
        wrong |= jumps & (gain > _LIKELIER)
    if len(rows := np.flatnonzero((gaps := given & cells.missing).any(axis=0))):
        odd = flags(with_past(gaps).take(rows)) & ~flags(cells.take(rows))
        wrong[:, rows] |= gaps[:, rows] & odd
    return wrong


def without_wrong_past(model: Model, frame: pd.DataFrame) -> pd.DataFrame:
    """The frame, with a blank for each history that is more likely wrong than the record is."""
    roles = model.layout.roles
    trends = [x for x in roles.trends if annex.name(x.name, annex.UNSURE) in frame.columns]
    if not (trends and model.predicts):
        return frame
    unsure = frame[[annex.name(trend.name, annex.UNSURE) for trend in trends]].to_numpy().T
    if not len(rows := np.flatnonzero(unsure.any(axis=0))):
        return frame
    names = [annex.name(trend.name, annex.HISTORY) for trend in trends]
    places = [roles.position(trend.name) for trend in trends]
    history = frame[names].to_numpy(copy=True).T
    past = np.full((len(roles.numeric), len(rows)), np.nan)
    past[places] = np.where(unsure[:, rows], history[:, rows], np.nan)
    wrong = _wrong_past(model, frame.take(rows), past)[places]
    history[:, rows] = np.where(wrong, np.nan, history[:, rows])
    return frame.assign(**dict(zip(names, history, strict=True)))


def with_decisions(model: Model, cells: Cells, decisions: Array | None) -> Cells:
    """The cells, with those that are decided out of the detector's sight if their row is odd.

    One that is decided to be blank stays so.
    """
    if decisions is None:
        return cells
    p = len(decisions)
    outside = cells.not_applicable[:p] | (cells.missing[:p] & (decisions != 0))
    cells = replace(cells, outside=outside, decisions=decisions)
    rows = np.flatnonzero(decisions.any(axis=0))
    odd = np.zeros(len(cells), bool)
    odd[rows] = Verdict(model, cells.take(rows)).flagged
    return replace(cells, columns=hidden(cells.values, cells.decided[model.layout.modelled] & odd))
