"""The audit log's hash chain."""

import hashlib
import json
from collections.abc import Iterable
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any

from fedlogit.common.errors import FedlogitError

START = "0" * 64


@lru_cache(maxsize=1024)
def timestamp(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds")


def link(previous: str, entry: str) -> str:
    return hashlib.sha256(f"{previous}\n{entry}".encode()).hexdigest()


def verified(rows: Iterable[tuple[str, str]], head: str) -> list[dict[str, Any]]:
    """The entries with their hashes, if the chain is whole from its start to `head`."""
    previous, entries = START, []
    for number, (entry, stored) in enumerate(rows, 1):
        previous = link(previous, entry)
        if previous != stored:
            raise FedlogitError(f"the audit log was altered at or before entry {number}")
        entries.append({"entry": number, **json.loads(entry), "hash": stored})
    if previous != head:
        raise FedlogitError(f"the audit log was cut off after entry {len(entries)}")
    return entries
