"""MM regressions on all the rows of a file, and the normal model that they amount to."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dask_outliers.engine.solve import refine, solve
from dask_outliers.engine.source import Source
from dask_outliers.errors import DataError, listing
from dask_outliers.methods.base import in_groups
from dask_outliers.methods.loops.starts import cauchy_moments
from dask_outliers.numerics import kernels
from dask_outliers.numerics.arrays import Array, outer, ratio
from dask_outliers.numerics.block import Block, Rows
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.fixed_point import Solution
from dask_outliers.numerics.gaussian import Moments, expected_moments
from dask_outliers.numerics.regression import Planes, complete, count_terms, rho_share, search

_GROSS = 5.0  # residuals beyond this many scales have no part in the moments
_LEAST_SHARE = 4e-6  # of the fitted values' SD: the least scale that a joint scatter can hold
_DOUBTFUL_SHARE = 0.1
_SAMPLE_TOLERANCE = 1e-4


def _totals(block: Block) -> tuple[Array, Array]:
    usable = complete(block)
    return block.group_sums(usable).T, block.group_sums(usable * block.weights).T


def fit_planes(
    source: Source, planes: Planes, wanted: Array, tuning: float, n_starts: int, max_iter: int
) -> Planes:
    """Fit the `wanted` planes: search the sample, then solve their equations on all the rows."""
    settings: dict = {"tuning": tuning, "n_starts": n_starts, "max_iter": max_iter}
    if source.exhaustive:
        return search(source.sample, planes, wanted, seed=source.seed, **settings)
    start = search(
        source.sample, planes, wanted, seed=source.seed, tolerance=_SAMPLE_TOLERANCE, **settings
    )
    n_terms, (n_groups, n_variables) = count_terms(source.sample)[:, None], wanted.shape
    counts, weights = source.reduce(_totals)
    share, sample_weights = rho_share(counts, n_terms), _totals(source.sample)[1]
    unit, least = start.scale[..., None, None], kernels.bisquare.LEAST_SCALE

    # The solver iterates an estimate's `extra`: here the moves from `start`, in its scales.
    def unpacked(state: Estimate) -> Planes:
        moves = state.extra[:, n_variables:].reshape(start.betas.shape)
        scale = start.scale * np.exp(state.extra[:, :n_variables])
        return replace(start, betas=start.betas + moves * unit, scale=scale)

    def step(rows: Rows, state: Estimate) -> Estimate:
        at = unpacked(state)
        systems, losses = rows.reduce(at.equations, tuning)
        moves = kernels.bisquare.solutions(systems.reshape(-1, *systems.shape[-2:]))
        moves = moves.reshape(at.betas.shape) / unit * wanted[..., None, None]
        excess = ratio(losses[..., 0], share * (weights if rows is source else sample_weights))
        growth = np.log(np.maximum(np.where(excess > 0, excess, 1), least / at.scale))
        growth *= wanted & (start.scale > least)
        return replace(state, extra=state.extra + np.hstack([growth, moves.reshape(n_groups, -1)]))

    still = np.zeros((n_groups, n_variables + start.betas[0].size))
    origin = Estimate(np.zeros((n_groups, 1)), np.ones((n_groups, 1, 1)), 0, still)
    solution = refine(step, source, origin, max_iter)
    n_iter = np.where(solution.converged, solution.n_iter, max_iter + 1)[:, None]
    return replace(unpacked(solution.estimate), n_iter=np.where(wanted, n_iter, start.n_iter))


def _ordinary(block: Block, planes: Planes) -> Array:
    """Residuals in scales, with NaN for the gross ones."""
    residuals = planes.residuals(block) / np.repeat(planes.scale.T, block.sizes, axis=1)
    residuals[np.abs(residuals) > _GROSS] = np.nan
    return residuals


def _covariate_moments(block: Block, planes: Planes, at: Estimate) -> tuple[Moments, Array, Array]:
    near = ~np.isnan(_ordinary(block, planes))
    moments = expected_moments(block, at, block.weights * near.any(axis=0))
    return moments, block.group_sums(complete(block)).T, block.group_sums(near).T


def _residual_moments(block: Block, planes: Planes, at: Estimate) -> Moments:
    values = _ordinary(block, planes)
    rows = Block.of(values, block.groups, block.n_groups, weights=block.weights, usable_only=True)
    return cauchy_moments(rows, at)


def _correlation(source: Source, planes: Planes, max_iter: int) -> Array:
    """The correlation of a multivariate Cauchy fitted to the residuals that are not gross."""
    n_groups, p = planes.scale.shape
    identity = np.tile(np.eye(p), (n_groups, 1, 1))
    if p == 1:
        return identity
    free = outer(planes.scale > kernels.bisquare.LEAST_SCALE)

    def step(rows: Rows, at: Estimate) -> Estimate:
        fit = rows.reduce(_residual_moments, planes, at).maximize(at)
        scatter = ratio(fit.scatter, outer(fit.spread))
        return replace(at, scatter=np.where(free & (identity == 0), scatter, identity))

    start = Estimate.of(np.zeros((n_groups, p)), identity)
    return solve(step, source, start, max_iter=max_iter).estimate.scatter


def as_normal(source: Source, planes: Planes, max_iter: int) -> tuple[Solution, Array, list[str]]:
    """The normal with these planes and scales, the rows behind each plane, and any doubts."""
    layout, k = source.layout, source.layout.n_covariates
    start = Estimate.of(planes.origin, outer(planes.unit) * np.eye(layout.width), k)
    moments, n_rows, n_near = source.reduce(_covariate_moments, planes, start)
    enough = n_rows > count_terms(source.sample)[:, None]
    if not enough[-1].all():
        names = [layout.roles.columns[j] for j in np.flatnonzero(~enough[-1])]
        raise DataError(
            f"column {listing(names)} is observed together with all the covariates in too few "
            "rows for a regression. Leave it out, or leave out the covariates that are missing."
        )
    joint, unit = moments.maximize(start), planes.unit[:, k:]
    center, scatter, betas = joint.center, joint.scatter, planes.betas[:, :, 1]
    slopes = betas[..., 1:] * unit[..., None] / planes.unit[:, None, :k]
    shift = (slopes @ (center - planes.origin)[:, :k, None])[..., 0]
    center[:, k:] = planes.origin[:, k:] + betas[..., 0] * unit + shift
    scatter[:, k:, :k] = slopes @ scatter[:, :k, :k]
    scatter[:, :k, k:] = scatter[:, k:, :k].transpose(0, 2, 1)
    explained = slopes @ scatter[:, :k, k:]
    least = _LEAST_SHARE * np.sqrt(np.abs(np.diagonal(explained, axis1=1, axis2=2)))
    scale = np.maximum(planes.scale * unit, least)
    scatter[:, k:, k:] = explained + _correlation(source, planes, max_iter) * outer(scale)
    fitted = enough & planes.varies
    scatter *= outer(np.hstack([np.ones((len(fitted), k)), fitted]))

    on_plane = ratio(n_near, n_rows)
    exact = fitted & (planes.scale <= kernels.bisquare.LEAST_SCALE)
    doubts = [
        f"{on_plane[groups, j].min():.0%} of column {layout.roles.columns[j]!r} is tied or follows "
        f"exactly from the covariates{in_groups(layout, groups)}, so every other value is flagged. "
        "If the ties are a code such as 0, pass it as not_applicable=."
        for j, groups in enumerate((exact & (on_plane < 1 - _DOUBTFUL_SHARE)).T)
        if groups.any()
    ]
    converged, n_iter = planes.n_iter.max(axis=1) <= max_iter, int(planes.n_iter.max())
    return (
        Solution(Estimate.of(center, scatter, k), converged, min(n_iter, max_iter)),
        n_rows,
        doubts,
    )
