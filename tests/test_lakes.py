"""Parquet as other tools leave it, and files at URLs."""

import json
import os
import uuid
from decimal import Decimal
from pathlib import Path

import fsspec
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from firms import MONEY, shops
from typer.testing import CliRunner

import dask_outliers
from dask_outliers import DataError
from dask_outliers.cli import tables
from dask_outliers.files import Place
from dask_outliers_cli import app


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "lake [1]").mkdir()
    monkeypatch.chdir(tmp_path / "lake [1]")


def part(path, **columns):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path)


def read(path, **options):
    frame = dask_outliers.read(path, **options)
    found = frame.compute()
    assert list(map(str, found.dtypes)) == list(map(str, frame.dtypes))
    return found


def test_keys_come_from_folders_and_leftovers_are_passed_over():
    part("t/year=2020/area=01/a.parquet", x=[1])
    part("t/year=2021/area=a%2Fb/a.parquet", x=[2])
    part("t/year=2021/area=__HIVE_DEFAULT_PARTITION__/a.parquet", x=[3])
    part("t/_temporary/0/year=2020/area=01/a.parquet", x=[1])
    Path("t/_SUCCESS").touch()
    Path("t/_metadata").write_text("stale")
    for path in ("t", "t/year=*/*/*.parquet"):
        found = read(path).sort_values("x")
        assert found["year"].tolist() == [2020, 2021, 2021]
        assert found["area"].astype(object).fillna("").tolist() == ["01", "a/b", ""]
    assert list(read("t/year=2020/area=01/a.parquet")) == ["x"]


def test_parts_get_one_type_that_holds_them_all():
    part("t/1.parquet", n=pa.array([1], pa.int8()), x=[1], e=[None], d=[Decimal("1.5")])
    part("t/2.parquet", d=[Decimal("100.25")], n=[2**60 + 1], x=[0.5], e=[2**60 + 1])
    for options in ({}, {"blocksize": 1}):
        found = read("t", **options)
        assert found["n"].tolist() == [1, 2**60 + 1]
        assert found["x"].tolist() == [1, 0.5]
        assert found["e"].tolist() == [pd.NA, 2**60 + 1]
        assert found["d"].tolist() == [Decimal("1.5"), Decimal("100.25")]
    part("t/3.parquet", n=["one"], x=[1], e=[1], d=[None])
    with pytest.raises(DataError, match=r"'n' has types .* string in 3\.parquet"):
        read("t")


@pytest.mark.parametrize("index", [pd.RangeIndex(10, 16, 2), pd.Index(["a", "b", "c"])])
def test_a_named_index_stays_one(index):
    frame = pd.DataFrame({"x": [1.5, 2.5, 3.5]}, index.rename("unit"))
    frame.to_parquet("t[1].parquet", row_group_size=2)
    frame[:1].to_parquet("t1.parquet")
    found = read("t[1].parquet", blocksize=1)
    assert (found.index.name, found.index.tolist()) == ("unit", index.tolist())


@pytest.mark.parametrize(
    ("file", "kind"), [("_delta_log/0.json", "Delta"), ("metadata/v1.metadata.json", "Iceberg")]
)
def test_a_table_with_a_log_is_refused_by_name(file, kind):
    part("t/a.parquet", x=[1])
    part(f"t/{file}", x=[1])
    with pytest.raises(DataError, match=kind):
        read("t")


@pytest.fixture(scope="module")
def s3():
    """A server on this machine. Nothing is asked of any other address."""
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    host, port = server.get_host_and_port()
    yield {"endpoint_url": f"http://{host}:{port}", "key": "test", "secret": "test"}
    server.stop()


@pytest.fixture(params=["memory", "s3"])
def url(request, monkeypatch):
    root = f"{request.param}://b{uuid.uuid4().hex}"
    if request.param == "s3":
        monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        monkeypatch.setitem(fsspec.config.conf, "s3", request.getfixturevalue("s3"))
    fs, path = fsspec.core.url_to_fs(root)
    fs.mkdir(path)
    return root


def call(*words, status=0):
    result = CliRunner().invoke(app, [*words, "--no-report"], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def listing(url):
    fs, path = fsspec.core.url_to_fs(url)
    fs.invalidate_cache()
    return {name.removeprefix(path + "/"): fs.cat_file(name) for name in fs.find(path)}


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx", "sav"])
def test_a_whole_round_runs_at_a_url(url, suffix, monkeypatch):
    monkeypatch.setattr(tables, "_PART_ROWS", 200)
    frame = shops()
    dask_outliers.write(frame, f"{url}/in/shops.{suffix}")
    for path in ("in", f"in/*.{suffix}"):
        assert read(f"{url}/{path}")["shop"].tolist() == frame["shop"].tolist()
    call("run", f"{url}/in", "--out", f"{url}/out", "--format", "same")
    assert os.listdir() == []
    files = json.loads(listing(f"{url}/out")["summary.json"])["files"]
    assert {name.split("/")[0] for name in listing(f"{url}/out")} == set(files)
    assert read(f"{url}/out/imputed.{suffix}")[MONEY].equals(frame[MONEY])

    model = dask_outliers.load(f"{url}/out/model.json")
    model.save(f"{url}/again.json")
    decisions = frame.outliers.suggest_edits(model).assign(decision="accept")
    dask_outliers.write(decisions, f"{url}/decisions.csv")
    given = ["--model", f"{url}/again.json", "--decisions", f"{url}/decisions.csv"]
    assert "3 accept" in call("apply", f"{url}/in", *given, "--out", f"{url}/done")


def test_results_at_a_url_appear_whole_or_not_at_all(url, monkeypatch):
    shops().to_csv("shops.csv", index=False)
    call("run", "shops.csv", "--out", f"{url}/out")
    before = listing(f"{url}/out")
    again = ["run", "shops.csv", "--out", f"{url}/out", "--columns", "rent,stock"]
    assert "--overwrite" in call(*again, status=2)
    move = Place.replace

    def failing(place, target):
        if place.name == "rules.txt.partial":
            raise OSError("the store has gone away")
        move(place, target)

    monkeypatch.setattr(Place, "replace", failing)
    assert "gone away" in call(*again, "--overwrite", status=1)
    assert listing(f"{url}/out") == before


def test_storage_options_reach_the_store(s3, monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    fsspec.filesystem("s3", **s3).mkdir("options")
    pyreadstat.write_dta(shops(), "shops.dta")
    dask_outliers.write(read("shops.dta"), "s3://options/shops.dta", storage_options=s3)
    frame = read("s3://options/shops.dta", storage_options=s3)
    frame.outliers.fit("normal", transform="log").save("s3://options/m.json", storage_options=s3)
    assert dask_outliers.load("s3://options/m.json", storage_options=s3).columns == MONEY


def test_an_unknown_protocol_is_an_error_and_no_folder():
    shops().to_csv("shops.csv", index=False)
    assert "cannot be reached" in call("run", "shops.csv", "--out", "nowhere://out", status=2)
    assert os.listdir() == ["shops.csv"]
