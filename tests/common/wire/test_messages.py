"""What is forged, replayed or damaged is set aside with a log line, and the party carries on."""

import logging
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fedlogit.common.base.limits import MAX_MESSAGE_BYTES
from fedlogit.common.errors import MessageError
from fedlogit.common.wire.envelope import PROTOCOL_VERSION, Keyring
from fedlogit.common.wire.identity import COORDINATOR, Identity
from fedlogit.common.wire.messages import Answer, Bulletin, Closed, Hello, Task, decode
from fedlogit.common.wire.packing import pack, unpack
from support.cohorts import FORMULA, cohort, dealt, distance, pooled
from support.simulation import World

RUN = "0" * 32
FRAME = cohort(90)

values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**63)
    | st.floats()
    | st.text()
    | st.binary(),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(), inner, max_size=4),
    max_leaves=8,
)


@pytest.fixture(scope="module")
def finished():
    world = World(dealt(FRAME, 3))
    world.outcome(name="one")
    world.outcome(name="two", method="explorer")
    return world


def bad_envelopes(world, sender, recipient):
    keys, payload = world.keys[sender], pack(Closed(run=RUN))
    good = keys.seal(recipient, RUN, 1, payload)
    _, header, ciphertext, signature = unpack(good)
    impostor = Keyring(Identity.generate(sender), world.roster)
    stranger = Keyring(Identity.generate("stranger"), world.roster)
    return {
        "the signature is false": impostor.seal(recipient, RUN, 1, payload),
        "not on the pinned roster": stranger.seal(recipient, RUN, 1, payload),
        "not valid msgpack": good[:-9],
        "larger than the limit": good + bytes(MAX_MESSAGE_BYTES),
        "protocol version 2": pack([PROTOCOL_VERSION + 1, header, ciphertext, signature]),
        "another federation, party or purpose": keys.seal(recipient, RUN, 2, payload, "escrow"),
        "names another study": keys.seal(recipient, "1" * 32, 3, payload),
        "not a message of this protocol": keys.seal(recipient, RUN, 4, pack({"kind": "exec"})),
        "not an envelope": pack({"a": 1}),
        "number is out of range": keys.seal(recipient, RUN, 2**63, payload),
    }


@pytest.mark.parametrize(("sender", "recipient"), [("s0", COORDINATOR), (COORDINATOR, "s0")])
def test_bad_messages_are_logged_and_the_fit_goes_on(sender, recipient, caplog):
    world = World(dealt(FRAME, 3))
    bad = bad_envelopes(world, sender, recipient)
    world.queues[recipient] += bad.values()
    assert distance(world.outcome(), pooled(FORMULA, FRAME)) < 1e-8
    lines = [record.getMessage() for record in caplog.records]
    assert all(any("set aside" in line and cause in line for line in lines) for cause in bad)


def test_a_replayed_study_gets_no_answer(caplog):
    world = World(dealt(FRAME, 3))
    parcels, post = [], world.post
    world.post = lambda sender, parcel: (parcels.append(parcel), post(sender, parcel))
    world.outcome()
    sent = len(world.wire)
    caplog.set_level(logging.INFO, "fedlogit")
    for parcel in parcels:
        world.queues[parcel.recipient].append(parcel.body)
    world.run()
    assert len(world.wire) == sent
    assert caplog.text.count("a duplicate or a replay") == len(parcels)


def test_a_task_sealed_afresh_after_its_study_closed_gets_no_answer():
    world = World(dealt(FRAME, 3))
    world.outcome()
    task, answers = world.sent(Task)[0], len(world.sent(Answer))
    world.party(COORDINATOR).act(lambda turn: turn.send(task.recipient, task.message))
    world.run()
    assert len(world.sent(Answer)) == answers


def test_a_site_takes_no_task_from_another_site(finished, caplog):
    world = World(dealt(FRAME, 3))
    task = finished.sent(Task)[0].message
    world.queues["s0"].append(world.keys["s1"].seal("s0", task.run, 1, pack(task)))
    world.run()
    assert not world.sent(Answer)
    assert "takes no such message from that sender" in caplog.text


def test_an_envelope_opens_only_for_its_recipient(finished):
    keys = finished.keys
    envelope = keys["s0"].seal(COORDINATOR, RUN, 7, b"words")
    opened = keys[COORDINATOR].open(envelope)
    assert (opened.sender, opened.run, opened.number, opened.payload) == ("s0", RUN, 7, b"words")
    with pytest.raises(MessageError, match="cannot be decrypted"):
        Keyring(Identity.generate(COORDINATOR), finished.roster).open(envelope)


def test_a_short_header_and_arrays_of_anything_but_finite_floats_are_refused(finished):
    with pytest.raises(MessageError, match="not an envelope"):
        finished.keys[COORDINATOR].open(pack([PROTOCOL_VERSION, pack(["simulated"]), b"", b""]))
    content = unpack(pack(finished.sent(Bulletin)[-1].message))
    content["posterior"]["natural"][0] = np.nan
    for natural in content["posterior"]["natural"], np.arange(3):
        content["posterior"]["natural"] = natural
        with pytest.raises(MessageError):
            decode(pack(content))


@given(st.data())
def test_any_change_to_an_envelope_is_noticed(finished, data):
    envelope = bytearray(finished.keys["s0"].seal(COORDINATOR, "", 1, pack(Hello(number=1))))
    envelope[data.draw(st.integers(0, len(envelope) - 1))] ^= data.draw(st.integers(1, 255))
    with pytest.raises(MessageError):
        finished.keys[COORDINATOR].open(bytes(envelope))


@given(
    st.binary() | values.map(pack) | st.binary().map(lambda b: b"\xc7%c\x01%b" % (len(b) % 256, b))
)
def test_arbitrary_bytes_raise_only_message_errors(finished, data):
    for read in decode, finished.keys[COORDINATOR].open:
        with pytest.raises(MessageError):
            read(data)


@settings(max_examples=400, deadline=None)
@given(st.data(), values)
def test_a_real_message_with_any_field_replaced_is_decoded_or_refused(finished, data, value):
    seen = data.draw(st.sampled_from(range(len(finished.wire))))
    content = holder = unpack(pack(finished.wire[seen].message))
    while True:
        key = data.draw(
            st.sampled_from(list(holder if isinstance(holder, dict) else range(len(holder))))
        )
        if not (isinstance(holder[key], dict | list) and holder[key] and data.draw(st.booleans())):
            break
        holder = holder[key]
    holder[key] = value
    with suppress(MessageError):
        assert decode(pack(content)).kind == content["kind"]


def test_every_message_survives_the_wire(finished):
    assert {seen.message.kind for seen in finished.wire} >= {"task", "answer", "upload", "share"}
    for seen in finished.wire:
        assert pack(decode(pack(seen.message))) == pack(seen.message)
    array = np.arange(6.0).reshape(2, 3).T
    assert (unpack(pack(array)) == array).all()
