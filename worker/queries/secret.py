"""A secret that all of a study's sites know, and the coordinator does not."""

import os

from fedlogit.common.errors import FedlogitError
from fedlogit.common.queries.evaluation import DealSecret
from fedlogit.common.wire.packing import pack, unpack
from fedlogit.worker.queries.registry import Site, answers, nothing

_LABEL = "secret"


@answers(DealSecret, over=nothing, predictor="none")
def deal_secret(site: Site, query: DealSecret) -> dict[str, bytes]:
    payload = pack([_LABEL, os.urandom(32)])
    peers = site.sites if site.name == site.sites[0] else ()
    return {peer: site.keys.seal(peer, site.run, 0, payload, "relay") for peer in peers}


def opened_secret(site: Site, sealed: dict[str, bytes]) -> bytes:
    opened = site.keys.open(sealed[site.name], "relay")
    label, secret = unpack(opened.payload)
    if (opened.sender, opened.run, label) != (site.sites[0], site.run, _LABEL):
        raise FedlogitError("the relayed secret is of another site or study")
    return bytes(secret)
