"""From a column's cells to the positions of its levels."""

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.formulas.dictionary import Need
from fedlogit.worker.reading.coding.known import KnownSpellings
from fedlogit.worker.reading.coding.labels import check_against_codes, check_against_study, meanings
from fedlogit.worker.reading.coding.levels import Levels, Vocabulary, event_position
from fedlogit.worker.reading.tables.place import Place, as_floats, beyond_flag
from fedlogit.worker.reading.tables.settings import DataSettings
from fedlogit.worker.reading.tables.spelling import (
    key,
    leading_zeros,
    listed,
    plain_number,
    section,
    shown,
    tidy,
    truth,
)
from fedlogit.worker.reading.tables.table import Chunk, distinct, is_text


class _DoubtError(Exception):
    """A value, the kind of fault and the advice, for a caller who knows the row."""


class LevelCoder:
    """Categories, and a binary outcome."""

    def __init__(self, place: Place, need: Need, settings: DataSettings) -> None:
        self._place, self._need = place, need
        self._words = Vocabulary(need, settings, place.labels)
        binary = need.kind == "binary"
        self._levels = Levels(
            need.variable.levels or (("0", "1") if binary else ()), outcome=binary
        )
        self._labelled = self._levels.prefers_labels(self._words.labels)
        self._event = event_position(need, self._levels) if binary else None
        self._known = KnownSpellings()
        coded = {level: self._code(level) for level in self._levels.levels}
        # A number's spellings must pass `_admit`, which is only done for new ones.
        self._known.add(
            {t: c for t, c in coded.items() if c is not None and (binary or not plain_number(t))}
        )
        self._zero_one = self._event == 1 and self._code("0") == 0 and self._code("1") == 1
        #: Whether -1 could mean yes, and which of no and yes have been seen in other spellings.
        self._access = (
            binary
            and {truth(v) for v in self._levels.levels} == {0, 1}
            and self._code("-1") is None
        )
        self._seen: set[int | None] = set()
        self._minus_ones = False
        #: The first of the file's values that stood for each level.
        self._firsts: dict[int, str] = {}
        levels = self._levels.levels
        #: The levels that only their leading zeros tell from another.
        self._padded = {
            key(v): v
            for v in levels
            if leading_zeros(v) and sum(key(v) == key(w) for w in levels) > 1
        }
        self.meanings = meanings(place.where, self._words, labelled=self._labelled)
        check_against_study(need, self.meanings)
        check_against_codes(need, place.where, self._words, self._levels)

    def _code(self, text: str) -> float | None:
        value = self._words.translate(text, labelled=self._labelled)
        if value is None:
            return np.nan
        position = self._levels.find(value)
        return position if position is None or self._event is None else position == self._event

    def __call__(self, chunk: Chunk) -> Floats:
        cells = self._place.cells(chunk)
        if self._zero_one and not (self._minus_ones or is_text(cells)):
            values = as_floats(cells)
            if not beyond_flag(values).any():
                return self._noted(values)
        if not self._minus_ones and (known := self._known.codes(cells)) is not None:
            return self._noted(known)
        texts, places = distinct(cells)
        yes = self._minus_one(texts)
        codes = np.full(len(texts) + 1, np.nan)
        for i, text in enumerate(texts):
            code = self._code("1" if text == yes else text)
            try:
                if code is None or (self._minus_ones and truth(text) == 1):
                    raise self._unknown(text)
                self._admit(text, typed=not is_text(cells))
            except _DoubtError as doubt:
                raise self._place.fault(
                    int(chunk.rows[int(np.argmax(places == i))]), *doubt.args
                ) from None
            codes[i] = code
        self._known.add(dict(zip(texts, codes[:-1], strict=True)))
        return codes[places]

    def _noted(self, codes: Floats) -> Floats:
        if self._access and len(self._seen) < 2:
            self._seen |= {v for v in (0, 1) if (codes == self._code(str(v))).any()}
        return codes

    def _minus_one(self, texts: list[str]) -> str | None:
        """Access writes yes as -1. That is believed only beside 0, and never beside 1."""
        if not self._access:
            return None
        self._seen |= {truth(text) for text in texts} - {None}
        found = next((text for text in texts if key(text) == "-1"), None)
        if found is None or self._seen != {0}:
            return None
        self._minus_ones = True
        self._place.table.warn(
            f"{self._place.where} has only 0 and -1, and -1 was taken as yes, as Access writes it."
        )
        return found

    def _admit(self, text: str, *, typed: bool) -> None:
        """Two of the file's values may be one level only if they plainly say the same."""
        words, name = self._words, self._need.name
        value = words.translate(text, labelled=self._labelled)
        if value is None or (position := self._levels.find(value)) is None:
            return
        level, first = self._levels.levels[position], self._firsts.setdefault(position, text)
        under = f"under {section(name)} in the data settings"
        if typed and key(text) in self._padded and not words.maps(text):
            raise _DoubtError(
                text,
                "codes that may have lost their leading zeros",
                f"is stored as a number, which keeps no leading zeros, so it may be the level "
                f"{shown(self._padded[key(text)])}. Export the column as text, or say which it "
                f"is in `codes` {under}.",
            )
        if key(first) == key(text):
            stated = all(tidy(t) in (*words.exact, level) for t in (first, text))
            if leading_zeros(first) != leading_zeros(text) and not stated and self._event is None:
                raise _DoubtError(
                    text,
                    "codes that differ only in leading zeros",
                    f"and {shown(first)} differ only in leading zeros. If they are two codes, the "
                    f"study must have both as `levels`; if one, give both in `codes` {under}.",
                )
        elif self._labelled and all(
            not words.maps(t) and (key(t) in words.labels or plain_number(t)) for t in (first, text)
        ):
            raise _DoubtError(
                text,
                "two codes with one value label",
                f"and {shown(first)} are two codes, but their labels make both {shown(level)}. "
                f"Correct the labels, or give each code's level in `codes` {under}.",
            )
        if self._labelled and key(text) in words.labels and not words.maps(text):
            twins = [code for code, label in words.labels.items() if key(label) == key(value)]
            if len(twins) > 1:
                self._place.table.warn(
                    f"{self._place.where}: the codes {listed(twins)} have one label, "
                    f"{shown(value)}, and were taken as one level."
                )

    def _unknown(self, text: str) -> "_DoubtError":
        name = self._need.name
        value = self._words.translate(text, labelled=self._labelled)
        if self._event is not None and not self._need.variable.levels:
            kind = "an outcome that is not 0/1, yes/no or true/false"
            problem = (
                "is not 0/1, yes/no or true/false, and a binary outcome has only two values. "
                f"Give its `levels` and `event` under {section(name)} in the study"
            )
        else:
            kind = "a level that the study does not declare"
            problem = (
                f"is not among the levels of `{name}` ({listed(self._levels.levels)}). Add it to "
                "`levels` in the study"
            )
        return _DoubtError(
            text if value == text else f"{text} = {value}",
            kind,
            f"{problem}, or list it in `codes` or `missing` under {section(name)} in the data "
            f"settings.{self._place.table.encoding_note()}",
        )
