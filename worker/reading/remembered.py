"""What a site keeps in memory of each part of its data, after the part's table is let go."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from fedlogit.common.formulas.dictionary import Need
from fedlogit.worker.reading.cleaning.units import differing_units
from fedlogit.worker.reading.coding.labels import Meanings, compare
from fedlogit.worker.reading.identity.repeats import Screen
from fedlogit.worker.reading.tables.source import Keys

log = logging.getLogger(__name__)


@dataclass
class Version:
    """Of one part."""

    stamp: str
    #: Another study may find its columns on another sheet.
    title: str
    #: The columns by which its sheet and its header were found.
    needs: Sequence[Need] = ()
    warnings: list[str] = field(default_factory=list)
    #: By variable, with the need for which it was last read.
    meanings: dict[str, tuple[Need, Meanings]] = field(default_factory=dict)
    #: By variable, the unit that a column beside it gives.
    units: dict[str, set[str]] = field(default_factory=dict)
    #: The rows of its last reading that each warning is about; see `Batch.count`.
    counted: Counter[str] = field(default_factory=Counter)
    #: Set once it has been read to its end.
    screen: Screen | None = None
    keys: Keys | None = None
    ids: Keys | None = None

    def count(self, text: str, rows: int) -> None:
        self.counted[text] += rows


def remarks(versions: Iterable[Version]) -> list[str]:
    """The warnings about these parts that need no further reading."""
    versions = list(versions)
    counted = sum((each.counted for each in versions), Counter[str]())
    return [
        *dict.fromkeys(warning for each in versions for warning in each.warnings),
        *differing_units([each.units for each in versions]),
        *(f"{n:,} {'row was' if n == 1 else 'rows were'} {text}" for text, n in counted.items()),
    ]


class Remembered:
    def __init__(self) -> None:
        self.versions: dict[str, Version] = {}
        #: Warnings that arose after the reading, from a plan's use of its frozen rows.
        self.later: list[str] = []
        self._listed: Mapping[str, str] = {}
        #: The stamps of the parts that were last searched for repeats, and what was found.
        self._searched: tuple[dict[str, str], list[str]] = {}, []
        self._next_search = 0.0
        self._logged: set[str] = set()

    def note_listing(self, parts: Mapping[str, str]) -> None:
        self._listed = parts
        self.versions = {p: v for p, v in self.versions.items() if parts.get(p) == v.stamp}

    def version(self, part: str, stamp: str, title: str) -> Version:
        known = self.versions.get(part)
        if known is None or (known.stamp, known.title) != (stamp, title):
            known = self.versions[part] = Version(stamp, title)
        return known

    def note_labels(self, part: str, need: Need, own: Meanings) -> list[str]:
        """Raises if another part has them on other codes, and else gives any warning."""
        self.versions[part].meanings[need.name] = need, own
        if not own.labels:
            return []
        read = (v.meanings[need.name] for v in self.versions.values() if need.name in v.meanings)
        return compare(need.name, [meanings for asked, meanings in read if asked == need])

    def labels(self) -> dict[str, Mapping[str, str]]:
        found: dict[str, Mapping[str, str]] = {}
        for version in self.versions.values():
            for name, (_, own) in version.meanings.items():
                found[name] = {**found.get(name, {}), **own.labels}
        return found

    def remarks(self) -> list[str]:
        return remarks(self.versions.values()) + self.later

    def warnings(self, search: Callable[[], list[str]]) -> list[str]:
        stamps = {part: version.stamp for part, version in self.versions.items()}
        if stamps != self._searched[0]:
            self._searched = stamps, search()
        return self.remarks() + self._searched[1]

    def log_new_warnings(self, search: Callable[[], list[str]]) -> None:
        """The search for repeats waits for the last part, and for 20 times as long as it took."""
        start = time.monotonic()
        read = {part: each.stamp for part, each in self.versions.items() if each.screen}
        if read.items() >= self._listed.items() and start >= self._next_search:
            self.warnings(search)
            took = time.monotonic() - start
            self._next_search = start + 20 * took if took > 0.2 else 0
        current = self.remarks() + self._searched[1]
        for warning in current:
            if warning not in self._logged:
                log.warning("%s", warning)
        self._logged = set(current)
