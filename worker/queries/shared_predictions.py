"""Algorithms 1 and 2 of Wu et al. (2012) at a site: exact ranks, from every site's predictions.

The paper has a site rank its peers' predictions among its own non-events and send the ranks back,
which shows a peer who the non-events are. Ranks among all rows give the same AUC, and each site
can work them out for itself. So can it the groups, and the coordinator reads no prediction.
"""

from dataclasses import replace

import numpy as np

from fedlogit.common.base.limits import MAX_SHARED_PREDICTIONS
from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import FedlogitError, PolicyError
from fedlogit.common.queries.evaluation import RankedOutcomes, SealedPredictions
from fedlogit.common.stats.grouping import DECILES, MAX_GROUPS, Ints, gather, group_size
from fedlogit.common.wire.packing import digest, pack, unpack
from fedlogit.worker.queries.evaluation import ranked
from fedlogit.worker.queries.registry import Site, answers, study_rows

# Only so that rounding error does not break a tie.
_DECIMALS = 10


@answers(SealedPredictions, over=study_rows, predictor="given")
def sealed_predictions(site: Site, query: SealedPredictions) -> dict[str, bytes]:
    """For each other site. They are sorted, so they say nothing of the order of the file."""
    if site.rows.n * len(site.sites) > MAX_SHARED_PREDICTIONS:
        raise FedlogitError("there are too many predictions to share")
    payload = pack([digest(query.coefficients), ranked(site, query.coefficients, _DECIMALS).eta])
    peers = (peer for peer in site.sites if peer != site.name)
    return {peer: site.keys.seal(peer, site.run, 0, payload, "relay") for peer in peers}


def _opened(site: Site, peer: str, envelope: bytes, coefficients: Floats) -> Floats:
    opened = site.keys.open(envelope, "relay")
    model, eta = unpack(opened.payload)
    if (opened.sender, opened.run, model) != (peer, site.run, digest(coefficients)):
        raise FedlogitError("the relayed predictions are of another site, study or model")
    return np.asarray(eta, np.float64)


def _groups(eta: Floats, deciles: Ints, min_group: int) -> Ints:
    """Within the deciles, and parting ties only where a decile does."""
    before = np.union1d(np.flatnonzero(np.diff(eta)) + 1, [0, *deciles])
    return before[gather(before, before.searchsorted(deciles), group_size(len(eta), min_group))]


@answers(RankedOutcomes, over=study_rows, predictor="given")
def ranked_outcomes(site: Site, query: RankedOutcomes) -> Floats:
    coefficients, min_group, relayed = query.coefficients, query.min_group, query.relayed or {}
    own = ranked(site, coefficients, _DECIMALS)
    pieces = [
        own.eta if peer == site.name else _opened(site, peer, relayed[peer], coefficients)
        for peer in site.sites
    ]
    eta = np.sort(np.concatenate(pieces))
    n = len(eta)
    if not site.policy.min_group <= min_group <= n:
        least = site.policy.min_group
        raise PolicyError("min_group", f"a group has fewer than {least} rows over all sites")

    # The paper's groups: equal in size, with the remainder in the last and ties in file order.
    count = min(DECILES, n // min_group)
    deciles = np.append(np.arange(1, count) * (n // count), n)
    groups = _groups(eta, deciles, min_group)
    turn = site.sites.index(site.name)
    places = np.arange(len(own.eta))
    for i, piece in enumerate(pieces):
        if i != turn:
            places += piece.searchsorted(own.eta, "right" if i < turn else "left")

    ranks = (eta.searchsorted(own.eta, "left") + eta.searchsorted(own.eta, "right")) / 2
    outcomes = own.outcome_counts(places.searchsorted(groups), places.searchsorted(deciles), ranks)
    filled = replace(
        outcomes,
        events=_filled(outcomes.events, MAX_GROUPS),
        others=_filled(outcomes.others, MAX_GROUPS),
        expected_events=_filled(outcomes.expected_events, DECILES),
        expected_others=_filled(outcomes.expected_others, DECILES),
    )
    in_tie = (eta[groups[:-1] - 1] == eta[groups[:-1]]).astype(float)
    return np.append(filled.to_vector(), _filled(in_tie, MAX_GROUPS))


def _filled(values: Floats, size: int) -> Floats:
    return np.pad(values, (0, size - len(values)))
