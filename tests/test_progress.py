"""Progress is shown where someone watches, counts truly, and changes nothing."""

import io
import re
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import dask
import pytest
from dask.callbacks import Callback
from distributed import Client
from helpers import correlated, counting_computes, split

from dask_outliers import DataError
from dask_outliers.engine import progress

TABLE = correlated(1500, 3)[0]
FRAME = split(TABLE, [500, 500, 900])
pytestmark = pytest.mark.usefixtures("small_sample")


def fit(frame=FRAME, method="normal", **options):
    return frame.outliers.fit(method, weights="w", **options)


def expected(model, n):
    passes = range(1, model.n_passes + 1)
    return [(f"{model.method}: pass {k}", done, n) for k in passes for done in range(n + 1)]


@pytest.fixture
def updates(monkeypatch):
    seen = []
    monkeypatch.setattr(progress, "_log", lambda *update: seen.append(update))
    return seen


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("scheduler", ["sync", "threads"])
def test_every_partition_of_every_pass_is_counted(scheduler, updates):
    with dask.config.set(scheduler=scheduler):
        model = fit(progress=True, cache=True)
    assert model.n_passes > 2
    assert [u for u in updates if "pass" in u[0]] == expected(model, 4)
    assert [done for text, done, _ in updates if "caching" in text] == [0, 1, 2, 3, 4]


def test_a_cluster_reports_too_and_gets_no_more_graphs(updates):
    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        graphs, submit = [], client._graph_to_futures
        client._graph_to_futures = lambda *a, **k: graphs.append(1) or submit(*a, **k)
        quiet, n_quiet = fit(progress=False), len(graphs)
        model = fit(progress=True)
        assert len(graphs) == 2 * n_quiet
        single = fit(split(TABLE, []), progress=True)
        assert updates == expected(model, 4) + expected(single, 1)
        assert model.center.identical(quiet.center)
        with pytest.raises(ZeroDivisionError):
            fit(FRAME.map_partitions(lambda part: 1 / 0, meta=TABLE[:0]), progress=True)


def test_computes_and_the_users_callbacks_are_as_without():
    counts = []
    for wanted in (False, True):
        starts = []
        with counting_computes() as calls, Callback(start=starts.append):
            fit(progress=wanted)
        counts.append((len(calls), len(starts)))
    assert counts[0] == counts[1] > (0, 0)


def test_off_a_terminal_it_is_silent_unless_forced(capsys):
    fit()
    assert capsys.readouterr() == ("", "")
    TABLE.outliers.sensitivity(0.04, 0.5, progress=True)
    out, err = capsys.readouterr()
    assert (out, err.splitlines()[0]) == ("", "sensitivity: pass 1, 1/1 partitions")
    with pytest.raises(ValueError, match="progress"):
        fit(progress="yes")


def test_a_terminal_gets_a_bar_and_its_cursor_back(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    fit(progress=False)
    assert screen.getvalue() == ""
    model = fit()
    assert re.search(f"normal: pass {model.n_passes} .*4/4 partitions", screen.getvalue())
    with pytest.raises(DataError):
        fit(TABLE.assign(w=-1.0))
    assert screen.getvalue().count("\x1b[?25l") == screen.getvalue().count("\x1b[?25h") == 2


def test_two_fits_at_once_keep_their_own_counts(monkeypatch):
    seen, both = [], threading.Barrier(2, timeout=60)

    def display(text, done, total):
        seen.append((text, done, total))
        if text.endswith("pass 1") and done == 1:
            both.wait()

    monkeypatch.setattr(progress, "_log", display)
    with ThreadPoolExecutor(2) as pool:
        jobs = {
            4: pool.submit(fit, progress=True, cache=False),
            2: pool.submit(fit, split(TABLE, [700]), "student-t", progress=True, cache=False),
        }
    for n, job in jobs.items():
        assert [u for u in seen if u[2] == n] == expected(job.result(), n)


def test_a_bar_outlives_one_that_started_earlier(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    first = progress.shown("first", None)
    first.__enter__()
    with progress.shown("second", None) as second:
        first.__exit__(None, None, None)
        second.start(3)()
    assert re.search("second: pass 1 .*1/3", screen.getvalue())
    assert screen.getvalue().count("\x1b[?25h") == 1


def test_a_notebook_gets_html_that_is_cleared(monkeypatch):
    pages = []
    handle = SimpleNamespace(update=lambda data, raw: pages.append(data["text/html"]))
    ipython = SimpleNamespace(
        get_ipython=lambda: SimpleNamespace(kernel=None),
        display=SimpleNamespace(display=lambda data, raw, display_id: handle),
    )
    monkeypatch.setitem(sys.modules, "IPython", ipython)
    model = fit()
    assert pages[-2].startswith('<progress value="4" max="4">')
    assert f"pass {model.n_passes}," in pages[-2]
    assert pages[-1] == ""
