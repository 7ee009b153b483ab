"""A text file, gzipped or not and in any encoding, as blocks of UTF-8 that end with a line."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

from fedlogit.common.errors import DataError
from fedlogit.worker.reading.table import damaged

BLOCK_BYTES = 2**24
HEAD_BYTES = 2**18
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_OTHER_SCRIPT = re.compile(rb"[\x80-\xff]{3}")
# Python's UTF-8 decoder hands back each byte that it cannot place as a lone surrogate.
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte)
    for byte in range(0x80, 0x100)
}


class TextStream:
    """The file is read, never mapped, so that truncating it cannot crash the process."""

    def __init__(self, path: Path, title: str, encoding: str | None) -> None:
        self._path, self._title, self._encoding = path, title, encoding
        #: Some of the bytes that were not UTF-8 and were taken as Windows-1252.
        self._assumed = b""

    def blocks(self, size: int | None = None) -> Iterator[bytes]:
        """Every line ends in LF or CRLF, the last one included."""
        try:
            with self._path.open("rb") as file:
                zipped = file.peek(2)[:2] == b"\x1f\x8b"
                stream = gzip.GzipFile(fileobj=file) if zipped else file
                yield from self._lines(stream, size or BLOCK_BYTES)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise damaged(self._title, "gzip", error) from None
        except UnicodeError:
            raise DataError(
                f"{self._title} is not valid text in its encoding. It may be cut short; if not, "
                "set or correct `encoding` in the data settings.",
                kind="text in an unknown encoding",
            ) from None

    def _lines(self, stream: gzip.GzipFile | io.BufferedReader, size: int) -> Iterator[bytes]:
        start = stream.read(4096)
        stream.seek(0)
        encoding = _marked(start) or self._encoding or _wide(start)
        if encoding == "utf-8-sig":
            stream.seek(len(codecs.BOM_UTF8) if start.startswith(codecs.BOM_UTF8) else 0)
            encoding = None
        if encoding or (b"\r" in start and b"\n" not in start):
            text = io.TextIOWrapper(stream, encoding or "latin-1")
            while piece := text.read(size) + text.readline():
                yield self._finished(piece.encode("utf-8" if encoding else "latin-1"))
            return
        # A small first block, as cutting the header off it makes a copy.
        block = _whole_lines(stream, min(size, HEAD_BYTES))
        while block:
            yield self._finished(block)
            block = _whole_lines(stream, size)

    def _finished(self, block: bytes) -> bytes:
        if b"\0" in block:
            raise DataError(
                f"{self._title} is not a text table, nor Excel, Parquet, Stata, SPSS or SAS. If "
                "it is text, set `encoding` in the data settings; if it is one of a folder's "
                "files and not data, set `pattern`.",
                kind="a file of an unknown format",
            )
        if not block.endswith(b"\n"):
            block = block.removesuffix(b"\x1a") + b"\n"  # DOS programs end a file with Ctrl-Z.
        if not block.isascii():
            try:
                block.decode()
            except UnicodeDecodeError as error:
                # Byte by byte, as files that were joined together mix the two.
                self._assumed = self._assumed or block[max(0, error.start - 500) :][:20_000]
                return block.decode(errors="surrogateescape").translate(_STRAY_BYTES).encode()
        return block

    def note(self) -> str:
        if not self._assumed:
            return ""
        from charset_normalizer import from_bytes

        # Too unsure to act on, and mere noise on a few accents, but a lead for another script.
        best = from_bytes(self._assumed).best() if _OTHER_SCRIPT.search(self._assumed) else None
        lead = f" (perhaps {best.encoding})" if best and best.encoding != "cp1252" else ""
        return (
            f" {self._title} is not UTF-8 and was read as Windows-1252; if its letters look "
            f"wrong, set `encoding` in the data settings{lead}."
        )


def _whole_lines(stream: gzip.GzipFile | io.BufferedReader, size: int) -> bytes:
    if isinstance(stream, gzip.GzipFile):
        return stream.read(size) + stream.readline()
    # Looking ahead for the line's end saves copying the block.
    start = stream.tell()
    stream.seek(start + size)
    size += len(stream.readline())
    stream.seek(start)
    return stream.read(size)


def _marked(start: bytes) -> str | None:
    return next((name for mark, name in _MARKS if start.startswith(mark)), None)


def _wide(start: bytes) -> str | None:
    """UTF-16 without a mark: digits and separators leave every other byte zero."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) <= len(start) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
