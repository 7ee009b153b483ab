"""A table of any format, less the rows that are not patients.

Judging rows takes many columns, and most tables are clean. So the first rows are judged, and the
rest only watched in a few columns. The whole table is read once more if either gives cause.
"""

from collections.abc import Collection, Iterator, Sequence

import numpy as np
import polars as pl

from fedlogit.common.errors import DataError
from fedlogit.worker.reading.cleaning.bands import check_bands
from fedlogit.worker.reading.cleaning.columns import Column, is_summary_word, words
from fedlogit.worker.reading.cleaning.non_data_rows import (
    SUMMARY,
    find_non_data_rows,
    label_column,
    left_out,
)
from fedlogit.worker.reading.cleaning.singles import is_single, was_single, widened
from fedlogit.worker.reading.tables.settings import DataSettings
from fedlogit.worker.reading.tables.spelling import find_name, shown
from fedlogit.worker.reading.tables.table import (
    SAMPLE_ROWS,
    Cells,
    Chunk,
    Table,
    as_series,
    is_text,
)
from fedlogit.worker.reading.tables.views import View

#: Rows are judged by this many of the first columns, and as many of the study's.
_JUDGED = 16
_LAST_ROWS = 4
_DOUBTFUL = "a row that may be a total and not a patient"


class Screened(View):
    def __init__(
        self, table: Table, settings: DataSettings, wanted: Sequence[str], *, blank: bool = False
    ) -> None:
        """With `blank`, such rows stay as empty ones, so that the result lines up with a frame."""
        super().__init__(table)
        self._settings, self._blank = settings, blank
        self._heads: dict[int, Column] = {}
        #: By column, once its first cells have been examined: whether they were once singles.
        self._singles: dict[int, bool] = {}
        #: The position of each row that is left out, by its number.
        self._non_data: dict[int, int] = {}
        self._watched: dict[int, Column] = {}
        own = [index for name in wanted[:_JUDGED] for index in find_name(name, self.names)]
        self._judged = sorted({*range(min(len(self.names), _JUDGED)), *own})
        if len(self._judged) > 1 and settings.summary_rows != "keep" and not settings.row_by_row:
            self._judge_head()
        if blank and self._watched and any(map(self._gives_cause, table.chunks([*self._watched]))):
            self._survey()
        if blank:
            self._watched, self.pads_rows = {}, bool(self._non_data)

    def _judge_head(self) -> None:
        head = [Column(self.beneath.sample(index)) for index in self._judged]
        self._heads, height = dict(zip(self._judged, head, strict=True)), len(head[0].filled)
        self._numeric = [i for i, c in zip(self._judged, head, strict=True) if c.kind == "numeric"]
        if height < 3:
            return
        found = find_non_data_rows([self.names[index] for index in self._judged], head)
        first = label_column(head)
        # Text's first rows are as many as fit in a block.
        longer = height >= SAMPLE_ROWS or self.separator is not None
        if (
            found.sure
            or found.doubtful
            or self._settings.summary_rows == "drop"
            or (longer and (head[first].aliens[0] or any(map(_begins_with_total, head))))
        ):
            self._survey()
        elif longer:
            measures = [i for i, c in enumerate(head) if c.kind == "numeric" and not c.is_key]
            self._watched = {self._judged[i]: head[i] for i in (first, *measures[:2])}

    def _survey(self) -> None:
        self._watched = {}
        chunks = list(self.beneath.chunks(self._judged, self._numeric))
        if not chunks:
            return
        rows = np.concatenate([np.asarray(chunk.rows) for chunk in chunks])
        columns = [Column(_joined([c.columns.pop(i) for c in chunks])) for i in self._judged]
        found = find_non_data_rows([self.names[index] for index in self._judged], columns)
        if found.doubtful and self._settings.summary_rows is None:
            raise self._doubt(int(rows[min(found.doubtful)]))
        non_data = found.sure | dict.fromkeys(found.doubtful, SUMMARY)
        self._non_data = {int(rows[position]): position for position in non_data}
        if non_data:
            self.warn(left_out(self.title, {int(rows[at]): why for at, why in non_data.items()}))
        if self.first_line is None:
            self.first_line = 1 if non_data else None
        else:
            while self.first_line in self._non_data:
                self.first_line += 1

    def _doubt(self, row: int) -> DataError:
        return DataError(
            f"{self.title}, row {row} looks like a total or another summary, and not a patient. "
            'Remove it, or set `summary_rows = "drop"` in the data settings; if it is a patient, '
            'set `summary_rows = "keep"`.',
            kind=_DOUBTFUL,
        )

    def _gives_cause(self, chunk: Chunk) -> bool:
        # A subtotal may be anywhere, but one column of numbers is enough to show it.
        throughout = max(self._watched, default=0)
        for index, column in self._watched.items():
            cells = chunk.columns[index]
            cells = cells if index == throughout or is_text(cells) else cells[-_LAST_ROWS:]
            if _is_unlike(column, self.names[index], cells):
                return True
        return False

    def sample(self, index: int) -> Cells:
        cells = self.beneath.sample(index)
        if self._non_data:
            cells = cells[np.setdiff1d(np.arange(len(cells)), list(self._non_data.values()))]
        if self._settings.row_by_row:
            self._singles[index] = False
        if index not in self._singles:
            head = self._heads.get(index)
            # Text that is all plain numbers has been parsed already.
            parsed = head.numbers if head and head.text is None and is_text(cells) else cells
            check_bands(self, index, parsed, self._settings)
            self._singles[index] = was_single(parsed)
            if self._singles[index]:
                self.cautions.setdefault(
                    index,
                    f"{self.title}, column {shown(self.names[index])} was once kept in single "
                    "precision, so values such as 2.0999999 were read as 2.1.",
                )
        return self._mended(index, cells)

    def _mended(self, index: int, cells: Cells) -> Cells:
        return widened(cells) if self._singles[index] or is_single(cells) else cells

    def chunks(self, indexes: Sequence[int], numeric: Collection[int] = ()) -> Iterator[Chunk]:
        for index in set(indexes) - self._singles.keys():
            self.sample(index)
        extra = self._watched.keys() - set(indexes)
        numbers = {index for index in extra if self._watched[index].kind == "numeric"}
        for chunk in self.beneath.chunks(sorted({*indexes, *extra}), {*numeric, *numbers}):
            if self._gives_cause(chunk):
                self._survey()
                if (first := min(self._non_data, default=chunk.rows[0])) < chunk.rows[0]:
                    raise self._doubt(first)  # It has been handed on already.
            chunk = Chunk({i: self._mended(i, chunk.columns[i]) for i in indexes}, chunk.rows)
            if self._non_data:
                chunk = self._without_non_data(chunk)
            if len(chunk.rows):
                yield chunk

    def _without_non_data(self, chunk: Chunk) -> Chunk:
        stray = np.isin(chunk.rows, list(self._non_data))
        if not self._blank:
            return chunk.take(np.flatnonzero(~stray)) if stray.any() else chunk
        places = pl.Series(np.arange(len(stray))).set(pl.Series(stray), None)
        return Chunk({i: as_series(c).gather(places) for i, c in chunk.columns.items()}, chunk.rows)


