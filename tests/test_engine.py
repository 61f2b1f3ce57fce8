"""Results depend on neither the partitions nor the scheduler, and passes are few."""

import threading

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from helpers import correlated, counting_computes, flags, gap, split
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_outliers import Rules
from dask_outliers.engine import coalescing, partitions
from dask_outliers.engine.maps import reduce_placed_rows
from dask_outliers.fitting.fit import opened

METHODS = ["normal", "contaminated-normal", "bacon-eem"]


@settings(deadline=None, derandomize=True, max_examples=40)
@given(
    method=st.sampled_from(METHODS),
    n=st.integers(150, 1500),
    p=st.integers(1, 5),
    missing=st.sampled_from([0, 0.1, 0.25]),
    cuts=st.lists(st.floats(0, 1), max_size=6),
    roles=st.sets(st.sampled_from(["by", "covariates", "weights"])),
    sample=st.sampled_from([200, 5000]),
    sort=st.booleans(),
)
def test_any_partitioning_gives_the_same_result(method, n, p, missing, cuts, roles, sample, sort):
    frame, _ = correlated(n, p, missing=missing, errors=0.03, seed=n)
    columns = list(frame.columns[:p])
    frame = frame.assign(g=np.arange(n) % 2, z=np.cos(np.arange(n)), key=np.arange(n) * 7)
    frame = frame.sort_values("x0") if sort else frame
    options = {role: {"by": "g", "covariates": "z", "weights": "w"}[role] for role in roles}
    parts = split(frame.assign(w=frame["w"] / 7), [int(cut * n) for cut in cuts])
    with dask.config.set({"outliers.sample-rows": sample}):
        whole = frame.outliers.fit(method, columns=columns, id="key", **options)
        model = parts.outliers.fit(method, columns=columns, id="key", **options)
    assert gap(model, whole.center, whole.scatter) < 1e-8
    assert (flags(parts.outliers.score(model)) == flags(frame.outliers.score(whole))).all()
    drawn = parts.outliers.impute(model, "draw")[columns].compute()
    np.testing.assert_allclose(drawn, frame.outliers.impute(whole, "draw")[columns], atol=1e-7)


@pytest.mark.usefixtures("small_sample")
def test_the_sample_is_bounded_fair_and_free_of_the_partitioning():
    frame = pd.DataFrame({"x": np.arange(20_000.0), "g": np.arange(20_000) >= 19_900})
    samples = []
    for data, seed in [(frame, 0), (split(frame, [0, 1, 7000]), 0), (frame, 1)]:
        with opened(data, by="g", seed=seed) as (source, _):
            samples.append(source.sample)
    first, same, other = samples
    np.testing.assert_array_equal(first.values, same.values)
    assert not np.isin(first.rows, other.rows).all()
    assert first.sizes[1] == 100
    assert all(340 < size < 460 for size in first.sizes[[0, 2]])
    assert first.values[0, first.groups == 2].mean() == pytest.approx(10_000, abs=1000)


@pytest.mark.parametrize(
    ("method", "most"),
    [("normal", 3), ("bacon-eem", 3), ("cellwise", 3), ("contaminated-normal", 6)],
)
def test_a_large_sorted_file_takes_few_passes_of_one_compute_each(method, most):
    frame, _ = correlated(150_000, 6, missing=0.05, errors=0.02)
    parts = split(frame.sort_values("x0"), range(5000, 150_000, 5000))
    with counting_computes() as computes:
        model = parts.outliers.fit(method, weights="w", cache=False)
    assert model.converged
    assert len(computes) == model.n_passes <= most
    shuffled = frame.outliers.fit(method, weights="w")
    np.testing.assert_allclose(model.scatter, shuffled.scatter, rtol=1e-5)


@pytest.mark.usefixtures("small_sample")
@pytest.mark.parametrize(
    ("cache", "free", "n_reads"),
    [(True, 0, 3), (False, 1e12, None), ("auto", 1e12, 4), ("auto", 1000, None)],
)
def test_the_cache_saves_reads_where_it_fits(monkeypatch, cache, free, n_reads):
    monkeypatch.setattr(coalescing, "free_memory", lambda client: free)
    frame, reads = correlated(3000, missing=0.1)[0], []

    def read(start):
        reads.append(start)
        return frame[start : start + 1000]

    parts = dd.from_delayed([dask.delayed(read)(start) for start in (0, 1000, 2000)], frame[:0])
    model = parts.outliers.fit("contaminated-normal", weights="w", cache=cache)
    assert model.n_passes > 4
    assert len(reads) == 3 * (n_reads or model.n_passes)


