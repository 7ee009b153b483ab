"""Backups, and restores that cannot bring back what was ended since.

A backup has every open study ended already. So it holds no patient's row, and no party that is
made from it answers twice under one mask or carries on with a study that was cancelled.
"""

import io
import shutil
import tempfile
import time
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path, PurePosixPath

from fedlogit.common.base.platforms import replace_file
from fedlogit.common.base.typed_files import load_json
from fedlogit.common.errors import InputError
from fedlogit.common.runtime.logic import Turn, note_restore
from fedlogit.common.runtime.party import Party
from fedlogit.common.runtime.store import DamagedStoreError, Store
from fedlogit.common.wire.envelope import Keyring
from fedlogit.coordinator.coordinator import CoordinatorLogic
from fedlogit.coordinator.lifecycle import restores as at_coordinator
from fedlogit.federation import files, stores
from fedlogit.federation.documents import Charter
from fedlogit.federation.enrolment import admission, joining
from fedlogit.federation.home import IDENTITY, SETTINGS, Home, check_vacant
from fedlogit.worker.engine import restores as at_site

_STORE = "state.sqlite3"
# By name, as a home may also hold a site's data.
_PUBLIC = ("roster.json", "charter.json", "broker.json", "*.request.json", "*.crt")
_KEPT = (IDENTITY, "*.toml", "*.key", *_PUBLIC, "unvouched.json", "certificates/*.crt")


def backup(home: Home, path: Path) -> None:
    if path.exists():
        raise InputError(f"{path} exists; a backup is never overwritten")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: its folder does not exist")
    content = io.BytesIO()
    with closing(_ended(home)) as store, zipfile.ZipFile(content, "w") as archive:
        kept = {found for pattern in _KEPT for found in home.path.glob(pattern)}
        for found in sorted(filter(Path.is_file, kept)):
            archive.writestr(found.relative_to(home.path).as_posix(), found.read_bytes())
        archive.writestr(_STORE, store.dump(), zipfile.ZIP_DEFLATED)
    files.write(path, content.getvalue(), secret=True, adopted=False)


def restore(source: Path, path: Path, charter: Path | None) -> Home:
    """Into a home that has lost its store, whose other files are newer, or else as a new home."""
    mending = (path / SETTINGS).is_file()
    if not mending:
        check_vacant(path)
        path.parent.mkdir(parents=True, exist_ok=True)
    with (
        _unpacked(source, path if path.is_dir() else path.parent) as old,
        closing(_ended(old)) as store,
    ):
        home = Home.open(path) if mending else old
        if home.identity != old.identity:
            raise InputError(f"{source} is a backup of another party than the one in {path}")
        if mending:
            _check_lost(home)
        if charter:
            _catch_up(home, charter)
        elif not mending and old.charter_path.exists() and old.roster().sites:
            raise InputError(
                "the backup's roster may list a site that was revoked since; give --charter the "
                "newest charter.json, which is in every other party's home"
            )
        if mending:
            _replace_store(home, store, "from a backup")
        else:
            for file in old.state_path, *stores.side_files(old.state_path):
                file.unlink(missing_ok=True)
            _install(old, store, "from a backup")
            _move(old.path, path)
    return Home.open(path)


def reset(home: Home) -> None:
    _check_lost(home)
    with closing(Store()) as store:
        _replace_store(home, store, "the store was lost, and with it the log before this entry")


def _ended(home: Home) -> Store:
    with closing(stores.reading(home)) as live:
        return ended_copy(live, home.is_coordinator)


def ended_copy(live: Store, of_coordinator: bool) -> Store:
    """A copy in memory, without the open studies or any message on its way."""
    live.check()
    store = live.copy(without=("run/", "due/"))
    turn = Turn(store, time.time())
    turn.put("memory/lost", turn.now)
    (at_coordinator if of_coordinator else at_site).end_open_studies(turn)
    store.commit(turn, {}, None)
    return store


@contextmanager
def _unpacked(source: Path, parent: Path) -> Iterator[Home]:
    """From an archive, or from a plain copy of a stopped party's home."""
    with tempfile.TemporaryDirectory(dir=parent, prefix=".restoring-") as name:
        folder = Path(name) / "home"
        files.private_folder(folder)
        for member, content in _members(source):
            (folder / member).parent.mkdir(exist_ok=True)
            public = any(map(PurePosixPath(member).match, _PUBLIC))
            files.write(folder / member, content, secret=not public)
        if not all((folder / needed).exists() for needed in (SETTINGS, IDENTITY, _STORE)):
            raise InputError(f"{source} is not a backup of a party's home")
        try:
            yield Home.open(folder)
        except DamagedStoreError:
            raise InputError(f"the store in {source} is damaged; try an earlier backup") from None


def _members(source: Path) -> Iterator[tuple[str, bytes]]:
    def wanted(name: str) -> bool:
        folder = name.removesuffix(PurePosixPath(name).name)
        plain = folder in ("", "certificates/") and not set(name) & {"\\", ":"}
        return plain and any(map(PurePosixPath(name).match, (*_KEPT, _STORE, f"{_STORE}-wal")))

    try:
        if source.is_dir():
            for path in (*source.glob("*"), *source.glob("certificates/*")):
                if wanted(name := path.relative_to(source).as_posix()):
                    yield name, path.read_bytes()
            return
        with zipfile.ZipFile(source) as archive:
            for name in filter(wanted, archive.namelist()):
                yield name, archive.read(name)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError):
        raise InputError(f"{source} is damaged, or is not from `fedlogit backup`") from None
    except OSError as error:
        raise InputError(f"cannot read {source}: {error.strerror}") from None


def _catch_up(home: Home, path: Path) -> None:
    charter = load_json(path, Charter)
    if home.is_coordinator:
        admission.recall(home, charter)
    else:
        joining.follow_revocations(home, charter)


def _check_lost(home: Home) -> None:
    try:
        with closing(stores.reading(home)) as store:
            store.check()
    except DamagedStoreError:
        return
    raise InputError(
        f"the store in {home.path} is whole, and is never overwritten; "
        "to go back to a backup, restore it into a new folder"
    )


def _replace_store(home: Home, store: Store, cause: str) -> None:
    with home.lock():
        aside = f"damaged-{time.strftime('%Y%m%dT%H%M%S')}"
        # The side files go first: SQLite would play an old log into a new store.
        for path in (*stores.side_files(home.state_path), home.state_path):
            if path.exists():
                replace_file(path, path.with_name(f"{aside}.{path.name}"))
        _install(home, store, cause)


def _install(home: Home, store: Store, cause: str) -> None:
    turn = Turn(store, time.time())
    note_restore(turn, cause)
    store.commit(turn, {}, None)
    if home.is_coordinator:
        keys = Keyring(home.identity, home.roster())
        party = Party(keys, store, home.transport(), CoordinatorLogic(keys))
        party.act(lambda turn: at_coordinator.announce(turn, keys.roster.sites))
    stores.install(home, store)


def _move(draft: Path, path: Path) -> None:
    """Into the folder, which may be a mount point. It is a home once it has its settings."""
    files.private_folder(path)
    for found in sorted(draft.iterdir(), key=lambda each: each.name == SETTINGS):
        shutil.move(found, path / found.name)
    for found in path.rglob("*"):
        files.adopt(found, path)
