"""The coordinator's thread for those who come with an invitation.

It has a queue and a connection of its own, so no guest can crowd out the messages of a study.
"""

import logging
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime, timedelta

from pydantic import ValidationError

from fedlogit.common.errors import FedlogitError, MessageError
from fedlogit.common.transport.base import Parcel, Transport
from fedlogit.common.wire.envelope import Keyring
from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.federation.documents import Request
from fedlogit.federation.enrolment import invitations
from fedlogit.federation.home import Home

log = logging.getLogger(__name__)

LOOK_SECONDS = 2.0
# Those who wait for an invitation to run out must hear that it has.
_GRACE = timedelta(hours=1)


def replies(home: Home, body: bytes) -> list[Parcel]:
    """None to what no invitation has signed."""
    members = {login: guest.member for login, guest in invitations.guests(home).items()}
    members[COORDINATOR] = home.identity.member
    keys = Keyring(home.identity, home.roster().model_copy(update={"members": members}))
    with suppress(MessageError, ValidationError):
        opened = keys.open(body, "enrolment")
        if opened.sender != COORDINATOR:
            request = Request.model_validate_json(opened.payload)
            reply = invitations.answer(home, opened.sender, request).model_dump_json().encode()
            sealed = keys.seal(opened.sender, opened.run, opened.number, reply, "enrolment")
            return [Parcel(opened.sender, sealed)]
    return []


def _expecting(home: Home) -> bool:
    now = datetime.now(UTC)
    return any(now < guest.expires + _GRACE for guest in invitations.guests(home).values())


def _serve(home: Home, transport: Transport, stop: threading.Event) -> None:
    transport.connect()
    while not stop.is_set() and _expecting(home):
        deliveries = transport.receive(LOOK_SECONDS)
        transport.ack(deliveries)  # a guest asks again
        for delivery in deliveries:
            transport.send(replies(home, delivery.body))


@contextmanager
def attended(home: Home) -> Iterator[None]:
    from fedlogit.common.transport.rabbit import RabbitTransport

    stop, federation = threading.Event(), home.roster().federation
    transport = RabbitTransport(home.broker(), federation, invitations.ENROLMENT_QUEUE, lock=False)

    def run() -> None:
        reported = ""
        while not stop.is_set():
            try:
                if _expecting(home):
                    with closing(transport):
                        _serve(home, transport, stop)
            except (FedlogitError, OSError) as error:
                if str(error) != reported:
                    log.warning("the invited cannot join for now: %s", reported := str(error))
            stop.wait(LOOK_SECONDS)

    thread = threading.Thread(target=run, name="fedlogit-enrolment", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        transport.wake()
        thread.join(LOOK_SECONDS)
