"""Result files: inert in a spreadsheet, and in their folder whole or not at all."""

from __future__ import annotations

import contextlib
import os
import shutil
import socket
import uuid
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import psutil
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from dask_outliers.errors import DataError, listing
from dask_outliers.io.cells import DTYPES, TEXT
from dask_outliers.io.decisions import holds_decisions

TABLES = ("scores", "edits", "imputed", "changes")
#: The example that the demo checks, so that its review can be carried out.
DEMO_INPUT = "demo-input.csv"
#: Every name that a run may write. The last marks a finished run: it leaves first and comes last.
NAMES = (
    *(f"{table}.{kind}" for table in TABLES for kind in ("csv", "parquet")),
    DEMO_INPUT,
    "model.json",
    "rules.txt",
    "report.html",
    "review.html",
    "summary.json",
)
_FORMULA = r"^(\s*[=+\-@]|[\t\r])"
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_DRAFT, _EARLIER = ".partial", ".earlier"


def _inert(text: pa.ChunkedArray) -> pa.ChunkedArray:
    """Put an apostrophe before whatever a spreadsheet would take for a formula."""
    live = pc.and_not(
        pc.match_substring_regex(text, _FORMULA), pc.match_substring_regex(text, _NUMBER)
    )
    return pc.if_else(live, pc.utf8_replace_slice(text, 0, 0, "'"), text)


def _for_csv(column: pd.Series) -> pa.Array | pa.ChunkedArray:
    if column.dtype.kind not in "biuf":
        return _inert(pa.array(column.astype("string[pyarrow]")).cast(pa.large_string()))
    values = pa.array(column, from_pandas=True)
    if column.dtype.kind == "f":
        with contextlib.suppress(pa.ArrowInvalid):  # whole numbers go without an exponent
            return values.cast(pa.int64())
    return values


def as_text(cells: pd.Series) -> pd.Series:
    """Cells as a CSV file spells them, but without the guard against formulas."""
    if cells.dtype.kind in "iuf":
        return (
            pa.array(cells, from_pandas=True).cast(pa.string()).to_pandas(types_mapper=DTYPES.get)
        )
    return cells.astype(TEXT)


def _write_csv(frame: pd.DataFrame, path: Path, *, header: bool) -> None:
    names = _inert(pa.array(map(str, frame.columns), pa.string())).to_pylist()
    table = pa.table([_for_csv(column) for _, column in frame.items()], names=names)
    pyarrow.csv.write_csv(table, str(path), pyarrow.csv.WriteOptions(include_header=header))


def _flush(path: Path) -> None:
    """Have the disk take a file now, since some report that they are full only then."""
    for file in path.iterdir() if path.is_dir() else [path]:
        with file.open("rb+") as opened:
            os.fsync(opened.fileno())


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@dataclass(frozen=True, eq=False)
class PartedTable:
    """A table that tasks write in parts, in any order and any number of times.

    `empty` has its columns and dtypes, and `kind` is "csv" or "parquet".
    """

    path: Path
    kind: str
    empty: pd.DataFrame

    @property
    def _folder(self) -> Path:
        return self.path.with_suffix(".parts")

    def start(self) -> None:
        self._folder.mkdir()

    def write(self, rows: pd.DataFrame, offset: int) -> None:
        """Write the part for the input's rows at `offset`, replacing any earlier try."""
        if len(rows):
            draft = self.path.with_name(uuid.uuid4().hex + _DRAFT)
            if self.kind == "csv":
                _write_csv(rows, draft, header=False)
            else:
                self._write_parquet(rows, draft)
            draft.replace(self._folder / f"part-{offset:012d}.{self.kind}")

    def _write_parquet(self, rows: pd.DataFrame, path: Path) -> None:
        table = pa.Table.from_pandas(rows, preserve_index=False)
        pyarrow.parquet.write_table(table, str(path))

    def finish(self) -> None:
        """Join the parts: CSV into one file, Parquet into a folder if there are several."""
        parts = sorted(self._folder.iterdir())
        if self.kind == "csv":
            _write_csv(self.empty, self.path, header=True)
            with self.path.open("ab") as whole:
                for part in parts:
                    with part.open("rb") as piece:
                        shutil.copyfileobj(piece, whole)
                    part.unlink()
        elif parts:
            (parts[0] if len(parts) == 1 else self._folder).replace(self.path)
        else:
            self._write_parquet(self.empty, self.path)


