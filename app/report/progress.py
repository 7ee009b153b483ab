"""Showing how far a study has come."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_line() -> Iterator[Callable[[str], None] | None]:
    """One line that is rewritten, and only where a person is watching: a terminal or a notebook."""
    if not (sys.stderr.isatty() or "ipykernel" in sys.modules):
        yield None
        return
    shown = ""

    def show(stage: str) -> None:
        nonlocal shown
        if stage != shown:
            shown = stage
            print(f"\r{stage[:70]:70}\r", end="", file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        show("")
