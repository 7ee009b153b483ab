"""Masked sums are exact, and what the coordinator can decrypt shows no single site."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

from fedlogit.common.base.limits import MAX_SITES
from fedlogit.common.errors import FedlogitError, FitError
from fedlogit.common.wire import masking
from fedlogit.common.wire.envelope import Keyring
from fedlogit.common.wire.escrow import Contribution
from fedlogit.common.wire.identity import COORDINATOR, Identity, Roster
from fedlogit.common.wire.messages import RINGS, Answer, Task, Upload
from fedlogit.common.wire.packing import pack
from fedlogit.common.wire.ring import STANDARD, WIDE, Ring
from support.cohorts import FORMULA, cohort, dealt, matrices
from support.simulation import World

IDENTITIES = [Identity.generate(name) for name in (COORDINATOR, "a", "b", "c", "d")]
ROSTER = Roster(federation="test", members={each.name: each.member for each in IDENTITIES})
KEYS = [Keyring(identity, ROSTER) for identity in IDENTITIES[1:]]


def masked_total(ring, vectors, tasks=None):
    keys, size = KEYS[: len(vectors)], len(vectors[0]) + 1
    names, total = [key.name for key in keys], ring.zeros(size)
    for key, vector, task in zip(keys, vectors, tasks or [b"task"] * len(keys), strict=True):
        total += ring.load(
            masking.mask(ring, ring.encode(np.array(vector)), key, names, task), size
        )
    return masking.unmasked(ring, total, len(keys))


@settings(deadline=None)
@given(st.data(), st.sampled_from([STANDARD, WIDE]), st.integers(1, 4))
def test_sums_are_exact_at_any_sign_and_size(data, ring, sites):
    # Below this a double has digits beyond the ring's last.
    sizes = st.floats(2.0 ** (52 - ring.bits // 2), ring.limit, exclude_max=True)
    value = st.just(0.0) | sizes | sizes.map(lambda size: -size)
    vectors = [data.draw(st.lists(value, min_size=3, max_size=3)) for _ in range(sites)]
    exact = [sum(map(Fraction, column)) for column in zip(*vectors, strict=True)]
    total = masked_total(ring, vectors)
    assert ring.decode_exact(total) == exact
    assert ring.decode(total).tolist() == [float(value) for value in exact]


@given(st.floats(-1e-20, 1e-20))
def test_what_is_too_small_for_the_ring_is_rounded_to_its_last_bit(value):
    (decoded,) = STANDARD.decode_exact(masked_total(STANDARD, [[value], [0.0]]))
    assert abs(decoded - Fraction(value)) <= Fraction(1, 2**129)


@given(st.floats().filter(lambda value: not abs(value) < STANDARD.limit))
def test_overflow_is_refused(value):
    with pytest.raises(FitError, match="cannot be masked"):
        STANDARD.encode(np.array([1.0, value]))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_most_sites_at_the_limit_do_not_wrap(sign):
    largest = sign * np.nextafter(STANDARD.limit, 0)
    total = STANDARD.encode(np.array([largest])) * MAX_SITES
    assert STANDARD.decode_exact(total) == [Fraction(largest) * MAX_SITES]
    with pytest.raises(FitError):
        STANDARD.encode_exact([sign * int(STANDARD.limit)])


def test_sites_given_different_tasks_yield_an_error_and_no_number():
    with pytest.raises(FedlogitError, match="masks did not cancel"):
        masked_total(STANDARD, [[1.0], [2.0]], [b"one task", b"another"])


def numbers_in(value):
    if isinstance(value, dict | list | tuple):
        members = value.values() if isinstance(value, dict) else value
        return [number for member in members for number in numbers_in(member)]
    return np.ravel(value).tolist() if isinstance(value, float | int | np.ndarray) else []


def readable(message):
    """Every number in a message, with its bytes read in each ring as well."""
    found = numbers_in(message.model_dump())
    data = getattr(message, "masked", b"") or b"".join(p for _, p in getattr(message, "pads", ()))
    for ring in RINGS.values():
        count = len(data) // ring.width
        found += ring.decode(ring.load(data[: count * ring.width], count)).tolist()
    return found


def own_statistics(world, frame):
    """What the site would send in the clear, worked out from its rows and the tasks."""
    y, x, _ = matrices(FORMULA, frame)
    found = [len(y), y.sum(), *x[:, 1:3].sum(axis=0), *(x[:, 1:3] ** 2).sum(axis=0)]
    for task in (seen.message for seen in world.sent(Task)):
        for request in (each for each in task.requests if each.function == "likelihood"):
            z = (x - task.basis.centre) / task.basis.scale
            mu = expit(z @ request.arguments["beta"])
            found += [*(z.T @ (y - mu)), *((z.T * mu * (1 - mu)) @ z).ravel()]
    return np.array(found)


def exposed_statistics(method):
    frames = dealt(cohort(3001), 3)
    world = World(frames)
    world.outcome(method=method)
    incoming = [seen.message for seen in world.wire if seen.recipient == COORDINATOR]
    assert any(isinstance(message, Answer | Upload) for message in incoming)
    view = np.array([number for message in incoming for number in readable(message)])
    secret = np.concatenate([own_statistics(world, frame) for frame in frames.values()])
    everything = pack(incoming)
    assert not any(frame["x2"][:1].to_numpy().tobytes() in everything for frame in frames.values())
    return int(np.isclose(secret[:, None], view, rtol=1e-9, atol=0).any(axis=1).sum())


@pytest.mark.parametrize("method", ["glore", "explorer"])
def test_the_coordinator_can_read_no_sites_statistics(method):
    assert exposed_statistics(method) == 0


@pytest.mark.parametrize(("method", "at_least"), [("glore", 200), ("explorer", 18)])
def test_the_same_check_fails_without_masks(method, at_least, monkeypatch):
    monkeypatch.setattr(Ring, "pad", lambda ring, key, size: ring.zeros(size))
    assert exposed_statistics(method) >= at_least


def test_the_broker_sees_none_of_a_study():
    world = World(dealt(cohort(100), 2))
    bodies, post = [], world.post
    world.post = lambda sender, parcel: (bodies.append(parcel.body), post(sender, parcel))
    world.outcome(name="confidential")
    assert bodies
    assert not any(b"confidential" in body or FORMULA.encode() in body for body in bodies)


def test_masked_bytes_look_uniform():
    masked = masking.mask(STANDARD, STANDARD.zeros(8000), KEYS[0], ["a", "b"], b"task")
    for data in masked, Contribution.pad([b"seed"], (1000, 4000)).dump():
        counts = np.bincount(np.frombuffer(data, np.uint8), minlength=256)
        assert np.abs(counts / counts.mean() - 1).max() < 0.25
