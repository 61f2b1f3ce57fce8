"""A reviewer's decisions, as a frame's annex holds them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dask_outliers.data import annex
from dask_outliers.data.roles import Variable
from dask_outliers.numerics.arrays import Array


def decisions_in(frame: pd.DataFrame, variables: Sequence[Variable]) -> Array | None:
    """(variables, n): each cell's `annex.DECISION`, or 0. None if no cell has one."""
    found = None
    for j, variable in enumerate(variables):
        if (name := annex.name(variable.name, annex.DECISION)) in frame.columns:
            found = np.zeros((len(variables), len(frame)), np.int64) if found is None else found
            found[j] = frame[name]
    return found if found is not None and found.any() else None


def reviewed(frame: pd.DataFrame, variables: Sequence[Variable]) -> pd.DataFrame:
    """The frame with the values that were accepted or set."""
    if (decisions := decisions_in(frame, variables)) is None:
        return frame
    frame = frame.copy(deep=False)
    for variable, own in zip(variables, decisions, strict=True):
        if len(rows := np.flatnonzero(own > 0)):
            values = frame[annex.name(variable.name, annex.DECIDED)].to_numpy()[rows]
            frame[variable.name] = variable.rewritten(frame[variable.name], rows, values)
    return frame
