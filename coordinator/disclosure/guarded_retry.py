"""Asks a guarded exchange again until its values may be opened, or a person must decide."""

from collections.abc import Sequence
from itertools import takewhile

from fedlogit.common.disclosure.guard import Concern, Guard
from fedlogit.common.disclosure.site_lists import newly_alone, singled_out
from fedlogit.common.runtime.logic import State, Turn
from fedlogit.coordinator.disclosure.earlier_studies import EarlierStudies
from fedlogit.coordinator.disclosure.pooled_counts import PooledCounts
from fedlogit.coordinator.lifecycle.records import StudyRecord

_KEY = "guarded studies"
_MAX_EARLIER = 200

HELD_BACK = (
    "Rows that reached the sites after their last study are left out, as so few could be read by "
    "comparing the two. They come in once there are more."
)


def note_guarded(turn: Turn, record: StudyRecord) -> None:
    """A live EXPLORER model notes its sites once it is known which take part."""
    if not record.study.is_online:
        note_sites(turn, record.run, record.sites)


def note_sites(turn: Turn, run: str, sites: Sequence[str]) -> None:
    known = turn.get(_KEY) or {}
    if known.get(run) != sorted(sites):
        latest = list((known | {run: sorted(sites)}).items())[-_MAX_EARLIER:]
        turn.put(_KEY, dict(latest))


def forget_sites(turn: Turn, run: str) -> None:
    """Of a run that opened no total."""
    if (known := turn.get(_KEY) or {}).pop(run, None):
        turn.put(_KEY, known)


def noted_sites(state: State, run: str) -> tuple[str, ...]:
    return tuple((state.get(_KEY) or {}).get(run, ()))


def latest_sites(state: State, other_than: str) -> list[str] | None:
    known = reversed((state.get(_KEY) or {}).items())
    return next((sites for run, sites in known if run != other_than), None)


def earlier_runs(state: State, record: StudyRecord) -> tuple[str, ...]:
    """Studies on other sites differ from this one by whole sites."""
    known = reversed((state.get(_KEY) or {}).items())
    return tuple(run for run, sites in known if run != record.run and sites == sorted(record.sites))


def site_concerns(state: State, record: StudyRecord) -> list[Concern]:
    """A site knows only the lists that it was on, and three of them may single out another."""
    before = takewhile(lambda entry: entry[0] != record.run, (state.get(_KEY) or {}).items())
    return singled_out(newly_alone([set(sites) for _, sites in before], set(record.sites)))


class GuardedRetry:
    def __init__(self, turn: Turn, record: StudyRecord) -> None:
        self._record, self._key = record, f"run/{record.run}/guard"
        if (stored := turn.get(self._key)) is None:
            first = {"concerns": site_concerns(turn, record)}
            stored = {"guard": first, "repeats": 0, "held_back": False}
        self.guard = Guard.model_validate(stored["guard"])
        #: The exchanges that only counts came of.
        self.repeats: int = stored["repeats"]
        self._tried_holding_back: bool = stored["held_back"]

    @property
    def waived(self) -> set[str]:
        """No site with a format 2 policy has answered without a person's approval of these."""
        return {concern.kind for concern in self.guard.concerns}

    def earlier(self, state: State) -> EarlierStudies:
        return EarlierStudies(state, self._record, self.guard.earlier)

    def begin(self, turn: Turn) -> None:
        """The first attempt at an exchange."""
        self._update(turn, attempt=0, cleared=(), earlier=earlier_runs(turn, self._record))

    def repeat(
        self, turn: Turn, parts: Sequence[PooledCounts], min_cell: int, opening: bool
    ) -> None:
        """`opening` is true until a total has been opened, and the rows may still change."""
        guard, self.repeats = self.guard, self.repeats + 1
        cleared = tuple(sorted(set.intersection(*(pooled.cleared for pooled in parts))))
        concerns = tuple(dict.fromkeys(c for pooled in parts for c in pooled.concerns))
        differs = opening and any(concern.kind == "difference" for concern in concerns)
        change: dict[str, object] = {"cleared": cleared, "concerns": (*guard.concerns, *concerns)}
        if differs and (guard.hold_back or not self._tried_holding_back) and guard.earlier:
            # New rows may be the whole difference. If not, a person decides on all the rows.
            self._tried_holding_back = True
            change = {"cleared": (), "hold_back": not guard.hold_back}
        self._update(turn, attempt=guard.attempt + 1, min_cell=min_cell, **change)

    def _update(self, turn: Turn, **change: object) -> None:
        self.guard = self.guard.model_copy(update=change)
        stored = {"repeats": self.repeats, "held_back": self._tried_holding_back}
        turn.put(self._key, {"guard": self.guard, **stored})
