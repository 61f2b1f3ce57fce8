"""The forward search (Hadi and Simonoff 1993; Hadi 1994; Chambers, Hentges and Zhao 2004)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from dask_outliers.engine.source import Source
from dask_outliers.errors import check_choice
from dask_outliers.methods.base import Method, check_between, check_count, gaussian_model, in_groups
from dask_outliers.methods.loops.cutoffs import rescaled
from dask_outliers.methods.loops.forward_steps import (
    Search,
    bisquare_ranking,
    degrees_of_freedom,
    loosened,
    search,
)
from dask_outliers.methods.loops.starts import first_rows
from dask_outliers.methods.loops.subsets import Subset, settle
from dask_outliers.model.detectors.forward_search import ForwardSearchDetector
from dask_outliers.model.model import Model
from dask_outliers.model.scoring import ChiSquareScoring
from dask_outliers.numerics.arrays import Array, ratio
from dask_outliers.numerics.distributions import chi2_quantile, f_quantile
from dask_outliers.numerics.fixed_point import Solution
from dask_outliers.numerics.gaussian import distances
from dask_outliers.numerics.leverage import prediction_distances

#: With step="auto", a group of at most this many rows is searched in single steps.
SINGLE_STEP_ROWS = 500
_MOST_PASSES = 200


@dataclass(frozen=True, kw_only=True)
class ForwardSearch(Method):
    """Add rows to a clean subset, the nearest first, until the next one is too far.

    Pass it to `fit`, or pass the name "forward-search" and the settings as keywords.

    Parameters
    ----------
    alpha
        The level of the stopping rule, over all of a group's rows.
    rule
        For several columns, "f" extends the t test of one column; "published" is Hadi's
        chi-square limit. For one column they are the same.
    start_share
        The share of the rows in the first subset.
    step
        The most rows added at once. "auto" is 1 in a group of up to 500 rows, and else no limit.
    max_iter
        The most steps.

    References
    ----------
    Hadi, A. S. and Simonoff, J. S. (1993). Procedures for the identification of multiple outliers
    in linear models. Journal of the American Statistical Association, 88, 1264-1272.

    Chambers, R., Hentges, A. and Zhao, X. (2004). Robust automatic methods for outlier and
    error detection. Journal of the Royal Statistical Society A, 167, 323-339.

    Examples
    --------
    >>> import dask_outliers
    >>> firms = dask_outliers.datasets.business_survey(500)
    >>> firms.loc[1, "purchases"] *= 1000
    >>> method = dask_outliers.ForwardSearch(start_share=0.6)
    >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
    >>> firms.outliers.detect(method, transform="log", **roles)["outlier"].head(3).tolist()
    [False, True, False]
    """

    name = "forward-search"
    alpha: float = 0.01
    rule: Literal["f", "published"] = "f"
    start_share: float = 0.7
    step: int | Literal["auto"] = "auto"
    max_iter: int = 20_000

    def __post_init__(self) -> None:
        super().__post_init__()
        check_between("alpha", self.alpha, 0, 1)
        check_choice("rule", self.rule, ("f", "published"))
        check_between("start_share", self.start_share, 0, 1)
        if isinstance(self.step, str):
            check_choice("step", self.step, ("auto",))
        else:
            check_count("step", self.step)

    def _leverage(self, source: Source) -> bool:
        return self.rule == "f" or source.sample.n_variables == 1

    def _cutoffs(self, source: Source, size: Array, growth: Array | float = 1.0) -> Array:
        """The stopping rule for subsets that stand for `growth` times as many rows of the file."""
        p, level = source.sample.n_variables, self.alpha / source.n_rows
        if not self._leverage(source):
            return rescaled(chi2_quantile(p, level), p)
        if p == 1:
            level = self.alpha / (size * growth + 1)
        q = np.maximum(np.arange(p + 1), 1)
        # A covariance is known only from the rows that have both of its cells.
        sample = source.sample
        cells = np.bincount(
            sample.run_group, np.diff(sample.starts) * sample.run_observed, len(size)
        )
        informed = size * ratio(cells, p * sample.sizes) ** 2
        df = np.maximum(degrees_of_freedom(informed, sample.n_covariates), p)[:, None]
        return df * q / (df - q + 1) * f_quantile(q, df - q + 1, level[:, None])

    def _new_row_cutoffs(self, source: Source, size: Array) -> Array:
        """The rule for the plain distance of an outside row at the covariates' centre."""
        return self._cutoffs(source, size) * (1 + self._leverage(source) / size)[:, None]

    def _on_sample(self, source: Source) -> Search:
        sample, n = source.sample, source.sample.sizes
        growth, (rank, origin) = source.n_rows / np.maximum(n, 1), bisquare_ranking(sample)
        size = np.ceil(self.start_share * n - 1e-9).astype(int)
        size = np.minimum(np.maximum(size, len(sample.values) + 1), n)
        if self.step == "auto":
            longest = np.where(source.n_rows <= SINGLE_STEP_ROWS, 1, source.n_rows)
        else:
            longest = np.full(len(n), min(self.step, len(sample)))
        found = search(
            sample.shifted(origin),
            rank,
            first_rows(sample, rank, size, len(source.layout.roles.predictors)),
            partial(self._cutoffs, source, growth=growth),
            longest=longest,
            leverage=self._leverage(source),
            max_iter=self.max_iter,
        )
        found.trajectory[:, :, 0] = np.rint(found.trajectory[:, :, 0] * growth[:, None])
        solution = found.solution._replace(estimate=found.solution.estimate.shifted(-origin))
        return found._replace(solution=solution, size=np.maximum(found.size * growth, 1))

    def _on_file(self, source: Source, found: Search) -> tuple[Solution, Array]:
        """The fit to the last subset, and its size, with sampled groups carried to all rows."""
        (estimate, converged, n_iter), k = found.solution, source.sample.n_covariates

        def cutoffs(size: Array, _: Array) -> Array:
            unbiased = size / degrees_of_freedom(size, k)
            return self._new_row_cutoffs(source, size) * unbiased[:, None]

        allow = k and self._leverage(source)
        last = settle(
            source,
            Subset(estimate, found.size, np.ones(len(estimate)), converged, n_iter),
            cutoffs,
            min(self.max_iter, _MOST_PASSES),
            partial(prediction_distances, found.size) if allow else distances,
        )
        whole = source.sample.sizes == source.n_rows
        converged = converged & (whole | last.converged | last.estimate.singular)
        solution = Solution(estimate.where(whole, last.estimate), converged, last.n_iter)
        return solution, np.maximum(np.rint(np.where(whole, found.size, last.size)), 1)

    def fit(self, source: Source) -> Model:
        found = self._on_sample(source)
        solution, size = self._on_file(source, found)
        estimate = loosened(solution.estimate)
        healthy, doubts = ~estimate.singular, []
        if (tied := found.tied & healthy).any():
            doubts.append(
                f"the result is doubtful{in_groups(source.layout, tied)}: a column is tied in all "
                "of the first subset. Try not_applicable= for a value that many rows share."
            )
        if (exact := solution.estimate.singular & healthy).any():
            doubts.append(
                f"the accepted rows obey an exact relation{in_groups(source.layout, exact)}, so "
                "every row that breaks it is flagged. If that is not meant, leave a column out."
            )
        unbiased = size / degrees_of_freedom(size, estimate.n_covariates)
        solution = solution._replace(estimate=estimate.inflated(np.where(healthy, unbiased, 1)))
        threshold = float(-np.log10(self.alpha / source.n_rows[-1]))
        scoring = ChiSquareScoring.cutting_at(self._new_row_cutoffs(source, size), threshold)
        normal = gaussian_model(self, source, solution, scoring, threshold, doubts)
        kept = ~solution.estimate.singular
        detector = ForwardSearchDetector(
            scoring=normal.scoring,
            subset_rows=size[kept].astype(np.int64),
            leverage=self._leverage(source),
            trajectory=found.trajectory[kept],
        )
        return replace(normal, detector=detector)
