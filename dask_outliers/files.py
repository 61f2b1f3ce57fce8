"""Writing one file whole or not at all."""

from __future__ import annotations

import os
import uuid
from pathlib import Path


def file_target(path: str | os.PathLike[str]) -> Path:
    """The place for a new file, checked before the work that fills it is done."""
    target = Path(path).expanduser()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"the folder {str(target.parent)!r} does not exist. Create it.")
    if target.is_dir():
        raise IsADirectoryError(f"{str(target)!r} is a folder. Name a file in it.")
    return target


def write_whole(target: Path, content: bytes) -> None:
    """If this fails, what was at `target` stays as it was."""
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
