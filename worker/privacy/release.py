"""The one way out of a site for a private study's sums: paid for, and with noise."""

from collections.abc import Sequence

import numpy as np

import fedlogit.worker.privacy.answers  # noqa: F401  (it offers its functions)
from fedlogit.common.errors import FedlogitError
from fedlogit.common.privacy.accounting import WHOLE
from fedlogit.common.privacy.studies import cost
from fedlogit.common.wire.messages import Request
from fedlogit.worker.privacy.arguments import check_arguments
from fedlogit.worker.privacy.bounded import Bounded
from fedlogit.worker.privacy.noise import with_noise
from fedlogit.worker.queries.registry import Asked, Site


def shares_of(requests: Sequence[Request]) -> list[int]:
    shares = [request.arguments.get("share") for request in requests]
    whole = [share for share in shares if type(share) is int and 0 < share <= WHOLE]
    if len(whole) < len(shares):
        raise FedlogitError("each request of a private study must name its share of the budget")
    return whole


def noisy_sum(site: Site, function: str, /, share: int, **arguments: object) -> list[int]:
    """The noise is sized by the study and the sites that mask it, and by nothing else."""
    check_arguments(arguments, len(site.rows.x))
    asked = Asked.read(function, arguments)
    with np.errstate(all="ignore"):
        found = asked.function.call(site, asked.query)
    assert isinstance(found, Bounded)
    return with_noise(found, cost(site.study) * share / WHOLE, len(site.sites))


def noisy_sums(site: Site, requests: Sequence[Request]) -> list[int]:
    found = []
    for request, share in zip(requests, shares_of(requests), strict=True):
        arguments = {key: value for key, value in request.arguments.items() if key != "share"}
        found += noisy_sum(site, request.function, share, **arguments)
    return found
