"""The formats that tables are written in, and what each cannot hold."""

from __future__ import annotations

import tempfile
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pyarrow as pa

from dask_outliers.errors import DataError, check_choice, listing
from dask_outliers.io.options import optional
from dask_outliers.io.stored import Dialect, Origin

FORMATS = ("csv", "parquet", "xlsx", "sav", "dta")
#: The format that each ending of a name stands for.
SUFFIXES = dict.fromkeys((".csv", ".tsv", ".tab", ".txt", ".dat"), "csv")
SUFFIXES |= {".parquet": "parquet", ".pq": "parquet", ".xlsx": "xlsx"}
SUFFIXES |= {".sav": "sav", ".zsav": "sav", ".dta": "dta"}
_UNWRITTEN = {
    "aligned": ("columns of fixed width", "csv"),
    "workbook": ("a workbook of this kind", "xlsx"),
    "xport": ("a SAS transport file", "sav or --format dta"),
    "sas7bdat": ("a SAS data set", "sav or --format dta"),
    "por": ("an SPSS portable file", "sav"),
}
_LONGEST = {"sav": 64, "dta": 32}  # name; not every pyreadstat checks it
_SHEET = (1_048_575, 16_384)  # rows below the names, and columns


@dataclass(frozen=True)
class Format:
    """One of the `FORMATS`. `same` says that a text file is to be written as its input was."""

    name: str
    suffix: str
    dialect: Dialect = field(default_factory=Dialect)
    same: bool = False

    @classmethod
    def named(cls, name: str) -> Format:
        return cls(name, f".{name}")

    @classmethod
    def usual(cls, origin: Origin) -> Format:
        """CSV for what a spreadsheet opens, and else Parquet."""
        spreadsheet = origin.form in ("csv", "aligned", "xlsx", "workbook")
        return cls.named("csv" if spreadsheet else "parquet")

    @classmethod
    def like(cls, origin: Origin) -> Format:
        if origin.form not in FORMATS:
            what, other = _UNWRITTEN[origin.form]
            raise DataError(f"--format same cannot write {what}. Ask for --format {other}.")
        suffix = origin.suffix.lower()
        suffix = suffix if SUFFIXES.get(suffix) == origin.form else f".{origin.form}"
        return cls(origin.form, suffix, origin.dialect, same=True)

    def _refuse(self, what: str) -> DataError:
        return DataError(f"a {self.suffix} file cannot hold {what}. Use the format parquet.")

    def check(self, known: pd.DataFrame, n_rows: int, added: Sequence[Hashable] = ()) -> None:
        """Refuse a table with these columns, and some further ones, before anything is done."""
        if self.name == "parquet":
            return
        types = {
            name: getattr(dtype, "pyarrow_dtype", None) for name, dtype in known.dtypes.items()
        }
        if nested := [name for name, own in types.items() if own is not None and is_opaque(own)]:
            raise self._refuse(f"the nested or binary values of {listing(nested)}")
        names = list(dict.fromkeys(map(str, [*known.columns, *added])))
        if self.name == "xlsx":
            optional("xlsxwriter", "Writing a workbook")
            if n_rows > _SHEET[0] or len(names) > _SHEET[1]:
                raise self._refuse(f"{n_rows:,} rows of {len(names):,} columns")
        if self.name in ("sav", "dta") and not self._takes(names):
            bad = [name for name in names if not self._takes([name])] or names
            raise self._refuse(
                f"the name {listing(bad)}. It takes up to {_LONGEST[self.name]} "
                "letters, digits and underscores, and no reserved word. Or rename the column"
            )

    def _takes(self, names: list[str]) -> bool:
        """By trial, as the library knows its format's rules."""
        readstat = optional("pyreadstat", f"Writing a {self.suffix} file")
        if self.name == "sav" and len({name.casefold() for name in names}) < len(names):
            return False
        if max(map(len, names), default=0) > _LONGEST[self.name]:
            return False
        with tempfile.TemporaryDirectory() as folder:
            try:
                write = getattr(readstat, f"write_{self.name}")
                write(pd.DataFrame(0.0, [0], names), str(Path(folder, "trial")))
            except (readstat.ReadstatError, readstat.PyreadstatError):
                return False
        return True


class Formats(NamedTuple):
    """That of the imputed file, and that of a run's other tables."""

    imputed: Format
    others: Format

    @classmethod
    def asked(cls, name: str | None, origin: Origin) -> Formats:
        check_choice("format", name or "same", ("same", *FORMATS))
        others = Format.named(name) if name in FORMATS else Format.usual(origin)
        return cls(Format.like(origin) if name == "same" else others, others)

    def of(self, table: str) -> Format:
        return self.imputed if table == "imputed" else self.others


def is_opaque(stored: pa.DataType) -> bool:
    """Whether values of this type have no text."""
    binary = (pa.types.is_binary, pa.types.is_large_binary, pa.types.is_fixed_size_binary)
    return pa.types.is_nested(stored) or any(test(stored) for test in binary)
