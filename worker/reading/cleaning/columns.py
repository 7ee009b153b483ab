"""What a column's cells are usually like, and so which of them do not belong in it."""

from functools import cached_property
from typing import Literal

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fedlogit.common.base.schema import Floats
from fedlogit.worker.reading.tables.spelling import GAPS, MINUS, MISSING
from fedlogit.worker.reading.tables.table import Cells, as_series, is_text

Mask = NDArray[np.bool_]
#: `coded` is text with digits in it, as ids and dates are. `free` is whatever shows no pattern.
Kind = Literal["numeric", "coded", "category", "free"]

# They only spare a question. A total in any other language is known by its arithmetic.
_SUMMARY_WORD = (
    r"(?i)\b((sub|grand)?-?tota(l|le|ls|les|li|al|lt|ux)|(zwischen|gesamt)?summe|sum|suma|summa"
    r"|somme|soma|(ins)?gesamt\w*|(teil)?ergebnis|razem|celkem|toplam|yhteensä|összesen|ukupno"
    r"|mean|average|median|mittelwert|durchschnitt|moyenne|promedio|gemiddelde"
    r"|итого?|всего|σύνολο|المجموع)\b|合计|总计|小计|合計|総計|總計|小計|平均|합계|총계|소계"
)
_QUANTITY = r"^[<>≤≥=~$€£ ]*[+-]?[\d.,]+ ?[\p{L}%/]*$"
_PROSE = r"\p{L}{2}.*\s|\s.*\p{L}{2}"
_GAP_WORDS = sorted(MISSING)


class Column:
    def __init__(self, cells: Cells) -> None:
        if isinstance(cells, pl.Series) and cells.dtype == pl.String:
            plain = cells.cast(pl.Float64, strict=False)
            gaps = plain.null_count()
            cells = plain if not gaps or gaps == cells.null_count() + (cells == "").sum() else cells
        #: None where the column holds no text.
        self.text = words(cells) if is_text(cells) else None
        if self.text is not None:
            self.filled: Mask = self.text.is_not_null().to_numpy()
            self.numbers = _numbers(self.text)
        elif not isinstance(cells, pl.Series) or cells.dtype.is_numeric():
            self.numbers = floats(cells)
            self.filled = ~np.isnan(self.numbers)
        else:
            self.filled = cells.is_not_null().to_numpy()
            self.numbers = np.full(len(cells), np.nan)
        self._none: Mask = np.zeros(len(cells), bool)
        self.kind = self._kind()

    def _kind(self) -> Kind:
        filled, numbers = self.filled.sum(), np.isfinite(self.numbers).sum()
        if numbers >= max(2, 0.6 * filled):
            return "numeric"
        if self.text is None or filled < 4:
            return "free"
        if self.text.n_unique() * 2 <= filled:
            return "category"
        return "coded" if self.text.str.contains(r"\d").sum() >= 0.7 * filled else "free"

    @cached_property
    def has_prose(self) -> bool:
        return self.text is not None and _is(self.text, _PROSE).sum() > 0.3 * self.filled.sum()

    @cached_property
    def is_key(self) -> bool:
        """Whether it could be an id, which no summary adds up."""
        if self.kind == "numeric":
            values = self.numbers[np.isfinite(self.numbers)]
            whole = (values == np.floor(values)).all()
            return bool(whole and len(np.unique(values)) >= max(5, 0.95 * len(values)))
        distinct = 0 if self.text is None else self.text.n_unique()
        return self.kind == "coded" and distinct >= max(8, self.filled.sum() / 2)

    def alien(self, text: pl.Series) -> Mask:
        """Which of these cells would be out of place here."""
        if self.kind == "numeric":
            odd = text.cast(pl.Float64, strict=False).is_null() & text.is_not_null()
            found = np.zeros(len(text), bool)
            if len(at := odd.arg_true()):
                left = text.gather(at)
                number = _is(left, _QUANTITY) | np.isfinite(_numbers(left))
                found[at.to_numpy()] = _is(left, r"[\p{L}%Σ]") & ~number
            return found
        if self.kind == "coded":
            prose = not self.has_prose and _is(text, _PROSE)
            return _is(text, r"^\D*\p{L}\D*$") | prose
        if self.kind == "category" and self.text is not None:
            usual = self.text.filter(self.text.is_duplicated()).drop_nulls().unique()
            return (~text.is_in(usual.implode())).fill_null(False).to_numpy()
        return np.zeros(len(text), bool)

    @cached_property
    def aliens(self) -> Mask:
        return self._none if self.text is None else self.alien(self.text)

    @cached_property
    def natives(self) -> Mask:
        """The cells that only a row of data would have."""
        if self.text is None:
            return self.filled
        if self.kind == "free":
            return np.isfinite(self.numbers)
        return self.filled & ~self.aliens & (self.kind == "category" or self.matches(r"\d"))

    @cached_property
    def summary_words(self) -> Mask:
        if self.text is None:
            return self._none
        text = self.text
        if self.kind == "category":  # A gastrectomy may be total.
            counts = text.alias("").value_counts(name="n")
            rare = counts.filter(counts["n"] <= max(1, len(text) / 10)).to_series().drop_nulls()
            if rare.is_empty():
                return self._none
            return (
                text.is_in(rare.filter(is_summary_word(rare)).implode()).fill_null(False).to_numpy()
            )
        return (
            self._none
            if self.kind == "numeric" and not self.aliens.any()
            else is_summary_word(text)
        )

    def matches(self, pattern: str) -> Mask:
        return self._none if self.text is None else _is(self.text, pattern)


def words(cells: Cells) -> pl.Series:
    """Trimmed text, with every spelling of a gap made null."""
    text = as_series(cells).cast(pl.String).str.strip_chars()
    return text.set(text.str.to_lowercase().is_in(_GAP_WORDS).fill_null(False), None)


def floats(cells: Cells) -> Floats:
    return cells.cast(pl.Float64).to_numpy() if isinstance(cells, pl.Series) else cells


def is_summary_word(text: pl.Series) -> Mask:
    return _is(text, _SUMMARY_WORD)


def is_prose(text: pl.Series) -> Mask:
    return _is(text, _PROSE)


def _is(text: pl.Series, pattern: str) -> Mask:
    return text.str.contains(pattern).fill_null(False).to_numpy()


def _numbers(text: pl.Series) -> Floats:
    """A best guess at the marks. It serves to judge rows, and never reaches a model."""
    plain = text.cast(pl.Float64, strict=False)
    if plain.null_count() == text.null_count() or not text.str.contains("[0-9]").any():
        return plain.to_numpy()
    text = text.str.replace_all(f"[%$€£{GAPS}]", "").str.replace(MINUS, "-", literal=True)
    comma = text.str.contains(r"^[+-]?[\d.]*,(\d{1,2}|\d{4,})$").any()
    if comma:
        text = text.str.replace_all(".", "", literal=True)
    text = text.str.replace_all(",", "." if comma else "", literal=True)
    return text.cast(pl.Float64, strict=False).to_numpy()
