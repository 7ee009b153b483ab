"""Tests of pooled counts that do not show the counts.

The sites share a secret that the coordinator lacks. To test whether a pooled count T is one of a
few values, each site sends its share of r * (T - k) for each such value k, modulo a prime. The
factors r and the order of the values come from the secret. So the total has a zero if T is among
the values, at a place that says nothing of which, and all else in it is random.

A test can also yield a ticket. The sites then send s * r * (T - k) too, and the ticket is the sum
of the secret numbers s. The coordinator gets each s by division, which it can do only if no total
is zero. A site that is shown the ticket thus knows that the pooled count passed, though it knows
no other site's count and need not trust the coordinator. This is the conditional disclosure of
secrets of Gertner et al. (2000).
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from fedlogit.common.base.schema import Floats
from fedlogit.common.stats.grouping import Ints

#: A product of two residues fits in 64 bits, and a sum over all sites fits in a double.
PRIME = 2**31 - 1
#: In place of the ticket of a count that did not pass.
NO_TICKET = -1


@dataclass(frozen=True)
class BlindTest:
    """A count passes if it is not among the `failing` values."""

    name: str
    shape: tuple[int, ...]
    failing: range
    with_tickets: bool = False

    @property
    def size(self) -> int:
        return int(np.prod(self.shape)) * len(self.failing) * (1 + self.with_tickets)

    def shares(self, counts: Ints, key: bytes, place: int, sites: int) -> Floats:
        """Of the site at this place. `key` must never serve for other counts."""
        width = len(self.failing)
        if not self.size:
            return np.empty(0)
        turn = self._draws(key, "order")[..., :1]
        values = self.failing.start + (turn + np.arange(width)) % width
        differences = (counts[..., None] - values * (place == 0)) % PRIME
        parts = [differences * (1 + self._draws(key, "factor") % (PRIME - 1)) % PRIME]
        if self.with_tickets:
            parts.append(parts[0] * self._draws(key, "ticket") % PRIME)
        # The masks hide a plain sum, whose carries would tell something of its terms. These pads
        # cancel around the ring of sites, and make each term random.
        for at, part in enumerate(parts):
            own, following = (self._draws(key, f"pad {at} {i % sites}") for i in (place, place + 1))
            part += own - following
        return np.concatenate([part.ravel() % PRIME for part in parts]).astype(float)

    def tickets(self, key: bytes) -> Ints:
        """What a site expects to be shown."""
        return np.asarray(self._draws(key, "ticket").sum(axis=-1) % PRIME)

    def read(self, total: Floats) -> Ints:
        """NO_TICKET for each count that failed. The others have their ticket, or else 0."""
        residues = np.rint(total).astype(np.int64) % PRIME
        parts = residues.reshape(1 + self.with_tickets, *self.shape, len(self.failing))
        found = np.zeros(self.shape, np.int64)
        if self.with_tickets:
            found = (parts[1] * _inverse(parts[0]) % PRIME).sum(axis=-1) % PRIME
        return np.where(parts[0].all(axis=-1), found, NO_TICKET)

    def _draws(self, key: bytes, use: str) -> Ints:
        shape = (*self.shape, len(self.failing))
        own = hashlib.sha256(key + f"{self.name}: {use}".encode()).digest()
        stream = Cipher(algorithms.AES(own), modes.CTR(bytes(16)))
        words = np.frombuffer(stream.encryptor().update(bytes(8 * int(np.prod(shape)))), "<u8")
        return np.asarray(words % PRIME, np.int64).reshape(shape)


def read_each(tests: Sequence[BlindTest], total: Floats) -> list[Ints]:
    """For tests whose shares were sent one after another."""
    parts = np.split(total, np.cumsum([test.size for test in tests])[:-1])
    return [test.read(part) for test, part in zip(tests, parts, strict=True)]


def _inverse(values: Ints) -> Ints:
    """By Fermat's little theorem. Zero gives zero."""
    result = np.ones_like(values)
    for bit in f"{PRIME - 2:b}":
        result = result * result % PRIME
        if bit == "1":
            result = result * values % PRIME
    return result
