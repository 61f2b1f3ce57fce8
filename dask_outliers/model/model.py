"""The fitted model."""

from __future__ import annotations

import dataclasses
import math
import os
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from dask_outliers.data.cells import Cells
from dask_outliers.data.layout import Layout, shown
from dask_outliers.errors import DataError, listing
from dask_outliers.model import estimates, storage, summary
from dask_outliers.model.detectors.base import Detector, Scores
from dask_outliers.model.predictors import Predictor
from dask_outliers.model.verdict import Verdict
from dask_outliers.numerics.arrays import Array, frozen
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.rules.ruleset import RuleSet


def _lock(value: Any) -> None:
    """Make every array within `value` read-only."""
    if isinstance(value, np.ndarray):
        value.flags.writeable = False
    elif dataclasses.is_dataclass(value):
        _lock(tuple(getattr(value, each.name) for each in dataclasses.fields(value)))
    elif isinstance(value, tuple):
        for item in value:
            _lock(item)


@storage.storable("model")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Model:
    """The immutable result of `fit`.

    Attributes
    ----------
    method : str
        The method's name; never "auto".
    threshold : float
        A row is an outlier when its `outlier_score` is above this.
    converged : bool
    n_iter : int
        Iterations of the method's main loop, on the sample and on the file.
    n_passes : int
        Reads of the data, the census and the sampling included.
    warnings : tuple of str
        The doubts that the fit raised.
    """

    method: str
    options: tuple[tuple[str, Any], ...]
    seed: int
    threshold: float
    converged: bool
    n_iter: int
    n_passes: int
    group_rows: Array
    untransformable: Array
    warnings: tuple[str, ...]
    layout: Layout
    rules: RuleSet = field(default_factory=RuleSet)
    detector: Detector = field(default_factory=Detector)
    predictor: Predictor | None = None

    def __post_init__(self) -> None:
        if math.isnan(self.threshold):
            raise ValueError("the threshold must be a number, not NaN.")
        _lock(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        _lock(tuple(state.values()))

    def __getattr__(self, name: str) -> Any:
        """The members that a model has for its own method only, such as a tree's `describe`."""
        if not name.startswith("_") and name in (own := self.detector.members(self)):
            return own[name]
        if name == "coefficients":
            raise AttributeError("a tree has no coefficients. See model.describe().")
        raise AttributeError(f"this model has no attribute {name!r}")

    def __repr__(self) -> str:
        return summary.as_text(self)

    def _repr_html_(self) -> str:
        return summary.as_html(self)

    @property
    def columns(self) -> list[Hashable]:
        """The variables that are checked."""
        return self.layout.roles.columns

    @property
    def transforms(self) -> dict[Hashable, str]:
        """The formula of each column that is transformed, such as "asinh(profit / 250)"."""
        numeric = self.layout.roles.numeric
        return {v.name: v.transform.of(v.name) for v in numeric if v.transform.name != "none"}

    @property
    def settings(self) -> dict[str, Any]:
        """The method's settings, defaults included."""
        return dict(self.options)

    @property
    def relations(self) -> list[str]:
        """The exact relations among the columns, in words, such as "total = a + b"."""
        names = [variable.name for variable in self.layout.roles.numeric]
        return [relation.words(names) for relation in self.rules.relations]

    @property
    def n_rows(self) -> int:
        """Rows that were fitted: those with a positive weight, a value, and no absurd value."""
        return int(self.group_rows[-1])

    @property
    def pooled_groups(self) -> dict[Any, str]:
        """The groups that use the pooled model, each with the reason. None is a missing key."""
        return {shown(key): reason for key, reason in self.layout.pooled_groups}

    @property
    def n_untransformable(self) -> dict[Hashable, int]:
        """Per column, the values that count as not applicable because the transform has none."""
        counts = zip(self.layout.roles.numeric, self.untransformable, strict=True)
        return {variable.name: int(count) for variable, count in counts if count}

    @property
    def center(self) -> xr.DataArray:
        """The variables' means on the transformed scale, with dims ([group,] variable)."""
        return estimates.moments(self)["center"]

    @property
    def scatter(self) -> xr.DataArray:
        """Their covariance given the covariates, with dims ([group,] variable, other)."""
        return estimates.moments(self)["scatter"]

    @property
    def coefficients(self) -> xr.DataArray:
        """Their regression on the covariates, with dims ([group,] term, variable)."""
        if "coefficients" not in (found := estimates.moments(self)):
            raise AttributeError("coefficients")
        return found["coefficients"]

    def with_threshold(self, threshold: float) -> Self:
        """The same estimates, flagging the rows whose `outlier_score` is above `threshold`."""
        return replace(self, threshold=float(threshold))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON, for `dask_outliers.load`."""
        storage.write(self, path)

    def to_xarray(self) -> xr.Dataset:
        """All the estimates, with the facts of the fit as attributes."""
        return estimates.dataset(self)

    # What follows serves the verbs, and is no part of the manual.

    @property
    def estimate(self) -> Estimate:
        """The normal that stands for the clean data."""
        if self.predictor is None:
            raise TypeError(
                f"this {self.method} model has no centre and scatter: its rules give every column."
            )
        return self.predictor.estimate

    @cached_property
    def predicts(self) -> bool:
        """Whether the model can suggest and impute values."""
        return self.predictor is None or not self.estimate.singular.any()

    def check_predicts(self) -> None:
        if not self.predicts:
            shares = self.estimate.inverses.free_share[-1, self.estimate.n_covariates :]
            names = [self.layout.modelled_names[j] for j in np.flatnonzero(shares == 0)]
            raise DataError(
                f"this {self.method} model scores rows but predicts no values: among the rows that "
                f"it accepts, column {listing(names)} is constant, follows exactly from others, or "
                "has too few values. Leave it out of columns= and fit again."
            )

    @cached_property
    def cutoffs(self) -> Array:
        """The largest squared distance that passes, by group and number of observed variables."""
        return frozen(self.detector.cutoffs(self))

    def cells(self, frame: pd.DataFrame) -> Cells:
        return self.detector.arranged(self.layout, self.layout.cells(frame))

    def judge(self, frame: pd.DataFrame) -> Scores:
        """`outlier_score`, `n_observed` and the method's other columns for some rows."""
        return Verdict(self, self.cells(frame)).scores

    def detect(self, values: Any, groups: Array) -> Scores:
        """The detector's scores of rows that are already converted."""
        return self.detector.scores(self, values, groups)

    def assess(self, values: Any, groups: Array) -> Scores:
        """`detect`, with a distance and a p-value whatever the method."""
        scores = self.detect(values, groups)
        return scores | self.detector.distances(self, values, groups, scores)

    def flags(self, scores: Scores) -> Array:
        return (scores["outlier_score"] > self.threshold) & (scores["n_observed"] > 0)

    def verify(self) -> None:
        """Raise a `ValueError` if the parts, read from a file, cannot have come from a fit."""
        layout = self.layout
        if self.group_rows.shape != (layout.n_groups,):
            raise ValueError("the counts do not match the groups")
        self.rules.verify(len(layout.roles.numeric))
        if layout.unmodelled != self.rules.unmodelled or bool(layout.modelled) != bool(
            self.predictor
        ):
            raise ValueError("the rules and the estimates do not cover the columns")
        if self.predictor:
            self.predictor.verify(layout)
        self.detector.verify(self)


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model that `Model.save` wrote, in this or any earlier release."""
    return storage.read(path, Model)
