"""The normal model by maximum likelihood: the baseline, not robust."""

from __future__ import annotations

from dataclasses import dataclass

from dask_outliers.engine.solve import solve
from dask_outliers.engine.source import Source
from dask_outliers.methods.base import check_count
from dask_outliers.methods.loops.cutoffs import DistanceTest
from dask_outliers.methods.loops.eem import all_patterns, eem_on_patterns, eem_step, patterns_fit
from dask_outliers.model.model import Model
from dask_outliers.numerics.fixed_point import Solution
from dask_outliers.numerics.gaussian import independent


def maximum_likelihood(source: Source, max_iter: int) -> Solution:
    """The weighted normal estimates of all the rows."""
    start = independent(source.sample)
    if not (source.exhaustive or patterns_fit(source)):
        return solve(eem_step, source, start, max_iter=max_iter)
    patterns = source.reduce(all_patterns, start.center)
    first = independent(patterns.points).shifted(-start.center)
    return eem_on_patterns(patterns, first, start.center, max_iter)


@dataclass(frozen=True, kw_only=True)
class Normal(DistanceTest):
    """EEM: the EM algorithm for the incomplete normal, with every statistic weighted.

    Takes `alpha`, `adjust` and `rule`, and `max_iter`, the most EM steps.
    """

    name = "normal"
    max_iter: int = 1000

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("max_iter", self.max_iter)

    def fit(self, source: Source) -> Model:
        cutoffs = self.chi2_cutoffs(source.n_rows, source.sample.n_variables)
        return self.model(source, maximum_likelihood(source, self.max_iter), cutoffs)
