"""Where a grid of times may be cut, and the choice of its cuts.

Sorted times cut follow-up into cells: [0, first], (first, second], and so on to an endless tail.
Boundary 0 is the start, boundary i is the i-th time, and the last boundary is the end of the tail.
A span (a, b) is the cells between two boundaries.
"""

from bisect import bisect
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise

import numpy as np

from fedlogit.common.base.schema import Floats

Span = tuple[int, int]

#: From 0.001 to a thousand million, in steps of 2 to 5%. They do not depend on the data.
ROUND_TIMES: Floats = np.array(
    [
        float(f"{digits}e{power}")
        for power in range(-5, 7)
        for digits in (*range(100, 200, 5), *range(200, 500, 10), *range(500, 1000, 20))
    ]
)
MAX_TIMES = 20
#: Of times that are asked for, each is at least this multiple of the one before.
LEAST_RATIO = 1.05


def tidy(time: float) -> float:
    """Without the last digits, which would not survive a sum over sites."""
    return float(f"{time:.9g}")


def spaced(times: Iterable[float]) -> list[float]:
    """In order, without any that is too near the one before."""
    kept: list[float] = []
    for time in sorted(times):
        if not kept or time >= LEAST_RATIO * kept[-1]:
            kept.append(time)
    return kept[:MAX_TIMES]


def stretches(fixed: Sequence[int], cells: int) -> list[Span]:
    """The spans from each fixed boundary to the next."""
    return list(pairwise([0, *fixed, cells]))


def halvings(fixed: Sequence[int], cells: int) -> list[Span]:
    """Each stretch, its halves, their halves, and so on down to single cells.

    No two of these spans overlap, unless one holds the other. Tests of overlapping spans would
    show between them in which cell each event lies.
    """

    def within(a: int, b: int) -> Iterator[Span]:
        yield a, b
        if b - a > 1:
            yield from within(a, (a + b) // 2)
            yield from within((a + b) // 2, b)

    return [span for stretch in stretches(fixed, cells) for span in within(*stretch)]


class Evidence:
    """What the tests have shown of one kind of event in one group."""

    def __init__(self, cells: int, many: Iterable[Span], sound: Iterable[Span], none_from: int):
        """Spans with many events, those with enough or none, and where the events have ended."""
        self._sound, self.none_from = dict(sound), none_from
        first_end = np.full(cells + 1, cells + 1)
        for a, b in many:
            first_end[a] = min(first_end[a], b)
        self._first_end = np.minimum.accumulate(first_end[::-1])[::-1]

    def allows(self, a: int, b: int) -> bool:
        """Whether the span is known to have enough events, or none."""
        if self._first_end[a] <= b:
            return True
        while a < min(b, self.none_from) and a in self._sound:
            a = self._sound[a]
        return a == b or self.none_from <= a < b


def with_cuts(
    cuts: Sequence[int], candidates: Iterable[int], cells: int, allows: Callable[[int, int], bool]
) -> list[int]:
    """Adds each candidate in turn, if the intervals on both sides of it are allowed."""
    bounds = [0, *cuts, cells]
    for cut in candidates:
        at = bisect(bounds, cut)
        if bounds[at - 1] < cut and allows(bounds[at - 1], cut) and allows(cut, bounds[at]):
            bounds.insert(at, cut)
    return bounds[1:-1]
