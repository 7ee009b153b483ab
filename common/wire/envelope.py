"""Envelopes: encrypted to the recipient, signed by the sender, bound to their context."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from cryptography.exceptions import InvalidSignature, InvalidTag
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from fedlogit.common.base.limits import MAX_MESSAGE_BYTES
from fedlogit.common.errors import MessageError
from fedlogit.common.wire.identity import COORDINATOR, Identity, Member, Roster
from fedlogit.common.wire.packing import pack, unpack

PROTOCOL_VERSION = 1

#: Escrowed seeds and relayed data travel inside messages, and must not pass for messages.
Purpose = Literal["message", "escrow", "relay", "enrolment"]

# Each key encrypts one envelope only, so the nonce can be fixed.
_NONCE = bytes(12)


@dataclass(frozen=True)
class Opened:
    sender: str
    run: str
    number: int
    payload: bytes


def derive(secret: bytes, *context: object) -> bytes:
    return derive_each([secret], *context)[0]


def derive_each(secrets: Iterable[bytes], *context: object) -> list[bytes]:
    info = hashlib.sha256(pack(["fedlogit", PROTOCOL_VERSION, *context])).digest()
    return [HKDF(SHA256(), length=32, salt=None, info=info).derive(each) for each in secrets]


def _signed_part(header: bytes, ciphertext: bytes) -> bytes:
    return pack(["fedlogit", PROTOCOL_VERSION, header, hashlib.sha256(ciphertext).digest()])


def _is_list_of(values: object, *types: type) -> bool:
    return isinstance(values, list) and [type(value) for value in values] == list(types)


class Keyring:
    """A party's own keys, and the roster that it has pinned."""

    def __init__(self, identity: Identity, roster: Roster) -> None:
        self.name = identity.name
        self.roster = roster
        #: Revoked before this party first saw them, so nobody has vouched for their keys.
        self.unvouched: frozenset[str] = frozenset()
        self._identity = identity
        self._secrets: dict[str, bytes] = {}

    def shared_secret(self, peer: str) -> bytes:
        key = self._partner(peer).agreement
        if key not in self._secrets:
            public = X25519PublicKey.from_public_bytes(bytes.fromhex(key))
            self._secrets[key] = self._identity.agreement_key.exchange(public)
        return self._secrets[key]

    def seal(
        self, recipient: str, run: str, number: int, payload: bytes, purpose: Purpose = "message"
    ) -> bytes:
        ephemeral = X25519PrivateKey.generate()
        route = [self.roster.federation, purpose, run, self.name, recipient, number]
        header = pack([*route, ephemeral.public_key().public_bytes_raw()])
        member = (
            self.roster.members[recipient] if purpose == "message" else self._partner(recipient)
        )
        public = bytes.fromhex(member.agreement)
        secret = ephemeral.exchange(X25519PublicKey.from_public_bytes(public))
        ciphertext = AESGCM(derive(secret, "envelope", header)).encrypt(_NONCE, payload, header)
        signature = self._identity.signing_key.sign(_signed_part(header, ciphertext))
        return pack([PROTOCOL_VERSION, header, ciphertext, signature])

    def sign(self, statement: list[object]) -> bytes:
        """For a statement that any party may be shown. It can pass for no envelope's signature."""
        return self._identity.signing_key.sign(self._stated(statement))

    def signed(
        self, party: str, statement: list[object], signature: bytes, *, analyst: bool = False
    ) -> bool:
        """True also if the party has been revoked since."""
        member = self.roster.members.get(party)
        if member is None or member.analyst != analyst:
            return False
        signer = Ed25519PublicKey.from_public_bytes(bytes.fromhex(member.signing))
        try:
            signer.verify(signature, self._stated(statement))
        except InvalidSignature:
            return False
        return True

    def _partner(self, name: str) -> Member:
        if (member := self.roster.members[name]).analyst:
            raise MessageError("an analyst can have no part in a sum")
        return member

    def _stated(self, statement: list[object]) -> bytes:
        return pack(["fedlogit statement", PROTOCOL_VERSION, self.roster.federation, statement])

    def open(self, envelope: bytes, purpose: Purpose = "message") -> Opened:
        """Raises MessageError, whose text repeats nothing that an outsider chose."""
        if len(envelope) > MAX_MESSAGE_BYTES:
            raise MessageError("larger than the limit")
        outer = unpack(envelope)
        versioned = isinstance(outer, list) and _is_list_of(outer[:1], int)
        if versioned and outer[0] != PROTOCOL_VERSION:
            raise MessageError(f"protocol version {outer[0]}, not {PROTOCOL_VERSION}")
        if not _is_list_of(outer, int, bytes, bytes, bytes):
            raise MessageError("not an envelope")
        _, header, ciphertext, signature = outer
        fields = unpack(header)
        if not _is_list_of(fields, str, str, str, str, str, int, bytes):
            raise MessageError("not an envelope")
        federation, stated_purpose, run, sender, recipient, number, ephemeral = fields
        if (federation, stated_purpose, recipient) != (self.roster.federation, purpose, self.name):
            raise MessageError("meant for another federation, party or purpose")
        member = self.roster.members.get(sender)
        # A batch that closed before a revocation must still open, and an analyst must be told.
        heard = purpose == "escrow" or (member and member.analyst)
        if member is None or sender in self.unvouched or (member.revoked and not heard):
            raise MessageError("the sender is not on the pinned roster")
        if member.analyst and (self.name, purpose) != (COORDINATOR, "message"):
            raise MessageError("an analyst speaks only to the coordinator")
        try:
            signer = Ed25519PublicKey.from_public_bytes(bytes.fromhex(member.signing))
            signer.verify(signature, _signed_part(header, ciphertext))
            public = X25519PublicKey.from_public_bytes(ephemeral)
            key = derive(self._identity.agreement_key.exchange(public), "envelope", header)
            payload = AESGCM(key).decrypt(_NONCE, ciphertext, header)
        except InvalidSignature:
            raise MessageError("the signature is false") from None
        except (InvalidTag, ValueError):
            raise MessageError("cannot be decrypted") from None
        if not 0 <= number < 2**63:
            raise MessageError("the message number is out of range")
        return Opened(sender, run, number, payload)
