"""A party's state, inbox, outbox and audit log, in one SQLite file."""

import json
import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from fedlogit.common.base.platforms import sqlite_uri
from fedlogit.common.errors import FedlogitError, StoreError
from fedlogit.common.runtime import audit
from fedlogit.common.runtime.logic import Command, Turn
from fedlogit.common.transport.base import Parcel
from fedlogit.common.wire.envelope import Opened
from fedlogit.common.wire.packing import pack, unpack

SCHEMA_VERSION = 1

#: Before 3.51.3, SQLite can lose a transaction if one connection commits while another starts a
#: checkpoint (the "WAL-reset bug"). Commands write to the store of a running party, so there we
#: make the checkpoints ourselves, and only while nobody can commit.
_CHECKPOINTS_CAN_RACE = sqlite3.sqlite_version_info < (3, 51, 3)
_LOG_BYTES = 2**22
#: The file is rewritten once this much of it is free, if that is most of it.
_WASTED_BYTES = 2**25

#: The sender of a Command in the inbox. No party has an empty name.
OPERATOR = ""

# The numbers seen from each sender are kept as ranges, so that one which comes late still fits its
# gap. A sender leaves a gap at each start, and version 0.1.0 at each message. Past this many, the
# oldest gap is closed.
_RANGES = 10_000
_RANGES_SCHEMA = (
    "CREATE TABLE seen_ranges (sender TEXT, low INTEGER, high INTEGER, PRIMARY KEY (sender, high))"
    " WITHOUT ROWID",
    # Version 0.1.0 kept a sender's last 500 numbers in `seen`, and refused any below them.
    "INSERT INTO seen_ranges SELECT sender, number, number FROM seen",
    "UPDATE seen_ranges SET low = 0 WHERE (sender, high) IN "
    "(SELECT sender, min(number) FROM seen GROUP BY sender HAVING count(*) >= 500)",
)

_SCHEMA = (
    "CREATE TABLE state (key TEXT PRIMARY KEY, value BLOB NOT NULL)",
    "CREATE TABLE inbox (id INTEGER PRIMARY KEY, sender TEXT, run TEXT, payload BLOB)",
    "CREATE TABLE outbox (number INTEGER PRIMARY KEY, recipient TEXT, envelope BLOB)",
    "CREATE TABLE seen (sender TEXT, number INTEGER, PRIMARY KEY (sender, number)) WITHOUT ROWID",
    "CREATE TABLE audit (id INTEGER PRIMARY KEY, entry TEXT NOT NULL, hash TEXT NOT NULL)",
    *(
        f"CREATE TRIGGER audit_no_{verb} BEFORE {verb} ON audit "
        "BEGIN SELECT RAISE(ABORT, 'the audit log is append-only'); END"
        for verb in ("update", "delete")
    ),
    f"PRAGMA user_version = {SCHEMA_VERSION}",
)


class DamagedStoreError(StoreError):
    def __init__(self, fault: str) -> None:
        super().__init__(
            f"{fault}. Put a backup in its place with `fedlogit restore BACKUP HOME`, or start "
            "without the past studies and audit log with `fedlogit reset HOME`"
        )


