"""Gaussian imputation followed by the minimum covariance determinant (Béguin and Hulliger)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from dask_outliers.engine.source import Source, View
from dask_outliers.methods.loops.median_cutoff import median_cutoffs
from dask_outliers.methods.mcd import MCD, Reweighted
from dask_outliers.methods.normal import maximum_likelihood
from dask_outliers.model.model import Model
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.block import Block
from dask_outliers.numerics.distributions import uniforms
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.gaussian import conditional

_EM_STEPS = 2000
_FIRST_STREAM = -1000


def completed(block: Block, normal: Estimate, seed: int) -> Block:
    """The block with a draw in each missing cell, which depends on its row's position alone.

    For noise z with the model's scatter, z plus the conditional mean of x - z is such a draw.
    """
    gone = np.isnan(block.values)
    holed = gone.sum(axis=0) > 0
    if not holed.any():
        return block
    rows, root = block.select(holed), np.linalg.inv(normal.inverses.whitening)
    noise = np.zeros_like(rows.values)
    for j in range(len(noise)):
        draws = special.ndtri(uniforms(rows.rows, seed, _FIRST_STREAM - j))
        noise[j:] += root[:, j:, j].T.take(rows.groups, axis=1) * draws
    drawn = conditional(replace(rows, values=rows.values - noise), normal)[0] + noise
    values = block.values.copy()
    values[gone] = drawn[np.isnan(rows.values)]
    whole = Block.of(values, block.groups, len(normal), block.n_covariates, weights=block.weights)
    return whole.numbered(block.rows)


@dataclass(frozen=True, kw_only=True)
class GIMCD(MCD):
    """Fill the missing cells once at random from the normal fit, then run `mcd`.

    Pass it to `fit`, or pass the name "gimcd" and the settings as keywords.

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
    Hulliger, B. Multivariate outlier detection and treatment in business surveys.

    Rousseeuw, P. J. and Van Driessen, K. (1999). A fast algorithm for the minimum covariance
    determinant estimator. Technometrics, 41, 212-223.

    Examples
    --------
    >>> import dask_outliers
    >>> firms = dask_outliers.datasets.business_survey(500)
    >>> firms.loc[1, "purchases"] *= 1000
    >>> method = dask_outliers.GIMCD(n_starts=50)
    >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
    >>> firms.outliers.detect(method, transform="log", **roles)["outlier"].head(3).tolist()
    [False, True, False]
    """

    name = "gimcd"

    def cutoffs(self, source: Source, found: Reweighted) -> Array:
        if self.rule == "published":
            return median_cutoffs(source, found.solution.estimate, self.level(source.n_rows))
        return super().cutoffs(source, found)

    def fit(self, source: Source) -> Model:
        if source.exhaustive and not np.isnan(source.sample.values).any():
            return super().fit(source)
        normal = maximum_likelihood(source, _EM_STEPS).estimate
        found = self.estimate(View(source, partial(completed, normal=normal, seed=source.seed)))
        # Draws would hide that a column is constant, or follows from the others.
        estimate = normal.where(normal.singular, found.solution.estimate)
        solution = found.solution._replace(estimate=estimate)
        return self.conclude(source, found._replace(solution=solution))
