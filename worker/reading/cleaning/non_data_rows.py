"""Finding the rows that are not patients.

A row of words is known by having nothing that a patient's row has. A summary is known by its
arithmetic, and the less its label sets it apart, the better that arithmetic must be.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from fedlogit.worker.reading.cleaning.columns import Column, Mask, is_prose
from fedlogit.worker.reading.cleaning.totals import Match, match
from fedlogit.worker.reading.tables.spelling import tidy
from fedlogit.worker.reading.tables.table import Ints

RULE, HEADER, LABELS = "a rule", "the header again", "a second header, of labels"
NOTE, SUMMARY = "a note", "a total or other summary"
RULE_PATTERN = r"^[-=_+*~:|─━═┼ ]+$"
#: Past this many, what looks like a mark is the table's habit.
_MOST_MARKED = 2000


@dataclass
class NonDataRows:
    #: By position, what each is instead.
    sure: dict[int, str] = field(default_factory=dict)
    #: Likely summaries, which only the site can settle.
    doubtful: set[int] = field(default_factory=set)


def left_out(title: str, rows: Mapping[int, str]) -> str:
    """The warning about these rows, which are given by their numbers."""
    parts = []
    for reason in dict.fromkeys(rows[row] for row in sorted(rows)):
        own = sorted(row for row in rows if rows[row] == reason)
        more = f" and {len(own) - 5} more" if len(own) > 5 else ""
        parts.append(f"row{'s' * (len(own) > 1)} {', '.join(map(str, own[:5]))}{more} ({reason})")
    return f"{title}: left out as not patients: {'; '.join(parts)}."


def label_column(columns: Sequence[Column]) -> int:
    """The first that is in use, where a summary has its label."""
    return next((i for i, c in enumerate(columns) if c.filled.mean() > 0.5), 0)


def find_non_data_rows(names: Sequence[str], columns: Sequence[Column]) -> NonDataRows:
    with np.errstate(all="ignore"):
        return _Search(names, columns).found


class _Search:
    def __init__(self, names: Sequence[str], columns: Sequence[Column]) -> None:
        self.found = NonDataRows()
        self._columns, self._first = columns, columns[label_column(columns)]
        self._filled = _count(column.filled for column in columns)
        #: The rows that still pass for patients.
        self._live: Mask = self._filled > 0
        self._labelled = self._first.aliens & (self._first.kind != "category")
        if any(column.text is not None for column in columns):
            self._words(names)
        measures = [
            column.numbers
            for column in columns
            if column.kind == "numeric" and not (column is self._first and column.is_key)
        ]
        self._x = np.array(measures).reshape(len(measures), len(self._live)).T
        if self._live.sum() > 2:
            self._summaries()
            self._labelled_rest()

    def _drop(self, rows: Iterable[int], reason: str) -> None:
        for row in map(int, rows):
            if self._live[row]:
                self.found.sure[row], self._live[row] = reason, False

    def _words(self, names: Sequence[str]) -> None:
        columns, filled = self._columns, self._filled
        named = _count(map(_equals, columns, names))
        self._drop(headers := np.flatnonzero((named == filled) & (named > 1)), HEADER)
        # Labels that are repeated with the header would pass for categories.
        telling = [c for c in columns if c.kind != "category" or not len(headers)] or columns
        bare = self._live & (_count(column.natives for column in telling) == 0)
        if (_count(c.natives & (c.kind != "category") for c in columns) > 0)[self._live].all():
            return
        ruled = _count(column.matches(RULE_PATTERN) for column in columns) == filled
        # Beyond the first row, single dashes are how some write a gap.
        ruled[1:] &= _count(column.matches(r"\S\S") for column in columns)[1:] > 0
        self._drop(np.flatnonzero(ruled), RULE)
        aliens = _count(column.aliens for column in columns)
        in_numbers = _count(column.filled & (column.kind == "numeric") for column in columns)
        for row in np.flatnonzero(self._live)[:3]:
            unnamed = not self._first.filled[row] or self._first.matches(RULE_PATTERN)[row]
            units = in_numbers[row] and unnamed
            if not (bare[row] and (units or (aliens[row] > 1 and len(set(self._cells(row))) > 1))):
                break
            # Exports that were joined together repeat it with the header.
            alike = np.flatnonzero(bare & (filled == filled[row]))[:_MOST_MARKED]
            self._drop((r for r in alike if self._cells(r) == self._cells(row)), LABELS)
        if (text := self._first.text) is not None:
            note = self._labelled | (is_prose(text) & ~self._first.has_prose)
            self._drop(np.flatnonzero(bare & note & (filled == 1)), NOTE)

    def _cells(self, row: int) -> list[str | None]:
        return [column.text[int(row)] for column in self._columns if column.text is not None]

    def _summaries(self) -> None:
        first, live, labelled = self._first, self._live, self._labelled
        worded = _count(column.summary_words for column in self._columns) > 0
        marked = labelled | worded | first.aliens | (~first.filled & first.is_key)
        if (marked & live).sum() > _MOST_MARKED:
            marked = labelled
        marks = np.flatnonzero(marked & live)[-_MOST_MARKED:]
        bounds = [-1, *marks, len(live)]
        for before, row, after in zip(bounds, marks, bounds[2:], strict=False):
            # A subtotal stands beneath its group or above it.
            for group in slice(before + 1, row), slice(row + 1, after):
                self._judge(row, group, marked=len(marks))
        self._drop(np.flatnonzero(labelled & first.summary_words), SUMMARY)
        self._unmarked_subtotals()
        rows = np.flatnonzero(live)
        for row in (*rows[-4:], *rows[:1]):
            others = slice(row) if row != rows[0] else slice(row + 1, None)
            odd = marked[row] or any(_stands_out(column, row) for column in self._columns)
            self._judge(row, others, marked=int(odd), edge=True)

    def _unmarked_subtotals(self) -> None:
        x = np.where(self._live[:, None] & np.isfinite(self._x), self._x, 0)
        if x.shape[1] < 2:
            return
        large = np.abs(x) > 3 * np.median(np.abs(x[:1000]), axis=0)
        rows, start = np.flatnonzero(large.sum(axis=1) > 1), 0
        above = np.cumsum(x, axis=0) - x
        while len(rows):
            near = np.abs(above[rows] - above[start] - x[rows]) < 0.01 * np.abs(x[rows])
            for row in rows[(near & large[rows]).sum(axis=1) > 1][:20]:
                if self._judge(row, slice(start, row), marked=0):
                    rows, start = rows[rows > row], row + 1
                    break
            else:
                return

    def _judge(self, row: int, others: slice, *, marked: int, edge: bool = False) -> bool:
        """`marked` is the number of marked rows, this one among them, that have the same chance."""
        if not self._live[row]:
            return False
        fit = match(self._x[row], self._x[others][(self._live & ~self._labelled)[others]])
        if _is_sure(fit, bool(self._labelled[row]) and self._first.is_key, marked):
            self._drop([row], SUMMARY)
            self.found.doubtful.discard(int(row))
            return True
        if edge and _is_likely(fit, marked):
            self.found.doubtful.add(int(row))
        return False

    def _labelled_rest(self) -> None:
        """Rows with words for an id, and with no arithmetic to show."""
        rest = np.flatnonzero(self._live & self._labelled)
        patients = np.flatnonzero(self._live & ~self._labelled)
        if not len(rest) or not len(patients) or self._first.text is None:
            return
        summaries = [row for row, reason in self.found.sure.items() if reason == SUMMARY]
        closing = min((row for row in summaries if row > patients[-1]), default=len(self._live))
        usual = np.median(self._filled[patients])
        once = self._first.text.is_unique().to_numpy()
        for row in map(int, rest):
            beneath = row > patients[-1]
            if row > closing or self.found.sure.get(row - 1) == SUMMARY:
                self._drop([row], SUMMARY)
            elif beneath and self._filled[row] * 2 <= usual:
                self._drop([row], NOTE)
            elif self._first.is_key and (summaries or (once[row] and beneath)):
                self.found.doubtful.add(row)
        self.found.doubtful -= self.found.sure.keys()


def _is_sure(fit: Match, labelled: bool, marked: int) -> bool:
    if labelled:
        return fit.explained >= 0.5 and fit.evidence >= 2 + np.log10(marked) / 2
    if not fit.sums:
        return bool(marked) and fit.explained == 1 and fit.evidence >= 7 + np.log10(marked)
    return fit.explained > 0.5 and (
        fit.evidence >= 4 if marked else fit.sums > 1 and fit.evidence >= 7
    )


def _is_likely(fit: Match, marked: int) -> bool:
    if not fit.sums:
        return fit.explained == 1 and fit.close > 1 and fit.evidence >= (5 if marked else 7.5)
    return fit.sums > 1 or fit.evidence >= (3 if marked else 3.5 if fit.explained == 1 else 5)


def _stands_out(column: Column, row: int) -> bool:
    """A value that no other row has the like of, or one of a column's very few gaps."""
    if column.filled[row]:
        return bool(column.aliens[row])
    return column.kind != "numeric" and len(column.filled) - column.filled.sum() <= 3


def _equals(column: Column, name: str) -> Mask:
    if column.text is None or not name.strip():
        return np.zeros(len(column.filled), bool)
    text: pl.Series = column.text.str.to_lowercase()
    return text.is_in([name.strip().lower(), tidy(name).lower()]).fill_null(False).to_numpy()


def _count(masks: Iterable[Mask]) -> Ints:
    counts: Ints = np.sum(list(masks), axis=0, dtype=np.int64)
    return counts
