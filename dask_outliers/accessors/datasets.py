"""The verbs of `ds.outliers`: those of a frame, between two conversions."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Hashable, Mapping
from typing import Any

from dask_outliers.accessors.frames import Outliers
from dask_outliers.accessors.records import Records
from dask_outliers.data.roles import as_names
from dask_outliers.errors import DataError
from dask_outliers.imports import xr
from dask_outliers.model.model import Model
from dask_outliers.rules.checking import Checks
from dask_outliers.rules.collection import as_rules

#: The arguments that may name variables.
_NAMING = (
    "columns",
    "column",
    "weights",
    "by",
    "covariates",
    "id",
    "period",
    "predictions",
    "truth",
)
#: The arguments that may be Datasets themselves.
_OTHER_FILES = ("treated", "donors", "previous")
_REWRITING = ("impute", "winsorize", "impute_multiple")
_ADDING = ("check", "score", "detect", "prioritize", "impact", "influence")
_LISTING = ("suggest_edits", "changes")
_SHOWING = ("plot", "report")
_TRUTH = "<truth>"


def _names(given: Mapping[str, Any], dataset: xr.Dataset) -> list[Hashable]:
    """The variables that a call names, itself or through its model."""
    names: list[Any] = []
    if isinstance(model := given.get("model"), Model):
        roles = model.layout.roles
        optional = [*as_names(roles.weights), *roles.identity]
        names += [*roles.scored, *(name for name in optional if name in dataset.variables)]
    if given.get("rules") is not None:
        names += Checks.of(as_rules(given["rules"]), list(dataset.variables)).columns
    for option in _NAMING:
        value: Any = given.get(option)
        if isinstance(value, Mapping):
            names += value.values()
        elif option == "truth":
            names += [] if value is None else [value]
        elif not getattr(value, "ndim", 0) or len(value) <= len(dataset.variables):
            names += as_names(value)  # a longer array holds values, which the verb refuses
    return list(dict.fromkeys(name for name in names if isinstance(name, Hashable)))


def _with_truth(dataset: xr.Dataset, truth: xr.DataArray) -> xr.Dataset:
    try:
        xr.align(dataset, truth, join="exact", copy=False)
    except ValueError:
        raise DataError("truth= has other records than the Dataset. Align it first.") from None
    return dataset.assign({_TRUTH: truth.variable})


def _on_datasets(verb: Callable[..., Any]) -> Callable[..., Any]:
    signature, name = inspect.signature(verb), verb.__name__

    @functools.wraps(verb)
    def method(self: DatasetOutliers, *arguments: Any, **options: Any) -> Any:
        call, dataset = signature.bind(self, *arguments, **options), self._dataset
        bound = call.arguments
        if isinstance(bound.get("truth"), xr.DataArray):
            dataset, bound["truth"] = _with_truth(dataset, bound["truth"]), _TRUTH
        given = {**options, **bound}
        names, model = _names(given, dataset), given.get("model")
        chosen = isinstance(model, Model) or given.get("columns", given.get("column")) is not None
        whole = name in _SHOWING or not chosen
        records = Records(dataset, names, whole=whole, numbered=name in _LISTING)
        for own in (bound, bound.get("options", {})):
            for other in (x for x in _OTHER_FILES if isinstance(own.get(x), xr.Dataset)):
                own[other] = Records(own[other], names, whole=True).frame
        if isinstance(bound.get("decisions"), xr.Dataset):
            bound["decisions"] = records.decisions(bound["decisions"])
        bound["self"] = Outliers(records.frame)
        result = verb(*call.args, **call.kwargs)
        if name in _LISTING:
            return records.edits(result, given["model"].layout.roles.identity)
        if name not in (*_ADDING, *_REWRITING):
            return result
        rewritten = given["model"].columns if name in _REWRITING else ()
        if isinstance(result, list):
            return [records.with_columns(frame, rewritten) for frame in result]
        return records.with_columns(result, rewritten)

    return method


class DatasetOutliers:
    """Outlier detection, edit suggestion and imputation, as `ds.outliers`.

    The variables along one record dimension act as a frame's columns. Every verb of a frame is
    here, and returns a Dataset where it would return a frame.
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset


for _name, _verb in inspect.getmembers(Outliers, inspect.isfunction):
    if not _name.startswith("_"):
        setattr(DatasetOutliers, _name, _on_datasets(_verb))
