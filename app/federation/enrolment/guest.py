"""Joining with an invitation: the request goes through the broker, and the charter comes back."""

import secrets
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from pydantic import ValidationError

from fedlogit.common.base.spelling import listed
from fedlogit.common.base.typed_files import load_json
from fedlogit.common.errors import BrokerError, FedlogitError, InputError, MessageError
from fedlogit.common.transport.address import Broker
from fedlogit.common.transport.base import Parcel, Transport
from fedlogit.common.transport.proxy import ENVIRONMENT, Proxy
from fedlogit.common.wire.envelope import Keyring
from fedlogit.common.wire.identity import COORDINATOR, Identity, Roster
from fedlogit.federation import certificates, files
from fedlogit.federation.documents import Invitation, Reply, Request, check_site_name
from fedlogit.federation.enrolment import consent, joining
from fedlogit.federation.enrolment.invitations import ENROLMENT_QUEUE
from fedlogit.federation.home import IDENTITY, SETTINGS, Home, Settings

ASK_SECONDS = 3.0
_LOGIN_FOLDER = ".invitation"
#: What a new home is given first, in this order.
_FIRST_FILES = IDENTITY, "policy.toml", SETTINGS


def home_for(
    path: Path,
    invitation: Invitation,
    proxy: str | None = None,
    begin: Callable[[Home], None] = lambda home: None,
) -> Home:
    """A new one, or that of an earlier try, whose keys the coordinator may have admitted.

    A try may have been killed after any write, so each file is written only if it is missing. The
    request comes last, after `begin` has had the new home.
    """
    if proxy and proxy != ENVIRONMENT:
        Proxy.parse(proxy)
    if not (path / SETTINGS).exists():
        _check_date(invitation)
        _begin_home(path, invitation)
    home = Home.open(path)
    ours = not home.roster_path.exists() or home.roster().federation == invitation.federation
    if (home.name, home.is_analyst) != (invitation.name, invitation.analyst) or not ours:
        raise InputError(f"{path} is another party's home; {invitation.name} needs a new folder")
    for left_behind in path.glob(f"{_LOGIN_FOLDER}*"):
        shutil.rmtree(left_behind, ignore_errors=True)
    if proxy and proxy != home.settings.proxy:
        home.set_proxy(proxy)
    if not (home.request_path.exists() or home.roster_path.exists()):
        begin(home)
        joining.write_request(home)
    return home


def _begin_home(path: Path, invitation: Invitation) -> None:
    check_site_name(invitation.name)
    names = {each.name for each in path.iterdir()} if path.is_dir() else set()
    drafts = {name for name in names if name.startswith(tuple(f".{n}." for n in _FIRST_FILES))}
    identity = path / IDENTITY
    if IDENTITY in names and names - drafts <= set(_FIRST_FILES):
        for draft in drafts:
            (path / draft).unlink(missing_ok=True)
        if identity.stat().st_size:
            kept = load_json(identity, Identity)
            if (kept.name, kept.analyst) == (invitation.name, invitation.analyst):
                Home.furnish(path, kept, Settings())
                return
        else:
            identity.unlink()
    Home.create(path, Identity.generate(invitation.name, analyst=invitation.analyst), Settings())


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
    transport.send(
        [Parcel(ENROLMENT_QUEUE, keys.seal(COORDINATOR, asking, 0, request, "enrolment"))]
    )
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

    # Python's TLS takes keys only from files. This one is there for a moment, and is encrypted
    # with a password that only this process has, so that a kill leaves nothing of use behind.
    password = secrets.token_hex(32).encode()
    with tempfile.TemporaryDirectory(dir=home.path, prefix=_LOGIN_FOLDER) as folder:
        ca, cert, key = (Path(folder, name) for name in ("ca", "cert", "key"))
        files.write(ca, invitation.authority, synced=False)
        files.write(cert, invitation.certificate, synced=False)
        files.write(key, certificates.encrypted(invitation.tls_key, password), synced=False)
        urls = home.settings.broker or invitation.broker
        broker = Broker(urls, ca, cert, key, home.settings.proxy)
        broker = replace(broker, loaded=broker.tls_context(password))
    login = invitation.guest.name
    with closing(RabbitTransport(broker, invitation.federation, login, lock=False)) as opened:
        yield opened
