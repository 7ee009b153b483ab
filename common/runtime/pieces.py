"""Compresses a message, and cuts a large one into pieces that each survive a lost connection.

Each piece has an envelope of its own, so it is confirmed by the broker and stored by its recipient
on its own. A link that is cut again and again then loses only the piece that was under way.
"""

import zlib
from collections.abc import Iterator

from fedlogit.common.base.limits import MAX_MESSAGE_BYTES
from fedlogit.common.errors import MessageError
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.studies.features import PIECES
from fedlogit.common.wire.messages import Piece
from fedlogit.common.wire.packing import pack

#: A handshake and one piece in each direction fit well into 100 kB.
PIECE_BYTES = 24_000
_WORTH_COMPRESSING = 2_000
_SAMPLE_BYTES = 20_000
#: Messages of one sender that may be incomplete at once. Only a faulty sender has so many.
_MOST_INCOMPLETE = 64


def split(turn: Turn, recipient: str, run: str, payload: bytes) -> Iterator[bytes]:
    """The payloads to send in place of this one. An older version gets it as it is."""
    about = turn.get(f"about/{recipient}") if run and len(payload) > _WORTH_COMPRESSING else None
    if not about or PIECES not in dict(about)["features"]:
        yield payload
        return
    # Masked sums are random bytes, on which the effort would be wasted.
    middle = payload[len(payload) // 2 :][:_SAMPLE_BYTES]
    shrinks = len(payload) < 5 * _SAMPLE_BYTES or len(zlib.compress(middle, 1)) < 0.95 * len(middle)
    content = zlib.compress(payload, 3 if shrinks else 0)
    starts, whole = range(0, len(content), PIECE_BYTES), turn.next_number("pieces")
    for index, start in enumerate(starts):
        part = content[start : start + PIECE_BYTES]
        yield pack(Piece(run=run, whole=whole, index=index, count=len(starts), content=part))


def join(turn: Turn, sender: str, piece: Piece) -> bytes | None:
    """The whole payload, once this is the last of its pieces to come."""
    too_many = (piece.count - 1) * PIECE_BYTES > MAX_MESSAGE_BYTES
    if too_many or piece.index >= piece.count or len(piece.content) > PIECE_BYTES:
        raise MessageError("it is no piece of a message within the limit")
    if piece.count == 1:
        return _expanded(piece.content)
    prefix = f"piece/{sender}/{piece.whole:020}/"
    if not (held := turn.keys(prefix)):
        _drop_oldest(turn, sender)
    turn.put(key := f"{prefix}{piece.index:06}", piece.content)
    if len({*held, key}) < piece.count:
        return None
    content = b"".join(map(turn.get, turn.keys(prefix)))
    turn.clear(prefix)
    return _expanded(content)


def _drop_oldest(turn: Turn, sender: str) -> None:
    incomplete = sorted({key.rpartition("/")[0] for key in turn.keys(f"piece/{sender}/")})
    for prefix in incomplete[:-_MOST_INCOMPLETE]:
        turn.clear(f"{prefix}/")


def _expanded(content: bytes) -> bytes:
    expander = zlib.decompressobj()
    try:
        payload = expander.decompress(content, MAX_MESSAGE_BYTES)
    except zlib.error:
        raise MessageError("its pieces do not fit together") from None
    if not expander.eof:
        raise MessageError("it is incomplete, or larger than the limit")
    return payload
