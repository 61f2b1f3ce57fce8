"""The short cuts that make a large text quick to read change nothing that is read."""

import gzip
import re
import shutil
import tempfile
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dask_outliers
from dask_outliers.io import cells, pieces, text
from dask_outliers.io.options import Options
from dask_outliers.io.reader import open_table

NUMBER = st.from_regex(
    r"-?[0-9]{0,4}(\.[0-9]{0,4})?|-?[019]{17,21}(\.0)?|\.[19]{19}", fullmatch=True
)


@settings(deadline=None, derandomize=True, max_examples=300)
@given(st.lists(NUMBER, min_size=2, max_size=5))
def test_plain_numbers_are_sorted_as_the_patterns_sort_them(words):
    values = cells._blank(pa.array(words)[1:], cells.MISSING, Options())

    def marked(sorts):
        places = {
            sort: np.flatnonzero(own.fill_null(False)).tolist() for sort, own in sorts.items()
        }
        return {sort: own for sort, own in places.items() if own}

    assert marked(cells._sorts(values, Options())) == marked(cells._any_sorts(values, Options()))


@settings(deadline=None, derandomize=True, max_examples=400)
@given(st.text('a,"\n', max_size=14))
def test_a_break_that_the_quotes_vouch_for_ends_a_record(content):
    end = text._last_break(content.encode(), 0, len(content), ",")
    field = r'("([^"]|"")*"(?!")[^,\n]*|(?!")[^,\n]*)'
    assert re.fullmatch(rf"({field}(,{field})*\n)*", content[:end])


@pytest.fixture
def long_table(monkeypatch):
    monkeypatch.setattr(text, "RUN", 2**14)
    monkeypatch.setattr(text, "LINE_LIMIT", 2**14)
    rng = np.random.default_rng(0)
    n = 20_000
    words = rng.choice(["Zoë", "a, b", "two\nlines"], n)
    return pd.DataFrame({"id": np.arange(n), "word": words, "x": rng.random(n).round(4)})


@pytest.mark.parametrize(("packing", "encoding"), [(gzip.compress, "utf-8"), (bytes, "utf-16")])
def test_a_packed_text_is_decoded_once(tmp_path, monkeypatch, long_table, packing, encoding):
    (temporary := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    path = tmp_path / "in.csv"
    path.write_bytes(packing(long_table.to_csv(index=False).encode(encoding)))
    frame = dask_outliers.read(path, blocksize=50_000)
    assert frame.npartitions > 5

    starts = []
    between = text.Text.between
    monkeypatch.setattr(text.Text, "between", lambda *own: starts.append(own[1]) or between(*own))
    pd.testing.assert_frame_equal(frame.compute(), long_table, check_dtype=False)
    assert starts == [0]

    for copy in temporary.glob("*/*"):
        copy.unlink()
    pd.testing.assert_frame_equal(frame.compute(), long_table, check_dtype=False)


def test_with_a_scratch_folder_a_text_is_parsed_once(tmp_path, monkeypatch, long_table):
    long_table.to_csv(tmp_path / "in.csv", index=False)
    frame = open_table(tmp_path / "in.csv", blocksize=50_000, scratch=str(tmp_path)).frame
    assert frame["x"].sum().compute() == pytest.approx(long_table["x"].sum())
    monkeypatch.setattr(pieces, "split", None)
    pd.testing.assert_frame_equal(frame.compute(), long_table, check_dtype=False)


@pytest.mark.parametrize(("times_the_text", "most_kept"), [(3, 0), (7, 1), (20, 4)])
def test_scratch_files_leave_room_for_the_results(
    tmp_path, monkeypatch, long_table, times_the_text, most_kept
):
    content = long_table.to_csv(index=False).encode()
    (tmp_path / "in.csv").write_bytes(gzip.compress(content))

    def kept():
        return sum(copy.stat().st_size for copy in tmp_path.glob("*/*"))

    def disk_usage(_):
        return SimpleNamespace(free=times_the_text * len(content) - kept())

    monkeypatch.setattr(shutil, "disk_usage", disk_usage)
    frame = open_table(tmp_path / "in.csv", blocksize=50_000, scratch=str(tmp_path)).frame
    pd.testing.assert_frame_equal(frame.compute(), long_table, check_dtype=False)
    assert most_kept / 4 <= kept() / len(content) <= most_kept
