"""Dates and times in their usual spellings. Day-first or month-first is never guessed."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import DataError
from fedlogit.worker.reading.tables.place import Place
from fedlogit.worker.reading.tables.settings import DateSpelling
from fedlogit.worker.reading.tables.spelling import MISSING, fold, section, shown
from fedlogit.worker.reading.tables.table import Cells, Chunk, Ints, distinct

#: English, German, French, Spanish, Italian, Portuguese, Dutch and Scandinavian beginnings.
_MONTHS = (
    "jan|jän|ene|gen",
    "feb|fév|fev",
    "mar|mär|mrz|maa|mrt",
    "apr|avr|abr",
    "may|mai|mei|maj|mag",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|aoû|aou|ago",
    "sep|set",
    "oct|okt|ott|out",
    "nov",
    "dec|dez|déc|dic|des",
)
_TIME = (
    r"^(?<date>.+?)(?:(?:t|,?\s+|:)(?<hour>\d{1,2}):(?<minute>\d\d)(?::(?<second>\d\d)(?:[.,:]\d+)?)?"
    r"\s*(?<half>[ap]m)?\s*(?<zone>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?)?$"
)
_DATE = r"^(?<a>\d{1,4}|\p{L}+)[-/., ]+(?<b>\d{1,2}|\p{L}+)[-/., ]+(?<c>\d{1,4})[. ]*$"
_ZONE = r"z|[+-]\d\d(?::?\d\d)?"
#: Into what `_TIME` and `_DATE` take: without dashes, as in HL7 and 12MAR2020, and with words.
_RESPELLED = (
    # HL7 may end with a degree of precision, Java with a zone's name, and pandas with ".0".
    (r"\^[yldhms]?$|\[[\w/+-]+\]$", ""),
    (r"^(\d{4,14})\.0+$", "$1"),
    (rf"^(\d{{8}}t?\d\d)({_ZONE})?$", "${1}00${2}"),
    (
        rf"^(\d{{4}})(\d\d)(\d\d)t?(\d\d)(\d\d)(?:(\d\d)(?:[.,]\d+)?)?\s?({_ZONE})?$",
        "$1-$2-$3 $4:$5:${6}${7}",
    ),
    (r":([z+-]|$)", "$1"),
    # A date without a time is on its own calendar, whatever its offset.
    (r"^(\d{4}|\d{6}|\d{8}|\d{4}-\d\d-\d\d)(?:z|[+-](?:0\d|1[0-4]):?(?:00|30|45))$", "$1"),
    (r"^(\d{4})(\d\d)(\d\d)(\s|$)", "$1-$2-${3}${4}"),
    (r"^(\d{1,2})(\p{L}{3,})(\d)", "$1 $2 $3"),
    (r"^(?:mon|tues?|wed(?:nes)?|thu(?:rs)?|fri|sat(?:ur)?|sun)(?:day)?,?\s+|[日일]", ""),
    (r"(\d)(?:st|nd|rd|th|er)\b", "$1"),
    (r"\s(?:de|of)\s|[年月년월]", " "),
)
#: A year, or a month of a year, as HL7 and FHIR allow. Each becomes the day in its middle.
_YEAR = r"^((?:18|19|2[0-2])\d\d)$"
_PARTIAL = (
    (_YEAR, "$1-07-02"),
    (r"^((?:18|19|2[0-2])\d\d)[-/]?(0[1-9]|1[0-2])$", "$1-$2-16"),
    (r"^(\d\d?|\p{L}{3,})[-/. ]+(\d{4})$", "$2-$1-16"),
)
#: How much of a moment is stated.
YEAR, MONTH, DAY, TIME = range(4)
LACKS = {YEAR: "is only a year, with no month or day", MONTH: "has a year and a month, but no day"}
#: The day that a program numbers 0.
_EPOCHS = {"excel": np.datetime64("1899-12-30", "s"), "sas": np.datetime64("1960-01-01", "s")}
_FIRST_YEAR, _LAST_YEAR = 1850, 2250
Order = Literal["day-first", "month-first", "year-first"]
Times = NDArray[np.datetime64]


@dataclass(frozen=True)
class Moments:
    #: As on the clock, in seconds. NaT where missing.
    times: Times
    #: Seconds ahead of UTC, or NaN if not stated.
    offsets: NDArray[np.float64]
    #: The year had two digits, and was taken as the latest that is not beyond next year.
    short: NDArray[np.bool_]
    #: From YEAR to TIME, which a missing one has too.
    precision: Ints


class DateReader:
    """Reads one column, chunk by chunk, and holds it to one order of day and month."""

    def __init__(
        self,
        place: Place,
        spelling: DateSpelling | None,
        missing: list[str],
        *,
        row_by_row: bool = False,
        zone: str | None = None,
        least: int = YEAR,
    ) -> None:
        """Times are put on the clock of `zone`. `least` is the precision that a date must have."""
        self._row_by_row, self._zone, self._least = row_by_row, zone, least
        self._spelling = spelling
        #: Whether numbers such as 1979 are years, though the settings say that numbers count days.
        self._years: bool | None = None
        self._place, self._missing = place, [*MISSING, "0000-00-00", "nat", *map(fold, missing)]
        self._epoch = _EPOCHS.get(spelling or "")
        self._order: Order | None = None if spelling in (None, "excel", "sas") else spelling

    def __call__(self, chunk: Chunk) -> Moments:
        cells = chunk.columns[self._place.index]
        if not self._row_by_row:
            self._place.table.use(self._place.index, self._place.name)
        fields, places = self._fields(cells)

        def fault(at: int, kind: str, advice: str) -> DataError:
            row = int(chunk.rows[int(np.argmax(places == at))])
            return self._place.fault(row, fields["text"][at], kind, advice)

        unclear = _unclear(fields).arg_true()
        if self._order is None and len(unclear) and not self._row_by_row:
            self._order = _shown_order(fields) or self._order_of_all()
            if self._order is None:
                raise fault(unclear[0], "dates that may be day-first or month-first", _UNDECIDED)
        times, short = _times(fields, self._order)
        precision = fields["precision"].to_numpy().astype(np.int64)
        if self._epoch is not None:
            days = fields["text"].cast(pl.Float64, strict=False).to_numpy()
            serial = np.abs(days) < 10**5
            serial &= ~self._are_years(precision == YEAR, serial & ~fields["gap"].to_numpy())
            precision[serial] = np.where(days[serial] % 1, TIME, DAY)
            times[serial] = self._epoch + np.round(days[serial] * 86400).astype("m8[s]")
        gaps = fields["gap"].to_numpy()
        if self._order is None:
            times[unclear.to_numpy()] = np.datetime64("NaT")
        if (bad := np.isnat(times) & ~gaps).any():
            at = int(bad.argmax())
            advice = _UNDECIDED if not self._order and at in unclear else self._advice(fields[at])
            error = fault(at, "a value that is not a date", advice)
            if not self._row_by_row:
                raise error
            self._place.table.warn(f"A private study took this as missing: {error}")
        times[gaps] = np.datetime64("NaT")
        precision[np.isnat(times)] = TIME
        if (coarse := precision < self._least).any():
            at = int(coarse.argmax())
            error = fault(at, "a date that is incomplete", LACKS[precision[at]] + _TOO_COARSE)
            if not self._row_by_row:
                raise error
            self._place.table.warn(f"A private study took this as missing: {error}")
            times[coarse], precision[coarse] = np.datetime64("NaT"), TIME
        for part, middle in (YEAR, "2 July"), (MONTH, "the 16th"):
            if (partial := precision == part).any():
                self._place.table.warn(
                    f"{self._place.where}: {shown(fields['text'][int(partial.argmax())])} "
                    f"{LACKS[part]}. Such dates were taken as {middle}, so what is derived from "
                    f"them may be out by half a {'year' if part == YEAR else 'month'}."
                )
        offsets = fields["offset"].to_numpy()
        if own_zone := self._place.table.zones.get(self._place.index):
            times, offsets = on_clock(times, offsets, own_zone)
        if self._zone:
            times, offsets = on_clock(times, offsets, self._zone)
        return Moments(
            np.append(times, np.datetime64("NaT", "s"))[places],
            np.append(offsets, np.nan)[places],
            np.append(short & ~gaps, False)[places],
            np.append(precision, TIME)[places],
        )

    def _are_years(
        self, like_years: NDArray[np.bool_], numbers: NDArray[np.bool_]
    ) -> NDArray[np.bool_]:
        """Counted as days, every year of birth would fall in 1905 for Excel, or 1965 for SAS."""
        excel = self._spelling == "excel"
        if self._row_by_row:
            return like_years & excel
        if self._years is None and numbers.any():
            self._years = bool(like_years[numbers].all() and (excel or numbers.sum() >= 10))
        return like_years & bool(self._years)

    def _fields(self, cells: Cells) -> tuple[pl.DataFrame, Ints]:
        texts, places = distinct(cells)
        text = pl.col("text").str.strip_chars().str.to_lowercase()
        spelled = text
        for pattern, replacement in _RESPELLED:
            spelled = spelled.str.replace_all(pattern, replacement)
        frame = pl.DataFrame({"text": texts}, {"text": pl.String}).with_columns(stated=spelled)
        completed = stated = pl.col("stated")
        for pattern, replacement in _PARTIAL:
            completed = completed.str.replace(pattern, replacement)
        frame = frame.with_columns(completed=completed).with_columns(
            parts=pl.col("completed").str.extract_groups(_TIME)
        )
        frame = frame.unnest("parts").with_columns(
            pl.col("date").str.extract_groups(_DATE).alias("parts"),
            gap=text.is_in(self._missing) | pl.col("date").is_in(self._missing).fill_null(False),
            precision=pl.when(stated.str.contains(_YEAR))
            .then(YEAR)
            .when(stated != pl.col("completed"))
            .then(MONTH)
            .otherwise(DAY + pl.col("hour").is_not_null()),
        )
        return _as_numbers(frame.unnest("parts")), places

    def _order_of_all(self) -> Order | None:
        index = self._place.index
        found = [self._fields(c.columns[index])[0] for c in self._place.table.chunks([index])]
        return _shown_order(pl.concat(found))

    def _advice(self, fields: pl.DataFrame) -> str:
        if fields["text"].str.contains(r"^-?\d{1,5}(\.\d+)?$").item():
            return (
                'is a number, not a date. If it counts days as Excel does, set `dates = "excel"` '
                'in the data settings; for SAS and Stata, `dates = "sas"`.'
            )
        read = f", read {self._order} like the rest" if _unclear(fields).item() else ""
        return (
            f"is not a date from {_FIRST_YEAR} to {_LAST_YEAR}{read}. Correct it, or list it in "
            f"`missing` under {section(self._place.name)} in the data settings."
        )


def on_clock(times: Times, offsets: Floats, zone: str) -> tuple[Times, Floats]:
    """As a clock in this zone shows them. A time without an offset is on that clock already."""
    stated = ~np.isnan(offsets)
    series = pl.Series((times - np.nan_to_num(offsets).astype("m8[s]")).astype("M8[ms]"))
    instants = series.dt.replace_time_zone(zone, ambiguous="earliest", non_existent="null")
    instants = (
        series.dt.replace_time_zone("UTC")
        .dt.convert_time_zone(zone)
        .zip_with(pl.Series(stated), instants)
    )
    ahead = (instants.dt.base_utc_offset() + instants.dt.dst_offset()).dt.total_seconds()
    shown_there = instants.dt.replace_time_zone(None).to_numpy().astype("M8[s]")
    return np.where(stated, shown_there, times), ahead.cast(pl.Float64).to_numpy()


_TOO_COARSE = (
    ", which is too little for an interval in this unit. Complete it, or list it in `missing` in "
    "the data settings."
)
_UNDECIDED = (
    "may be day-first or month-first, and no date in the column decides. Set "
    '`dates = "day-first"`, `"month-first"` or `"year-first"` in the data settings.'
)


def _as_numbers(frame: pl.DataFrame) -> pl.DataFrame:
    def number(name: str) -> pl.Expr:
        return pl.col(name).cast(pl.Int64, strict=False)

    def month(name: str) -> pl.Expr:
        words = frame[name].filter(frame[name].str.contains(r"^\p{L}")).unique()
        named = {
            word: position
            for position, starts in enumerate(_MONTHS, 1)
            for word in words
            if word.startswith(tuple(starts.split("|")))
        }
        return pl.col(name).replace_strict(named, default=None, return_dtype=pl.Int64)

    hour, minute, second = (number(name).fill_null(0) for name in ("hour", "minute", "second"))
    half = pl.col("half")
    clock = pl.when(half.is_null()).then(hour).otherwise(hour % 12 + 12 * (half == "pm"))
    zone = pl.col("zone").str.replace("^[a-z]+$", "+00").str.replace(":", "").str.pad_end(5, "0")
    ahead = zone.cast(pl.Int64, strict=False)
    return frame.select(
        "text",
        "gap",
        "precision",
        a=number("a"),
        b=number("b"),
        c=number("c"),
        named_a=month("a"),
        named_b=month("b"),
        width_a=pl.col("a").str.len_bytes(),
        width_c=pl.col("c").str.len_bytes(),
        seconds=pl.when(hour < 25, minute < 60, second < 61).then(
            clock * 3600 + minute * 60 + second
        ),
        offset=(ahead.sign() * (ahead.abs() // 100 * 3600 + ahead.abs() % 100 * 60)).cast(
            pl.Float64
        ),
    )


def _all_numbers(fields: pl.DataFrame) -> pl.Series:
    """The dates whose order their spelling does not show."""
    numbers = fields["a"].is_not_null() & fields["b"].is_not_null() & (fields["width_a"] < 3)
    return (numbers & ~fields["gap"]).fill_null(False)


def _unclear(fields: pl.DataFrame) -> pl.Series:
    same = (fields["a"] == fields["b"]) & (fields["width_c"] == 4)
    return _all_numbers(fields) & ~same.fill_null(False)


def _shown_order(fields: pl.DataFrame) -> Order | None:
    own = fields.filter(_all_numbers(fields))
    a, b, c = (own[name].to_numpy() for name in "abc")
    # In 21-03-12 the year may come first. Years vary less than days, unless they are of birth.
    if not len(a) or (c.max() <= 31 and b.max() <= 12 and (np.ptp(c) >= np.ptp(a) or a.max() > 31)):
        return None
    deciding = np.flatnonzero((a > 12) != (b > 12))
    if not len(deciding):
        return None
    return "day-first" if a[deciding[0]] > 12 else "month-first"


def _times(fields: pl.DataFrame, order: Order | None) -> tuple[Times, NDArray[np.bool_]]:
    """NaT for what is no date, and which years had two digits."""
    a, b, c, named_a, named_b, width_a, width_c, seconds = (
        fields[name].fill_null(-1).cast(pl.Int64).to_numpy()
        for name in ("a", "b", "c", "named_a", "named_b", "width_a", "width_c", "seconds")
    )
    year_first = (a >= 0) & ((width_a == 4) | ((order == "year-first") & (width_c < 3)))
    month_first = ~year_first & ((named_a > 0) | ((order == "month-first") & (named_b < 0)))
    year = np.where(year_first, a, c)
    month = np.where(month_first, np.maximum(a, named_a), np.maximum(b, named_b))
    day = np.where(year_first, c, np.where(month_first, b, a))
    short = np.where(year_first, width_a, width_c) == 2
    latest = int(np.datetime64("today", "Y").astype(int)) + 1971
    year = np.where(short, latest - (latest - year) % 100, year)
    months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1)
    valid = (year >= _FIRST_YEAR) & (year <= _LAST_YEAR) & (month >= 1) & (month <= 12)
    valid &= (days.astype("M8[M]") == months) & (seconds >= 0)
    if order == "year-first":
        valid &= year_first | ~_unclear(fields).to_numpy()
    return np.where(valid, days.astype("M8[s]") + seconds, np.datetime64("NaT", "s")), short
