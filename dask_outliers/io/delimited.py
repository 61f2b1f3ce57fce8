"""CSV and its kin: one pass finds the cuts and the types, then partitions are read on demand."""

from __future__ import annotations

import codecs
import contextlib
import re
import uuid
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice, pairwise
from operator import methodcaller
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from dask_outliers.data import annex
from dask_outliers.engine.partitions import side_by_side
from dask_outliers.errors import DataError, listing
from dask_outliers.files import Place
from dask_outliers.io import layout, sums
from dask_outliers.io.aligned import find_alignment
from dask_outliers.io.cells import Column, Tally, trimmed
from dask_outliers.io.columns import decide
from dask_outliers.io.options import Findings, Options, flag
from dask_outliers.io.pieces import (
    Piece,
    Run,
    csv_rows,
    empty,
    load,
    split,
)
from dask_outliers.io.scratch import Scratch
from dask_outliers.io.stored import Dialect, Origin, Part, Stored
from dask_outliers.io.text import LINE_LIMIT, Text, byte_order, marked_encoding

ACCENTED_UTF8 = re.compile(rb"\xc3[\x80-\xbf]|\xe2\x80[\x80-\xbf]")
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_RUNS_AT_ONCE = 8  # bounds the memory of the survey
_PARSED = 3  # about how many times larger a text is in Arrow, as read and as parsed


def _origin(file: Piece, typed: Sequence[Column]) -> Origin:
    head = file.text.head()
    marks = {column.decimal for column in typed if column.fractions}
    encoding, mark = byte_order(file.text.path, file.text.encoding)
    dialect = Dialect(
        encoding=encoding,
        mark=mark,
        sep=file.sep,
        decimal="," if marks == {","} or (file.sep == ";" and "." not in marks) else ".",
        newline=next(iter(re.findall(r"\r\n|\r|\n", head[:LINE_LIMIT])), "\n"),
        quotes_text=f'"{file.header[-1]}"' in head and not re.search(r"[^\w .]", file.header[-1]),
    )
    spelt = dict(zip(file.names, file.header, strict=True))
    headings = tuple(column.heading(spelt[column.name]) for column in typed)
    suffix = re.sub(r"\.(gz|bz2|xz|zst|zip)$", "", file.text.path.name, flags=re.I).rpartition(".")[
        2
    ]
    return Origin("aligned" if file.alignment else "csv", f".{suffix}", headings, dialect)


def read_delimited(paths: list[Place], options: Options, findings: Findings) -> Stored:
    files = []
    tallies: dict[str, Tally] = {}
    scratch = Scratch(options.scratch)
    for path in paths:
        file, tallies = _open(path, tallies, options, findings, scratch)
        files.append(file)
    pieces = [piece for file in files for piece in _partitions(file, options.blocksize)]
    if not pieces:
        raise DataError(f"{paths[0].name} has no rows below its column names.")
    size = sum(file.runs[-1].stop for file in files if file.runs)
    if not scratch.has_room(size):
        scratch.clear()
    elif options.scratch and len(pieces) > 1:
        scratch.takes_parsed = scratch.prepare(_PARSED * size)
    typed = decide(tallies, files[0].sep, options, findings)
    columns = {column.name: column for column in typed}
    columns |= {annex.as_read(k): column for k, column in enumerate(typed)}
    parts = (Part(len(piece.rows), partial(load, piece, columns, options)) for piece in pieces)
    return Stored(tuple(parts), empty(columns, options), _origin(files[0], typed))


def _open(
    path: Place, before: dict[str, Tally], options: Options, findings: Findings, scratch: Scratch
) -> tuple[Piece, dict[str, Tally]]:
    """Survey a file in the first encoding that decodes all of it."""
    known = options.encoding or marked_encoding(path)
    for encoding in [known] if known else ["utf-8", "cp1252", "latin-1"]:
        found = Findings()
        tallies = {name: Tally(t.counts.copy(), dict(t.first)) for name, t in before.items()}
        text = Text(path, codecs.lookup(encoding).name.removesuffix("-sig"))
        try:
            file = _survey(text, tallies, options, found, scratch)
        except UnicodeError as error:
            seen = getattr(error, "object", b"")
            if not known and encoding == "utf-8" and ACCENTED_UTF8.search(seen):
                at = getattr(error, "start", 0)
                raise DataError(
                    f"{path.name} mixes UTF-8 with another encoding, at "
                    f"{seen[max(at - 20, 0) : at + 10]!r}. Save it again, or pass its encoding, "
                    f"as in {flag('encoding', 'cp1252')}."
                ) from None
            continue
        if not known and encoding != "utf-8":
            subject = "Some further text" if before else path.name
            found.doubts.append(
                f"{subject} is not UTF-8 and is read as {encoding}. If letters look wrong, "
                f"pass its code page, such as {flag('encoding', 'cp1250')}."
            )
        separator = SEPARATORS.get(file.sep, repr(file.sep))
        manner = "in columns of fixed width" if file.alignment else f"separated by {separator}"
        findings.notes += [f"Text in {encoding}, {manner}.", *found.notes]
        findings.doubts += found.doubts
        return file, tallies
    raise DataError(
        f"{path.name} is not valid {known}. Pass its encoding, as in {flag('encoding', 'cp1252')}."
    )


