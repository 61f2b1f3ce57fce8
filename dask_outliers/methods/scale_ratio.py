"""Park's scale-ratio test, applied forward: drop the furthest row while the test rejects."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from dask_outliers.engine.source import Source, View
from dask_outliers.errors import DataError, check_choice
from dask_outliers.methods.base import Method, check_between, gaussian_model, in_groups
from dask_outliers.methods.loops.dropping import Path, blanked, dropped_cells, paths
from dask_outliers.methods.loops.planes import as_normal, fit_planes
from dask_outliers.model.detectors.scale_ratio import ScaleRatioDetector, Steps
from dask_outliers.model.model import Model
from dask_outliers.model.scoring import ChiSquareScoring
from dask_outliers.numerics import critical_values
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.block import Block
from dask_outliers.numerics.distributions import chi2_tail
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.gaussian import distances
from dask_outliers.numerics.merging import Stacked
from dask_outliers.numerics.regression import Planes, complete, count_terms, tuning_for

_EFFICIENCY = 0.85  # the paper's, and that of the simulated critical values
_SINGLE_STEP_ROWS = 1000
_MOST_DROPPED = 2_000_000
_LEAST_FREEDOM = 3
_MARGIN = 1e-9


def _extremes(block: Block, estimate: Estimate, dropped: Array) -> tuple[Stacked, Stacked]:
    """Group, distance and -log10 tail: of each run's furthest kept row, and of the dropped rows."""

    def listed(groups: Array, distance2: Array, observed: Array) -> Stacked:
        surprise = -chi2_tail(distance2, observed)[1] / np.log(10)
        return Stacked(np.column_stack([groups, distance2, surprise]))

    distance2, gone = distances(block, estimate), dropped_cells(block, dropped).any(axis=0)
    kept = np.where(complete(block).any(axis=0) & ~gone, distance2, 0)
    return (
        listed(block.run_group, np.maximum.reduceat(kept, block.starts[:-1]), block.run_observed),
        listed(block.groups[gone], distance2[gone], block.observed[gone]),
    )


def _separating(usual: Array, kept: Array, gone: Array) -> tuple[Array, Array]:
    """The limits nearest to `usual` that part kept from dropped rows; and the dropped within."""
    low, high, groups = np.zeros_like(usual), np.full_like(usual, np.inf), gone[:, 0].astype(int)
    np.maximum.at(low, kept[:, 0].astype(int), kept[:, 2] * (1 + _MARGIN))
    inner = gone[:, 2] * (1 - _MARGIN) <= low[groups]
    np.minimum.at(high, groups[~inner], gone[~inner, 2])
    limits = np.where(usual < high * (1 - _MARGIN), np.maximum(usual, low), (low + high) / 2)
    return limits, gone[inner]


