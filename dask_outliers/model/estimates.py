"""A model's estimates as labelled arrays that cover all of its variables."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from dask_outliers.data.labels import coordinate, group_coordinates
from dask_outliers.data.layout import Layout
from dask_outliers.imports import xr
from dask_outliers.numerics.arrays import Array

if TYPE_CHECKING:
    from dask_outliers.model.model import Model

_STEP = 1e-6  # of a value's size: balances the rounding and the curvature in a central difference


def labelled(layout: Layout, per_group: Array, **dims: Any) -> xr.DataArray:
    """Label an array whose first axis is the group, dropping that axis if there is no `by`."""
    coords = {dim: coordinate(names) for dim, names in dims.items()}
    if not layout.roles.by:
        return xr.DataArray(per_group[-1], coords=coords, dims=list(dims))
    keys = layout.unpooled().groups
    position = np.minimum(np.arange(len(keys)), layout.pooled)
    array = xr.DataArray(per_group[position], coords=coords, dims=["group", *dims])
    return array.assign_coords(group_coordinates(keys, layout.roles.by))


def _tangent(model: Model) -> tuple[Array, Array]:
    """The variables as a linear map of all numeric columns, on the model's scale.

    Under a transform it is the tangent at the typical row. Returns it, and that row.
    """
    table = model.ruleset.solved()
    point = table @ np.append(np.nan_to_num(model.ruleset.typical), 1)
    image, slope = np.empty((2, len(point)))
    for j, variable in enumerate(model.layout.roles.numeric):
        step = _STEP * (abs(point[j]) or 1)
        near = point[j] + np.array([-step, 0, step])
        near[near <= variable.transform.floor] = np.nan
        variable.transform.apply(near)
        image[j] = near[1]
        slope[j] = 1 if variable.transform.name == "none" else (near[2] - near[0]) / (2 * step)
    linear = slope[:, None] * table[:, :-1] / np.nan_to_num(slope, nan=1)
    linear[list(model.ruleset.empty)] = np.nan
    return linear[: len(model.columns)], np.nan_to_num(image)


def _carried_over(model: Model, moments: dict[str, Array]) -> dict[str, Array]:
    """The moments of the modelled variables, extended to those that the rules give."""
    linear, image = _tangent(model)
    p = len(model.columns)
    own = linear[:, model.layout.modelled]
    trusted = linear[:, p:]
    intercept = image[:p] - own @ image[model.layout.modelled] - trusted @ image[p:]
    covariate_means = image[p:]
    if model.predictor and model.predictor.by_group:
        covariate_means = model.estimate.center[:, : len(covariate_means)]
    whole = {name: values @ own.T for name, values in moments.items()}
    whole["center"] += intercept + covariate_means @ trusted.T
    whole["scatter"] = own @ whole["scatter"] + 0 * np.outer(intercept, intercept)  # NaN if empty
    if "coefficients" in whole:
        whole["coefficients"][:, 0] += intercept
        whole["coefficients"][:, 1 : 1 + trusted.shape[1]] += trusted.T
    return whole


def moments(model: Model) -> dict[str, xr.DataArray]:
    """`center`, `scatter` and, unless the model is a tree, `coefficients`."""
    layout = model.layout
    dims: dict[str, dict[str, Any]] = {
        "center": {"variable": model.columns},
        "scatter": {"variable": model.columns, "other": model.columns},
        "coefficients": {"term": ["intercept", *layout.terms], "variable": model.columns},
    }
    shapes = {"center": (0,), "scatter": (0, 0), "coefficients": (len(layout.terms) + 1, 0)}
    found = {name: np.zeros((layout.n_groups, *shape)) for name, shape in shapes.items()}
    if model.predictor:
        found = model.predictor.moments()
    if layout.unmodelled:
        found = _carried_over(model, found)
    if layout.roles.categories:  # their codes have no moments
        blank = np.where(np.isin(np.arange(len(model.columns)), layout.roles.categories), np.nan, 0)
        found = {name: values + blank for name, values in found.items()}
        found["scatter"] += blank[:, None]
    return {name: labelled(layout, found[name], **dims[name]).rename(name) for name in found}


def dataset(model: Model) -> xr.Dataset:
    """All the estimates, with the facts of the fit as attributes."""
    layout = model.layout
    arrays = moments(model) if model.predicts else {}
    if model.predictor and not model.predictor.by_group:
        del arrays["scatter"]  # a tree's is diagonal, and the roots' `node_scale` has it
    arrays |= {name: labelled(layout, own) for name, own in model.detector.parameters().items()}
    everyone = {"variable": coordinate(model.columns)}
    for name, array in model.detector.estimates(model).items():
        arrays[name] = array.reindex(everyone) if "variable" in array.dims else array
    arrays["n_rows"] = labelled(layout, model.group_rows)
    if layout.roles.by:
        arrays["pooled"] = labelled(layout, np.arange(layout.n_groups) == layout.pooled)
    facts = {name: getattr(model, name) for name in ("method", "threshold", "n_iter", "n_passes")}
    return xr.Dataset(arrays, attrs={**facts, "converged": int(model.converged)})
