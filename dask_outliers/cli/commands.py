"""The commands, and the exit status of each way in which they end."""

from __future__ import annotations

import contextlib
import errno
import logging
import posixpath
import signal
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from dask_outliers.accessors import Outliers
from dask_outliers.cli import allowances, arguments, console, inputs, picking
from dask_outliers.cli.demo import example
from dask_outliers.cli.plan import Plan, make_plan
from dask_outliers.cli.results import Input, write_results
from dask_outliers.cli.tables import FILLS
from dask_outliers.editing import statuses
from dask_outliers.editing.treatment import MODES
from dask_outliers.engine.partitions import schema
from dask_outliers.engine.resources import single_threaded_blas
from dask_outliers.errors import (
    ColumnError,
    DataError,
    DataWarning,
    DependentColumnError,
    NoPanelError,
    check_choice,
)
from dask_outliers.files import locate
from dask_outliers.fitting.given import extended
from dask_outliers.io.formats import Formats
from dask_outliers.io.output import DEMO_INPUT, SUMMARY, Drafts, drafting
from dask_outliers.io.stored import Origin
from dask_outliers.methods.base import Method
from dask_outliers.methods.mixture import Mixture
from dask_outliers.model.model import Model, load
from dask_outliers.numerics import twins
from dask_outliers.rules.collection import as_rules

FAILED, MISTAKE, INTERRUPTED = 1, 2, 130
_WRONG_PATH = (FileNotFoundError, NotADirectoryError, IsADirectoryError, FileExistsError)
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_CONNECT_SECONDS = 10
_FEW_CELLS = 40_000  # about where loading the compiled kernels begins to pay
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


def _fit(source: Input, method: Method, options: Options) -> tuple[Model, Plan]:
    rows = picking.sample(source.frame)
    if not len(rows):
        raise DataError(f"{source.title} has no rows.")
    plan = make_plan(rows, options, whole_files=method.whole_files)
    for own in source.formats:
        own.check(
            schema(source.frame), 0, statuses.names(plan.fit["columns"], options.get("prefix", ""))
        )
    frame = allowances.weighable(source.frame, plan.fit.get("weights"))
    while True:
        try:
            given = {"seed": options.get("seed", 0), "previous": source.previous}
            return Outliers(frame).fit(method, **given, **plan.fit), plan
        except NoPanelError as error:
            if options.get("period") or source.previous is not None:
                raise
            period = plan.fit.pop("period")
            plan.choices = [choice for choice in plan.choices if "--period" not in choice]
            plan.left_out[period] = "looks like a period"
            plan.warnings.append(
                f"{period!r} looks like a period, but is not used as one: {error} Pass --period "
                "none to confirm that each row stands alone."
            )
        except ColumnError as error:
            if options.get("columns") or len(plan.fit["columns"]) < 2:
                raise
            follows = isinstance(error, DependentColumnError)
            reason = "follows from other columns where it is modelled"
            plan.leave_out(str(error.column), reason if follows else picking.TOO_MANY_LABELS)


def _kernels_for(source: Input, method: str) -> contextlib.AbstractContextManager[None]:
    """The default method is done with a small file before its kernels could be compiled."""
    small = source.n_rows * len(source.frame.columns) <= _FEW_CELLS
    return twins.in_numpy(small and method == Mixture.name)


def _drafting(options: Options) -> contextlib.AbstractContextManager[Drafts]:
    return drafting(options["out"], inputs.paths(options), overwrite=options["overwrite"])


def _run(options: Options, flags: Sequence[str]) -> Options:
    method = arguments.method(options["method"], options["settings"], flags)
    rules = arguments.rules(options["rules"], options["bounds"])
    with _drafting(options) as drafts, _scheduler(options["scheduler"]):
        source = inputs.opened(options, drafts.folder)
        with _kernels_for(source, method.name):
            model, plan = _fit(source, method, options | {"rules": rules})
            return write_results(source, model, plan, drafts, options)


def _score(options: Options) -> Options:
    """Also `apply`, which has decisions among its options."""
    with twins.in_numpy():
        model = load(options["model"])
    rules = arguments.rules(options["rules"], options["bounds"])
    with _drafting(options) as drafts, _scheduler(options["scheduler"]):
        source = inputs.opened(options, drafts.folder, model)
        if rules or options["reliability"]:
            weights = arguments.reliability(options["reliability"], list(source.frame.columns))
            model = extended(model, as_rules(rules), weights, schema(source.frame))
        with _kernels_for(source, model.method):
            if source.decisions:
                model.check_predicts()
            return write_results(source, model, Plan(), drafts, options)


def _demo(options: Options) -> Options:
    frame, title, own = example()
    console.say(f"{title}.\n")
    options = options | own
    sequel = arguments.sequel(options | {"file": posixpath.join(options["out"], DEMO_INPUT)})
    formats = Formats.asked(None, Origin())
    source = Input(frame, frame, len(frame), title, Origin(), formats, "dask-outliers demo", sequel)
    again = _holds_a_demo(options["out"])
    with drafting(options["out"], [], overwrite=again) as drafts, twins.in_numpy():
        drafts.path(DEMO_INPUT).write_bytes(frame.to_csv(index=False).encode())
        model, plan = _fit(source, arguments.method("auto", (), ()), options)
        return write_results(
            source, model, plan, drafts, options | {"outliers": "edit", "fill": "auto"}
        )


def _holds_a_demo(out: str) -> bool:
    """The demo replaces its own results, and no others."""
    summary = locate(out) / SUMMARY
    return summary.is_file() and b'"command": "dask-outliers demo"' in summary.read_bytes()


def _dispatch(command: str, options: Options, flags: Sequence[str]) -> None:
    if command == "methods":
        console.show_methods()
        return
    check_choice("outliers", options.get("outliers", "keep"), MODES)
    check_choice("fill", options.get("fill", "auto"), FILLS)
    with warnings.catch_warnings(), single_threaded_blas():
        warnings.simplefilter("ignore", DataWarning)  # the summary lists them
        if command == "run":
            summary = _run(options, flags)
        else:
            summary = _demo(options) if command == "demo" else _score(options)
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
