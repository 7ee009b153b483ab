"""A tunnel through an HTTP proxy (RFC 9110, CONNECT). TLS runs inside it, from end to end.

Errors never repeat the proxy's URL, as it may hold a password.
"""

import base64
import re
import socket
import urllib.request
from dataclasses import dataclass, field
from typing import Self
from urllib.parse import unquote, urlsplit

from fedlogit.common.errors import BrokerError, InputError

#: The setting that asks for the usual environment variables.
ENVIRONMENT = "environment"
_LONGEST_REPLY = 65_536


class ProxyError(BrokerError):
    """The proxy was reached, and opened no tunnel."""


@dataclass(frozen=True)
class Proxy:
    host: str
    port: int
    user: str | None = None
    password: str = field(default="", repr=False)

    @classmethod
    def parse(cls, url: str) -> Self:
        try:
            parts = urlsplit(url.strip())
            port = parts.port
            (parts.hostname or "").encode("idna")
        except ValueError:
            raise _malformed("has a bad host or port") from None
        if parts.scheme != "http":
            raise _malformed("does not start with http://")
        if not parts.hostname or parts.path.strip("/") or parts.query or parts.fragment:
            raise _malformed("must have a host, and nothing after its port")
        user = None if parts.username is None else unquote(parts.username)
        return cls(parts.hostname, port or 80, user, unquote(parts.password or ""))

    @classmethod
    def chosen(cls, setting: str | None, target: str) -> Self | None:
        """The one that a home's setting gives for `target`, which is HOST:PORT."""
        if setting != ENVIRONMENT:
            return cls.parse(setting) if setting else None
        known = urllib.request.getproxies()
        url = known.get("https") or known.get("all") or known.get("http")
        if not url or urllib.request.proxy_bypass(target):
            return None
        return cls.parse(url if "://" in url else f"http://{url}")

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def tunnel(self, connection: socket.socket, target: str, seconds: float) -> None:
        """On return, what is sent on this connection to the proxy reaches `target`."""
        target = target.encode("idna").decode() if not target.isascii() else target
        lines = [f"CONNECT {target} HTTP/1.1", f"Host: {target}"]
        if self.user is not None:
            login = base64.b64encode(f"{self.user}:{self.password}".encode()).decode()
            lines.append(f"Proxy-Authorization: Basic {login}")
        before = connection.gettimeout()
        try:
            connection.settimeout(seconds)
            connection.sendall("\r\n".join([*lines, "", ""]).encode())
            reply = _read_reply(connection)
        except TimeoutError:
            raise ProxyError(
                "the proxy did not answer in time; it may not reach the broker"
            ) from None
        except OSError:
            raise ProxyError("the proxy closed the connection") from None
        finally:
            connection.settimeout(before)
        status = re.match(r"HTTP/\d(?:\.\d)? (\d{3})", reply)
        if status is None:
            raise ProxyError("what answers there is not an HTTP proxy")
        if not status[1].startswith("2"):
            raise ProxyError(self._refusal(int(status[1]), reply, target))

    def _refusal(self, status: int, reply: str, target: str) -> str:
        if status in (401, 407):
            offered = re.findall(r"(?im)^proxy-authenticate:\s*(\w+)", reply)
            if offered and "basic" not in map(str.lower, offered):
                return f"the proxy takes only a login by {offered[0]}, and fedlogit has only Basic"
            if self.user is None:
                return "the proxy needs a login; write it as http://USER:PASSWORD@HOST:PORT"
            return "the proxy refused the login: the user or the password is wrong"
        if status >= 500:
            return f"the proxy cannot reach the broker (status {status})"
        return f"the proxy refuses a tunnel (status {status}); ask to allow CONNECT to {target}"


def _read_reply(connection: socket.socket) -> str:
    """A byte at a time, since whatever follows the reply belongs to the tunnel."""
    reply = bytearray()
    while not reply.endswith((b"\r\n\r\n", b"\n\n")) and len(reply) < _LONGEST_REPLY:
        if not (byte := connection.recv(1)):
            if not reply:
                raise ConnectionError
            break
        reply += byte
    return reply.decode("latin-1")


def _malformed(fault: str) -> InputError:
    return InputError(
        f"the proxy {fault}; write it as http://HOST:PORT or http://USER:PASSWORD@HOST:PORT "
        f"(percent-encode any / ? # @ in the password), or as {ENVIRONMENT}"
    )
