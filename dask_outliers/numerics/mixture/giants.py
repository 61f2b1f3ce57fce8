"""A class for the records that are far larger than all others, and keep their proportions.

Sizes have a Pareto tail, which no class that is fitted to many rows reaches. Without this class
the largest firm of a survey would pass for a form in the wrong unit.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dask_outliers.numerics.arrays import Array, outer
from dask_outliers.numerics.mixture.classes import Classes
from dask_outliers.numerics.mixture.margins import Coding

_STRETCH = 4.0  # times the largest class's spread in size: about a hundredfold on a log scale
_SHARE = 0.03  # of that class's rows
_COMMON = 0.5  # the mean correlation from which skewed columns have a size in common


def _size(coding: Coding, classes: Classes) -> Array | None:
    """The weights that make an index of size from a row's points, if the file has one."""
    skewed = coding.place[[j for j in coding.continuous if coding.margins[j].bend < math.inf]]
    if (p := len(skewed)) < 2:
        return None
    scatter = classes.moments()[1][-1][np.ix_(skewed, skewed)]
    spread = np.sqrt(scatter.diagonal())
    variances, axes = np.linalg.eigh(scatter / np.outer(spread, spread))
    weights = np.zeros(coding.width)
    weights[skewed] = axes[:, -1] / spread * np.sign(axes[:, -1].sum())
    return weights if variances[-1] > 1 + _COMMON * (p - 1) else None


def with_giants(coding: Coding, classes: Classes) -> Classes:
    """Each member gets a copy of its class of the largest records, stretched along their size."""
    if classes.sizes.max() == 1 or (size := _size(coding, classes)) is None:
        return classes
    height = np.where(classes.share > 0, classes.center @ size, -np.inf)
    ends = np.flatnonzero(np.diff(classes.member, append=-1)) + 1
    top = np.lexsort((height, classes.member))[ends - 1]
    along = classes.scatter[top] @ size
    along[:, : coding.n_scores] = 0
    added = (_STRETCH**2 - 1) * outer(along) / (along @ size)[:, None, None]
    share = classes.share.copy()
    share[top] *= 1 - _SHARE
    return replace(
        classes,
        first=classes.first + classes.n_members * np.arange(len(classes.first)),
        share=np.insert(share, ends, _SHARE * classes.share[top]),
        count=np.insert(classes.count, ends, classes.count[top]),
        center=np.insert(classes.center, ends, classes.center[top], axis=0),
        scatter=np.insert(classes.scatter, ends, classes.scatter[top] + added, axis=0),
        chances=np.insert(classes.chances, ends, classes.chances[:, top], axis=1),
    )
