"""What the plots need of a file: a few histograms and a few rows, from one pass."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from dask_outliers.editing.examination import Examination, Examiner
from dask_outliers.engine.maps import reduce_placed_rows
from dask_outliers.engine.partitions import Frame, Job, narrowed, schema
from dask_outliers.model.model import Model
from dask_outliers.model.verdict import is_judged
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.distributions import uniforms
from dask_outliers.report.description import populations

SAMPLE_ROWS, OUTLIER_ROWS, TOP_ROWS = 2000, 500, 30
POSTERIOR_BINS = 40
#: Patterns of missing cells are counted over the file up to this many variables.
PATTERN_COLUMNS = 16
#: A value's bin is its asinh, in steps of one over this.
_STEPS = 128
_LARGEST, _STREAM = 1e30, 71


class Counts(NamedTuple):
    """How often each distinct integer occurs, in rising order."""

    keys: Array
    counts: Array

    @classmethod
    def of(cls, keys: Array) -> Counts:
        return cls(*np.unique(keys.astype(np.int64), return_counts=True))

    def merge(self, others: Sequence[Counts]) -> Counts:
        keys, counts = map(np.concatenate, zip(self, *others, strict=True))
        distinct, codes = np.unique(keys, return_inverse=True)
        return Counts(distinct, np.bincount(codes, counts, len(distinct)).astype(np.int64))


class Kept(NamedTuple):
    """The `limit` rows of least key, in order; a tie goes to the earlier row of the file."""

    keys: Array
    positions: Array
    rows: pd.DataFrame
    limit: int

    @classmethod
    def of(cls, keys: Array, positions: Array, rows: pd.DataFrame, limit: int) -> Kept:
        """Rows whose key is NaN are left out."""
        near = np.flatnonzero(~np.isnan(keys))
        if len(near) > limit:
            near = near[keys[near] <= np.partition(keys[near], limit)[limit]]
        best = near[np.lexsort((positions[near], keys[near]))[:limit]]
        return cls(keys[best], positions[best], rows.take(best).reset_index(drop=True), limit)

    def merge(self, others: Sequence[Kept]) -> Kept:
        parts = [part for part in (self, *others) if len(part.keys)] or [self]
        keys, positions, rows, _ = zip(*parts, strict=True)
        joined = pd.concat(rows, ignore_index=True)
        return Kept.of(np.concatenate(keys), np.concatenate(positions), joined, self.limit)


class Summary(NamedTuple):
    """The mergeable statistic behind the plots of a model. Rows are counted without weights.

    Attributes
    ----------
    distances
        Codes of the squared distance, or else the score, for `decode`.
    posteriors, infections
        Twice the bin or the time (0 for never), plus 1 for an outlier.
    gaps : (2, variables) int
        The cells that are missing, and those that are not applicable.
    patterns
        The missing cells of a row, as bits.
    sample, outliers, top
        Keyed samples of the other rows and of the outliers, and the outliers of highest score.
    """

    n_rows: int
    n_outliers: int
    distances: Counts
    posteriors: Counts
    infections: Counts
    gaps: Array
    patterns: Counts
    sample: Kept
    outliers: Kept
    top: Kept


def _encode(values: Array, observed: Array, flagged: Array, p: int) -> Array:
    bins = np.floor(np.arcsinh(np.clip(values, -_LARGEST, _LARGEST)) * _STEPS).astype(np.int64)
    return (bins * (p + 1) + observed) * 2 + flagged


def decode(codes: Array, p: int) -> tuple[Array, Array, Array]:
    """The middle of each bin, its rows' number of observed variables, and their flag."""
    bins, observed = np.divmod(codes // 2, p + 1)
    return np.sinh((bins + 0.5) / _STEPS), observed, codes % 2 == 1


def summary_of(exam: Examination, rows: pd.DataFrame) -> Summary:
    """Of an examination, keeping some of its `rows`."""
    judged = exam.scores
    flagged = exam.flagged
    p = len(exam.model.columns)
    gaps = np.array([exam.cells.missing[:p], exam.cells.not_applicable[:p]])
    score = judged["outlier_score"]
    seen = is_judged(judged)
    distant = "distance2" in judged and populations(exam.model) is None
    values = judged["distance2"] if distant else score
    # A variable that follows from others does not count in a distance.
    degrees = (exam.detected if distant else judged)["n_observed"]
    measured = seen & (degrees > 0) & ~np.isnan(values)

    def by_flag(bins: Array) -> Counts:
        return Counts.of((2 * bins + flagged)[seen & ~np.isnan(bins)])

    absent = np.full(len(rows), np.nan)
    positions = exam.positions
    posterior, time = judged.get("posterior", absent), judged.get("infection_time", absent)
    bits = 1 << np.arange(p) if p <= PATTERN_COLUMNS else None
    draws = uniforms(positions, exam.model.seed, _STREAM)
    return Summary(
        len(rows),
        int(flagged.sum()),
        Counts.of(_encode(values[measured], degrees[measured], flagged[measured], p)),
        by_flag(np.minimum(np.floor(posterior * POSTERIOR_BINS), POSTERIOR_BINS - 1)),
        by_flag(np.where(np.isinf(time), 0, np.maximum(np.ceil(time), 1))),
        gaps.sum(axis=2),
        Counts.of(np.empty(0) if bits is None else bits @ gaps[0]),
        Kept.of(np.where(flagged, np.nan, draws), positions, rows, SAMPLE_ROWS),
        Kept.of(np.where(flagged, draws, np.nan), positions, rows, OUTLIER_ROWS),
        Kept.of(np.where(flagged, -score, np.nan), positions, rows, TOP_ROWS),
    )


def _summary(exam: Examination) -> Summary:
    return summary_of(exam, exam.received)


def summarize(frame: Frame, model: Model) -> Summary:
    """One pass over the columns that the model reads."""
    roles, known = model.layout.roles, schema(frame)
    roles.check(known, with_id=True)
    frame = narrowed(frame, [*roles.scored, *roles.identity])
    return reduce_placed_rows(frame, Job(Examiner(model, _summary)), model.layout.block_rows)
