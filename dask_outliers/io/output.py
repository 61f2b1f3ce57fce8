"""A run's results: in their folder whole, or not at all."""

from __future__ import annotations

import contextlib
import json
import os
import socket
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import psutil

from dask_outliers.errors import DataError, listing
from dask_outliers.files import Location, Place, locate
from dask_outliers.io.decisions import holds_decisions
from dask_outliers.io.formats import SUFFIXES

TABLES = ("scores", "edits", "imputed", "changes")
#: The example that the demo checks, so that its review can be carried out.
DEMO_INPUT = "demo-input.csv"
#: It marks a finished run: it leaves first and comes last.
SUMMARY = "summary.json"
_OTHERS = (DEMO_INPUT, "model.json", "rules.txt", "report.html", "review.html", SUMMARY)
#: Every name that a run may write, and those that it takes for its own wherever it finds them.
NAMES = (*(table + suffix for table in TABLES for suffix in SUFFIXES), *_OTHERS)
_USUAL = (*(table + suffix for table in TABLES for suffix in (".csv", ".parquet")), *_OTHERS)
_DRAFT = ".partial"
_EARLIER = ".earlier"
_MOVING = ".moving"


def _earlier(out: Place) -> list[str]:
    """The results in a folder. A workbook that a user saved beside them is none."""
    listed = []
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
        listed = list(json.loads((out / SUMMARY).read_bytes())["files"])
    present = {child.name for child in out.children()}
    return [name for name in NAMES if name in present and name in (*_USUAL, *listed)]


@dataclass(frozen=True)
class Drafts:
    """A hidden folder inside the output folder, where a run's files wait until all are whole."""

    folder: Place
    inputs: Sequence[Place] = ()
    overwrite: bool = False

    def path(self, name: str) -> Place:
        """Where to write the output that is to be called `name`."""
        return self.folder / (name + _DRAFT)

    def _having(self, ending: str) -> list[str]:
        present = {child.name for child in self.folder.children()}
        return [name for name in NAMES if name + ending in present]

    @property
    def ready(self) -> list[str]:
        return self._having(_DRAFT)

    def claim(self, names: Iterable[str] = ()) -> list[str]:
        """The files that give way to outputs of these names, unless one of them must not."""
        out = self.folder.parent
        names = [name for name in names if (out / name).exists()]
        taken = [name for name in NAMES if name in (*_earlier(out), *names)]
        for source in self.inputs:
            if source.is_dir() and out.is_within(source):
                raise DataError(
                    f"the output would land in the input {str(source)!r}. Change --out."
                )
            for name in (name for name in taken if source.is_within(out / name)):
                raise DataError(
                    f"the output {name} would replace the input {str(source)!r}. Change --out."
                )
        if taken and not self.overwrite:
            raise DataError(
                f"{str(out)!r} already holds {listing(taken)}. Pass --overwrite, or change --out."
            )
        for name in taken:
            if name.startswith("edits.") and holds_decisions(out / name):
                raise DataError(
                    f"{str(out / name)!r} holds a reviewer's decisions, which --overwrite would "
                    "destroy. Rename that file, or change --out."
                )
        return taken

    def publish(self) -> None:
        """Exchange all the earlier outputs for the drafts."""
        out = self.folder.parent
        ready = self.ready
        taken = self.claim(ready)  # again, as a long run gives a reviewer time to save some
        for name in ready:
            self.path(name).settle(like=out / (name if name in taken else SUMMARY))
        for name in reversed(taken):
            (out / name).replace(self.folder / (name + _EARLIER))
        for name in ready:
            (self.folder / (name + _MOVING)).write_bytes(b"")
            self.path(name).replace(out / name)

    def close(self) -> None:
        """Remove the drafts. If the exchange stopped halfway, first undo it."""
        out = self.folder.parent
        if SUMMARY in self.ready:
            for name in self._having(_MOVING):
                (out / name).remove()
                (self.folder / (name + _MOVING)).remove()
            for name in self._having(_EARLIER):
                (self.folder / (name + _EARLIER)).replace(out / name)
        with contextlib.suppress(OSError):  # a task that was cancelled may still be writing
            self.folder.remove()


@contextlib.contextmanager
def drafting(path: Location, inputs: Sequence[Place], *, overwrite: bool) -> Iterator[Drafts]:
    """Give a place for drafts, and move them into the folder if the block ends without an error."""
    out = locate(path).resolve()
    if out.is_file():
        raise DataError(f"{str(path)!r} is a file, and --out takes a folder.")
    stem = f"{_DRAFT}-{socket.gethostname()}-"
    for left in (child for child in out.children() if child.name.startswith(stem)):
        owner = left.name.removeprefix(stem)
        if owner.isdigit() and (int(owner) == os.getpid() or not psutil.pid_exists(int(owner))):
            Drafts(left).close()
    new = not out.exists()
    drafts = Drafts(out / f"{stem}{os.getpid()}", inputs, overwrite)
    drafts.claim()
    try:
        drafts.folder.mkdir()
        (drafts.folder / "started").write_bytes(b"")  # a store refuses only once it is written to
        yield drafts
        drafts.publish()
    finally:
        drafts.close()
        if new and not out.children():
            out.remove()
