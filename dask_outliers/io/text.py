"""A text file as UTF-8 bytes, in runs of whole records."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from dask_outliers.errors import DataError
from dask_outliers.files import Place
from dask_outliers.io.options import flag

LINE_LIMIT = 2**20
RUN = 4 * LINE_LIMIT
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_UNPACKING = (
    gzip.GzipFile,
    bz2.BZ2File,
    lzma.LZMAFile,
    pa.CompressedInputStream,
    zipfile.ZipExtFile,
)
CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1e]")


@contextmanager
def unpacked(path: Place) -> Iterator[Any]:
    """Open a file, through the compression that its first bytes announce."""
    try:
        with ExitStack() as stack:
            stream: Any = stack.enter_context(path.open())
            magic = stream.read(10)
            stream.seek(0)
            if magic.startswith(b"\x1f\x8b"):
                stream = gzip.GzipFile(fileobj=stream)
            elif re.match(rb"BZh\d1AY", magic):
                stream = bz2.BZ2File(stream)
            elif magic.startswith(b"\xfd7zXZ"):
                stream = stack.enter_context(lzma.open(stream))
            elif magic.startswith(b"\x28\xb5\x2f\xfd"):
                stream = pa.CompressedInputStream(stream, "zstd")
            elif magic.startswith(b"PK\x03\x04"):
                archive = stack.enter_context(zipfile.ZipFile(stream))
                names = [n for n in archive.namelist() if not re.search("^__MACOSX|/$", n)]
                if len(names) != 1:
                    raise DataError(f"{path.name} holds {len(names)} files. Unpack it first.")
                stream = archive.open(names[0])
            yield stack.enter_context(stream)
    except (OSError, EOFError, RuntimeError, lzma.LZMAError, zlib.error, zipfile.BadZipFile) as e:
        raise DataError(f"{path.name} cannot be read; it may be damaged or cut short: {e}") from e


def marked_encoding(path: Place) -> str | None:
    """The encoding shown by a byte-order mark, or by the zero bytes of UTF-16."""
    with unpacked(path) as stream:
        head = stream.read(4096)
    for mark, encoding in MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def byte_order(path: Place, encoding: str) -> tuple[str, bytes]:
    """An encoding that writes no mark of its own, and the mark that the file starts with."""
    with unpacked(path) as stream:
        head = stream.read(4)
    mark = next(
        (own for own, name in MARKS.items() if head.startswith(own) and name == encoding), b""
    )
    if encoding in ("utf-16", "utf-32"):
        encoding += "-be" if mark.endswith(b"\xfe\xff") else "-le"
    return encoding, mark


def _last_break(data: bytes | bytearray, start: int, stop: int, sep: str) -> int:
    """Where the last line ends, if a look at the quotes shows that it ends a record; or else 0."""
    end = max(data.rfind(b"\n", start, stop), data.rfind(b"\r", start, stop)) + 1
    if not end or data.find(b'"', start, end) < 0:
        return end
    own = np.frombuffer(data, np.uint8, end - start, start)
    quotes = np.flatnonzero(own == ord('"'))
    # The byte before the first is taken to be the last, which is a break.
    opening = np.isin(own[quotes[::2] - 1], list(f'{sep}"\r\n'.encode()), kind="table")
    return end if len(quotes) % 2 == 0 and opening.all() else 0


@dataclass(frozen=True)
class Text:
    """A file and its encoding. Offsets count the bytes of its text in UTF-8."""

    path: Place
    encoding: str

    def chunks(self) -> Iterator[bytes]:
        decoder = codecs.getincrementaldecoder(self.encoding)()
        with unpacked(self.path) as stream:
            while raw := stream.read(LINE_LIMIT):
                as_it_is = self.encoding == "utf-8" and raw.isascii() and not decoder.getstate()[0]
                yield raw if as_it_is else decoder.decode(raw).encode()
            if decoder.getstate()[0] and self.encoding.startswith("utf"):
                raise DataError(
                    f"{self.path.name} ends inside a character. It is cut short, or needs "
                    f"an option such as {flag('encoding', 'cp1252')}."
                )
            yield decoder.decode(b"", final=True).encode()

    @property
    def is_plain(self) -> bool:
        """Whether its offsets are those of the file, so that any part can be read alone."""
        with unpacked(self.path) as stream:
            return self._is_as_stored(stream)

    def _is_as_stored(self, stream: Any) -> bool:
        return self.encoding == "utf-8" and not isinstance(stream, _UNPACKING)

    def between(self, start: int, stop: int) -> bytes:
        with unpacked(self.path) as stream:
            if self._is_as_stored(stream):
                stream.seek(start)
                return stream.read(stop - start)
        parts, at = [], 0
        for chunk in self.chunks():
            parts.append(chunk[max(start - at, 0) : stop - at])
            at += len(chunk)
            if at >= stop:
                break
        return b"".join(parts)

    def head(self) -> str:
        """The first lines, or an error if they are not text."""
        head = next(self.chunks())
        if CONTROL.search(head):
            raise self._binary()
        if (cut := max(head.rfind(end, 0, 2**18) for end in (b"\n", b"\r"))) > 2**17:
            head = head[:cut]
        return head.decode().lstrip("\ufeff")

    def runs(self, sep: str) -> Iterator[bytes]:
        """The whole text, cut between records. The last run holds at least the last 64 kB."""
        mark = re.escape(sep).encode()
        records = re.compile(
            rb'(?:(?:[^"\r\n]++|(?:(?<![^%b\r\n])|(?<=\A\xef\xbb\xbf))"(?:[^"]++|"")*+"'
            rb'|(?<=[^%b\r\n])(?<!\A\xef\xbb\xbf)")*+[\r\n])*+' % (mark, mark)
        )
        held, at, lines = bytearray(), 0, 0

        def advance(data: bytearray) -> int:
            stop = at + LINE_LIMIT + 1
            if not (end := _last_break(data, at, stop, sep)):
                end = found.end() if (found := records.match(data, at, stop)) else at
            if end <= at:
                line = lines + data.count(b"\n", 0, at) + 1
                raise DataError(
                    f"Line {line:,} of {self.path.name} opens a quote that is not closed, or is "
                    f"longer than the limit of {LINE_LIMIT:,} bytes. Is the file cut short?"
                )
            return end + (data[end - 1 : end + 1] == b"\r\n")

        for chunk in self.chunks():
            if b"\0" in chunk:
                raise self._binary()
            held += chunk
            while len(held) - at > LINE_LIMIT + 2**16:
                at = advance(held)
                if at >= RUN:
                    yield (run := bytes(memoryview(held)[:at]))
                    lines += int(np.count_nonzero(np.frombuffer(run, np.uint8) == ord("\n")))
                    del held[:at]
                    at = 0
        held = held.rstrip(b"\x1a")
        while at < len(held):
            at = advance(held + b"\n")
        yield bytes(held)

    def _binary(self) -> DataError:
        return DataError(
            f"{self.path.name} holds zero or control bytes, and is not a Parquet, Excel, SAS, "
            "SPSS or Stata file. If it is text, remove them or "
            f"name its encoding, as in {flag('encoding', 'utf-16')}."
        )
