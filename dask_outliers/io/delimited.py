"""CSV and its kin: one pass finds the cuts and the types, then partitions are read on demand."""

from __future__ import annotations

import codecs
import contextlib
import csv
import io
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, pairwise
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from dask_outliers.data import annex
from dask_outliers.errors import DataError, listing
from dask_outliers.files import Place
from dask_outliers.io import layout, stored, sums
from dask_outliers.io.aligned import Alignment, find_alignment
from dask_outliers.io.cells import Column, Tally, trimmed
from dask_outliers.io.columns import decide
from dask_outliers.io.options import Findings, Options, flag
from dask_outliers.io.stored import Dialect, Origin, Part, Stored
from dask_outliers.io.text import LINE_LIMIT, Text, byte_order, marked_encoding

ACCENTED_UTF8 = re.compile(rb"\xc3[\x80-\xbf]|\xe2\x80[\x80-\xbf]")
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}


@dataclass(frozen=True)
class Run:
    """Bytes `start:stop` of a text. Its `records` hold `size` rows of the table."""

    start: int
    stop: int
    records: range
    size: int


@dataclass(frozen=True)
class Piece:
    """Runs of one file, and the `rows` to take of them. `header` has its `names` as spelt."""

    text: Text
    sep: str
    alignment: Alignment | None
    header: tuple[str, ...]
    names: tuple[str, ...]
    runs: tuple[Run, ...]
    rows: range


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
    for path in paths:
        file, tallies = _open(path, tallies, options, findings)
        files.append(file)
    pieces = [piece for file in files for piece in _partitions(file, options.blocksize)]
    if not pieces:
        raise DataError(f"{paths[0].name} has no rows below its column names.")
    typed = decide(tallies, files[0].sep, options, findings)
    columns = {column.name: column for column in typed}
    columns |= {annex.as_read(k): column for k, column in enumerate(typed)}
    empty = dict.fromkeys(tallies, pa.chunked_array([], pa.string()))
    meta = pd.DataFrame(_converted(empty, empty, columns, options, list(columns)))
    parts = (Part(len(piece.rows), partial(_load, piece, columns, options)) for piece in pieces)
    return Stored(tuple(parts), meta, _origin(files[0], typed))


