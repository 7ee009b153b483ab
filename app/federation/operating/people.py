"""The person behind a decision."""

import getpass
import os

from fedlogit.common.base.spelling import printable
from fedlogit.common.errors import InputError

_LONGEST_NAME = 100


def person(given: str | None) -> str:
    """The name that was given, or else that of the account."""
    if given is None:
        try:
            return getpass.getuser()
        except (OSError, KeyError):  # a container may run under a number that has no name
            return f"account {os.getuid()}" if hasattr(os, "getuid") else "an unnamed account"
    if not 0 < len(name := printable(given.strip())) <= _LONGEST_NAME:
        raise InputError(f"a person's name must have 1 to {_LONGEST_NAME} characters")
    return name
