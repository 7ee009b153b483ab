"""A party's state, inbox, outbox and audit log, in one SQLite file."""

import json
import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fedlogit.common.errors import FedlogitError, StoreError
from fedlogit.common.runtime import audit
from fedlogit.common.runtime.logic import Command, Turn
from fedlogit.common.transport.base import Parcel
from fedlogit.common.wire.envelope import Opened
from fedlogit.common.wire.packing import pack, unpack

SCHEMA_VERSION = 1

#: The sender of a Command in the inbox. No party has an empty name.
OPERATOR = ""

# Numbers remembered for each sender. Anything older counts as a replay, and costs nothing if it
# was not one, since a Hello has whatever is outstanding sent again.
_WINDOW = 500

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


class Store:
    """For one thread at a time. Other processes may read it and queue commands meanwhile."""

    def __init__(self, path: Path | None = None) -> None:
        """Without a path nothing outlives the process."""
        self.durable = path is not None
        self._where = str(path or ":memory:")
        if path and not path.exists():
            os.close(os.open(path, os.O_CREAT | os.O_WRONLY, 0o600))
        try:
            self._db = sqlite3.connect(
                self._where, timeout=120, isolation_level=None, check_same_thread=False
            )
        except sqlite3.Error as error:
            raise self._unusable(error) from error
        if self._version() == 0:
            self._rows("PRAGMA journal_mode = WAL")
            with self.transaction():
                for statement in _SCHEMA if self._version() == 0 else ():
                    self._rows(statement)
        if self._version() != SCHEMA_VERSION:
            raise FedlogitError(f"{path} was written by a newer fedlogit; upgrade this one")
        self._rows(f"PRAGMA journal_size_limit = {2**24}")
        # A site's store holds rows for as long as a study runs, and no longer.
        self._rows(f"PRAGMA secure_delete = {int(self.durable)}")

    def close(self) -> None:
        self._db.close()

    def get(self, key: str) -> Any:
        rows = self._rows("SELECT value FROM state WHERE key = ?", key)
        return unpack(rows[0][0]) if rows else None

    def keys(self, prefix: str) -> list[str]:
        query = "SELECT key FROM state WHERE key >= ? AND key < ? ORDER BY key"
        return [key for (key,) in self._rows(query, prefix, prefix + "\U0010ffff")]

    def accept(self, messages: Sequence[Opened]) -> list[Opened]:
        """Put messages in the inbox, and return those that were there before."""
        repeats = []
        with self.transaction():
            for message in messages:
                if self._first_sight(message.sender, message.number):
                    self._queue(message.sender, message.run, message.payload)
                else:
                    repeats.append(message)
        return repeats

    def queue_command(self, command: Command) -> None:
        self._queue(OPERATOR, "", pack(command))

    def queued_commands(self) -> list[Command]:
        rows = self._rows("SELECT payload FROM inbox WHERE sender = ? ORDER BY id", OPERATOR)
        return [Command.model_validate(unpack(payload)) for (payload,) in rows]

    def next_in_inbox(self) -> tuple[int, str, str, bytes] | None:
        rows = self._rows("SELECT id, sender, run, payload FROM inbox ORDER BY id LIMIT 1")
        return rows[0] if rows else None

    def commit(self, turn: Turn, parcels: dict[int, Parcel], handled: int | None) -> None:
        with self.transaction(synced=bool(parcels)):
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
        if turn.erased:  # the write-ahead log still has the pages as they were
            self._rows("PRAGMA wal_checkpoint(TRUNCATE)")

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
        self._rows(f"PRAGMA synchronous = {'FULL' if synced else 'NORMAL'}")
        self._rows("BEGIN IMMEDIATE")
        try:
            yield
            self._rows("COMMIT")
        finally:
            self._db.rollback()

    def _first_sight(self, sender: str, number: int) -> bool:
        query = "SELECT number FROM seen WHERE sender = ? ORDER BY number DESC LIMIT 1 OFFSET ?"
        full = self._rows(query, sender, _WINDOW - 1)
        seen = self._rows("SELECT 1 FROM seen WHERE sender = ? AND number = ?", sender, number)
        if seen or (full and number < full[0][0]):
            return False
        for (oldest,) in full:
            self._rows("DELETE FROM seen WHERE sender = ? AND number = ?", sender, oldest)
        self._rows("INSERT INTO seen VALUES (?, ?)", sender, number)
        return True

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
        return StoreError(f"cannot use {self._where}: {error}")
