"""The table of suggested edits: one row for each suspect cell."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dask_outliers.data.dtypes import check_free, to_floats
from dask_outliers.editing import slips
from dask_outliers.editing.reasons import Explained, explain
from dask_outliers.editing.suspects import find_suspects
from dask_outliers.editing.values import Range, ranges
from dask_outliers.engine.maps import RowMap
from dask_outliers.engine.partitions import Frame, schema
from dask_outliers.models.cellwise import CellwiseModel
from dask_outliers.models.gaussian import GaussianModel
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.gaussian import predict

COVERAGE = 0.95
FAR, AMBIGUOUS = "far from its prediction", "ambiguous: {!r} explains the record about as well"


def by_position(names: list[Any], codes: Array) -> Any:
    """Names by position, with -1 for none; as text if they all are."""
    dtype = "string" if all(isinstance(name, str) for name in names) else object
    return pd.array(names, dtype=dtype).take(codes, allow_fill=True)


def _reason(names: list[Any], kind: int, factor: float, other: int) -> str:
    size = f"{max(factor, 1 / factor):.7g}"
    wrong = f"{size} times too {'small' if factor > 1 else 'large'}"
    if kind == slips.SWAP:
        return f"swapped with {names[other]!r}"
    return {
        slips.PLAIN: FAR if other < 0 else AMBIGUOUS.format(names[other]),
        slips.POWER: f"power of ten: {wrong}",
        slips.UNIT: f"unit factor: {wrong}",
        slips.SIGN: "sign",
        slips.TRANSPOSED: "transposed digits",
    }[kind]


def _reasons(names: list[Any], found: Explained, cell: tuple[Array, Array], rival: Array) -> Any:
    kind = found.kind[cell]
    other = np.where(kind == slips.SWAP, found.partner[cell], rival)
    cases, codes = np.unique([kind, found.factor[cell], other], axis=1, return_inverse=True)
    return by_position([_reason(names, int(a), b, int(c)) for a, b, c in cases.T], codes.ravel())


def edit_columns(
    model: GaussianModel, limits: list[Range], prefix: str, frame: pd.DataFrame, _: int
) -> dict[Hashable, Any]:
    cells, k, names = model.cells(frame), model.estimate.n_covariates, model.columns
    found = explain(model, frame, limits, find_suspects(model, cells))
    suspects, groups = found.suspects, found.suspects.groups
    center, variance = np.where(
        np.isnan(found.repaired),
        predict(found.repaired, groups, model.estimate),
        predict(suspects.trusted, groups, model.estimate),
    )
    after = model.assess(found.repaired, groups)

    variable, record = np.nonzero(suspects.rank)
    order = np.lexsort((suspects.rank[variable, record], record))
    variable, record = variable[order], record[order]
    rank, rows = suspects.rank[variable, record], suspects.rows[record]
    value, suggested, lower, upper = np.empty((4, len(rows)))
    for j in np.unique(variable):
        own, limit = variable == j, limits[j]
        normal = center[k + j, record[own]], variance[k + j, record[own]]
        value[own] = to_floats(frame[names[j]].take(rows[own]))
        low, middle, high = (
            limit.transform.invert(limit.quantile(level, *normal))
            for level in ((1 - COVERAGE) / 2, 0.5, (1 + COVERAGE) / 2)
        )
        exact = found.exact[j, record[own]]
        suggested[own] = np.where(np.isnan(exact), limit.writable(middle), exact)
        lower[own], upper[own] = np.minimum(low, suggested[own]), np.maximum(high, suggested[own])

    rival = np.where(rank == 1, suspects.rival[record], -1)
    table = {
        "variable": by_position(names, variable),
        "value": value,
        "suggested": suggested,
        "lower": lower,
        "upper": upper,
        "rank": rank,
        "reason": _reasons(names, found, (variable, record), rival),
        "alternative": by_position(names, rival),
        "distance2": suspects.judged["distance2"][record],
        "p_value": suspects.judged["p_value"][record],
        "distance2_after": after["distance2"][record],
        "p_value_after": after["p_value"][record],
    }
    if isinstance(model, CellwiseModel):
        table["posterior"] = model.cell_posteriors(suspects.values, groups)[variable, record]
    return under_records(table, frame, rows, model.layout.roles.id, prefix)


def under_records(
    table: dict[str, Any], frame: pd.DataFrame, rows: Array, id_name: Hashable | None, prefix: str
) -> dict[Hashable, Any]:
    """The columns of some edits, after the index and id of the `rows` that they belong to."""
    columns: dict[Hashable, Any] = {None: frame.index.take(rows)}
    if id_name is not None:
        check_free(pd.DataFrame(columns=[id_name]), [prefix + name for name in table])
        columns[id_name] = frame[id_name].array.take(rows)
    return columns | {prefix + name: values for name, values in table.items()}


def suggest_edits(
    frame: Frame, model: GaussianModel, bounds: Any, prefix: str, factors: Any = None
) -> Frame:
    known, roles = schema(frame), model.layout.roles
    roles.check(known, with_id=True)
    table = partial(edit_columns, model, ranges(roles, known, bounds, factors), prefix)
    return RowMap(table, model.layout.block_rows, table=True).over(frame)
