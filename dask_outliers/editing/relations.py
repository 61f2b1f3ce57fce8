"""Edits and imputation that keep a model's exact relations."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dask_outliers.data.dtypes import check_free, representable, to_floats, with_values
from dask_outliers.data.relations import Amounts, breaches, deduce
from dask_outliers.editing.breaches import Mended, mend, out_of_range
from dask_outliers.editing.edits import AMBIGUOUS, by_position, edit_columns, under_records
from dask_outliers.editing.imputation import Imputer
from dask_outliers.editing.scores import is_outlier
from dask_outliers.editing.treatment import (
    EDITED,
    IMPUTED,
    NOT_APPLICABLE,
    STATUS,
    UNFILLED,
    WINSORIZED,
    status_names,
)
from dask_outliers.editing.values import Range, ranges
from dask_outliers.engine.maps import RowFunction, RowMap
from dask_outliers.engine.partitions import Frame, schema
from dask_outliers.models.related import RelatedModel
from dask_outliers.numerics.arrays import Array

INNER = "\0"  # a prefix that none of the user's columns has


class Treated(NamedTuple):
    """Some rows as they came and as they leave, and the frame that the inner model saw."""

    amounts: Amounts
    values: Array
    status: Array
    mended: Mended
    reduced: pd.DataFrame
    donor: Any = None


@dataclass(frozen=True)
class WithinRelations:
    """Deduces and mends, lets `filler` treat the inner model's variables, and balances the row.

    `filler` is any row function that returns those variables and their status columns, with the
    prefix `INNER`, and perhaps `donor`. It is None if there is no inner model.
    """

    model: RelatedModel
    limits: list[Range]
    filler: RowFunction | None
    outliers: str
    fills: bool = True
    prefix: str = ""

    def _rounded(self, values: Array, cells: Array) -> None:
        for j, limit in enumerate(self.limits):
            low = max(limit.low, limit.transform.floor)
            values[j, cells[j]] = representable(values[j, cells[j]], limit.dtype, low, limit.high)

    def _deduced(self, frame: pd.DataFrame, amounts: Amounts, mended: Mended) -> Array:
        """The rows with their deductions, except those that only pass an error on.

        If the observed parts then pass, the error is in the dependent variable, which is blamed.
        """
        model, (_, missing, outside) = self.model, amounts
        values = deduce(model.exact, mended.values, missing | (mended.rank > 0))
        deduced = missing & ~np.isnan(values)
        if self.outliers == "keep" or not model.inner:
            return values
        rows = np.flatnonzero(deduced[model.kept].any(axis=0))
        some, inner = frame.take(rows), model.inner

        def flagged(cells: Array) -> Array:
            reduced = model.reduced(some, cells[:, rows], outside[:, rows])
            return is_outlier(inner, inner.judge(reduced))

        doubtful = model.shortfall(values[:, rows], deduced[:, rows]) > 0
        if self.outliers != "winsorize":
            doubtful |= flagged(values)
        passes = rows[doubtful & ~flagged(mended.values)]
        values[:, rows[doubtful]] = mended.values[:, rows[doubtful]]
        for relation in model.exact:
            j, members = relation.dependent, relation.equation.members
            at = passes[deduced[np.ix_(members, passes)].any(axis=0) & ~missing[j, passes]]
            values[j, at], mended.rank[j, at] = np.nan, mended.rank[:, at].max(axis=0) + 1
        return values

    def _share_out(self, values: Array, free: Array) -> None:
        """Move the `free` cells in proportion to their size, until the relations hold."""
        equations = [relation.equation for relation in self.model.exact]
        gaps = np.array([equation.residual(values) for equation in equations]).T
        weights = np.array([equation.weights for equation in equations])
        rows = np.flatnonzero(
            (np.abs(gaps) > 0).any(axis=1) & free[weights.any(axis=0)].any(axis=0)
        )
        own, open_, gaps = values[:, rows], free[:, rows], gaps[rows]
        size = np.where(open_, np.abs(own) + 1e-100, 0).T / np.maximum(
            np.abs(weights).max(0), 1e-100
        )
        system = weights * ~np.isnan(gaps)[:, :, None]
        moves = system * size[:, None]
        norm = np.sqrt((moves * system).sum(axis=2, keepdims=True))
        norm[norm == 0] = 1
        system, moves = system / norm, moves / norm
        inverse = np.linalg.pinv(moves @ system.transpose(0, 2, 1), 1e-12, hermitian=True)
        own -= (moves * (inverse @ (np.nan_to_num(gaps)[:, :, None] / norm))).sum(axis=1).T
        self._rounded(own, open_)
        for relation in sorted(self.model.exact, key=lambda r: -len(r.equation.members)):
            members = relation.equation.members  # the largest free cell takes the rounding
            at = np.flatnonzero(open_[members].any(0) & ~np.isnan(own[members]).any(0))
            last = np.zeros_like(open_)
            last[members[np.where(open_, np.abs(own), -1)[members].argmax(axis=0)][at], at] = True
            own = deduce([relation], np.where(last, np.nan, own), last)
            open_[members[:, None], at] = False
        values[:, rows] = own

    def _balanced(self, values: Array, free: Array, missing: Array, outside: Array) -> Array:
        """Make the relations hold: by the `free` cells if they can, else by dependent ones."""
        model, dependent = self.model, np.zeros(values.shape, bool)
        dependent[[relation.dependent for relation in model.exact]] = True
        predicted = deduce(model.exact, values, missing)
        values, free = (
            predicted.copy(),
            (free | (missing & np.isnan(values))) & ~np.isnan(predicted),
        )
        self._share_out(values, free)
        failed = (out_of_range(model, self.limits, values) & free).any(axis=0)
        if self.outliers == "keep":
            return values
        values[:, failed] = predicted[:, failed]
        for _ in model.exact:
            broken = breaches(model.exact, values, outside) > 0
            if not broken.any():
                break
            stale = np.zeros(values.shape, bool)
            stale[[relation.dependent for relation in model.exact]] = broken
            stale |= dependent & broken.any(axis=0) & free
            values = _recomputed(model, values, stale)
        return values

    def _prepared(self, frame: pd.DataFrame) -> tuple[Amounts, Mended, Array, Array]:
        """The rows as given, their mending, the values that stand, and the cells that are open."""
        model, p = self.model, len(self.limits)
        given, missing, outside = amounts = Amounts.of(frame, model.layout.roles)
        mended = mend(model, frame, self.limits, amounts)
        values = self._deduced(frame, amounts, mended)
        opened = missing | (mended.rank > 0)
        if self.outliers == "replace":
            whole = is_outlier(model, model.judge_amounts(frame, amounts))
            opened[:p, whole] = ~outside[:p, whole]
            values[:, whole] = np.where(opened, np.nan, given)[:, whole]
        return amounts, mended, values, opened

    def reduced(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The frame that `filler` sees."""
        amounts, _, values, _ = self._prepared(frame)
        return self.model.reduced(frame, values, amounts.outside)

    def treat(self, frame: pd.DataFrame, offset: int) -> Treated:
        model, p = self.model, len(self.limits)
        amounts, mended, values, opened = self._prepared(frame)
        (given, missing, outside), donor = amounts, None
        reduced, free = model.reduced(frame, values, outside), np.zeros_like(missing)
        moved = np.zeros(len(frame), bool)
        if self.filler:
            filled = self.filler(reduced, offset)
            donor = filled.get(f"{INNER}donor")
            for j in model.kept:
                codes = filled[f"{INNER}{model.columns[j]}_status"].codes
                new = np.isin(codes, (IMPUTED, EDITED, WINSORIZED))
                values[j, new] = to_floats(pd.Series(filled[model.columns[j]]))[new]
                free[j] = codes == IMPUTED
                moved |= codes == WINSORIZED
        if model.exact:
            values = self._balanced(values, free, opened, outside)
        if self.outliers == "keep":
            values = np.where(missing, values, given)
        if not self.fills:
            values[missing] = np.nan
        new = ~np.isnan(values) & (values != given)
        refused = new & out_of_range(model, self.limits, values)
        values[refused], new = given[refused], new & ~refused
        self._rounded(values, new)
        changed = np.where(moved & (mended.rank == 0), WINSORIZED, EDITED)
        edited = (new & (values != given)) | (opened & ~refused & (self.outliers == "replace"))
        status = np.select(
            [missing & new, missing, edited, outside], [IMPUTED, UNFILLED, changed, NOT_APPLICABLE]
        )
        return Treated(amounts, values[:p], status[:p].astype(np.int8), mended, reduced, donor)

    def __call__(self, frame: pd.DataFrame, offset: int) -> dict[Hashable, Any]:
        _, values, status, *_, donor = self.treat(frame, offset)
        columns: dict[Hashable, Any] = {}
        for name, new, codes in zip(self.model.columns, values, status, strict=True):
            rows = np.flatnonzero(np.isin(codes, (IMPUTED, EDITED, WINSORIZED)))
            columns[name] = with_values(frame[name], rows, new[rows])
        for name, codes in zip(status_names(self.model, self.prefix), status, strict=True):
            columns[name] = pd.Categorical.from_codes(codes, dtype=STATUS, validate=False)
        return columns if donor is None else columns | {f"{self.prefix}donor": donor}


