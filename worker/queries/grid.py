"""A site's answers in the search for a grid, and its checks before any sum on one."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fedlogit.common.base.schema import Floats, Record
from fedlogit.common.disclosure.blind_tests import BlindTest
from fedlogit.common.errors import FedlogitError, PolicyError
from fedlogit.common.queries.grid import (
    MAX_CUTS,
    EarlierCuts,
    Fingerprint,
    Grid,
    GridCheck,
    GridSearch,
    GridSums,
    Proposal,
    Terms,
    layers,
)
from fedlogit.common.queries.level_events import LevelEvents
from fedlogit.common.stats.grouping import Ints
from fedlogit.common.stats.life_table import LifeTable, interval_of
from fedlogit.common.stats.time_grid import ROUND_TIMES, Span, spaced
from fedlogit.common.wire.packing import digest
from fedlogit.worker.queries.follow_up import FollowUp, follow_up
from fedlogit.worker.queries.registry import Site, answers, nothing, study_rows
from fedlogit.worker.queries.secret import opened_secret


@answers(Fingerprint, over=study_rows, predictor="none")
def fingerprint(site: Site, query: Fingerprint) -> Floats:
    own = follow_up(site, grouped=False)
    # It must not depend on the order of the rows, nor on whether a status of 1 and 2 has been
    # recoded yet. Forty bits leave room for the sum over sites.
    times = [np.sort(own.times[own.kind == kind]) for kind in np.unique(own.kind)]
    return np.array([float(int.from_bytes(digest(times)[:5]) * bool(site.rows.n))])


@answers(EarlierCuts, over=nothing, predictor="none")
def earlier_cuts(site: Site, query: EarlierCuts) -> Floats:
    found = np.zeros(1 + MAX_CUTS)
    if (cuts := site.remembered.get(f"grid/{query.fingerprint}")) is not None:
        found[: 1 + len(cuts)] = 1, *cuts
    return found


@answers(GridSearch, over=study_rows, predictor="none")
def grid_search(site: Site, query: GridSearch) -> Floats:
    if list(query.asked) != spaced(query.asked):
        raise FedlogitError("the times that were asked for are too near one another")
    _only_one(site, f"search {query.grouped}", query)
    layout, own = query.layout(), follow_up(site, grouped=query.grouped)
    # Earlier studies may have asked for times of their own, but the bulk must be round ones.
    if np.isin(layout.times, ROUND_TIMES, invert=True).sum() > MAX_CUTS - len(ROUND_TIMES):
        raise FedlogitError("the grid of times is not cut at round numbers")
    counts = _counts(own, layout.times, layers(site.study, query.grouped))
    before = np.pad(counts.cumsum(axis=-1), ((0, 0), (0, 0), (1, 0)))
    after = before[..., -1:] - before

    def events(spans: list[Span]) -> Ints:
        starts, ends = np.array(spans, np.intp).reshape(-1, 2).T
        return np.asarray(before[:, 1:, ends] - before[:, 1:, starts])

    at_risk = after.sum(axis=1)
    tested = [
        events(layout.many), events(layout.sound), after[:, 1:, layout.events_remain],
        at_risk[:, layout.enough_at_risk], at_risk[:, layout.any_at_risk],
    ]  # fmt: skip
    return _shares(site, query.tests(site.study), tested, _key(site, query.terms, query))


@answers(GridCheck, over=study_rows, predictor="none")
def grid_check(site: Site, query: GridCheck) -> Floats:
    proposal = query.proposal
    key = _admit(site, proposal)
    cuts, own = np.array(proposal.cuts), follow_up(site, grouped=proposal.grouped)
    shape = layers(site.study, proposal.grouped)
    counts = _counts(own, cuts, shape, proposal.ends)
    pooled = _counts(follow_up(site, grouped=False), np.array(proposal.finest), (1, 1))[0, 1]
    tails = [each[:, end].sum() for each, end in zip(counts, proposal.ends, strict=True)]
    at_cut = np.isin(own.times, cuts)
    tied = _counts(own.take(at_cut), cuts, shape, proposal.ends)[:, 1:, :-1].sum(axis=1)
    tested = [
        np.concatenate([pooled, counts[:, 1:].ravel(), tails]),
        counts[:, 0, :-1],
        np.stack([tied, counts[:, 1:, :-1].sum(axis=1) - tied]),
    ]
    return _shares(site, proposal.tests(site.study), tested, key)


def accepted_cuts(site: Site, grid: Grid) -> Floats:
    """Call this before any sum on a grid. It raises unless the grid's pooled counts have passed."""
    _passed(site, grid)
    return grid.cuts


