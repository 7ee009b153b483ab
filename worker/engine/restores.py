"""A site's part when it, or the coordinator, was restored."""

from collections.abc import Iterable

from fedlogit.common.runtime.logic import Turn
from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.common.wire.messages import Bulletin, Closed, SiteStatus

# In place of True under `closed/RUN`, where the coordinator still takes the study for open.
_RESTORED = "restored"


def end_open_studies(turn: Turn) -> None:
    """In a backup, which does not know what the site answered or opened after it was made."""
    for key in turn.keys("study/"):
        turn.put(f"closed/{key.removeprefix('study/')}", _RESTORED)
    turn.clear("study/")


def name_ended(turn: Turn, runs: Iterable[str]) -> None:
    """Tell a restored coordinator which of the studies that it takes for open it had closed."""
    for run in runs:
        if turn.get(f"closed/{run}") is True:
            turn.send(COORDINATOR, Closed(run=run))


def closed_reason(turn: Turn, run: str) -> str:
    if turn.get(f"closed/{run}") == _RESTORED:
        return "it was restored from a backup, which ends its part; submit the study again"
    return "it has closed this study; submit it again"


def refuse_bulletin(turn: Turn, bulletin: Bulletin) -> None:
    run, number = bulletin.run, turn.next_number("standing")
    refusal = SiteStatus(
        run=run,
        number=number,
        serial=bulletin.serial,
        state="refused",
        reason=closed_reason(turn, run),
    )
    turn.send(COORDINATOR, refusal)
