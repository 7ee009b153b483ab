"""The rows that a site has put into an EXPLORER study, and the changes that it holds back.

Rows are known by their content and id, so their order, file and format make no difference.
"""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from fedlogit.common.disclosure.cells import pooled_counts
from fedlogit.common.disclosure.rules import Pooled
from fedlogit.common.errors import DataError
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.studies.design import study_design
from fedlogit.common.studies.profile import Profile
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.calendar import SLACK_DAYS, spelled
from fedlogit.common.wire.ring import WIDE, Element
from fedlogit.worker.disclosure.format2.release_history import Ints
from fedlogit.worker.explorer.change import Change
from fedlogit.worker.explorer.segment import Segment, matched
from fedlogit.worker.reading.tables.source import Keys, Source
from fedlogit.worker.sums.blocks import in_parallel, spans
from fedlogit.worker.sums.profile import local_profile
from fedlogit.worker.sums.rows import Places, Rows, join, load_guarded_rows, no_rows

# Segments under this size are merged, so that rows added one by one do not each keep their own.
_SMALL = 2048
_NO_KEYS: Keys = np.empty(0, np.uint64)


@dataclass(frozen=True)
class _Part:
    stamp: str
    keys: Keys
    dropped: int
    missing: dict[str, int]
    #: In a guarded study: the source's own keys of all its rows, and which of those are used.
    source_keys: Keys = field(default_factory=_NO_KEYS.copy)
    places: Places | slice = field(default_factory=lambda: slice(0))


def _all_keys(segments: list[Segment]) -> Keys:
    return np.concatenate([_NO_KEYS, *(segment.keys for segment in segments)])


def _marks(segments: list[Segment], keys: Keys) -> list[NDArray[np.bool_]]:
    ends = np.cumsum([segment.rows.n for segment in segments])
    return np.split(matched(_all_keys(segments), keys), ends[:-1])


def _without(segments: list[Segment], keys: Keys) -> list[Segment]:
    if not len(keys) or not segments:
        return segments
    pairs = zip(segments, _marks(segments, keys), strict=True)
    return [s.take(~gone) if gone.any() else s for s, gone in pairs if not gone.all()]


def _merged(segments: list[Segment]) -> Segment:
    ids = [segment.ids for segment in segments if segment.ids is not None]
    return Segment(
        join([segment.rows for segment in segments]),
        _all_keys(segments),
        np.concatenate([segment.tau for segment in segments]),
        np.concatenate([segment.nu for segment in segments]),
        np.concatenate([segment.origins for segment in segments]),
        np.concatenate(ids) if ids else None,
    )


def _note_origins(change: Change) -> None:
    """A corrected row keeps its patient's origin."""
    latest = max((int(s.origins.max()) for s in (*change.staying, *change.leaving)), default=0)
    known = {
        patient: origin
        for segment in change.leaving
        if segment.ids is not None
        for patient, origin in zip(segment.ids.tolist(), segment.origins.tolist(), strict=True)
    }
    for segment in change.arriving:
        segment.origins[:] = latest + 1
        if known and segment.ids is not None:
            segment.origins[:] = [known.get(each, latest + 1) for each in segment.ids.tolist()]


