"""Counting the fields of every record in a block of delimited text.

polars pads short rows, and when it parses only some columns it also passes long rows and loses
those between two stray quotes. So what it parses counts only once the shape is known. The work is
on one bit for each byte, which keeps it a small part of the cost of parsing.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fedlogit.worker.reading.tables.table import Ints

Bits = NDArray[np.uint64]
_STEP = 2**18  # Bytes compared at a time, to stay in the processor's cache.


@dataclass(frozen=True)
class Shape:
    #: Where each whole record's line end is. Bytes after the last belong to an open quote.
    ends: Ints
    fields: Ints


def scan(block: bytes, separator: str, quotes: bool) -> Shape | None:
    """None if quotes or carriage returns stand where strict CSV has none."""
    marks = [separator, "\n"]
    marks += [m for m in ("\r", '"') if m.encode() in block and (quotes or m != '"')]
    bits = dict(zip(marks, _find(block, marks), strict=True))
    separators, line_ends = bits[separator], bits["\n"]
    returns = bits.get("\r")
    if (quote := bits.get('"')) is not None:
        inside = _running_parity(quote)
        edges = separators | line_ends | quote
        after_edge = _later(edges)
        after_edge[0] |= np.uint64(1)
        closers = edges if returns is None else edges | returns
        if (quote & inside & ~after_edge).any() or (_later(quote & ~inside) & ~closers).any():
            return None
        separators, line_ends = separators & ~inside, line_ends & ~inside
        returns = None if returns is None else returns & ~inside
    if returns is not None and (_later(returns) & ~line_ends).any():
        return None
    ends = _positions(line_ends)
    word = ends >> 6
    beyond = np.bitwise_count(separators[word] >> (ends & 63).view(np.uint64))
    before = np.cumsum(np.bitwise_count(separators), dtype=np.int64)[word] - beyond
    return Shape(ends, np.diff(before, prepend=0) + 1)


def count(block: bytes, mark: str) -> int:
    """Several times faster than `bytes.count`."""
    data, byte = np.frombuffer(block, np.uint8), ord(mark)
    pieces = (data[at : at + _STEP] for at in range(0, len(data), _STEP))
    return sum(int(np.count_nonzero(piece == byte)) for piece in pieces)


def _find(block: bytes, marks: list[str]) -> list[Bits]:
    data = np.frombuffer(block, np.uint8)
    found = [np.zeros(len(data) // 64 + 1, "<u8") for _ in marks]
    for start in range(0, len(data), _STEP):
        piece = data[start : start + _STEP]
        for mark, bits in zip(marks, found, strict=True):
            packed = np.packbits(piece == ord(mark), bitorder="little")
            bits.view(np.uint8)[start // 8 : start // 8 + len(packed)] = packed
    return found


def _positions(bits: Bits) -> Ints:
    data, step = bits.view(np.uint8), _STEP // 8
    found = np.flatnonzero(data != 0)
    marked = data[found]
    below = marked - np.uint8(1)
    # Lines of eight bytes or more leave one bit in a byte, whose place is a count of those below.
    if not (marked & below).any():
        return np.asarray(found * 8 + np.bitwise_count(below), np.int64)
    pieces = [
        np.flatnonzero(np.unpackbits(data[at : at + step], bitorder="little").view(bool)) + at * 8
        for at in range(0, len(data), step)
    ]
    return np.concatenate(pieces).astype(np.int64, copy=False)


def _later(bits: Bits) -> Bits:
    """Each bit moved to the next byte's place."""
    moved = bits << np.uint64(1)
    moved[1:] |= bits[:-1] >> np.uint64(63)
    return moved


def _running_parity(bits: Bits) -> Bits:
    """Set from each opening quote up to, and not at, its closing quote."""
    parity = bits.copy()
    for shift in (1, 2, 4, 8, 16, 32):
        parity ^= parity << np.uint64(shift)
    carried = np.bitwise_xor.accumulate(parity >> np.uint64(63))
    parity[1:] ^= -carried[:-1]
    return parity