@answers(GridSums, over=study_rows, predictor="none")
def grid_sums(site: Site, query: GridSums) -> Floats:
    proposal = query.grid.proposal
    censored, tied = _passed(site, query.grid)
    own, (_, kinds) = (
        follow_up(site, grouped=proposal.grouped),
        layers(site.study, proposal.grouped),
    )
    totals, tied_enough = [], tied[0] & tied[1]
    for group, end in enumerate(proposal.ends):
        rows = own.take(own.group == group)
        totals.append(
            LifeTable.site_totals(
                query.grid.cuts[:end], rows.times, rows.kind, rows.weights, kinds,
                censored_enough=censored[group, :end], tied_enough=tied_enough[group, :end],
            )
        )  # fmt: skip
    return np.concatenate(totals)


@answers(LevelEvents, over=study_rows, predictor="none")
def level_events(site: Site, query: LevelEvents) -> Floats:
    x, events = site.rows.x, site.rows.y == 1
    sets = [x[j][events] == 1 for j in query.ones]
    sets += (np.all([x[j][events] == 0 for j in own], axis=0) for own in query.zeros)
    counts = np.array([rows.sum() for rows in sets])
    return _shares(site, [query.test], [counts], _key(site, query.terms, query))


def _passed(site: Site, grid: Grid) -> list[NDArray[np.bool_]]:
    """Which of the tests for further sums have passed, once the grid's own all have."""
    proposal = grid.proposal
    key, tests = _admit(site, proposal), proposal.tests(site.study)
    if proposal.terms.least == 1:
        return [np.ones(test.shape, bool) for test in tests[1:]]
    if [len(each) for each in grid.tickets] != [np.prod(test.shape) for test in tests]:
        raise PolicyError("min_cell", "the counts on the grid of times have not been checked")
    whole, *further = (
        np.reshape(shown, test.shape) == test.tickets(key)
        for shown, test in zip(grid.tickets, tests, strict=True)
    )
    if not whole.all():
        least = proposal.terms.least
        raise PolicyError("min_cell", f"an interval of the grid has fewer than {least} events")
    name = f"grid/{proposal.fingerprint}"
    earlier = site.remembered.get(name)
    if not set(earlier or ()) <= set(proposal.finest):
        raise PolicyError(
            "min_cell",
            "another analysis has put a different grid of times on the same rows, and the two "
            "could differ by a patient. Submit this one again, and it will use that grid",
        )
    if earlier != list(proposal.finest):
        site.remembered[name] = list(proposal.finest)
    return further


def _admit(site: Site, proposal: Proposal) -> bytes:
    """Returns the key of its tests."""
    groups, _ = layers(site.study, proposal.grouped)
    fits = len(proposal.ends) == groups and max(proposal.ends) <= len(proposal.cuts)
    if not (fits and set(proposal.cuts) <= set(proposal.finest)):
        raise FedlogitError("the grid of times is malformed")
    key = _key(site, proposal.terms, proposal)
    _only_one(site, "grid", proposal)
    return key


def _only_one(site: Site, what: str, request: Record) -> None:
    """The same request may come again, as it does after a restart."""
    own = digest(request.model_dump(exclude={"terms": {"secret"}}))
    if site.kept.get(what) not in (None, own):
        raise PolicyError("min_cell", "an analysis may have only one grid of times")
    site.kept[what] = own


def _key(site: Site, terms: Terms, request: Record) -> bytes:
    if terms.least < site.policy.min_cell or (terms.least > 1 and not terms.secret):
        least = max(site.policy.min_cell, terms.least)
        raise PolicyError("min_cell", f"each interval of a grid needs {least} events, or none")
    completed = site.view.completed
    if terms.least > 1 and (site.view.fold or (completed and completed.kind == "complete")):
        raise PolicyError("min_cell", "a grid of times is checked on all of a study's rows")
    secret = opened_secret(site, terms.secret) if terms.secret else b""
    return digest([secret, request.model_dump()])


def _shares(site: Site, tests: list[BlindTest], counts: list[Ints], key: bytes) -> Floats:
    place = site.sites.index(site.name), len(site.sites)
    return np.concatenate([t.shares(c, key, *place) for t, c in zip(tests, counts, strict=True)])


def _counts(
    own: FollowUp, cuts: Floats, shape: tuple[int, int], ends: Sequence[int] | None = None
) -> Ints:
    """Groups, by the censored and each kind of event, by intervals."""
    at = interval_of(cuts, own.times, own.kind > 0)
    if ends is not None:
        at = np.minimum(at, np.array(ends)[own.group])
    whole = shape[0], shape[1] + 1, len(cuts) + 1
    cells = np.ravel_multi_index((own.group, own.kind, at), whole)
    return np.bincount(cells, minlength=int(np.prod(whole))).reshape(whole)
