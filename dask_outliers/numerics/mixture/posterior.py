"""Classes drawn from their posterior, so that multiple imputation allows for their uncertainty."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.mixture.classes import Classes
from dask_outliers.numerics.mixture.margins import Coding


def _wishart_root(rng: np.random.Generator, df: Array, d: int) -> Array:
    """For each df, Bartlett's root of a Wishart matrix whose mean is the identity."""
    root = np.tril(rng.standard_normal((len(df), d, d)), -1)
    root[:, np.arange(d), np.arange(d)] = np.sqrt(rng.chisquare(df[:, None] - np.arange(d)))
    return root / np.sqrt(df)[:, None, None]


def redrawn(coding: Coding, classes: Classes, observed: Array, copy: int, seed: int) -> Classes:
    """One member, which the copies take in turn, with all its parameters drawn.

    A class counts as the rows that have the least `observed` variable of its group. That share is
    squared, since gaps gather in some classes, and those are the ones that fill.
    """
    rng = np.random.default_rng(seed)
    own = classes.of_member(copy % classes.n_members)
    n_classes, d = own.center.shape
    n_rows = np.maximum(own.count * observed[own.group] ** 2, 1)
    root = np.linalg.cholesky(own.scatter)
    center = own.center + (root @ rng.standard_normal((n_classes, d, 1)))[..., 0] / np.sqrt(
        n_rows[:, None] + 1
    )
    # The prior of the M-step is worth about d rows, and keeps the Wishart proper.
    df = n_rows + 2 * d + 2
    half = root @ np.linalg.inv(_wishart_root(rng, df, d)).transpose(0, 2, 1)
    scatter = half @ half.transpose(0, 2, 1) * ((df - d - 1) / df)[:, None, None]
    share = own.share * rng.gamma(n_rows, 1 / n_rows)
    chances = rng.gamma(own.chances * (n_rows + 1)) + 1e-3 * own.chances
    return replace(
        own,
        share=share / own.member_sums(share),
        center=center,
        scatter=scatter,
        chances=coding.normalized(chances),
        drawn=True,
    )
