"""The fitted model."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from dask_outliers.data.cells import Cells
from dask_outliers.data.layout import Layout, shown
from dask_outliers.data.ranges import Range, ranges
from dask_outliers.errors import DataError, listing
from dask_outliers.files import Location
from dask_outliers.imports import xr
from dask_outliers.model import estimates, storage, summary
from dask_outliers.model.detectors.base import Detector, Scores
from dask_outliers.model.predictors import Predictor
from dask_outliers.model.verdict import Verdict
from dask_outliers.numerics.arrays import Array, frozen
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.rules.collection import Rules
from dask_outliers.rules.draft import draft
from dask_outliers.rules.program import Program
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

    A model can score any frame that has its variables, covariates and group keys, even one row.
    It can be pickled or saved. Print it for a summary, which a notebook shows as a table.

    Attributes
    ----------
    method : str
        The method's name; never "auto".
    threshold : float
        A row is an outlier when its `outlier_score` is above this.
    seed : int
        That of the fit.
    converged : bool
        Whether the method's loops settled in every group.
    n_iter : int
        Iterations of the method's main loop, on the sample and on the file.
    n_passes : int
        Reads of the data, the census and the sampling included.
    warnings : tuple of str
        The doubts that the fit raised.

    Notes
    -----
    Some methods add members. Arrays have an entry for each group, and the pooled model's last.
    `to_xarray` gives a method's estimates with labels.

    - "waid": `describe(group=None)` gives a group's tree, or the pooled one, as text.
      `node_rows` counts the rows of each node.
    - "epidemic": `sampled` says whether the epidemic ran on a sample, and `epidemic_rows` on how
      many rows. `last_accepted` is the latest infection time that is not outlying.
    - "forward-search": `subset_rows` is the size of the last subset. `trajectory` has, for each
      step, the subset's size, the next row's squared distance and its cutoff.
    - "hidiroglou-berthelot": `median_ratio`, `median_effect`, `spread_below` and `spread_above`.
    - "scale-ratio": `steps` has the `statistic`, `critical_value` and dropped `row` of each test.
    - "cellwise": `mixture` has the `df`, `scale` and `rates` of the mixture.
    - "mixture": `mixture` has the `rates` of its errors and extremes. `populations` is a pandas
      frame with a row for each clearly separate population: its weighted `share`, and its median
      or commonest value of each variable. A variable called "share" becomes "typical_share".

    Examples
    --------
    >>> import dask_outliers
    >>> firms = dask_outliers.datasets.business_survey(500)
    >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
    >>> model = firms.outliers.fit("cellwise", transform="log", **roles)
    >>> model.method, model.threshold
    ('cellwise', 0.0)
    >>> tree = firms.outliers.fit("waid", leaves=2, transform="log", **roles)
    >>> len(tree.describe().splitlines())
    3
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
    ruleset: RuleSet = field(default_factory=RuleSet)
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

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.detector.members(self)]

    def __repr__(self) -> str:
        return summary.as_text(self)

    def _repr_html_(self) -> str:
        return summary.as_html(self)

    @property
    def columns(self) -> list[Hashable]:
        """The variables that are checked.

        Returns
        -------
        list
            Their labels, in the order of the estimates.

        Examples
        --------
        >>> import dask_outliers
        >>> firms = dask_outliers.datasets.business_survey(500)
        >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
        >>> model = firms.outliers.fit("cellwise", transform="log", **roles)
        >>> model.columns
        ['turnover', 'purchases']
        """
        return self.layout.roles.columns

    @property
    def transforms(self) -> dict[Hashable, str]:
        """The formula of each column that is transformed.

        Returns
        -------
        dict
            By column, such as "asinh(profit / 250)".

        Examples
        --------
        >>> import dask_outliers
        >>> firms = dask_outliers.datasets.business_survey(500)
        >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
        >>> model = firms.outliers.fit("cellwise", transform="log", **roles)
        >>> model.transforms["turnover"]
        'log(turnover)'
        """
        numeric = self.layout.roles.numeric
        return {v.name: v.transform.of(v.name) for v in numeric if v.transform.name != "none"}

    @property
    def settings(self) -> dict[str, Any]:
        """The method's settings.

        Returns
        -------
        dict
            By name, defaults included.

        Examples
        --------
        >>> import dask_outliers
        >>> firms = dask_outliers.datasets.business_survey(500)
        >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
        >>> model = firms.outliers.fit("cellwise", transform="log", **roles)
        >>> model.settings["cutoff"]
        0.5
        """
        return dict(self.options)

    @property
    def relations(self) -> list[str]:
        """The exact relations among the columns, in words.

        Returns
        -------
        list of str
            Empty if the fit found none.

        Examples
        --------
        >>> import warnings
        >>> import dask_outliers
        >>> firms = dask_outliers.datasets.business_survey(500)
        >>> costs = firms[["wages", "purchases"]].assign(total=firms["wages"] + firms["purchases"])
        >>> with warnings.catch_warnings(action="ignore", category=dask_outliers.DataWarning):
        ...     model = costs.outliers.fit("bacon-eem", transform="log")
        >>> model.relations
        ['total = wages + purchases']
        """
        return [relation.words(self.layout.roles.numeric) for relation in self.ruleset.relations]

    @property
    def rules(self) -> Rules:
        """The rules that were given to the fit, and those that it learnt.

        Returns
        -------
        Rules
            The names of the learnt ones start with ``learnt_``. Write them to a file, correct them,
            and pass them to `fit`.

        Examples
        --------
        >>> import dask_outliers
        >>> firms = dask_outliers.datasets.business_survey(500)
        >>> roles = dict(columns=["turnover", "purchases"], transform="log")
        >>> model = firms.outliers.fit("cellwise", rules="sold: turnover > 0", **roles)
        >>> list(model.rules)
        ['sold: turnover > 0', 'learnt_purchases_min: purchases >= 0']
        """
        return draft(self.ruleset, self.program)

    @property
    def kinds(self) -> dict[Hashable, str]:
        """The kind of each variable, as `kinds=` gave it or the fit decided.

        Returns
        -------
        dict
            "measure" (any real number), "amount" (never negative), "share" (from 0 to 1, or to
            100), "count", "ordinal" (only the values seen) or "category". A model from a file of
            version 1 calls every variable a measure.

        Examples
        --------
        >>> import dask_outliers
        >>> firms = dask_outliers.datasets.business_survey(500)
        >>> model = firms.outliers.fit(columns=["turnover", "industry"], transform="auto")
        >>> model.kinds
        {'turnover': 'amount', 'industry': 'category'}
        """
        return {variable.name: variable.domain.kind for variable in self.layout.roles.variables}

    @property
    def n_rows(self) -> int:
        """The number of rows that were fitted.

        Returns
        -------
        int
            Those with a positive weight, a value, and no value of size 1e100 or more.

        Examples
        --------
        >>> import dask_outliers
        >>> firms = dask_outliers.datasets.business_survey(500)
        >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
        >>> model = firms.outliers.fit("cellwise", transform="log", **roles)
        >>> model.n_rows
        500
        """
        return int(self.group_rows[-1])

    @property
    def pooled_groups(self) -> dict[Any, str]:
        """The groups that use the pooled model.

        Returns
        -------
        dict
            The reason, by group key. None is a missing key.

        Examples
        --------
        >>> import dask_outliers
        >>> firms = dask_outliers.datasets.business_survey(500)
        >>> firms["region"] = ["island"] * 2 + ["mainland"] * 498
        >>> model = firms.outliers.fit("normal", columns="turnover", by="region", transform="log")
        >>> list(model.pooled_groups)
        ['island']
        """
        return {shown(key): reason for key, reason in self.layout.pooled_groups}

    @property
    def n_untransformable(self) -> dict[Hashable, int]:
        """The values that count as not applicable because the transform cannot take them.

        Returns
        -------
        dict
            Their number, for each column that has any.

        Examples
        --------
        >>> import warnings
        >>> import dask_outliers
        >>> firms = dask_outliers.datasets.business_survey(500)
        >>> with warnings.catch_warnings(action="ignore", category=dask_outliers.DataWarning):
        ...     model = firms.outliers.fit("normal", columns="wages", transform="log")
        >>> model.n_untransformable["wages"] == int((firms["wages"] == 0).sum())
        True
        """
        counts = zip(self.layout.roles.numeric, self.untransformable, strict=True)
        return {variable.name: int(count) for variable, count in counts if count}

    @property
    def center(self) -> xr.DataArray:
        """The variables' means on the transformed scale.

        Returns
        -------
        xarray.DataArray
            With dims (variable), after `group` if the fit had `by`.

        Examples
        --------
        >>> import dask_outliers
        >>> firms = dask_outliers.datasets.business_survey(500)
        >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
        >>> model = firms.outliers.fit("cellwise", transform="log", **roles)
        >>> round(model.center.sel(variable="turnover").item(), 1)
        7.2
        """
        return estimates.moments(self)["center"]

    @property
    def scatter(self) -> xr.DataArray:
        """The variables' covariance given the covariates, on the transformed scale.

        Returns
        -------
        xarray.DataArray
            With dims (variable, other), after `group` if the fit had `by`.

        Examples
        --------
        >>> import dask_outliers
        >>> firms = dask_outliers.datasets.business_survey(500)
        >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
        >>> model = firms.outliers.fit("cellwise", transform="log", **roles)
        >>> model.scatter.dims
        ('variable', 'other')
        """
        return estimates.moments(self)["scatter"]

    @property
    def coefficients(self) -> xr.DataArray:
        """The variables' regression on the covariates, on the transformed scale. A tree has none.

        Returns
        -------
        xarray.DataArray
            With dims (term, variable), after `group` if the fit had `by`. The intercept is first.

        Examples
        --------
        >>> import dask_outliers
        >>> firms = dask_outliers.datasets.business_survey(500)
        >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
        >>> model = firms.outliers.fit("cellwise", transform="log", **roles)
        >>> slopes = model.coefficients.sel(term="register_turnover")
        >>> slopes.values.round(1).tolist()
        [1.0, 1.0]
        """
        if "coefficients" not in (found := estimates.moments(self)):
            raise AttributeError("coefficients")
        return found["coefficients"]

    def with_threshold(self, threshold: float) -> Self:
        """Flag more rows, or fewer, without fitting again.

        Parameters
        ----------
        threshold : float
            Rows whose `outlier_score` is above this are outliers.

        Returns
        -------
        Model
            A copy with the same estimates.

        Examples
        --------
        >>> import dask_outliers
        >>> firms = dask_outliers.datasets.business_survey(500)
        >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
        >>> model = firms.outliers.fit("cellwise", transform="log", **roles)
        >>> model.with_threshold(model.threshold + 3).threshold
        3.0
        """
        return replace(self, threshold=float(threshold))

    def save(self, path: Location, *, storage_options: Mapping[str, Any] | None = None) -> None:
        """Write the model as JSON, for `dask_outliers.load`.

        An "epidemic" model holds rows of the data, whose values can be recovered from the file.
        Share it only as you would the data. Other models hold estimates, names and group keys.

        Parameters
        ----------
        path : str or path-like
            The file to write. An earlier one is replaced only once the new one is whole.
        storage_options : mapping, optional
            For fsspec, if `path` is a URL.

        Examples
        --------
        >>> import dask_outliers
        >>> firms = dask_outliers.datasets.business_survey(500)
        >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
        >>> model = firms.outliers.fit("cellwise", transform="log", **roles)
        >>> model.save("model.json")
        """
        storage.write(self, path, storage_options)

    def to_xarray(self) -> xr.Dataset:
        """All the estimates, the method's own among them.

        Returns
        -------
        xarray.Dataset
            With the facts of the fit as attributes.

        Examples
        --------
        >>> import dask_outliers
        >>> firms = dask_outliers.datasets.business_survey(500)
        >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
        >>> model = firms.outliers.fit("cellwise", transform="log", **roles)
        >>> estimates = model.to_xarray()
        >>> estimates.attrs["method"], estimates["error_rates"].dims
        ('cellwise', ('kind',))
        """
        return estimates.dataset(self)

    # What follows serves the verbs, and is no part of the manual.

    @property
    def predicting(self) -> Predictor:
        """The predictor, for a step that is only taken if there is one."""
        if self.predictor is None:
            raise TypeError(
                f"this {self.method} model has no centre and scatter: its rules give every column."
            )
        return self.predictor

    @property
    def estimate(self) -> Estimate:
        """The normal that stands for the clean data."""
        return self.predicting.estimate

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

    @cached_property
    def program(self) -> Program:
        return Program.of(self.ruleset, self.layout.roles)

    @property
    def has_rules(self) -> bool:
        """Whether anything but the detector and the predictor has a say in new values."""
        return bool(self.ruleset or self.program or self.ruleset.reliability)

    def cells(self, frame: pd.DataFrame) -> Cells:
        cells = self.program.read(frame, self.layout.cells(frame))
        return self.detector.arranged(self.layout, cells)

    def ranges(self, frame: pd.DataFrame, bounds: Any = None, factors: Any = None) -> list[Range]:
        """What may be written to each variable, with the units that the fit found mixed up."""
        limits = ranges(self.layout.roles, frame, bounds, factors)
        for j, units in self.detector.mixed_units(self).items():
            limits[j] = limits[j].with_factors(units)
        return limits

    def reliabilities(self, cells: Cells) -> Array:
        """Shaped like `cells.amounts`: how unwilling a repair is to change each cell."""
        weights = self.ruleset.weights(self.layout.roles)[:, None]
        if cells.decisions is None:
            return np.broadcast_to(weights, (len(weights), len(cells)))
        return np.where(cells.decided, np.inf, weights)

    def judge(self, frame: pd.DataFrame) -> Scores:
        """`outlier_score`, `n_observed` and the method's other columns for some rows."""
        return Verdict(self, self.cells(frame)).scores

    def detect(self, values: Any, groups: Array, *, leads: bool = False) -> Scores:
        """The detector's scores of rows that are already converted, and perhaps its `leads`."""
        return (self.detector.with_leads if leads else self.detector.scores)(self, values, groups)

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
        self.ruleset.verify(layout.roles)
        if not {trend.name for trend in layout.roles.trends} <= set(layout.modelled_names):
            raise ValueError("the trends do not match the columns")
        if layout.unmodelled != self.ruleset.unmodelled or bool(layout.modelled) != bool(
            self.predictor
        ):
            raise ValueError("the rules and the estimates do not cover the columns")
        if self.predictor:
            self.predictor.verify(layout)
        self.detector.verify(self)
        try:
            len(self.program)
        except DataError as error:
            raise ValueError(error) from None


def load(path: Location, *, storage_options: Mapping[str, Any] | None = None) -> Model:
    """Read a model that `Model.save` wrote, in this or any earlier release.

    Parameters
    ----------
    path : str or path-like
        A model file. Nothing in it is unpickled or run. One that is damaged, or from a later
        version of the format, raises a `DataError`.
    storage_options : mapping, optional
        For fsspec, if `path` is a URL.

    Returns
    -------
    Model
        It gives the same results as the one that was saved.

    Examples
    --------
    >>> import dask_outliers
    >>> firms = dask_outliers.datasets.business_survey(500)
    >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
    >>> model = firms.outliers.fit("cellwise", transform="log", **roles)
    >>> model.save("model.json")
    >>> again = dask_outliers.load("model.json")
    >>> firms.outliers.score(again).equals(firms.outliers.score(model))
    True
    """
    return storage.read(path, Model, storage_options)
