"""Which rules each record fails. It needs no model."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dask_outliers.data.dtypes import check_free
from dask_outliers.data.moments import BLOCK_ROWS
from dask_outliers.engine.maps import RowMap
from dask_outliers.engine.partitions import Frame, schema
from dask_outliers.fitting.fit import warn
from dask_outliers.numerics.arrays import Array
from dask_outliers.rules.checking import Checks, unchecked
from dask_outliers.rules.collection import RuleSource, as_rules


def failed_names(names: list[str], failed: Array) -> Any:
    """For (rules, n) failures, each record's names as one text."""
    rows = np.flatnonzero(failed.any(axis=0))
    packed = np.ascontiguousarray(np.packbits(failed[:, rows], axis=0).T)
    _, first, codes = np.unique(
        packed.view(f"V{max(packed.shape[1], 1)}"), return_index=True, return_inverse=True
    )
    texts = [", ".join(names[k] for k in np.flatnonzero(failed[:, row])) for row in rows[first]]
    places = np.zeros(failed.shape[1], np.intp)
    places[rows] = codes.ravel() + 1
    return pd.array(["", *texts], dtype="string").take(places)


def _columns(checks: Checks, prefix: str, frame: pd.DataFrame, _: int) -> dict[Hashable, Any]:
    failed = checks.truths(checks.table(frame), len(frame)) < 0
    return {
        f"{prefix}n_failed": failed.sum(axis=0, dtype=np.int64),
        f"{prefix}failed": failed_names(checks.names, failed),
    }


def check(frame: Frame, source: RuleSource, prefix: str) -> Frame:
    rules = as_rules(source)
    known = schema(frame)
    checks = Checks.verified(rules, known)
    check_free(known, [f"{prefix}n_failed", f"{prefix}failed"])
    warn(tuple(unchecked(rules)))
    return RowMap(partial(_columns, checks, prefix), BLOCK_ROWS).over(frame)
