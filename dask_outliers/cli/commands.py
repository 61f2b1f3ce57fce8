"""The commands, and the exit status of each way in which they end."""

from __future__ import annotations

import contextlib
import errno
import glob
import logging
import os
import shlex
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from dask_outliers.accessors import Outliers
from dask_outliers.cli import arguments, console, picking
from dask_outliers.cli.demo import example
from dask_outliers.cli.plan import Plan, make_plan
from dask_outliers.cli.results import Input, write_results
from dask_outliers.cli.tables import FILLS
from dask_outliers.data.layout import Layout
from dask_outliers.editing.treatment import MODES
from dask_outliers.engine.partitions import schema
from dask_outliers.errors import (
    ColumnError,
    DataError,
    DataWarning,
    DependentColumnError,
    check_choice,
)
from dask_outliers.fitting.given import extended
from dask_outliers.io.output import drafting
from dask_outliers.io.reader import open_table
from dask_outliers.methods.base import Method
from dask_outliers.model.model import Model, load
from dask_outliers.rules.collection import as_rules

FAILED, MISTAKE, INTERRUPTED = 1, 2, 130
_WRONG_PATH = (FileNotFoundError, NotADirectoryError, IsADirectoryError, FileExistsError)
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_CONNECT_SECONDS = 10
Options = dict[str, Any]


@contextlib.contextmanager
def _scheduler(where: str) -> Iterator[None]:
    if where == "threads":
        yield
        return
    if where not in ("cluster", "local") and ":" not in where:
        raise DataError(
            f"--scheduler takes threads, cluster or an address (tcp://host:8786), not {where!r}."
        )
    from distributed import Client, LocalCluster

    with contextlib.ExitStack() as stack:
        if ":" not in where:
            cluster = LocalCluster(
                host="127.0.0.1", dashboard_address=None, silence_logs=logging.CRITICAL
            )
            where = stack.enter_context(cluster).scheduler_address
        try:
            stack.enter_context(Client(where, timeout=_CONNECT_SECONDS))
        except OSError as error:
            raise DataError(f"no scheduler answers at {where!r}. Check --scheduler.") from error
        yield


def _paths(file: str) -> list[Path]:
    path = Path(file).expanduser()
    return (
        [path] if path.exists() else [Path(match) for match in glob.glob(str(path), recursive=True)]
    )


def _open(options: Options, missing: Sequence[str], text: Sequence[str] = ()) -> Input:
    given = {
        name: options[name]
        for name in ("encoding", "sep", "decimal", "thousands", "header", "sheet")
    }
    path = os.path.abspath(os.path.expanduser(options["file"]))  # workers start elsewhere
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        text = [*arguments.split(options["text"]), *text]
        table = open_table(path, **given, missing=missing, text=text)
    doubts = [str(one.message) for one in caught if one.category is DataWarning]
    frame = table.frame
    if any(name is not None for name in schema(frame).index.names):
        frame = frame.reset_index()
    if not all(isinstance(name, str) for name in frame.columns):
        frame = frame.rename(columns=str)
    return Input(
        frame=frame.persist() if frame.npartitions == 1 else frame,
        title=Path(path).name,
        kind="csv" if table.kind in ("csv", "excel") else "parquet",
        notes=tuple(map(arguments.in_flags, dict.fromkeys([*table.notes, *doubts]))),
        command=shlex.join(["dask-outliers", *sys.argv[1:]]),
    )


def _fit(source: Input, method: Method, options: Options) -> tuple[Model, Plan]:
    rows = picking.sample(source.frame)
    if not len(rows):
        raise DataError(f"{source.title} has no rows.")
    plan = make_plan(rows, options, whole_files=method.whole_files)
    while True:
        try:
            return Outliers(source.frame).fit(method, seed=options.get("seed", 0), **plan.fit), plan
        except ColumnError as error:
            if options.get("columns") or len(plan.fit["columns"]) < 2:
                raise
            follows = isinstance(error, DependentColumnError)
            reason = "follows from other columns where it is modelled"
            plan.leave_out(str(error.column), reason if follows else picking.TOO_MANY_LABELS)


def _with_rules(options: Options) -> tuple[Options, list[Path]]:
    """The options with their rules read, and the files that the results must not replace."""
    inputs = _paths(options["file"])
    if options["rules"] and os.path.exists(path := Path(options["rules"]).expanduser()):
        inputs.append(path)
    rules = arguments.rules(options["rules"], options["bounds"])
    return options | {"rules": rules}, inputs


