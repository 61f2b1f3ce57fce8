"""Open a user's file, folder or glob as a lazy frame."""

from __future__ import annotations

import logging
import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from dask.utils import parse_bytes

from dask_outliers.errors import DataWarning
from dask_outliers.files import Location, Place, locate, matching
from dask_outliers.imports import dd
from dask_outliers.io.delimited import read_delimited
from dask_outliers.io.excel import read_excel
from dask_outliers.io.finding import common_form, files_of
from dask_outliers.io.options import BLOCKSIZE, Findings, Options
from dask_outliers.io.parquet import read_parquet
from dask_outliers.io.statistical import read_statistical
from dask_outliers.io.stored import Stored, stacked

logger = logging.getLogger(__name__)

KINDS = {"xport": "sas", "sas7bdat": "sas", "por": "spss", "sav": "spss", "dta": "stata"}


@dataclass(frozen=True)
class Table:
    """An opened file, the `kind` of file that it is, and `notes` on what was detected."""

    stored: Stored
    kind: str
    notes: tuple[str, ...]

    @property
    def frame(self) -> dd.DataFrame:
        return self.stored.frame(self.stored.names, indexed=True)


def read(path: str | os.PathLike[str], **options: Any) -> dd.DataFrame:
    """Open a CSV, TSV, Parquet, Excel, SAS, SPSS or Stata file as a dask frame.

    What was detected is logged at level INFO, and doubts are raised as `DataWarning`.

    Parameters
    ----------
    path : str or path-like
        A file, folder, glob or URL. Excel, SAS, SPSS and Stata need the extra `[formats]`.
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
    storage_options : mapping, optional
        For fsspec, if `path` is a URL.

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
    path: Location,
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
    answers: Iterable[tuple[str, float]] = (),
    row_numbers: bool = True,
    scratch: str | None = None,
    blocksize: int | str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Table:
    """As `read`, but return the kind of file and the notes with the frame.

    If `numbers` names the columns that must hold them, stray words make any other one text.
    `answers` are the declared codes that are not to be read as missing, by column or under "".
    Without `row_numbers`, an index of whole numbers that pandas stored without a name is left out.
    In the local folder `scratch`, the partitions of a text are kept once they are parsed.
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
        answers=tuple(answers),
        row_numbers=row_numbers,
        scratch=scratch,
        blocksize=size,
    )
    root = locate(path, storage_options)
    places = files_of(matching(path, storage_options), root)
    form = common_form(places, path)
    findings = Findings()
    if len(places) > 1:
        findings.notes.append(f"{len(places):,} files are read as one table.")
    stored = _opened(root, places, form, options, findings)
    for doubt in dict.fromkeys(findings.doubts):
        warnings.warn(doubt, DataWarning, stacklevel=2)
    return Table(stored, KINDS.get(form, form), tuple(dict.fromkeys(findings.notes)))


def _above_keys(root: Place, places: list[Place]) -> Place:
    """The folder below which a name such as region=north is a key."""
    if root in places:
        return root.parent
    while not all(place.path.startswith(root.path.rstrip("/") + "/") for place in places):
        root = root.parent  # up from a glob
    return root


def _opened(
    root: Place, places: list[Place], form: str, options: Options, findings: Findings
) -> Stored:
    if form == "parquet":
        return read_parquet(_above_keys(root, places), places, options, findings)
    if len(keyed := {place.parent.name for place in places if "=" in place.parent.name}) > 1:
        findings.doubts.append(
            f"Folder names such as {min(keyed)!r} become columns only in Parquet. "
            "To use that key, put it in the files."
        )
    if form == "csv":
        return read_delimited(places, options, findings)
    if form == "excel":
        tables = [read_excel(place, options, findings) for place in places]
    else:
        tables = [read_statistical(place, form, options, findings) for place in places]
    return stacked(tables, [place.name for place in places])


def _words(given: Any) -> tuple[str, ...]:
    if given is None:
        return ()
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return tuple(str(word).strip() for word in (given if several else [given]))
