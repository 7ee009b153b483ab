"""Single precision holds 2.1 as 2.0999999, which falls on the wrong side of `>= 2.1`."""

import numpy as np
import polars as pl

from fedlogit.common.base.schema import Floats
from fedlogit.worker.reading.cleaning.columns import floats
from fedlogit.worker.reading.tables.table import Cells

#: Any decimal of this many digits survives single precision.
_SURE_DIGITS = 6


def widened(cells: Cells) -> Cells:
    """Each value that is the single of a short decimal, as that decimal. No other changes."""
    if is_single(cells):
        return _typed(floats(cells), (_SURE_DIGITS, _SURE_DIGITS + 1))
    if isinstance(cells, pl.Series) and cells.dtype == pl.String:
        values = _from_text(cells)
        typed = _typed(values)
        at = np.flatnonzero(np.isfinite(values) & (typed != values))
        text = pl.Series(typed[at]).cast(pl.String)
        if cells.str.contains(",", literal=True).any():
            text = text.str.replace(".", ",", literal=True)
        return cells.clone().scatter(at, text)
    return _typed(floats(cells))


def is_single(cells: Cells) -> bool:
    return isinstance(cells, pl.Series) and cells.dtype == pl.Float32


def was_single(sample: Cells) -> bool:
    """Whether doubles or text all show the marks of having once been kept as singles."""
    if not isinstance(sample, pl.Series) or sample.dtype == pl.Float64:
        values = floats(sample)
    elif sample.dtype == pl.String and (sample.str.len_bytes() > 8).any():
        values = _from_text(sample)
    else:
        return False
    values = values[np.isfinite(values) & (values != np.rint(values))]
    long = values[_rounded(values, _SURE_DIGITS) != values]
    # The first few nearly always tell.
    return len(long) >= 3 and all((_typed(some) != some).all() for some in (long[:8], long))


def _from_text(text: pl.Series) -> Floats:
    text = text.str.strip_chars().str.replace(",", ".", literal=True)
    return text.cast(pl.Float64, strict=False).to_numpy()


def _typed(values: Floats, lengths: tuple[int, ...] = (_SURE_DIGITS,)) -> Floats:
    result, left = values.copy(), np.flatnonzero(np.isfinite(values) & (values != np.rint(values)))
    for digits in lengths:
        own = values[left]
        short = _rounded(own, digits)
        with np.errstate(all="ignore"):
            single = short.astype(np.float32).astype(np.float64)
        # Text and spreadsheets give a single to 8, 9 or 15 digits and more. Merely rounding to
        # the same single is not enough: every time within a minute of 1.7e9 seconds does.
        same = np.abs(single - own) <= 1e-14 * np.abs(own)
        if len(lengths) == 1:
            same |= (_rounded(single, 8) == own) | (_rounded(single, 9) == own)
        same &= short != np.rint(short)
        result[left[same]], left = short[same], left[~same]
    return result


def _rounded(values: Floats, digits: int) -> Floats:
    with np.errstate(all="ignore"):
        scale = 10.0 ** (digits - 1 - np.floor(np.log10(np.abs(values))))
        rounded: Floats = np.rint(values * scale) / scale
    return rounded
