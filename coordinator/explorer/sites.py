"""What the coordinator knows of each site in an EXPLORER study."""

from dataclasses import dataclass

from pydantic import BaseModel, Field

from fedlogit.common.disclosure.rules import Rules
from fedlogit.common.runtime.audit import timestamp
from fedlogit.common.studies.results import Freshness
from fedlogit.common.wire.messages import SiteStatus


@dataclass(frozen=True)
class Timeouts:
    """Seconds that a silent site is waited for. Nothing waits for longer."""

    #: Before a batch closes without it. Larger batches hide more, and save rounds.
    batch: float = 1.0
    #: Before the study starts, or counts as settled, without it.
    settle: float = 10.0
    #: The same, once it has said that it is computing.
    working: float = 900.0


class SiteState(BaseModel):
    #: The last bulletin: its serial, its time, and what was in it.
    serial: int = 0
    sent_at: float = 0.0
    told: tuple[int | None, ...] = ()
    hello: int = 0
    leaving: bool = False
    #: When its latest visit began.
    arrived: float = 0.0
    revoked: bool = False
    last_seen: float | None = None
    #: Its signs of life have stopped.
    absent: bool = Field(False, exclude=True)
    standing: SiteStatus | None = None
    rules: Rules | None = None
    received: int = 0
    included: int = 0
    #: When the site's news last entered the total; None while nothing of it is in there.
    updated: float | None = None

    @property
    def state(self) -> str:
        return "revoked" if self.revoked else self.standing.state if self.standing else "unknown"

    @property
    def out(self) -> bool:
        return self.state in ("refused", "withdrawn", "revoked")

    @property
    def answered(self) -> bool:
        """It has dealt with the last bulletin, and so may be sent the next."""
        if self.revoked or self.standing is None:
            return self.revoked or self.serial == 0
        return self.standing.serial == self.serial and self.state != "working"

    def awaited(self, now: float, seconds: float) -> bool:
        """After the clock has stepped back, a time in the future counts as long past."""
        return not (self.answered or self.absent) and 0 <= now - self.sent_at < seconds

    def present(self, now: float, timeouts: Timeouts) -> bool:
        busy = self.standing is not None and self.standing.serial == self.serial
        return self.answered or self.awaited(now, timeouts.working if busy else timeouts.settle)

    def has_waited(self, since: float, now: float, timeouts: Timeouts) -> bool:
        """Long enough for the other sites to have come: for a visitor, until its next visit."""
        if self.leaving:
            return self.arrived >= since or now < since
        return not 0 <= now - since < timeouts.settle

    def agrees(self, version: int) -> bool:
        return self.standing is not None and self.standing.settled == version

    def freshness(self, site: str, version: int, present: bool) -> Freshness:
        if self.state == "withdrawn" and self.updated is not None:
            state = "withdrawing"
        elif self.out:
            state = self.state
        elif self.updated is None:
            state = "not joined"
        elif self.absent:
            state = "away"
        else:
            state = "current" if self.agrees(version) else "updating" if present else "away"
        times = {"updated": self.updated, "last_seen": self.last_seen}
        shown = {name: None if at is None else timestamp(at) for name, at in times.items()}
        return Freshness.model_validate({"site": site, "state": state, **shown})
