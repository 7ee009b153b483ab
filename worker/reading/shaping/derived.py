"""Columns that a site's settings make from others: an interval, a status or an expression."""

from collections.abc import Callable, Collection, Iterator, Sequence

import numpy as np
import polars as pl

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import DataError
from fedlogit.common.formulas.dictionary import Need, Variable
from fedlogit.common.formulas.steps import run
from fedlogit.worker.reading.coding.coding import coder
from fedlogit.worker.reading.coding.dates import DAY, TIME, DateReader, Moments
from fedlogit.worker.reading.coding.intervals import (
    LEAST_PRECISION,
    in_order,
    interval,
    on_one_clock,
)
from fedlogit.worker.reading.tables.place import Place
from fedlogit.worker.reading.tables.settings import DataSettings, fixed_date, parse_expression
from fedlogit.worker.reading.tables.spelling import section, shown
from fedlogit.worker.reading.tables.table import Cells, Chunk, Table
from fedlogit.worker.reading.tables.views import View

Column = Callable[[Chunk], Floats]
#: What spreadsheets and databases write for a date of 0.
_PLACEHOLDERS = np.array(["1899-12-30", "1899-12-31", "1900-01-01"], "M8[D]")


class Derived(View):
    """A table with the derived columns after its own: those that are wanted or can be made."""

    def __init__(self, table: Table, settings: DataSettings, wanted: Sequence[str]) -> None:
        super().__init__(table)
        self._settings = settings
        self._derived = {
            len(table.names) + position: name
            for position, name in enumerate(
                name
                for name, local in settings.variables.items()
                if local.derived
                and (settings.column(name) in wanted or table.has(settings.recorded_columns(name)))
            )
        }
        self.names = [*table.names, *map(settings.column, self._derived.values())]

    def sample(self, index: int) -> Cells:
        return pl.Series(dtype=pl.Float64) if index in self._derived else self.beneath.sample(index)

    def chunks(self, indexes: Sequence[int], numeric: Collection[int] = ()) -> Iterator[Chunk]:
        makers = {
            i: _Maker(self, self._derived[i], self._settings) for i in indexes if i in self._derived
        }
        own = {index for index in indexes if index not in makers}
        texts = {i for maker in makers.values() for i in maker.dates} | (own - set(numeric))
        numbers = {i for maker in makers.values() for i in maker.numbers} | own
        for chunk in self.beneath.chunks(sorted(texts | numbers), numbers - texts):
            made = {index: maker(chunk) for index, maker in makers.items()}
            yield Chunk({index: chunk.columns[index] for index in own} | made, chunk.rows)


