"""Scans of cells, and the sorting of rows into runs. The results equal the kernels' exactly."""

from __future__ import annotations

import numpy as np

from dask_outliers.numerics.arrays import HUGE, Array

OBSERVED, TOO_LARGE = 1, 2
#: Marks a row's count of observed cells when one of them is too large.
ABSURD = 1 << 15


def _mix(keys: Array | int) -> Array:
    keys = np.array(keys, ndmin=1).astype(np.uint64)
    keys = (keys + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))


def uniforms(keys: Array, seed: int, stream: int) -> Array:
    salt = _mix(_mix(seed) ^ np.uint64(stream % 2**64))
    return ((_mix(_mix(keys) ^ salt) >> np.uint64(12)) + 0.5) * 2.0**-52


def mark(column: Array, flags: Array) -> int:
    size = np.abs(column)
    flags[size < HUGE] |= OBSERVED
    flags[size >= HUGE] |= TOO_LARGE
    return int((size < HUGE).sum())


def copy_clipped(column: Array, out: Array) -> None:
    np.clip(column, -HUGE, HUGE, out=out)


def group_keys(groups: Array) -> Array:
    return groups.astype(np.uint64) * np.uint64(0xD1342543DE82EF95)


def scan(column: Array, j: int, counts: int, keys: Array, seen: Array) -> None:
    blank = np.isnan(column)
    keys[blank] += _mix(j)
    seen[~blank] += counts
    seen[np.abs(column) >= HUGE] |= ABSURD


def arrange(
    keys: Array, seen: Array, groups: Array, n_groups: int, usable_only: bool
) -> tuple[Array, Array, Array, Array]:
    usable = (seen > 0) & (seen < ABSURD)
    kept = np.flatnonzero((groups >= 0) & (usable | (not usable_only)))
    _, first, run = np.unique(keys[kept], return_index=True, return_inverse=True)
    leader = kept[first][run]
    order = np.lexsort((leader, groups[kept]))
    places = np.full(len(keys), len(kept), np.uint32)
    places[kept[order]] = np.arange(len(kept))
    starts = np.flatnonzero(np.diff(leader[order], prepend=-1))
    leaders = leader[order][starts]
    counts = seen[leaders].astype(np.int64) % ABSURD
    return places, np.append(starts, len(kept)), groups[leaders].astype(np.int64), counts


def place(column: Array, places: Array, out: Array) -> None:
    kept = places < len(out)
    out[places[kept]] = np.clip(column[kept], -HUGE, HUGE)


def origins(places: Array, n_kept: int) -> Array:
    return np.argsort(places, kind="stable")[:n_kept].astype(np.int64)
