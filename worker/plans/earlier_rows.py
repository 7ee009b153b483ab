"""Which rows and sites each answered analysis had, so that an approver can be warned.

Nothing is refused on this ground. Rows are known by keyed hashes, and no value is kept.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from fedlogit.common.base.spelling import quoted
from fedlogit.common.disclosure.site_lists import newly_alone
from fedlogit.common.runtime.logic import State, Turn
from fedlogit.common.stats.grouping import Ints
from fedlogit.common.wire.packing import digest
from fedlogit.worker.disclosure.format2.release_history import Bits, number_rows
from fedlogit.worker.disclosure.gate import Gate

_ROWS, _SITES = "memory/answered/rows/", "memory/answered/sites/"


def row_numbers(turn: Turn, gate: Gate) -> Ints | None:
    """Of the rows that were just read. A row keeps its number from one export to the next."""
    if not (gate.rules.warns_approver and gate.attended and gate.keep_rows):
        return None
    keys = [gate.source.keys(part) for part in gate.source.parts()]
    return number_rows(turn, gate.history_key, np.concatenate(keys)) if keys else None


def remember(
    turn: Turn,
    gate: Gate,
    name: str,
    numbers: Ints,
    sites: Sequence[str],
    *,
    in_history: bool = True,
) -> None:
    """Analyses with the same rows, or the same sites, share one entry.

    A guarded study enters the release history by itself, and only once its counts have passed.
    """
    bits = _bits(numbers).tobytes()
    for key, entry in (
        (_ROWS + digest(bits).hex()[:32], {"rows": bits}),
        (_SITES + digest(sorted(sites)).hex()[:32], {"sites": sorted(sites)}),
    ):
        if turn.get(key) is None:
            turn.put(key, entry | {"name": name})
            if (
                in_history and "rows" in entry
            ):  # a live model's changes are held against the frozen rows too
                known, history = Bits.of(numbers, np.ones(len(numbers), bool)), gate.history(turn)
                history.add(turn, [known], chosen=True)
                history.opened(turn, [known.name])


def remember_live(turn: Turn, run: str, name: str, numbers: Ints) -> None:
    """The rows of a live model's newest version. They take the place of its earlier ones."""
    turn.put(_ROWS + run, {"rows": _bits(numbers).tobytes(), "name": name})


def has_answered(state: State) -> bool:
    return any(state.keys(_ROWS))


def near_rows(state: State, analyses: Mapping[str, Ints], few: int) -> Iterator[str]:
    """A sentence for each analysis whose rows differ from earlier ones by fewer than `few`."""
    own = {name: _bits(numbers) for name, numbers in analyses.items() if len(numbers)}
    nearest: dict[str, tuple[int, str]] = {}
    for entry in map(state.get, state.keys(_ROWS)):
        earlier = np.frombuffer(entry["rows"], np.uint8)
        for name, bits in own.items():
            if 0 < (apart := _distance(bits, earlier)) < nearest.get(name, (few,))[0]:
                nearest[name] = apart, entry["name"]
    for name, (apart, other) in nearest.items():
        patients = "1 record" if apart == 1 else f"{apart} records"
        yield (
            f"The patients of {quoted(name)} differ by only {patients} at this site from those of "
            f"{quoted(other)}, which the site has answered. Unless other sites differ too, "
            "subtracting one result from the other could show what is in those records."
        )


def near_sites(state: State, analyses: Mapping[str, Sequence[str]]) -> Iterator[str]:
    """A sentence for each list of sites that, set against earlier ones, shows one site alone."""
    earlier = [set(state.get(key)["sites"]) for key in state.keys(_SITES)]
    lists = {frozenset(sites): name for name, sites in reversed(list(analyses.items()))}
    for sites, name in lists.items():
        if alone := newly_alone(earlier, set(sites)):
            yield (
                f"The sites of {quoted(name)} differ from those of work that this site has "
                f"answered. Subtracting the results could show the totals of "
                f"{', '.join(sorted(alone))} alone."
            )


def _bits(numbers: Ints) -> NDArray[np.uint8]:
    members = np.zeros(numbers.max(initial=-1) + 1, bool)
    members[numbers] = True
    return np.packbits(members)


def _distance(one: NDArray[np.uint8], other: NDArray[np.uint8]) -> int:
    short, long = sorted((one, other), key=len)
    shared, rest = long[: len(short)], long[len(short) :]
    return int(np.bitwise_count(short ^ shared).sum() + np.bitwise_count(rest).sum())
