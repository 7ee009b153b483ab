"""A key holder's duty: open the summed pads of a batch, and of nothing smaller."""

import logging
import secrets
from collections.abc import Sequence

from pydantic import ValidationError

from fedlogit.common.base.limits import MAX_PAYLOAD_BYTES
from fedlogit.common.errors import MessageError, PolicyError
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.wire.envelope import Keyring
from fedlogit.common.wire.escrow import Contribution, Escrow, minorities, seeds_of
from fedlogit.common.wire.handover import Consent, Handover
from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.common.wire.messages import Batch, Bulletin, Share
from fedlogit.common.wire.packing import digest, pack, unpack

log = logging.getLogger(__name__)


class Holder:
    """Key holding involves no data, so it goes on whatever the site's own standing."""

    def __init__(self, keys: Keyring) -> None:
        self._keys = keys
        self._attempt: object = None
        #: Its answer to the last bulletin, if that was not a share.
        self.refusal = ""
        self.consent: Consent | None = None
        #: Batches opened and handovers signed since the worker started.
        self.count = 0

    def serve(self, turn: Turn, bulletin: Bulletin) -> bool:
        """True if there was anything to do."""
        keys, run, name = self._keys, bulletin.run, bulletin.study.name
        if self._attempt == (attempt := (bulletin.serial, keys.roster.serial)):
            return False
        self._attempt, self.refusal, self.consent = attempt, "", None
        batch, proposal = bulletin.batch, bulletin.proposal
        try:
            if batch:
                for share in open_batch(turn, keys, run, batch):
                    turn.send(COORDINATOR, share)
                sites = len(batch.escrows)
                turn.audit(
                    "opened pads", study=name, run=run, batch=batch.number, sites_in_sum=sites
                )
            elif proposal:
                self.consent = step_down(turn, keys, run, proposal)
                turn.audit("handed over keys", study=name, run=run, holders=list(proposal.new))
            else:
                return False
            self.count += 1
        except (MessageError, PolicyError) as error:
            what = f"open batch {batch.number}" if batch else "hand over its keys"
            self.refusal = f"cannot {what}: {error}"
            log.warning("study %s: %s", name, self.refusal)
            turn.audit("refused", study=name, run=run, reason=self.refusal)
        return True


def deposit(
    values: Contribution,
    keys: Keyring,
    run: str,
    number: int,
    holders: Sequence[str],
    min_sites: int,
    term: int = 0,
) -> tuple[bytes, dict[str, bytes]]:
    """The uploader's half: the masked values, and for each holder its sealed seeds."""
    seeds = [secrets.token_bytes(32) for _ in minorities(holders)]
    escrows = {}
    for holder in holders:
        own = tuple(seeds[i] for i in seeds_of(holder, holders))
        escrow = Escrow(
            holders=tuple(holders), min_sites=min_sites, sizes=values.sizes, seeds=own, term=term
        )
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
    holders, sizes, term = escrows[0].holders, escrows[0].sizes, escrows[0].term
    own = seeds_of(keys.name, holders)
    if any(
        (e.holders, e.sizes, e.term, len(e.seeds)) != (holders, sizes, term, len(own))
        for e in escrows
    ):
        raise MessageError("the batch's uploads do not go together")
    if len(uploads) < (wanted := max(escrow.min_sites for escrow in escrows)):
        raise PolicyError("min_sites", f"a batch must cover at least {wanted} sites")

    if term < (turn.get(f"run/{run}/term") or 0):
        raise PolicyError("min_sites", "its uploads are in escrow with key holders who have gone")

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


def step_down(turn: Turn, keys: Keyring, run: str, proposal: Handover) -> Consent:
    """From now on it opens no upload that is in escrow with the old holders."""
    if not set(proposal.new) <= set(keys.roster.sites):
        raise MessageError("it has not pinned a roster with all of the new key holders")
    turn.put(f"run/{run}/term", max(turn.get(f"run/{run}/term") or 0, proposal.term + 1))
    opened = turn.get(f"run/{run}/opened") or {"highest": {}}
    return proposal.consent(keys, run, opened["highest"])
