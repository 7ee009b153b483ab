"""The time from one date to another, such as an age."""

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.worker.reading.coding.dates import Moments, Times
from fedlogit.worker.reading.tables.settings import Unit

_DAY = 86400.0
_SECONDS = {
    "years": 365.25 * _DAY,
    "months": 365.25 * _DAY / 12,
    "weeks": 7 * _DAY,
    "days": _DAY,
    "hours": 3600.0,
}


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