def text_rows(path: Place) -> tuple[list[list[str]], str]:
    """Every row of a small file as it stands, and its separator."""
    for encoding in filter(None, [marked_encoding(path), "utf-8", "cp1252", "latin-1"]):
        with contextlib.suppress(UnicodeError):
            whole = b"".join(Text(path, encoding).chunks()).decode().lstrip("\ufeff")
            break
    sep = _separator(whole[:LINE_LIMIT])
    return csv_rows(whole, sep), sep


def _separator(head: str) -> str:
    """The separator that splits the most lines, and splits them most evenly."""
    if declared := re.match(r'"?sep=([\t -~])"?[\r\n]', head):
        return declared[1]
    lines = [line for line in head.splitlines()[: layout.EDGE] if line.strip()]
    if lines and not re.search("[,;\t|]", lines[0]):
        single = re.compile(r"-?[\d.]+(,\d+)?|\D{0,4}")
        if all(single.fullmatch(line) for line in lines[1:]):
            return ";" if "," in head else ","
    scores: dict[str, int] = {}
    for sep in SEPARATORS:
        rows = [row for row in csv_rows(head, sep, layout.EDGE) if row]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if sep == " " and (scores or not all(layout.numbers(row) for row in rows[-2:])):
            continue
        if 4 * widths.total() > len(rows) and (widths.total() > 1 or len(rows) == 1):
            scores[sep] = widths.total() + max(widths.values())
    return max(scores, key=scores.__getitem__, default=",")


def _begun(
    text: Text, tallies: dict[str, Tally], options: Options, findings: Findings, scratch: Scratch
) -> tuple[Piece, int]:
    """From a file's first lines: its layout, and the number of rows above its records."""
    file = text.path.name
    head = text.head()
    sep = options.sep or _separator(head)
    n_rows = max(2 * layout.EDGE, options.header or 0)
    top = csv_rows(head, sep, n_rows)
    alignment = None
    if sep == " " or (
        options.sep is None and max(map(len, top[:1] or [[]])) < 2 and sep not in head
    ):
        alignment = find_alignment(head) if '"' not in head else None
    if alignment:
        top = alignment.rows(head)[:n_rows]
    if head.lstrip('"').startswith("sep="):
        top[0] = []
    header, above = layout.find_header(top, file, options, findings)
    names = _match(layout.column_names(header, file, findings), tallies, file)
    whole = len(top) < n_rows and len(head) < LINE_LIMIT // 16
    above += sums.count_leading(top[above:], above, file, findings, whole=whole)
    return Piece(text, sep, alignment, tuple(header), tuple(names), (), range(0), scratch), above


class _Records(NamedTuple):
    """A run's bytes, cells and lengths; the records before it; and its `own` in the table."""

    data: bytes
    cells: list[pa.Array]
    lengths: np.ndarray
    seen: int
    own: range


def _records(piece: Piece, above: int, findings: Findings) -> Iterator[list[_Records]]:
    """A few runs at a time, without the lines above and below the table."""
    stream = piece.text.runs(piece.sep)
    following = list(islice(stream, 1))
    seen = 0
    while batch := following + list(islice(stream, _RUNS_AT_ONCE - 1)):
        following = list(islice(stream, 1))
        found: list[_Records] = []
        splits = side_by_side(partial(split, file=piece), batch)
        for data, (cells, lengths) in zip(batch, splits, strict=True):
            first, last = max(above - seen, 0), len(lengths)
            if not following and len(found) == len(batch) - 1:
                edge = max(first, last - layout.EDGE)
                tail = zip(*(column[edge:].to_pylist() for column in cells), strict=True)
                ragged = [row[:n] for row, n in zip(tail, lengths[edge:], strict=True)]
                whole = seen <= above and edge == first
                last -= layout.count_footer(
                    ragged, len(cells), piece.text.path.name, findings, whole=whole
                )
            found.append(_Records(data, cells, lengths, seen, range(first, last)))
            seen += len(lengths)
        yield found


