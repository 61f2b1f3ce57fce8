"""BACON-EEM (Billor, Hadi and Velleman 2000; Béguin and Hulliger)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dask_outliers.data.layout import Layout
from dask_outliers.engine.source import Source
from dask_outliers.errors import check_choice
from dask_outliers.methods.base import check_count, in_groups
from dask_outliers.methods.loops.cutoffs import DistanceTest, rescaled
from dask_outliers.methods.loops.starts import first_rows, ranking
from dask_outliers.methods.loops.subsets import Cutoffs, Subset, grow, settle
from dask_outliers.model.model import Model
from dask_outliers.numerics.arrays import Array, ratio
from dask_outliers.numerics.distributions import trimming_factor
from dask_outliers.numerics.small_samples import new_row_cutoffs


def forced_doubts(layout: Layout, forced: Array) -> list[str]:
    """The warning for groups whose subset had to be made to grow."""
    doubt = (
        f"the result is doubtful{in_groups(layout, forced)}: half of the rows do not form one "
        "cloud: they are tied, obey an exact relation, or are far from normal. "
        "Try a transform, by=, or not_applicable= for a value that many rows share."
    )
    return [doubt] if forced.any() else []


@dataclass(frozen=True, kw_only=True)
class BaconEEM(DistanceTest):
    """Grow a clean subset from the most typical rows until the rest are too far to join it.

    Pass it to `fit`, or pass the name "bacon-eem" and the settings as keywords.

    Parameters
    ----------
    alpha
        The level of the test.
    adjust
        "bonferroni" tests each row at `alpha` over its group's number of rows; "none" at `alpha`.
    rule
        "chi2" judges a row on the cells that it has. "published" is the rule of the papers, which
        rescales the distance as if the row were complete.
    start
        How the first rows are ranked: by distance from the medians in MAD units ("scaled") or in
        the data's units ("unscaled"), or by the distance under the normal fit ("mahalanobis").
    collect
        The first subset has this many rows for each column.
    max_iter
        The most subsets to try.

    References
    ----------
    Billor, N., Hadi, A. S. and Velleman, P. F. (2000). BACON: blocked adaptive computationally
    efficient outlier nominators. Computational Statistics and Data Analysis, 34, 279-298.

    Hulliger, B. Multivariate outlier detection and treatment in business surveys.

    Examples
    --------
    >>> import dask_outliers
    >>> firms = dask_outliers.datasets.business_survey(500)
    >>> firms.loc[1, "purchases"] *= 1000
    >>> method = dask_outliers.BaconEEM(alpha=0.001)
    >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
    >>> firms.outliers.detect(method, transform="log", **roles)["outlier"].head(3).tolist()
    [False, True, False]
    """

    name = "bacon-eem"
    start: Literal["scaled", "unscaled", "mahalanobis"] = "scaled"
    collect: int = 4
    max_iter: int = 200

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("start", self.start, ("scaled", "unscaled", "mahalanobis"))
        check_count("collect", self.collect)

    def _nominal(self, source: Source, informed: Array | float = 1.0) -> Cutoffs:
        """The chi-square cutoffs, widened for few rows; each counts as `informed` of a row."""
        sample, level = source.sample, self.level(source.n_rows)
        p, k = sample.n_variables, sample.n_covariates
        chi2 = self.chi2_cutoffs(source.n_rows, p)

        def cutoffs(size: Array, n_rows: Array) -> Array:
            r, half = np.maximum(size - k, 1), (n_rows - k + p + 1) // 2
            n = np.maximum(informed * (n_rows - k), p + 2)
            factor = 1 + (p + 1) / (n - p) + 2 / np.maximum(n - 1 - 3 * p, 1)
            table = (factor + np.maximum(0, (half - r) / (half + r)))[:, None] ** 2 * chi2
            if (few := n - 1 - 3 * p < max(p - 1, 3)).any():
                # The factor has a pole at n = 3p + 1. Near and below it, use a new row's exact law.
                exact = new_row_cutoffs(r[few], p, level[few])
                table[few] = rescaled(exact[:, p], p) if self.rule == "published" else exact
            return table

        return cutoffs

    def _consistency(self, cutoffs: Array) -> Array:
        """What trimming takes from the scatter. At the Bonferroni level it trims no clean row."""
        if self.adjust == "bonferroni" or self.rule == "published":
            return np.ones(len(cutoffs))
        return trimming_factor(cutoffs.shape[1] - 1, cutoffs[:, -1])

    def search(self, source: Source) -> tuple[Subset, Array, Array]:
        """The final subset with a consistent estimate, its cutoffs, and where it was forced."""
        sample, nominal = source.sample, self._nominal(source)

        def cutoffs(size: Array, n_rows: Array) -> Array:
            table = nominal(size, n_rows)
            return table * self._consistency(table)[:, None]

        rank, medians = ranking(sample, self.start)
        size = np.minimum(self.collect * len(sample.values), sample.sizes // 2)
        first = first_rows(sample, rank, size, len(source.layout.roles.predictors))
        subset, floor = grow(source, rank, first, medians, cutoffs, self.max_iter)
        subset = settle(source, subset, cutoffs, self.max_iter)
        final = nominal(subset.size, source.n_rows)
        if self.rule == "chi2":
            # Missing cells make the estimate as unsure as that of fewer, complete rows.
            informed = sample.group_sums(sample.observed / sample.n_variables)
            widened = self._nominal(source, ratio(informed, sample.sizes))
            final = np.maximum(final, widened(subset.size, source.n_rows))
        estimate = subset.estimate.inflated(self._consistency(final))
        forced = (subset.slack > 1) | (floor > (sample.sizes + len(sample.values) + 1) // 2)
        return subset._replace(estimate=estimate), final, forced & ~estimate.singular

    def fit(self, source: Source) -> Model:
        subset, cutoffs, forced = self.search(source)
        return self.model(source, subset.solution, cutoffs, forced_doubts(source.layout, forced))
