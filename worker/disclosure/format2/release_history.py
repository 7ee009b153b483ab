"""The sets of rows that a site has summed over, so that a later study cannot differ by a few.

Each row has a number, found by a keyed hash of its content, and a set is a bit for each number.
"""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from numpy.typing import NDArray

from fedlogit.common.base.schema import Floats
from fedlogit.common.runtime.logic import State, Turn

Ints = NDArray[np.int64]

#: Past this, the sets that were used longest ago are forgotten, analyst-controlled ones last.
MAX_SETS = 1024
_MAX_CHOSEN = 768
MAX_RUNS = 200
#: If no more of the rows are recognised, the export's layout has changed and not its patients.
_RECOGNISED = 0.1
# A squared distance below this is rounding error.
_ROUNDING = 1e-2


@dataclass(frozen=True)
class Bits:
    words: NDArray[np.uint64]
    name: str

    @classmethod
    def of(cls, numbers: Ints, members: NDArray[np.bool_], *, in_order: bool = False) -> "Bits":
        """`in_order` says that the rows are numbered 0, 1, 2 and so on."""
        if not in_order:
            chosen, members = numbers[members], np.zeros(numbers.max(initial=0) + 1, bool)
            members[chosen] = True
        return cls.load(np.packbits(members).tobytes().rstrip(b"\0"))

    @classmethod
    def load(cls, packed: bytes) -> "Bits":
        packed += bytes(-len(packed) % 8)
        return cls(np.frombuffer(packed, np.uint64), hashlib.sha256(packed).hexdigest()[:32])

    def overlap(self, other: "Bits") -> int:
        shared = min(len(self.words), len(other.words))
        return int(np.bitwise_count(self.words[:shared] & other.words[:shared]).sum())

    def distance(self, other: "Bits") -> int:
        """The rows that are in one set and not in the other."""
        if self.name == other.name:
            return 0
        return self.overlap(self) + other.overlap(other) - 2 * self.overlap(other)


def number_rows(turn: Turn, secret: bytes, keys: NDArray[np.uint64]) -> Ints:
    """Each row's number, from a hash of its content. Rows that are new get the next numbers."""
    hashes = _keyed(secret, keys)
    known: Ints | None = turn.get("memory/rows")
    if known is not None and np.array_equal(known[: len(hashes)], hashes):
        return np.arange(len(hashes))
    numbers = np.arange(len(hashes))
    if known is not None and len(known):
        order = known.argsort()
        found = order[known.searchsorted(hashes, sorter=order).clip(max=len(known) - 1)]
        new = known[found] != hashes
        if (~new).sum() > _RECOGNISED * min(len(known), len(hashes)):
            numbers = np.where(new, len(known) + new.cumsum() - 1, found)
            hashes = np.concatenate([known, hashes[new]])
        else:  # the rows are taken to be where they were
            hashes = np.concatenate([hashes, known[len(hashes) :]])
    if known is None or not np.array_equal(known, hashes):
        turn.put("memory/rows", hashes)
    return numbers


def _keyed(secret: bytes, keys: NDArray[np.uint64]) -> Ints:
    """Equal rows are told apart by their turn. AES on single blocks is the keyed function."""
    blocks = np.zeros((len(keys), 2), "<u8")
    blocks[:, 0] = keys
    ordered = np.sort(keys)
    if (ordered[1:] == ordered[:-1]).any():
        blocks[keys.argsort(stable=True), 1] = np.arange(len(keys)) - ordered.searchsorted(ordered)
    stream = Cipher(algorithms.AES(secret), modes.ECB()).encryptor().update(blocks.tobytes())
    return np.frombuffer(stream, "<i8")[::2].copy()


def note_studied(turn: Turn, numbered: int) -> None:
    """A total has been opened over this many of the rows, which are therefore no longer new."""
    if numbered > (turn.get("memory/studied") or 0):
        turn.put("memory/studied", numbered)


def is_crowded(state: State, since: float) -> bool:
    """Whether another study could push out a set that an analyst chose after this time."""
    entries = (state.get("memory/index") or {}).values()
    return sum(bool(chosen) and used > since for _, used, _, chosen in entries) >= _MAX_CHOSEN


