"""Which plots suit which model."""

from __future__ import annotations

import pandas as pd

from dask_outliers.data.roles import Variable
from dask_outliers.errors import DataError
from dask_outliers.model.model import Model
from dask_outliers.report.description import populations

KINDS = (
    "distances", "posterior", "scatter", "cells", "missing", "trajectory", "tree", "infection",
    "sensitivity", "threshold", "review", "impact", "influence",
)  # fmt: skip


#: The kinds that need a detector of their own, and those that need a probability for each row.
_OWN = ("trajectory", "tree", "infection")
_OF_POSTERIORS = ("posterior", "sensitivity")


def score_columns(model: Model) -> list[str]:
    """The columns that the model gives when it scores."""
    return list(model.judge(pd.DataFrame(columns=model.layout.roles.scored, dtype=float)))


def has_distances(model: Model) -> bool:
    """Whether rows are judged by a distance from one centre. A mixture's are not."""
    return populations(model) is None and "distance2" in score_columns(model)


def numbers(model: Model, kind: str) -> list[Variable]:
    """The variables that are no categories, for a kind of plot that needs some."""
    found = [each for each in model.layout.roles.variables if each.domain.kind != "category"]
    if not found:
        raise DataError(
            f"the {kind!r} plot needs numbers, and this model checks only categories. Use 'cells'."
        )
    return found


def suited(model: Model) -> list[str]:
    """The kinds of plot that can be drawn for a model."""
    own = (*model.detector.plots, *_OF_POSTERIORS * ("posterior" in score_columns(model)))
    return [kind for kind in KINDS if kind in own or kind not in (*_OWN, *_OF_POSTERIORS)]