def _recomputed(model: RelatedModel, values: Array, stale: Array) -> Array:
    """The values with `stale` cells deduced afresh, each from its own relation where it can be."""
    new = np.where(stale, np.nan, values)
    for relation in model.exact:
        new = deduce([relation], new, stale & (np.arange(len(new)) == relation.dependent)[:, None])
    new = deduce(model.exact, new, stale)
    return np.where(np.isnan(new), values, new)


def _on_inner(model: RelatedModel, limits: list[Range], function: Callable[..., Any]) -> Any:
    """A row function of the inner model and its limits, if there is such a model."""
    return model.inner and function(model.inner, [limits[j] for j in model.kept])


def editor(model: Any, limits: list[Range]) -> Any:
    """The row function of `impute(model, outliers="edit")`, with the prefix `INNER`."""
    imputer = partial(Imputer, method="mean", outliers="edit", seed=0, prefix=INNER)
    if not isinstance(model, RelatedModel):
        return imputer(model, limits)
    return WithinRelations(model, limits, _on_inner(model, limits, imputer), "edit", prefix=INNER)


def impute(
    frame: Frame,
    model: RelatedModel,
    *,
    method: str | None,
    outliers: str,
    bounds: Any,
    seed: int,
    prefix: str,
    factors: Any = None,
) -> Frame:
    """`imputation.impute` within the relations."""
    known, roles = schema(frame), model.layout.roles
    roles.check(known, with_id=method == "draw")
    check_free(known, status_names(model, prefix))
    limits = ranges(roles, known, bounds, factors)
    imputer = partial(Imputer, method=method, outliers=outliers, seed=seed, prefix=INNER)
    filler = _on_inner(model, limits, imputer)
    work = WithinRelations(model, limits, filler, outliers, method is not None, prefix)
    positions = method == "draw" and roles.id is None
    return RowMap(work, model.layout.block_rows).over(frame, positions=positions)


