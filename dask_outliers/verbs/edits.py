"""The table of suggested edits: one row for each cell that `outliers="edit"` would change."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from dask_outliers.data.dtypes import check_free
from dask_outliers.data.labels import plain
from dask_outliers.editing import statuses
from dask_outliers.editing.examination import Columns, Examination, Examiner
from dask_outliers.editing.standing import Standing
from dask_outliers.engine.maps import RowMap
from dask_outliers.engine.partitions import Frame, schema
from dask_outliers.model.detectors.base import Scores
from dask_outliers.model.model import Model
from dask_outliers.model.verdict import Verdict
from dask_outliers.numerics import slips
from dask_outliers.numerics.arrays import Array, hidden
from dask_outliers.verbs import reasons

COVERAGE = 0.95  # the level that readers assume
_LAST = 1 << 20  # a rank beyond that of any cell


def by_position(names: list[Any], codes: Array) -> Any:
    """Names by position, with -1 for none; as text if they all are."""
    dtype = "string" if all(isinstance(name, str) for name in names) else object
    return pd.array(names, dtype=dtype).take(codes, allow_fill=True)


def _from_detector(standing: Standing, edited: Array) -> dict[str, Array]:
    """For the cells that the detector suspects, as arrays shaped like `edited`; else blanks."""
    model = standing.model
    suspects = standing.suspects
    modelled = np.array([*model.layout.modelled, -1])
    values = standing.cells.values[:, suspects.rows]
    groups = standing.cells.groups[suspects.rows]
    j, at = np.nonzero(suspects.rank)
    rival = np.where(suspects.rank[j, at] == 1, modelled[suspects.rival[at]], -1)
    other = np.where(suspects.kind[j, at] == slips.SWAP, modelled[suspects.partner[j, at]], rival)
    found = {"rank": suspects.rank[j, at], "rival": rival}
    found["reason"] = reasons.of_slips(
        model.columns, suspects.kind[j, at], suspects.factor[j, at], other
    )
    if model.detector.weighs_cells:
        leads = standing.leads(suspects.rows)
        found["posterior"] = model.detector.cell_posteriors(model, values, groups, leads)[j, at]
    repaired = ~np.isnan(suspects.exact)
    found["lower"] = found["upper"] = np.empty(0)
    if len(at) and model.predictor:
        levels = ((1 - COVERAGE) / 2, (1 + COVERAGE) / 2)
        ends = partial(model.predictor.quantiles, limits=standing.modelled_limits, levels=levels)
        of_repairs = ends(hidden(values, suspects.rank > 0), groups, repaired)
        of_others = ends(suspects.repaired, groups, (suspects.rank > 0) & ~repaired)
        found["lower"], found["upper"] = np.where(repaired, of_repairs, of_others)[:, j, at]
    blanks = {"rank": 0, "rival": -1, "reason": None}
    whole = {name: np.full(edited.shape, blanks.get(name, np.nan)) for name in found}
    for name, array in whole.items():
        array[modelled[j], suspects.rows[at]] = found[name]
    return whole


def _open_ranges(standing: Standing, found: dict[str, Array]) -> None:
    """Add the ranges of the cells that the rules blame, but leave open."""
    model = standing.model
    modelled = model.layout.modelled
    opened = (standing.blamed > 0) & np.isnan(standing.cells.amounts) & ~standing.blanked
    if model.predictor and (rows := np.flatnonzero(opened[modelled].any(axis=0))).size:
        cells = standing.cells.take(rows)
        wanted = opened[modelled][:, rows]
        reach = float(special.ndtri((1 + COVERAGE) / 2))
        ends = model.predictor.guesses(
            cells.values, cells.groups, wanted, standing.modelled_limits, (-reach, reach)
        )
        j, at = np.nonzero(wanted)
        for name, own in zip(("lower", "upper"), ends, strict=True):
            found[name][np.array(modelled)[j], rows[at]] = own[j, at]


def _before_and_after(exam: Examination) -> tuple[Scores, Scores]:
    """Of the flagged rows. Under rules a row is scored as edited: its cells move together."""
    model = exam.model
    detector = model.detector
    standing, treated = exam.edited
    cells = standing.reported
    if not (model.ruleset or model.ruleset.given):
        before = detector.distances(model, cells.values, cells.groups, standing.detected)
        repaired = (standing.suspects.repaired, cells.groups)
        return before, detector.distances(model, *repaired, detector.measured(model, *repaired))
    amounts = cells.amounts.copy()
    np.copyto(amounts[: len(treated.new)], treated.new, where=treated.status == statuses.EDITED)
    after = Verdict(model, model.layout.revised(cells, amounts)).deduced
    flagged = exam.deduced.take(np.flatnonzero(exam.flagged))
    one, other = (detector.measured(model, own.values, own.groups) for own in (flagged, after))
    return one, other


def _labels(
    exam: Examination, rows: Array, variable: Array, edits: dict[str, Any]
) -> dict[str, Any]:
    """For a model with text or categories: their labels, in columns apart from the numbers."""
    variables = exam.model.layout.roles.variables
    if all(each.labels is None for each in variables):
        return {}
    labels = np.full((2, len(rows)), None)
    for j, each in enumerate(variables):
        if each.labels is not None and len(at := np.flatnonzero(variable == j)):
            labels[0, at] = [str(plain(x)) for x in exam.frame[each.name].take(rows[at])]
            labels[1, at] = [str(each.label(x)) if x == x else None for x in edits["suggested"][at]]
    blank = np.where(pd.isna(labels[0]), 0, np.nan)
    found = {name: edits[name] + blank for name in ("value", "suggested", "lower", "upper")}
    names = ("label", "suggested_label")
    return found | {n: pd.array(x, dtype="string") for n, x in zip(names, labels, strict=True)}


def table(exam: Examination) -> tuple[Array, dict[str, Any]]:
    """Each edit's row in the block, and the columns of the edits."""
    names = exam.model.columns
    standing, treated = exam.edited
    edited = treated.status == statuses.EDITED
    found = _from_detector(standing, edited)
    _open_ranges(standing, found)
    blamed = standing.blamed[: len(names)].astype(np.int64)
    turn = np.where(blamed > 0, blamed, len(names) + np.where(found["rank"], found["rank"], _LAST))
    variable, row = np.nonzero(edited)
    order = np.lexsort((turn[variable, row], row))
    variable, row = cell = variable[order], row[order]
    rows = np.flatnonzero(exam.flagged)[row]
    found = {name: array[cell] for name, array in found.items()}
    # A cell that gives way to a decided one may look odd for it, which is not its reason.
    yields = (blamed[cell] > 0) & standing.reported.decided[:, row].any(axis=0)
    if (ruled := (found["rank"] == 0) | yields).any():
        rival = np.where(blamed[cell] == 1, standing.rival[row], -1)
        evidence = (exam.breaches[:, exam.flagged] > 0, exam.truths[:, exam.flagged])
        found["rival"][ruled] = rival[ruled]
        found["reason"][ruled] = reasons.of_rules(standing, treated.new, *evidence, cell, rival)[
            ruled
        ]
    variables = exam.model.layout.roles.variables
    reported = np.array([each.floats(exam.frame[each.name].take(rows)) for each in variables])
    suggested = treated.new[cell]
    edits = {
        "variable": by_position(names, variable),
        "value": reported[variable, np.arange(len(rows))],
        "suggested": suggested,
        "lower": np.fmin(found["lower"], suggested),
        "upper": np.fmax(found["upper"], suggested),
        "rank": np.arange(len(row)) - np.searchsorted(row, row) + 1,
        "reason": pd.array(found["reason"], dtype="string"),
        "alternative": by_position(names, found["rival"]),
    }
    edits |= _labels(exam, rows, variable, edits)
    for suffix, scores in zip(("", "_after"), _before_and_after(exam), strict=True):
        for name in ("distance2", "p_value"):
            edits[name + suffix] = scores[name][row] if name in scores else suggested * np.nan
    return rows, edits | {name: found[name] for name in found.keys() & {"posterior"}}


def columns(exam: Examination, *, prefix: str) -> Columns:
    """`table`, after the index, the id and the period of the records."""
    rows, edits = table(exam)
    found: Columns = {None: exam.frame.index.take(rows)}
    for name in exam.model.layout.roles.identity:
        check_free(pd.DataFrame(columns=[name]), [prefix + own for own in edits])
        found[name] = exam.frame[name].array.take(rows)
    return found | {prefix + own: values for own, values in edits.items()}


def suggest_edits(frame: Frame, model: Model, bounds: Any, factors: Any, prefix: str) -> Frame:
    roles = model.layout.roles
    roles.check(schema(frame), with_id=True)
    limits = model.ranges(schema(frame), bounds, factors)
    examiner = Examiner(model, partial(columns, prefix=prefix), limits)
    return RowMap(examiner, model.layout.block_rows, table=True).over(frame)