def _run(options: Options, flags: Sequence[str]) -> Options:
    method = arguments.method(options["method"], options["settings"], flags)
    words = [item for item in arguments.split(options["missing"]) if not arguments.is_code(item)]
    options, inputs = _with_rules(options)
    with (
        drafting(Path(options["out"]), inputs, overwrite=options["overwrite"]) as drafts,
        _scheduler(options["scheduler"]),
    ):
        source = _open(options, words)
        return write_results(source, *_fit(source, method, options), drafts, options)


def _text_keys(layout: Layout) -> list[str]:
    """The columns that were text in the fit, though in a new file they may all be digits."""
    keys = layout.unpooled().groups
    labels = dict(zip(layout.roles.by, zip(*keys, strict=True), strict=False))
    labels |= dict(zip(layout.roles.categorical, layout.levels, strict=True))
    labels |= {each.name: each.labels for each in layout.roles.variables if each.labels}
    return [str(name) for name, own in labels.items() if all(isinstance(x, str) for x in own)]


def _score(options: Options) -> Options:
    model = load(options["model"])
    options, inputs = _with_rules(options)
    inputs.append(Path(options["model"]).expanduser())
    with (
        drafting(Path(options["out"]), inputs, overwrite=options["overwrite"]) as drafts,
        _scheduler(options["scheduler"]),
    ):
        source = _open(options, arguments.split(options["missing"]), _text_keys(model.layout))
        known, roles = list(source.frame.columns), model.layout.roles
        names = {
            arguments.spelt(str(n), known): n for n in (*roles.fitted, roles.id) if n is not None
        }
        if renamed := {old: new for old, new in names.items() if old not in (None, new)}:
            source = replace(source, frame=source.frame.rename(columns=renamed))
        if options["rules"] or options["reliability"]:
            weights = arguments.reliability(options["reliability"], list(source.frame.columns))
            model = extended(model, as_rules(options["rules"]), weights, schema(source.frame))
        return write_results(source, model, Plan(), drafts, options)


def _demo(options: Options) -> Options:
    frame, title, own = example()
    console.say(f"{title}.\nThe first run compiles, which takes a while.\n")
    source, options = Input(frame, title, "csv", (), "dask-outliers demo"), options | own
    with drafting(
        Path(options["out"]), [], overwrite=_holds_a_demo(Path(options["out"]))
    ) as drafts:
        model, plan = _fit(source, arguments.method("auto", (), ()), options)
        return write_results(
            source, model, plan, drafts, options | {"outliers": "edit", "fill": "auto"}
        )


def _holds_a_demo(out: Path) -> bool:
    """The demo replaces its own results, and no others."""
    summary = out / "summary.json"
    return summary.is_file() and b'"command": "dask-outliers demo"' in summary.read_bytes()


def _dispatch(command: str, options: Options, flags: Sequence[str]) -> None:
    if command == "methods":
        console.show_methods()
        return
    check_choice("outliers", options.get("outliers", "keep"), MODES)
    check_choice("fill", options.get("fill", "auto"), FILLS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # the summary lists them
        if command == "run":
            summary = _run(options, flags)
        else:
            summary = _score(options) if command == "score" else _demo(options)
    console.show_summary(summary, str(options["out"]))


def main(command: str, options: Options, flags: Sequence[str]) -> int:
    """Do a command, and return its exit status. `flags` are the options that it has."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        _dispatch(command, options, flags)
    except KeyboardInterrupt:
        status, message = INTERRUPTED, "interrupted."
    except ValueError as error:
        status, message = MISTAKE, arguments.in_flags(str(error))
    except BrokenPipeError:
        raise
    except OSError as error:
        status = MISTAKE if isinstance(error, (*_WRONG_PATH, PermissionError)) else FAILED
        message = f"{error.strerror}: {error.filename!r}." if error.filename else str(error)
        if error.errno in _NO_ROOM:
            message = f"there is no room in {str(options['out'])!r}. Free some, or change --out."
    else:
        return 0
    finally:
        signal.signal(signal.SIGTERM, before)
    console.say(f"Error: {message}", "red", error=True)
    return status