class Store:
    """For one thread at a time. Other processes may read it and queue commands meanwhile."""

    def __init__(self, path: Path | None = None, *, writable: bool = True) -> None:
        """Without a path nothing outlives the process. Only a writable one is created."""
        self.durable = path is not None
        #: Messages were accepted since the last wait for the disk, so none may be acknowledged.
        self.unsynced = False
        self._path = path
        self._waits_for_disk: bool | None = None
        self._where = str(path or ":memory:")
        target = ":memory:"
        if path:
            if writable and not path.exists():
                os.close(os.open(path, os.O_CREAT | os.O_WRONLY, 0o600))
            # With mode=ro, SQLite would leave its two side files behind.
            frozen = not (writable or os.access(path.parent, os.W_OK) or _log_of(path).exists())
            target = f"{sqlite_uri(path.resolve())}?{'immutable=1' if frozen else 'mode=rw'}"
        try:
            self._db = sqlite3.connect(
                target, timeout=120, isolation_level=None, check_same_thread=False, uri=True
            )
        except sqlite3.Error as error:
            raise self._unusable(error) from error
        try:
            self._prepare(writable or not path)
        except BaseException:
            self.close()
            raise

    def _prepare(self, writable: bool) -> None:
        self._rows(f"PRAGMA query_only = {int(not writable)}")
        # On macOS, fsync leaves the data in the drive's cache.
        self._rows("PRAGMA fullfsync = ON")
        self._rows("PRAGMA checkpoint_fullfsync = ON")
        if _CHECKPOINTS_CAN_RACE:
            self._rows("PRAGMA wal_autocheckpoint = 0")
        if writable:
            self._rows("PRAGMA journal_mode = WAL")
        if self._version() == 0 and writable:
            self._create(_SCHEMA, "state")
        if self._version() == 0:
            raise DamagedStoreError(f"{self._where} is empty")
        if self._version() != SCHEMA_VERSION:
            raise FedlogitError(f"{self._where} was written by a newer fedlogit; upgrade this one")
        if writable:
            self._create(_RANGES_SCHEMA, "seen_ranges")
        self._rows(f"PRAGMA journal_size_limit = {_LOG_BYTES}")
        self._rows("PRAGMA temp_store = MEMORY")  # rows must not reach a temporary folder
        # A site's store holds rows for as long as a study runs, and no longer.
        self._rows(f"PRAGMA secure_delete = {int(self.durable)}")

    def _create(self, statements: Sequence[str], table: str) -> None:
        if not self._has(table):
            with self.transaction():
                for statement in () if self._has(table) else statements:
                    self._rows(statement)

    def _has(self, table: str) -> bool:
        return bool(self._rows("SELECT 1 FROM sqlite_master WHERE name = ?", table))

    def close(self) -> None:
        self._db.close()

    def get(self, key: str) -> Any:
        rows = self._rows("SELECT value FROM state WHERE key = ?", key)
        return unpack(rows[0][0]) if rows else None

    def keys(self, prefix: str) -> list[str]:
        query = "SELECT key FROM state WHERE key >= ? AND key < ? ORDER BY key"
        return [key for (key,) in self._rows(query, prefix, prefix + "\U0010ffff")]

    def accept(self, messages: Sequence[Opened]) -> list[Opened]:
        """Put messages in the inbox, and return those that were there before.

        It leaves the wait for the disk to the turn that answers them, or else to `sync`.
        """
        repeats = []
        self.unsynced = True  # even for repeats, which a killed process may have left unsynced
        with self.transaction(synced=False):
            for message in messages:
                if self._first_sight(message.sender, message.number):
                    self._queue(message.sender, message.run, message.payload)
                else:
                    repeats.append(message)
        return repeats

    def sync(self) -> None:
        """Wait until the disk has all that was committed."""
        if self.unsynced:
            self._write_through()
            self.unsynced = False

    def sync_from_afar(self) -> None:
        """The same for another thread, which must keep the store's own from `accept` meanwhile."""
        if self.unsynced and self._path:
            with closing(Store(self._path)) as other:
                other._write_through()
        self.unsynced = False

    def _write_through(self) -> None:
        with self.transaction():  # SQLite waits for the disk only if something was written
            self._rows(f"PRAGMA user_version = {SCHEMA_VERSION}")

    def highest_seen(self, sender: str) -> list[int]:
        """Where its last few unbroken runs of numbers end."""
        query = "SELECT high FROM seen_ranges WHERE sender = ? ORDER BY high DESC LIMIT 8"
        return [number for (number,) in self._rows(query, sender)]

    def queue_command(self, command: Command) -> None:
        self._queue(OPERATOR, "", pack(command))

    def queued_commands(self) -> list[Command]:
        rows = self._rows("SELECT payload FROM inbox WHERE sender = ? ORDER BY id", OPERATOR)
        return [Command.model_validate(unpack(payload)) for (payload,) in rows]

    def next_in_inbox(self) -> tuple[int, str, str, bytes] | None:
        rows = self._rows("SELECT id, sender, run, payload FROM inbox ORDER BY id LIMIT 1")
        return rows[0] if rows else None

    def inbox_depth(self) -> int:
        return int(self._rows("SELECT count(*) FROM inbox")[0][0])

    def commit(
        self, turn: Turn, parcels: dict[int, Parcel], handled: int | None, *, synced: bool = False
    ) -> None:
        with self.transaction(synced=synced or bool(parcels)):
            if handled is not None:
                self._rows("DELETE FROM inbox WHERE id = ?", handled)
            for key, value in turn.changes.items():
                self._put(key, value)
            for number, parcel in parcels.items():
                self._rows(
                    "INSERT INTO outbox VALUES (?, ?, ?)", number, parcel.recipient, parcel.body
                )
            for details in turn.audited:
                entry = json.dumps({"time": audit.timestamp(turn.now), **details})
                head = audit.link(self.get("audit_head") or audit.START, entry)
                self._rows("INSERT INTO audit (entry, hash) VALUES (?, ?)", entry, head)
                self._put("audit_head", head)
        if parcels:
            self.unsynced = False
        shrunk = self.durable and any(v is None for v in turn.changes.values()) and self._shrink()
        # The write-ahead log still has the pages as they were. This kind of checkpoint takes the
        # write lock itself.
        if turn.erased or shrunk:
            self._rows("PRAGMA wal_checkpoint(TRUNCATE)")

    def _shrink(self) -> bool:
        """Give the room of closed studies back to the disk."""
        free, pages, size = (
            self._rows(f"PRAGMA {name}")[0][0]
            for name in ("freelist_count", "page_count", "page_size")
        )
        if free * size < _WASTED_BYTES or 2 * free < pages:
            return False
        with suppress(StoreError):  # as on a full disk, and the file is then as it was
            self._rows("VACUUM")
        return True

    def _checkpoint_alone(self) -> None:
        if not (self._path and _CHECKPOINTS_CAN_RACE):
            return
        with suppress(OSError, StoreError):  # the next commit tries again
            if _log_of(self._path).stat().st_size > _LOG_BYTES:
                with closing(Store(self._path)) as other:
                    other._rows("BEGIN IMMEDIATE")
                    self._rows("PRAGMA wal_checkpoint(PASSIVE)")

    def outbox(self) -> list[int]:
        return [number for (number,) in self._rows("SELECT number FROM outbox ORDER BY number")]

    def parcel(self, number: int) -> Parcel:
        query = "SELECT recipient, envelope FROM outbox WHERE number = ?"
        return Parcel(*self._rows(query, number)[0])

    def confirm(self, numbers: Sequence[int]) -> None:
        with self.transaction(synced=False):
            for number in numbers:
                self._rows("DELETE FROM outbox WHERE number = ?", number)

    def audit_log(self) -> list[dict[str, Any]]:
        """Raises if the chain is broken."""
        with self.snapshot():
            rows = self._rows("SELECT entry, hash FROM audit ORDER BY id")
            return audit.verified(rows, self.get("audit_head") or audit.START)

    def check(self) -> None:
        """Reads the whole file."""
        if self._rows("PRAGMA quick_check(1)") != [("ok",)]:
            raise DamagedStoreError(f"{self._where} is damaged")

    def copy(self, without: tuple[str, ...]) -> "Store":
        """One moment's state, in memory, without these keys or any message on its way."""
        copy = Store()
        with self.snapshot(), copy.transaction():
            for key in self.keys(""):
                if not key.startswith(without):
                    copy._put(key, self.get(key))
            for table in filter(self._has, ("audit", "seen", "seen_ranges")):
                for row in self._rows(f"SELECT * FROM {table}"):
                    copy._rows(f"INSERT INTO {table} VALUES ({', '.join('?' * len(row))})", *row)
            for statement in () if self._has("seen_ranges") else _RANGES_SCHEMA[1:]:
                copy._rows(statement)
        return copy

    def dump(self) -> bytes:
        return self._db.serialize()

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        """Reads within see one moment, whatever the running party commits."""
        self._rows("BEGIN")
        try:
            yield
        finally:
            self._db.rollback()

    @contextmanager
    def transaction(self, *, synced: bool = True) -> Iterator[None]:
        """Wait for the disk only where another party will hear of it, which syncs all before.

        A power cut may undo the transactions since, and they are then simply done again.
        """
        if synced != self._waits_for_disk:
            self._rows(f"PRAGMA synchronous = {'FULL' if synced else 'NORMAL'}")
            self._waits_for_disk = synced
        self._rows("BEGIN IMMEDIATE")
        try:
            yield
            self._rows("COMMIT")
        finally:
            self._db.rollback()
        self._checkpoint_alone()

    def _first_sight(self, sender: str, number: int) -> bool:
        ours = "FROM seen_ranges WHERE sender = ?"
        query = f"SELECT low, high {ours} AND high >= ? ORDER BY high LIMIT 2"
        near = self._rows(query, sender, number - 1)
        if any(low <= number <= high for low, high in near):
            return False
        touching = [(low, high) for low, high in near if low <= number + 1]
        self._join(sender, [(number, number), *touching])
        if not touching and self._rows(f"SELECT count(*) {ours}", sender)[0][0] > _RANGES:
            self._join(sender, self._rows(f"SELECT low, high {ours} ORDER BY high LIMIT 2", sender))
        return True

    def _join(self, sender: str, ranges: Sequence[tuple[int, int]]) -> None:
        ends = sender, min(ranges)[0], max(ranges)[1]
        self._rows("DELETE FROM seen_ranges WHERE sender = ? AND high BETWEEN ? AND ?", *ends)
        self._rows("INSERT INTO seen_ranges VALUES (?, ?, ?)", *ends)

    def _queue(self, sender: str, run: str, payload: bytes) -> None:
        self._rows("INSERT INTO inbox VALUES (NULL, ?, ?, ?)", sender, run, payload)

    def _put(self, key: str, value: object) -> None:
        if value is None:
            self._rows("DELETE FROM state WHERE key = ?", key)
        else:
            self._rows("INSERT OR REPLACE INTO state VALUES (?, ?)", key, pack(value))

    def _version(self) -> int:
        return int(self._rows("PRAGMA user_version")[0][0])

    def _rows(self, query: str, *values: object) -> list[Any]:
        try:
            return self._db.execute(query, values).fetchall()
        except sqlite3.Error as error:
            raise self._unusable(error) from error

    def _unusable(self, error: sqlite3.Error) -> StoreError:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            return DamagedStoreError(f"{self._where} is damaged ({error})")
        return StoreError(f"cannot use {self._where}: {error}")


def _log_of(path: Path) -> Path:
    return path.with_name(f"{path.name}-wal")
