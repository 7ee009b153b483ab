"""Asynchronous sums: each upload has a fresh pad, held in escrow by a majority of key holders.

The pad is the sum of several seeds' expansions. There is a seed for each largest minority of the
holders, given to everyone outside it. So every minority lacks a seed, and every majority has all.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Annotated

import numpy as np
from pydantic import Field

from fedlogit.common.base.limits import MAX_TERMS
from fedlogit.common.base.schema import Record, added
from fedlogit.common.wire.envelope import derive
from fedlogit.common.wire.ring import STANDARD, WIDE, Element

MAX_HOLDERS = 5

Size = Annotated[int, Field(ge=0, le=MAX_TERMS**2)]
Sizes = tuple[Size, Size]


def choose_holders(sites: Sequence[str]) -> tuple[str, ...]:
    """An even number would need one more site present than the odd number below it."""
    return tuple(sites[: 3 if len(sites) < MAX_HOLDERS else MAX_HOLDERS])


def threshold(holders: Sequence[str]) -> int:
    return len(holders) // 2 + 1


def minorities(holders: Sequence[str]) -> list[tuple[str, ...]]:
    """Seed i is kept from the i-th of these."""
    return list(combinations(holders, threshold(holders) - 1))


def seeds_of(holder: str, holders: Sequence[str]) -> list[int]:
    return [i for i, minority in enumerate(minorities(holders)) if holder not in minority]


@dataclass(frozen=True)
class Contribution:
    """What EXPLORER sums: a profile in the wide ring, and a factor in the standard one.

    The factor ends with a count of uploads, which shows that the pads were taken off.
    """

    profile: Element
    factor: Element

    @classmethod
    def zeros(cls, sizes: Sizes) -> "Contribution":
        return cls(WIDE.zeros(sizes[0]), STANDARD.zeros(sizes[1] + 1))

    @classmethod
    def load(cls, data: bytes, sizes: Sizes) -> "Contribution":
        cut = sizes[0] * WIDE.width
        return cls(WIDE.load(data[:cut], sizes[0]), STANDARD.load(data[cut:], sizes[1] + 1))

    @classmethod
    def of(cls, profile: Element, factor: Element, count: int = 0) -> "Contribution":
        return cls(profile, np.concatenate([factor, STANDARD.encode_exact([count])]))

    @classmethod
    def pad(cls, seeds: Sequence[bytes], sizes: Sizes) -> "Contribution":
        total = cls.zeros(sizes)
        for seed in seeds:
            for ring, element in (WIDE, total.profile), (STANDARD, total.factor):
                element += ring.pad(derive(seed, "escrowed pad", ring.bits), len(element))
        return total

    @property
    def sizes(self) -> Sizes:
        return len(self.profile), len(self.factor) - 1

    def counting(self, count: int) -> "Contribution":
        return Contribution.of(self.profile, self.factor[:-1], count)

    def extended(self, more: Element) -> "Contribution":
        """With further values after the factor."""
        return Contribution.of(self.profile, np.concatenate([self.factor[:-1], more]))

    def split(self, size: int) -> tuple["Contribution", Element]:
        """Takes that many off again."""
        cut = self.sizes[1] - size
        return Contribution.of(self.profile, self.factor[:cut]), self.factor[cut:-1]

    def counts(self, count: int) -> bool:
        return STANDARD.decode_exact(self.factor[-1:]) == [count]

    def dump(self) -> bytes:
        return WIDE.dump(self.profile) + STANDARD.dump(self.factor)

    def __add__(self, other: "Contribution") -> "Contribution":
        return Contribution(self.profile + other.profile, self.factor + other.factor)

    def __sub__(self, other: "Contribution") -> "Contribution":
        return Contribution(self.profile - other.profile, self.factor - other.factor)


class Escrow(Record):
    """What an uploader seals to one holder. Its envelope gives the site, run and upload number."""

    holders: tuple[str, ...] = Field(max_length=MAX_HOLDERS)
    #: The uploader's own condition for opening.
    min_sites: int
    sizes: Sizes
    #: In the order of `seeds_of`.
    seeds: tuple[bytes, ...]
    #: How many times the study's key holders have been replaced.
    term: int = added(0)
