"""Escrowed pads open for a batch of enough sites, by enough holders, once."""

from itertools import combinations

import numpy as np
import pytest

from fedlogit.common.errors import MessageError, PolicyError
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.wire.escrow import Contribution, Escrow, minorities, seeds_of, threshold
from fedlogit.common.wire.messages import Batch, Share
from fedlogit.common.wire.packing import unpack
from fedlogit.common.wire.ring import STANDARD, WIDE
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.explorer.holder import deposit, open_batch
from support.checks import opened_batches
from support.cohorts import cohort, dealt
from support.simulation import World

RUN, SIZES = "0" * 32, (1, 2)


@pytest.fixture
def world():
    return World(dealt(cohort(200), 5))


def upload(world, site, number, holders=("s0", "s1", "s2"), min_sites=2, run=RUN):
    values = Contribution.of(WIDE.encode_exact([7]), STANDARD.encode(np.array([1.5, -2.0])))
    return deposit(values, world.keys[site], run, number, holders, min_sites)


def ask(world, holder, *uploads):
    turn = Turn(world.stores[holder], 0)
    batch = Batch(number=1, escrows=[escrows[holder] for _, escrows in uploads])
    shares = open_batch(turn, world.keys[holder], RUN, batch)
    world.stores[holder].commit(turn, {}, None)
    return shares


@pytest.mark.parametrize("count", [2, 3, 4, 5])
def test_a_majority_of_holders_opens_a_pad_and_no_minority_does(world, count):
    holders = tuple(world.data)[:count]
    masked, escrows = upload(world, "s4", 1, holders)
    for size in range(1, count + 1):
        for group in combinations(holders, size):
            seeds = set()
            for holder in group:
                opened = world.keys[holder].open(escrows[holder], "escrow")
                seeds |= set(Escrow(**unpack(opened.payload)).seeds)
            rest = Contribution.load(masked, SIZES) - Contribution.pad(list(seeds), SIZES)
            is_open = STANDARD.decode(rest.factor).tolist() == [1.5, -2.0, 1]
            assert is_open == (size >= threshold(holders))
            assert (len(seeds) == len(minorities(holders))) == is_open


def test_the_coordinator_cannot_open_an_escrow(world):
    _, escrows = upload(world, "s0", 1)
    with pytest.raises(MessageError):
        world.keys["coordinator"].open(escrows["s1"], "escrow")


def test_a_holder_refuses_a_batch_of_too_few_sites(world):
    first, second = upload(world, "s3", 1), upload(world, "s4", 1, min_sites=3)
    for batch in [first], [first, second]:
        with pytest.raises(PolicyError, match="must cover at least"):
            ask(world, "s0", *batch)
    with pytest.raises(MessageError, match="one upload of this study from each"):
        ask(world, "s0", first, upload(world, "s3", 2))
    with pytest.raises(MessageError, match="one upload of this study from each"):
        ask(world, "s0", first, upload(world, "s4", 1, run="1" * 32))
    with pytest.raises(MessageError, match="do not go together"):
        ask(world, "s0", first, upload(world, "s4", 1, holders=("s0", "s1", "s3")))
    assert ask(world, "s0", first, second, upload(world, "s2", 1))


def test_an_upload_is_opened_in_one_batch_only(world):
    a, b, c = (upload(world, site, 1) for site in ("s2", "s3", "s4"))
    shares = ask(world, "s0", a, b)
    assert [seed for seed, _ in shares[0].pads] == seeds_of("s0", ("s0", "s1", "s2"))
    assert ask(world, "s0", b, a) == shares
    for batch in [a, c], [a, b, c]:
        with pytest.raises(PolicyError, match="one batch only"):
            ask(world, "s0", *batch)


def test_every_batch_honours_the_strictest_site(world):
    world.policies["s4"] = Policy(min_sites=4)
    world.submit(method="explorer")
    for site in list(world.data) * 8:
        world.visit(site)
    assert world.result().n == 200
    batches = opened_batches(world)
    assert any("s4" in batch for batch in batches)
    assert all(len(batch) >= (4 if "s4" in batch else 2) for batch in batches)


def test_holders_give_nothing_to_a_coordinator_that_closes_a_batch_of_one(world, monkeypatch):
    world.outcome(method="explorer")
    world.wire.clear()
    monkeypatch.setattr(
        "fedlogit.coordinator.explorer.batches.Batches.quorum", lambda self, _: [*self.pending][:1]
    )
    world.data["s3"].append(cohort(10, seed=1))
    world.run()
    assert not world.sent(Share)
    assert "min_sites" in world.record().waiting["s0"].reason


def test_a_site_refuses_a_study_with_a_single_key_holder(world, monkeypatch):
    monkeypatch.setattr(
        "fedlogit.coordinator.explorer.holders.choose_holders", lambda sites: sites[:1]
    )
    world.submit(method="explorer")
    world.run()
    assert "one key holder alone" in world.record().error
