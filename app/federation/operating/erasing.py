"""Erasing a site's frozen rows, for a patient who has withdrawn."""

import time

from fedlogit.common.base.spelling import hint, printable
from fedlogit.common.errors import AlreadyRunningError, InputError
from fedlogit.common.runtime.logic import Command, Turn
from fedlogit.federation.home import Home
from fedlogit.federation.operating.studies import store_of
from fedlogit.worker.plans.plans import erase_for
from fedlogit.worker.plans.records import site_plans


def erase(home: Home, name: str | None, *, by: str) -> list[str]:
    """Of one plan, or of all. Returns the names of those that had frozen rows.

    A running worker holds a copy in memory, so it does this itself. Otherwise it is done at once,
    since the next visit may be days away.
    """
    with store_of(home) as store:
        plans = site_plans(store)
        if name and name not in (names := [each.name for each in plans]):
            raise InputError(f"this site has no plan named {printable(name)}{hint(name, names)}")
        chosen = [each for each in plans if name in (None, each.name) and not each.ended]
        try:
            with home.lock():
                held = [each for each in site_plans(store) if each.run in {c.run for c in chosen}]
                found = [each.name for each in held if each.has_frozen_rows]
                turn = Turn(store, time.time())
                for each in held:
                    erase_for(turn, each, by)
                store.commit(turn, {}, None, synced=True)
                return found
        except AlreadyRunningError:
            for each in chosen:  # the worker may be freezing its rows at this moment
                detail = {"run": each.run, "by": by}
                store.queue_command(Command(action="erase", study=each.name, detail=detail))
            return [each.name for each in chosen if each.has_frozen_rows]
