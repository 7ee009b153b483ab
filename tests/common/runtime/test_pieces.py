import os
import random
import zlib

import pytest

from fedlogit.common.errors import MessageError
from fedlogit.common.runtime import pieces
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.runtime.store import Store
from fedlogit.common.studies.features import offered
from fedlogit.common.wire.messages import About, Piece, decode

RUN = "a" * 32


def split(payload, features=None):
    turn = Turn(Store(), 0)
    turn.put("about/site", About(features=offered() if features is None else features))
    return list(pieces.split(turn, "site", RUN, payload))


def test_pieces_join_in_any_order_and_leave_nothing_behind():
    payload, turn = os.urandom(200_000), Turn(Store(), 0)
    sent = split(payload)
    assert max(map(len, sent)) < 25_000
    random.Random(0).shuffle(sent)
    joined = [pieces.join(turn, "hub", decode(each)) for each in sent]
    assert joined == [None] * (len(sent) - 1) + [payload] and not turn.keys("piece/")


def test_text_is_compressed_and_an_older_version_gets_it_whole():
    assert len(b"".join(split(b"y ~ age + sex" * 10_000))) < 2_000
    assert split(b"x" * 100_000, features=()) == [b"x" * 100_000]


@pytest.mark.parametrize(
    "count, content",
    [(1, zlib.compress(bytes(16 * 2**20), 9)), (1, b"nonsense"), (1000, b"")],
    ids=["huge", "damaged", "long"],
)
def test_what_is_too_large_or_damaged_is_set_aside(count, content):
    with pytest.raises(MessageError):
        piece = Piece(run=RUN, whole=1, index=0, count=count, content=content)
        pieces.join(Turn(Store(), 0), "hub", piece)
