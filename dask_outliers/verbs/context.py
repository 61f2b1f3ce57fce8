"""What a verb is told beside its frame: last period's frame, and a reviewer's decisions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from dask_outliers.editing.decisions import decisions_of
from dask_outliers.editing.review import Review
from dask_outliers.engine.partitions import Frame, schema
from dask_outliers.errors import DataError
from dask_outliers.fitting.fit import warn
from dask_outliers.fitting.history import Panel
from dask_outliers.model.model import Model


def _linked(frame: Frame, model: Model, previous: Frame | None) -> tuple[Frame, list[str]]:
    roles = model.layout.roles
    if not roles.trends:
        if previous is not None:
            raise DataError(
                "this model was fitted without periods, so it cannot use previous=. Fit it again "
                "with id= and previous=."
            )
        return frame, []
    if roles.period is None and previous is None:
        return frame, [
            "the model was fitted with last period's file, and none is given, so every record is "
            "judged and filled as that of a new unit. Pass previous=."
        ]
    roles.check(schema(frame), with_id=True)
    variables = [roles.variables[roles.position(trend.name)] for trend in roles.trends]
    panel = Panel(frame, roles, variables, previous)
    doubts = list(panel.doubts(roles.trends))
    if previous is not None and not panel.finds_previous:
        doubts.append(
            f"no value of {roles.id!r} was found in previous=, so it informs no record. Check that "
            "both files spell their ids alike."
        )
    return panel.linked(roles.trends), doubts


def in_context(
    frame: Frame, model: Model, previous: Frame | None, rounds: Sequence[pd.DataFrame]
) -> Review:
    """The frame with its annex. The decisions come first, so that they inform other periods."""
    roles = model.layout.roles
    tables = [decisions_of(table, roles) for table in rounds]
    review = Review.of(frame, roles, [decisions for decisions, _ in tables])
    frame, doubts = _linked(review.frame, model, previous)
    unused = [doubt for _, own in tables for doubt in own]
    return replace(review, frame=frame, doubts=[*unused, *review.doubts, *doubts])


def prepared(
    frame: Frame, model: Model, previous: Frame | None, rounds: Sequence[pd.DataFrame] = ()
) -> Frame:
    """`in_context`, with its doubts raised as warnings."""
    review = in_context(frame, model, previous, rounds)
    warn(tuple(review.doubts))
    return review.frame
