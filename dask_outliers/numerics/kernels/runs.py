"""Kernels that scan cells and sort rows into runs of one group and one missingness pattern."""

from __future__ import annotations

import numpy as np

from dask_outliers.numerics.arrays import HUGE, Array
from dask_outliers.numerics.kernels.jit import compiled, kernel
from dask_outliers.numerics.plain.runs import ABSURD, OBSERVED, TOO_LARGE


@compiled
def _mix(key: np.uint64) -> np.uint64:
    """The SplitMix64 hash of a counter."""
    key = (key + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    key = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    key = (key ^ (key >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return key ^ (key >> np.uint64(31))


@kernel
def uniforms(keys: Array, seed: int, stream: int) -> Array:
    """One number strictly between 0 and 1 per key."""
    salt = _mix(_mix(np.uint64(seed)) ^ np.uint64(stream))
    out = np.empty(len(keys))
    for i in range(len(keys)):
        bits = _mix(_mix(np.uint64(keys[i])) ^ salt) >> np.uint64(12)
        out[i] = (np.int64(bits) + 0.5) * 2.0**-52
    return out


@compiled
def mark(column: Array, flags: Array) -> int:
    """Set OBSERVED or TOO_LARGE in each row's flags, and count the observed cells."""
    count = 0
    for i in range(len(column)):
        size = abs(column[i])
        flags[i] |= (OBSERVED if size < HUGE else 0) | (TOO_LARGE if size >= HUGE else 0)
        count += size < HUGE
    return count


@compiled
def _clipped(value: float) -> float:
    value = HUGE if value > HUGE else value
    return -HUGE if value < -HUGE else value


@compiled
def copy_clipped(column: Array, out: Array) -> None:
    """Copy a column, pulling infinite and absurd values in to HUGE."""
    for i in range(len(column)):
        out[i] = _clipped(column[i])


@kernel
def group_keys(groups: Array) -> Array:
    """The start of each row's 64-bit hash of its group and missing cells."""
    keys = np.empty(len(groups), np.uint64)
    for i in range(len(groups)):
        keys[i] = np.uint64(groups[i]) * np.uint64(0xD1342543DE82EF95)
    return keys


@compiled
def scan(column: Array, j: int, counts: int, keys: Array, seen: Array) -> None:
    """Add column `j` to the hashes, and `counts` to `seen` for each cell that is observed."""
    salt = _mix(np.uint64(j))
    for i in range(len(column)):
        size = abs(column[i])
        keys[i] += salt if np.isnan(size) else np.uint64(0)
        seen[i] = (seen[i] + (0 if np.isnan(size) else counts)) | (ABSURD if size >= HUGE else 0)


@compiled
def _number_runs(keys: Array, kept: Array) -> tuple[Array, Array, Array]:
    """Number the distinct keys as they appear. Returns each row's run, and runs' rows and sizes."""
    n = len(keys)
    run = np.empty(n, np.int32)
    first, size = np.empty(n, np.int32), np.empty(n, np.int32)
    n_runs, shift = 0, 52
    table = np.full(1 << (64 - shift), -1, np.int32)
    i = 0
    while i < n:
        room = len(table) // 4
        last = np.uint64(len(table) - 1)
        while i < n and n_runs < room:
            found = -1
            if kept[i]:
                slot = keys[i] >> np.uint64(shift)
                found = table[slot]
                while found >= 0 and keys[np.uint64(first[np.uint64(found)])] != keys[i]:
                    slot = (slot + np.uint64(1)) & last
                    found = table[slot]
                if found < 0:
                    found = n_runs
                    table[slot], first[found], size[found] = found, i, 0
                    n_runs += 1
                size[np.uint64(found)] += 1
            run[i] = found
            i += 1
        if i < n:
            shift -= 3
            table = np.full(1 << (64 - shift), -1, np.int32)
            for r in range(n_runs):
                slot = keys[first[r]] >> np.uint64(shift)
                while table[slot] >= 0:
                    slot = (slot + np.uint64(1)) & np.uint64(len(table) - 1)
                table[slot] = r
    return run, first[:n_runs], size[:n_runs]


@kernel
def arrange(
    keys: Array, seen: Array, groups: Array, n_groups: int, usable_only: bool
) -> tuple[Array, Array, Array, Array]:
    """Each row's place in a stable sort into runs; and each run's start, group and observed count.

    A row that is left out is placed one past the end.
    """
    n = len(keys)
    kept, n_kept, differences = np.empty(n, np.bool_), 0, np.uint64(0)
    for i in range(n):
        kept[i] = (groups[i] >= 0) & ((not usable_only) | ((seen[i] > 0) & (seen[i] < ABSURD)))
        n_kept += kept[i]
        differences |= keys[i] ^ keys[0]
    one_run = n_kept == n > 0 and differences == 0
    run, first, size = _number_runs(keys[: 1 if one_run else n], kept)
    if one_run:
        size[0] = n

    slot = np.zeros(n_groups + 1, np.int64)
    for r in range(len(first)):
        slot[groups[first[r]] + 1] += 1
    for g in range(n_groups):
        slot[g + 1] += slot[g]
    starts = np.zeros(len(first) + 1, np.int64)
    run_group, run_observed = np.empty(len(first), np.int64), np.empty(len(first), np.int64)
    cursor = np.empty(len(first), np.int64)
    for r in range(len(first)):
        g = groups[first[r]]
        at = cursor[r] = slot[g]
        slot[g] += 1
        starts[at + 1], run_group[at], run_observed[at] = size[r], g, seen[first[r]] % ABSURD
    for r in range(len(first)):
        starts[r + 1] += starts[r]
    for r in range(len(first)):
        cursor[r] = starts[cursor[r]]

    places = np.empty(0 if one_run else n, np.uint32)
    for i in range(len(places)):
        places[i] = n_kept
        if run[i] >= 0:
            places[i] = cursor[np.uint64(run[i])]
            cursor[np.uint64(run[i])] += 1
    return places, starts, run_group, run_observed


@compiled
def place(column: Array, places: Array, out: Array) -> None:
    """Write a column to its `places`, or in order if there are none, clipping as it goes.

    Reading in order and writing to a few moving fronts is kinder to the cache than gathering.
    """
    if len(places) == 0:
        copy_clipped(column, out)
    for i in range(len(places)):
        if places[i] < len(out):
            out[places[i]] = _clipped(column[i])


@kernel
def origins(places: Array, n_kept: int) -> Array:
    """The row that each place was filled from."""
    rows = np.empty(n_kept + 1, np.int64)
    for i in range(len(places)):
        rows[places[i]] = i
    if len(places) == 0:
        for i in range(n_kept):
            rows[i] = i
    return rows[:n_kept]


@kernel
def tally(starts: Array, rows: Array, inside: Array) -> Array:
    """Per run, the number of rows `inside` and a checksum of which rows they are."""
    out = np.zeros((2, len(starts) - 1))
    for r in range(len(starts) - 1):
        count, checksum = 0, 0
        for i in range(np.uint64(starts[r]), np.uint64(starts[r + 1])):
            count += inside[i]
            checksum += np.int64(_mix(np.uint64(rows[i])) >> np.uint64(44)) * inside[i]
        out[0, r], out[1, r] = count, checksum
    return out
