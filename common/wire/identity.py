"""Parties' keys, and the roster that says whose they are."""

import hashlib
import json
from functools import cached_property
from typing import Annotated, Literal, Self

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from pydantic import Field, model_validator

from fedlogit.common.base.limits import MAX_SITES
from fedlogit.common.base.schema import Record, added

COORDINATOR = "coordinator"

Key = Annotated[str, Field(pattern="^[0-9a-f]{64}$")]


def fingerprint(content: object) -> str:
    """160 bits of SHA-256 over canonical JSON, in groups that can be read over the telephone."""
    text = json.dumps(content, sort_keys=True, separators=(",", ":"))
    digest = hashlib.sha256(text.encode()).hexdigest()
    return "-".join(digest[i : i + 5] for i in range(0, 40, 5))


class Member(Record):
    """A party's public keys."""

    signing: Key
    agreement: Key
    revoked: bool = False
    #: It asks for studies, and has no part in any.
    analyst: bool = added(False)


class Identity(Record):
    """A party's private keys."""

    format: Literal[1] = 1
    name: str
    signing: Key = Field(repr=False)
    agreement: Key = Field(repr=False)
    analyst: bool = added(False)

    @classmethod
    def generate(cls, name: str, *, analyst: bool = False) -> Self:
        return cls(
            name=name,
            analyst=analyst,
            signing=Ed25519PrivateKey.generate().private_bytes_raw().hex(),
            agreement=X25519PrivateKey.generate().private_bytes_raw().hex(),
        )

    @cached_property
    def signing_key(self) -> Ed25519PrivateKey:
        return Ed25519PrivateKey.from_private_bytes(bytes.fromhex(self.signing))

    @cached_property
    def agreement_key(self) -> X25519PrivateKey:
        return X25519PrivateKey.from_private_bytes(bytes.fromhex(self.agreement))

    @property
    def member(self) -> Member:
        return Member(
            signing=self.signing_key.public_key().public_bytes_raw().hex(),
            agreement=self.agreement_key.public_key().public_bytes_raw().hex(),
            analyst=self.analyst,
        )


class Roster(Record):
    format: Literal[1] = 1
    federation: str = Field(pattern=r"^[a-z0-9][a-z0-9-]{0,63}$")
    #: Rises with every admission and revocation.
    serial: int = 1
    #: The coordinator, every site and every analyst, revoked ones too.
    members: dict[str, Member]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if COORDINATOR not in self.members or self.members[COORDINATOR].analyst:
            raise ValueError("the roster has no coordinator")
        if len(self.sites) > MAX_SITES:
            raise ValueError(f"{len(self.sites)} sites are more than the limit of {MAX_SITES}")
        keys = [key for m in self.members.values() for key in (m.signing, m.agreement)]
        if len(set(keys)) < len(keys):
            raise ValueError("two parties on the roster have the same key")
        return self

    @property
    def admitted(self) -> list[str]:
        """The sites and the analysts."""
        return [n for n, m in self.members.items() if n != COORDINATOR and not m.revoked]

    @property
    def sites(self) -> list[str]:
        return [name for name in self.admitted if not self.members[name].analyst]

    @property
    def analysts(self) -> list[str]:
        return [name for name in self.admitted if self.members[name].analyst]

    @property
    def without_analysts(self) -> list[str]:
        """Everyone who has or had a part in studies."""
        return [name for name, member in self.members.items() if not member.analyst]

    @property
    def fingerprint(self) -> str:
        return fingerprint(self.model_dump())
