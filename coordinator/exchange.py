"""One exchange: a routine's asks become tasks, and the sites' answers become totals."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

from fedlogit.common.base.limits import MAX_PAYLOAD_BYTES
from fedlogit.common.errors import MessageError
from fedlogit.common.wire import masking
from fedlogit.common.wire.messages import RINGS, Answer, Request, Task
from fedlogit.common.wire.packing import digest, pack
from fedlogit.common.wire.ring import STANDARD
from fedlogit.coordinator.routine import Ask, Context


def _bytes_needed(ask: Ask) -> int:
    return max(ask.size * RINGS.get(ask.mode, STANDARD).width, len(pack(ask.arguments)) + 100)


def _parts(asks: Sequence[Ask]) -> list[list[int]]:
    """Group the asks into messages, each of one mode and within the limit."""
    parts: list[list[int]] = []
    for mode in dict.fromkeys(ask.mode for ask in asks):
        room = -1
        for index, ask in enumerate(asks):
            if ask.mode == mode:
                needed = _bytes_needed(ask)
                if needed > room:
                    parts.append([])
                    room = MAX_PAYLOAD_BYTES
                parts[-1].append(index)
                room -= needed
    return parts


class Exchange:
    """A part's progress is a plain dict, which the caller stores."""

    def __init__(self, asks: list[Ask], context: Context) -> None:
        self._asks = asks
        self._sites = context.sites
        self._indices = _parts(asks)
        self.parts = range(len(self._indices))
        self._shared = {"pooled": context.pooled, "basis": context.basis}
        self._requests = [
            Request(
                function=ask.function,
                arguments=ask.arguments,
                own_digests={site: digest(own) for site, own in ask.own.items()},
            )
            for ask in asks
        ]
        self.digest = digest([self._requests, self._shared])

    def task(self, part: int, site: str, **header: Any) -> Task:
        requests = [
            self._requests[i].model_copy(update={"own": own})
            if (own := self._asks[i].own.get(site))
            else self._requests[i]
            for i in self._indices[part]
        ]
        mode = self._asks[self._indices[part][0]].mode
        return Task(
            sites=self._sites, part=part, mode=mode, requests=tuple(requests),
            **self._shared, **header,
        )  # fmt: skip

    def add(self, progress: dict[str, Any], site: str, answer: Answer) -> dict[str, Any]:
        asks = [self._asks[i] for i in self._indices[answer.part]]
        if asks[0].mode == "open":
            if len(answer.open) != len(asks):
                raise MessageError("it answers another number of requests")
            return {"open": progress.get("open", {}) | {site: answer.open}}
        ring, size = RINGS[asks[0].mode], sum(ask.size for ask in asks) + 1
        total = ring.load(answer.masked, size)
        if "sum" in progress:
            total += ring.load(progress["sum"], size)
        return {"sum": ring.dump(total)}

    def totals(self, parts: Sequence[dict[str, Any]]) -> list[Any]:
        """What each ask comes to: an array, fractions, or each site's open answer."""
        totals: list[Any] = [None] * len(self._asks)
        for indices, progress in zip(self._indices, parts, strict=True):
            mode = self._asks[indices[0]].mode
            if mode == "open":
                for place, index in enumerate(indices):
                    totals[index] = {site: progress["open"][site][place] for site in self._sites}
                continue
            ring = RINGS[mode]
            ends = list(accumulate((self._asks[i].size for i in indices), initial=0))
            total = ring.load(progress["sum"], ends[-1] + 1)
            total = masking.unmasked(ring, total, len(self._sites))
            values = ring.decode_exact(total) if mode == "exact" else ring.decode(total)
            for index, (start, end) in zip(indices, pairwise(ends), strict=True):
                totals[index] = values[start:end]
        return totals
