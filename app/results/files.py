"""Writing the files that a user asks for."""

import errno
import os
import secrets
from pathlib import Path
from typing import TYPE_CHECKING

from fedlogit.common.base.platforms import replace_file
from fedlogit.common.base.spelling import printable
from fedlogit.common.base.typed_files import PathLike
from fedlogit.common.errors import InputError

if TYPE_CHECKING:
    import polars as pl


def write_whole(path: PathLike, content: str | bytes) -> None:
    """Leaves the old file or the new one, never half of either."""
    try:
        _write(Path(path).expanduser(), content.encode() if isinstance(content, str) else content)
    except OSError as error:
        raise InputError(f"cannot write {printable(str(path))}: {error.strerror}") from None


def write_csv(path: PathLike, frame: "pl.DataFrame") -> None:
    from fedlogit.report.csv_output import to_csv

    # Without the mark, Excel reads UTF-8 as the local code page.
    table = to_csv(frame)
    write_whole(path, table if table.isascii() else "\ufeff" + table)


def _write(path: Path, content: bytes) -> None:
    if path.exists() and not path.is_file():
        # A pipe or a device is written to, not replaced.
        path.write_bytes(content)
        return
    target = path.resolve()
    if target.exists() and not os.access(target, os.W_OK):
        # Replacing a file needs only the folder's permission.
        raise PermissionError(errno.EACCES, "it is read-only")
    draft = target.with_name(f".fedlogit-{secrets.token_hex(8)}")
    try:
        with draft.open("xb") as file:
            if target.exists():
                draft.chmod(target.stat().st_mode)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        replace_file(draft, target)
    finally:
        draft.unlink(missing_ok=True)
