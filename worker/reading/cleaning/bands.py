"""A spreadsheet takes `1-3` for the third of January, and keeps the date in whatever it saves."""

import polars as pl

from fedlogit.common.errors import DataError
from fedlogit.worker.reading.cleaning.columns import words
from fedlogit.worker.reading.tables.settings import DataSettings
from fedlogit.worker.reading.tables.spelling import find_name, key, shown
from fedlogit.worker.reading.tables.table import Cells, Table, as_series, is_text

_MONTH = (
    r"(jan|ene|gen|f[eé][bv]|m[aä]r|mrz|mrt|a[pbv]r|ma[yiejg]|mei|jun|jui|giu|jul|lug|a[uo][gû]"
    r"|ago|se[pt]|o[ckut]t|nov|d[eéi][csz])\p{L}{0,2}\.?"
)
_SHORT = rf"(?i)^(\d\d?[-. /]+{_MONTH}|{_MONTH}[- /]+\d\d?)$"
_FULL = r"^(\d{4}-\d\d-\d\d([ T]00:00:00)?|\d\d?[./]\d\d?[./]\d{4})$"
_BAND = r"^[<>≤≥=]* ?\d{1,3}([.,]\d+)?(\+| ?[-/] ?\d{1,3})?$"
_FEW = 12


def check_bands(table: Table, index: int, cells: Cells, settings: DataSettings) -> None:
    """Enters a fault for dates among numbers or bands, and a caution for a few dates alone."""
    if not is_text(cells):
        return
    # Most columns are plain numbers or plain words, and are spared the search for dates.
    values = as_series(cells).cast(pl.String).drop_nulls()
    values = values.filter(values.cast(pl.Float64, strict=False).is_null()).unique()
    if not values.str.contains("[0-9]").any():
        return
    values = words(cells).unique(maintain_order=True).drop_nulls()
    dated = values.str.contains(f"{_FULL}|{_SHORT}")
    if not dated.any():
        return
    name = table.names[index]
    declared = set(settings.missing)
    for variable, local in settings.variables.items():
        if find_name(local.column or variable, [name]):
            declared |= {*local.codes, *local.missing}
    known = set(map(key, declared))
    dates = [date for date in values.filter(dated) if key(date) not in known]
    others: pl.Series = values.filter(~dated & values.str.contains(_BAND))
    if not dates:
        return
    column = f"{table.title}, column {shown(name)}"
    advice = (
        "A spreadsheet makes dates of bands such as 1-3. Export the column as text, or give each "
        "date its meaning with `codes` in the data settings."
    )
    if bands := [value for value in others if key(value) not in known]:
        table.faults.setdefault(
            index,
            DataError(
                f"{column} has the date {shown(dates[0])} among values such as {shown(bands[0])}. "
                f"{advice}",
                kind="dates among numbers or bands",
            ),
        )
    elif len(values) <= min(_FEW, len(cells) / 2):
        table.cautions.setdefault(index, f"{column} has dates, as in {shown(dates[0])}. {advice}")
