"""Writing and locking the files of a home."""

import os
import platform
import re
import sqlite3
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from fedlogit.common.base.platforms import replace_file
from fedlogit.common.base.schema import Record
from fedlogit.common.errors import AlreadyRunningError, InputError, StoreError

# The system's account and its administrators, in any language.
_WINDOWS_ADMINISTRATORS = "S-1-5-18", "S-1-5-32-544"


def write(
    path: Path,
    content: str | bytes,
    *,
    secret: bool = False,
    synced: bool = True,
    adopted: bool = True,
) -> None:
    """All or nothing, even on power loss, as a running party may be reading the file."""
    descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        with open(descriptor, "wb") as file:
            if secret and platform.system() == "Windows":
                _restrict(Path(draft), "F")
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            if synced:
                _flush(descriptor)
        os.chmod(draft, 0o600 if secret else 0o644)
        if adopted:
            adopt(Path(draft), path.parent)
        replace_file(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)
    if synced:
        with suppress(OSError):  # not every system can open or flush a folder
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                _flush(folder)
            finally:
                os.close(folder)


def _flush(descriptor: int) -> None:
    """On macOS, fsync leaves the data in the drive's cache."""
    if platform.system() == "Darwin":
        import fcntl

        with suppress(OSError):  # a network drive may lack it
            fcntl.fcntl(descriptor, vars(fcntl)["F_FULLFSYNC"])
            return
    os.fsync(descriptor)


def adopt(path: Path, folder: Path) -> None:
    """What root makes in another user's folder must be that user's, or the service loses it."""
    if hasattr(os, "geteuid") and os.geteuid() == 0 and (owner := folder.stat()).st_uid:
        os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)


def private_folder(path: Path) -> None:
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    path.chmod(0o700)
    if platform.system() == "Windows":
        _restrict(path, "(OI)(CI)F")


def _restrict(path: Path, rights: str) -> None:
    """Windows ignores modes. Its access list is cut to this user and the administrators."""
    tools = Path(os.environ.get("SYSTEMROOT", "C:/Windows")) / "System32"

    def run(tool: str, *arguments: object) -> bytes:
        command = [str(tools / tool), *map(str, arguments)]
        return subprocess.run(command, capture_output=True, check=True).stdout

    try:
        user = re.findall(rb"S-1-[0-9-]+", run("whoami.exe", "/user", "/fo", "csv", "/nh"))[-1]
        grants = (f"*{sid}:{rights}" for sid in (user.decode(), *_WINDOWS_ADMINISTRATORS))
        run("icacls.exe", path.absolute(), "/reset")
        run("icacls.exe", path.absolute(), "/inheritance:r", "/grant:r", *grants)
    except (OSError, subprocess.CalledProcessError, IndexError):
        raise InputError(f"cannot make {path} private; use a folder on a local NTFS disk") from None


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
        adopt(path, path.parent)
        try:
            connection.execute("PRAGMA journal_mode = OFF")
            connection.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise AlreadyRunningError(busy) from None
            raise StoreError(f"cannot lock {path}: {error}") from None
        yield
