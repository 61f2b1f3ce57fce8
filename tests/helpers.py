"""Data and small tools that tests share."""

import contextlib
import itertools

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

DETECTORS = [
    *("normal", "contaminated-normal", "bacon-eem", "er", "student-t"),
    *("trc", "mcd", "gimcd", "epidemic"),
    *("mm", "scale-ratio", "forward-search", "waid", "cellwise", "mixture"),
]

#: For a test that plants more errors than a model flags without a warning.
many_flags = pytest.mark.filterwarnings("ignore:the model flags")


def correlated(n, p=4, *, missing=0.0, errors=0.0, shift=6.9, seed=0):
    """Normal rows x0, x1, ... with correlation 0.7^|i-j| and weights `w` of 1, 2 or 5.

    Returns the frame and, for each row, the position of the observed cell that was moved, or -1.
    """
    rng = np.random.default_rng(seed)
    lags = np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    values = rng.standard_normal((n, p)) @ np.linalg.cholesky(0.7**lags).T
    wrong = np.where(rng.random(n) < errors, rng.integers(p, size=n), -1)
    spoilt = wrong[:, None] == np.arange(p)
    values[spoilt] += shift
    values[(rng.random((n, p)) < missing) & ~spoilt] = np.nan
    frame = pd.DataFrame(values, columns=[f"x{j}" for j in range(p)])
    return frame.assign(w=rng.choice([1.0, 2.0, 5.0], n)), wrong


def split(frame, cuts):
    """A dask frame cut at those row positions; a repeated position makes an empty partition."""
    edges = [0, *sorted(cuts), len(frame)]
    parts = [frame.iloc[a:b] for a, b in itertools.pairwise(edges)]
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed([dask.delayed(part, traverse=False) for part in parts], frame[:0])


def flags(scored):
    """The `outlier` column of a pandas or dask frame as plain booleans."""
    return dask.compute(scored["outlier"])[0].fillna(False).to_numpy(bool)


def gap(model, center, scatter):
    """The largest difference from a centre and scatter, in standard deviations."""
    center, scatter = np.asarray(center), np.asarray(scatter)
    sd = np.sqrt(np.diagonal(scatter, axis1=-2, axis2=-1))
    return max(
        np.abs((model.center.values - center) / sd).max(),
        np.abs((model.scatter.values - scatter) / (sd[..., None] * sd[..., None, :])).max(),
    )


@contextlib.contextmanager
def counting_computes():
    """Yield a list that grows by one for each compute on dask's default scheduler."""
    calls = []

    def scheduler(graph, keys, **options):
        calls.append(keys)
        return dask.get(graph, keys, **options)

    with dask.config.set(scheduler=scheduler):
        yield calls
