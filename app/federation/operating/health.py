"""Whether a party can work. It says so itself every few seconds, in a file of its home."""

import time
from contextlib import suppress

from fedlogit.common.base.schema import Record
from fedlogit.common.base.typed_files import load_json
from fedlogit.common.errors import InputError, StoreError
from fedlogit.common.runtime.logic import SILENCE_SECONDS
from fedlogit.federation import files, stores
from fedlogit.federation.home import Home

_FILE = "alive.json"


class Heartbeat(Record):
    time: float
    #: What keeps it from working.
    problem: str = ""


def beat(home: Home, problem: str) -> None:
    with suppress(OSError):  # as on a full disk, and `health` then fails as it should
        text = Heartbeat(time=time.time(), problem=problem).model_dump_json()
        files.write(home.path / _FILE, text, synced=False)


def last_beat(home: Home) -> Heartbeat | None:
    with suppress(InputError):
        return load_json(home.path / _FILE, Heartbeat)
    with suppress(OSError):
        return Heartbeat(time=home.connected_path.stat().st_mtime)
    return None


def problem(home: Home) -> str | None:
    """It follows the party's name in a sentence."""
    if not home.is_running():
        return "is not running"
    if last := last_beat(home):
        if (silence := abs(time.time() - last.time)) > SILENCE_SECONDS:
            return (
                f"has shown no sign of life for {silence:.0f} s: it is frozen, or its disk is full"
            )
        if last.problem:
            return last.problem
    return None if home.connected_path.exists() else "cannot reach the broker"


def store_problem(home: Home) -> str:
    """A running party would go on with a deleted file, and lose it all when it stops."""
    try:
        stores.exists(home)
    except (StoreError, OSError) as error:
        return f"has lost its store: {error}"
    return ""