class ReleaseHistory:
    """A cache of the state under `memory/`. Without a turn it starts empty and stores nothing."""

    def __init__(self, turn: Turn | None = None) -> None:
        #: By each set's name, oldest first: its serial, its last use, whether its total was
        #: opened, and whether an analyst chose it.
        self._index: dict[str, list[float]] = (turn and turn.get("memory/index")) or {}
        self._bits: dict[str, Bits] = {}
        self._overlaps = np.zeros((len(self._index),) * 2)
        serials = np.array([entry[0] for entry in self._index.values()])
        for at, name in enumerate(self._index if turn else ()):
            stored = turn and turn.get(f"memory/set/{name}")
            assert stored
            self._bits[name] = Bits.load(stored["bits"])
            counts = stored["overlaps"][np.isin(stored["with"], serials)]
            self._overlaps[at, : at + 1] = self._overlaps[: at + 1, at] = counts

    def get(self, name: str) -> Bits | None:
        return self._bits.get(name)

    def residual_rows(self, sets: Sequence[Bits]) -> list[int]:
        """For each set, at most as many rows as any sum and difference of it and the others leaves.

        It is the squared distance of the set from the span of those before it, rounded up. So it
        is 0 for a set whose total was known already.
        """
        fresh = {s.name: s for s in sets if not (s.name in self._index and self._index[s.name][2])}
        if not fresh:
            return [0] * len(sets)
        new = [bits for name, bits in fresh.items() if name not in self._index]
        names = [*self._index, *(bits.name for bits in new)]
        distances = dict(zip(names, _distances(self._with(new)).tolist(), strict=True))
        # One that was remembered, but whose total may never have been opened, counts as before.
        return [int(distances[s.name]) if fresh.pop(s.name, None) else 0 for s in sets]

    def residual_rows_among(self, names: set[str], sets: Sequence[Bits]) -> list[int]:
        """Like `residual_rows`, if only the sets with these names were remembered."""
        kept = [at for at, name in enumerate(self._index) if name in names]
        places = [*kept, *range(len(self._index), len(self._index) + len(sets))]
        found = _distances(self._with(sets)[np.ix_(places, places)])
        return [int(each) for each in found[len(kept) :]]

    @property
    def names(self) -> set[str]:
        return set(self._index)

    def distances(self, sets: Sequence[Bits]) -> list[int]:
        """Like `residual_rows`, but of each set alone. One that is remembered is at 0."""
        known = list(self._bits.values())
        shared = np.array([[bits.overlap(each) for bits in sets] for each in known], float)
        rest = np.array([bits.overlap(bits) for bits in sets], float)
        if known and sets:
            rest -= (shared * np.linalg.lstsq(self._overlaps, shared, 1e-11)[0]).sum(axis=0)
        return [int(each) for each in np.ceil((rest - _ROUNDING).clip(0))]

    def add(self, turn: Turn, sets: Iterable[Bits], *, chosen: bool) -> None:
        given = {bits.name: bits for bits in sets}
        new = [bits for name, bits in given.items() if name not in self._index]
        self._overlaps = self._with(new)
        serial = max((entry[0] for entry in self._index.values()), default=0)
        for step, bits in enumerate(new, 1):
            self._index[bits.name], self._bits[bits.name] = [serial + step, 0, 0, 0], bits
            size = len(self._index)
            serials = np.array([entry[0] for entry in self._index.values()])
            stored = {"with": serials, "overlaps": self._overlaps[size - 1, :size].copy()}
            turn.put(f"memory/set/{bits.name}", {"bits": bits.words.tobytes(), **stored})
        for entry in map(self._index.__getitem__, given):
            entry[1], entry[3] = turn.now, entry[3] or chosen
        self._forget(turn)
        turn.put("memory/index", self._index)

    def opened(self, turn: Turn, names: Iterable[str]) -> None:
        for name in set(names) & self._index.keys():
            self._index[name][2] = 1
        turn.put("memory/index", self._index)

    def _with(self, new: Sequence[Bits]) -> Floats:
        every, old = [*self._bits.values(), *new], len(self._index)
        overlaps = np.pad(self._overlaps, (0, len(new)))
        for at, bits in enumerate(new, old):
            overlaps[at, : at + 1] = overlaps[: at + 1, at] = [*map(bits.overlap, every[: at + 1])]
        return overlaps

    def _forget(self, turn: Turn) -> None:
        if (spare := len(self._index) - MAX_SETS) <= 0:
            return
        by_age = sorted(self._index, key=lambda name: self._index[name][1])
        chosen = [name for name in by_age if self._index[name][3]]
        protected = set(chosen[-_MAX_CHOSEN:])
        self._drop(turn, set([name for name in by_age if name not in protected][:spare]))

    def drop(self, turn: Turn, names: set[str]) -> None:
        """Forget these early, but for those that some study has among its latest."""
        for run in turn.get("memory/runs") if names else ():
            names = names - {entry[-1] for entry in turn.get(f"memory/run/{run}").values()}
        self._drop(turn, names & self.names)
        turn.put("memory/index", self._index)

    def _drop(self, turn: Turn, gone: set[str]) -> None:
        kept = [at for at, name in enumerate(self._index) if name not in gone]
        self._overlaps = self._overlaps[np.ix_(kept, kept)]
        for name in gone:
            del self._index[name], self._bits[name]
            turn.put(f"memory/set/{name}", None)


def _distances(overlaps: Floats) -> Floats:
    """The pivots of Cholesky's method, passing over each set that adds nothing."""
    size = len(overlaps)
    root, pivots, rank = np.zeros((size, size)), np.zeros(size), 0
    for at in range(size):
        rest = overlaps[at, at:] - root[:rank, at] @ root[:rank, at:]
        if rest[0] > _ROUNDING:
            pivots[at], root[rank, at:], rank = rest[0], rest / np.sqrt(rest[0]), rank + 1
    return np.asarray(np.ceil((pivots - _ROUNDING).clip(0)))
