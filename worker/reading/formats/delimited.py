"""CSV and its relatives. Regular blocks go to polars; from the first odd one, to the csv module."""

import csv
import io
import re
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import polars as pl

from fedlogit.common.errors import DataError
from fedlogit.worker.reading.cleaning.columns import Column, is_prose, is_summary_word
from fedlogit.worker.reading.cleaning.non_data_rows import (
    NOTE,
    RULE,
    RULE_PATTERN,
    SUMMARY,
    left_out,
)
from fedlogit.worker.reading.coding.numbers import reads_plainly
from fedlogit.worker.reading.formats import header, limits
from fedlogit.worker.reading.formats.content import Content
from fedlogit.worker.reading.formats.text_scan import Shape, count, scan
from fedlogit.worker.reading.formats.text_stream import HEAD_BYTES, REPLACEMENT, TextStream
from fedlogit.worker.reading.tables.settings import DataSettings
from fedlogit.worker.reading.tables.spelling import looks_numeric, shown
from fedlogit.worker.reading.tables.table import BATCH_ROWS, Chunk, Ints, Table, sliced

# What psql and SQL Server print beneath a result.
_ROW_COUNT = re.compile(r"\s*\(\d+ rows?( affected)?\)\s*")
_LONE_RETURN = re.compile(r"\r(?!\n)")


