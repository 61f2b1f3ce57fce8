"""Fits and whole runs on Parquet files too large to treat casually, each in a process of its own.

    python benchmarks/scale.py [fit] [groups] [shapes] [workers] [run] [cluster] [small]

The files need up to 12 GB in a temporary folder, and are deleted afterwards. `--folder` names
another. Linux only.
"""

from __future__ import annotations

import argparse
import filecmp
import json
import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import timeit
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
from harness import COLUMNS, print_table, survey

Row = dict[str, str]
PART_ROWS = 500_000
COMMAND = str(Path(sys.executable).with_name("dask-outliers"))
RULES = "x0 <= 4.5\nx1 - x2 <= 4\nx3 + x4 >= -8\nif (x5 > 3) x6 > -1\n"
# A process starts with its parent's peak memory, so each command gets a small parent.
WATCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def write(
    folder: Path, n_parts: int, change: Callable[[pd.DataFrame], pd.DataFrame] | None = None
) -> Path:
    """Files of PART_ROWS rows with 5% of cells missing. Past ten, they repeat as hard links."""
    folder.mkdir()
    for i in range(n_parts):
        if i < 10:
            part = survey(PART_ROWS, 0.05, seed=i)[0]
            (change(part) if change else part).to_parquet(folder / f"{i}.parquet", index=False)
        else:
            os.link(folder / f"{i % 10}.parquet", folder / f"{i}.parquet")
    return folder


def child(command: list[str]) -> tuple[float, float, str]:
    """Run a command; return its seconds, its peak resident GB and its output."""
    watched = [sys.executable, "-c", WATCHER, *command]
    output = subprocess.run(watched, stdout=subprocess.PIPE, text=True, check=True).stdout
    output, _, last = output.rstrip().rpartition("\n")
    seconds, kibibytes = map(float, last.split())
    return seconds, kibibytes * 1024 / 1e9, output