def _tallied(
    run: _Records, piece: Piece, options: Options
) -> tuple[np.ndarray, list[Tally], Findings]:
    """The records that are rows of the table, and what their cells hold."""
    file = piece.text.path.name
    findings = Findings()
    cells = [column[run.own.start : run.own.stop] for column in run.cells]
    cells, kept = trimmed(cells, piece.header, file, findings)
    tallies = [Tally() for _ in cells]
    for tally, column in zip(tallies, cells, strict=True):
        tally.add(column, run.seen + run.own.start + 1 + kept, file, options)
    return run.own.start + kept, tallies, findings


def _short_rows(run: _Records, kept: np.ndarray, piece: Piece, above: int) -> list[int]:
    """The rows that lack their last cells. Any other misfit is an error."""
    file = piece.text.path.name
    width = len(piece.names)
    own = slice(run.own.start, run.own.stop)
    if piece.alignment:
        piece.alignment.rows(run.data.decode(), own, file)
    if (long := own.start + np.flatnonzero(run.lengths[own] > width)).size:
        raise DataError(
            f"Row {run.seen + 1 + long[0]:,} of {file} has {run.lengths[long[0]]} "
            f"cells under {width} column names. Quote values that hold {piece.sep!r}, or pass the "
            f"right {flag('sep', piece.sep)} or {flag('header', above)}."
        )
    short = run.seen + 1 + kept[run.lengths[kept] < width]
    if run.seen + len(run.lengths) in short and not run.data.endswith((b"\n", b"\r")):
        raise DataError(f"{file} ends in the middle of row {short[-1]:,}. Is it cut short?")
    return short[:1].tolist()


def _survey(
    text: Text, tallies: dict[str, Tally], options: Options, findings: Findings, scratch: Scratch
) -> Piece:
    """Go through a file once, adding its cells to `tallies`.

    A text that can only be read from its start leaves its runs in the scratch folder.
    """
    file = text.path.name
    piece, above = _begun(text, tallies, options, findings, scratch)
    width = len(piece.names)
    runs: list[Run] = []
    short: list[int] = []
    start = 0
    is_plain = text.is_plain
    for batch in _records(piece, above, findings):
        found = side_by_side(partial(_tallied, piece=piece, options=options), batch)
        for run, (kept, own, said) in zip(batch, found, strict=True):
            short = (short + _short_rows(run, kept, piece, above))[:1]
            findings.doubts += said.doubts
            for name, tally in zip(piece.names, own, strict=True):
                tallies.setdefault(name, Tally()).extend(tally)
            copy = uuid.uuid4().hex
            if start and not is_plain and scratch.prepare(start + len(run.data)):
                scratch.keep(copy, methodcaller("write", run.data))
            if kept.size:
                runs.append(Run(start, start + len(run.data), run.own, kept.size, copy))
            start += len(run.data)
    if short:
        findings.doubts.append(
            f"Some rows of {file} have fewer than {width} cells, first row {short[0]:,}. "
            "Their last columns are read as missing."
        )
    return replace(piece, runs=tuple(runs), rows=range(sum(run.size for run in runs)))


def _match(names: list[str], known: dict[str, Tally], file: str) -> list[str]:
    """Spell a later file's names as the first file does."""
    if not known or set(names) == set(known):
        return names
    spelled = {name.casefold(): name for name in known}
    names = [spelled.get(name.casefold(), name) for name in names]
    if sorted(names) != sorted(known):
        odd = listing(sorted(set(names) ^ set(known)))
        raise DataError(f"{file} and the files before it differ in the columns {odd}.")
    return names


def _partitions(file: Piece, blocksize: int) -> list[Piece]:
    """Join runs, or share out the rows of one, to come near `blocksize` bytes."""
    groups: list[list[Run]] = []
    for run in file.runs:
        if not groups or run.stop - groups[-1][0].start > blocksize:
            groups.append([])
        groups[-1].append(run)
    parts = []
    for group in groups:
        size = sum(run.size for run in group)
        count = min(-((group[0].start - group[-1].stop) // blocksize), size)
        cuts = [size * i // count for i in range(count + 1)]
        parts += [replace(file, runs=tuple(group), rows=range(*ends)) for ends in pairwise(cuts)]
    return parts
