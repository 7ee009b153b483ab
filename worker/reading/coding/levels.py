"""From a site's value to a study's level."""

from collections.abc import Mapping, Sequence

from fedlogit.common.errors import DataError
from fedlogit.common.formulas.dictionary import Need
from fedlogit.worker.reading.tables.settings import DataSettings, LocalVariable
from fedlogit.worker.reading.tables.spelling import (
    MISSING,
    TRUTH_PAIRS,
    fold,
    key,
    listed,
    section,
    shown,
    tidy,
    truth,
)


class Vocabulary:
    """One column's missing codes, value labels and the site's own codes."""

    def __init__(self, need: Need, settings: DataSettings, labels: Mapping[str, str]) -> None:
        local, gaps = settings.variable(need.name), settings.missing
        if local.derived:  # Codes for gaps are the file's. A derived age of 99 is none.
            gaps = ()
            local = LocalVariable() if settings.converts(need.name) else local
        self.labels = labels
        self.codes = {key(code): value for code, value in local.codes.items()}
        #: As they are written, since `0389` and `389` have one key.
        self.exact = {tidy(code): value for code, value in local.codes.items()}
        self._study_missing = set(map(key, need.variable.missing))
        declared = {
            key(level)
            for level in (*(need.variable.levels or ()), need.variable.event)
            if level is not None
        }
        # What is said of this one column outranks what is said of all.
        everywhere = {*MISSING, *map(key, gaps)} - declared - self.codes.keys()
        self._usual = MISSING - declared
        self._local_missing = everywhere | set(map(key, local.missing))

    @property
    def special(self) -> set[str]:
        """The keys of all values that may not stand for themselves."""
        return {*self._local_missing, *self._study_missing, *self.codes, *self.labels}

    def maps(self, text: str) -> bool:
        """Whether the site's own codes say what it is."""
        code = key(text)
        return code in self.codes or (code in self.labels and key(self.labels[code]) in self.codes)

    def translate(self, text: str, *, labelled: bool) -> str | None:
        """The value in the study's terms, or None if it is missing."""
        code = key(text)
        label = self.labels.get(code)
        spellings = [code] if label is None else [code, key(label)]
        # A label such as `N/A` may name a real answer, so only declared codes match labels.
        if code in self._local_missing or spellings[-1] in self._local_missing - MISSING:
            return None
        for spelling in spellings:
            if spelling in self.codes:
                value = self.exact.get(tidy(text), self.codes[spelling])
                gap = key(value) in self._study_missing or key(value) in self._usual
                return None if gap else value
        if self._study_missing.intersection(spellings):
            return None
        if labelled and label is not None:
            return None if key(label) in self._usual else label
        return text


class Levels:
    """Finds a value among the levels: as written, then in any case, then as a number."""

    def __init__(self, levels: Sequence[str], *, outcome: bool = False) -> None:
        self.levels = levels
        self._tiers = [(spell, _unique([spell(v) for v in levels])) for spell in (tidy, fold, key)]
        truths = [truth(level) for level in levels]
        self._truths = truths if truths in ([0, 1], [1, 0]) else None
        # In a predictor, F is as likely female as false, and T and N may be tumour and normal.
        keys = set(map(key, levels))
        self._unsure = set() if outcome or keys == {"false", "true"} else {"f", "t"}
        if not outcome and not any(keys == set(pair) for pair in TRUTH_PAIRS):
            self._truths = None

    def find(self, text: str) -> int | None:
        for spell, places in self._tiers:
            if (place := places.get(spell(text))) is not None:
                return place
        if self._truths and key(text) not in self._unsure and (meaning := truth(text)) is not None:
            return self._truths.index(meaning)
        return None

    def prefers_labels(self, labels: Mapping[str, str]) -> bool:
        """All labels or all codes: mixing them would misread `1 = no, 2 = yes`."""
        by_label = sum(self.find(label) is not None for label in labels.values())
        return by_label > 0 and by_label >= sum(self.find(code) is not None for code in labels)


def _unique(spellings: list[str]) -> dict[str, int]:
    return {text: i for i, text in enumerate(spellings) if spellings.count(text) == 1}


def event_position(need: Need, levels: Levels) -> int:
    event = need.variable.event
    if event is None and len(levels.levels) == 2:
        return 1
    if event is not None and (position := levels.find(event)) is not None:
        return position
    problem = "names no `event`" if event is None else f"has the `event` {shown(event)}"
    raise DataError(
        f"the outcome `{need.name}` has the levels {listed(levels.levels)} and {problem}. "
        f"Name one of them as `event` under {section(need.name)} in the study.",
        kind="the study's event is not one of its levels",
        column=need.name,
    )