def _reasons(model: RelatedModel, treated: Treated, variable: Array, row: Array) -> list[str]:
    """Each cell's relation: one that its row breaks, or else one that makes it follow an edit."""
    values, missing, outside = treated.amounts
    broken = breaches(model.exact, deduce(model.exact, values, missing), outside)[:, row] > 0
    member = np.array([r.equation.weights != 0 for r in model.exact]).reshape(-1, len(values))
    fit = member[:, variable] * (1 + broken)
    verbs = ("follows from", "leaves an unlikely part in", "breaks")
    words = [f"{verb} {text}" for text in model.relations for verb in verbs]
    if not len(fit):
        return [""] * len(row)
    verb = np.where(fit.max(axis=0) > 1, 2, treated.mended.rank[variable, row] > 0)
    return np.array(words, object)[len(verbs) * fit.argmax(axis=0) + verb].tolist()


def edit_table(
    model: RelatedModel, limits: list[Range], prefix: str, frame: pd.DataFrame, _: int
) -> dict[Hashable, Any]:
    """The cells that `impute` would edit: exact repairs, the inner model's, and what follows."""
    before = model.judge(frame)
    flagged, names = np.flatnonzero(is_outlier(model, before)), model.columns
    some = frame.take(flagged).reset_index(drop=True)
    treated = editor(model, limits).treat(some, 0)
    place, own = np.full(treated.status.shape, -1), {}
    if tabulate := _on_inner(model, limits, partial(partial, edit_columns)):
        own = tabulate(INNER, treated.reduced, 0)
        position = pd.Index(names, dtype=object, tupleize_cols=False).get_indexer
        cells = position(own[INNER + "variable"].astype(object)), own[None].to_numpy()
        place[cells] = np.arange(len(own[None]))

    def inner(name: str, default: Any, dtype: Any = float) -> Array:
        listed = np.asarray(own.get(INNER + name, []), dtype)
        return np.where(at >= 0, np.append(listed, np.zeros(1, dtype))[at], default)

    variable, row = np.nonzero(treated.status == EDITED)
    at, blamed = place[variable, row], treated.mended.rank[variable, row]
    turn = np.where(blamed > 0, blamed, len(names) + inner("rank", 2 * len(names)))
    order = np.lexsort((turn, row))
    variable, row, at, blamed = variable[order], row[order], at[order], blamed[order]
    suggested, rows = treated.values[variable, row], flagged[row]
    rival = np.where((blamed == 1) & (at < 0), treated.mended.rival[row], -1)
    reason = np.array(_reasons(model, treated, variable, row), object)
    doubts = np.array([*(f"; {AMBIGUOUS.format(name)}" for name in names), ""], object)
    alternative = by_position(names, rival)
    table = {
        "variable": by_position(names, variable),
        "value": np.array([to_floats(some[name]) for name in names])[variable, row],
        "suggested": suggested,
        "lower": np.minimum(inner("lower", suggested), suggested),
        "upper": np.maximum(inner("upper", suggested), suggested),
        "rank": np.arange(len(row)) - np.searchsorted(row, row) + 1,
        "reason": pd.array(inner("reason", reason + doubts[rival], object), dtype="string"),
        "alternative": pd.array(
            inner("alternative", np.asarray(alternative, object), object), dtype=alternative.dtype
        ),
    }
    edited = treated.amounts.values.copy()
    edited[variable, row] = suggested
    after = model.judge_amounts(some, treated.amounts._replace(values=edited))
    for suffix, judged, index in (("", before, rows), ("_after", after, row)):
        for name in ("distance2", "p_value"):
            table[name + suffix] = judged[name][index] if name in judged else suggested * np.nan
    if INNER + "posterior" in own:
        table["posterior"] = inner("posterior", np.nan)
    return under_records(table, frame, rows, model.layout.roles.id, prefix)


def suggest_edits(
    frame: Frame, model: RelatedModel, bounds: Any, prefix: str, factors: Any = None
) -> Frame:
    """`edits.suggest_edits` within the relations."""
    known, roles = schema(frame), model.layout.roles
    roles.check(known, with_id=True)
    table = partial(edit_table, model, ranges(roles, known, bounds, factors), prefix)
    return RowMap(table, model.layout.block_rows, table=True).over(frame)
