"""Open a user's file, folder or glob as a lazy frame."""

from __future__ import annotations

import glob
import logging
import os
import re
import warnings
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
from dask.utils import parse_bytes

from dask_outliers.errors import DataError, DataWarning, listing
from dask_outliers.io.cells import TEXT
from dask_outliers.io.delimited import read_delimited
from dask_outliers.io.excel import read_excel
from dask_outliers.io.layout import column_names
from dask_outliers.io.options import BLOCKSIZE, Findings, Options
from dask_outliers.io.statistical import read_statistical

logger = logging.getLogger(__name__)

MAGIC = {
    "parquet": rb"PAR1\x15",
    "excel": rb"\xd0\xcf\x11\xe0",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "sav": rb"\$FL[23]",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
}
KINDS = {"xport": "sas", "sas7bdat": "sas", "por": "spss", "sav": "spss", "dta": "stata"}
SUFFIXES = {".parquet": "parquet", ".pq": "parquet", ".por": "por", ".sav": "sav", ".dta": "dta"}
SUFFIXES |= {".xpt": "xport", ".sas7bdat": "sas7bdat", ".xlsx": "excel"}
TABLE = re.compile(
    r"\.(csv|tsv|tab|parquet|pq|xls[xmb]?|ods|xpt|sas7bdat|z?sav|por|dta)(\.\w{2,3})?$", re.I
)


@dataclass(frozen=True)
class Table:
    """A lazy `frame`, the `kind` of file behind it, and `notes` on what was detected."""

    frame: dd.DataFrame
    kind: str
    notes: tuple[str, ...]


def read(path: str | os.PathLike[str], **options: Any) -> dd.DataFrame:
    """Open a CSV, TSV, Parquet, Excel, SAS, SPSS or Stata file as a dask frame.

    What was detected is logged at level INFO, and doubts are raised as `DataWarning`.

    Parameters
    ----------
    path : str or path-like
        A local file, folder or glob. Excel, SAS, SPSS and Stata need the extra `[formats]`.
    **options
        Overrides of what is detected, listed below.

    Other Parameters
    ----------------
    encoding, sep, decimal, thousands : str, optional
        How text is written. Detected by default.
    header : int, optional
        The row of the column names, counted from 1.
    sheet : str or int, optional
        A workbook's sheet, by name or counted from 1.
    missing : str or list, optional
        Further words or codes that mean missing.
    text : str or list of str, optional
        Columns to keep as text.
    blocksize : int or str, optional
        The bytes in a partition, 64 MB by default.

    Returns
    -------
    dask.dataframe.DataFrame
        Lazy. Several files are stacked in order of name.

    Examples
    --------
    >>> import dask_outliers
    >>> with open("firms.csv", "w") as file:
    ...     for line in ["firm;wages", "1;1.250,5", "2;refused", "3;80"]:
    ...         print(line, file=file)
    >>> firms = dask_outliers.read("firms.csv", missing="refused")
    >>> float(firms["wages"].sum().compute())
    1330.5
    """
    table = open_table(path, **options)
    for note in table.notes:
        logger.info("%s: %s", path, note)
    return table.frame


def open_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    text: str | Iterable[str] | None = None,
    numbers: Iterable[str] | None = None,
    blocksize: int | str | None = None,
) -> Table:
    """As `read`, but return the kind of file and the notes with the frame.

    If `numbers` names the columns that must hold them, stray words make any other one text.
    """
    try:
        size = BLOCKSIZE if blocksize is None else parse_bytes(blocksize)
    except ValueError:
        size = 0
    options = Options(
        encoding=encoding,
        sep="\t" if sep in ("\\t", "tab") else sep,
        decimal=decimal,
        thousands=thousands,
        header=header,
        sheet=sheet,
        missing=_words(missing),
        text=_words(text),
        numbers=None if numbers is None else _words(numbers),
        blocksize=size,
    )
    source = Path(path).expanduser().absolute()
    paths, findings = _files(source), Findings()
    forms = {form_of(file) for file in paths}
    if len(forms) > 1:
        raise DataError(f"{path} mixes {listing(sorted(forms))} files. Use a glob such as *.csv.")
    form = forms.pop()
    if len(paths) > 1:
        findings.notes.append(f"{len(paths):,} files are read as one table.")
    keyed = {path.parent.name for path in paths if "=" in path.parent.name}
    if form != "parquet" and len(keyed) > 1:
        findings.doubts.append(
            f"Folder names such as {min(keyed)!r} become columns only in Parquet. "
            "To use that key, put it in the files."
        )
    if form == "csv":
        frame = read_delimited(paths, options, findings)
    elif form == "parquet":
        frame = _adjust(_parquet(source, paths, findings), options)
    elif form == "excel":
        frame = _stack([read_excel(file, options, findings) for file in paths], paths)
    else:
        frames = [read_statistical(file, form, options, findings) for file in paths]
        frame = _adjust(_stack(frames, paths), options)
    for doubt in dict.fromkeys(findings.doubts):
        warnings.warn(doubt, DataWarning, stacklevel=2)
    return Table(frame, KINDS.get(form, form), tuple(dict.fromkeys(findings.notes)))


def _words(given: Any) -> tuple[str, ...]:
    if given is None:
        return ()
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return tuple(str(word).strip() for word in (given if several else [given]))


