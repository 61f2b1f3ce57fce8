"""Files and folders, on this machine or at any URL that fsspec opens; and writing one whole."""

from __future__ import annotations

import glob
import os
import posixpath
import re
import shutil
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

from dask_outliers.errors import DataError

_URL = re.compile(r"[a-zA-Z][\w+.-]+(://|::)")  # two letters or more, so that a drive is none


@dataclass(frozen=True)
class Place:
    """An absolute path with forward slashes, in the fsspec file system `fs`, or else local.

    No character of it is a pattern.
    """

    path: str
    fs: Any = None

    def __str__(self) -> str:
        return self.fs.unstrip_protocol(self.path) if self.fs else str(Path(self.path))

    def __truediv__(self, name: str) -> Place:
        return Place(posixpath.join(self.path, name), self.fs)

    @property
    def name(self) -> str:
        return posixpath.basename(self.path)

    @property
    def suffix(self) -> str:
        return posixpath.splitext(self.name)[1]

    @property
    def parent(self) -> Place:
        return Place(posixpath.dirname(self.path), self.fs)

    def resolve(self) -> Place:
        return self if self.fs else Place(Path(self.path).resolve().as_posix())

    def is_within(self, other: Place) -> bool:
        """Whether it is that very file, or lies in that folder."""
        if self.fs != other.fs:
            return False
        local = not self.fs and os.path.exists(self.path) and os.path.exists(other.path)
        if local and os.path.samefile(self.path, other.path):
            return True
        return f"{self.resolve().path}/".startswith(other.resolve().path.rstrip("/") + "/")

    def exists(self) -> bool:
        return self.fs.exists(self.path) if self.fs else os.path.lexists(self.path)

    def is_file(self) -> bool:
        return self.fs.isfile(self.path) if self.fs else os.path.isfile(self.path)

    def is_dir(self) -> bool:
        return self.fs.isdir(self.path) if self.fs else os.path.isdir(self.path)

    def size(self) -> int:
        return self.fs.size(self.path) if self.fs else os.path.getsize(self.path)

    def open(self, mode: str = "rb") -> BinaryIO:
        return self.fs.open(self.path, mode) if self.fs else open(self.path, mode)  # type: ignore[return-value]

    def read_bytes(self) -> bytes:
        with self.open() as file:
            return file.read()

    def write_bytes(self, content: bytes) -> None:
        with self.open("wb") as file:
            file.write(content)

    def children(self) -> list[Place]:
        """In order of name; none if there is no such folder."""
        if self.fs:
            self.fs.invalidate_cache()  # workers may have written since it was listed
        if not self.is_dir():
            return []
        names = self.fs.ls(self.path, detail=False) if self.fs else os.listdir(self.path)
        own = (name.rstrip("/") for name in names if name.rstrip("/") != self.path)
        return [self / name for name in sorted(map(posixpath.basename, own))]

    def walk(self) -> Iterator[Place]:
        """Every file in it, at any depth."""
        if self.fs:
            self.fs.invalidate_cache()
            yield from (Place(path, self.fs) for path in self.fs.find(self.path))
            return
        for folder, _, names in os.walk(self.path):
            yield from (Place(Path(folder, name).as_posix()) for name in names)

    def mkdir(self) -> None:
        """An object store has no folders, and is not to be given a new bucket."""
        if not self.fs:
            os.makedirs(self.path, exist_ok=True)
        elif not getattr(self.fs, "async_impl", False):
            self.fs.makedirs(self.path, exist_ok=True)

    def remove(self) -> None:
        """With all that is in it, if it exists."""
        if self.fs:
            if self.exists():
                self.fs.rm(self.path, recursive=True)
        elif self.is_dir() and not os.path.islink(self.path):
            shutil.rmtree(self.path)
        else:
            Path(self.path).unlink(missing_ok=True)

    def replace(self, target: Place) -> None:
        """Move it. A store copies each file, which then appears whole."""
        if not self.fs:
            os.replace(self.path, target.path)
            return
        for file in [self] if self.is_file() else list(self.walk()):
            moved = Place(target.path + file.path.removeprefix(self.path), self.fs)
            moved.parent.mkdir()
            self.fs.cp_file(file.path, moved.path)
        self.remove()

    def settle(self, like: Place) -> None:
        """Have the disk take it now, and give it the permissions of what it is to replace.

        Some disks report that they are full only then.
        """
        if self.fs:
            return
        for file in self.walk() if self.is_dir() else [self]:
            with file.open("rb+") as opened:
                os.fsync(opened.fileno())
        if os.path.exists(like.path):
            mode = os.stat(like.path).st_mode & 0o666
            os.chmod(self.path, mode | (mode & 0o444) >> 2 if self.is_dir() else mode)


Location: TypeAlias = str | os.PathLike[str] | Place


def locate(path: Location, storage_options: Mapping[str, Any] | None = None) -> Place:
    if isinstance(path, Place):
        return path
    text = os.fspath(path)
    if not _URL.match(text) or os.path.lexists(text):
        return Place(Path(os.path.abspath(os.path.expanduser(text))).as_posix())
    import fsspec

    try:
        fs, inner = fsspec.core.url_to_fs(text, **(storage_options or {}))
        if "file" in fs.protocol:
            return Place(inner)
        fs.invalidate_cache()
        fs.exists(inner)
    except Exception as error:  # each store has errors of its own
        raise DataError(f"{text} cannot be reached: {error}") from error
    return Place(inner.rstrip("/") or inner, fs)


def matching(pattern: Location, storage_options: Mapping[str, Any] | None = None) -> list[Place]:
    """What has that name, or else all that it matches. The working folder is no part of a glob."""
    place = locate(pattern, storage_options)
    if place.exists():
        return [place]
    if place.fs:
        return [Place(path, place.fs) for path in place.fs.glob(place.path)]
    text = place.path if isinstance(pattern, Place) or _URL.match(str(pattern)) else pattern
    return [locate(name) for name in glob.glob(os.path.expanduser(text), recursive=True)]


def file_target(path: Location, storage_options: Mapping[str, Any] | None = None) -> Place:
    """The place for a new file, checked before the work that fills it is done."""
    target = locate(path, storage_options)
    if not (target.fs or target.parent.is_dir()):
        raise FileNotFoundError(f"the folder {str(target.parent)!r} does not exist. Create it.")
    if target.is_dir():
        raise IsADirectoryError(f"{str(target)!r} is a folder. Name a file in it.")
    return target


def draft_of(target: Place) -> Place:
    """A hidden name beside it."""
    return target.parent / f".{uuid.uuid4().hex}.tmp"


def write_whole(target: Place, content: bytes) -> None:
    """If this fails, what was at `target` stays as it was."""
    draft = draft_of(target)
    try:
        draft.write_bytes(content)
        draft.settle(like=target)
        draft.replace(target)
    finally:
        draft.remove()
