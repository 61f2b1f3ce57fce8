"""What each record is expected to add in error to each weighted total."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from dask_outliers.data.dtypes import check_numbers, matches, to_floats
from dask_outliers.data.roles import Variable, as_names, check_present
from dask_outliers.data.shapes import is_code
from dask_outliers.editing import statuses
from dask_outliers.editing.examination import Examination
from dask_outliers.errors import DataError, nearest
from dask_outliers.model.model import Model
from dask_outliers.numerics.arrays import HUGE, Array

#: A model that weighs cells suggests edits down to these log odds, as small chances add up.
_LEAST_LOG_ODDS = float(np.log(0.01))


def counted(variable: Variable, column: pd.Series) -> Array:
    """The values that count in a total, and NaN for codes.

    A value that is not applicable is a true answer and counts, unless it looks like a code.
    """
    if variable.domain.kind == "category":
        return np.full(len(column), np.nan)
    values = to_floats(column)
    codes = [x for x in variable.not_applicable if x != variable.set_aside and is_code(x)]
    coded = matches(values, (*variable.missing_values, *codes), column.dtype)
    return np.where(coded, np.nan, np.clip(values, -HUGE, HUGE))


def sound(amounts: Array) -> Array:
    """Amounts with 0 for those that are missing or absurd."""
    return np.where(np.abs(amounts) < HUGE, amounts, 0)


class ExpectedErrors:
    """The weighted errors of some variables, and the values that would be left without them.

    Attributes
    ----------
    domains : Layout
        The groups whose totals are protected: those that share the pooled model stand alone too.
    reads : the columns that are needed
    """

    def __init__(
        self,
        known: pd.DataFrame,
        model: Model,
        columns: Any,
        predictions: Mapping[Any, Hashable] | None,
    ) -> None:
        roles = model.layout.roles
        numbers = [name for name, kind in model.kinds.items() if kind != "category"]
        self.names = numbers if columns is None else list(dict.fromkeys(as_names(columns)))
        if not self.names:
            raise ValueError("columns= names no variable that has a total.")
        if not isinstance(predictions, Mapping | None):
            raise TypeError("predictions= must map each variable to the name of a column.")
        self.predictions = dict(predictions or {})
        for name in (*self.names, *self.predictions):
            if name not in model.columns:
                raise DataError(
                    f"the model has no variable {name!r}. {nearest(name, model.columns)}"
                )
            if name not in numbers:
                raise DataError(f"{name!r} is a category, and has no total. Leave it out.")
        self.reads = [*roles.fitted, *self.predictions.values()]
        roles.check(known)
        check_present(known, self.reads)
        for name in (*as_names(roles.weights), *self.predictions.values()):
            check_numbers(known[name])

        self.domains = model.layout.unpooled()
        model.check_predicts()
        if model.detector.weighs_cells:
            model = model.with_threshold(min(model.threshold, _LEAST_LOG_ODDS))
        self.model = model

    def of(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        """Weighted errors and weighted predicted values, both (n, variables)."""
        exam = Examination(self.model, frame)
        treated = exam.treated("edit")
        new = treated.new
        status = treated.status
        chance = np.nan_to_num(exam.scores.get("posterior", 1.0), nan=1.0)
        errors, values = np.empty((2, len(frame), len(self.names)))
        for place, name in enumerate(self.names):
            j = self.model.columns.index(name)
            variable = self.model.layout.roles.variables[j]
            reported = counted(variable, exam.frame[name])
            right = np.where(
                statuses.changed(status[j]), counted(variable, pd.Series(new[j])), reported
            )
            sure = chance
            if name in self.predictions:
                given = counted(variable, frame[self.predictions[name]])
                usable = np.abs(given) < HUGE
                right = np.where(usable, given, right)
                sure = np.where(usable, 1.0, chance)
            errors[:, place] = np.nan_to_num(sure * (reported - right))
            values[:, place] = sound(right)
        return exam.weights[:, None] * errors, exam.weights[:, None] * values
