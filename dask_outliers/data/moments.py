"""Weighted moments for every group key that occurs, however few its rows."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from dask_outliers.data.census import MAX_GROUPS
from dask_outliers.data.dtypes import to_floats
from dask_outliers.data.labels import Key, factorize, ordered
from dask_outliers.errors import DataError
from dask_outliers.numerics.arrays import Array, ratio

BLOCK_ROWS = 1 << 16


def keys_of(frame: pd.DataFrame, by: Sequence[Hashable]) -> tuple[Array, list[Key | None]]:
    """Each row's position among the keys. Rows whose key is missing share the key None."""
    codes, keys = factorize(frame, by)
    return np.where(codes < 0, len(keys), codes), [*keys, None]


def weights_of(frame: pd.DataFrame, name: Hashable | None) -> Array:
    weights = np.ones(len(frame)) if name is None else to_floats(frame[name])
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise DataError(
            f"weights column {name!r} has negative, missing or infinite values. Correct them, "
            "or set them to 0 so that those rows do not count."
        )
    return weights


def quotient(top: Array, bottom: Array) -> Array:
    """NaN where the divisor is 0."""
    return top / np.where(bottom == 0, np.nan, bottom)


def correlation(cross: Array, noise: Array | float = 0.0) -> Array:
    """From cross-products (..., 2, 2). NaN where a sum of squares is not above `noise`."""
    squares = np.diagonal(cross, axis1=-2, axis2=-1)
    spread = np.sqrt(np.where(squares > noise, squares, np.nan))
    return cross[..., 0, 1] / spread[..., 0] / spread[..., 1]


def _sums(codes: Array, n_groups: int, per_row: Array) -> Array:
    return np.bincount(codes, per_row, n_groups).astype(float)


def _of_set(codes: Array, n_groups: int, weights: Array, values: Array) -> tuple[Array, ...]:
    used = (weights > 0) & ~np.isnan(values).any(axis=0)
    codes, weights, values = codes[used], weights[used], values[:, used]
    weight, d = _sums(codes, n_groups, weights), len(values)
    mean, cross = np.zeros((n_groups, d)), np.empty((n_groups, d, d))
    mean[codes] = values.T  # measured from one of its own values, a constant has no spread
    for j in range(d):
        mean[:, j] += ratio(_sums(codes, n_groups, weights * (values[j] - mean[codes, j])), weight)
    centred = values - mean.T[:, codes]
    for j, k in itertools.combinations_with_replacement(range(d), 2):
        cross[:, j, k] = cross[:, k, j] = _sums(codes, n_groups, weights * centred[j] * centred[k])
    return np.bincount(codes, minlength=n_groups), weight, mean, cross


@dataclass(frozen=True, eq=False)
class GroupMoments:
    """Moments of some sets of d columns, each over its complete rows of positive weight.

    Attributes
    ----------
    count, weight : (groups, sets)
    mean : (groups, sets, d)
    cross : (groups, sets, d, d)
        Weighted cross-products about the mean.
    """

    keys: list[Key | None]
    count: Array
    weight: Array
    mean: Array
    cross: Array

    @classmethod
    def of(
        cls, frame: pd.DataFrame, by: Sequence[Hashable], weights: Array, sets: Iterable[Array]
    ) -> GroupMoments:
        codes, keys = keys_of(frame, by)
        present = np.flatnonzero(np.bincount(codes, minlength=len(keys)))
        found = [_of_set(codes, len(keys), weights, values) for values in sets]
        fields = [np.stack(field, axis=1)[present] for field in zip(*found, strict=True)]
        own = [keys[i] for i in present]
        return cls(own, *fields).under(all_keys([own]))

    def merge(self, others: Sequence[GroupMoments]) -> GroupMoments:
        parts = [self, *others]
        names = ("count", "weight", "mean", "cross")
        fields = [np.concatenate([getattr(part, name) for part in parts]) for name in names]
        keys = [key for part in parts for key in part.keys]
        return GroupMoments(keys, *fields).under(all_keys([keys]))

    def under(self, keys: list[Key | None]) -> GroupMoments:
        """The moments in the order of `keys`, with groups of the same key combined."""
        place = {key: i for i, key in enumerate(keys)}
        codes = np.array([place[key] for key in self.keys], np.int64)

        def added(field: Array) -> Array:
            sums = np.zeros((len(keys), *field.shape[1:]), field.dtype)
            np.add.at(sums, codes, field)
            return sums

        weight, own = added(self.weight), self.weight[..., None]
        mean, (group, which) = added(0 * self.mean), np.nonzero(self.count)
        mean[codes[group], which] = self.mean[group, which]
        mean += ratio(added(own * (self.mean - mean[codes])), weight[..., None])
        gap = self.mean - mean[codes]
        cross = added(self.cross + (own * gap)[..., None] * gap[..., None, :])
        return GroupMoments(keys, added(self.count), weight, mean, cross)

    def pooled(self) -> GroupMoments:
        """All groups as one."""
        same: list[Key | None] = [()] * len(self.keys)
        return GroupMoments(same, self.count, self.weight, self.mean, self.cross).under([()])

    @cached_property
    def _places(self) -> dict[Key | None, int]:
        return {key: i for i, key in enumerate(self.keys)}

    def group_of(self, frame: pd.DataFrame, by: Sequence[Hashable]) -> Array:
        """The group of each of some rows that these moments were taken over."""
        codes, keys = keys_of(frame, by)
        return np.array([self._places.get(key, 0) for key in keys])[codes]


def all_keys(lists: Iterable[Iterable[Key | None]]) -> list[Key | None]:
    """The distinct keys in order, with None last."""
    keys = {key for keys in lists for key in keys}
    if len(keys) > MAX_GROUPS + 1:
        raise DataError(f"by= makes more than {MAX_GROUPS:,} groups. Use coarser ones.")
    return [*ordered(key for key in keys if key is not None), *([None] if None in keys else [])]
