"""What dask, distributed, numba and the file system do not promise."""

import itertools
import os
import stat
import subprocess
import sys
import textwrap
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from firms import MONEY, chain, lines, shops
from helpers import flags

from dask_outliers.engine import resources

ROLES = {"columns": MONEY, "transform": "log"}


def restless(frame):
    """Each compute gives the rows of a partition in another order."""
    turns = itertools.count()
    parts = dd.from_pandas(frame, npartitions=3).clear_divisions()
    return parts.map_partitions(
        lambda x: x.sample(frac=1, random_state=next(turns)), meta=parts._meta
    )


@pytest.mark.parametrize("id_name", ["shop", None])
def test_capped_donors_serve_each_gap_once_and_copies_too(id_name):
    frame = shops()
    frame.loc[100:119, MONEY] = frame.loc[100, MONEY].to_numpy()
    frame.loc[100:139, "rent"] = np.nan
    model = frame.outliers.fit(id=id_name, **ROLES)
    done = restless(frame).outliers.impute(model, "donor", max_uses=1).compute().sort_index()
    assert done["donor"].notna().equals(frame["rent"].isna())
    assert done.loc[100:139, "rent"].is_unique
    assert done["rent"].isin(frame["rent"].dropna()).all()


def test_a_budget_is_kept_among_ties():
    frame = shops()
    model = frame.outliers.fit(**ROLES)
    frame.loc[50:69, MONEY] = frame.loc[11, MONEY].to_numpy()
    for budget in (1, 5, 12, 22):
        marked = restless(frame).outliers.prioritize(model, budget=budget).compute()
        assert marked["review"].sum() == budget
        top = marked["priority"].nlargest(budget)
        assert marked["priority"][marked["review"]].min() == top.min()


@pytest.mark.usefixtures("either_path")
def test_with_an_id_the_default_does_not_depend_on_the_order_of_the_rows():
    frame = shops(3000)
    frame.loc[::13, "stock"] = np.nan
    orders = (frame, frame[::-1], restless(frame))
    first, *others = (frame.outliers.score(own.outliers.fit(id="shop", **ROLES)) for own in orders)
    for scored in others:
        assert (flags(scored) == flags(first)).all()
        np.testing.assert_allclose(scored["outlier_score"], first["outlier_score"], 1e-6, 1e-6)


def test_periods_decisions_and_changes_find_their_rows_in_any_order():
    frame = chain()
    frame.loc[::9, "rent"] = np.nan
    model = frame.outliers.fit(id="shop", period="year", **ROLES)
    decisions = lines((3, 2002, "sales", "set", 100), keys=("shop", "year"))
    expected = frame.outliers.changes(frame.outliers.impute(model, decisions=decisions), model)
    lazy = restless(frame)
    found = lazy.outliers.changes(lazy.outliers.impute(model, decisions=decisions), model)
    pd.testing.assert_frame_equal(found.compute().sort_index(), expected, rtol=1e-9)


def test_long_decimal_keys_stay_apart():
    frame = shops().assign(owner=[Decimal(10**17), Decimal(10**17 + 1)] * 150)
    model = frame.outliers.fit("normal", by="owner", **ROLES)
    assert model.center["group"].values.tolist() == [10**17, 10**17 + 1]


def test_a_containers_page_cache_is_free_memory(tmp_path, monkeypatch):
    files = {"limit": "1000", "used": "900", "memory.stat": "anon 300\ninactive_file 600\n"}
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    monkeypatch.setattr(resources, "_CGROUPS", [(tmp_path, "limit", "used", ["inactive_file"])])
    assert resources.free_memory(None) == 700


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
def test_a_private_file_stays_private(tmp_path):
    (tmp_path / "model.json").touch(0o600)
    shops().outliers.fit("normal", **ROLES).save(tmp_path / "model.json")
    assert stat.S_IMODE((tmp_path / "model.json").stat().st_mode) == 0o600


def in_a_process(script, **environment):
    """One that may hang."""
    command = [sys.executable, "-c", textwrap.dedent(script)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, timeout=200)
    assert done.returncode == 0, done.stderr.decode()[-2000:]


def test_clusters_that_are_empty_busy_or_asynchronous():
    in_a_process("""
        import asyncio
        import dask, dask.dataframe as dd, numpy as np, pandas as pd
        from distributed import Client, LocalCluster
        import dask_outliers

        rows = pd.DataFrame(np.random.default_rng(1).normal(size=(90, 2)), columns=["a", "b"])
        frame = dd.from_pandas(rows, npartitions=3)
        model = rows.outliers.fit("normal")
        local = dict(host="127.0.0.1", protocol="tcp://", processes=False, dashboard_address=None)
        dask.config.set({"distributed.admin.large-graph-warning-threshold": "1kB"})

        def fitted():
            return frame.outliers.fit("normal", progress=True).n_rows

        with LocalCluster(n_workers=0, threads_per_worker=1, **local) as cluster:
            with Client(cluster) as client:
                cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=500)
                assert len(frame.outliers.score(model).compute()) == 90
                assert client.submit(fitted).result() == 90

        async def awaited():
            async with LocalCluster(n_workers=1, asynchronous=True, **local) as cluster:
                async with Client(cluster, asynchronous=True) as client:
                    return len(await client.compute(frame.outliers.impute(model)))

        assert asyncio.run(awaited()) == 90
    """)


def test_a_damaged_cache_of_kernels_is_made_anew(tmp_path):
    script = """
        import numpy as np
        from dask_outliers.numerics.kernels import runs

        runs.copy_clipped(np.ones(2), out := np.zeros(2))
        assert out.sum() == 2
    """
    for damage in (b"", b"not a pickle", None):
        in_a_process(script, NUMBA_CACHE_DIR=str(tmp_path))
        files = list(tmp_path.rglob("*.nb[ic]"))
        assert min(file.stat().st_size for file in files) > 100
        for file in files if damage is not None else ():
            file.write_bytes(damage)
