"""What every fitted model has."""

from __future__ import annotations

import dataclasses
import html
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from dask_outliers.data.layout import Layout, shown
from dask_outliers.errors import listing
from dask_outliers.models import storage
from dask_outliers.numerics.arrays import Array


def _lock(value: Any) -> None:
    """Make every array within `value` read-only."""
    if isinstance(value, np.ndarray):
        value.flags.writeable = False
    elif dataclasses.is_dataclass(value):
        for field in dataclasses.fields(value):
            _lock(getattr(value, field.name))
    elif isinstance(value, tuple):
        for item in value:
            _lock(item)


def labels(names: Any) -> Array:
    """Names as a coordinate, keeping tuples whole, and numbers among text as numbers."""
    kinds = {type(name) for name in names}
    if len(kinds) > 1 or tuple in kinds:
        return np.fromiter(names, object)
    return np.array(names)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Model(ABC):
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
    n_rows : int
        Rows that were fitted: those with a positive weight, a value, and no absurd value.
    warnings : tuple of str
        The doubts that the fit raised.
    """

    method: str
    options: tuple[tuple[str, Any], ...]
    seed: int
    layout: Layout
    threshold: float
    converged: bool
    n_iter: int
    n_passes: int
    group_rows: Array
    untransformable: Array
    warnings: tuple[str, ...]

    def __post_init__(self) -> None:
        if math.isnan(self.threshold):
            raise ValueError("the threshold must be a number, not NaN.")
        if self.group_rows.shape != (self.layout.n_groups,):
            raise ValueError("the counts do not match the groups")
        _lock(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        _lock(tuple(state.values()))

    def _verify(self) -> None:  # noqa: B027
        """Raise a `ValueError` if the estimates, read from a file, cannot have come from a fit."""

    @abstractmethod
    def judge(self, frame: pd.DataFrame) -> dict[str, Array]:
        """`outlier_score`, `n_observed` and the method's other columns for some rows."""

    @abstractmethod
    def _estimates(self) -> dict[str, xr.DataArray]:
        """The estimates by name."""

    @property
    def columns(self) -> list[Hashable]:
        """The variables that are checked."""
        return self.layout.roles.columns

    @property
    def transforms(self) -> dict[Hashable, str]:
        """The formula of each column that is transformed, such as "asinh(profit / 250)"."""
        roles = self.layout.roles
        numeric = (*roles.variables, *roles.covariates)
        return {v.name: v.transform.of(v.name) for v in numeric if v.transform.name != "none"}

    @property
    def settings(self) -> dict[str, Any]:
        """The method's settings, defaults included."""
        return dict(self.options)

    @property
    def relations(self) -> list[str]:
        """The exact relations among the columns, in words, such as "total = a + b"."""
        return []

    @property
    def n_rows(self) -> int:
        return int(self.group_rows[-1])

    @property
    def pooled_groups(self) -> dict[Any, str]:
        """The groups that use the pooled model, each with the reason. None is a missing key."""
        return {shown(key): reason for key, reason in self.layout.pooled_groups}

    @property
    def n_untransformable(self) -> dict[Hashable, int]:
        """Per column, the values that count as not applicable because the transform has none."""
        roles = self.layout.roles
        counts = zip((*roles.variables, *roles.covariates), self.untransformable, strict=True)
        return {variable.name: int(count) for variable, count in counts if count}

    def with_threshold(self, threshold: float) -> Self:
        """The same estimates, flagging the rows whose `outlier_score` is above `threshold`."""
        return replace(self, threshold=float(threshold))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON, for `dask_outliers.load`."""
        storage.write(self, path)

    def to_xarray(self) -> xr.Dataset:
        """All the estimates, with the facts of the fit as attributes."""
        variables = {**self._estimates(), "n_rows": self._array(self.group_rows)}
        if self.layout.roles.by:
            variables["pooled"] = self._array(np.arange(self.layout.n_groups) == self.layout.pooled)
        facts = {
            name: getattr(self, name) for name in ("method", "threshold", "n_iter", "n_passes")
        }
        return xr.Dataset(variables, attrs={**facts, "converged": int(self.converged)})

    def _array(self, per_group: Array, **dims: Any) -> xr.DataArray:
        """Label an array whose first axis is the group, dropping that axis if there is no `by`."""
        layout, coords = self.layout, {dim: labels(names) for dim, names in dims.items()}
        if not layout.roles.by:
            return xr.DataArray(per_group[-1], coords=coords, dims=list(dims))
        keys = layout.unpooled().groups
        position = np.minimum(np.arange(len(keys)), layout.pooled)
        array = xr.DataArray(per_group[position], coords=coords, dims=["group", *dims])
        if len(layout.roles.by) == 1:
            return array.assign_coords(group=labels([key[0] for key in keys]))
        index = pd.MultiIndex.from_tuples(keys, names=[f"by_{name}" for name in layout.roles.by])
        return array.assign_coords(xr.Coordinates.from_pandas_multiindex(index, "group"))

    def _facts(self) -> dict[str, str]:
        roles, transforms = self.layout.roles, list(self.transforms.values())
        ending = "converged" if self.converged else "NOT converged"
        facts = {
            "settings": ", ".join(f"{name}={value!r}" for name, value in self.options),
            "columns": listing(self.columns, 12),
            "covariates": listing([*(c.name for c in roles.covariates), *roles.factors], 12),
            "transform": ", ".join(transforms[:12]) + (", ..." if len(transforms) > 12 else ""),
            "not applicable under the transform": ", ".join(
                f"{count:,} in {name!r}" for name, count in self.n_untransformable.items()
            ),
            "weights": "" if roles.weights is None else repr(roles.weights),
            "by": f"{listing(roles.by)}: {len(self.layout.groups):,} models" if roles.by else "",
            "pooled model for": listing(self.pooled_groups),
            "fit": f"{self.n_rows:,} rows, {ending}, {self.n_iter} iterations, "
            f"{self.n_passes} passes",
            "outlier": f"outlier_score > {self.threshold:.4g}",
            "warnings": " ".join(self.warnings),
        }
        return {name: text for name, text in facts.items() if text}

    def _table(self) -> pd.DataFrame:
        """The main estimates of the pooled model, for the repr."""
        return pd.DataFrame()

    def __repr__(self) -> str:
        lines = [f"<dask_outliers model: {self.method}>"]
        lines += [f"  {name}: {text}" for name, text in self._facts().items()]
        if len(table := self._table()):
            lines += ["  " + line for line in table.to_string(max_rows=20).splitlines()]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{name}</th><td style='text-align:left'>{html.escape(text)}</td></tr>"
            for name, text in self._facts().items()
        )
        table = self._table()
        estimates = table.to_html(max_rows=20, border=0) if len(table) else ""
        title = f"<b>dask_outliers model: {html.escape(self.method)}</b>"
        return f"<div>{title}<table>{rows}</table>{estimates}</div>"


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model that `Model.save` wrote, in this or any earlier release."""
    return storage.read(path, Model, lambda model: model._verify())
