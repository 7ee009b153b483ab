"""Uploads wait here until a batch of them can be closed, and then opened by the key holders."""

from collections.abc import Callable, Sequence

from pydantic import BaseModel

from fedlogit.common.errors import FedlogitError, MessageError
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.wire.escrow import Contribution, Sizes, minorities, seeds_of
from fedlogit.common.wire.messages import Batch, Share, Upload


class Entry(BaseModel):
    """An upload without its bulk."""

    number: int
    since: float
    news: bool
    withdrawal: bool
    min_sites: int


class _Closed(BaseModel):
    members: dict[str, Entry]
    since: float
    answered: dict[str, list[int]] = {}


class Batches:
    """One batch is closed at a time, and a site has at most one upload waiting for the next."""

    def __init__(self, turn: Turn, key: str, holders: Sequence[str]) -> None:
        self._key, self._holders = key, holders
        #: Of the latest batch to close.
        self.number: int = turn.get(f"{key}/number") or 0
        prefix = f"{key}/entry/"
        self.pending = {k.removeprefix(prefix): Entry(**turn.get(k)) for k in turn.keys(prefix)}
        stored = turn.get(f"{key}/closed/record")
        self.closed = _Closed(**stored) if stored else None

    @property
    def has_news(self) -> bool:
        return any(entry.news for entry in self.pending.values())

    def withdraws(self, site: str) -> bool:
        return site in self.pending and self.pending[site].withdrawal

    def abandon(self, turn: Turn) -> None:
        self.closed = None
        turn.clear(f"{self._key}/closed/")

    def hand_over(self, turn: Turn, holders: Sequence[str]) -> None:
        """What waits is in escrow with the old holders. Its sites send it again."""
        self._holders = holders
        for site in list(self.pending):
            self.discard(turn, site)

    def add(self, turn: Turn, site: str, upload: Upload) -> None:
        if upload.refresh not in (None, self.number + 1):
            return  # it came too late to help, and has nothing in it
        self.pending[site] = Entry(
            number=upload.number,
            since=turn.now,
            news=upload.refresh is None,
            withdrawal=upload.withdrawal,
            min_sites=upload.rules.min_sites,
        )
        turn.put(f"{self._key}/entry/{site}", self.pending[site])
        turn.put(f"{self._key}/upload/{site}", {"masked": upload.masked, "escrows": upload.escrows})

    def discard(self, turn: Turn, site: str) -> None:
        self.pending.pop(site, None)
        turn.put(f"{self._key}/entry/{site}", None)
        turn.put(f"{self._key}/upload/{site}", None)

    def quorum(self, known_to_holders: Callable[[str], bool]) -> list[str]:
        """The largest batch with news that every member's min_sites allows; else empty."""
        sites = [site for site in self.pending if known_to_holders(site)]
        sites.sort(key=lambda site: self.pending[site].min_sites)
        while sites and self.pending[sites[-1]].min_sites > len(sites):
            sites.pop()
        return sites if any(self.pending[site].news for site in sites) else []

    def close(self, turn: Turn, sites: Sequence[str], sizes: Sizes) -> None:
        self.closed = _Closed(members={site: self.pending[site] for site in sites}, since=turn.now)
        total = Contribution.zeros(sizes)
        escrows: dict[str, list[bytes]] = {holder: [] for holder in self._holders}
        for site in sites:
            upload = turn.get(f"{self._key}/upload/{site}")
            total += Contribution.load(upload["masked"], sizes)
            for holder, sealed in escrows.items():
                sealed.append(upload["escrows"][holder])
            self.discard(turn, site)
        self.number += 1
        turn.put(f"{self._key}/number", self.number)
        turn.put(f"{self._key}/closed/record", self.closed)
        turn.put(f"{self._key}/closed/masked", total.dump())
        turn.put(f"{self._key}/closed/escrows", escrows)

    def owes(self, site: str) -> bool:
        if self.closed is None or site not in self._holders:
            return False
        return len(self.closed.answered.get(site, ())) < len(seeds_of(site, self._holders))

    def request(self, turn: Turn, holder: str) -> Batch:
        return Batch(number=self.number, escrows=turn.get(f"{self._key}/closed/escrows")[holder])

    def add_share(self, turn: Turn, holder: str, share: Share, sizes: Sizes) -> None:
        if self.closed is None or share.batch != self.number or not self.owes(holder):
            return
        for seed, pad in share.pads:
            Contribution.load(pad, sizes)
            if seed not in seeds_of(holder, self._holders):
                raise MessageError("it is for a seed that the sender does not hold")
        for seed, pad in share.pads:
            turn.put(f"{self._key}/closed/pad/{seed}", pad)
        seeds = {*self.closed.answered.get(holder, ()), *(seed for seed, _ in share.pads)}
        self.closed.answered[holder] = sorted(seeds)
        turn.put(f"{self._key}/closed/record", self.closed)

    def open(self, turn: Turn, sizes: Sizes) -> tuple[Contribution, dict[str, Entry]] | None:
        """The closed batch's sum and members, once the holders have given enough."""
        if self.closed is None:
            return None
        seeds = {seed for given in self.closed.answered.values() for seed in given}
        if len(seeds) < len(minorities(self._holders)):
            return None
        total = Contribution.load(turn.get(f"{self._key}/closed/masked"), sizes)
        for seed in seeds:
            total -= Contribution.load(turn.get(f"{self._key}/closed/pad/{seed}"), sizes)
        members, self.closed = self.closed.members, None
        if not total.counts(len(members)):
            raise FedlogitError("the key holders' pads did not open a batch")
        turn.clear(f"{self._key}/closed/")
        return total.counting(0), members
