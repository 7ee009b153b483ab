"""Where the broker is and how to log in. Errors never repeat a URL, as it may hold a password."""

import ipaddress
import re
import ssl
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self
from urllib.parse import parse_qsl, unquote, urlsplit

from fedlogit.common.errors import InputError
from fedlogit.common.transport.proxy import Proxy

#: What a URL's query may set, in seconds, and the defaults.
OPTIONS = {"heartbeat": 20, "socket_timeout": 5, "blocked_connection_timeout": 15}


def _malformed(fault: str) -> InputError:
    return InputError(
        f"the broker URL {fault}; write it as amqp://USER:PASSWORD@HOST:PORT/VHOST, or with amqps"
    )


@dataclass(frozen=True)
class Address:
    host: str
    port: int
    secure: bool
    vhost: str
    user: str
    password: str = field(repr=False)
    options: dict[str, int]

    @classmethod
    def parse(cls, url: str) -> Self:
        escape = "percent-encode any / ? # [ ] in the password"
        try:
            parts = urlsplit(url.strip())
            port = parts.port
            (parts.hostname or "").encode("idna")
        except ValueError:
            raise _malformed(f"has a bad host or port ({escape})") from None
        if parts.scheme not in ("amqp", "amqps"):
            raise _malformed("does not start with amqp:// or amqps://")
        if "@" in parts.path + parts.query or parts.fragment:
            raise _malformed(f"has a stray @ or # ({escape})")
        if not parts.hostname:
            raise _malformed("has no host")
        options = dict(OPTIONS)
        for name, value in parse_qsl(parts.query, keep_blank_values=True):
            if name not in OPTIONS:
                raise _malformed(f"has an option other than {', '.join(OPTIONS)}")
            if not re.fullmatch("[1-9][0-9]{0,3}", value):
                raise _malformed(f"needs 1 to 9999 whole seconds for {name}")
            options[name] = int(value)
        secure = parts.scheme == "amqps"
        return cls(
            host=parts.hostname,
            port=port or (5671 if secure else 5672),
            secure=secure,
            vhost=unquote(parts.path[1:]) or "/",
            user=unquote(parts.username or "guest"),
            password="guest" if parts.password is None else unquote(parts.password),
            options=options,
        )

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def listening_address(text: str, flag: str) -> tuple[str | None, int]:
    """From `[IP:]PORT`."""
    host, colon, port = text.rpartition(":")
    try:
        if re.fullmatch("[0-9]{1,5}", port) and 0 < int(port) < 2**16:
            ip = host.removeprefix("[").removesuffix("]")
            return str(ipaddress.ip_address(ip)) if colon else None, int(port)
    except ValueError:
        pass
    raise InputError(f"{flag} takes PORT or IP:PORT, not {text!r}")


class _AlertReader(ssl.SSLSocket):
    """In TLS 1.3 a refused certificate can first show as a failed write. The alert says why."""

    def send(self, data: Any, flags: int = 0) -> int:
        try:
            return super().send(data, flags)
        except (ssl.SSLEOFError, ConnectionError):
            self.recv(1)
            raise


@dataclass(frozen=True, repr=False)
class Broker:
    """One broker, or the nodes of a cluster to try in turn. With `cert`, it is also the login."""

    urls: tuple[str, ...]
    ca: Path | None = None
    cert: Path | None = None
    key: Path | None = None
    #: An HTTP proxy's URL, or "environment".
    proxy: str | None = None
    #: In place of the files, for a login whose key must not stay on the disk.
    loaded: ssl.SSLContext | None = None

    def __post_init__(self) -> None:
        addresses = self.addresses
        if not addresses:
            raise _malformed("is missing")
        Proxy.chosen(self.proxy, str(addresses[0]))
        if (self.cert is None) != (self.key is None):
            raise InputError("a client certificate and its key go together")
        if (self.ca or self.cert) and not all(address.secure for address in addresses):
            raise InputError("with certificates, the broker URL must start with amqps://")

    @classmethod
    def parse(cls, text: str) -> Self:
        """One URL, or several with commas between them."""
        return cls(tuple(re.split(r",\s*(?=amqps?://)", text.strip())))

    @property
    def addresses(self) -> list[Address]:
        return [Address.parse(url) for url in self.urls]

    def only(self, url: str) -> Self:
        return replace(self, urls=(url,))

    def tls_context(self, password: bytes | None = None) -> ssl.SSLContext:
        """Read for each connection, so that a renewed certificate needs no restart."""
        if self.loaded:
            return self.loaded
        try:
            context = ssl.create_default_context(cafile=self.ca)
            context.sslsocket_class = _AlertReader
            if self.cert:
                context.load_cert_chain(self.cert, self.key, password)
        except OSError as error:
            files = ", ".join(str(path) for path in (self.ca, self.cert, self.key) if path)
            raise InputError(f"cannot load the TLS files {files}: {error}") from None
        return context

    def __repr__(self) -> str:
        return f"Broker({', '.join(map(str, self.addresses))})"
