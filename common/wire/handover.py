"""A change of an EXPLORER study's key holders, in a form that every site can check.

A majority of the old holders sign that they will open nothing more, and say what they have opened.
Every majority has one of them, so any later upload that was in escrow with them stays shut for
good, and its site can safely send the same change again.
"""

from collections.abc import Sequence

from pydantic import Field

from fedlogit.common.base.schema import Record
from fedlogit.common.wire.envelope import Keyring
from fedlogit.common.wire.escrow import MAX_HOLDERS, threshold

#: The feature that every site must offer.
HANDOVER = "new key holders"


class Consent(Record):
    holder: str
    #: For each site, the last of its uploads that the holder has opened.
    opened: dict[str, int]
    signature: bytes


class Handover(Record):
    #: The term that it ends. The first holders' is 0.
    term: int
    old: tuple[str, ...] = Field(max_length=MAX_HOLDERS)
    new: tuple[str, ...] = Field(max_length=MAX_HOLDERS)
    consents: tuple[Consent, ...] = Field((), max_length=MAX_HOLDERS)

    def _statement(self, run: str, opened: dict[str, int]) -> list[object]:
        return ["handover", run, self.term, self.old, self.new, sorted(opened.items())]

    def consent(self, keys: Keyring, run: str, opened: dict[str, int]) -> Consent:
        signature = keys.sign(self._statement(run, opened))
        return Consent(holder=keys.name, opened=opened, signature=signature)

    def accepts(self, keys: Keyring, run: str, consent: Consent) -> bool:
        statement = self._statement(run, consent.opened)
        return consent.holder in self.old and keys.signed(
            consent.holder, statement, consent.signature
        )

    def is_agreed(self, keys: Keyring, run: str) -> bool:
        signers = {each.holder for each in self.consents if self.accepts(keys, run, each)}
        return len(signers) == len(self.consents) >= threshold(self.old)

    def last_opened(self, site: str) -> int:
        return max(consent.opened.get(site, 0) for consent in self.consents)


def spare_holders(holders: Sequence[str], sites: Sequence[str]) -> int:
    """How many more of them could be lost. Below 0, nothing can be opened or handed over."""
    return len(set(holders) & set(sites)) - threshold(holders)
