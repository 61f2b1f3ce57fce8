"""What a method is, and how its result becomes a model."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np

from dask_outliers.data.layout import Layout, shown
from dask_outliers.engine.source import Source
from dask_outliers.errors import DataError, DependentColumnError, listing
from dask_outliers.methods.loops.copies import copied_rows
from dask_outliers.model.detectors.distance import DistanceDetector
from dask_outliers.model.model import Model
from dask_outliers.model.predictors import Predictor
from dask_outliers.model.scoring import Scoring
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.fixed_point import Solution


def check_between(option: str, value: Any, low: float, high: float) -> None:
    """Refuse a setting that is not a number strictly between two limits."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        raise ValueError(f"{option}={value!r} must be a number above {low} and below {high}.")


def check_count(option: str, value: Any, least: int = 1) -> None:
    """Refuse a setting that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{option}={value!r} must be a whole number, at least {least}.")


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """A method's settings. `fit` estimates all of a source's groups together."""

    name: ClassVar[str]
    #: Whether it takes categories, spikes, formulas and more columns than rows as they come.
    whole_files: ClassVar[bool] = False

    def __post_init__(self) -> None:
        """Check the settings that many methods have."""
        for option in ("n_starts", "max_iter"):
            check_count(option, getattr(self, option, 1))

    @abstractmethod
    def fit(self, source: Source) -> Model: ...


def in_groups(layout: Layout, mask: Array) -> str:
    """Words that place a doubt in some groups, to go in the middle of a sentence."""
    if not layout.roles.by:
        return ""
    places = [f"group {listing(map(shown, own))}"] if (own := _keys(layout, mask)) else []
    return " in " + " and ".join(places + ["the pooled model"] * bool(mask[layout.pooled]))


def _keys(layout: Layout, mask: Array) -> list[Any]:
    return [layout.groups[g] for g in np.flatnonzero(mask[: layout.pooled])]


def model_fields(
    method: Method,
    source: Source,
    *,
    converged: Array,
    n_iter: int,
    failures: Mapping[int, str | DataError],
    doubts: Sequence[str] = (),
) -> tuple[dict[str, Any], Array]:
    """The fields that every model has, and the groups that keep a model of their own.

    A group in `failures` falls back on the pooled model, for the reason given. If the pooled
    model is itself among them, there is nothing to fall back on, and its reason is raised.
    """
    layout, doubts = source.layout, list(doubts)
    if doubts and copied_rows(source):
        doubts = []  # they are symptoms, and the diagnosis names the cause
    if layout.pooled in failures:
        failure = failures[layout.pooled]
        raise failure if isinstance(failure, DataError) else DataError(failure)
    healthy = ~np.isin(np.arange(layout.n_groups), list(failures))
    if (unfinished := healthy & ~converged).any():
        advice = "Raise max_iter=."
        if n_iter < getattr(method, "max_iter", 0):
            advice = (
                "More would not help: the data leave some correlations open. Look for columns that "
                "few rows have together, or that nearly follow from others."
            )
        doubts.append(
            f"{method.name} did not converge{in_groups(layout, unfinished)}: it stopped after "
            f"{n_iter} iterations. {advice}"
        )
    if failures:
        first = min(failures)
        doubts.append(
            f"group {listing(map(shown, _keys(layout, ~healthy)))} is degenerate and uses the "
            f"pooled model. In {shown(layout.groups[first])!r}, {failures[first]}"
        )
    failed = [(layout.groups[g], f"degenerate: {failures[g]}") for g in sorted(failures)]
    fields = {
        "method": method.name,
        "options": tuple(dataclasses.asdict(method).items()),
        "seed": source.seed,
        "layout": replace(
            layout,
            groups=tuple(_keys(layout, healthy)),
            pooled_groups=(*failed, *layout.pooled_groups),
        ),
        "converged": not unfinished.any(),
        "n_iter": n_iter,
        "n_passes": source.n_passes,
        "group_rows": source.n_rows[: layout.n_groups][healthy],
        "untransformable": source.census.untransformable,
        "warnings": tuple(doubts),
    }
    return fields, np.flatnonzero(healthy)


def _why_singular(layout: Layout, estimate: Estimate, group: int) -> DataError:
    names, k = [*layout.terms, *layout.roles.columns], layout.n_covariates
    share, spread = estimate.inverses.free_share[group], estimate.spread[group]
    if constant := [names[j] for j in range(k, len(names)) if share[j] == 0 and spread[j] < 1e-75]:
        return DataError(
            f"column {listing(constant)} does not vary in most rows, or has too few values. "
            "Pass a value that most rows share as not_applicable=, or leave it out of columns=."
        )
    j = k + int(np.flatnonzero(share[k:] == 0)[0])
    loading = np.abs(estimate.inverses.whitening[group, j, :j]) * spread[:j]
    others = [names[i] for i in np.flatnonzero(loading > 1e-3 * loading.max())]
    error = DependentColumnError(
        f"column {names[j]!r} follows exactly from {listing(others)}, or too few rows have them "
        "all, so the scatter is singular. Leave one of them out."
    )
    error.column = names[j]
    return error


def gaussian_model(
    method: Method,
    source: Source,
    solution: Solution,
    scoring: Scoring,
    threshold: float,
    doubts: Sequence[str] = (),
) -> Model:
    """The model for a solution, in which groups with a singular scatter use the pooled one."""
    estimate = solution.estimate
    singular = np.flatnonzero(estimate.singular).tolist()
    fields, healthy = model_fields(
        method,
        source,
        converged=solution.converged,
        n_iter=solution.n_iter,
        failures={g: _why_singular(source.layout, estimate, g) for g in singular},
        doubts=doubts,
    )
    kept = Estimate.of(estimate.center[healthy], estimate.scatter[healthy], estimate.n_covariates)
    detector = DistanceDetector(scoring=scoring.take(healthy))
    return Model(
        **fields, threshold=threshold, detector=detector, predictor=Predictor(estimate=kept)
    )
