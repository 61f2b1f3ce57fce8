"""The first look at a file: its rows, groups and categories, and whether it can be fitted."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd

from dask_outliers.data.dtypes import to_floats
from dask_outliers.data.labels import Key, factorize, ordered
from dask_outliers.data.layout import Layout
from dask_outliers.data.roles import MAX_TERMS, Roles, Variable, check_width
from dask_outliers.errors import ColumnError, DataError, listing
from dask_outliers.numerics import twins
from dask_outliers.numerics.arrays import Array, frozen

MAX_GROUPS = 100_000
#: The most levels of a category that is checked. Each class of a mixture has a chance for each.
MAX_LABELS = 500
_ROWS_PER_LABEL = 2  # with fewer, the values name the rows and do not sort them
_FEW_LABELS = 10  # so many are categories even in a tiny file
_WIDE_ROWS = 20  # fewer show no factor among many columns


def _labelled(roles: Roles) -> list[Variable]:
    return [variable for variable in roles.variables if variable.labels is not None]


def _no_category(variable: Variable, why: str) -> ColumnError:
    error = ColumnError(
        f"column {variable.name!r} has {why}, so it is an id, a date or free text, and no "
        "category. Leave it out of columns=, or convert it (pandas.to_numeric) if it is meant to "
        "hold numbers."
    )
    error.column = variable.name
    return error


def _counts(codes: Array, keys: list[Key], usable: Array) -> dict[Key | None, int]:
    """Usable rows for each key that occurs."""
    present = np.bincount(codes + 1, minlength=len(keys) + 1)
    counts = np.bincount(codes[usable] + 1, minlength=len(keys) + 1)
    found: Counter[Key | None] = Counter()
    for key, occurs, count in zip([None, *keys], present.tolist(), counts.tolist(), strict=True):
        if occurs:
            found[key] += count
    return found


@dataclass(frozen=True, eq=False)
class Census:
    """Counts over some rows. A row is usable if it has a weight, a value and no absurd value."""

    lengths: tuple[int, ...]
    largest_weight: float
    groups: dict[Key | None, int]
    levels: tuple[dict[Key | None, int], ...]
    labels: tuple[dict[Key | None, int], ...]  # of the variables that have any
    n_usable: int
    weight_faults: Array  # negative, missing, infinite, zero
    observed: Array  # per variable
    untransformable: Array  # per variable, then per numeric covariate

    @classmethod
    def of(cls, frame: pd.DataFrame, roles: Roles) -> Census:
        flags = np.zeros(len(frame), np.uint8)
        observed, untransformable = [], []
        for variable in roles.variables:
            values, _, n_outside = variable.read(frame)
            observed.append(twins.runs.mark(frozen(values), flags))
            untransformable.append(n_outside)
        untransformable += [covariate.read(frame)[2] for covariate in roles.covariates]
        usable, largest, faults = flags == twins.runs.OBSERVED, 1.0, np.zeros(4, int)
        if roles.weights is not None:
            weights = to_floats(frame[roles.weights])
            largest = float(weights.max(initial=0))
            if not (weights.min(initial=1) > 0 and largest < np.inf):
                kinds = (weights < 0, np.isnan(weights), weights == np.inf, weights == 0)
                faults = np.array([np.count_nonzero(kind) for kind in kinds])
                usable &= weights > 0
        return cls(
            lengths=(len(frame),),
            largest_weight=largest,
            groups=_counts(*factorize(frame, roles.by), usable) if roles.by else {},
            levels=tuple(_counts(*factorize(frame, [name]), usable) for name in roles.categorical),
            labels=tuple(_counts(*factorize(frame, [v.name]), usable) for v in _labelled(roles)),
            n_usable=int(np.count_nonzero(usable)),
            weight_faults=faults,
            observed=np.array(observed),
            untransformable=np.array(untransformable),
        ).within_limits(roles)

    def merge(self, others: Sequence[Census]) -> Census:
        parts = {f.name: [getattr(c, f.name) for c in (self, *others)] for f in fields(self)}

        def added(counts: Sequence[dict[Key | None, int]]) -> dict[Key | None, int]:
            total: Counter[Key | None] = Counter()
            for count in counts:
                if len(total) <= MAX_GROUPS + 1:  # beyond that the fit is refused anyway
                    total.update(count)
            return total

        return Census(
            lengths=tuple(length for lengths in parts.pop("lengths") for length in lengths),
            largest_weight=max(parts.pop("largest_weight")),
            groups=added(parts.pop("groups")),
            levels=tuple(map(added, zip(*parts.pop("levels"), strict=True))),
            labels=tuple(map(added, zip(*parts.pop("labels"), strict=True))),
            n_usable=sum(parts.pop("n_usable")),
            **{name: np.sum(values, axis=0) for name, values in parts.items()},
        )

    def within_limits(self, roles: Roles) -> Census:
        if len(self.groups) - (None in self.groups) > MAX_GROUPS:
            raise DataError(
                f"by={listing(roles.by)} makes more than {MAX_GROUPS:,} groups. Use coarser ones."
            )
        for name, levels in zip(roles.categorical, self.levels, strict=True):
            if len(levels) > MAX_TERMS:
                raise DataError(
                    f"covariate {name!r} has more than {MAX_TERMS:,} categories. Merge some, "
                    "pass it as by=, or convert it if it is meant to hold numbers."
                )
        for variable, labels in zip(_labelled(roles), self.labels, strict=True):
            if len(labels) - (None in labels) > MAX_LABELS:
                raise _no_category(variable, f"more than {MAX_LABELS} different values")
        return self

    def _with_labels(self, roles: Roles) -> Roles:
        found = {}
        for variable, counts in zip(_labelled(roles), self.labels, strict=True):
            keys = ordered(key for key, n in counts.items() if key and n)
            n_values = sum(counts[key] for key in keys)
            if len(keys) > max(n_values / _ROWS_PER_LABEL, _FEW_LABELS):
                raise _no_category(variable, f"{len(keys)} different values in {n_values} rows")
            found[variable.name] = replace(variable, labels=tuple(key[0] for key in keys))
        return replace(roles, variables=tuple(found.get(v.name, v) for v in roles.variables))

    def _check(self, roles: Roles) -> None:
        n_rows = sum(self.lengths)
        if n_rows == 0:
            raise DataError("the frame has no rows. Check the file and any filter on it.")
        *faults, n_zero = self.weight_faults
        kinds = zip(faults, ("negative", "missing", "infinite"), strict=True)
        if found := " and ".join(f"{count:,} {kind}" for count, kind in kinds if count):
            raise DataError(
                f"weights column {roles.weights!r} has {found} values. Correct them, or set "
                "them to 0 so that those rows are scored but not fitted."
            )
        if n_zero == n_rows:
            raise DataError(
                f"all {n_rows:,} weights in column {roles.weights!r} are 0. Give positive "
                "weights, or leave weights= out."
            )
        if not self.observed.any():
            raise DataError(
                f"column {listing(roles.columns)} has no value to model: all are missing, not "
                "applicable or outside the transform's range. Check other columns, or change those."
            )

    def layout(self, roles: Roles, *, wide: bool = False) -> Layout:
        """Decide which groups get a model of their own, or say why there can be no model.

        A method that is `wide` needs no more rows than columns.
        """
        self.within_limits(roles)._check(roles)
        roles = self._with_labels(roles)
        levels = tuple(
            tuple(key[0] for key in ordered(key for key, n in counts.items() if key and n))
            for counts in self.levels
        )
        width, p = Layout(roles, levels).width, len(roles.variables)
        check_width(width)
        fewest = min(width + 2, _WIDE_ROWS) if wide else width + 2
        if self.n_usable < fewest:
            covariates = f" and {width - p} covariate terms" if width > p else ""
            raise DataError(
                f"only {self.n_usable} rows have a value and a positive weight, and columns "
                f"{listing(roles.columns)}{covariates} need at least {fewest}. "
                "Check fewer columns, or add rows."
            )
        least = width + 2 * p + 2
        keys = ordered(key for key in self.groups if key is not None)
        pooled: list[tuple[Key | None, str]] = [
            (key, f"too small: {self.groups[key]} usable rows, and {least} are needed")
            for key in keys
            if self.groups[key] < least
        ]
        if None in self.groups:
            pooled.append((None, "the key is missing"))
        own = tuple(key for key in keys if self.groups[key] >= least)
        return Layout(roles, levels, own, tuple(pooled))
