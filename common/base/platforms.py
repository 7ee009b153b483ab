"""What Windows does differently: quoting a command, replacing a file, and naming one for SQLite."""

import os
import platform
import re
import shlex
import time
from collections.abc import Iterable
from pathlib import Path, PurePath
from urllib.parse import quote

_REPLACE_SECONDS = 10.0


def command_line(arguments: Iterable[object], *, windows: bool | None = None) -> str:
    """As a person would type it: in cmd.exe on Windows, and elsewhere in a POSIX shell."""
    words = list(map(str, arguments))
    if platform.system() == "Windows" if windows is None else windows:
        return " ".join(map(_for_cmd, words))
    return shlex.join(words)


def _for_cmd(word: str) -> str:
    if word and not re.search(r"""[\s"&|<>^(),;=%']""", word):
        return word
    # A backslash escapes only where it comes before a quote.
    return '"' + re.sub(r'(\\+)(?="|$)', r"\1\1", word).replace('"', '""') + '"'


def replace_file(draft: str | Path, path: Path) -> None:
    """Windows refuses while a reader or a virus scanner has either file open, which is brief."""
    deadline, pause = time.monotonic() + _REPLACE_SECONDS, 0.005
    while True:
        try:
            os.replace(draft, path)
            return
        except PermissionError:
            if platform.system() != "Windows" or time.monotonic() > deadline:
                raise
            time.sleep(pause := min(2 * pause, 0.1))


def sqlite_uri(path: PurePath) -> str:
    """Of an absolute path. SQLite refuses a host in the URI, so a share's goes into the path."""
    place = path.as_posix()
    return "file://" + quote(os.fsencode(place if place.startswith("/") else f"/{place}"), "/:")
