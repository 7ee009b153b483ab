"""The search for a pooled grid of times, and the sums on it.

`fedlogit.coordinator.analyses.survival.grid` tells how they fit together.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import AfterValidator, Field

from fedlogit.common.base.schema import Floats, Record
from fedlogit.common.disclosure.blind_tests import BlindTest, read_each
from fedlogit.common.queries.query import Query, Scope
from fedlogit.common.stats.grouping import Ints
from fedlogit.common.stats.life_table import LifeTable
from fedlogit.common.stats.time_grid import (
    MAX_TIMES,
    ROUND_TIMES,
    Span,
    halvings,
    stretches,
    tidy,
)
from fedlogit.common.studies.follow_up import causes, group_labels, has_times
from fedlogit.common.studies.study import Study

#: Room for every round time, and for those that a series of studies may ask for.
MAX_CUTS = len(ROUND_TIMES) + 10 * MAX_TIMES


def _increasing(times: tuple[float, ...]) -> tuple[float, ...]:
    if len(times) > MAX_CUTS or not (np.diff([0, *times, np.inf]) > 0).all():
        raise ValueError("expected increasing times")
    return times


Times = Annotated[tuple[Annotated[float, Field(gt=0)], ...], AfterValidator(_increasing)]


class Terms(Record):
    """What all the requests about one grid have in common."""

    #: The strictest `min_cell` among the sites. With 1 there is nothing to hide.
    least: int = Field(ge=1)
    #: Sealed for each site: the secret of the blind tests.
    secret: dict[str, bytes] | None = None

    @property
    def many(self) -> range:
        """The counts that fail the search's test.

        It asks for one event more than the rule does. Otherwise two halves that each failed, in an
        interval with 2 * (least - 1) events, would be known to have least - 1 each.
        """
        return range(self.least + (self.least > 1))

    @property
    def enough(self) -> range:
        return range(self.least)

    @property
    def enough_or_none(self) -> range:
        return range(1, self.least)


def layers(study: Study, grouped: bool) -> tuple[int, int]:
    """The groups, and the kinds of event, in each of which an interval must have enough."""
    return (len(group_labels(study)), len(causes(study))) if grouped else (1, 1)


class Fingerprint(Query[int]):
    """A number that is the same whenever the pooled times and events are."""

    name = "times_fingerprint"
    when = has_times
    opening = True

    def size(self, scope: Scope) -> int:
        return 1

    def decode(self, total: Floats, scope: Scope) -> int:
        return round(float(total[0]))


class EarlierCuts(Query[tuple[float, ...] | None]):
    """The finest cuts that earlier analyses have put on these rows, if all sites remember them."""

    name = "earlier_cuts"
    when = has_times

    fingerprint: int

    def size(self, scope: Scope) -> int:
        return 1 + MAX_CUTS

    def decode(self, total: Floats, scope: Scope) -> tuple[float, ...] | None:
        # A site that has lost its memory adds nothing, and the others' cuts still bind.
        sites = round(total[0])
        return tuple(tidy(each / sites) for each in total[1:] if each) if sites else None


class Found(NamedTuple):
    """Whether each test of a search passed. The first three are by group and kind of event."""

    many: Ints
    sound: Ints
    events_remain: Ints
    enough_at_risk: Ints
    any_at_risk: Ints


@dataclass(frozen=True)
class SearchLayout:
    """The spans and boundaries that a search tests, in the order of `Found`."""

    times: Floats
    asked: list[int]
    many: list[Span]
    sound: list[Span]
    events_remain: list[int]
    enough_at_risk: list[int]
    any_at_risk: list[int]

    @property
    def cells(self) -> int:
        return len(self.times) + 1


class GridSearch(Query[Found]):
    """Blind tests, from which the coordinator learns where there are many events, and no count."""

    name = "grid_search"
    when = has_times

    terms: Terms
    asked: Times = Field(max_length=MAX_TIMES)
    #: The times to choose from. Without them, they are the round ones and those asked for.
    among: Times | None = None
    grouped: bool = False

    def layout(self) -> SearchLayout:
        times = np.array(self.among or ()) if self.grouped else self._with_asked()
        cells = len(times) + 1
        asked = [int(at) + 1 for at in np.flatnonzero(np.isin(times, self.asked))]
        if self.among is not None and not self.grouped:
            # An asked time may lie very near an earlier cut. A test for "none" would then show
            # that an event fell in just those days.
            many = stretches(range(1, cells), cells)
            return SearchLayout(times, asked, many, [], [], asked, [])
        at_risk, gone = asked, []
        if self.grouped:
            at_risk = list(range(1, cells))
            gone = sorted({*asked, *(cells * quarter // 4 for quarter in range(4))})
        spans = halvings(asked, cells), stretches(asked, cells)
        return SearchLayout(times, asked, *spans, [0, *asked], at_risk, gone)

    def _with_asked(self) -> Floats:
        return np.union1d(ROUND_TIMES if self.among is None else self.among, self.asked)

    def tests(self, study: Study) -> list[BlindTest]:
        each, layout, terms = layers(study, self.grouped), self.layout(), self.terms
        return [
            BlindTest("many", (*each, len(layout.many)), terms.many),
            BlindTest("sound", (*each, len(layout.sound)), terms.enough_or_none),
            BlindTest("remain", (*each, len(layout.events_remain)), range(1)),
            BlindTest("at risk", (each[0], len(layout.enough_at_risk)), terms.enough),
            BlindTest("any", (each[0], len(layout.any_at_risk)), range(1)),
        ]

    def size(self, scope: Scope) -> int:
        return sum(test.size for test in self.tests(scope.study))

    def decode(self, total: Floats, scope: Scope) -> Found:
        return Found(*(each + 1 for each in read_each(self.tests(scope.study), total)))


class Proposal(Record):
    """A grid that has yet to be checked."""

    terms: Terms
    fingerprint: int
    #: The cuts that every analysis of these rows chooses from.
    finest: Times
    cuts: Times
    grouped: bool
    #: For each group, how many of the cuts its curve reaches. The rest is its tail.
    ends: tuple[Annotated[int, Field(ge=0)], ...]

    def tests(self, study: Study) -> list[BlindTest]:
        """Those that the grid must pass, and then those that each allow one further sum."""
        (groups, kinds), terms, cuts = layers(study, self.grouped), self.terms, len(self.cuts)
        needed = len(self.finest) + 1 + groups * (kinds * (cuts + 1) + 1)
        return [
            BlindTest("grid", (needed,), terms.enough_or_none, with_tickets=True),
            BlindTest("censored", (groups, cuts), terms.enough, with_tickets=True),
            BlindTest("tied", (2, groups, cuts), terms.many, with_tickets=True),
        ]


class GridCheck(Query[list[Ints]]):
    """Blind tests of the counts on a grid, with tickets."""

    name = "grid_check"
    when = has_times

    proposal: Proposal

    def size(self, scope: Scope) -> int:
        return sum(test.size for test in self.proposal.tests(scope.study))

    def decode(self, total: Floats, scope: Scope) -> list[Ints]:
        return read_each(self.proposal.tests(scope.study), total)


class Grid(Record):
    """A grid, with the proof that its pooled counts have passed. Send it with any sum on it."""

    proposal: Proposal
    #: Those of the proposal's tests, each flattened. There are none if nothing is to be hidden.
    tickets: tuple[tuple[int, ...], ...] = ()

    @property
    def cuts(self) -> Floats:
        return np.array(self.proposal.cuts)


class GridSums(Query[list[LifeTable]]):
    """A life table for each group. The rows count with the weights of the view, if it has any."""

    name = "grid_sums"
    when = has_times

    grid: Grid

    def size(self, scope: Scope) -> int:
        _, kinds = layers(scope.study, self.grid.proposal.grouped)
        return sum(LifeTable.size(end, kinds) for end in self.grid.proposal.ends)

    def decode(self, total: Floats, scope: Scope) -> list[LifeTable]:
        proposal = self.grid.proposal
        _, kinds = layers(scope.study, proposal.grouped)
        parts = np.split(total, np.cumsum([LifeTable.size(e, kinds) for e in proposal.ends])[:-1])
        return [
            LifeTable.from_totals(part, self.grid.cuts[:end], kinds)
            for part, end in zip(parts, proposal.ends, strict=True)
        ]
