"""Files that only save time. Whoever does not find one, or cannot write it, does without."""

from __future__ import annotations

import contextlib
import os
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

_SPARE = 4  # times a file's size must stay free, since the results need room too


class Scratch:
    """A private folder in `parent`, or among the temporary files, for as long as this lives.

    A copy that is sent to a worker does not keep it.
    """

    def __init__(self, parent: str | None = None) -> None:
        self._parent = parent
        self._path: str | None = None
        #: Whether there is room for parsed partitions too.
        self.takes_parsed = False

    def has_room(self, size: int) -> bool:
        """Whether there is ample room for so many more bytes."""
        with contextlib.suppress(OSError):
            return shutil.disk_usage(self._parent or tempfile.gettempdir()).free > _SPARE * size
        return False

    def prepare(self, size: int) -> bool:
        """Make the folder, if it `has_room`. Returns whether files may be kept."""
        if not self.has_room(size):
            return False
        with contextlib.suppress(OSError):
            if self._path is None:
                self._path = tempfile.mkdtemp(prefix="dask-outliers-", dir=self._parent)
                weakref.finalize(self, shutil.rmtree, self._path, ignore_errors=True)
        return self.is_ready

    def clear(self) -> None:
        if self._path is not None:
            shutil.rmtree(self._path, ignore_errors=True)
            self._path = None

    @property
    def is_ready(self) -> bool:
        return self._path is not None and os.path.isdir(self._path)

    def __dask_tokenize__(self) -> Any:
        return self._path

    def find(self, name: str) -> str | None:
        path = self._path and os.path.join(self._path, name)
        return path if path and os.path.exists(path) else None

    def keep(self, name: str, write: Callable[[BinaryIO], object]) -> None:
        """The file appears whole or not at all."""
        if self._path is not None:
            with contextlib.suppress(OSError), self._draft(self._path) as draft:
                with open(draft, "wb") as file:
                    write(file)
                os.replace(draft, os.path.join(self._path, name))

    @staticmethod
    @contextlib.contextmanager
    def _draft(folder: str) -> Iterator[str]:
        draft = os.path.join(folder, uuid.uuid4().hex)
        try:
            yield draft
        finally:
            with contextlib.suppress(FileNotFoundError):
                os.remove(draft)
