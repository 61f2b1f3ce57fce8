"""Fits on worker processes survive a lost worker and each other, and leave nothing behind."""

import gc
import os
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import dask.dataframe as dd
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from firms import MONEY, chain, lines
from helpers import correlated, gap

from dask_outliers.cli.tables import write_tables
from dask_outliers.editing.review import Review
from dask_outliers.io.formats import Formats
from dask_outliers.io.output import drafting
from dask_outliers.io.stored import Origin
from dask_outliers.numerics.gaussian import Moments

pytestmark = pytest.mark.usefixtures("small_sample")
FRAME = correlated(6000, missing=0.1, errors=0.02)[0].assign(key=range(6000))
ROLES = {"weights": "w", "id": "key"}


@pytest.fixture(scope="module")
def cluster():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as running:
        yield running


@pytest.fixture
def client(cluster):
    with Client(cluster) as connected:
        connected.wait_for_workers(2)
        yield connected


def eventful(folder, read, event):
    """The frame in six partitions. The fourth calls `event` when read for the `read`th time."""

    def part(start):
        if start == 3000:
            count = len(list(Path(folder).glob("read-*"))) + 1
            Path(folder, f"read-{count}").touch()
            if count == read:
                event()
        return FRAME[start : start + 1000]

    return dd.from_delayed([dask.delayed(part)(at) for at in range(0, 6000, 1000)], FRAME[:0])


def held(client):
    """The tasks that the scheduler still knows, once released ones have had time to go."""
    gc.collect()
    for _ in range(100):
        if not (
            tasks := client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.tasks))
        ):
            break
        time.sleep(0.05)
    return tasks


@pytest.mark.parametrize(("cache", "read"), [(False, 4), (True, 3)])
def test_a_worker_killed_during_a_fit_changes_no_figure(client, tmp_path, cache, read):
    expected = FRAME.outliers.fit("contaminated-normal", **ROLES)
    parts = eventful(tmp_path, read, lambda: os._exit(1))
    model = parts.outliers.fit("contaminated-normal", cache=cache, **ROLES)
    assert (tmp_path / f"read-{read + 1}").exists()
    assert gap(model, expected.center, expected.scatter) < 1e-8
    assert (model.n_rows, model.n_passes) == (expected.n_rows, expected.n_passes)
    assert held(client) == []


def test_a_worker_killed_while_writing_loses_and_repeats_no_row(client, tmp_path):
    model = FRAME.outliers.fit(**ROLES)
    parts = eventful(tmp_path, 1, lambda: os._exit(1))
    parts.outliers.impute(model, "draw", "edit").to_parquet(tmp_path / "out")
    assert (tmp_path / "read-2").exists()
    written, expected = (
        pd.read_parquet(tmp_path / "out"),
        FRAME.outliers.impute(model, "draw", "edit"),
    )
    pd.testing.assert_frame_equal(written, expected, check_index_type=False, check_names=False)


def test_two_fits_at_once_do_not_disturb_each_other(client):
    jobs = [(FRAME, "contaminated-normal"), (FRAME.assign(x0=FRAME["x0"] * 3), "cellwise")]
    with ThreadPoolExecutor(2) as pool:
        running = [
            pool.submit(dd.from_pandas(frame, npartitions=6).outliers.fit, method, **ROLES)
            for frame, method in jobs
        ]
    for (frame, method), future in zip(jobs, running, strict=True):
        alone = frame.outliers.fit(method, **ROLES)
        assert gap(future.result(), alone.center, alone.scatter) < 1e-8
    assert held(client) == []


def test_an_interrupted_fit_leaves_nothing_on_the_cluster(client, monkeypatch):
    maximize, parts = Moments.maximize, dd.from_pandas(FRAME, npartitions=6)

    def interrupted(self, current):
        if client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)) >= 6:
            raise KeyboardInterrupt
        return maximize(self, current)

    monkeypatch.setattr(Moments, "maximize", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        parts.outliers.fit("contaminated-normal", cache=True, **ROLES)
    assert caught.tb  # a notebook keeps the traceback, and with it every local of the fit
    assert held(client) == []


@pytest.mark.parametrize("names", [{"id": "key"}, {"columns": ["x0", "x1", "x2"]}])
def test_a_large_pool_of_donors_stays_out_of_the_graph(client, tmp_path, names, recwarn):
    FRAME.to_parquet(tmp_path / "rows.parquet", row_group_size=1000)
    parts = dd.read_parquet(tmp_path / "rows.parquet", split_row_groups=True)
    model = FRAME.outliers.fit(weights="w", **names)
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "100 kB"}):
        filled = parts.outliers.impute(model, "donor").compute()
        assert not [one for one in recwarn if "large graph" in str(one.message)]
    assert filled["donor"].tolist() == FRAME.outliers.impute(model, "donor")["donor"].tolist()
    assert held(client) == []


def test_periods_decisions_and_changes_give_what_pandas_gives(client):
    frame = chain().sample(frac=1, random_state=0).reset_index(drop=True)
    frame.loc[::9, "rent"] = None
    decisions = lines((3, 2002, "sales", "set", 100), keys=("shop", "year"))
    results = []
    for own in (frame, dd.from_pandas(frame, npartitions=4)):
        model = own.outliers.fit(columns=MONEY, id="shop", period="year", transform="log")
        done = own.outliers.impute(model, decisions=decisions)
        results += dask.compute(own.outliers.changes(done, model))
    assert len(results[0]) == frame["rent"].isna().sum() + 1
    pd.testing.assert_frame_equal(*results, rtol=1e-6)


def test_a_worker_killed_during_a_run_changes_no_output(client, tmp_path):
    model = FRAME.outliers.fit(**ROLES)
    for name, frame in ("calm", FRAME), ("killed", eventful(tmp_path, 1, lambda: os._exit(1))):
        with drafting(tmp_path / name, [], overwrite=False) as drafts:
            found, _ = write_tables(
                Review(frame, [], []),
                model,
                drafts,
                Origin(),
                Formats.asked("csv", Origin()),
                outliers="edit",
                fill="auto",
                prefix="",
            )
        assert found.counts["rows"] == len(FRAME)
    assert (tmp_path / "read-2").exists()
    for table in ("scores.csv", "edits.csv", "imputed.csv", "changes.csv"):
        calm, killed = (pd.read_csv(tmp_path / name / table) for name in ("calm", "killed"))
        pd.testing.assert_frame_equal(killed, calm)
