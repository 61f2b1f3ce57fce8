"""The files that a path names, and the format of each."""

from __future__ import annotations

import re
import zipfile

from dask_outliers.errors import DataError, listing
from dask_outliers.files import Place
from dask_outliers.io.text import unpacked

_MAGIC = {
    "parquet": rb"PAR1\x15",
    "excel": rb"\xd0\xcf\x11\xe0",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "sav": rb"\$FL[23]",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
}
_SUFFIXES = {".parquet": "parquet", ".pq": "parquet", ".por": "por", ".sav": "sav", ".dta": "dta"}
_SUFFIXES |= {".xpt": "xport", ".sas7bdat": "sas7bdat", ".xlsx": "excel"}
#: What is no table that can be read, by its first bytes after any padding.
_OTHERS = {
    "JSON": rb'\{\s*"[^"]*"\s*:|\[\s*(\{|\[\s*["\d-]|\]\s*$)',
    "an HTML page": rb"(?is)(<\?xml[^>]*>\s*)?<(!doctype|html|head|body|table|meta|div|style)\b",
    "XML": rb"<\?xml",
    "an SQLite database": rb"SQLite format 3",
    "a PDF document": rb"%PDF-",
    "an R data file": rb"RD[XA][23]\n|X\n\x00\x00\x00",
    "an Arrow or Feather file": rb"ARROW1|FEA1",
    "an HDF5 or netCDF file": rb"\x89HDF|CDF[\x01\x02\x05]",
    "an Avro file": rb"Obj\x01",
    "a picture": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a",
    "a Python pickle": rb"\x80[\x02-\x05][\x95c\]}]",
    "a SAS CPORT file": rb"\*\*COMPRESSED\*\*",
}
#: Tables whose log says which of their files are current, by a folder or file that they hold.
_LOGGED = {
    "Delta": re.compile(r"(^|/)_delta_log/"),
    "Hudi": re.compile(r"(^|/)\.hoodie/"),
    "Iceberg": re.compile(r"(^|/)metadata/[^/]*\.metadata\.json$"),
}
_TABLE = re.compile(
    r"\.(csv|tsv|tab|parquet|pq|xls[xmb]?|ods|xpt|sas7bdat|z?sav|por|dta)(\.\w{2,3})?$", re.I
)
_HIDDEN = re.compile(r"(^|/)(\.|~\$|_[^=/]*(/|$))")  # a key's folder may start with _
_HEAD = 512  # bytes


def _in_folder(folder: Place) -> list[Place]:
    found = {file.path.removeprefix(folder.path).lstrip("/"): file for file in folder.walk()}
    for kind, sign in _LOGGED.items():
        if any(map(sign.search, found)):
            raise DataError(
                f"{folder.name} is a table in the {kind} format, whose folder also holds rows that "
                "were since replaced. Export its current version as Parquet, or open it with its "
                "own library and use df.outliers."
            )
    shown = [file for name, file in found.items() if not _HIDDEN.search(name)]
    return [file for file in shown if _TABLE.search(file.name)] or shown


def files_of(matches: list[Place], path: object) -> list[Place]:
    """The files of a table, in order of name: a folder's, or those that a glob matches."""
    if len(matches) == 1 and matches[0].is_dir():
        found = _in_folder(matches[0])
    else:
        found = [file for file in matches if file.is_file()]
    if not found:
        raise DataError(f"No file is found at {path}.")
    return sorted(found, key=lambda file: re.sub(r"\d+", lambda n: n[0].zfill(20), file.path))


def _refuse_other(place: Place) -> None:
    with unpacked(place) as stream:
        head = stream.read(_HEAD).removeprefix(b"\xef\xbb\xbf").lstrip()
    for kind, magic in _OTHERS.items():
        if re.match(magic, head):
            raise DataError(
                f"{place.name} is {kind}, which is not read. Save its table as CSV or Parquet, or "
                "open it with pandas and use df.outliers."
            )


def form_of(place: Place) -> str:
    """The format that the first bytes show, else the one that the suffix claims."""
    try:
        with place.open() as stream:
            head = stream.read(32)
            members = zipfile.ZipFile(stream).namelist() if head.startswith(b"PK\x03\x04") else []
    except (OSError, zipfile.BadZipFile, NotImplementedError, UnicodeError) as error:
        raise DataError(f"{place.name} cannot be opened: {error}.") from error
    if not head:
        raise DataError(f"{place.name} is empty: it has 0 bytes, and holds no table.")
    if any(name.startswith(("word/", "ppt/")) for name in members):
        raise DataError(f"{place.name} is a document, and no workbook. Copy its table to one.")
    if {"[Content_Types].xml", "content.xml"} & set(members):
        return "excel"
    for form, magic in _MAGIC.items():
        if re.match(magic, head):
            return form
    _refuse_other(place)
    return _SUFFIXES.get(place.suffix.lower(), "csv")


def common_form(files: list[Place], path: object) -> str:
    """Parquet's own reader checks each of its files, which may be thousands."""
    if all(file.suffix == ".parquet" for file in files):
        files = files[:1]
    forms = set(map(form_of, files))
    if len(forms) > 1:
        raise DataError(f"{path} mixes {listing(sorted(forms))} files. Use a glob such as *.csv.")
    return forms.pop()