@pytest.mark.usefixtures("small_sample")
def test_the_pass_over_the_rules_is_no_reason_to_cache(monkeypatch):
    monkeypatch.delattr(partitions.Partitions, "persist")
    frame = split(correlated(3000, missing=0.1)[0], [1000])
    assert frame.outliers.fit(weights="w", rules=Rules("x0 < 99")).n_passes == 4


@pytest.mark.usefixtures("small_sample")
@pytest.mark.parametrize(
    ("cache", "last", "n_reads"), [("auto", 20, 1), (False, 20, None), ("auto", 80_000, 1)]
)
def test_many_small_partitions_are_read_once(cache, last, n_reads):
    frame = correlated(2400 + last, missing=0.1)[0]
    reads = []

    def read(start):
        reads.append(start)
        return frame[start : start + (20 if start < 2400 else last)]

    parts = dd.from_delayed([dask.delayed(read)(at) for at in range(0, 2401, 20)], frame[:0])
    model = parts.outliers.fit("bacon-eem", weights="w", cache=cache)
    assert reads.count(0) == (n_reads or model.n_passes)
    whole = frame.outliers.fit("bacon-eem", weights="w")
    np.testing.assert_allclose(model.scatter, whole.scatter, rtol=1e-6)


@pytest.mark.parametrize(("keys", "dtype"), [(["a", "b"], "category"), ([2**60, 2**60 + 1], None)])
def test_small_partitions_of_unlike_types_keep_their_groups(keys, dtype):
    frame = correlated(2400)[0].assign(g=keys * 1200)
    parts = [frame[start : start + 20] for start in range(0, 2400, 20)]
    parts[3] = parts[3].assign(g=np.nan)
    parts = [part.assign(g=pd.Series(part["g"], dtype=dtype)) for part in parts]
    lazy = dd.from_map(lambda k: parts[k], range(120), meta=parts[0][:0], enforce_metadata=False)
    held, read = (lazy.outliers.fit("normal", weights="w", by="g", cache=x) for x in (True, False))
    np.testing.assert_allclose(held.center, read.center)


def test_an_empty_partition_of_text_columns_is_passed_over():
    frame = np.exp(correlated(300)[0])
    parts = [frame, frame[:0].astype("string")]
    lazy = dd.from_map(lambda k: parts[k], range(2), meta=frame[:0], enforce_metadata=False)
    one, other = (own.outliers.fit("normal", transform="log") for own in (lazy, frame))
    np.testing.assert_allclose(one.center, other.center)


@pytest.mark.parametrize(("cache", "n_reads"), [("auto", 1), (False, 2)])
def test_a_lone_partition_is_read_once(cache, n_reads):
    frame = correlated(300)[0]
    reads = []
    lone = dd.from_delayed([dask.delayed(lambda: reads.append(1) or frame)()], frame[:0])
    lone.outliers.fit("normal", weights="w", cache=cache)
    assert len(reads) == n_reads


def test_the_blocks_of_a_lone_partition_are_worked_on_side_by_side(monkeypatch):
    monkeypatch.setattr(partitions, "CPU_COUNT", 2)
    lone = dd.from_pandas(pd.DataFrame({"x": np.arange(40)}), npartitions=1)
    meeting = threading.Barrier(2, timeout=60)

    def offsets(rows, offset):
        meeting.wait()
        return [offset]

    with dask.config.set(num_workers=2):
        assert reduce_placed_rows(lone, partitions.Job(offsets), 10) == [0, 10, 20, 30]


def test_a_cluster_of_processes_gives_what_pandas_gives(small_sample):
    frame, _ = correlated(6000, missing=0.1, errors=0.02)
    frame["g"] = np.arange(6000) % 3
    parts = dd.from_pandas(frame, npartitions=5)
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster):
        for method in METHODS:
            whole = frame.outliers.fit(method, weights="w", by="g")
            model = parts.outliers.fit(method, weights="w", by="g")
            assert gap(model, whole.center, whole.scatter) < 1e-8
        for verb, more in [("score", ()), ("suggest_edits", ()), ("impute", ("draw", "edit"))]:
            pd.testing.assert_frame_equal(
                getattr(parts.outliers, verb)(model, *more).compute(),
                getattr(frame.outliers, verb)(whole, *more),
                atol=1e-7,
            )


def test_a_result_that_needs_row_positions_converts_to_an_array():
    frame = correlated(400, missing=0.1)[0].drop(columns="w")
    model, parts = frame.outliers.fit(), dd.from_pandas(frame, npartitions=4)
    lazy, eager = (rows.outliers.impute(model, "draw")[model.columns] for rows in (parts, frame))
    np.testing.assert_array_equal(lazy.to_dask_array().compute(), eager.to_numpy())