def timed_fit(path: str, method: str, options: dict[str, Any], workers: int) -> dict[str, float]:
    """In the child: warm the kernels, then time a scan and a fit."""
    if workers:
        from distributed import Client

        Client(n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    frame = dd.read_parquet(path)
    survey(100_000, 0.05)[0].pipe(dd.from_pandas, npartitions=4).outliers.fit(method, weights="w")
    if options.pop("in_memory", False):
        frame = frame.persist()
    start = time.perf_counter()
    frame.sum().compute()
    scanned, worked = time.perf_counter(), time.process_time()
    model = frame.outliers.fit(method, weights="w", **{"cache": False} | options)
    seconds = time.perf_counter() - scanned
    cores = (time.process_time() - worked) / seconds
    return {"scan": scanned - start, "fit": seconds, "passes": model.n_passes, "cores": cores}


def fit(work: str, path: Path, method: str, workers: int = 0, **options: Any) -> Row:
    job = json.dumps([str(path), method, options, workers])
    _, peak, output = child([sys.executable, __file__, "--child", job])
    found = json.loads(output)
    return {
        "Work": f"`{method}`, {work}",
        "Seconds": f"{found['fit']:.1f}",
        "Scans": f"{found['fit'] / found['scan']:.1f}",
        "Passes": str(found["passes"]),
        "Cores busy": "" if workers else f"{found['cores']:.1f}",
        "Peak GB": "" if workers else f"{peak:.2f}",
    }


def fits(folder: Path) -> Iterator[Row]:
    path = write(folder / "rows", 40)
    for method in ("bacon-eem", "contaminated-normal", "cellwise", "mixture"):
        yield fit("20 M rows", path, method)


def groups(folder: Path) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    path = write(folder / "groups", 10, lambda f: f.assign(g=rng.integers(5000, size=len(f))))
    for method in ("bacon-eem", "mixture"):
        yield fit("5 M rows, 1 group", path, method, columns=COLUMNS)
        yield fit("5 M rows, 5,000 groups", path, method, columns=COLUMNS, by="g")


def shapes(folder: Path) -> Iterator[Row]:
    frame, rng = survey(5_000_000, 0.05)[0], np.random.default_rng(0)
    frame.to_parquet(folder / "one.parquet", index=False, row_group_size=len(frame))
    yield fit("5 M rows in 1 partition", folder / "one.parquet", "bacon-eem", cache="auto")
    yield fit("the same, held in memory", folder / "one.parquet", "bacon-eem", in_memory=True)
    dd.from_pandas(frame, npartitions=5000).to_parquet(folder / "many", write_index=False)
    yield fit("5 M rows in 5,000 files", folder / "many", "bacon-eem", cache="auto")
    values = rng.standard_normal((200_000, 100)) + rng.standard_normal((200_000, 1))
    wide = pd.DataFrame(values).mask(rng.random(values.shape) < 0.1).add_prefix("x").assign(w=1.0)
    dd.from_pandas(wide, npartitions=8).to_parquet(folder / "wide", write_index=False)
    yield fit("200,000 rows by 100, 10% missing", folder / "wide", "bacon-eem")


def workers(folder: Path) -> Iterator[Row]:
    path = write(folder / "workers", 40)
    for count in (1, 2):
        yield fit(f"20 M rows, {count} of 2 worker processes", path, "bacon-eem", workers=count)


def run(folder: Path) -> Iterator[Row]:
    if shutil.disk_usage(folder).free < 12e9:
        raise SystemExit(f"{folder} needs 12 GB free. Name another with --folder.")
    (rules := folder / "rules.txt").write_text(RULES)
    options = ["--weights", "w", "--rules", str(rules)]
    for n_parts in (1, 20, 200):  # the first only compiles
        path, out = write(folder / f"in{n_parts}", n_parts, lambda f: f.round(2)), folder / "out"
        seconds, peak, _ = child([COMMAND, "run", str(path), "--out", str(out), *options])
        page = (out / "report.html").stat().st_size / 1e6
        shutil.rmtree(out)
        work = f"`run` with rules, {n_parts * PART_ROWS // 10**6} M rows; report {page:.1f} MB"
        if n_parts > 1:
            yield {"Work": work, "Seconds": f"{seconds:.0f}", "Peak GB": f"{peak:.2f}"}


def on_cluster(path: Path, out: Path, n_workers: int, kill_after: float | None = None) -> float:
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=n_workers, threads_per_worker=1, **local) as cluster:
        command = [COMMAND, "run", "--weights", "w", "--scheduler", cluster.scheduler_address]
        child([*command, str(path / "[01].parquet"), "--out", str(out)])  # workers load the kernels
        if kill_after:
            threading.Timer(kill_after, os.kill, (cluster.workers[0].pid, 9)).start()
        return child([*command, str(path), "--out", str(out), "--overwrite"])[0]


def cluster(folder: Path) -> Iterator[Row]:
    path = write(folder / "in", 20, lambda f: f.round(2))
    for count in (1, 2):
        seconds = on_cluster(path, folder / f"out{count}", count)
        yield {
            "Work": f"`run`, 10 M rows, {count} of 2 worker processes",
            "Seconds": f"{seconds:.0f}",
        }
    seconds = on_cluster(path, folder / "killed", 2, kill_after=0.6 * seconds)
    whole, killed = (sorted((folder / name).glob("*.parquet/*")) for name in ("out2", "killed"))
    same = len(whole) == len(killed) > 0 and all(map(filecmp.cmp, whole, killed))
    work = f"The same with a worker killed: {'the same' if same else 'OTHER'} tables"
    yield {"Work": work, "Seconds": f"{seconds:.0f}"}


def small(folder: Path) -> Iterator[Row]:
    frame = survey(5000, 0.05)[0]
    seconds = min(timeit.repeat(lambda: frame.outliers.fit(weights="w"), number=1, repeat=4))
    yield {"Work": "`mixture`, 5,000 rows in pandas", "Seconds": f"{seconds:.2f}"}


PARTS = {
    "fit": fits,
    "groups": groups,
    "shapes": shapes,
    "workers": workers,
    "run": run,
    "cluster": cluster,
    "small": small,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; default all")
    parser.add_argument("--folder", help="where to put the temporary files")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        print(json.dumps(timed_fit(*json.loads(arguments.child))))
    else:
        rows = []
        for name in arguments.parts or PARTS:
            with tempfile.TemporaryDirectory(dir=arguments.folder) as temporary:
                rows += PARTS[name](Path(temporary))
        print_table(rows)