@dataclass(frozen=True)
class Drafts:
    """A hidden folder inside the output folder, where a run's files wait until all are whole."""

    folder: Path

    def path(self, name: str) -> Path:
        """Where to write the output that is to be called `name`."""
        return self.folder / (name + _DRAFT)

    def publish(self) -> None:
        """Exchange all the earlier outputs for the drafts."""
        out, ready = self.folder.parent, [name for name in NAMES if self.path(name).exists()]
        for name in ready:
            _flush(self.path(name))
        for name in reversed(NAMES):
            if os.path.lexists(out / name):
                (out / name).replace(self.folder / (name + _EARLIER))
        for name in ready:
            (self.folder / f"{name}.moving").touch()
            self.path(name).replace(out / name)

    def close(self) -> None:
        """Remove the drafts. If the exchange stopped halfway, first undo it."""
        out = self.folder.parent
        if self.path(NAMES[-1]).exists():
            for name in NAMES:
                moving, earlier = self.folder / f"{name}.moving", self.folder / (name + _EARLIER)
                if moving.exists():
                    _remove(out / name)
                    moving.unlink()
                if os.path.lexists(earlier):
                    earlier.replace(out / name)
        shutil.rmtree(self.folder, ignore_errors=True)


def _check_apart(out: Path, inputs: Iterable[Path]) -> None:
    for source in inputs:
        real = source.resolve()
        if real.is_dir() and out.is_relative_to(real):
            raise DataError(f"the output would land in the input {str(source)!r}. Change --out.")
        for target in (out / name for name in NAMES):
            if real.is_relative_to(target) or (target.exists() and target.samefile(real)):
                raise DataError(
                    f"the output {target.name} would replace the input {str(source)!r}. "
                    "Change --out."
                )


def _check_undecided(out: Path) -> None:
    for path in (out / name for name in NAMES if name.startswith("edits.")):
        if path.exists() and holds_decisions(path):
            raise DataError(
                f"{str(path)!r} holds a reviewer's decisions, which --overwrite would destroy. "
                "Rename that file, or change --out."
            )


@contextlib.contextmanager
def drafting(out: Path, inputs: Sequence[Path], *, overwrite: bool) -> Iterator[Drafts]:
    """Give a place for drafts, and move them into `out` if the block ends without an error."""
    shown, out = str(out), out.expanduser().resolve()
    if out.exists() and not out.is_dir():
        raise DataError(f"{shown!r} is a file, and --out takes a folder.")
    _check_apart(out, inputs)
    stem = f"{_DRAFT}-{socket.gethostname()}-"
    for left in out.glob(f"{stem}*"):
        owner = left.name.removeprefix(stem)
        if owner.isdigit() and (int(owner) == os.getpid() or not psutil.pid_exists(int(owner))):
            Drafts(left).close()
    if not overwrite and (taken := [name for name in NAMES if os.path.lexists(out / name)]):
        raise DataError(
            f"{shown!r} already holds {listing(taken)}. Pass --overwrite, or change --out."
        )
    _check_undecided(out)
    new, drafts = not out.exists(), Drafts(out / f"{stem}{os.getpid()}")
    drafts.folder.mkdir(parents=True)
    try:
        yield drafts
        _check_undecided(out)  # a long run gives a reviewer time to save some
        drafts.publish()
    finally:
        drafts.close()
        if new and not any(out.iterdir()):
            out.rmdir()
