"""Finding the row of column names beneath titles and notes, and the separator that reveals it."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice, pairwise

from fedlogit.common.errors import DataError
from fedlogit.worker.reading.tables.settings import DataSettings
from fedlogit.worker.reading.tables.spelling import MISSING, find_name, fold, looks_numeric, shown

Row = Sequence[str]
EMPTY, NO_HEADER = "an empty file", "no header row"
HEAD_ROWS = 1200
_SEARCHED_ROWS = 200
# On a tie the comma loses, as it also occurs inside numbers and names.
_SEPARATORS = "\t;|,"
#: Stands in as the separator of a file with one column.
NO_SEPARATOR = "\x1f"

_QUOTED_NAMES = re.compile(r'"[^"\n]*"( "[^"\n]*")+\r?\n')
_ID_NAME = re.compile(
    r"id\b|\bid|n[or]\b|num|#|\b(n|row|obs|index|key|code|mrn|case|fall|pat|subj|rec)"
)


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
        named = trusted and all(find_name(name, row) for name in wanted)
        if named and (i <= first or _unlike_a_patient(row, rows[i + 1 :])):
            return i
    return first


def _unlike_a_patient(row: Row, beneath: Sequence[Row]) -> bool:
    """Or a study could ask, by the names that it wants, whether some patient has those values."""
    body = [other for other in beneath if abs(len(other) - len(row)) <= 1 and other != row]
    columns = zip(row, zip(*body, strict=False), strict=False)
    above_numbers = []
    for cell, below in columns:
        if fold(cell) not in MISSING and cell in below:
            return False
        if 2 * sum(map(looks_numeric, below)) > len(below):
            above_numbers.append(fold(cell) not in MISSING and not looks_numeric(cell))
    return bool(body) and 2 * sum(above_numbers) >= len(above_numbers)


def _hints(wanted: Sequence[str], settings: DataSettings) -> Sequence[str]:
    """A private study has no say in the layout, so none of its names meets a patient's cell."""
    return () if settings.row_by_row else wanted


def _numbers_follow(rows: Sequence[Row], i: int) -> bool:
    below = rows[i + 1] if i + 1 < len(rows) else ()
    return not any(map(looks_numeric, rows[i - 1])) and any(map(looks_numeric, below))


def header_position(
    rows: Sequence[Row], wanted: Sequence[str], settings: DataSettings, title: str
) -> int:
    if settings.header_row is None:
        if (found := find_header(rows, _hints(wanted, settings))) is not None:
            return found
        raise DataError(f"{title} is empty.", kind=EMPTY)
    if settings.header_row > len(rows) or is_blank(rows[settings.header_row - 1]):
        raise DataError(
            f"{title} has nothing in row {settings.header_row}, which `header_row` in the data "
            "settings names.",
            kind=NO_HEADER,
        )
    return settings.header_row - 1


def column_names(
    rows: Sequence[Row], at: int, wanted: Sequence[str], settings: DataSettings
) -> tuple[list[str], int]:
    """The names in row `at`, or in the two rows of a merged header, and the header's last row."""
    names, wanted = list(rows[at]), _hints(wanted, settings)
    for top in (at, at - 1) if settings.header_row is None else ():
        if not 0 <= top < len(rows) - 2 or len(rows[top]) != len(rows[top + 1]):
            continue
        upper, lower = ([cell.strip() for cell in rows[i]] for i in (top, top + 1))
        joined = _joined(upper, lower, wanted, top == at)
        gained = sum(bool(new) and not old.strip() for new, old in zip(joined, names, strict=True))
        gained += sum(
            bool(find_name(name, joined)) > bool(find_name(name, names)) for name in wanted
        )
        if gained and (top < at or _names_only(lower, rows[top + 2 :])):
            return joined, top + 1
    return names, at