class Ledger:
    def __init__(self, turn: Turn, run: str, study: Study, *, guarded: bool = False) -> None:
        self._key = key = f"run/{run}/ledger"
        self._study = study
        header = turn.get(f"{key}/header") or {
            "segments": [],
            "dropped": 0,
            "missing": {},
            "next": 0,
        }
        #: Its rows then keep their variables, for counting sets of them.
        self.guarded: bool = header.get("guarded", guarded)
        self.dropped: int = header["dropped"]
        self.missing: dict[str, int] = header["missing"]
        self._next: int = header["next"]
        self._stored: list[str] = header["segments"]
        self.segments: list[Segment] = []
        for name in self._stored:
            ids = turn.get(f"{key}/{name}/ids")
            rows = Rows(**turn.get(f"{key}/{name}/rows"))
            segment = Segment.of(rows, None if ids is None else ids.view(np.uint64))
            segment.tau, segment.nu = turn.get(f"{key}/{name}/factors")
            if (origins := turn.get(f"{key}/{name}/origins")) is not None:
                segment.origins = origins
            segment.stored_as, segment.factors_stored = name, True
            self.segments.append(segment)
        # Until the first scan, all that we know of the source is what was taken from it.
        self._parts: dict[str | None, _Part] = {None: _Part("", _all_keys(self.segments), 0, {})}
        self._arriving: list[Segment] = []
        self._leaving = _NO_KEYS
        #: How the source differs from the rows in the model, if it does.
        self.change: Change | None = None

    @property
    def n(self) -> int:
        return sum(segment.rows.n for segment in self.segments)

    def scan(self, source: Source, stamps: dict[str, str], today: int | None = None) -> None:
        """Read the parts that have changed. If that fails, nothing has changed here."""
        parts: dict[str | None, _Part] = {}
        arriving = list(self._arriving)
        for name, stamp in stamps.items():
            if name in self._parts and self._parts[name].stamp == stamp:
                parts[name] = self._parts[name]
                continue
            parts[name], read = self._read(source, name, stamp)
            if today is not None:
                self._check_dates(name, read, today)
            arriving += read
        old = [part.keys for name, part in self._parts.items() if parts.get(name) is not part]
        leaving = np.concatenate([self._leaving, *old])
        self._leaving = leaving[~matched(leaving, _all_keys(arriving))]
        self._arriving, self._parts = _without(arriving, leaving), parts
        gone, staying = [], self.segments
        if len(self._leaving):
            pairs = zip(staying, _marks(staying, self._leaving), strict=True)
            gone = [segment.take(mark) for segment, mark in pairs if mark.any()]
            staying = _without(staying, self._leaving)
        self.change = Change(self._arriving, gone, staying) if self._arriving or gone else None

    def _check_dates(self, part: str, read: list[Segment], today: int) -> None:
        dates = (each.rows.dates for each in read if each.rows.dates is not None)
        latest, column = max((float(each.max()) for each in dates), default=today), self._study.date
        if latest > today + SLACK_DAYS:
            raise DataError(
                f"{part}: `{column}` has the date {spelled(latest)}, which is in the future: today "
                f"is {spelled(today)}. Correct it, or look at the order of day and month (`dates` "
                "in the data settings).",
                kind="a date in the future",
                column=column,
            )

    def _read(self, source: Source, name: str, stamp: str) -> tuple[_Part, list[Segment]]:
        rows, places = load_guarded_rows(source, self._study, [name])
        if not self.guarded:
            rows.variables.clear()
        ids = source.ids(name)
        read = [
            Segment.of(rows.take(at), None if ids is None else ids[places[at]])
            for at in (spans(rows.x) if rows.n else ())
        ]
        part = _Part(stamp, _all_keys(read), rows.dropped, rows.missing)
        if self.guarded:
            part = replace(part, source_keys=source.keys(name), places=places)
        return part, read

    def source_keys(self) -> Keys:
        """Of all the source's rows at the last scan, used or not."""
        return np.concatenate([_NO_KEYS, *(part.source_keys for part in self._parts.values())])

    def for_rows(self, values: Ints, segments: list[Segment]) -> Ints:
        """From a value for each of `source_keys`, those of the rows that the scan found usable."""
        parts = self._parts.values()
        pieces = np.split(values, np.cumsum([len(part.source_keys) for part in parts])[:-1])
        used = np.concatenate([v[part.places] for v, part in zip(pieces, parts, strict=True)])
        order = np.concatenate([part.keys for part in parts]).argsort(stable=True)
        found = np.empty_like(used)
        found[_all_keys(segments).argsort(stable=True)] = used[order]
        return found

    def postpone(self, marks: NDArray[np.bool_]) -> None:
        """Make these of its rows a change that is yet to come."""
        ends = np.cumsum([segment.rows.n for segment in self.segments])
        pairs = list(zip(self.segments, np.split(marks, ends[:-1]), strict=True))
        self._arriving = [segment.take(mark) for segment, mark in pairs if mark.any()]
        self.segments = [s.take(~mark) if mark.any() else s for s, mark in pairs if not mark.all()]
        self.change = Change(self._arriving, [], self.segments) if self._arriving else None

    def apply_changes(self, *, apart: bool) -> list[Segment]:
        """Returns the segments that hold the new rows, whose factors are still flat.

        `apart` notes that the coordinator will know this change's own total.
        """
        change = self.change or Change([], [], self.segments)
        kept, new = change.staying, change.arriving
        if apart:
            _note_origins(change)
        small = [segment for segment in kept + new if segment.rows.n < _SMALL]
        small = [s for s in small if (s.ids is None) == (small[-1].ids is None)]
        if new and len(small) > 1:
            kept = [segment for segment in kept if segment not in small]
            new = [*(segment for segment in new if segment not in small), _merged(small)]
        self.segments, self._arriving, self._leaving = kept + new, [], _NO_KEYS
        self.change = None
        missing: Counter[str] = Counter()
        for part in self._parts.values():
            missing.update(part.missing)
        self.dropped, self.missing = sum(p.dropped for p in self._parts.values()), dict(missing)
        return new

    def rows(self) -> Rows:
        return join(
            [*(segment.rows.take(slice(None)) for segment in self.segments), self._losses()]
        )

    def _losses(self) -> Rows:
        return replace(
            no_rows(self._study, guarded=self.guarded), dropped=self.dropped, missing=self.missing
        )

    def profile(self) -> Element:
        def of(rows: Rows) -> Element:
            return WIDE.encode_exact(local_profile(rows, self._study, guarded=self.guarded))

        def cached(segment: Segment) -> Element:
            if segment.profile is None:
                segment.profile = of(segment.rows.take(slice(None)))
            return segment.profile

        return sum(in_parallel(cached, self.segments), of(self._losses()))

    def pooled(self) -> Pooled:
        profile = Profile.from_totals(WIDE.decode_exact(self.profile()), self._study)
        return pooled_counts(profile, self._study, study_design(self._study))

    def save(self, turn: Turn) -> None:
        """Writes only what has changed."""
        names = []
        for segment in self.segments:
            if segment.stored_as is None:
                segment.stored_as, self._next = str(self._next), self._next + 1
                key = f"{self._key}/{segment.stored_as}"
                turn.put(f"{key}/rows", segment.rows.stored())
                if segment.ids is not None:
                    turn.put(f"{key}/ids", segment.ids.view(np.int64))
                if segment.origins.any():
                    turn.put(f"{key}/origins", segment.origins)
            if not segment.factors_stored:
                turn.put(f"{self._key}/{segment.stored_as}/factors", [segment.tau, segment.nu])
                segment.factors_stored = True
            names.append(segment.stored_as)
        for name in set(self._stored) - set(names):
            turn.clear(f"{self._key}/{name}/")
        self._stored = names
        header = {"segments": names, "dropped": self.dropped, "missing": self.missing}
        turn.put(f"{self._key}/header", header | {"next": self._next, "guarded": self.guarded})
