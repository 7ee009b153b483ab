"""What must hold of the messages of any run, whatever went wrong in it."""

import hashlib

from fedlogit.common.wire.messages import Answer, Bulletin, Share, Upload


def opened_batches(world):
    """For each batch that any holder gave pads for, its sites and their uploads' numbers."""
    given = {(seen.sender, seen.message.batch) for seen in world.sent(Share)}
    batches = set()
    for seen in world.sent(Bulletin):
        holder, batch = seen.recipient, seen.message.batch
        if batch and (holder, batch.number) in given:
            opened = (world.keys[holder].open(sealed, "escrow") for sealed in batch.escrows)
            batches.add(frozenset((each.sender, each.number) for each in opened))
    return [dict(batch) for batch in batches]


def assert_private(world):
    under_pad = {}
    for seen in world.sent(Answer | Upload):
        message = seen.message
        pad = (message.exchange, message.part) if message.kind == "answer" else message.number
        first = under_pad.setdefault((seen.sender, message.run, pad), message.masked)
        assert first == message.masked, "one pad masked two different answers"
    batches = opened_batches(world)
    uploads = [upload for batch in batches for upload in batch.items()]
    assert len(set(uploads)) == len(uploads), "an upload was opened in two batches"
    assert all(len(batch) >= 2 for batch in batches), "a batch of one site was opened"


def assert_audited(world):
    for site in world.data:
        logged = {entry.get("sha256") for entry in world.stores[site].audit_log()}
        for seen in world.sent(Answer | Upload, site):
            assert hashlib.sha256(seen.message.masked).hexdigest() in logged
