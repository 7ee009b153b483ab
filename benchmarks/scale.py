"""Time against rows, sites and terms, over RabbitMQ; the size of an answer and the cost of pads."""

import time
from functools import partial

import fedlogit
from fedlogit.common.base.limits import MAX_SITES, MAX_TERMS
from fedlogit.common.stats.newton import Sums
from fedlogit.common.wire import masking
from fedlogit.common.wire.envelope import Keyring
from fedlogit.common.wire.identity import COORDINATOR, Identity, Roster
from fedlogit.common.wire.ring import STANDARD
from support.broker import Node
from support.cohorts import dealt, distance, pooled
from support.simulation import World

from rig import Figures, agree, cohort, formula, race

#: Rows, terms and sites.
SHAPES = [
    (100_000, 51, 4), (1_000_000, 51, 4), (10_000_000, 51, 4),
    (100_000, 21, 4), (100_000, 21, 100), (100_000, 21, MAX_SITES),
    (100_000, 500, 4), (100_000, MAX_TERMS, 5),
]  # fmt: skip


def _fits(url: str, rows: int, terms: int, sites: int) -> Figures:
    frame, model = cohort(rows, terms - 1), formula(terms - 1)
    figures, results = {}, []
    for method in "glore", "explorer":
        start = time.perf_counter()
        result = fedlogit.fit(model, dealt(frame, sites), method=method, broker=url, evaluate=False)
        shape = f"{method}, {rows:,} rows, {terms} terms, {sites} sites"
        figures[f"seconds, {shape} ({result.rounds} rounds)"] = time.perf_counter() - start
        results.append(result)
    agree("EXPLORER", distance(*results), 0.5)
    if rows <= 100_000:
        agree("GLORE", distance(results[0], pooled(model, frame)), 1e-8)
    return figures


def tenfold(url: str, rows: int) -> float:
    """How many times as long GLORE takes on ten times the rows. The two sizes take turns."""
    options = {"broker": url, "evaluate": False}
    fits = {
        name: partial(fedlogit.fit, formula(50), dealt(cohort(size, 50), 4), **options)
        for name, size in (("few", rows), ("many", 10 * rows))
    }
    seconds, _ = race(fits, runs=3)
    return seconds["many"] / seconds["few"]


def _answer_bytes(terms: int) -> float:
    """The envelope of a site's last Newton round."""
    world, sizes = World(dealt(cohort(20 * terms, terms - 1), 2)), []
    post = world.post

    def measured(sender: str, parcel: object) -> None:
        post(sender, parcel)
        if world.wire[-1].message.kind == "answer":
            sizes.append(len(parcel.body))

    world.post = measured
    world.outcome(formula(terms - 1), evaluate=False)
    return sizes[-1]


def _pad_seconds(sites: int) -> float:
    identities = [Identity.generate(name) for name in (COORDINATOR, *map(str, range(sites)))]
    roster = Roster(federation="pads", members={each.name: each.member for each in identities})
    keys, values = Keyring(identities[1], roster), STANDARD.zeros(Sums.size(51))
    seconds, _ = race({"": lambda: masking.mask(STANDARD, values, keys, roster.sites, b"")}, 9)
    return seconds[""]


def measure() -> Figures:
    figures = {}
    with Node("max_message_size = 16777216") as node:
        url = node.start().url
        _fits(url, 1000, 5, 2)  # to load the libraries
        for shape in SHAPES:
            figures |= _fits(url, *shape)
        for rows in 100_000, 1_000_000:
            label = f"time for ten times {rows:,} rows (target: at most 10)"
            figures[label] = tenfold(url, rows)
    for terms in 10, 51, 500:
        figures[f"bytes from a site in a round, {terms} terms"] = _answer_bytes(terms)
    for sites in 4, 100, MAX_SITES:
        figures[f"milliseconds to mask an answer, 51 terms, {sites} sites"] = 1e3 * _pad_seconds(
            sites
        )
    return figures
