"""MM regressions of each variable on the covariates, for the rows of a block."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dask_outliers.numerics import kernels
from dask_outliers.numerics.arrays import HUGE, Array
from dask_outliers.numerics.block import Block
from dask_outliers.numerics.quantiles import median_and_mad

_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class Planes:
    """A regression for each group and variable, on columns in standard units.

    Attributes
    ----------
    origin, unit : (groups, d)
    varies : (groups, variables) bool
    betas : (groups, variables, 2, terms)
        The S coefficients, then the MM ones; the intercept comes first.
    scale, n_iter : (groups, variables)
    """

    origin: Array
    unit: Array
    varies: Array
    betas: Array
    scale: Array
    n_iter: Array

    @classmethod
    def flat(cls, block: Block) -> Planes:
        """Planes through the medians, in units of the MADs."""
        k, shape = block.n_covariates, (block.n_groups, block.n_variables)
        median, mad = map(np.nan_to_num, median_and_mad(block, block.values))
        varies, betas = mad > 1e-15 * np.abs(median), np.zeros((*shape, 2, k + 1))
        unit = np.where(varies, mad, 1.0)
        return cls(median, unit, varies[:, k:], betas, np.ones(shape), np.zeros(shape, int))

    def residuals(self, block: Block) -> Array:
        """The MM residuals in standard units, (variables, n); NaN if a covariate is missing."""
        k = block.n_covariates

        def standard(column: int) -> Array:
            centred = block.values[column] - block.lookup(self.origin[:, column])
            return centred / block.lookup(self.unit[:, column])

        betas = self.betas[:, :, 1].transpose(2, 1, 0)
        out = np.array([standard(k + j) - block.lookup(b) for j, b in enumerate(betas[0])])
        for a in range(k):
            out -= np.repeat(betas[a + 1], block.sizes, axis=1) * standard(a)
        return np.clip(out, -HUGE, HUGE, out=out)

    def equations(self, block: Block, tuning: float) -> tuple[Array, Array]:
        """The normal equations of the next S and M steps, and their sums of rho."""
        reaches = self.scale[..., None] * np.array([kernels.bisquare.S_TUNING, tuning])
        return kernels.bisquare.equations(
            block.values, block.weights, block.bounds, self.origin, self.unit, self.betas, reaches
        )


def complete(block: Block) -> Array:
    """The rows that have each variable and all the covariates, (variables, n)."""
    holes = np.isnan(block.values)
    return ~(holes[block.n_covariates :] | holes[: block.n_covariates].any(axis=0))


def rho_share(n_rows: Array, n_terms: Array) -> Array:
    """The mean of rho that defines the S scale."""
    return np.maximum(n_rows - n_terms, 1) / (2 * np.maximum(n_rows, 1))


def count_terms(block: Block) -> Array:
    """Each group's number of coefficients: the intercept, and the covariates that vary in it."""
    x = block.values[: block.n_covariates]
    filled, counts = block.sizes > 0, np.ones(block.n_groups, int)
    firsts = block.bounds[:-1][filled]
    counts[filled] += (np.fmax.reduceat(x, firsts, 1) > np.fmin.reduceat(x, firsts, 1)).sum(axis=0)
    return counts


def search(
    block: Block,
    planes: Planes,
    wanted: Array,
    *,
    tuning: float,
    n_starts: int,
    max_iter: int,
    seed: int,
    tolerance: float = _TOLERANCE,
) -> Planes:
    """Fit afresh the planes that are `wanted`, (groups, variables), to the rows of a block."""
    k, bounds, usable = block.n_covariates, block.bounds, complete(block)
    betas, scale, n_iter = planes.betas.copy(), planes.scale.copy(), planes.n_iter.copy()
    shares = rho_share(block.group_sums(usable).T, count_terms(block)[:, None])
    for g, j in np.argwhere(wanted):
        rows = bounds[g] + np.flatnonzero(usable[j, bounds[g] : bounds[g + 1]])
        if not len(rows):
            continue
        columns = [k + j, *range(k)]
        x = block.values[np.ix_(columns, rows)] - planes.origin[g, columns, None]
        x /= planes.unit[g, columns, None]
        y, x[0] = x[0].copy(), 1
        settings = (tuning, int(n_starts), int(max_iter), seed % 2**31 + 12345, tolerance)
        fit = kernels.bisquare.mm(x, y, block.weights[rows], shares[g, j], *settings)
        betas[g, j, 0], scale[g, j], betas[g, j, 1], n_iter[g, j] = fit
    return replace(planes, betas=betas, scale=scale, n_iter=n_iter)


def tuning_for(efficiency: float) -> float:
    """The bisquare constant at which an M-estimate has that efficiency for normal errors."""
    nodes, weights = np.polynomial.legendre.leggauss(100)
    low, high = 1.0, 40.0
    for _ in range(50):
        c = (low + high) / 2
        mass = c * weights * np.exp(-((c * nodes) ** 2) / 2) / np.sqrt(2 * np.pi)
        psi = c * nodes * (1 - nodes**2) ** 2
        reached = (mass @ (psi * c * nodes)) ** 2 / (mass @ psi**2)
        low, high = (c, high) if reached < efficiency else (low, c)
    return c
