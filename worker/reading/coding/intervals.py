"""The time from one date to another, such as an age."""

from dataclasses import replace

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.worker.reading.coding.dates import DAY, MONTH, YEAR, Moments, Times
from fedlogit.worker.reading.tables.settings import Unit

_DAY = 86400.0
_SECONDS = {
    "years": 365.25 * _DAY,
    "months": 365.25 * _DAY / 12,
    "weeks": 7 * _DAY,
    "days": _DAY,
    "hours": 3600.0,
}
#: The precision that the dates of an interval in each unit must have.
LEAST_PRECISION = {"years": YEAR, "months": MONTH, "weeks": DAY, "days": DAY, "hours": DAY}


def on_one_clock(start: Moments, end: Moments, *, row_by_row: bool) -> tuple[Moments, Moments]:
    """Both on the start's clock, or on the end's if the start is in UTC, which is no local time.

    Local offsets an hour apart are one clock in summer and in winter, and so are left as they are,
    unless too many rows have them for that.
    """
    apart = np.nan_to_num(end.offsets - start.offsets)
    summer = (np.abs(apart) <= 3600) & (start.offsets != 0) & (end.offsets != 0)
    both = np.count_nonzero(~np.isnan(start.offsets + end.offsets))
    if row_by_row or both < 20 or np.count_nonzero(apart) < 0.75 * both:
        apart[summer] = 0
    to_end = np.where(start.offsets == 0, apart, 0)
    return _moved(start, to_end), _moved(end, to_end - apart)


def _moved(moments: Moments, seconds: Floats) -> Moments:
    times = moments.times + seconds.astype("m8[s]")
    return replace(moments, times=times, offsets=moments.offsets + seconds)


def in_order(start: Moments, end: Moments) -> Moments:
    """The start, but no later than an end in the same year or month, where either says no more.

    One born in 2023 and admitted in March 2023 was not admitted before birth.
    """
    coarsest, times = np.minimum(start.precision, end.precision), start.times
    for precision, period in (YEAR, "M8[Y]"), (MONTH, "M8[M]"):
        same = (coarsest == precision) & (times.astype(period) == end.times.astype(period))
        times = np.where(same, np.minimum(times, end.times), times)
    return replace(start, times=times)


def interval(start: Moments, end: Moments, unit: Unit, *, whole: bool) -> Floats:
    """NaN where either is missing.

    Whole days and longer units go by the calendar, as birthdays do, so that a site which records
    the time of day agrees with one that does not.
    """
    first, last = start.times, end.times
    if unit == "years":  # Nobody is admitted before birth, so 05 may have to be 1905.
        first = np.where(start.short & (first > last), _century_before(first), first)
    if whole and unit != "hours":
        first, last = first.astype("M8[D]"), last.astype("M8[D]")
    seconds = (last - first) / np.timedelta64(1, "s")
    if not whole or unit == "hours":
        seconds -= np.nan_to_num(end.offsets - start.offsets)
    if whole and unit in ("years", "months"):
        months = _whole_months(np.minimum(first, last), np.maximum(first, last))
        return np.asarray(np.sign(seconds) * (months // 12 if unit == "years" else months))
    return np.asarray(np.trunc(seconds / _SECONDS[unit]) if whole else seconds / _SECONDS[unit])


def _whole_months(first: Times, last: Times) -> Floats:
    one, other = first.astype("M8[M]"), last.astype("M8[M]")
    months = (other - one) / np.timedelta64(1, "M") - (last - other < first - one)
    return np.asarray(np.nan_to_num(months))


def _century_before(times: Times) -> Times:
    months = times.astype("M8[M]")
    return np.asarray((months - np.timedelta64(1200, "M")).astype("M8[s]") + (times - months))
