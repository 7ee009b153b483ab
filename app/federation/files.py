"""Writing and locking the files of a home."""

import os
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from fedlogit.common.base.schema import Record
from fedlogit.common.errors import AlreadyRunningError, InputError, StoreError


def write(path: Path, text: str, *, secret: bool = False) -> None:
    """All or nothing, even on power loss, as a running party may be reading the file."""
    descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        with open(descriptor, "wb") as file:
            file.write(text.encode())
            file.flush()
            os.fsync(descriptor)
        os.chmod(draft, 0o600 if secret else 0o644)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)


def save(path: Path, record: Record, *, secret: bool = False) -> None:
    write(path, record.model_dump_json(indent=2) + "\n", secret=secret)


def read(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8-sig")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeError:
        raise InputError(f"cannot read {path}: it is not UTF-8 text") from None


@contextmanager
def locked(path: Path, busy: str, seconds: float) -> Iterator[None]:
    """An OS file lock, which ends with its process. SQLite takes one on every platform."""
    try:
        connection = sqlite3.connect(path, timeout=seconds, check_same_thread=False)
    except sqlite3.Error as error:
        raise StoreError(f"cannot lock {path}: {error}") from None
    with closing(connection):
        try:
            connection.execute("PRAGMA journal_mode = OFF")
            connection.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise AlreadyRunningError(busy) from None
            raise StoreError(f"cannot lock {path}: {error}") from None
        yield
