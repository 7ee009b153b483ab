"""A federation's exchanges and queues: the one source for declaring them and for definitions files.

Each sender has a direct exchange that is bound only to the queues it may reach. A shared topic
exchange would not do: a CC header gets past topic permissions.
"""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass

from fedlogit.common.wire.identity import COORDINATOR

#: Deliveries that a party may hold unacknowledged.
PREFETCH = 32
SITE_QUEUE_BYTES = 2**30
#: Room for the largest answer from every site at once.
COORDINATOR_QUEUE_BYTES = 4 * 2**30
#: How long the queues of a killed one-machine run stay.
TEMPORARY_MILLISECONDS = 10 * 60 * 1000


def _label(party: str) -> str:
    """Names on one machine are any text, while AMQP's are 255 bytes and end up in regexes."""
    if re.fullmatch(r"[A-Za-z0-9._-]{1,64}", party):
        return party
    return ":" + hashlib.sha256(party.encode(errors="surrogatepass")).hexdigest()[:32]


def routes(parties: Sequence[str]) -> list[tuple[str, str]]:
    """Every sender and recipient between which a message may pass, for sites and analysts alike."""
    return [pair for party in parties for pair in ((COORDINATOR, party), (party, COORDINATOR))]


@dataclass(frozen=True)
class Topology:
    federation: str
    temporary: bool = False

    def exchange(self, sender: str) -> str:
        return self._name("from", sender)

    def queue(self, recipient: str) -> str:
        """Also the routing key."""
        return self._name("to", recipient)

    def lock(self, party: str) -> str:
        """An exclusive queue that holds nothing. Quorum queues ignore exclusive consumers."""
        return self._name("lock", party)

    def arguments(self, recipient: str) -> dict[str, str | int]:
        size = COORDINATOR_QUEUE_BYTES if recipient == COORDINATOR else SITE_QUEUE_BYTES
        # By default a full queue drops its oldest message, which the sender thinks is safe.
        bounded: dict[str, str | int] = {"x-max-length-bytes": size, "x-overflow": "reject-publish"}
        if self.temporary:
            return {"x-queue-type": "classic", "x-expires": TEMPORARY_MILLISECONDS, **bounded}
        # 4.x drops a message after 20 deliveries, and its "no limit", -1, means none on 3.10.
        return {"x-queue-type": "quorum", "x-delivery-limit": 1_000_000, **bounded}

    def _name(self, kind: str, party: str) -> str:
        return f"fedlogit.{self.federation}.{kind}.{_label(party)}"
