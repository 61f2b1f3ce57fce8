"""Opening the files that a command names."""

from __future__ import annotations

import glob
import os
import shlex
import sys
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from dask_outliers.cli import allowances, arguments
from dask_outliers.cli.results import Input
from dask_outliers.data.dtypes import holds_numbers
from dask_outliers.data.layout import Layout
from dask_outliers.engine.partitions import Frame, schema
from dask_outliers.errors import DataWarning
from dask_outliers.io.decisions import read_decisions
from dask_outliers.io.reader import Table, open_table
from dask_outliers.model.model import Model

Options = Mapping[str, Any]


def paths(options: Options) -> list[Path]:
    """The files that the results must not replace."""
    names = [options.get(name) for name in ("file", "previous", "rules", "model")]
    found: list[Path] = []
    for name in filter(None, [*names, *options.get("decisions", ())]):
        path = Path(name).expanduser()
        matches = [path] if os.path.exists(path) else glob.glob(str(path), recursive=True)
        found += map(Path, matches)
    return found


def _table(
    file: str, options: Options, missing: Sequence[str], text: Sequence[str], numbers: list[str]
) -> tuple[Table, list[str]]:
    """The opened file, and the reader's doubts."""
    dialect = {name: options[name] for name in arguments.DIALECT}
    path = os.path.abspath(os.path.expanduser(file))  # workers start elsewhere
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        text = [*arguments.split(options["text"]), *text]
        table = open_table(path, **dialect, missing=missing, text=text, numbers=numbers)
    frame = table.frame
    if any(name is not None for name in schema(frame).index.names):
        frame = frame.reset_index()
    if not all(isinstance(name, str) for name in frame.columns):
        frame = frame.rename(columns=str)
    table = replace(table, frame=frame.persist() if frame.npartitions == 1 else frame)
    return table, [str(one.message) for one in caught if one.category is DataWarning]


def _spelt_as(frame: Frame, names: Sequence[Any]) -> Frame:
    """With those of its columns renamed that differ from some names only in case or padding."""
    found = {arguments.spelt(str(name), list(frame.columns)): name for name in names}
    renamed = {old: new for old, new in found.items() if old not in (None, new)}
    return frame.rename(columns=renamed) if renamed else frame


def _text_keys(layout: Layout) -> list[str]:
    """The columns that were text in the fit, though in a new file they may all be digits."""
    keys = layout.unpooled().groups
    labels = dict(zip(layout.roles.by, zip(*keys, strict=True), strict=False))
    labels |= dict(zip(layout.roles.categorical, layout.levels, strict=True))
    labels |= {each.name: each.labels for each in layout.roles.variables if each.labels}
    return [str(name) for name, own in labels.items() if all(isinstance(x, str) for x in own)]


def opened(options: Options, model: Model | None = None) -> Input:
    """The input of a fit or, given its `model`, of a later command."""
    missing = arguments.split(options["missing"])
    if model is None:  # which is to keep the codes
        missing = [item for item in missing if not arguments.is_code(item)]
    text = [] if model is None else _text_keys(model.layout)
    numbers = allowances.needed_numbers(options, model)
    table, doubts = _table(options["file"], options, missing, text, numbers)
    frame = table.frame
    if model is not None:
        frame = _spelt_as(frame, [*model.layout.roles.fitted, *model.layout.roles.identity])
    previous = None
    if options.get("previous"):
        if model is None and not options.get("columns"):  # any of these may come to be checked
            numbers = [name for name, column in schema(frame).items() if holds_numbers(column)]
        earlier, more = _table(options["previous"], options, missing, [], numbers)
        previous = _spelt_as(earlier.frame, list(frame.columns))
        doubts += more
    return Input(
        frame=frame,
        title=Path(os.path.abspath(os.path.expanduser(options["file"]))).name,
        kind="csv" if table.kind in ("csv", "excel") else "parquet",
        command=shlex.join(["dask-outliers", *sys.argv[1:]]),
        sequel=arguments.sequel(options),
        notes=tuple(map(arguments.in_flags, table.notes)),
        doubts=tuple(map(arguments.in_flags, dict.fromkeys(doubts))),
        previous=previous,
        decisions=tuple(map(read_decisions, options.get("decisions", ()))),
    )
