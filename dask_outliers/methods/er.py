"""The ER algorithm of Little and Smith (1987): EM with a redescending weight on each row."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from dask_outliers.engine.solve import solve
from dask_outliers.engine.source import Source
from dask_outliers.methods.base import in_groups
from dask_outliers.methods.loops.cutoffs import DistanceTest
from dask_outliers.methods.loops.eem import eem_step
from dask_outliers.model.model import Model
from dask_outliers.numerics.arrays import Array, ratio
from dask_outliers.numerics.block import Block, Rows
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.gaussian import Moments, distances, expected_moments, independent
from dask_outliers.numerics.small_samples import new_row_cutoffs

_DESCENT = 1.25
_NODES = (np.arange(200) + 0.5) / 200


def robust_weight(
    distance2: Array, observed: Array, n_variables: int, descent: Array | float = _DESCENT
) -> Array:
    """psi(d) / d, with d rescaled to all the variables. An infinite `descent` gives Huber's."""
    bend = np.sqrt(observed) + 1
    distance = np.maximum(np.sqrt(distance2 * (n_variables / observed)), bend)
    return bend / distance * np.exp(-np.minimum((distance - bend) ** 2 / (2 * descent**2), 700))


def _moments(block: Block, estimate: Estimate, descents: Array) -> Moments:
    distance2, descent = distances(block, estimate), block.lookup(descents)
    weight = robust_weight(distance2, block.observed, block.n_variables, descent)
    return expected_moments(block, estimate, block.weights * weight)


def _step(descents: Array, rows: Rows, estimate: Estimate) -> Estimate:
    return rows.reduce(_moments, estimate, descents).maximize(estimate)


def _start(sample: Block) -> Estimate:
    """One plain EM step from the complete rows' moments, or from no correlation if they are few."""
    complete = sample.select(np.isnan(sample.values).sum(axis=0) == 0)
    moments = eem_step(complete, independent(complete))
    return eem_step(sample, independent(sample).where(moments.singular, moments))


def _shrinkage(sample: Block, descent: float) -> Array:
    """The share of the true scatter that ER finds in normal data as incomplete as the sample."""
    p, counts = sample.n_variables, np.unique(sample.run_observed)
    shares = np.zeros((sample.n_groups, p + 1))
    np.add.at(shares, (sample.run_group, sample.run_observed), np.diff(sample.starts))
    shares, q = shares[:, counts], counts[:, None]
    chi2, scales = special.chdtri(q, _NODES), np.geomspace(0.05, 1, 150)[:, None, None]
    weight = robust_weight(chi2 / scales, q, p, descent)
    # An EM step leaves the scale alone where the weighted d2 has the mean that it assumes.
    surplus = shares @ (weight * (chi2 / scales - q)).mean(axis=2).T
    last = len(scales) - 1 - np.argmax(surplus[:, ::-1] >= 0, axis=1)
    below, above = np.take_along_axis(surplus, np.minimum(last[:, None] + [0, 1], 149), axis=1).T
    return scales.ravel()[last] * (scales[1] / scales[0]).item() ** ratio(below, below - above)


@dataclass(frozen=True, kw_only=True)
class ER(DistanceTest):
    """EM in which distant rows count less, and very distant rows not at all.

    Pass it to `fit`, or pass the name "er" and the settings as keywords.

    Parameters
    ----------
    alpha
        The level of the test.
    adjust
        "bonferroni" tests each row at `alpha` over its group's number of rows; "none" at `alpha`.
    rule
        "chi2" judges a row on the cells that it has. "published" is the rule of the papers, which
        rescales the distance as if the row were complete.
    max_iter
        The most EM steps.

    References
    ----------
    Little, R. J. A. and Smith, P. J. (1987). Editing and imputation for quantitative survey data.
    Journal of the American Statistical Association, 82, 58-68.

    Examples
    --------
    >>> import dask_outliers
    >>> firms = dask_outliers.datasets.business_survey(500)
    >>> firms.loc[1, "purchases"] *= 1000
    >>> method = dask_outliers.ER(alpha=0.001)
    >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
    >>> firms.outliers.detect(method, transform="log", **roles)["outlier"].head(3).tolist()
    [False, True, False]
    """

    name = "er"
    max_iter: int = 1000

    def fit(self, source: Source) -> Model:
        sample = source.sample
        start, descents = _start(sample), np.full(sample.n_groups, _DESCENT)
        solution = solve(partial(_step, descents), source, start, max_iter=self.max_iter)
        if (collapsed := solution.estimate.singular & ~start.singular).any():
            step = partial(_step, np.where(collapsed, np.inf, descents))
            solution = solve(step, source, start, max_iter=self.max_iter)
            collapsed &= ~solution.estimate.singular
        doubt = (
            f"the scatter of er collapsed{in_groups(source.layout, collapsed)} onto rows that are "
            "tied, heavily weighted or exactly related, so distant rows were given Huber's "
            "weights, which resist outliers less. The default method copes better."
        )
        doubts = [doubt] if collapsed.any() else []
        n, p = source.n_rows, sample.n_variables
        if self.rule == "published":
            return self.model(source, solution, self.chi2_cutoffs(n, p), doubts)
        # A row near the cutoff has next to no weight, so it is judged as a new row would be.
        cutoffs = new_row_cutoffs(n - sample.n_covariates, p, self.level(n))
        shrinkage = _shrinkage(sample, _DESCENT)
        if doubts:
            shrinkage = np.where(collapsed, _shrinkage(sample, np.inf), shrinkage)
        return self.model(source, solution, cutoffs / shrinkage[:, None], doubts)
