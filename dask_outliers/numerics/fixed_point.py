"""Fixed-point iteration for many groups at once, with Anderson acceleration."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dask_outliers.numerics.arrays import Array, choose
from dask_outliers.numerics.estimate import Estimate

TOLERANCE = 1e-10
_MEMORY = 6
_NEAR = 0.05  # steps longer than this, in standard deviations, are never extrapolated
_LONGEST_JUMP = 1.0
_PATIENCE = 12  # steps without progress after which a change below _ROUNDING is only noise
_ROUNDING = 1e-7


class Solution(NamedTuple):
    """Where an iteration ended, and whether each group got there."""

    estimate: Estimate
    converged: Array
    n_iter: int


class _Anderson:
    """The last few steps of each group, and the point that they extrapolate to."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.images = np.zeros((shape[0], _MEMORY, shape[1]))
        self.residuals = np.zeros_like(self.images)
        self.last: tuple[Array, Array, Array] | None = None
        self.count = 0

    def jump(self, image: Array, residual: Array, units: Array, trusted: Array) -> Array:
        """How far to go beyond the plain step. Groups that are not `trusted` start afresh."""
        last, self.last = self.last, (image, residual, trusted)
        if last is None:
            return np.zeros_like(image)
        slot, self.count = self.count % _MEMORY, self.count + 1
        self.images[:, slot], self.residuals[:, slot] = image - last[0], residual - last[1]
        stale = ~(trusted & last[2])
        self.images[stale] = self.residuals[stale] = 0
        gram = self.residuals @ self.residuals.transpose(0, 2, 1)
        gram += np.eye(_MEMORY) * (1e-8 * gram + 1e-200)
        mix = np.linalg.solve(gram, self.residuals @ residual[:, :, None])
        jump = -(mix.transpose(0, 2, 1) @ self.images)[:, 0] / units
        jump /= np.maximum(np.abs(jump).max(axis=1, keepdims=True) / _LONGEST_JUMP, 1)
        # A jump against the plain step heads for a fixed point that repels the plain iteration.
        forward = ((jump + residual) * residual).sum(axis=1) > 0
        return choose(forward, jump * units, np.zeros_like(jump))


def fixed_point(
    step: Callable[[Estimate, Array], Estimate],
    start: Estimate,
    *,
    max_iter: int,
    tolerance: float = TOLERANCE,
    active: Array | None = None,
) -> Solution:
    """Iterate `step(estimate, active)` until no parameter moves by `tolerance` of its unit.

    Each group stops on its own, so its result does not depend on the others. A group whose
    scatter turns singular stops there, and does not count as converged.
    """
    current = result = start
    active = ~start.singular if active is None else active & ~start.singular
    converged, jumped = np.zeros(len(start), bool), np.zeros(len(start), bool)
    norm, least = np.full(len(start), np.inf), np.full(len(start), np.inf)
    idle = np.zeros(len(start), int)
    history, n_iter = _Anderson(start.vector.shape), 0
    while active.any() and n_iter < max_iter:
        n_iter += 1
        image = step(current, active).where(active, result)
        vector, units = image.vector, image.units
        residual = np.clip((vector - current.vector) / units, -1e6, 1e6)
        change, new_norm = np.abs(residual).max(axis=1), np.linalg.norm(residual, axis=1)

        overshot = jumped & (image.singular | (new_norm > 2 * norm))
        accepted = active & ~overshot
        result, norm = image.where(accepted, result), np.where(accepted, new_norm, norm)
        idle = np.where(change < least, 0, idle + 1)
        least = np.minimum(least, change)
        # A scatter that is collapsing moves little in these units, but is not at rest.
        thinnest = image.inverses.free_share[:, image.n_covariates :].min(axis=1)
        at_rest = change < np.clip(1e-3 * thinnest, 1e-14, tolerance)
        at_rest |= (idle > _PATIENCE) & (change < _ROUNDING)
        converged |= accepted & at_rest & ~image.singular
        active = active & ~converged & ~result.singular

        current, jumped = result, np.zeros(len(start), bool)
        if active.any():
            jump = history.jump(vector, residual, units, accepted & active & (change < _NEAR))
            if jump.any():
                proposal = image.from_vector(vector + jump)
                jumped = jump.any(axis=1) & ~proposal.singular
                current = proposal.where(jumped, result)
    return Solution(result, converged, n_iter)
