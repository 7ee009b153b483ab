"""A file or a folder of files: which are data, and whether they are complete."""

import errno
import filecmp
import os
import signal
import stat
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from fedlogit.common.errors import DataError
from fedlogit.worker.reading.cleaning.screened import Screened
from fedlogit.worker.reading.formats.content import Content
from fedlogit.worker.reading.formats.opening import format_of, is_data, open_table
from fedlogit.worker.reading.tables.settings import DataSettings
from fedlogit.worker.reading.tables.source import NotReadyError
from fedlogit.worker.reading.tables.table import Table

#: How many quiet times to wait when the file looks unfinished, or is not there.
_TIMEOUTS = 10
_FEW_ROWS = 10


class Files:
    def __init__(self, path: Path, settings: DataSettings, watch: bool) -> None:
        self._path, self._settings, self._watch = path, settings, watch
        #: By file: its stamp, when that was last seen, and when it changed, on our own clock.
        self._seen: dict[Path, tuple[str, float, float]] = {}
        self._by_size: dict[int, list[Path]] = {}
        self._absent_since: float | None = None
        if not watch:
            self.parts()

    def _file(self, part: str) -> Path:
        return self._path / part if self._path.is_dir() else self._path

    def parts(self) -> dict[str, str]:
        try:
            files = self._listed() if self._path.is_dir() else [self._path]
            parts = {file.name: self._settled(file) for file in files}
            self._by_size = {}
            for file in files:
                self._by_size.setdefault(file.stat().st_size, []).append(file)
        except OSError as error:
            raise self.failure(error) from None
        self._absent_since = None
        self._seen = {file: seen for file, seen in self._seen.items() if file.name in parts}
        if not parts and not self._watch:
            raise DataError(f"the folder {self._path} has no data files.", kind="no data files")
        return parts

    def _listed(self) -> list[Path]:
        files = self._path.iterdir()
        return sorted(f for f in files if is_data(f.name, self._settings) and not f.is_dir())

    def failure(self, error: OSError) -> DataError | NotReadyError:
        name = error.filename or self._path
        if not isinstance(error, FileNotFoundError):
            return DataError(
                f"{name} cannot be read: {error.strerror or error}.",
                kind="a file that cannot be read",
            )
        # Exports often delete the old file before they write the new one.
        self._absent_since = self._absent_since or time.monotonic()
        absent = time.monotonic() - self._absent_since
        if self._watch and absent < _TIMEOUTS * self._settings.quiet_seconds:
            return NotReadyError(f"{name} is not there")
        return DataError(f"{name} does not exist.", kind="no data file")

    def stamp(self, part: str) -> str:
        return self._settled(self._file(part))

    def check_unchanged(self, part: str, stamp: str) -> None:
        try:
            same = _stamp(file := self._file(part), file.stat()) == stamp
        except OSError:
            same = False
        if not same:
            raise NotReadyError(f"{part} changed while it was being read")

    def _settled(self, file: Path) -> str:
        status = file.stat()
        if not stat.S_ISREG(status.st_mode):
            raise DataError(
                f"{file} is not an ordinary file. Save the data to one, as they are read more "
                "than once.",
                kind="a file that cannot be read",
            )
        stamp = _stamp(file, status)
        if not self._watch:
            return stamp
        now = time.monotonic()
        known, looked, changed = self._seen.get(file, ("", -float("inf"), now))
        if stamp != known:
            # A file server's clock may be off either way, but the change came between our looks.
            changed = min(now, max(looked, now - (time.time() - status.st_mtime)))
        self._seen[file] = stamp, now, changed
        quiet = self._settings.quiet_seconds
        if now - changed < quiet:
            raise NotReadyError(f"{file.name} changed a moment ago")
        if now - changed < _TIMEOUTS * quiet and _ends_midway(file):
            raise NotReadyError(f"{file.name} ends in the middle of a line")
        if self._settings.wait_for_close and _is_being_written(file):
            raise NotReadyError(
                f"{file.name} is open for writing (if it always is, set `wait_for_close = false` "
                "in the data settings)"
            )
        return stamp

    def open(self, part: str, wanted: Sequence[str]) -> Table:
        file = self._file(part)
        table = open_table(Content.of(file), self._settings, wanted)
        for other in self._by_size.get(file.stat().st_size, ()):
            # Two days' exports can be alike when they are empty or nearly so.
            copy = other < file and filecmp.cmp(other, file, shallow=False)
            if copy and table.names and len(table.sample(0)) >= _FEW_ROWS:
                raise DataError(
                    f"{file} is a copy of {other.name}, so its patients would count twice. Remove "
                    "one, or set `pattern` in the data settings.",
                    kind="two copies of one file",
                )
        return Screened(table, self._settings, wanted)


def _stamp(file: Path, status: os.stat_result) -> str:
    stamp = f"{status.st_ino}:{status.st_size}:{status.st_mtime_ns}:{status.st_ctime_ns}"
    # SQLite may keep new rows beside the file for a long time.
    with suppress(OSError):
        if (log := os.stat(f"{file}-wal")).st_size:
            stamp += f":{log.st_size}:{log.st_mtime_ns}"
    return stamp


def _ends_midway(file: Path) -> bool:
    with file.open("rb") as stream:
        stream.seek(max(0, stream.seek(0, os.SEEK_END) - 4))
        end = stream.read()
    if not end:
        return True
    return not end.rstrip(b"\0").endswith((b"\n", b"\r")) and not format_of(Content.of(file))


def _is_being_written(file: Path) -> bool:
    """Linux refuses a read lease while a file is open for writing. Only its owner may ask."""
    if sys.platform != "linux":
        return False
    import fcntl

    with file.open("rb") as stream:
        try:
            # A writer that comes while we hold the lease raises a signal, by default a fatal one.
            fcntl.fcntl(stream, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(stream, fcntl.F_SETLEASE, fcntl.F_RDLCK)
            fcntl.fcntl(stream, fcntl.F_SETLEASE, fcntl.F_UNLCK)
        except OSError as error:
            return error.errno == errno.EAGAIN and _grants_leases(file)
    return False


def _grants_leases(file: Path) -> bool:
    """NFS and SMB refuse leases in the same words when nobody is writing."""
    device = file.stat().st_dev
    wanted = f"{os.major(device)}:{os.minor(device)}"
    try:
        mounts = Path("/proc/self/mountinfo").read_text(errors="replace").splitlines()
    except OSError:
        return False
    systems = [line.partition(" - ")[2] for line in mounts if line.split()[2] == wanted]
    return not any(system.startswith(("nfs", "cifs", "smb")) for system in systems)
