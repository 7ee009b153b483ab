"""Sends what one turn has to say about a plan as one message to each party.

A plan's analyses are separate studies. Their messages travel and are handled together, so that all
of them advance in the same exchange, and a site that connects once a night answers them all.
"""

from collections.abc import Iterator

from fedlogit.common.base.limits import MAX_PAYLOAD_BYTES
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.wire.messages import Bundle, run_of
from fedlogit.common.wire.packing import pack


def travels_with(turn: Turn, run: str, plan: str) -> None:
    """From this turn on, the messages of this run go in the bundles of that plan."""
    turn.put(f"bundle/{run}", plan)


def outgoing(turn: Turn) -> Iterator[tuple[str, str, bytes]]:
    """The recipient, run and payload of each envelope. Each recipient's keep their order."""
    envelopes: list[tuple[str, str | None, list[tuple[str, bytes]]]] = []
    latest: dict[str, int] = {}
    room: dict[str, int] = {}
    for recipient, message in turn.sent:
        run, payload = run_of(message), pack(message)
        plan = turn.get(f"bundle/{run}") if run else None
        same = plan and recipient in latest and envelopes[latest[recipient]][1] == plan
        if not same or len(payload) > room[recipient]:
            latest[recipient], room[recipient] = len(envelopes), MAX_PAYLOAD_BYTES
            envelopes.append((recipient, plan, []))
        envelopes[latest[recipient]][2].append((run, payload))
        room[recipient] -= len(payload)
    for recipient, plan, contents in envelopes:
        if plan is None or len(contents) == 1:
            yield recipient, *contents[0]
        else:
            bundle = Bundle(run=plan, messages=tuple(payload for _, payload in contents))
            yield recipient, plan, pack(bundle)
