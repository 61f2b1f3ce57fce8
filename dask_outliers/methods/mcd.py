"""The reweighted minimum covariance determinant (Rousseeuw and Van Driessen 1999)."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np

from dask_outliers.engine.source import Source
from dask_outliers.methods.base import gaussian_model, in_groups
from dask_outliers.methods.loops.concentration import Trimming, carry
from dask_outliers.methods.loops.cutoffs import DistanceTest
from dask_outliers.methods.loops.reweighting import TRIMMED, reweight
from dask_outliers.methods.loops.subset_search import search
from dask_outliers.model.model import Model
from dask_outliers.model.scoring import ChiSquareScoring, SubsetScoring
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.concentration import consistency, effective_rows, log_det
from dask_outliers.numerics.fixed_point import Solution
from dask_outliers.numerics.gaussian import independent
from dask_outliers.numerics.small_samples import inside_cutoffs, new_row_cutoffs, raw_degrees

# The coverages tried while the subset is singular. One that only just clears the tied rows
# would have next to no spread, and call all the other rows outliers.
_WIDER = (0.975, 1.0)


class Reweighted(NamedTuple):
    """The final estimate, and per group: the share of rows in it, and facts of the raw subset."""

    solution: Solution
    kept: Array
    raw_log_det: Array
    widened: Array


def _effective_rows(source: Source) -> Array:
    """The file's `effective_rows`, to judge by its sample."""
    sample = source.sample
    return np.maximum(np.rint(source.n_rows / sample.sizes * effective_rows(sample)), 1)


def _informed_rows(source: Source) -> Array:
    """The effective rows, less what missing cells and the covariates' coefficients cost."""
    sample = source.sample
    seen = sample.group_sums(sample.observed / sample.n_variables) / sample.sizes
    return np.maximum(_effective_rows(source) * seen - sample.n_covariates, sample.n_variables + 2)


def _trimming(source: Source, coverage: Array) -> tuple[Trimming, Array]:
    """The trimming for each group's coverage, and the share of the weight that it keeps."""
    sample, n = source.sample, _effective_rows(source)
    d, p = len(sample.values), sample.n_variables
    half = np.minimum((n + d + 1) // 2, n)
    size = np.floor(half + (2 * coverage - 1) * (n - half) + 1e-9)
    level = np.where(size < n, (size - 0.5) / n, 1.0)
    return Trimming.of(sample, level, consistency(size / n, p)), size / n


@dataclass(frozen=True, kw_only=True)
class MCD(DistanceTest):
    """Find the half of the weight that is most concentrated, and refit on the rows near it.

    Pass it to `fit`, or pass the name "mcd" and the settings as keywords.

    Parameters
    ----------
    alpha
        The level of the test.
    adjust
        "bonferroni" tests each row at `alpha` over its group's number of rows; "none" at `alpha`.
    rule
        "chi2" judges a row on the cells that it has. "published" is the rule of the papers, which
        rescales the distance as if the row were complete.
    coverage
        The share of the weight in the subset, from 0.5 (the most robust) to 1.
    n_starts
        The number of random starts in each group.
    max_iter
        The most concentration steps from the best start.

    References
    ----------
    Rousseeuw, P. J. and Van Driessen, K. (1999). A fast algorithm for the minimum covariance
    determinant estimator. Technometrics, 41, 212-223.

    Examples
    --------
    >>> import dask_outliers
    >>> firms = dask_outliers.datasets.business_survey(500)
    >>> firms.loc[1, "purchases"] *= 1000
    >>> method = dask_outliers.MCD(coverage=0.75)
    >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
    >>> firms.outliers.detect(method, transform="log", **roles)["outlier"].head(3).tolist()
    [False, True, False]
    """

    name = "mcd"
    coverage: float = 0.5
    n_starts: int = 500
    max_iter: int = 200

    def __post_init__(self) -> None:
        super().__post_init__()
        share = self.coverage
        if isinstance(share, bool) or not isinstance(share, Real) or not 0.5 <= share <= 1:
            raise ValueError(f"coverage={share!r} must be a number from 0.5 to 1.")

    def estimate(self, source: Source) -> Reweighted:
        """The reweighted estimate of each group."""
        coverage, p = np.full(len(source.n_rows), float(self.coverage)), source.sample.n_variables
        plain = independent(source.sample)  # singular where a column is empty or constant
        for wider in (*(c for c in _WIDER if c > self.coverage), None):
            trimming, share = _trimming(source, coverage)
            raw = search(source, trimming, self.n_starts, self.max_iter)
            raw = raw._replace(estimate=plain.where(plain.singular, raw.estimate))
            raw = carry(source, raw, trimming, self.max_iter)
            if wider is None or not (raw.estimate.singular & ~plain.singular).any():
                break
            coverage[raw.estimate.singular] = wider
        n = _informed_rows(source)
        refit, kept = reweight(source, raw.estimate, raw_degrees(n, share, p), n)
        flat = refit.estimate.singular
        estimate = raw.estimate.where(flat, refit.estimate)
        return Reweighted(
            Solution(estimate, raw.converged & (refit.converged | flat), raw.n_iter),
            kept,
            log_det(raw.estimate) - p * np.log(trimming.corrections[:, -1]),
            ((coverage > self.coverage) | flat) & ~estimate.singular,
        )

    def cutoffs(self, source: Source, found: Reweighted) -> Array:
        """Cutoffs that allow for the error of the estimate, after Cerioli (2010)."""
        p, level = source.sample.n_variables, self.level(source.n_rows)
        if self.rule == "published":
            return self.chi2_cutoffs(source.n_rows, p)
        size = np.maximum(_informed_rows(source) * found.kept, p + 2)
        outside = new_row_cutoffs(size, p, level)
        return np.where(level[:, None] > TRIMMED, inside_cutoffs(size, p, level), outside)

    def conclude(self, source: Source, found: Reweighted) -> Model:
        """The model for an estimate."""
        threshold = float(-np.log10(self.level(source.n_rows)[-1]))
        offset = ChiSquareScoring.cutting_at(self.cutoffs(source, found), threshold).offset
        doubts = [
            f"the result is doubtful{in_groups(source.layout, found.widened)}: many rows are tied "
            "or obey an exact relation, so the subset had to take in more rows than coverage= "
            "asks. Try by=, not_applicable= for a value that many rows share, or fewer columns."
        ]
        scoring = SubsetScoring(offset, found.raw_log_det)
        return gaussian_model(
            self, source, found.solution, scoring, threshold, doubts if found.widened.any() else ()
        )

    def fit(self, source: Source) -> Model:
        return self.conclude(source, self.estimate(source))
