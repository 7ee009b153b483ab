"""Tries each thing that a party needs in turn, and says what to do about the ones that fail.

It takes no message from the party's queue, so the party may be running.
"""

import os
import shutil
import socket
import ssl
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Literal

from fedlogit.common.base.typed_files import load_json
from fedlogit.common.errors import FedlogitError, InputError
from fedlogit.common.transport.address import Address, Broker
from fedlogit.common.transport.amqp import Link, explain
from fedlogit.common.transport.proxy import Proxy, ProxyError
from fedlogit.federation import certificates, files
from fedlogit.federation.documents import Charter
from fedlogit.federation.home import SETTINGS, Home
from fedlogit.worker.reading.sources import open_source

_LEAST_FREE_BYTES = 500 * 10**6
#: Clocks that differ by less than this do no harm.
_CLOCK_SLACK = timedelta(minutes=10)
_RENEW = "the coordinator runs `fedlogit federation renew`"


@dataclass(frozen=True)
class Check:
    name: str
    state: Literal["ok", "failed", "skipped"]
    found: str
    remedy: str = ""


class _FailedError(Exception):
    """Its arguments are what was found, and the remedy."""


def examine(home: Home, data: Path | None) -> Iterator[Check]:
    broker = home.broker()
    for url, address in zip(broker.urls, broker.addresses, strict=True):
        with ExitStack() as stack:
            route, broken = _Route(home, broker.only(url), address, stack), False
            for step in route.name, route.proxy, route.port, route.certificate, route.login:
                skipped = Check(step.__name__, "skipped", "it needs the step before")
                check = skipped if broken else _tried(step.__name__, step)
                broken |= check.state == "failed"
                yield check
    yield _tried("clock", lambda: _clock(home))
    yield _tried("disk", lambda: _disk(home))
    if home.is_site and (data or home.data_settings_path.exists()):
        yield _tried("data", lambda: _data(home, data))
    elif home.is_site:
        yield Check("data", "skipped", "give --data to check them")


def _tried(name: str, step: Callable[[], str]) -> Check:
    try:
        return Check(name, "ok", step())
    except _FailedError as failure:
        return Check(name, "failed", *failure.args)


