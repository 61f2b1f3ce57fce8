"""Kernels that scan cells and sort rows into runs of one group and one missingness pattern."""

from __future__ import annotations

import numpy as np

from dask_outliers.numerics.arrays import HUGE, Array
from dask_outliers.numerics.kernels.jit import compiled, kernel

OBSERVED, TOO_LARGE = 1, 2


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
def copy_clipped(column: Array, out: Array) -> None:
    """Copy a column, pulling infinite and absurd values in to HUGE."""
    for i in range(len(column)):
        value = column[i]
        value = HUGE if value > HUGE else value
        out[i] = -HUGE if value < -HUGE else value


@compiled
def _pattern_keys(values: Array, groups: Array) -> Array:
    """Hash each row's group and missing cells to 64 bits."""
    keys = np.empty(len(groups), np.uint64)
    for i in range(len(groups)):
        keys[i] = np.uint64(groups[i]) * np.uint64(0xD1342543DE82EF95)
    for j in range(len(values)):
        salt = _mix(np.uint64(j))
        for i in range(len(groups)):
            keys[i] += salt if np.isnan(values[j, i]) else np.uint64(0)
    return keys


@compiled
def _number_runs(keys: Array, groups: Array) -> tuple[Array, Array, Array]:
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
            if groups[i] >= 0:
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
    values: Array, groups: Array, n_groups: int, n_covariates: int
) -> tuple[Array, Array, Array, Array]:
    """The stable order that puts rows in runs; and each run's start, group and observed count."""
    keys = _pattern_keys(values, groups)
    differences = np.uint64(0)
    for i in range(len(keys)):
        differences |= keys[i] ^ keys[0]
    one_run = len(keys) > 0 and differences == 0 and groups[0] >= 0
    scanned = 1 if one_run else len(keys)
    run, first, size = _number_runs(keys[:scanned], groups[:scanned])
    if one_run:
        size[0] = len(keys)

    place = np.zeros(n_groups + 1, np.int64)
    for r in range(len(first)):
        place[groups[first[r]] + 1] += 1
    for g in range(n_groups):
        place[g + 1] += place[g]
    starts = np.zeros(len(first) + 1, np.int64)
    run_group, run_observed = np.empty(len(first), np.int64), np.zeros(len(first), np.int64)
    cursor = np.empty(len(first), np.int64)
    for r in range(len(first)):
        g = groups[first[r]]
        cursor[r] = place[g]
        place[g] += 1
        starts[cursor[r] + 1], run_group[cursor[r]] = size[r], g
    for j in range(n_covariates, len(values)):
        for r in range(len(first)):
            run_observed[cursor[r]] += not np.isnan(values[j, first[r]])
    for r in range(len(first)):
        starts[r + 1] += starts[r]
    for r in range(len(first)):
        cursor[r] = starts[cursor[r]]

    order = np.empty(starts[-1], np.int64)
    if one_run:
        for i in range(len(order)):
            order[i] = i
    else:
        for i in range(len(run)):
            if run[i] >= 0:
                order[np.uint64(cursor[np.uint64(run[i])])] = i
                cursor[np.uint64(run[i])] += 1
    return order, starts, run_group, run_observed


@compiled
def permute(values: Array, order: Array) -> None:
    """Reorder the rows in place, one variable at a time so that the work stays in cache."""
    spare = np.empty(values.shape[1])
    for j in range(len(values)):
        for i in range(len(spare)):
            spare[i] = values[j, i]
        for i in range(len(order)):
            values[j, i] = spare[np.uint64(order[i])]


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
