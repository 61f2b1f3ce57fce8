"""A model's flags against known errors: the rates of Chambers, Hentges and Zhao (2004, 3.3)."""

from __future__ import annotations

import uuid
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from dask_outliers.data.dtypes import (
    holds_numbers,
    matches,
    representable,
    to_floats,
)
from dask_outliers.data.labels import factorize
from dask_outliers.data.roles import Variable, check_present
from dask_outliers.editing.examination import Examination
from dask_outliers.engine.maps import reduce_rows
from dask_outliers.engine.partitions import Frame, Job, schema
from dask_outliers.errors import DataError, nearest
from dask_outliers.imports import xr
from dask_outliers.model.model import Model
from dask_outliers.model.verdict import is_judged
from dask_outliers.numerics.arrays import Array, ordinals, ratio

#: The most cells that a histogram of scores keeps: a few megabytes, whatever the file's size.
MAX_CELLS = 1 << 16


@dataclass(frozen=True, eq=False)
class _Histogram:
    """Counts by score, on the finest grid of floats that leaves `MAX_CELLS` occupied or fewer.

    A part never needs a coarser grid than the whole, so the order of merging has no effect.
    `low` and `high` are the extreme scores of each cell; `counts` has a row for each.
    """

    low: Array
    high: Array
    counts: Array
    shift: int

    @classmethod
    def of(cls, low: Array, high: Array, counts: Array, shift: int = 0) -> _Histogram:
        if len(low) == 0:
            return cls(low, high, counts, shift)
        order = np.argsort(low)
        keys = ordinals(low[order])
        changes = (keys[1:] ^ keys[:-1]).view(np.uint64)
        if len(changes) >= MAX_CELLS:
            shift = max(shift, int(np.partition(changes, -MAX_CELLS)[-MAX_CELLS]).bit_length())
        starts = np.append(0, np.flatnonzero(changes >> np.uint64(shift)) + 1)
        return cls(
            low[order[starts]],
            np.maximum.reduceat(high[order], starts),
            np.add.reduceat(counts[order], starts, dtype=np.int64),
            shift,
        )

    def merge(self, others: Sequence[_Histogram]) -> _Histogram:
        parts = [self, *others]
        return self.of(
            np.concatenate([part.low for part in parts]),
            np.concatenate([part.high for part in parts]),
            np.concatenate([part.counts for part in parts]),
            max(part.shift for part in parts),
        )

    def curve(self) -> tuple[Array, Array]:
        """A threshold below all cells, one in each gap and one at the top; the counts above."""
        below, above = self.high[:-1], self.low[1:]
        middle = below / 2 + above / 2
        gaps = np.where(middle < above, np.maximum(middle, below), below)
        thresholds = np.concatenate([np.nextafter(self.low[:1], -np.inf), gaps, self.high[-1:]])
        passed = np.cumsum(np.pad(self.counts, ((1, 0), (0, 0))), axis=0, dtype=np.int64)
        return thresholds, (passed[-1] - passed)[: len(thresholds)]


@dataclass(frozen=True)
class _Marks:
    """Truth as a column that marks the erroneous rows."""

    column: Hashable

    @property
    def columns(self) -> list[Hashable]:
        return [self.column]

    def read(self, frame: pd.DataFrame) -> tuple[Array, Array, Array]:
        """Which rows have a known truth, an error, and a significant error."""
        column = frame[self.column]
        known = column.notna().to_numpy()
        if holds_numbers(column) and not types.is_object_dtype(column.dtype):
            values = to_floats(column)
            known = ~np.isnan(values)
        else:
            values = np.zeros(len(column), bool if types.is_bool_dtype(column.dtype) else object)
            values[known] = column[known].to_numpy(values.dtype)
        wrong = values == 1
        if len(odd := values[known & ~wrong & (values != 0)]):
            raise DataError(
                f"truth= must mark each row True or False (or 1 or 0), but it holds "
                f"{odd[:1].tolist()[0]!r}. For true values, pass truth={{variable: column}}."
            )
        return known, wrong, np.zeros(len(column), bool)


def _same(one: pd.Series, other: Array) -> Array:
    """Equality at the precision of `one`, so that float32 rounding is not taken for an error."""
    values = to_floats(one)
    stored = representable(other, one.dtype) if types.is_float_dtype(one.dtype) else other
    return (values == other) | (values == stored)


def _numbers(variable: Variable, columns: tuple[pd.Series, ...]) -> list[Array]:
    """The columns as numbers. Labels get codes here, as the model has one for all that are new."""
    if variable.labels is None:
        return [to_floats(column) for column in columns]
    together = pd.concat([column.astype(object) for column in columns])
    codes = factorize(together.to_frame(0), [0])[0]
    return np.split(np.where(codes < 0, np.nan, codes), len(columns))


def _coded(variable: Variable, values: Array, column: pd.Series) -> Array:
    """The codes for no answer. Only a column of numbers can have any."""
    if not variable.missing_values:
        return np.zeros(len(values), bool)
    return matches(values, variable.missing_values, column.dtype)


@dataclass(frozen=True)
class _TrueValues:
    """Truth as the column of true values of each variable."""

    pairs: tuple[tuple[Variable, Hashable], ...]

    @property
    def columns(self) -> list[Hashable]:
        return [name for _, name in self.pairs]

    def read(self, frame: pd.DataFrame) -> tuple[Array, Array, Array]:
        """Which rows have a known truth, an error, and a significant error."""
        unknown, wrong, significant = np.zeros((3, len(frame)), bool)
        for variable, name in self.pairs:
            columns = frame[variable.name], frame[name]
            reported, true = _numbers(variable, columns)
            answered, checked = (
                ~np.isnan(values) & ~_coded(variable, values, column)
                for values, column in zip((reported, true), columns, strict=True)
            )
            differs = answered & checked & (reported != true)
            if variable.domain.kind != "category":  # a wrong label has no size
                differs &= ~_same(columns[0], true) & ~_same(columns[1], reported)
                with np.errstate(invalid="ignore", over="ignore"):
                    significant |= differs & (np.abs(reported - true) > np.abs(true))
            wrong |= differs
            unknown |= answered & ~checked
        return wrong | ~unknown, wrong, significant