class _Route:
    """The way to one address of the broker. Each step uses what the one before has opened."""

    def __init__(self, home: Home, broker: Broker, address: Address, stack: ExitStack) -> None:
        self._home, self._broker, self._address, self._stack = home, broker, address, stack
        self._via = Proxy.chosen(broker.proxy, str(address))
        self._seconds = address.options["socket_timeout"]
        self._socket: socket.socket

    def name(self) -> str:
        first = self._via or self._address
        try:
            found = socket.getaddrinfo(first.host, first.port, type=socket.SOCK_STREAM)
        except OSError:
            key = "proxy" if self._via else "broker"
            raise _FailedError(
                f"the name {first.host} is unknown here",
                f"check `{key}` in {self._home.path / SETTINGS} and this machine's DNS"
                + ("" if self._via else "; if only a proxy leads out, set `proxy` there"),
            ) from None
        return f"{first.host} is {', '.join(dict.fromkeys(str(each[4][0]) for each in found))}"

    def proxy(self) -> str:
        if self._via is None:
            offered = any(name.lower() in ("https_proxy", "http_proxy") for name in os.environ)
            unused = '; `proxy = "environment"` would use the one in the environment'
            return "none is used" + unused * (offered and not self._broker.proxy)
        self._connect(self._via, "check the proxy's address and port, and that it is running")
        return f"{self._via} takes connections"

    def port(self) -> str:
        if self._via is None:
            remedy = "check that the broker runs, and that the firewall lets this machine reach it"
            self._connect(self._address, f"{remedy}; if only a proxy leads out, set `proxy`")
            return f"{self._address} is open"
        try:
            self._via.tunnel(self._socket, str(self._address), self._seconds)
        except ProxyError as error:
            remedy = f"check `proxy` in {self._home.path / SETTINGS}, or ask who runs the proxy"
            raise _FailedError(str(error), remedy) from None
        return f"the proxy opens a tunnel to {self._address}"

    def certificate(self) -> str:
        if not self._address.secure:
            return "none is used: the connection has no TLS"
        try:
            context = self._broker.tls_context()
            with context.wrap_socket(self._socket, server_hostname=self._address.host) as secure:
                theirs = str((secure.getpeercert() or {}).get("notAfter"))
        except InputError as error:
            raise _FailedError(str(error), "restore these files from a backup") from None
        except OSError as error:
            inspected = self._via and isinstance(error, ssl.SSLCertVerificationError)
            remedy = (
                f"ask to exempt {self._address} from TLS inspection"
                if inspected and "issuer" in str(error)
                else f"check the clock and the broker's address; for a new certificate, {_RENEW}"
            )
            raise _FailedError(explain(error, proxied=bool(self._via)), remedy) from None
        if self._broker.cert is None:
            return f"the broker's is valid until {theirs}"
        ours = certificates.expiry(files.read(self._broker.cert))
        if ours < datetime.now(UTC):
            raise _FailedError(f"this party's expired on {ours:%Y-%m-%d}", _RENEW)
        return f"the broker's is valid until {theirs}, and this party's until {ours:%Y-%m-%d}"

    def login(self) -> str:
        try:
            with closing(Link.open(self._broker, "fedlogit doctor")):
                return f"the broker lets {self._home.name} in"
        except FedlogitError as error:
            remedy = "import the broker's newest definitions; a revoked party must join again"
            trial = f"check the user and the password in {self._home.path / SETTINGS}"
            raise _FailedError(str(error), trial if self._home.settings.trial else remedy) from None

    def _connect(self, to: Address | Proxy, remedy: str) -> None:
        try:
            opened = socket.create_connection((to.host, to.port), self._seconds)
        except OSError as error:
            raise _FailedError(f"cannot connect to {to}: {explain(error)}", remedy) from None
        self._socket = self._stack.enter_context(opened)


def _clock(home: Home) -> str:
    """AMQP does not tell the time, so this finds only a clock that is before a known event."""
    now, events = datetime.now(UTC), {}
    with suppress(InputError):
        events["the coordinator signed the charter"] = load_json(home.charter_path, Charter).issued
    with suppress(OSError):
        changed = home.state_path.stat().st_mtime
        events["this home's store was last written"] = datetime.fromtimestamp(changed, UTC)
    for event, time in events.items():
        if now + _CLOCK_SLACK < time:
            raise _FailedError(
                f"it says {now:%Y-%m-%d %H:%M} UTC, but {event} at {time:%Y-%m-%d %H:%M}",
                "set the clock, and turn on time synchronisation",
            )
    return f"it says {now:%Y-%m-%d %H:%M} UTC; check that this is right"


def _disk(home: Home) -> str:
    try:
        with tempfile.TemporaryFile(dir=home.path) as probe:
            probe.write(b"probe")
            probe.flush()
    except OSError as error:
        remedy = "free some space, or run this as the account that owns the home"
        raise _FailedError(f"cannot write in {home.path}: {error.strerror}", remedy) from None
    free = shutil.disk_usage(home.path).free
    if free < _LEAST_FREE_BYTES:
        remedy = "free some space: a site keeps a copy of the columns that open work uses"
        raise _FailedError(f"only {free / 1e6:.0f} MB are free", remedy)
    return f"{free / 1e9:.1f} GB are free"


def _data(home: Home, data: Path | None) -> str:
    try:
        source = open_source(data, home.data_settings())
        rows = sum(len(source.keys(part)) for part in source.parts())
    except (FedlogitError, OSError) as error:
        remedy = f"check --data and {home.data_settings_path}; `fedlogit check` says more"
        raise _FailedError(str(error), remedy) from None
    if not rows:
        raise _FailedError("there are no rows", "export the data there, or correct --data")
    return f"{rows:,} rows can be read"
