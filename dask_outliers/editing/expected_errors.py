"""What each record is expected to add in error to each weighted total."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from dask_outliers.data.dtypes import check_numbers, matches, to_floats
from dask_outliers.data.roles import Variable, as_names, check_present
from dask_outliers.editing.relations import editor
from dask_outliers.editing.values import ranges
from dask_outliers.engine.maps import RowFunction
from dask_outliers.errors import DataError, nearest
from dask_outliers.influence.moments import weights_of
from dask_outliers.models.base import Model
from dask_outliers.models.cellwise import CellwiseModel
from dask_outliers.models.gaussian import GaussianModel
from dask_outliers.models.related import RelatedModel
from dask_outliers.numerics.arrays import HUGE, Array

#: A cellwise model suggests edits down to these log odds, though it flags only the likelier.
_LEAST_LOG_ODDS = float(np.log(0.01))


def normal_part(model: Model) -> GaussianModel | None:
    """The model that predicts values; None if relations alone give them."""
    inner = model.inner if isinstance(model, RelatedModel) else model
    if inner is not None and not isinstance(inner, GaussianModel):
        raise TypeError(f"a {model.method} model predicts no values. Fit another method for this.")
    return inner


def _amounts(variable: Variable, column: pd.Series) -> Array:
    """The values that count in a total, and NaN for codes."""
    values = to_floats(column)
    codes = [code for code in variable.not_applicable if code != variable.set_aside]
    coded = matches(values, (*variable.missing_values, *codes), column.dtype)
    return np.where(coded, np.nan, np.clip(values, -HUGE, HUGE))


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
        layout, roles = model.layout, model.layout.roles
        self.names = model.columns if columns is None else list(dict.fromkeys(as_names(columns)))
        if not self.names:
            raise ValueError("columns= names no variable.")
        if not isinstance(predictions, Mapping | None):
            raise TypeError("predictions= must map each variable to the name of a column.")
        self.predictions = dict(predictions or {})
        for name in (*self.names, *self.predictions):
            if name not in model.columns:
                raise DataError(
                    f"the model has no variable {name!r}. {nearest(name, model.columns)}"
                )
        self.reads = [*roles.fitted, *self.predictions.values()]
        roles.check(known)
        check_present(known, self.reads)
        for name in (*as_names(roles.weights), *self.predictions.values()):
            check_numbers(known[name])

        self.domains = layout.unpooled()
        if isinstance(normal_part(model), CellwiseModel):
            model = model.with_threshold(min(model.threshold, _LEAST_LOG_ODDS))
        self.model = model
        self._treat: RowFunction = editor(model, ranges(roles, known, None, None))

    def of(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        """Weighted errors and weighted predicted values, both (n, variables)."""
        roles, treated = self.model.layout.roles, self._treat(frame, 0)
        chance = np.nan_to_num(self.model.judge(frame).get("posterior", 1.0), nan=1.0)
        errors, values = np.empty((2, len(frame), len(self.names)))
        for j, name in enumerate(self.names):
            variable = roles.variables[roles.columns.index(name)]
            reported = _amounts(variable, frame[name])
            right, sure = _amounts(variable, pd.Series(treated[name])), chance
            if name in self.predictions:
                given = _amounts(variable, frame[self.predictions[name]])
                usable = np.abs(given) < HUGE
                right, sure = np.where(usable, given, right), np.where(usable, 1.0, chance)
            errors[:, j] = np.nan_to_num(sure * (reported - right))
            values[:, j] = np.where(np.abs(right) < HUGE, right, 0)
        weights = weights_of(frame, roles.weights)[:, None]
        return weights * errors, weights * values