class Delimited(Table):
    separator: str

    def __init__(self, content: Content, settings: DataSettings, wanted: Sequence[str]) -> None:
        self._settings, title = settings, content.title
        self._stream = TextStream(content, settings.encoding)
        head = _LONE_RETURN.sub(" ", next(self._stream.blocks(HEAD_BYTES), b"").decode())
        written = head.split("\n", header.HEAD_ROWS)
        # Before it is split, which would take far more memory than the line itself.
        for line in written[: header.HEAD_ROWS]:
            if len(line) >= limits.MAX_COLUMNS:
                limits.check_columns(
                    title, max(map(line.count, settings.separator or "\t;|, ")) + 1
                )
        separator = header.find_separator(head, wanted, settings)
        rows, lines = header.split_rows(head, separator, settings.quotes)
        if rows and rows[0] and rows[0][0].startswith("sep="):
            rows[0] = []
        at = header.header_position(rows, wanted, settings, title)
        names, at = header.column_names(rows, at, wanted, settings)
        quoted = written[min(lines[at], len(written)) - 1].startswith('"')
        first = written[min(lines[at], len(written) - 1)] if quoted else ""
        names = header.beside_row_names(names, rows[at + 1 :], title, settings, first)
        super().__init__(title, names, separator=separator, pads_rows=True)
        if at + 1 < len(rows) and _is_rule(rows[at + 1]):
            at += 1
            self.warn(left_out(title, {at + 1: RULE}))
        self._head_lines, self._first_row = lines[at], at + 2
        self.first_line = self._first_row
        body = rows[at + 1 :]
        self._width = _width(self.names, body, settings)
        self.names = self.names[: self._width]
        self._head = [row for row in body if len(row) == self._width]
        self._samples: dict[int, pl.Series] = {}
        self.may_hold_commas = any("," in "".join(row) for row in self._head)

    def sample(self, index: int) -> pl.Series:
        if index not in self._samples:
            self._samples[index] = pl.Series([row[index] for row in self._head], dtype=pl.String)
        return self._samples[index]

    def encoding_note(self) -> str:
        return self._stream.note()

    def chunks(self, indexes: Sequence[int], numeric: Collection[int] = ()) -> Iterator[Chunk]:
        # A column beyond the header, left by a separator at each line's end, must stay empty.
        spare = len(self.names) if self._width > len(self.names) else None
        wanted = sorted({*indexes} if spare is None else {*indexes, spare})
        for chunk in self._records(wanted, reads_plainly(self, numeric, self._settings)):
            if spare is not None:
                extra = pl.Series(chunk.columns.pop(spare)).str.strip_chars().ne("").arg_true()
                if len(extra) and not self._settings.row_by_row:
                    raise self._ragged(int(chunk.rows[extra[0]]), self._width, len(self.names))
            if self._stream.replaced:
                self._find_bad_bytes(chunk)
            yield chunk

    def _find_bad_bytes(self, chunk: Chunk) -> None:
        for index, cells in chunk.columns.items():
            if (
                index not in self.faults
                and isinstance(cells, pl.Series)
                and cells.dtype == pl.String
            ):
                for at in cells.str.contains(REPLACEMENT, literal=True).arg_true()[:1]:
                    self.faults[index] = DataError(
                        f"{self.title}, row {chunk.rows[at]}, column {shown(self.names[index])} "
                        "has a byte that is not valid text. Correct it, or set or correct "
                        "`encoding` in the data settings.",
                        kind="text in an unknown encoding",
                    )

    def _body(self) -> Iterator[bytes]:
        skip = self._head_lines
        for block in self._stream.blocks():
            start = 0
            while skip and start < len(block):
                start, skip = block.index(b"\n", start) + 1, skip - 1
            if start < len(block):
                yield block[start:]

    def _records(self, indexes: list[int], floats: set[int]) -> Iterator[Chunk]:
        blocks, row, rest = self._body(), self._first_row, b""
        simple = True
        for block in blocks:
            rest += block
            if self._width == 1 or self.separator == " ":
                break
            if simple and (frame := self._parse_simple(rest, indexes, floats)) is not None:
                yield from sliced(dict(zip(indexes, frame, strict=True)), row)
                row, rest = row + frame.height, b""
                continue
            simple = False
            shape = scan(rest, self.separator, self._settings.quotes)
            regular = self._without_blanks(rest, shape, row) if shape else None
            if shape is None or regular is None:
                break
            data, rows = regular
            if len(rows):
                frame = self._parse(data, indexes, floats)
                if frame is None or frame.height != len(rows):
                    break
                for piece in sliced(dict(zip(indexes, frame, strict=True)), 0):
                    yield Chunk(piece.columns, rows[piece.rows[0] : piece.rows[-1] + 1])
            row, rest = row + len(shape.ends), rest[shape.ends[-1] + 1 :]
        if rest:
            yield from self._patiently(chain([rest], blocks), indexes, row)

    def _parse_simple(
        self, block: bytes, indexes: list[int], floats: set[int]
    ) -> pl.DataFrame | None:
        """Spares the scan of a block that has no quotes and no gap in its last column.

        No row is short if each has a last value. Then none is long if the separators add up.
        """
        if b'"' in block or block.startswith((b"\n", b"\r")):
            return None
        frame = self._parse(block, sorted({*indexes, self._width - 1}), floats)
        if frame is None or frame.to_series(-1).has_nulls():
            return None
        if count(block, self.separator) != frame.height * (self._width - 1):
            return None
        return frame if frame.width == len(indexes) else frame.drop(frame.columns[-1])

    def _without_blanks(
        self, block: bytes, shape: Shape, row: int
    ) -> tuple[bytes, range | Ints] | None:
        """The block's whole records and their row numbers, or None if any has another width."""
        if not len(shape.ends):
            return None
        odd = np.flatnonzero(shape.fields != self._width)
        if not len(odd):
            return block[: shape.ends[-1] + 1], range(row, row + len(shape.ends))
        pieces, kept_from = [], 0
        for record in odd:
            start, end = shape.ends[record - 1] + 1 if record else 0, shape.ends[record] + 1
            if block[start:end].strip():
                return None
            pieces.append(block[kept_from:start])
            kept_from = end
        pieces.append(block[kept_from : shape.ends[-1] + 1])
        return b"".join(pieces), np.flatnonzero(shape.fields == self._width) + row

    def _parse(self, data: bytes, indexes: list[int], floats: set[int]) -> pl.DataFrame | None:
        # polars takes bytes that begin like a compressed stream for one, and `x^` does.
        if data.startswith(b"x"):
            data = b"\xef\xbb\xbf" + data
        while True:
            try:
                return pl.read_csv(
                    data,
                    has_header=False,
                    separator=self.separator,
                    quote_char='"' if self._settings.quotes else None,
                    schema={
                        str(i): pl.Float64 if i in floats else pl.String for i in range(self._width)
                    },
                    columns=indexes,
                )
            except (pl.exceptions.PolarsError, OSError):
                if not floats:
                    return None
                # Something is not a plain number. As text it can be judged, here and from now on.
                floats.clear()

    def _patiently(self, blocks: Iterable[bytes], indexes: list[int], row: int) -> Iterator[Chunk]:
        rows: list[int] = []
        kept: list[list[str]] = []
        for number, record in self._checked(blocks, row):
            rows.append(number)
            kept.append([record[i] for i in indexes])
            if len(rows) == BATCH_ROWS // 4:
                yield _chunk(indexes, kept, rows)
                rows, kept = [], []
        if rows:
            yield _chunk(indexes, kept, rows)

    def _lines(self, block: bytes) -> Iterator[str]:
        """A lone carriage return ends a line, unless the line is a whole record only with it."""
        for line in io.StringIO(block.decode().replace("\r\r\n", "\n").replace("\r\n", "\n")):
            if "\r" not in line:
                yield line
            elif '"' not in line and line.count(self.separator) == self._width - 1 > 0:
                yield line.replace("\r", " ")
            else:
                yield from io.StringIO(line, newline=None)

    def _reader(self, lines: Iterable[str]) -> Iterator[list[str]]:
        quoting: Any = csv.QUOTE_MINIMAL if self._settings.quotes else csv.QUOTE_NONE
        return csv.reader(
            lines, delimiter=self.separator, skipinitialspace=True, quoting=quoting, strict=True
        )

    def _sound_records(self, lines: Iterator[str]) -> Iterator[list[str]]:
        """A line that begins no whole record counts as blank, and takes no other with it."""
        again: deque[str] = deque()

        def noted(taken: list[str]) -> Iterator[str]:
            while (line := again.popleft() if again else next(lines, None)) is not None:
                taken.append(line)
                yield line

        while True:
            taken: list[str] = []
            record: list[str] = []
            with suppress(csv.Error):
                record = next(self._reader(noted(taken)), [])
            if not taken:
                return
            if len(record) != self._width:
                again.extendleft(reversed(taken[1:]))
                if taken[0].strip():
                    self.warn(f"{self.title} has damaged rows, which a private study left out.")
            yield record if len(record) == self._width else []

    def _checked(self, blocks: Iterable[bytes], row: int) -> Iterator[tuple[int, list[str]]]:
        padding = re.compile(rf'(?<=") +(?={re.escape(self.separator)}|$)')
        lines = (
            padding.sub("", line) if '" ' in line else line
            for block in blocks
            for line in self._lines(block)
        )
        reader = self._sound_records(lines) if self._settings.row_by_row else self._reader(lines)
        last = row - 1
        notes: dict[int, str] = {}
        try:
            for record in reader:
                blank = not record or (len(record) != self._width and not "".join(record).strip())
                if not blank and (reason := self._other_than_a_row(record)):
                    notes[row] = reason
                elif not blank:
                    if len(record) != self._width:
                        raise self._ragged(row, len(record), self._width)
                    # With one column, an empty line between values is how a gap is written.
                    if self._width == 1:
                        yield from ((gap, [""]) for gap in range(last + 1, row))
                    yield row, record
                    last = row
                row += 1
        except csv.Error as error:
            raise DataError(
                f"{self.title}, row {row}: a quoted value is not closed properly ({error}). The "
                "file may be cut short; if its quotes are ordinary characters, set "
                "`quotes = false` in the data settings.",
                kind="a badly quoted value",
            ) from None
        if notes:
            self.warn(left_out(self.title, notes))

    def _other_than_a_row(self, record: list[str]) -> str | None:
        """What a line of another width is, unless it may be a patient's row that is damaged."""
        # Where spaces part the fields, they also part the words of a sentence.
        spaced = self.separator == " "
        if (spaced or len(record) == 1) and _ROW_COUNT.fullmatch(" ".join(record)):
            return NOTE
        if len(record) == self._width:
            return None
        if _is_rule(record):
            return RULE
        cell, first = pl.Series([record[0].strip()]), self._first_column
        if first.kind != "category" and is_summary_word(cell)[0] and not first.has_prose:
            return SUMMARY
        prose = is_prose(cell)[0] and not first.has_prose
        if spaced and len(record) > 1 and first.kind in ("numeric", "coded"):
            prose = first.alien(cell)[0]
        return NOTE if prose and sum(map(looks_numeric, record)) <= (len(record) == 2) else None

    @cached_property
    def _first_column(self) -> Column:
        return Column(self.sample(0))

    def _ragged(self, row: int, found: int, expected: int) -> DataError:
        cause = (
            "The file may be cut short, or this may be a note that has to be removed"
            if found < expected
            else f"A value may hold an unquoted {shown(self.separator)}, or a column lack its name"
        )
        return DataError(
            f"{self.title}, row {row} has {found} field{'s' * (found != 1)} where {expected} are "
            f"expected. {cause}; otherwise set `separator`, `header_row` or `row_names` in the "
            "data settings.",
            kind="a row with the wrong number of fields",
        )


def _is_rule(record: list[str]) -> bool:
    # Single dashes are how some write a gap.
    long = any(len(cell.strip()) > 1 for cell in record)
    return long and bool(re.match(RULE_PATTERN, "".join(record)))


def _width(names: list[str], body: list[list[str]], settings: DataSettings) -> int:
    """The fields in a record: the header's, but for a separator at the end of only one of them."""
    usual = header.usual_width(body)
    filled = sum(bool(row[-1].strip()) for row in body if len(row) == usual > 0)
    if usual == len(names) + 1 and filled <= settings.row_by_row * len(body) / 2:
        return usual
    if 0 < usual < len(names) and not "".join(names[usual:]).strip():
        return usual
    return len(names)


def _chunk(indexes: list[int], records: list[list[str]], rows: list[int]) -> Chunk:
    columns = zip(indexes, zip(*records, strict=True), strict=True)
    return Chunk({i: pl.Series(cells, dtype=pl.String) for i, cells in columns}, np.array(rows))
