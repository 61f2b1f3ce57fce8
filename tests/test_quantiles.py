"""Quantiles, MADs and mid-ranks over partitions, against sorting."""

from contextlib import nullcontext
from unittest import mock

import dask
import numpy as np
import pandas as pd
import pytest
from helpers import correlated, split
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_outliers.data.roles import assign_roles
from dask_outliers.engine import quantiles as engine
from dask_outliers.engine import ranks
from dask_outliers.engine.partitions import schema
from dask_outliers.engine.source import Source

LEVELS = [0, 0.1, 0.25, 0.5, 0.9, 1]


def opened(frame, **roles):
    """A source of the values as they are, with no tie set aside."""
    return nullcontext(Source(frame, assign_roles(schema(frame), **roles), seed=0, cache="auto"))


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


def plain_ranks(values, weights):
    below = (values[:, None] > values) @ weights + (values[:, None] == values) @ weights / 2
    return np.where(np.isnan(values), np.nan, below / weights[~np.isnan(values)].sum())


@settings(max_examples=15, deadline=None, derandomize=True)
@given(files(), st.sampled_from([1, 1000]))
def test_mid_ranks_equal_counting(file, sample_rows):
    frame, cuts = file
    with (
        dask.config.set({"outliers.sample-rows": sample_rows, "scheduler": "sync"}),
        opened(split(frame, cuts), weights="w", by="g") as source,
    ):
        found = ranks.mid_ranks(source, cells)
    sample, frame = source.sample, frame.reset_index(drop=True)
    assert not found.error.any()
    for g, part in enumerate(parts(frame, source)):
        expected = part[["a", "b"]].apply(lambda x, w=part.w.values: plain_ranks(x.values, w))
        own = sample.groups == g
        np.testing.assert_allclose(found(sample).T[own], expected.loc[sample.rows[own]], atol=1e-12)


def test_ranks_past_the_limit_stay_within_their_stated_error(small_sample):
    frame = correlated(2000, 2, missing=0.1)[0]
    frame["x0"], frame["x1"] = frame.x0.clip(0), frame.x1.round(1)
    results = []
    for cuts in ([], [0, 1, 300, 600, 1500]):
        with (
            mock.patch.multiple(ranks, DISTINCT=500, CUTS=100),
            opened(split(frame, cuts), weights="w") as source,
        ):
            found = ranks.mid_ranks(source, cells)
        results.append(found(source.sample))
    np.testing.assert_allclose(*results, atol=1e-12)
    exact = plain_ranks(frame.x0.values, frame.w.values)[source.sample.rows]
    assert 0 < np.nanmax(abs(results[0][0] - exact)) <= found.error[0, 0] < 0.02
    assert found.error[0, 1] == 0
