"""How the results of a rehearsal are marked."""

from collections.abc import Iterable

#: The warning that every result of a rehearsal has.
SIMULATED = "This is a rehearsal on simulated rows, so the numbers mean nothing."
BANNER = "REHEARSAL on simulated rows"


def banner(warnings: Iterable[str]) -> str:
    """For every page and figure. A warning may start with the name of its analysis."""
    return BANNER * any(warning.endswith(SIMULATED) for warning in warnings)
