"""What passes between parties in enrolment: an invitation, a request and the charter."""

import re
from collections.abc import Iterable
from typing import Annotated, Literal, Self

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from pydantic import AwareDatetime, Field

from fedlogit.common.base.schema import Record
from fedlogit.common.errors import InputError
from fedlogit.common.wire.identity import COORDINATOR, Identity, Member, Roster, fingerprint


def check_site_name(name: str, taken: Iterable[str] = ()) -> None:
    """A name is also a folder, a broker login and a certificate's subject."""
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}", name):
        raise InputError(
            f"{name!r} cannot name a site: use up to 64 ASCII letters, digits, dots, hyphens and "
            "underscores, starting with a letter or digit"
        )
    if name.lower() in (COORDINATOR, "guest"):
        raise InputError(f"{name!r} cannot name a site: the name is reserved")
    if name.lower() in (other.lower() for other in taken):
        raise InputError(f"the site name {name!r} is taken (capitals make no difference)")


def same_fingerprint(typed: str, actual: str) -> bool:
    """It may have come over the telephone, so capitals and separators do not count."""
    return re.sub(r"[\s:-]", "", typed).lower() == actual.replace("-", "")


class Request(Record):
    format: Literal[1] = 1
    name: str
    member: Member
    certificate_request: str

    @property
    def fingerprint(self) -> str:
        return fingerprint(self.model_dump())


class Charter(Record):
    """All that a site needs from the coordinator.

    The roster holds the key that signs the rest, so the roster's fingerprint vouches for the whole
    file, and renewing certificates or moving the broker does not change that fingerprint.
    """

    format: Literal[1] = 1
    roster: Roster
    issued: AwareDatetime
    broker: tuple[str, ...]
    authority: str
    certificates: dict[str, str]
    signature: Annotated[str, Field(pattern="^([0-9a-f]{128})?$")] = ""

    def signed(self, coordinator: Identity) -> Self:
        signature = coordinator.signing_key.sign(self._signed_text())
        return self.model_copy(update={"signature": signature.hex()})

    @property
    def is_authentic(self) -> bool:
        key = bytes.fromhex(self.roster.members[COORDINATOR].signing)
        try:
            Ed25519PublicKey.from_public_bytes(key).verify(
                bytes.fromhex(self.signature), self._signed_text()
            )
        except InvalidSignature:
            return False
        return True

    def check_belongs(self, roster: Roster) -> None:
        ours, theirs = (each.members[COORDINATOR] for each in (roster, self.roster))
        if (roster.federation, ours) != (self.roster.federation, theirs) or not self.is_authentic:
            raise InputError("that charter was not signed by this federation's coordinator")

    def _signed_text(self) -> bytes:
        return b"fedlogit charter 1\0" + self.model_dump_json(exclude={"signature"}).encode()


class Invitation(Record):
    """A secret: whoever uses it first joins under `name`.

    Its keys open a login of their own at the broker, which reaches only the enrolment queue.
    """

    format: Literal[1] = 1
    federation: str = Field(pattern=r"^[a-z0-9][a-z0-9-]{0,63}$")
    name: str
    analyst: bool
    expires: AwareDatetime
    broker: tuple[str, ...]
    authority: str
    coordinator: Member
    guest: Identity
    certificate: str
    tls_key: str = Field(repr=False)


class Reply(Record):
    """The coordinator's answer to a request that came with an invitation."""

    refusal: str = ""
    charter: Charter | None = None
    #: Those who are invited and have yet to join.
    awaited: tuple[str, ...] = ()
