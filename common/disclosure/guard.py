"""What the coordinator and the sites tell each other in a guarded study, and how that runs.

Theory of operation
-------------------
A study is guarded if the policy of one of its sites demands it. The aim is that the coordinator
never opens a total over a set of rows that is small over all sites together, such as a level with
two patients. No site knows the pooled size of a set, so the counts have to be added up first.
Asking for counts before every sum would double the exchanges. Instead, each answer carries both the
values and the masked counts of the sets that they are summed over, and the exchange is asked again
only when a site has had to withhold its values.

The coordinator puts a `Guard` in each task. The site reads its rows, checks that no row dominates a
sum, and counts each set (`GuardedAnswer.attempt`, in the worker). If each of its own counts is 0 or
large enough, no pooled count can be small on its account, and it sends its real values. Otherwise
it sends random numbers in their place. The masks hide which site did so, and the total is then
random too. Masked flags (`FLAGS`) say that this has happened, and whether the cause was a small
count, a fault in the data, too few rows or a dominant row.

A count can itself be a total over a small set: the number of men among three patients is one. So
the counts come in stages (`AFTER`), and a site with a small count at one stage also replaces the
counts of the stages that follow it.

The coordinator adds the answers and reads the flags (`judge`). If no site withheld its values, the
totals are real and the study goes on. A fault, too few rows, or a pooled count below `min_cell`
ends the study. A pooled count that is only suspicious, such as a difference of two rows from an
earlier study, becomes a `Concern`. Unless the study has ended, the coordinator then repeats the
exchange under fresh masks (`GuardedRetry.repeat`). The new `Guard` lists the stages that were
cleared, the concerns, and the strictest `min_cell` among the sites.

On a repeat, a site that reviews studies answers nothing until a person has approved each kind of
concern. It then passes a small count of a cleared stage, but only if it sent that very count in the
previous attempt, since another study may have changed its release history meanwhile. For example, a
site with two patients in a level withholds its values at first. The pooled count is 40, the stage
is cleared, and the second attempt has real values.

One concern is handled without a person if possible. When a study's first exchange differs by a few
rows from an earlier study, the coordinator repeats it with `hold_back`, and the sites leave out the
rows that came after their last study. If that removes the difference, the study runs on those rows
and its result says so. If not, the rows are put back and a person decides.

An EXPLORER study opens in the same way, with a phase of uploads for each attempt.
"""

from typing import Literal

from pydantic import Field

from fedlogit.common.base.schema import Array, Record

#: The feature that a format 2 policy requires of every study.
GUARD = "disclosure control"
#: What a format 3 policy requires. Only its live models are guarded, since no person sees their
#: changes. A study among such sites alone is exact, with no blurred quantile or dropped row.
APPROVAL = "approval by a person"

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
