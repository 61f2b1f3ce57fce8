"""Quantiles, MADs and mid-ranks over partitions, against sorting."""

from unittest import mock

import dask
import numpy as np
import pandas as pd
import pytest
from helpers import correlated, split
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_outliers.engine import quantiles as engine
from dask_outliers.methods.fitting import opened

LEVELS = [0, 0.1, 0.25, 0.5, 0.9, 1]


def cells(block):
    return block.values


def by_sorting(values, weights, level):
    keep = ~np.isnan(values) & (weights > 0)
    if not keep.any():
        return np.nan
    order = np.argsort(values[keep])
    values, reached = values[keep][order], np.cumsum(weights[keep][order])
    i = np.searchsorted(reached, level * reached[-1] - 1e-9)
    if abs(reached[i] - level * reached[-1]) < 1e-9 and i + 1 < len(values):
        return (values[i] + values[i + 1]) / 2
    return values[i]


def parts(frame, source):
    return [frame[frame.g == key] for (key,) in source.layout.groups] + [frame]


@st.composite
def files(draw):
    rng, n = np.random.default_rng(draw(st.integers(0, 2**32))), draw(st.integers(30, 600))
    tied = rng.choice(draw(st.lists(st.floats(-1e90, 1e90), min_size=1, max_size=6)), n)
    loose = rng.standard_normal(n) * 10.0 ** rng.integers(-draw(st.sampled_from([0, 300])), 1, n)
    frame = pd.DataFrame(
        {
            "a": np.where(rng.random(n) < draw(st.floats(0, 1)), tied, loose),
            "b": np.where(
                rng.random(n) < 0.3, np.nan, rng.integers(draw(st.integers(1, 50)), size=n)
            ),
            "w": rng.choice(draw(st.sampled_from([[1], [0, 1, 3], [0, 1, 1, 1, 1000]])), n) * 1.0,
            "g": rng.integers(2, size=n),
        }
    )
    frame.loc[:9, ["b", "w"]] = 1.0
    cuts = draw(st.lists(st.integers(0, n), max_size=2))
    return frame.sort_values("a") if draw(st.booleans()) else frame, cuts + cuts[:1]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(files(), st.sampled_from([1, 1, 1000]), st.sampled_from([0.0, 5.0]))
def test_quantiles_equal_sorting(file, sample_rows, margin):
    frame, cuts = file
    with (
        dask.config.set({"outliers.sample-rows": sample_rows, "scheduler": "sync"}),
        mock.patch.multiple(engine, BINS=1, FETCHED=1, _STANDARD_ERRORS=margin),
        opened(split(frame, cuts), weights="w", by="g") as source,
    ):
        found = engine.quantiles(source, cells, LEVELS)
    expected = [
        [[by_sorting(part[c].values, part.w.values, level) for level in LEVELS] for c in "ab"]
        for part in parts(frame, source)
    ]
    np.testing.assert_array_equal(found, expected)


def test_median_and_mad_widen_under_ties(either_path):
    frame = correlated(3000, 2, missing=0.1)[0]
    frame.loc[:1800, "x1"] = 0.0
    with opened(split(frame, [0, 1, 900]), weights="w") as source:
        median, mad = engine.median_and_mad(source, cells)
    for j, (level, factor) in enumerate([(0.5, 1.4826), (0.75, 1 / 1.15034938)]):
        x, w = frame[f"x{j}"].values, frame.w.values
        assert median[0, j] == by_sorting(x, w, 0.5)
        assert mad[0, j] == pytest.approx(factor * by_sorting(abs(x - median[0, j]), w, level))


def test_all_quantiles_share_two_passes(small_sample):
    frame = correlated(20_000, missing=0.1)[0].assign(g=np.arange(20_000) % 3)
    with opened(frame, weights="w", by="g") as source:
        engine.quantiles(source, cells, [0.25, 0.5, 0.75])
    assert source.n_passes == 2 + 2
