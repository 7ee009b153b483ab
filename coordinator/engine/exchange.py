"""One exchange: a routine's asks become tasks, and the sites' answers become totals."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Any

from fedlogit.common.base.limits import MAX_PAYLOAD_BYTES
from fedlogit.common.base.schema import Floats
from fedlogit.common.disclosure.guard import FLAGS, Check, Guard
from fedlogit.common.errors import MessageError
from fedlogit.common.wire import masking
from fedlogit.common.wire.messages import RINGS, Answer, Request, Task
from fedlogit.common.wire.packing import digest, pack
from fedlogit.common.wire.ring import STANDARD, Ring
from fedlogit.coordinator.engine.routine import Ask, Context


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


def _plus(ring: Ring, size: int, masked: bytes, so_far: bytes | None) -> bytes:
    total = ring.load(masked, size)
    return ring.dump(total + ring.load(so_far, size) if so_far else total)


def _counts_size(checks: Sequence[dict[str, Any]]) -> int:
    return len(FLAGS) + 2 + sum(int(check["counts"]) for check in checks)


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
        self._moments = context.moments
        guarded = ["guarded"] if context.guarded else []
        self.digest = digest([self._requests, self._shared, *guarded])

    def task(self, part: int, site: str, guard: Guard | None, **header: Any) -> Task:
        requests = [
            self._requests[i].model_copy(update={"own": own})
            if (own := self._asks[i].own.get(site))
            else self._requests[i]
            for i in self._indices[part]
        ]
        mode = self._asks[self._indices[part][0]].mode
        size = sum(self._asks[i].size for i in self._indices[part]) * (mode != "open")
        guard = guard and guard.model_copy(update={"size": size, "moments": self._moments})
        return Task(
            sites=self._sites, part=part, mode=mode, requests=tuple(requests), guard=guard,
            **self._shared, **header,
        )  # fmt: skip

    def add(self, progress: dict[str, Any], site: str, answer: Answer) -> dict[str, Any]:
        asks = [self._asks[i] for i in self._indices[answer.part]]
        if asks[0].mode == "open":
            if len(answer.open) != len(asks):
                raise MessageError("it answers another number of requests")
            return {"open": progress.get("open", {}) | {site: answer.open}}
        ring, size = RINGS[asks[0].mode], sum(ask.size for ask in asks) + 1
        added: dict[str, Any] = {"sum": _plus(ring, size, answer.masked, progress.get("sum"))}
        if answer.counts or "counts" in progress:
            checks = [check.model_dump() for check in answer.checks]
            if checks != progress.get("checks", checks):
                raise MessageError("it counts other sets of rows than the other sites")
            counts = _plus(STANDARD, _counts_size(checks), answer.counts, progress.get("counts"))
            added |= {"checks": checks, "counts": counts}
        return added

    def counts(self, parts: Sequence[dict[str, Any]]) -> Iterator[tuple[list[Check], Floats]]:
        """Of a guarded exchange: what each masked part counted, and the pooled counts."""
        for progress in (each for each in parts if "sum" in each):
            total = STANDARD.load(progress["counts"], _counts_size(progress["checks"]))
            counts = STANDARD.decode(masking.unmasked(STANDARD, total, len(self._sites)))
            yield list(map(Check.model_validate, progress["checks"])), counts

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