def _joined(pieces: list[Cells]) -> Cells:
    series = [as_series(piece) for piece in pieces]
    if len({piece.dtype for piece in series}) > 1:
        common = pl.String if any(map(is_text, series)) else pl.Float64
        series = [piece.cast(common, strict=False) for piece in series]
    return pl.concat(series)


def _begins_with_total(column: Column) -> bool:
    sizes = np.abs(np.nan_to_num(column.numbers))
    return len(sizes) > 20 and bool(sizes[0] > sizes[1:].sum() > 0)


def _is_unlike(head: Column, name: str, cells: Cells) -> bool:
    """Whether these cells hold something that the first rows give no reason to expect."""
    last = cells[-_LAST_ROWS:]
    if head.filled.all() and head.is_key and not Column(last).filled.all():
        return True
    if is_text(cells):
        text = words(cells if head.kind == "numeric" else last)
        odd = head.alien(text) | (head.kind in ("coded", "free") and is_summary_word(text))
        seen = set() if head.text is None else set(head.text.unique())
        if (
            set(text.filter(odd).unique()) - seen
            or (as_series(cells).cast(pl.String) == name).any()
        ):
            return True
        values = Column(last).numbers
    elif head.kind != "numeric" or head.is_key:
        return False
    elif isinstance(cells, pl.Series):
        values = np.array([cells.max() if cells.dtype.is_numeric() else 0], float)
    else:
        values = cells
    if head.kind != "numeric" or head.is_key:
        return False
    # A sum over fewer rows than the first would have shown among them.
    sizes = np.abs(head.numbers[np.isfinite(head.numbers)])
    return bool(np.fmax.reduce(values, initial=0) > max(sizes.sum() / 2, 2 * sizes.max()))
