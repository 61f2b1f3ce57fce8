"""Opening the files that a command names."""

from __future__ import annotations

import shlex
import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from dask_outliers.cli import allowances, arguments
from dask_outliers.cli.results import Input
from dask_outliers.data.dtypes import holds_numbers
from dask_outliers.data.layout import Layout
from dask_outliers.engine.partitions import LEAST_ROWS, Frame, schema
from dask_outliers.errors import DataWarning
from dask_outliers.files import Place, locate, matching
from dask_outliers.io.decisions import read_decisions
from dask_outliers.io.formats import Formats
from dask_outliers.io.reader import Table, open_table
from dask_outliers.io.stored import Stored
from dask_outliers.model.model import Model

Options = Mapping[str, Any]


def paths(options: Options) -> list[Place]:
    """The files that the results must not replace."""
    names = [options.get(name) for name in ("file", "previous", "rules", "model")]
    names = [*names, *options.get("decisions", ())]
    return [place for name in filter(None, names) for place in matching(name)]


def _answers(options: Options, model: Model | None) -> list[tuple[str, float]]:
    """The codes that are not applicable. A file may have declared them missing."""
    if model is not None:
        variables = model.layout.roles.variables
        return [(str(each.name), code) for each in variables for code in each.not_applicable]
    items = (item.rpartition("=") for item in arguments.split(options.get("not_applicable")))
    return [(name, float(code)) for name, _, code in items if arguments.number(code) is not None]


def _table(
    file: str, options: Options, text: Sequence[str], **given: Any
) -> tuple[Table, list[str]]:
    """The opened file, and the reader's doubts."""
    dialect = {name: options[name] for name in arguments.DIALECT}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        text = [*arguments.split(options["text"]), *text]
        table = open_table(file, **dialect, text=text, row_numbers=False, **given)
    return table, [str(one.message) for one in caught if one.category is DataWarning]


def _frames(stored: Stored, options: Options) -> tuple[Frame, Frame]:
    """The parsed columns, and those with the cells as read. A small file is read just once."""
    columns = list(stored.meta.columns)
    if len(stored.parts) > 1:
        return stored.frame(stored.names), stored.frame(columns)
    here = options["scheduler"] == "threads" and stored.starts[-1] <= LEAST_ROWS
    whole = stored.whole() if here else stored.frame(columns).persist()
    return whole[stored.names], whole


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


def opened(options: Options, scratch: Place, model: Model | None = None) -> Input:
    """The input of a fit or, given its `model`, of a later command."""
    missing = arguments.split(options["missing"])
    if model is None:  # which is to keep the codes
        missing = [item for item in missing if not arguments.is_code(item)]
    text = [] if model is None else _text_keys(model.layout)
    numbers = allowances.needed_numbers(options, model)
    given: dict[str, Any] = {"missing": missing, "answers": _answers(options, model)}
    given["scratch"] = None if scratch.fs else scratch.path
    table, doubts = _table(options["file"], options, text, numbers=numbers, **given)
    stored = table.stored
    formats = Formats.asked(options["format"], stored.origin)
    frame, whole = _frames(stored, options)
    if model is not None:
        names = [*model.layout.roles.fitted, *model.layout.roles.identity]
        frame, whole = (_spelt_as(own, names) for own in (frame, whole))
    formats.imputed.check(schema(frame), stored.starts[-1])
    previous = None
    if options.get("previous"):
        if model is None and not options.get("columns"):  # any of these may come to be checked
            numbers = [name for name, column in schema(frame).items() if holds_numbers(column)]
        earlier, more = _table(options["previous"], options, [], numbers=numbers, **given)
        previous = _spelt_as(_frames(earlier.stored, options)[0], list(frame.columns))
        doubts += more
    return Input(
        frame=frame,
        whole=whole,
        n_rows=stored.starts[-1],
        title=locate(options["file"]).name,
        origin=stored.origin,
        formats=formats,
        command=shlex.join(["dask-outliers", *sys.argv[1:]]),
        sequel=arguments.sequel(options),
        notes=tuple(map(arguments.in_flags, table.notes)),
        doubts=tuple(map(arguments.in_flags, dict.fromkeys(doubts))),
        previous=previous,
        decisions=tuple(map(read_decisions, options.get("decisions", ()))),
    )