def _joined(upper: Row, lower: Row, wanted: Sequence[str], may_be_units: bool) -> list[str]:
    """Beneath a name that spans several columns, each has its own. It may need both."""
    names, group, counts = [], "", Counter(lower)
    for i, (above, below) in enumerate(zip(upper, lower, strict=True)):
        group = above or group
        spans = not above or (i + 1 < len(upper) and not upper[i + 1] and bool(lower[i + 1]))
        both = f"{group} {below}".strip()
        if not below or (may_be_units and find_name(above, wanted)):
            names.append(above)
        elif find_name(both, wanted) or (
            spans and counts[below] > 1 and not find_name(below, wanted)
        ):
            names.append(both)
        else:
            names.append(below if spans or not may_be_units or find_name(below, wanted) else above)
    return names


def _names_only(row: Row, beneath: Sequence[Row]) -> bool:
    """Whether it has words, and none that a patient's row could have, above rows with numbers."""
    body = [other for other in beneath[:_SEARCHED_ROWS] if len(other) == len(row)]
    above_numbers = False
    for i, cell in enumerate(row):
        if fold(cell) not in MISSING:
            if re.match(r"[<>]?[\d.,]+\s*\S*$", cell) or any(o[i].strip() == cell for o in body):
                return False
            above_numbers |= any(looks_numeric(other[i]) for other in body[:20])
    return above_numbers


def beside_row_names(
    names: list[str], body: Sequence[Row], title: str, settings: DataSettings, first_line: str = ""
) -> list[str]:
    """R gives its row names no name, so that each name stands a column left of its values.

    `first_line` is the first row as it was written, where the header was in quotes.
    """
    own = names[:-1] if names and not names[-1].strip() else names
    rows = [row for row in body if len(row) == len(own) + 1 and any(row)]
    if not own or usual_width(body) != len(own) + 1 or not own[0].strip():
        return names
    if settings.row_names is not None:
        return ["", *own] if settings.row_names else names
    firsts = [row[0].strip() for row in rows]
    if len(set(firsts)) < len(firsts) or len(firsts) < 3:
        return names
    whole = all(re.fullmatch("[0-9]{1,9}", cell) for cell in firsts)
    rising = whole and all(int(a) < int(b) for a, b in pairwise(firsts))
    counting = rising and int(firsts[0]) <= 20 and int(firsts[-1]) <= 20 * len(firsts)
    # R quotes row names, and never a number.
    bare = re.search(r"[\t ;|,][\d.]+([\t ;|,]|$)", re.sub(r'"[^"]*"', '"', first_line.strip()))
    quoted = first_line.startswith('"') and bool(bare)
    filled = any(row[-1].strip() for row in rows)
    # Then the first column may well be what the header says it is.
    keyed = _ID_NAME.search(fold(own[0]).replace("_", " "))
    if keyed and not (quoted and whole and filled) and not _are_ids([row[1] for row in rows]):
        return names
    if (quoted and (whole or filled)) or (counting and filled and own is names):
        return ["", *own]
    if quoted or counting:
        raise DataError(
            f"{title}: its rows have more fields than its header has names. If each begins with "
            "one of R's row names, set `row_names = true` in the data settings; if the first "
            f"field is {shown(own[0])}, set `row_names = false`.",
            kind="rows that may begin with row names",
        )
    return names


def _are_ids(cells: Sequence[str]) -> bool:
    return len(set(cells)) == len(cells) > 20 and all(re.fullmatch(r"\w*\d\w*", c) for c in cells)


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
    skipped, wanted = (settings.header_row or 1) - 1, _hints(wanted, settings)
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
        elif len(header) < 2 or (separator == " " and not (named or _QUOTED_NAMES.match(text))):
            continue
        # Decimal commas split every row alike too, but leave numbers where the names should be.
        score = (named, sum(map(looks_numeric, header)) * 2 < len(header), alike)
        if score > best_score:
            best, best_score = separator, score
        if named and alike == len(rows):
            break
    return best
