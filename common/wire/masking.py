"""Synchronous sums: pairwise pads that cancel over the sites of a task."""

from bisect import bisect
from collections.abc import Sequence

import numpy as np

from fedlogit.common.errors import FedlogitError
from fedlogit.common.wire.envelope import Keyring, derive_each
from fedlogit.common.wire.ring import Element, Ring


def mask(ring: Ring, values: Element, keys: Keyring, sites: Sequence[str], task: bytes) -> bytes:
    """`task` is the digest of the whole task. It must never be used for two different answers.

    A final value of 1 rides along, so that pads which fail to cancel cannot pass for a total.
    """
    element = np.concatenate([values, ring.encode_exact([1])])
    peers = sorted(site for site in sites if site != keys.name)
    pad_keys = derive_each(map(keys.shared_secret, peers), "pad", keys.roster.federation, task)
    earlier = bisect(peers, keys.name)
    element -= ring.total_pad(pad_keys[:earlier], len(element))
    element += ring.total_pad(pad_keys[earlier:], len(element))
    return ring.dump(element)


def unmasked(ring: Ring, total: Element, site_count: int) -> Element:
    """The sum of the values, given the sum of every site's masked vector."""
    if ring.decode_exact(total[-1:]) != [site_count]:
        raise FedlogitError(
            "the masks did not cancel; check that every site has pinned the current roster"
        )
    return total[:-1]
