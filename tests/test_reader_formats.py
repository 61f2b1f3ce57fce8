"""Parquet, workbooks and the files of statistical packages."""

import numpy as np
import pandas as pd
import pytest

from dask_outliers.errors import DataError, DataWarning
from dask_outliers.io.reader import open_table, read

readstat = pytest.importorskip("pyreadstat")
pytest.importorskip("python_calamine")

TABLE = pd.DataFrame({"id": [f"{i:03}" for i in range(300)], "x": np.arange(300) - 99.0})
WRITERS = {
    "parquet": ("parquet", pd.DataFrame.to_parquet),
    "sav": ("spss", readstat.write_sav),
    "dta": ("stata", readstat.write_dta),
    "xpt": ("sas", readstat.write_xport),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_stored_types_partitions_and_truncation(tmp_path, suffix):
    kind, write = WRITERS[suffix]
    write(TABLE, str(path := tmp_path / f"table.{suffix}"))
    table = open_table(path, blocksize=1_600, missing=-99)
    found = table.frame.compute()
    assert table.kind == kind
    assert found.id.tolist() == TABLE.id.tolist()
    np.testing.assert_array_equal(found.x, TABLE.x.replace(-99, np.nan))
    assert read(path, text="X").compute().x[0] == "-99"
    whole = path.read_bytes()
    for share in [0.01, 0.3, 0.61, 0.93]:
        path.write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(DataError, match=path.name):
            read(path)


def test_a_partitioned_parquet_folder_keeps_its_key(tmp_path):
    TABLE.assign(region=["a", "b"] * 150).to_parquet(tmp_path, partition_cols=["region"])
    assert read(tmp_path).compute().region.value_counts().to_dict() == {"a": 150, "b": 150}


@pytest.mark.parametrize(
    ("file", "shape", "measure", "truth"),
    [
        ("BMX_D.xpt", (9950, 27), lambda t: (t.BMXWT.isna().sum(), t.BMXWT.mean()), (103, 59.9922)),
        ("DEMO_D.xpt", (10348, 43), lambda t: (t.WTMEC2YR == 0).sum(), 398),
        ("ahs2013_rmov.sas7bdat", (17678, 23),
         lambda t: (t.XPER.isna().sum(), t.XPER.mean()), (1404, 2.9915)),
        ("electric.sav", (240, 13),
         lambda t: (t.DAYOFWK.isna().sum(), t.DBP58.mean()), (130, 88.7908)),
        ("sample_missing.sav", (7, 7), lambda t: t.mynum.isna().sum(), 2),
        ("gss2018_subset.dta", (2348, 5),
         lambda t: (t.select_dtypes("number").shape[1], t.prestige.isna().sum(), t.prestige.mean()),
         (5, 100, 49.4413)),
        ("census_nst-est2019-01.xlsx", (51, 11), lambda t: t["2010"][0], 4785437),
        ("deaths.xlsx", (10, 6), lambda t: t.Age.mean(), 72.9),
    ],
)  # fmt: skip
def test_real_files(shared, tmp_path, file, shape, measure, truth):
    path = shared.root / "data" / "raw" / file
    table = read(path, blocksize="1MB").compute()
    assert table.shape == shape
    assert measure(table) == pytest.approx(truth, abs=5e-5)
    (tmp_path / file).write_bytes(path.read_bytes()[: path.stat().st_size // 2 + 1])
    with pytest.raises(DataError):
        read(tmp_path / file)


def test_a_real_german_file(shared):
    with pytest.warns(DataWarning, match="cp1252"):
        table = read(shared.root / "data" / "raw" / "btw17_strukturdaten.csv").compute()
    numeric = table.select_dtypes("number")
    assert (table.shape, numeric.shape[1], numeric.isna().sum().sum()) == ((316, 52), 49, 26)
    assert table.iloc[0, 4] == 2128.1


def test_sheets_by_name_or_number(shared):
    path = shared.root / "data" / "raw" / "deaths.xlsx"
    other = read(path, sheet="Other").compute()
    assert other.equals(read(path, sheet=2).compute())
    assert len(other) == 10
    assert not other.equals(read(path).compute())
    with pytest.raises(DataError, match="Did you mean 'other'"):
        read(path, sheet="othr")
