"""The files that a federation's RabbitMQ node boots from."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Literal

from pydantic import AwareDatetime

from fedlogit.common.base.schema import Record
from fedlogit.common.base.typed_files import load_json
from fedlogit.common.errors import InputError
from fedlogit.common.transport.address import Address, listening_address
from fedlogit.common.transport.topology import Topology, routes
from fedlogit.common.wire.identity import COORDINATOR, Roster
from fedlogit.federation import certificates, files
from fedlogit.federation.enrolment import invitations
from fedlogit.federation.enrolment.admission import authority_of, require_enrolled
from fedlogit.federation.home import SETTINGS, Home

ENABLED_PLUGINS = "[rabbitmq_auth_mechanism_ssl].\n"
_PLACEMENT = "broker.json"
# A guest asks again, so its messages need not last, and must not fill the broker's disk.
_PASSING: dict[str, str | int] = {
    "x-queue-type": "classic",
    "x-max-length-bytes": 2**22,
    "x-message-ttl": 30_000,
}

_CONFIGURATION = """\
# Written by `fedlogit federation broker`, for RabbitMQ 3.10 and 4.x.

listeners.tcp = none
listeners.ssl.1 = {listen}
ssl_options.cacertfile = {folder}/authority.crt
ssl_options.certfile = {folder}/broker.crt
ssl_options.keyfile = {folder}/broker.key
ssl_options.versions.1 = tlsv1.3
ssl_options.versions.2 = tlsv1.2
ssl_options.verify = verify_peer
ssl_options.fail_if_no_peer_cert = true

# The certificate is the only login. With passwords on, a site could log in under another name.
auth_mechanisms.1 = EXTERNAL
ssl_cert_login_from = common_name

# Loading definitions at boot also keeps the guest user from being created.
definitions.import_backend = local_filesystem
definitions.local.path = {folder}/definitions.json

