"""A key holder's duty: open the summed pads of a batch, and of nothing smaller."""

import secrets
from collections.abc import Sequence

from pydantic import ValidationError

from fedlogit.common.base.limits import MAX_PAYLOAD_BYTES
from fedlogit.common.errors import MessageError, PolicyError
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.wire.envelope import Keyring
from fedlogit.common.wire.escrow import Contribution, Escrow, minorities, seeds_of
from fedlogit.common.wire.messages import Batch, Share
from fedlogit.common.wire.packing import digest, pack, unpack


def deposit(
    values: Contribution,
    keys: Keyring,
    run: str,
    number: int,
    holders: Sequence[str],
    min_sites: int,
) -> tuple[bytes, dict[str, bytes]]:
    """The uploader's half: the masked values, and for each holder its sealed seeds."""
    seeds = [secrets.token_bytes(32) for _ in minorities(holders)]
    escrows = {}
    for holder in holders:
        own = tuple(seeds[i] for i in seeds_of(holder, holders))
        escrow = Escrow(holders=tuple(holders), min_sites=min_sites, sizes=values.sizes, seeds=own)
        escrows[holder] = keys.seal(holder, run, number, pack(escrow), "escrow")
    return (values.counting(1) + Contribution.pad(seeds, values.sizes)).dump(), escrows


def open_batch(turn: Turn, keys: Keyring, run: str, batch: Batch) -> list[Share]:
    """Raises PolicyError or MessageError rather than give away part of a batch."""
    envelopes = [keys.open(sealed, "escrow") for sealed in batch.escrows]
    try:
        escrows = [Escrow.model_validate(unpack(envelope.payload)) for envelope in envelopes]
    except ValidationError:
        raise MessageError("an escrow is malformed") from None
    uploads = {envelope.sender: envelope.number for envelope in envelopes}
    if not escrows or len(uploads) < len(escrows) or any(e.run != run for e in envelopes):
        raise MessageError("a batch needs one upload of this study from each of its sites")
    holders, sizes = escrows[0].holders, escrows[0].sizes
    own = seeds_of(keys.name, holders)
    if any((e.holders, e.sizes, len(e.seeds)) != (holders, sizes, len(own)) for e in escrows):
        raise MessageError("the batch's uploads do not go together")
    if len(uploads) < (wanted := max(escrow.min_sites for escrow in escrows)):
        raise PolicyError("min_sites", f"a batch must cover at least {wanted} sites")

    # Any two majorities share a holder, so this record keeps an upload out of a second batch.
    # A site's uploads are opened in order, so its highest number is all that need be kept.
    record = turn.get(f"run/{run}/opened") or {"highest": {}, "batch": b""}
    content = digest(sorted(uploads.items()))
    if content != record["batch"]:
        if any(number <= record["highest"].get(site, 0) for site, number in uploads.items()):
            raise PolicyError("min_sites", "an upload may be opened in one batch only")
        turn.put(f"run/{run}/opened", {"highest": record["highest"] | uploads, "batch": content})

    pads = [
        (seed, Contribution.pad([escrow.seeds[place] for escrow in escrows], sizes).dump())
        for place, seed in enumerate(own)
    ]
    fit = max(MAX_PAYLOAD_BYTES // len(pads[0][1]), 1)
    return [
        Share(run=run, batch=batch.number, pads=tuple(pads[i : i + fit]))
        for i in range(0, len(pads), fit)
    ]
