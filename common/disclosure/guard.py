"""What the coordinator and the sites tell each other in a guarded study.

Beside its values, each answer has masked counts of the sets of rows that they are summed over. A
site with a small set of its own sends noise in place of the values, and of any counts that must
wait for that set. It is asked again once the pooled counts have passed.
"""

from typing import Literal

from pydantic import Field

from fedlogit.common.base.schema import Array, Record

#: The feature that a format 2 policy requires of every study.
GUARD = "disclosure control"

Stage = Literal["rows", "cuts", "levels", "pairs", "products"]
#: The stages that must pass before each one's counts may leave. Values wait for all.
AFTER: dict[Stage, tuple[Stage, ...]] = {
    "rows": (),
    "cuts": ("rows",),
    "levels": ("rows",),
    "pairs": ("rows", "cuts"),
    "products": ("rows", "cuts", "levels"),
}
#: Masked beside the counts. Each is 0, or noise, which does not tell how many sites raised it.
FLAGS = ("fault", "min_rows", "leverage", "values", *AFTER)
#: A site sends each count as its share of the least that is allowed, in these units.
WHOLE = 2**20
#: Comparisons with earlier studies in one answer. Older studies are left to the release history.
MAX_COMPARISONS = 20_000

#: Why a study may wait for a person. An approval holds for the kinds that the person was shown.
Kind = Literal[
    "shape", "cap", "sites", "folds", "memory", "size", "difference", "leverage",
    "budget", "frozen", "record number",
]  # fmt: skip


class Concern(Record):
    kind: Kind
    text: str = Field(max_length=1000)


class Check(Record):
    """Describes a run of counts. It follows from the task alone, and so holds no data."""

    stage: Stage
    #: A small count is refused under `min_cell`, and otherwise waits for a person.
    kind: Literal["min_cell", "size", "difference", "remainder"]
    #: Completes "the rows ...".
    rows: str
    counts: int = Field(1, ge=0)


class Moments(Record):
    """Of each design column and then the outcome, pooled. An SD of 0 is not known yet."""

    weight: float
    mean: Array
    sd: Array


class Guard(Record):
    """The coordinator's part of a guarded task."""

    #: The values in the answer, for a site that must send noise in their place.
    size: int = Field(0, ge=0, le=2**20)
    #: How often this exchange was asked before.
    attempt: int = 0
    #: The strictest among the sites, once it is known.
    min_cell: int = Field(0, ge=0)
    #: The other guarded studies on these sites, the latest first.
    earlier: tuple[str, ...] = ()
    cleared: tuple[Stage, ...] = ()
    #: Leave out the rows that have come since the site's last study.
    hold_back: bool = False
    concerns: tuple[Concern, ...] = ()
    moments: Moments | None = None