@dataclass(frozen=True, kw_only=True)
class ScaleRatio(Method):
    """Drop the furthest row while the SD of the MM residuals is too large for their MAD.

    Pass it to `fit`, or pass the name "scale-ratio" and the settings as keywords.

    Parameters
    ----------
    alpha
        The chance that a clean normal sample loses a row.
    critical
        "simulated" critical values, or the "published" ones of Park's Table 1.
    n_starts
        Random starts of each regression, as for `MM`.
    max_iter
        The most reweighting steps of each stage, as for `MM`.

    References
    ----------
    Park, J.-P. The identification of multiple outliers.

    Examples
    --------
    >>> import dask_outliers
    >>> firms = dask_outliers.datasets.business_survey(500)
    >>> firms.loc[1, "purchases"] *= 1000
    >>> method = dask_outliers.ScaleRatio(n_starts=50)
    >>> roles = dict(columns="purchases", covariates="register_turnover")
    >>> firms.outliers.detect(method, transform="log", **roles)["outlier"].head(3).tolist()
    [False, True, False]
    """

    name = "scale-ratio"
    alpha: float = 0.01
    critical: Literal["simulated", "published"] = "simulated"
    n_starts: int = 500
    max_iter: int = 1000

    def __post_init__(self) -> None:
        super().__post_init__()
        check_between("alpha", self.alpha, 0, 0.5)
        check_choice("critical", self.critical, ("simulated", "published"))
        if self.critical == "published":
            check_choice("alpha", self.alpha, critical_values.PUBLISHED_LEVELS)

    def _check_table(self, source: Source) -> None:
        n, k, sizes = source.n_rows, source.layout.n_covariates, critical_values.PUBLISHED_ROWS
        own = n[:-1] if len(n) > 1 else n
        if not (1 <= k <= 4 and own.min() >= sizes[0] and own.max() <= sizes[-1]):
            raise DataError(
                "the published critical values cover 15 to 50 rows and 1 to 4 covariates, not "
                f"{own.max() if own.max() > sizes[-1] else own.min():,} rows and {k} covariates. "
                "Use critical='simulated'."
            )

    def _critical_values(self, path: Path, n_covariates: int, n_variables: int) -> Array:
        n = np.maximum(path.effective_rows, 1)
        if self.critical == "published" and n_covariates and n[0] <= 50 + _MARGIN:
            return critical_values.published(n, n_covariates, self.alpha)
        return critical_values.simulated(n, n_covariates, self.alpha / n_variables)

    def _sequence(self, source: Source) -> tuple[Planes, Array, Array]:
        """The last planes, the steps as lines, and the groups that stopped while rejecting."""
        planes, n_terms = Planes.flat(source.sample), count_terms(source.sample)
        active, tuning = planes.varies.copy(), tuning_for(_EFFICIENCY)
        fewest, cut_short = np.zeros(active.shape), np.zeros(len(active), bool)
        steps, dropped = [np.empty((0, 5))], np.empty((0, 3), int)
        while active.any():
            remaining = View(source, partial(blanked, dropped=dropped))
            planes = fit_planes(remaining, planes, active, tuning, self.n_starts, self.max_iter)
            tested, active = active, np.zeros_like(active)
            for g, j, path in paths(remaining, planes, tested):
                critical = self._critical_values(path, int(n_terms[g]) - 1, active.shape[1])
                fewest[g, j] = max(
                    fewest[g, j], path.n_rows[0] / 2 + 1, n_terms[g] + _LEAST_FREEDOM
                )
                rejects = path.statistic > critical
                going = (rejects & (path.n_rows > fewest[g, j]))[:-1] & (
                    len(dropped) < _MOST_DROPPED
                )
                count = int(np.append(going, False).argmin())
                if count and source.exhaustive and source.n_rows[g] <= _SINGLE_STEP_ROWS:
                    count = 1
                if count:  # equal rows go together
                    count = int((path.distance >= path.distance[count - 1] * (1 - 1e-12)).sum())
                active[g, j], cut_short[g] = count > 0, cut_short[g] or (rejects[0] and not count)
                rows = path.row[:count] if count else np.array([-1])
                tests = (path.statistic[: len(rows)], critical[: len(rows)])
                steps.append(np.column_stack(np.broadcast_arrays(g, j, rows, *tests)))
            steps = [np.concatenate(steps)]
            dropped = steps[0][steps[0][:, 2] >= 0, :3].astype(int)
        return planes, steps[0][np.lexsort((steps[0][:, 1], steps[0][:, 0]))], cut_short

    def fit(self, source: Source) -> Model:
        if self.critical == "published":
            self._check_table(source)
        planes, steps, cut_short = self._sequence(source)
        solution, _, doubts = as_normal(source, planes, self.max_iter)
        if cut_short.any():
            doubts.append(
                f"the scale-ratio test still rejects{in_groups(source.layout, cut_short)}, but can "
                "drop no more rows. The errors are far from normal: try a transform, or 'mm'."
            )
        dropped = steps[steps[:, 2] >= 0, :3].astype(int)
        (kept,), (gone,) = source.reduce(_extremes, solution.estimate, dropped)
        usual = -np.log10(self.alpha / source.n_rows)
        (limits, inner), threshold = _separating(usual, kept, gone), float(usual[-1])
        scoring = ChiSquareScoring(
            np.outer(threshold - limits, np.ones(source.sample.n_variables + 1))
        )
        normal = gaussian_model(self, source, solution, scoring, threshold, doubts)

        healthy = ~solution.estimate.singular
        place = np.cumsum(healthy) - 1
        steps, inner = (lines[healthy[lines[:, 0].astype(int)]] for lines in (steps, inner))
        group, variable, row = steps[:, :3].astype(int).T
        detector = ScaleRatioDetector(
            scoring=normal.scoring,
            steps=Steps(place[group], variable, row, steps[:, 3], steps[:, 4]),
            inner_groups=place[inner[:, 0].astype(int)],
            inner_distances=inner[:, 1],
            inner_score=threshold * (1 + 1e-6),
        )
        return replace(normal, detector=detector)