def _files(source: Path) -> list[Path]:
    if os.path.isfile(source):
        return [source]
    if os.path.isdir(source):
        found = [
            file
            for file in source.rglob("*")
            if not any(p.startswith((".", "_", "~$")) for p in file.relative_to(source).parts)
        ]
        found = [file for file in found if TABLE.search(file.name)] or found
    else:
        found = [Path(name) for name in glob.glob(str(source), recursive=True)]
    if not (found := [file for file in found if file.is_file()]):
        raise DataError(f"No file is found at {source}.")
    return sorted(found, key=lambda file: re.sub(r"\d+", lambda n: n[0].zfill(20), str(file)))


def form_of(path: Path) -> str:
    """The format that the first bytes show, else the one that the suffix claims."""
    try:
        with path.open("rb") as stream:
            head = stream.read(32)
        if head.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(path) as archive:
                if {"[Content_Types].xml", "content.xml"} & set(archive.namelist()):
                    return "excel"
    except (OSError, zipfile.BadZipFile, NotImplementedError, UnicodeError) as error:
        raise DataError(f"{path.name} cannot be opened: {error}.") from error
    shown = (form for form, magic in MAGIC.items() if re.match(magic, head))
    return next(shown, SUFFIXES.get(path.suffix.lower(), "csv"))


def _stored_numbers(metadata: Any, kinds: dict[str, set[str]]) -> set[str]:
    """A file's column names. Adds to `kinds` whether each holds integers, floats or gaps."""
    fields = metadata.schema.to_arrow_schema()
    whole = {field.name for field in fields if pa.types.is_integer(field.type)}
    for field in fields:
        if field.name in whole or pa.types.is_floating(field.type):
            kinds.setdefault(field.name, set()).add("int" if field.name in whole else "float")
    for group in map(metadata.row_group, range(metadata.num_row_groups if whole else 0)):
        for chunk in map(group.column, range(group.num_columns)):
            if chunk.path_in_schema in whole and chunk.is_stats_set and chunk.statistics.null_count:
                kinds[chunk.path_in_schema].add("gaps")
    return set(fields.names)


def _parquet(source: Path, paths: list[Path], findings: Findings) -> dd.DataFrame:
    first: set[str] = set()
    kinds: dict[str, set[str]] = {}
    for path in paths:
        try:
            held = _stored_numbers(pyarrow.parquet.read_metadata(path), kinds)
        except (pa.ArrowException, OSError, ValueError) as error:
            raise DataError(f"{path.name} is not a whole Parquet file: {error}") from error
        if odd := held ^ (first := first or held):
            raise DataError(f"{path.name} and {paths[0].name} differ in {listing(sorted(odd))}.")
    nested = source.is_dir() and any("=" in path.parent.name for path in paths)
    if nested and (null := [p for p in paths if "=__HIVE_DEFAULT_PARTITION__" in str(p.parent)]):
        raise DataError(
            f"The folder {null[0].parent.name} holds the rows without a key, which dask cannot "
            "read. Rename it, giving the key a value such as 'unknown' or -1."
        )
    try:
        frame = dd.read_parquet(str(source) if nested else [str(path) for path in paths])
    except (pa.ArrowException, OSError, ValueError, KeyError) as error:
        if "already exists" in str(error):
            raise DataError(
                f"{source.name} has an index named like one of its columns, which dask cannot "
                "read. Save it without the index."
            ) from error
        raise DataError(f"{source.name} has damaged Parquet metadata: {error}") from error
    widened = {
        name: "float64" if "float" in kinds[name] else "Int64"
        for name, dtype in frame.dtypes.items()
        if "int" in kinds.get(name, ())
        and ("float" in kinds[name] or ("gaps" in kinds[name] and isinstance(dtype, np.dtype)))
    }
    frame = frame.astype(widened) if widened else frame
    findings.notes.append("Parquet, with its stored types.")
    names = column_names([str(name) for name in frame.columns], source.name, findings)
    renamed = {old: new for old, new in zip(frame.columns, names, strict=True) if old != new}
    return frame.rename(columns=renamed) if renamed else frame


def _stack(frames: list[dd.DataFrame], paths: list[Path]) -> dd.DataFrame:
    def numeric(frame: dd.DataFrame) -> set[str]:
        return {name for name, dtype in frame.dtypes.items() if dtype.kind in "iuf"}

    first = frames[0]
    for frame, path in zip(frames, paths, strict=True):
        if odd := set(frame.columns) ^ set(first.columns) or numeric(frame) ^ numeric(first):
            raise DataError(
                f"{path.name} and {paths[0].name} differ in the presence or type of "
                f"{listing(sorted(odd))}. Read them one by one."
            )
    return dd.concat(frames, ignore_unknown_divisions=True) if len(frames) > 1 else first


def _adjust(frame: dd.DataFrame, options: Options) -> dd.DataFrame:
    """Apply `missing` and `text` to a file that stores its own types."""
    text = options.text_columns(list(frame.columns))
    if not text and not options.missing:
        return frame
    return frame.map_partitions(_recode, text, options, meta=_recode(frame._meta, text, options))


def _recode(frame: pd.DataFrame, text: set[str], options: Options) -> pd.DataFrame:
    frame = frame.copy()
    for name, column in list(frame.items()):
        numeric = column.dtype.kind in "iuf"
        if options.missing and column.dtype.kind in "iu":
            column = column.convert_dtypes()
        if options.missing and (numeric or column.dtype.kind in "OU"):
            column = column.mask(column.isin(options.codes if numeric else options.missing))
        if name in text:
            column = column.astype(TEXT)
            column = column.str.removesuffix(".0") if numeric else column
        frame[name] = column
    return frame
