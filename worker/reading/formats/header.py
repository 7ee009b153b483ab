"""Finding the row of column names beneath titles and notes, and the separator that reveals it."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice

from fedlogit.common.errors import DataError
from fedlogit.worker.reading.settings import DataSettings
from fedlogit.worker.reading.spelling import find_name, looks_numeric

Row = Sequence[str]
EMPTY, NO_HEADER = "an empty file", "no header row"
HEAD_ROWS = 1200
_SEARCHED_ROWS = 200
# On a tie the comma loses, as it also occurs inside numbers and names.
_SEPARATORS = "\t;|,"
#: Stands in as the separator of a file with one column.
NO_SEPARATOR = "\x1f"


def is_blank(row: Row) -> bool:
    return not row or (len(row) == 1 and not row[0].strip())


def usual_width(rows: Sequence[Row]) -> int:
    counts = Counter(len(row) for row in rows if not is_blank(row))
    return max(counts, key=lambda width: (counts[width], width), default=0)


def find_header(rows: Sequence[Row], wanted: Sequence[str]) -> int | None:
    """The first row that spans the table, unless only a later one holds the wanted names."""
    rows = rows[:_SEARCHED_ROWS]
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    if not any(filled):
        return None
    # One stray long row must not set the standard for the header.
    width = usual_width(rows)
    most = min(max(filled), width) if width > 1 else max(filled)
    first = next(i for i, count in enumerate(filled) if count > most / 2)
    # A single name may as well be a value, as `smoker` often is, and then rows above it would
    # be lost unseen. So it counts only between a row of words and a row with numbers.
    for i, row in enumerate(rows[:40] if wanted else ()):
        trusted = len(wanted) > 1 or i == first or (i == first + 1 and _numbers_follow(rows, i))
        if trusted and all(find_name(name, row) for name in wanted):
            return i
    return first


def _numbers_follow(rows: Sequence[Row], i: int) -> bool:
    below = rows[i + 1] if i + 1 < len(rows) else ()
    return not any(map(looks_numeric, rows[i - 1])) and any(map(looks_numeric, below))


def header_position(
    rows: Sequence[Row], wanted: Sequence[str], settings: DataSettings, title: str
) -> int:
    if settings.header_row is None:
        if (found := find_header(rows, wanted)) is not None:
            return found
        raise DataError(f"{title} is empty.", kind=EMPTY)
    if settings.header_row > len(rows) or is_blank(rows[settings.header_row - 1]):
        raise DataError(
            f"{title} has nothing in row {settings.header_row}, which `header_row` in the data "
            "settings names.",
            kind=NO_HEADER,
        )
    return settings.header_row - 1


def split_rows(
    text: str, separator: str, quotes: bool, most: int = HEAD_ROWS
) -> tuple[list[list[str]], list[int]]:
    """The first records, read leniently, and how many lines had been used after each."""
    reader = csv.reader(
        io.StringIO(text, newline="\n"),
        delimiter=separator,
        skipinitialspace=True,
        quoting=csv.QUOTE_MINIMAL if quotes else csv.QUOTE_NONE,
    )
    rows, lines = [], []
    try:
        for row in islice(reader, most):
            rows.append(row)
            lines.append(reader.line_num)
    except csv.Error:
        pass  # The strict reading that follows reports it, with its row.
    return rows, lines


def find_separator(text: str, wanted: Sequence[str], settings: DataSettings) -> str:
    if settings.separator:
        return settings.separator
    if declared := re.match(r'"?sep=([^\w\s"]|\t)', text[:8], re.ASCII):
        return declared[1]
    skipped = (settings.header_row or 1) - 1
    best, best_score = NO_SEPARATOR, (False, False, 0)
    for separator in (*_SEPARATORS, " ", NO_SEPARATOR):
        if separator != NO_SEPARATOR and separator not in text:
            continue
        rows = split_rows(text, separator, settings.quotes, skipped + _SEARCHED_ROWS)[0][skipped:]
        at = find_header(rows, wanted)
        if at is None:
            continue
        header, width = rows[at], usual_width(rows[at:])
        named = bool(wanted) and all(find_name(name, header) for name in wanted)
        alike = sum(len(row) == width for row in rows)
        if separator == NO_SEPARATOR:
            alike = 0
        elif len(header) < 2 or (separator == " " and not named):
            continue
        # Decimal commas split every row alike too, but leave numbers where the names should be.
        score = (named, sum(map(looks_numeric, header)) * 2 < len(header), alike)
        if score > best_score:
            best, best_score = separator, score
        if named and alike == len(rows):
            break
    return best
