"""Tells the coordinator what this site can do, once it is known to understand."""

from fedlogit.common.base.version import VERSION
from fedlogit.common.runtime.logic import State, Turn
from fedlogit.common.studies.features import offered
from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.common.wire.messages import About

_KEY = f"about/{COORDINATOR}"


def coordinator_about(state: State) -> About | None:
    """None until it has answered a Hello."""
    stored = state.get(_KEY)
    return About.model_validate(stored) if stored else None


def note_coordinator(turn: Turn, about: About) -> None:
    turn.put(_KEY, about)


def hears_about(state: State) -> bool:
    """Version 0.1.0 would log an About as a faulty message."""
    known = coordinator_about(state)
    return bool(known and known.number)


def introduce(turn: Turn, requires: tuple[str, ...], offer: dict[str, tuple[str, ...]]) -> None:
    if hears_about(turn):
        number = turn.next_number("about")
        about = About(
            number=number, version=VERSION, features=offered(), requires=requires, offer=offer
        )
        turn.send(COORDINATOR, about)
