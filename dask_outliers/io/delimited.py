"""CSV and its kin: one pass finds the cuts and the types, then partitions are read on demand."""

from __future__ import annotations

import codecs
import contextlib
import csv
import io
import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import islice, pairwise
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from dask_outliers.errors import DataError, listing
from dask_outliers.io import layout
from dask_outliers.io.cells import Column, Tally, trimmed
from dask_outliers.io.columns import decide
from dask_outliers.io.options import Findings, Options, flag
from dask_outliers.io.text import LINE_LIMIT, Text, marked_encoding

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
class Part:
    """Runs of one file, and the `rows` to take of them."""

    text: Text
    sep: str
    names: tuple[str, ...]
    runs: tuple[Run, ...]
    rows: range
    index: int = 0


def read_delimited(paths: list[Path], options: Options, findings: Findings) -> dd.DataFrame:
    files, tallies = [], dict[str, Tally]()
    for path in paths:
        file, tallies = _open(path, tallies, options, findings)
        files.append(file)
    parts, total = [], 0
    for file in files:
        for part in _partitions(file, options.blocksize):
            parts.append(replace(part, index=total))
            total += len(part.rows)
    if not total:
        raise DataError(f"{paths[0].name} has no rows below its column names.")
    typed = tuple(decide(tallies, files[0].sep, options, findings))
    empty = pa.array([], pa.string())
    return dd.from_map(
        _load,
        parts,
        args=[typed, options],
        meta=pd.DataFrame({column.name: column.convert(empty, options) for column in typed}),
        divisions=(*(part.index for part in parts), total - 1),
        label="read-csv",
    )


def _open(
    path: Path, before: dict[str, Tally], options: Options, findings: Findings
) -> tuple[Part, dict[str, Tally]]:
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
        findings.notes += [f"Text in {encoding}, separated by {separator}.", *found.notes]
        findings.doubts += found.doubts
        return file, tallies
    raise DataError(
        f"{path.name} is not valid {known}. Pass its encoding, as in {flag('encoding', 'cp1252')}."
    )


def _rows(text: str, sep: str, limit: int | None = None) -> list[list[str]]:
    csv.field_size_limit(max(csv.field_size_limit(), 2 * LINE_LIMIT))
    return list(islice(csv.reader(io.StringIO(text, newline=""), delimiter=sep), limit))


def text_rows(path: Path) -> tuple[list[list[str]], str]:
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


def _split(data: bytes, sep: str, width: int) -> tuple[list[pa.Array], np.ndarray]:
    """The first `width` cells of each record, and each record's length less surplus blanks."""
    names = [str(j) for j in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                column_names=names, use_threads=False, block_size=len(data) + 1
            ),
            pyarrow.csv.ParseOptions(
                delimiter=sep, newlines_in_values=True, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
        return [c.combine_chunks() for c in table.columns], np.full(len(table), width)
    except pa.ArrowInvalid:
        rows = _rows(data.decode().lstrip("\ufeff"), sep)
    lengths = [len(r) if layout.filled(r[width:]) else min(len(r), width) for r in rows]
    cells = [pa.array([r[j] if j < len(r) else "" for r in rows], "string") for j in range(width)]
    return cells, np.array(lengths, int)


def _survey(text: Text, tallies: dict[str, Tally], options: Options, findings: Findings) -> Part:
    """Go through a file once, adding its cells to `tallies`."""
    file, head = text.path.name, text.head()
    sep = options.sep or _separator(head)
    top = _rows(head, sep, max(layout.EDGE, options.header or 0))
    if head.lstrip('"').startswith("sep="):
        top[0] = []
    header = layout.find_header(top, file, options, findings)
    names = _match(layout.column_names(top[header], file, findings), tallies, file)
    above = header + 1 + layout.count_units(top[header + 1 :], findings)
    width, runs, start, seen, short = len(names), [], 0, 0, list[int]()
    stream = text.runs(sep)
    following = next(stream, None)
    while (data := following) is not None:
        following = next(stream, None)
        cells, lengths = _split(data, sep, width)
        first, last = max(above - seen, 0), len(lengths)
        if following is None:
            edge = max(first, last - layout.EDGE)
            tail = zip(*(column[edge:].to_pylist() for column in cells), strict=True)
            ragged = [row[:n] for row, n in zip(tail, lengths[edge:], strict=True)]
            last -= layout.count_footer(ragged, width, file, findings)
        cells, kept = trimmed([column[first:last] for column in cells])
        rows = seen + first + 1 + kept
        if (long := np.flatnonzero(lengths[first:last] > width)).size:
            raise DataError(
                f"Row {seen + first + 1 + long[0]:,} of {file} has {lengths[first + long[0]]} "
                f"cells under {width} column names. Quote values that hold {sep!r}, or pass the "
                f"right {flag('sep', sep)} or {flag('header', header + 1)}."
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
    return Part(text, sep, tuple(names), tuple(runs), range(sum(run.size for run in runs)))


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


def _partitions(file: Part, blocksize: int) -> list[Part]:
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


def _load(
    part: Part, typed: tuple[Column, ...], options: Options, columns: list[str] | None = None
) -> pd.DataFrame:
    origin = part.runs[0].start
    data = part.text.between(origin, part.runs[-1].stop)
    by_name = {column.name: column for column in typed}
    pieces: dict[str, list[pa.Array]] = {n: [] for n in (by_name if columns is None else columns)}
    changed = DataError(f"{part.text.path.name} has changed since it was opened. Read it again.")
    for run in part.runs:
        cells, _ = _split(data[run.start - origin : run.stop - origin], part.sep, len(part.names))
        cells, kept = trimmed([column[run.records.start : run.records.stop] for column in cells])
        if kept.size != run.size:
            raise changed
        for name, column in zip(part.names, cells, strict=True):
            if name in pieces:
                pieces[name].append(column)
    rows = slice(part.rows.start, part.rows.stop)
    try:
        series = {
            name: by_name[name].convert(pa.chunked_array(arrays)[rows], options)
            for name, arrays in pieces.items()
        }
    except pa.ArrowInvalid as error:
        raise changed from error
    frame = pd.DataFrame(series, index=pd.RangeIndex(len(part.rows)))
    frame.index += part.index
    return frame
