"""Arrow text seen as bytes. One look through them all spares most columns the slow steps."""

from __future__ import annotations

import numpy as np
import pyarrow as pa


def ends(text: pa.Array) -> np.ndarray:
    """Where each cell starts in the array's data, and where the last one ends."""
    if not len(text):
        return np.zeros(1, np.int32)
    return np.frombuffer(text.buffers()[1], np.int32, len(text) + 1, 4 * text.offset)


def content(text: pa.Array) -> memoryview:
    """The bytes of all the cells, one after the other."""
    start, stop = ends(text)[[0, -1]]
    return memoryview(text.buffers()[2] or b"")[start:stop]


def holds_only(text: pa.Array, allowed: bytes) -> bool:
    """Whether the cells have no other bytes than these, which should be nearly a range."""
    own = np.frombuffer(content(text), np.uint8)
    least, greatest = min(allowed), max(allowed)
    if own.min(initial=least) < least or own.max(initial=greatest) > greatest:
        return False
    return not any((own == byte).any() for byte in set(range(least, greatest)) - set(allowed))


def letters(text: pa.Array, places: np.ndarray | int) -> np.ndarray:
    """Each cell's byte at some place, which means nothing for a cell that is shorter."""
    data = np.frombuffer(text.buffers()[2] or b"\0", np.uint8)
    return data.take(ends(text)[:-1] + places, mode="clip")


def without_empty(text: pa.Array) -> pa.Array:
    """With null in place of each empty cell. There must be no null yet."""
    filled = np.append(np.ones(text.offset, bool), np.diff(ends(text)) > 0)
    if filled.all():
        return text
    validity = pa.py_buffer(np.packbits(filled, bitorder="little"))
    buffers = [validity, *text.buffers()[1:]]
    return pa.Array.from_buffers(text.type, len(text), buffers, offset=text.offset)
