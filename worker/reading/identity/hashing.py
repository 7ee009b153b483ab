"""64-bit hashes of cells and rows, by which a site knows a row again. They never leave it.

Stored hashes must outlast an upgrade, and polars' own differ between its versions. A value hashes
alike as text and as a number, so a column's type, the columns' order and the file's format make
no difference. A gap hashes to 0, and so an empty column adds nothing to a row.
"""

import hashlib
from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from fedlogit.common.base.schema import Floats
from fedlogit.worker.reading.tables.source import Keys
from fedlogit.worker.reading.tables.spelling import MISSING, fold
from fedlogit.worker.reading.tables.table import Cells, Ints, Table, as_series, distinct, is_text

NO_KEYS: Keys = np.empty(0, np.uint64)
_GAPS = sorted({spelling for word in MISSING for spelling in (word, word.upper())} | {"NaN"})
_MASKS = np.array([2 ** (8 * size) - 1 for size in range(9)], np.uint64)
#: Values that are mixed at a time, so that they stay in the processor's cache.
_BLOCK = 2**15
#: Columns that are read at a time from a format that gives whole columns.
_AT_ONCE = 64


def mixed(values: Keys) -> Keys:
    """SplitMix64's finaliser (Steele et al. 2014), in place. It takes 0 to 0."""
    for start in range(0, len(values), _BLOCK):
        block = values[start : start + _BLOCK]
        block ^= block >> 30
        block *= 0xBF58476D1CE4E5B9
        block ^= block >> 27
        block *= 0x94D049BB133111EB
        block ^= block >> 31
    return values


def number_hashes(values: Floats) -> Keys:
    hashes = (values + 0.0).view(np.uint64)  # The sum is a copy, and makes -0 into 0.
    hashes += 0x9E3779B97F4A7C15
    if (gaps := np.isnan(values)).any():
        hashes[gaps] = 0
    return mixed(hashes)


def text_hashes(text: pl.Series) -> Keys:
    """Of the UTF-8 bytes, eight at a time."""
    text = text.fill_null("")
    left = text.str.len_bytes().to_numpy().astype(np.int64)
    data = text.str.join("").cast(pl.Binary).item() + bytes(8)
    words = np.ndarray(len(data) - 7, "<u8", data, strides=(1,))
    at = np.cumsum(left) - left
    hashes = mixed(mixed(left.astype(np.uint64)) ^ (words[at] & _MASKS[np.minimum(left, 8)]))
    rows = np.flatnonzero(left > 8)
    while len(rows):
        at[rows] += 8
        left[rows] -= 8
        hashes[rows] = mixed(hashes[rows] ^ (words[at[rows]] & _MASKS[np.minimum(left[rows], 8)]))
        rows = rows[left[rows] > 8]
    return hashes


def cell_hashes(cells: Cells) -> Keys:
    if not isinstance(cells, pl.Series):
        return number_hashes(cells)
    if cells.dtype.is_numeric() or cells.dtype == pl.Boolean:
        return number_hashes(cells.cast(pl.Float64).to_numpy())
    text = _as_text(cells)
    if len(text) > 10_000 and text[:1000].n_unique() < 100:
        values, places = distinct(text)
        hashes: Keys = np.append(_spelled(pl.Series(values, dtype=pl.String)), np.uint64(0))[places]
        return hashes
    return _spelled(text)


def _as_text(cells: pl.Series) -> pl.Series:
    if cells.dtype.is_nested() or cells.dtype in (pl.Binary, pl.Object, pl.Duration):
        return pl.Series([None if v is None else str(v) for v in cells.to_list()], dtype=pl.String)
    return cells.cast(pl.String)


def _spelled(text: pl.Series) -> Keys:
    text = text.str.strip_chars()
    numbers = text.cast(pl.Float64, strict=False)
    hashes = number_hashes(numbers.to_numpy())
    if len(words := (numbers.is_null() & ~text.is_in(_GAPS)).arg_true()):
        hashes[words.to_numpy()] = text_hashes(text.gather(words))
    return hashes


def id_text(cells: Cells) -> pl.Series:
    """One spelling for an id: a spreadsheet makes `007` into 7, and Stata makes 7 into 7.0."""
    series = as_series(cells)
    if series.dtype.is_integer():
        return series.cast(pl.String)
    text = _as_text(series).str.strip_chars()
    if (text.str.starts_with("0") | text.str.ends_with(".0")).any():
        text = text.str.replace(r"^0*([0-9]+)(?:\.0)?$", "${1}")
    return text.set(text.is_in(_GAPS).fill_null(False), None)


def id_hashes(columns: Sequence[Cells]) -> Keys:
    """0 where any column of the id is empty."""
    parts = [text_hashes(id_text(cells)) for cells in columns]
    hashes = parts[0].copy()
    for part in parts[1:]:
        hashes = mixed(hashes) + part
    hashes[np.logical_or.reduce([part == 0 for part in parts])] = 0
    return hashes


def weight(name: str) -> np.uint64:
    """A column's multiplier in a row's sum, so that swapping two values makes another row."""
    digest = hashlib.sha256(fold(name).encode(errors="replace")).digest()
    return np.uint64(int.from_bytes(digest[:8], "little") | 1)


def column_hashes(table: Table, indexes: Sequence[int]) -> Iterator[dict[int, Keys]]:
    """Chunk by chunk, each column's share of its rows' hashes."""
    numeric = [i for i in indexes if table.separator and _begins_as_numbers(table.sample(i))]
    for chunk in table.chunks(sorted(indexes), numeric):
        kept = ~np.isin(chunk.rows, table.empty_rows) if _may_pad(table, chunk.columns) else ...
        yield {i: (cell_hashes(chunk.columns[i]) * weight(table.names[i]))[kept] for i in indexes}


def row_hashes(table: Table, indexes: Sequence[int]) -> Keys:
    """One for each row that is not padding."""
    step = len(indexes) if table.separator else _AT_ONCE
    sums = [
        np.concatenate([NO_KEYS, *(sum(chunk.values(), np.uint64(0)) for chunk in chunks)])
        for start in range(0, len(indexes), step or 1)
        for chunks in [column_hashes(table, indexes[start : start + step])]
    ]
    return sum(sums[1:], sums[0]) if sums else NO_KEYS


def row_numbers(table: Table) -> Ints:
    """Of each row that is not padding."""
    rows = np.concatenate([np.empty(0, np.int64), *(chunk.rows for chunk in table.chunks([0]))])
    return rows[~np.isin(rows, table.empty_rows)] if table.pads_rows else rows


def table_ids(table: Table, indexes: Sequence[int]) -> Keys:
    """One for each row that is not padding."""
    found = [NO_KEYS]
    for chunk in table.chunks(sorted(set(indexes))):
        ids = id_hashes([chunk.columns[index] for index in indexes])
        found.append(ids if ids.all() else ids[~np.isin(chunk.rows, table.empty_rows)])
    return np.concatenate(found)


def _begins_as_numbers(sample: Cells) -> bool:
    text = as_series(sample).replace("", None)
    return text.cast(pl.Float64, strict=False).null_count() == text.null_count() < len(text)


def _may_pad(table: Table, columns: dict[int, Cells]) -> bool:
    """Whether some row is empty in these columns, which is seldom and quick to rule out."""
    empty = np.array(table.pads_rows)
    for series in map(as_series, columns.values()):
        if empty.any():
            blank = series.cast(pl.String).str.strip_chars() == "" if is_text(series) else False
            empty = empty & (series.is_null() | blank).to_numpy()
    return bool(empty.any())
