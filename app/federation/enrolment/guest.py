"""Joining with an invitation: the request goes through the broker, and the charter comes back."""

import secrets
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

from pydantic import ValidationError

from fedlogit.common.base.spelling import listed
from fedlogit.common.base.typed_files import load_json
from fedlogit.common.errors import BrokerError, FedlogitError, InputError, MessageError
from fedlogit.common.transport.address import Broker
from fedlogit.common.transport.base import Parcel, Transport
from fedlogit.common.wire.envelope import Keyring
from fedlogit.common.wire.identity import COORDINATOR, Roster
from fedlogit.federation import files
from fedlogit.federation.documents import Invitation, Reply, Request
from fedlogit.federation.enrolment import consent, joining
from fedlogit.federation.enrolment.invitations import DOOR
from fedlogit.federation.home import SETTINGS, Home

ASK_SECONDS = 3.0


def home_for(path: Path, invitation: Invitation) -> Home:
    """A new one, or that of an earlier try, whose keys the coordinator may have admitted."""
    if not (path / SETTINGS).exists():
        _check_date(invitation)
        return joining.request(path, invitation.name, analyst=invitation.analyst)[0]
    home = Home.open(path)
    ours = not home.roster_path.exists() or home.roster().federation == invitation.federation
    if (home.name, home.is_analyst) != (invitation.name, invitation.analyst) or not ours:
        raise InputError(f"{path} is another party's home; {invitation.name} needs a new folder")
    return home


def fetch(
    home: Home, invitation: Invitation, seconds: float | None, tell: Callable[[str], None]
) -> None:
    """Wait until all the invited have joined. Their roster then waits in the home for consent."""
    began, told = time.monotonic(), ""
    _check_date(invitation)
    with connection(home, invitation) as transport:
        connected = False
        while True:
            try:
                if not connected:
                    transport.connect()
                connected, reply = True, _ask(home, invitation, transport)
            except BrokerError as error:
                _check_date(invitation)
                connected, state = False, f"waiting for the broker: {error}"
            else:
                if reply and not reply.awaited:
                    return
                state = "waiting for the coordinator to answer"
                state = f"waiting for {listed(reply.awaited)} to join" if reply else state
            if seconds is not None and time.monotonic() - began >= seconds:
                raise FedlogitError(f"still {state}; run the same command again to go on")
            if state != told:
                tell(told := state)
            time.sleep(ASK_SECONDS)


def _ask(home: Home, invitation: Invitation, transport: Transport) -> Reply | None:
    guest, asking = invitation.guest, secrets.token_hex(16)
    members = {COORDINATOR: invitation.coordinator, guest.name: guest.member}
    keys = Keyring(guest, Roster(federation=invitation.federation, members=members))
    request = load_json(home.request_path, Request).model_dump_json().encode()
    transport.send([Parcel(DOOR, keys.seal(COORDINATOR, asking, 0, request, "enrolment"))])
    deadline = time.monotonic() + 5 * ASK_SECONDS
    while (left := deadline - time.monotonic()) > 0:
        deliveries = transport.receive(left)
        transport.ack(deliveries)
        for delivery in deliveries:
            with suppress(MessageError, ValidationError):
                opened = keys.open(delivery.body, "enrolment")
                # Others answer an earlier try, or another holder of the invitation.
                if (opened.sender, opened.run) == (COORDINATOR, asking):
                    return _taken(home, keys.roster, Reply.model_validate_json(opened.payload))
    return None


def _taken(home: Home, inviter: Roster, reply: Reply) -> Reply:
    if reply.charter is None:
        raise InputError(f"the coordinator refuses: {reply.refusal}")
    reply.charter.check_belongs(inviter)
    consent.offer_first(home, reply.charter)
    return reply


def _check_date(invitation: Invitation) -> None:
    if datetime.now(UTC) >= invitation.expires:
        raise InputError(
            f"the invitation expired on {invitation.expires:%Y-%m-%d at %H:%M} UTC; ask the "
            "coordinator for a new one or, if it has admitted you, for the charter to `pin`"
        )


@contextmanager
def connection(home: Home, invitation: Invitation) -> Iterator[Transport]:
    """Under the invitation's own login."""
    from fedlogit.common.transport.rabbit import RabbitTransport

    # Python's TLS takes keys only from files.
    with tempfile.TemporaryDirectory(dir=home.path, prefix=".invitation") as folder:
        ca, cert, key = (Path(folder, name) for name in ("ca", "cert", "key"))
        files.write(ca, invitation.authority, synced=False)
        files.write(cert, invitation.certificate, synced=False)
        files.write(key, invitation.tls_key, secret=True, synced=False)
        broker = Broker(home.settings.broker or invitation.broker, ca, cert, key)
        login = invitation.guest.name
        with closing(RabbitTransport(broker, invitation.federation, login, lock=False)) as opened:
            yield opened
