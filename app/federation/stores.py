"""Opening a home's store, so that a lost one never passes for a new one.

The store holds a random name, and `state.id` beside it holds the same.
"""

import secrets
from contextlib import closing
from pathlib import Path

from fedlogit.common.base.platforms import replace_file
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.runtime.store import DamagedStoreError, Store
from fedlogit.federation import files
from fedlogit.federation.home import Home

_ID = "store_id"


def reading(home: Home) -> Store:
    """Leaves nothing behind, so anyone who may read the home may call it."""
    return _opened(home, writable=False) if exists(home) else Store()


def writing(home: Home) -> Store:
    if not _mark(home).exists():
        with files.locked(home.path / "roster.lock", "another command is making the store", 30):
            if not exists(home):
                with closing(Store()) as new:
                    install(home, new)
            elif not _mark(home).exists():  # version 0.1.0 made it
                with closing(_opened(home, writable=True)) as store:
                    files.write(_mark(home), _named(store))
    exists(home)
    return _opened(home, writable=True)


def exists(home: Home) -> bool:
    """False in a home that has yet to need one. Raises if it had one."""
    path = home.state_path
    if not path.exists():
        traces = _mark(home), home.lock_path, *side_files(path)
        # A first start may have made the store since the look above.
        if any(trace.exists() for trace in traces) and not path.exists():
            raise DamagedStoreError(f"{path} is missing")
        return False
    # Looked at first, as SQLite would delete the log of an empty file.
    if not path.stat().st_size:
        raise DamagedStoreError(f"{path} is empty")
    return True


def install(home: Home, store: Store) -> None:
    """Make a store that is in memory the home's."""
    name = _named(store)
    draft = home.path / ".state.draft"
    files.write(draft, store.dump(), secret=True)
    Store(draft).close()  # it takes up its write-ahead log before anyone else can open it
    replace_file(draft, home.state_path)
    files.write(_mark(home), name)


def side_files(path: Path) -> list[Path]:
    return [path.with_name(f"{path.name}-{kind}") for kind in ("wal", "shm")]


def _mark(home: Home) -> Path:
    return home.path / "state.id"


def _named(store: Store) -> str:
    turn = Turn(store, 0)
    turn.put(_ID, name := store.get(_ID) or secrets.token_hex(16))
    store.commit(turn, {}, None, synced=True)
    return str(name)


def _opened(home: Home, *, writable: bool) -> Store:
    expected = files.read(_mark(home)).strip() if _mark(home).exists() else None
    with closing(Store(home.state_path, writable=False)) as store:
        if expected and store.get(_ID) != expected:
            raise DamagedStoreError(f"{home.state_path} is not the store that this home last used")
    return Store(home.state_path, writable=writable)