# The default of 4.x, on every version.
max_message_size = 16777216
"""


class Placement(Record):
    """How `federation broker` was last run."""

    format: Literal[1] = 1
    folder: str = "broker"
    installed_at: str | None = None
    listen: str | None = None
    #: The end of the broker's certificate.
    expires: AwareDatetime | None = None

    @property
    def arguments(self) -> list[str]:
        flags = {"--installed-at": self.installed_at, "--listen": self.listen}
        return [
            self.folder,
            *(word for pair in flags.items() if pair[1] for word in map(str, pair)),
        ]


def configuration(folder: str, listen: str) -> str:
    return _CONFIGURATION.format(folder=folder, listen=listen)


def definitions(roster: Roster, vhost: str, guests: Mapping[str, bool] | None = None) -> str:
    """`guests` has the login of each invitation, and whether it is still valid."""
    names, listener, guests = Topology(roster.federation), invitations.ENROLMENT_QUEUE, guests or {}
    valid, users = [login for login in guests if guests[login]], [*roster.members, *guests]
    passing = [listener, *valid] if guests else []
    parties = [COORDINATOR, *roster.admitted, *passing]
    pairs = routes(roster.admitted) + [
        p for login in valid for p in ((listener, login), (login, listener))
    ]

    def rights(party: str) -> dict[str, str]:
        own = {"configure": names.lock, "write": names.exchange, "read": names.queue}
        if party in guests:
            del own["configure"]
        if party == COORDINATOR and guests:
            return {
                right: f"^({re.escape(name(party))}|{re.escape(name(listener))})$"
                for right, name in own.items()
            }
        # An import never deletes, so a revoked site stays listed, to have its rights overwritten.
        return dict.fromkeys(("configure", "write", "read"), "^$") | {
            right: f"^{re.escape(name(party))}$" for right, name in own.items() if party in parties
        }

    def arguments(party: str) -> dict[str, str | int]:
        return _PASSING if party in passing else names.arguments(party)

    lasting = {"vhost": vhost, "durable": True, "auto_delete": False}
    no_password = {"password_hash": "", "hashing_algorithm": "rabbit_password_hashing_sha256"}
    content = {
        "vhosts": [{"name": vhost}],
        "users": [{"name": party, **no_password, "tags": []} for party in users],
        "permissions": [{"user": p, "vhost": vhost, **rights(p)} for p in users],
        "exchanges": [
            {"name": names.exchange(party), "type": "direct", **lasting, "arguments": {}}
            for party in parties
        ],
        "queues": [
            {"name": names.queue(party), **lasting, "arguments": arguments(party)}
            for party in parties
        ],
        "bindings": [
            {
                "source": names.exchange(sender),
                "vhost": vhost,
                "destination": names.queue(recipient),
                "destination_type": "queue",
                "routing_key": names.queue(recipient),
                "arguments": {},
            }
            for sender, recipient in pairs
        ],
    }
    return json.dumps(content, indent=2) + "\n"


def _listener(address: Address) -> str:
    """All interfaces, unless the parties themselves use loopback."""
    local = address.host in ("localhost", "127.0.0.1")
    return f"127.0.0.1:{address.port}" if local else str(address.port)


def placement(home: Home) -> Placement:
    path = home.path / _PLACEMENT
    return load_json(path, Placement) if path.exists() else Placement()


def _earlier(home: Home, folder: Path, default_listener: str) -> Placement:
    """Version 0.1.0 kept no record, but its choices show in the file that it wrote."""
    path = folder / "rabbitmq.conf"
    if (home.path / _PLACEMENT).exists() or not path.is_file():
        return placement(home)
    found = dict(re.findall(r"^(\S+) = (.*?)\s*$", files.read(path), re.MULTILINE))
    place = found.get("ssl_options.keyfile", "").removesuffix("/broker.key")
    listen = found.get("listeners.ssl.1")
    return Placement(
        installed_at=None if place in ("", folder.resolve().as_posix()) else place,
        listen=None if listen == default_listener else listen,
    )


def _place(folder: Path, installed_at: str | None) -> str:
    place = (installed_at or folder.resolve().as_posix()).rstrip("/")
    # In rabbitmq.conf, # starts a comment and $( a substitution.
    if not re.fullmatch(r"(/|[A-Za-z]:/)[ -~]*", place) or re.search(r"#|\$\(", place):
        raise InputError(
            f"rabbitmq.conf cannot name {place!r}: give --installed-at an absolute ASCII path "
            "without # or $("
        )
    return place


def check_new(folder: Path, home: Path, installed_at: str | None, listen: str | None) -> None:
    """Before the home is made, so that the command can be mended and run again."""
    _place(folder, installed_at)
    if listen:
        listening_address(listen, "--listen")
    if folder == home.resolve() or not _is_empty(folder):
        raise InputError(f"the broker's files go beside the home, in {folder}, which is in use")


def _is_empty(folder: Path) -> bool:
    return not folder.exists() or (folder.is_dir() and not any(folder.iterdir()))


def write(home: Home, folder: Path, installed_at: str | None, listen: str | None) -> str:
    """Return the folder's path on the broker's machine. Run again, it keeps the key and flags."""
    require_enrolled(home)
    addresses, authority = home.broker().addresses, authority_of(home)
    roster = invitations.expected_roster(home)
    guests = {login: guest.valid for login, guest in invitations.guests(home).items()}
    earlier = _earlier(home, folder, _listener(addresses[0]))
    installed_at, listen = installed_at or earlier.installed_at, listen or earlier.listen
    place = _place(folder, installed_at)
    ip, port = listening_address(listen or _listener(addresses[0]), "--listen")
    authority_path, key_path = folder / "authority.crt", folder / "broker.key"
    ours = authority_path.is_file() and files.read(authority_path) == authority.certificate
    # A home has the same authority.crt, and must not be copied to the broker.
    ours = ours and not (folder / SETTINGS).exists()
    if not (ours or _is_empty(folder)):
        raise InputError(f"{folder} is neither empty nor this federation's broker folder")
    folder.mkdir(parents=True, exist_ok=True)
    files.write(authority_path, authority.certificate)
    if not key_path.exists():
        files.write(key_path, certificates.new_key(), secret=True)
    key = certificates.public_key(files.read(key_path))
    certificate = authority.certify_broker([address.host for address in addresses], key)
    files.write(folder / "broker.crt", certificate)
    files.write(folder / "definitions.json", definitions(roster, addresses[0].vhost, guests))
    files.write(folder / "enabled_plugins", ENABLED_PLUGINS)
    files.write(folder / "rabbitmq.conf", configuration(place, f"{ip}:{port}" if ip else str(port)))
    chosen = Placement(
        folder=str(folder.resolve()),
        installed_at=installed_at,
        listen=listen,
        expires=certificates.expiry(certificate),
    )
    files.save(home.path / _PLACEMENT, chosen)
    return place