class _Maker:
    """One derived column. The analyst knows it by the study's name, and not what it is made of."""

    def __init__(self, table: Derived, name: str, settings: DataSettings) -> None:
        self._table, self._name = table.beneath, name
        #: The table's columns that it needs.
        self.numbers: set[int] = set()
        self.dates: set[int] = set()
        try:
            self._make = self._column(name, settings)
        except DataError as error:
            raise self._own(error) from None

    def __call__(self, chunk: Chunk) -> Floats:
        try:
            return self._make(chunk)
        except DataError as error:
            raise self._own(error) from None

    def _own(self, error: DataError) -> DataError:
        return DataError(str(error), kind=error.kind, column=self._name)

    def _column(self, name: str, settings: DataSettings) -> Column:
        local = settings.variable(name)
        if local.between:
            return self._interval(name, settings)
        if local.status_of:
            return self._status(local.status_of, settings)
        if local.expression:
            return self._expression(name, local.expression, settings.as_recorded(name))
        place = Place(self._table, self._table.index(name, settings), name)
        self.numbers.add(place.index)
        return coder(place, Need(name, "numeric", Variable()), settings)

    def _expression(self, name: str, text: str, settings: DataSettings) -> Column:
        factor = parse_expression(text)
        inputs = {each: self._column(each, settings) for each in factor.variables}

        def column(chunk: Chunk) -> Floats:
            columns = {each: read(chunk) for each, read in inputs.items()}
            values = run(factor.steps, columns.__getitem__, strict=False)
            gaps = np.logical_or.reduce([np.isnan(each) for each in columns.values()])
            if not settings.row_by_row and (undefined := ~np.isfinite(values) & ~gaps).any():
                at = int(undefined.argmax())
                raise DataError(
                    f"{self._table.title}, row {chunk.rows[at]}: {shown(text)} is infinite or "
                    f"undefined, as {factor.describe(columns, at)}. Correct it, or list it in that "
                    "variable's `missing` in the data settings.",
                    kind="an infinite or undefined value",
                )
            return values

        return column

    def _interval(self, name: str, settings: DataSettings) -> Column:
        local, table = settings.variable(name), self._table
        assert local.between and local.unit
        ends, unit = local.between, local.unit
        dates = self._dates(name, settings)
        what = f"{table.title}: `{name}`"
        negative = (
            "missing" if settings.row_by_row and local.negative == "error" else local.negative
        )

        def column(chunk: Chunk) -> Floats:
            start, end, status = dates(chunk)
            if not settings.time_zone:
                start, end = on_one_clock(start, end, row_by_row=settings.row_by_row)
                if unit not in ("years", "months") and _clock_unknown(start, end):
                    table.warn(
                        f"{what} has an offset from UTC at one end and none at the other, so both "
                        "were taken to be on one clock. Give the site's own in the data settings, "
                        'as in `time_zone = "America/Chicago"`.'
                    )
            start = in_order(start, end)
            if unit == "hours" and any((each.precision == DAY).any() for each in (start, end)):
                table.warn(
                    f"{what} is in hours, but some of its dates have no time of day. They were "
                    "taken as midnight."
                )
            values = interval(start, end, unit, whole=local.whole)
            if unit == "years" and start.short.any():
                table.warn(
                    f"{what} starts from years of two digits, so 100 or more is read as 100 less."
                )
            if any(
                np.isin(each.times.astype("M8[D]"), _PLACEHOLDERS).any() for each in (start, end)
            ):
                table.warn(
                    f"{what} has dates at the turn of 1900, which often stand for unknown. If so, "
                    f"list them in `missing` under {section(name)} in the data settings."
                )
            backwards = interval(start, end, "days", whole=True) < 0
            backwards = (backwards & ~(start.short & (unit == "years"))) | (values < 0)
            if backwards.any() and negative == "error":
                at = int(backwards.argmax())
                last = (ends[1], *local.events)[int(status[at])]
                raise DataError(
                    f"{table.title}, row {chunk.rows[at]}: {shown(last)} "
                    f'is before {shown(ends[0])}. Correct it, or set `negative = "allow"` or '
                    f'`"missing"` under {section(name)} in the data settings.',
                    kind="dates in the wrong order",
                )
            return np.where(backwards, np.nan, values) if negative == "missing" else values

        return column

    def _status(self, name: str, settings: DataSettings) -> Column:
        """It is missing wherever the time is."""
        time, dates = self._interval(name, settings), self._dates(name, settings)
        return lambda chunk: np.where(np.isnan(time(chunk)), np.nan, dates(chunk)[2])

    def _dates(
        self, name: str, settings: DataSettings
    ) -> Callable[[Chunk], tuple[Moments, Moments, Floats]]:
        """Each row's start and end, and the place among `events` of the one that ended it, or 0."""
        local = settings.variable(name)
        assert local.between and local.unit
        readers = [
            self._moments(end, name, settings.as_recorded(name), LEAST_PRECISION[local.unit])
            for end in (*local.between, *local.events)
        ]
        closes = fixed_date(local.between[1])

        def dates(chunk: Chunk) -> tuple[Moments, Moments, Floats]:
            start, end, *events = (read(chunk) for read in readers)
            status = np.zeros(len(chunk.rows))
            for code, event in enumerate(events, 1):
                # A death is often recorded after the last visit, but a closing date ends the study.
                ends = ~np.isnat(event.times) & ((status == 0) | (event.times < end.times))
                if closes:
                    ends &= event.times.astype("M8[D]") <= np.datetime64(closes)
                pairs = zip(vars(event).values(), vars(end).values(), strict=True)
                end = Moments(*(np.where(ends, *pair) for pair in pairs))
                status[ends] = code
            return start, end, status

        return dates

    def _moments(
        self, end: str, name: str, settings: DataSettings, least: int
    ) -> Callable[[Chunk], Moments]:
        if (day := fixed_date(end)) is not None:
            return lambda chunk: Moments(
                np.full(len(chunk.rows), np.datetime64(day, "s")),
                np.full(len(chunk.rows), np.nan),
                np.zeros(len(chunk.rows), bool),
                np.full(len(chunk.rows), DAY),
            )
        place = Place(self._table, self._table.index(end, settings), end)
        self.dates.add(place.index)
        own, derived = settings.variable(end), settings.variable(name)
        missing = [*settings.missing, *own.missing, *derived.missing]
        spelling = own.dates or derived.dates or settings.dates
        return DateReader(
            place,
            spelling,
            missing,
            row_by_row=settings.row_by_row,
            zone=settings.time_zone,
            least=least,
        )


def _clock_unknown(start: Moments, end: Moments) -> bool:
    """A plain date is on the local calendar, so beside it only a time in UTC is in doubt."""
    return any(
        (
            ~np.isnan(one.offsets)
            & np.isnan(other.offsets)
            & ~np.isnat(other.times)
            & ((other.precision == TIME) | (one.offsets == 0))
        ).any()
        for one, other in ((start, end), (end, start))
    )
