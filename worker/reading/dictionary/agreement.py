"""Whether all sites mean the same by a column, which only a caller who owns them all can see."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import DataError
from fedlogit.common.formulas.dictionary import Need
from fedlogit.worker.reading.coding.coding import NumberCoder, coder
from fedlogit.worker.reading.coding.labels import compare
from fedlogit.worker.reading.tables.place import Place
from fedlogit.worker.reading.tables.settings import DataSettings
from fedlogit.worker.reading.tables.spelling import section, shown
from fedlogit.worker.reading.tables.table import Chunk, as_series, is_text


class Column(NamedTuple):
    site: str
    place: Place
    settings: DataSettings


#: Fewer different values than this say nothing about a column's scale.
_SEVERAL = 10
#: Between two sites' medians: a fraction against a percentage is 100, less what patients differ.
_OTHER_UNIT = 30


def agreed_labels(need: Need, columns: Sequence[Column], warnings: list[str]) -> dict[str, str]:
    """What the levels' codes mean, so that a saved model can hold other files to it."""
    # An outcome with only an event gets its levels when it is read.
    open_outcome = need.kind == "binary" and need.variable.event and not need.variable.levels
    if open_outcome or not any(place.labels for _, place, _ in columns):
        return {}
    found = [coder(place, need, settings).meanings for _, place, settings in columns]
    doubts = compare(need.name, found)
    warnings += doubts
    if doubts or need.variable.labels or need.kind != "categorical":
        return {}
    return {code: label for each in found for code, label in each.labels.items()}


def scale_doubts(need: Need, columns: Sequence[Column]) -> Iterator[str]:
    """From each file's first rows."""
    if need.kind != "numeric":
        return
    yield from _codes_as_numbers(need, columns)
    files = {f"site {site} ({place.where})": (place, settings) for site, place, settings in columns}
    if len(files) < 2:
        return
    samples = {where: _numbers(need, *column) for where, column in files.items()}
    flags = {tuple(values): where for where, values in samples.items() if len(values) == 2}
    if (-1, 0) in flags and (0, 1) in flags:
        raise DataError(
            f"{flags[-1, 0]} has 0 and -1, and {flags[0, 1]} has 0 and 1. If -1 means yes, as "
            f"Access writes it, put `codes = {{ -1 = 1 }}` under {section(need.name)} in the data "
            "settings; if it is a number, put `codes = { -1 = -1 }`.",
            kind="a flag that is 0 and -1",
            column=need.name,
        )
    middles = {w: float(np.median(v)) for w, v in samples.items() if len(v) >= _SEVERAL}
    if middles:
        low, high = min(middles, key=middles.__getitem__), max(middles, key=middles.__getitem__)
        apart = samples[low][-1] < samples[high][samples[high] != 0][0]
        if apart and 0 < middles[low] * _OTHER_UNIT < middles[high]:
            yield (
                f"{low} has values around {middles[low]:.3g}, and {high} around "
                f"{middles[high]:.4g}. Check that they have one unit: one may be a fraction and "
                "the other a percentage, or a point may be marking thousands."
            )


def _numbers(need: Need, place: Place, settings: DataSettings) -> Floats:
    """The different ones, in order. A fault is left for the reading, which knows its row."""
    cells = place.table.sample(place.index)
    said = list(place.table.warnings)
    try:
        values = NumberCoder(place, need, settings)(Chunk({place.index: cells}, range(len(cells))))
    except DataError:
        return np.empty(0)
    finally:
        place.table.warnings[:] = said
    distinct = np.unique(values[~np.isnan(values)])
    return np.empty(0) if len(distinct) == 2 and settings.variable(need.name).codes else distinct


def _codes_as_numbers(need: Need, columns: Sequence[Column]) -> Iterator[str]:
    """Numbers that are padded with zeros have one width, and codes such as 0389 need not."""
    for _, place, _ in columns:
        if is_text(sample := place.table.sample(place.index)):
            text = as_series(sample).cast(pl.String).str.strip_chars()
            digits = text.filter(text.str.contains("^[0-9]{3,}$"))
            padded = digits.filter(digits.str.starts_with("0"))
            if len(padded) and digits.str.len_bytes().min() < padded.str.len_bytes().max():  # type: ignore[operator]
                yield (
                    f"`{need.name}` was taken as numbers, though values such as "
                    f"{shown(padded[0])} have leading zeros. If they are codes, write "
                    f"C({need.name}) in the formula."
                )
                return