def _open(
    path: Place, before: dict[str, Tally], options: Options, findings: Findings
) -> tuple[Piece, dict[str, Tally]]:
    """Survey a file in the first encoding that decodes all of it."""
    known = options.encoding or marked_encoding(path)
    for encoding in [known] if known else ["utf-8", "cp1252", "latin-1"]:
        found = Findings()
        tallies = {name: Tally(t.counts.copy(), dict(t.first)) for name, t in before.items()}
        text = Text(path, codecs.lookup(encoding).name.removesuffix("-sig"))
        try:
            file = _survey(text, tallies, options, found)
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
            found.doubts.append(
                f"{path.name} is not UTF-8 and is read as {encoding}. If letters look wrong, "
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


def _rows(text: str, sep: str, limit: int | None = None) -> list[list[str]]:
    csv.field_size_limit(max(csv.field_size_limit(), 2 * LINE_LIMIT))
    return list(islice(csv.reader(io.StringIO(text, newline=""), delimiter=sep), limit))


def text_rows(path: Place) -> tuple[list[list[str]], str]:
    """Every row of a small file as it stands, and its separator."""
    for encoding in filter(None, [marked_encoding(path), "utf-8", "cp1252", "latin-1"]):
        with contextlib.suppress(UnicodeError):
            whole = b"".join(Text(path, encoding).chunks()).decode().lstrip("\ufeff")
            break
    sep = _separator(whole[:LINE_LIMIT])
    return _rows(whole, sep), sep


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
        rows = [row for row in _rows(head, sep, layout.EDGE) if row]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if sep == " " and (scores or not all(layout.numbers(row) for row in rows[-2:])):
            continue
        if 4 * widths.total() > len(rows) and (widths.total() > 1 or len(rows) == 1):
            scores[sep] = widths.total() + max(widths.values())
    return max(scores, key=scores.__getitem__, default=",")


def _ragged(rows: list[list[str]], width: int) -> tuple[list[pa.Array], np.ndarray]:
    lengths = [len(r) if layout.filled(r[width:]) else min(len(r), width) for r in rows]
    cells = [pa.array([r[j] if j < len(r) else "" for r in rows], "string") for j in range(width)]
    return cells, np.array(lengths, int)


def _split(data: bytes, file: Piece) -> tuple[list[pa.Array], np.ndarray]:
    """The cells of each record that have a name, and each record's length less surplus blanks."""
    width = len(file.names)
    if file.alignment:
        return _ragged(file.alignment.rows(data.decode().lstrip("\ufeff")), width)
    names = [str(j) for j in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                column_names=names, use_threads=False, block_size=len(data) + 1
            ),
            pyarrow.csv.ParseOptions(
                delimiter=file.sep, newlines_in_values=True, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
        return [c.combine_chunks() for c in table.columns], np.full(len(table), width)
    except pa.ArrowInvalid:
        return _ragged(_rows(data.decode().lstrip("\ufeff"), file.sep), width)


def _begun(
    text: Text, tallies: dict[str, Tally], options: Options, findings: Findings
) -> tuple[Piece, int]:
    """From a file's first lines: its layout, and the number of rows above its records."""
    file = text.path.name
    head = text.head()
    sep = options.sep or _separator(head)
    n_rows = max(2 * layout.EDGE, options.header or 0)
    top = _rows(head, sep, n_rows)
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
    return Piece(text, sep, alignment, tuple(header), tuple(names), (), range(0)), above


def _survey(text: Text, tallies: dict[str, Tally], options: Options, findings: Findings) -> Piece:
    """Go through a file once, adding its cells to `tallies`."""
    file = text.path.name
    piece, above = _begun(text, tallies, options, findings)
    sep = piece.sep
    names = piece.names
    width = len(names)
    runs: list[Run] = []
    short: list[int] = []
    start = 0
    seen = 0
    stream = text.runs(sep)
    following = next(stream, None)
    while (data := following) is not None:
        following = next(stream, None)
        cells, lengths = _split(data, piece)
        first, last = max(above - seen, 0), len(lengths)
        if following is None:
            edge = max(first, last - layout.EDGE)
            tail = zip(*(column[edge:].to_pylist() for column in cells), strict=True)
            ragged = [row[:n] for row, n in zip(tail, lengths[edge:], strict=True)]
            whole = not runs and edge == first
            last -= layout.count_footer(ragged, width, file, findings, whole=whole)
        if piece.alignment:
            piece.alignment.rows(data.decode(), slice(first, last), file)
        cells, kept = trimmed(
            [column[first:last] for column in cells], piece.header, file, findings
        )
        rows = seen + first + 1 + kept
        if (long := np.flatnonzero(lengths[first:last] > width)).size:
            raise DataError(
                f"Row {seen + first + 1 + long[0]:,} of {file} has {lengths[first + long[0]]} "
                f"cells under {width} column names. Quote values that hold {sep!r}, or pass the "
                f"right {flag('sep', sep)} or {flag('header', above)}."
            )
        lacking = rows[lengths[first + kept] < width]
        short = (short + lacking[:1].tolist())[:1]
        if seen + len(lengths) in lacking and not data.endswith((b"\n", b"\r")):
            raise DataError(f"{file} ends in the middle of row {rows[-1]:,}. Is it cut short?")
        for name, column in zip(names, cells, strict=True):
            tallies.setdefault(name, Tally()).add(column, rows, file, options)
        if kept.size:
            runs.append(Run(start, start + len(data), range(first, last), kept.size))
        start, seen = start + len(data), seen + len(lengths)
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


def _converted(
    as_read: Mapping[str, pa.ChunkedArray],
    cells: Mapping[str, pa.ChunkedArray],
    columns: Mapping[str, Column],
    options: Options,
    names: Sequence[str],
) -> dict[str, Any]:
    """`cells` are those as read, without their padding."""
    return {
        name: stored.as_read(as_read[columns[name].name])
        if annex.is_as_read(name)
        else columns[name].convert(cells[name], options)
        for name in names
    }


def _load(
    piece: Piece, columns: Mapping[str, Column], options: Options, names: Sequence[str]
) -> dict[str, Any]:
    origin = piece.runs[0].start
    data = piece.text.between(origin, piece.runs[-1].stop)
    changed = DataError(f"{piece.text.path.name} has changed since it was opened. Read it again.")
    padded = []
    bare = []
    for run in piece.runs:
        cells, _ = _split(data[run.start - origin : run.stop - origin], piece)
        cells = [column[run.records.start : run.records.stop] for column in cells]
        own, kept = trimmed(cells, piece.header)
        if kept.size != run.size:
            raise changed
        padded.append(cells if kept.size == len(cells[0]) else [x.take(kept) for x in cells])
        bare.append(own)
    rows = slice(piece.rows.start, piece.rows.stop)
    as_read, cells_by_name = (
        {
            name: pa.chunked_array([run[j] for run in runs])[rows]
            for j, name in enumerate(piece.names)
        }
        for runs in (padded, bare)
    )
    try:
        return _converted(as_read, cells_by_name, columns, options, names)
    except pa.ArrowInvalid as error:
        raise changed from error