def _attached(frame: Frame, marks: Any) -> tuple[pd.DataFrame, _Marks]:
    """A pandas frame with the marks as one more column."""
    if not isinstance(frame, pd.DataFrame) or hasattr(marks, "__dask_graph__"):
        raise DataError("with dask, truth= takes a column's name, not values. Add them as one.")
    if np.shape(marks) != (len(frame),):
        raise DataError(
            f"truth= has shape {np.shape(marks)}, but needs one mark for each of the frame's "
            f"{len(frame):,} rows. Or pass one column's name, or a mapping {{variable: column}}."
        )
    if isinstance(marks, pd.Series) and not marks.index.equals(frame.index):
        raise DataError(
            "truth= has another index than the frame. Reindex it, or pass truth.to_numpy() if "
            "its rows are in the frame's order."
        )
    name = f"truth-{uuid.uuid4().hex}"
    frame = frame.copy(deep=False)
    frame[name] = pd.Series(marks).array
    return frame, _Marks(name)


def _resolve(frame: Frame, model: Model, truth: Any) -> tuple[Frame, _Marks | _TrueValues]:
    known = schema(frame)
    roles = model.layout.roles
    roles.check(known)
    if not isinstance(truth, Mapping):
        if np.ndim(truth) or types.is_list_like(truth):
            return _attached(frame, truth)
        check_present(known, [truth])
        return frame, _Marks(truth)
    if not truth:
        raise DataError("truth= is empty. Map each variable to the column of its true values.")
    variables = {variable.name: variable for variable in roles.variables}
    for name, column in truth.items():
        if name not in variables:
            raise DataError(
                f"truth= names {name!r}, which the model does not check. {nearest(name, variables)}"
            )
        if types.is_list_like(column):
            raise DataError(f"truth= maps {name!r} to values. Add them as a column, and name it.")
        check_present(known, [column])
        variables[name].check(known[column])
    return frame, _TrueValues(tuple((variables[name], column) for name, column in truth.items()))


def _tally(
    frame: pd.DataFrame, model: Model, truth: _Marks | _TrueValues
) -> tuple[Array, Array, Array, _Histogram]:
    """(rows, errors, significant errors): in all, flagged and by score. And the rows set aside."""
    exam = Examination(model, frame)
    labels = np.column_stack(truth.read(frame))
    scores = exam.scores["outlier_score"]
    known = labels[:, 0]
    scored = is_judged(exam.scores)
    ranked = known & scored & (scores > -np.inf)
    return (
        labels.sum(axis=0),
        labels[exam.flagged].sum(axis=0),
        np.array([np.count_nonzero(~known), np.count_nonzero(known & ~scored)]),
        _Histogram.of(scores[ranked], scores[ranked], labels[ranked]),
    )


def _rates(flagged: Array, total: Array) -> dict[str, Array]:
    """The paper's figures from counts of flagged (rows, errors, significant errors)."""
    rows, found, significant = flagged.T
    _, n_errors, n_significant = np.where(total > 0, total, np.nan)
    return {
        "R1": found / n_errors,
        "R2": ratio(rows - found, rows),
        "score": ratio(np.square(found, dtype=float), rows) / n_errors,  # equal scores tie exactly
        "R_significant": significant / n_significant,
        "n_flagged": rows,
        "n_found": found,
        "n_significant_found": significant,
    }


def evaluate(frame: Frame, model: Model, truth: Any) -> xr.Dataset:
    """The rates at the model's threshold and over all thresholds, from one pass."""
    frame, truth = _resolve(frame, model, truth)
    columns = list(dict.fromkeys([*model.layout.roles.scored, *truth.columns]))
    total, flagged, (n_unlabelled, n_unjudged), histogram = reduce_rows(
        frame, columns, Job(_tally, model, truth), model.layout.block_rows
    )
    thresholds, above = histogram.curve()
    curve = _rates(above, total)
    best = {"best_threshold": np.nan, "best_score": np.nan}
    if curve["n_found"].any():
        last = np.flatnonzero(curve["score"] == curve["score"].max())[-1]
        best = {"best_threshold": thresholds[last], "best_score": curve["score"][last]}
    results: dict[str, Any] = {
        **_rates(flagged, total),
        **dict(zip(("n_rows", "n_errors", "n_significant"), total, strict=True)),
        "n_unjudged": n_unjudged,
        "n_unlabelled": n_unlabelled,
        **best,
        **{f"{name}_curve": ("threshold", values) for name, values in curve.items()},
    }
    if isinstance(truth, _Marks):
        results = {name: value for name, value in results.items() if "significant" not in name}
    facts = {"method": model.method, "model_threshold": model.threshold}
    return xr.Dataset(results, coords={"threshold": thresholds}, attrs=facts)


def tune(frame: Frame, model: Model, truth: Any) -> Model:
    """The model at the threshold with the highest R1(1 - R2)."""
    result = evaluate(frame, model, truth)
    if np.isnan(threshold := result["best_threshold"].item()):
        raise DataError(
            f"truth= shows {result['n_errors'].item():,} errors, and none in a row that the model "
            "can judge, so no threshold is best. Tune on a file that still has its errors."
        )
    return model.with_threshold(threshold)
