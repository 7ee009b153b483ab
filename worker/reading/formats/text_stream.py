"""A text file in any encoding, as blocks of UTF-8 that end with a line."""

import codecs
import io
import re
from collections.abc import Iterator

from fedlogit.common.errors import DataError
from fedlogit.worker.reading.formats import limits
from fedlogit.worker.reading.formats.content import Content, Stream

BLOCK_BYTES = 2**24
HEAD_BYTES = 2**18
#: Stands in for a byte that is no text.
REPLACEMENT = "\ufffd"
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

    def __init__(self, content: Content, encoding: str | None) -> None:
        self._content, self._title, self._encoding = content, content.title, encoding
        #: Some of the bytes that were not UTF-8 and were taken as Windows-1252.
        self._assumed = b""
        #: Whether any byte has had to be replaced so far.
        self.replaced = False

    def blocks(self, size: int | None = None) -> Iterator[bytes]:
        """Every line ends in LF or CRLF, the last one included."""
        try:
            with self._content.open() as stream:
                yield from self._lines(stream, size or BLOCK_BYTES)
        except UnicodeError:
            raise DataError(
                f"{self._title} is not valid text in its encoding. It may be cut short; if not, "
                "set or correct `encoding` in the data settings.",
                kind="text in an unknown encoding",
            ) from None

    def _lines(self, stream: Stream, size: int) -> Iterator[bytes]:
        start = stream.read(4096)
        stream.seek(0)
        encoding = marked_encoding(start) or self._encoding or _wide(start)
        if encoding == "utf-8-sig":
            stream.seek(len(codecs.BOM_UTF8) if start.startswith(codecs.BOM_UTF8) else 0)
            encoding = None
        self._check_start(start, encoding)
        if encoding or (b"\r" in start and b"\n" not in start):
            # In UTF-16, one lost byte garbles all that follows.
            errors = "strict" if encoding and len("aa".encode(encoding)) > 3 else "replace"
            text = io.TextIOWrapper(stream, encoding or "latin-1", errors)
            while piece := text.read(size) + text.readline(limits.MAX_LINE_BYTES + 1):
                self.replaced |= errors == "replace" and REPLACEMENT in piece
                yield self._finished(piece.encode("utf-8" if encoding else "latin-1"))
            return
        # A small first block, as cutting the header off it makes a copy.
        block = self._whole_lines(stream, min(size, HEAD_BYTES))
        while block:
            yield self._finished(block)
            block = self._whole_lines(stream, size)

    def _whole_lines(self, stream: Stream, size: int) -> bytes:
        if not self._content.path:
            return stream.read(size) + stream.readline(limits.MAX_LINE_BYTES + 1)
        # Looking ahead for the line's end saves copying the block.
        start = stream.tell()
        stream.seek(start + size)
        size += len(stream.readline(limits.MAX_LINE_BYTES + 1))
        stream.seek(start)
        return stream.read(size)

    def _check_start(self, start: bytes, encoding: str | None) -> None:
        text = start.decode(encoding or "latin-1", "replace")
        if "\0" in text.partition("\n")[0] or (re.search(r"[\1-\10]", text) and "\0" in text):
            raise self._not_text()

    def _not_text(self) -> DataError:
        return DataError(
            f"{self._title} is not a text table, nor of another format that can be read. If it is "
            "text, set `encoding` in the data settings; if it is one of a folder's files and not "
            "data, set `pattern`.",
            kind="a file of an unknown format",
        )

    def _finished(self, block: bytes) -> bytes:
        if b"\0" in block:
            # A lone one is a bad byte, or SQL Server's empty string. A run is a hole in the file.
            if b"\0\0" in block:
                raise self._not_text()
            block, self.replaced = block.replace(b"\0", REPLACEMENT.encode()), True
        at = 0
        while len(block) - at > limits.MAX_LINE_BYTES:
            if not (at := block.rfind(b"\n", at, at + limits.MAX_LINE_BYTES + 1) + 1):
                raise limits.long_line(self._title)
        if not block.endswith(b"\n"):
            block = block.removesuffix(b"\x1a") + b"\n"  # DOS programs end a file with Ctrl-Z.
        if not block.isascii():
            if codecs.BOM_UTF8 in block:  # Each of several files that were joined has its mark.
                block = re.sub(rb"(?m)^(\xef\xbb\xbf)+", b"", block)
            try:
                block.decode()
            except UnicodeDecodeError as error:
                # Byte by byte, as files that were joined together mix the two.
                self._assumed = self._assumed or block[max(0, error.start - 500) :][:20_000]
                return decoded(block, None).encode()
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


def decoded(raw: bytes, encoding: str | None) -> str:
    """Without an encoding, UTF-8, and Windows-1252 for each byte that is not."""
    try:
        return raw.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError):
        return raw.decode(errors="surrogateescape").translate(_STRAY_BYTES)


def whole_text(content: Content, encoding: str | None) -> str:
    raw = content.read()
    return decoded(raw, marked_encoding(raw) or encoding).removeprefix("\ufeff")


def marked_encoding(start: bytes) -> str | None:
    return next((name for mark, name in _MARKS if start.startswith(mark)), None)


def _wide(start: bytes) -> str | None:
    """UTF-16 without a mark: digits and separators leave every other byte zero."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) <= len(start) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
