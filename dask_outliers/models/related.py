"""A model within exact relations: a method's fit of the columns that the others follow from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from dask_outliers.data.relations import Amounts, Relation, breaches, deduce, solved
from dask_outliers.errors import listing
from dask_outliers.models.base import Model, labels
from dask_outliers.models.storage import storable
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.relations import Equation

storable("equation")(Equation)
storable("relation")(Relation)

_NORMAL = ("center", "scatter", "coefficients")


@storable("related model")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RelatedModel(Model):
    """Flags the rows that break a relation, and leaves the rest to the model `inner`.

    Attributes
    ----------
    inner : Model or None
        The fit of the variables that are neither dependent nor empty, if there are any.
    empty : tuple of int
        The variables that had no value.
    typical : (d,) float
        The medians of the variables and numeric covariates, on the user's scale.
    base_score : float
        The threshold of the fit. A breach scores at least 1 more.
    """

    inner: Model | None
    exact: tuple[Relation, ...]
    empty: tuple[int, ...]
    typical: Array
    base_score: float

    def __post_init__(self) -> None:
        super().__post_init__()
        shapes = {self.typical.shape, *(r.equation.weights.shape for r in self.exact)}
        names = [self.columns[j] for j in self.kept]
        if shapes != {(len(self._numeric),)} or names != (self.inner.columns if self.inner else []):
            raise ValueError("the relations do not match the columns")

    def _verify(self) -> None:
        if not set(self.empty) <= set(range(len(self.columns))):
            raise ValueError("the empty columns are not among the model's")
        if not np.isfinite(solved(self.exact, len(self.typical))).all():
            raise ValueError("the relations are not finite")
        if self.inner:
            self.inner._verify()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or (inner := vars(self).get("inner")) is None:
            raise AttributeError(f"this model has no attribute {name!r}")
        return getattr(inner, name)

    @property
    def _numeric(self) -> tuple[Any, ...]:
        return (*self.layout.roles.variables, *self.layout.roles.covariates)

    @property
    def kept(self) -> list[int]:
        """The positions of the variables of `inner`."""
        gone = {*self.empty, *(relation.dependent for relation in self.exact)}
        return [j for j in range(len(self.columns)) if j not in gone]

    @property
    def relations(self) -> list[str]:
        """The exact relations in words, such as "total = a + b"."""
        names = [variable.name for variable in self._numeric]
        return [relation.words(names) for relation in self.exact]

    def with_threshold(self, threshold: float) -> Self:
        inner = self.inner and self.inner.with_threshold(threshold)
        return replace(self, threshold=float(threshold), inner=inner)

    def reduced(self, frame: pd.DataFrame, values: Array, outside: Array) -> pd.DataFrame:
        """The frame as `inner` is to see it, with `values` in its variables."""
        frame = frame.copy(deep=False)
        for j in self.kept:
            variable, column = self._numeric[j], values[j]
            if variable.not_applicable:
                column = np.where(outside[j] & np.isnan(column), variable.not_applicable[0], column)
            frame[variable.name] = column
        return frame

    def completed(self, frame: pd.DataFrame) -> pd.DataFrame:
        """`reduced`, with the missing cells that the relations give."""
        values, missing, outside = Amounts.of(frame, self.layout.roles)
        return self.reduced(frame, deduce(self.exact, values, missing), outside)

    def shortfall(self, values: Array, cells: Array) -> Array:
        """By how many spreads some cells of each row lie below the range of their transforms."""
        size = np.zeros(values.shape[1])
        for relation in self.exact:
            for j in relation.equation.members:
                floor = self._numeric[j].transform.floor - relation.equation.slack
                if floor > -np.inf:
                    size = np.fmax(size, cells[j] * (floor - values[j]) / relation.spread)
        return size

    def judge_amounts(self, frame: pd.DataFrame, amounts: Amounts) -> dict[str, Array]:
        """`judge`, with `amounts` in place of the frame's own variables."""
        values, p = deduce(self.exact, amounts.values, amounts.missing), len(self.columns)
        sizes = breaches(self.exact, values, amounts.outside)
        breach = np.fmax(
            np.fmax.reduce(sizes, axis=0, initial=0), self.shortfall(values, amounts.missing)
        )
        judged = {"outlier_score": np.zeros(len(frame)), "n_observed": np.zeros(len(frame), int)}
        if self.inner:
            judged = self.inner.judge(self.reduced(frame, values, amounts.outside))
        inside = (judged["n_observed"] > 0) & ~np.isnan(judged["outlier_score"])
        score = np.where(inside, judged["outlier_score"], self.base_score - 1)
        broken = np.maximum(score, self.base_score) + 1 + np.log1p(breach)
        seen = ~(amounts.missing | amounts.outside)[:p]
        seen[list(self.empty)] = False
        count = np.maximum(seen.sum(axis=0), breach > 0) * (inside | ~np.isnan(sizes).all(axis=0))
        if "posterior" in judged:
            judged["posterior"] = np.where(breach > 0, 1.0, judged["posterior"])
        return judged | {
            "outlier_score": np.where(breach > 0, broken, score),
            "n_observed": count.astype(judged["n_observed"].dtype),
        }

    def judge(self, frame: pd.DataFrame) -> dict[str, Array]:
        return self.judge_amounts(frame, Amounts.of(frame, self.layout.roles))

    @cached_property
    def _tangent(self) -> tuple[Array, Array]:
        """The variables as a linear map of all numeric columns, on the model's scale.

        Under a transform it is the tangent at the typical row. Returns it, and that row.
        """
        table = solved(self.exact, len(self.typical))
        point = table @ np.append(np.nan_to_num(self.typical), 1)
        image, slope = np.empty((2, len(point)))
        for j, variable in enumerate(self._numeric):
            step = 1e-6 * (abs(point[j]) or 1)
            near = point[j] + np.array([-step, 0, step])
            near[near <= variable.transform.floor] = np.nan
            variable.transform.apply(near)
            image[j] = near[1]
            slope[j] = 1 if variable.transform.name == "none" else (near[2] - near[0]) / (2 * step)
        linear = slope[:, None] * table[:, :-1] / np.nan_to_num(slope, nan=1)
        linear[list(self.empty)] = np.nan
        return linear[: len(self.columns)], image

    def _normal(self, name: str) -> xr.DataArray:
        """An estimate of the inner model, carried over to all the variables."""
        (linear, image), p, terms = self._tangent, len(self.columns), self.layout.terms
        own, trusted, image = linear[:, self.kept], linear[:, p:], np.nan_to_num(image)
        intercept = image[:p] - own @ image[self.kept] - trusted @ image[p:]
        shapes = {"center": (0,), "scatter": (0, 0), "coefficients": (len(terms) + 1, 0)}
        if self.inner:
            given = getattr(self.inner, name)
        else:
            dims = {"center": [], "scatter": ["other"], "coefficients": ["term"]}[name]
            axes = {dim: ["intercept", *terms] if dim == "term" else [] for dim in dims}
            axes = {"variable": [], **axes} if name == "scatter" else {**axes, "variable": []}
            given = self._array(np.zeros((self.layout.n_groups, *shapes[name])), **axes)
        values = given.to_numpy() @ own.T
        if name == "center":
            values += intercept + self._covariate_means() @ trusted.T
        elif name == "scatter":
            values = own @ values + 0 * np.outer(intercept, intercept)
        else:
            values[..., 0, :] += intercept
            values[..., 1 : 1 + trusted.shape[1], :] += trusted.T
        spanned = [dim for dim in ("variable", "other") if dim in given.dims]
        array = xr.DataArray(values, given.drop_vars(spanned).coords, given.dims, name)
        return array.assign_coords(dict.fromkeys(spanned, labels(self.columns)))

    def _covariate_means(self) -> Array:
        typical = np.nan_to_num(self._tangent[1][len(self.columns) :])
        estimate = getattr(self.inner, "estimate", None)
        if estimate is None or not len(typical) or estimate.n_covariates < len(typical):
            return typical
        return self._array(estimate.center[:, : len(typical)], term=range(len(typical))).to_numpy()

    @property
    def center(self) -> xr.DataArray:
        """The variables' means; NaN for an empty one."""
        return self._normal("center")

    @property
    def scatter(self) -> xr.DataArray:
        """Their covariance given the covariates, which the relations make singular."""
        return self._normal("scatter")

    @property
    def coefficients(self) -> xr.DataArray:
        """Their regression on the covariates."""
        return self._normal("coefficients")

    def _estimates(self) -> dict[str, xr.DataArray]:
        if not self.inner:
            return {name: self._normal(name) for name in _NORMAL}
        names, estimates = labels(self.columns), {}
        for name, array in self.inner._estimates().items():
            spanned = {dim: names for dim in ("variable", "other") if dim in array.dims}
            estimates[name] = self._normal(name) if name in _NORMAL else array.reindex(spanned)
        return estimates

    def _facts(self) -> dict[str, str]:
        facts = (self.inner._facts() if self.inner else {}) | super()._facts()
        facts["relations"] = "; ".join(self.relations)
        facts["empty"] = listing(self.columns[j] for j in self.empty)
        return {name: text for name, text in facts.items() if text}

    def _table(self) -> pd.DataFrame:
        return self.inner._table() if self.inner else pd.DataFrame()
