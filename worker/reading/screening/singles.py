"""Single precision holds 2.1 as 2.0999999, which falls on the wrong side of `>= 2.1`."""

import numpy as np
import polars as pl

from fedlogit.common.base.schema import Floats
from fedlogit.worker.reading.screening.columns import floats
from fedlogit.worker.reading.table import Cells

#: Any decimal of this many digits survives single precision.
_SURE_DIGITS = 6


def widened(cells: Cells) -> Cells:
    """Each value as the short decimal that has the same single, where there is one."""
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
    elif sample.dtype == pl.String and (sample.str.len_bytes().to_numpy() > 8).sum() >= 3:
        values = _from_text(sample)
    else:
        return False
    values = values[np.isfinite(values) & (values != np.rint(values))]
    if len(values) < 3:
        return False
    with np.errstate(all="ignore"):
        single = values.astype(np.float32)
        typed = _rounded(values, _SURE_DIGITS)
        altered = np.abs(typed - values) > 1e-12 * np.abs(values)
        # Text gives a single to eight digits or more.
        printed = np.abs(_rounded(single.astype(np.float64), 8) - values) <= 1e-8 * np.abs(values)
        marked = (typed.astype(np.float32) == single) & (
            ~altered | printed | (np.abs(single - values) <= 5e-9 * np.abs(values))
        )
    return bool(altered.sum() >= 3 and marked.all())


def _from_text(text: pl.Series) -> Floats:
    text = text.str.strip_chars().str.replace(",", ".", literal=True)
    return text.cast(pl.Float64, strict=False).to_numpy()


def _typed(values: Floats) -> Floats:
    result, left = values.copy(), np.flatnonzero(np.isfinite(values) & (values != np.rint(values)))
    with np.errstate(all="ignore"):
        for digits in _SURE_DIGITS, _SURE_DIGITS + 1:
            own = values[left]
            short = _rounded(own, digits)
            same = short.astype(np.float32) == own.astype(np.float32)
            result[left[same]], left = short[same], left[~same]
    return result


def _rounded(values: Floats, digits: int) -> Floats:
    scale = 10.0 ** (digits - 1 - np.floor(np.log10(np.abs(values))))
    rounded: Floats = np.rint(values * scale) / scale
    return rounded
