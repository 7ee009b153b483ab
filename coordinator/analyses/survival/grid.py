"""Finds a pooled grid of times, in each interval of which there are enough events or none.

Theory of operation
-------------------
No count of events may reach the coordinator before the grid is settled, so the search uses blind
tests (`common.disclosure.blind_tests`), each of which gives one yes or no.

1. The sites deal a secret, and say whether an earlier analysis has put a grid on the same rows.
2. The first search finds the finest grid. It asks of a fixed ladder of round times, and of its
   halves, quarters and so on, whether each has many events. A "yes" is about several patients, and
   a "no" may be about none. An earlier grid is only added to, by times that were asked for.
3. For curves by group or by kind of event, a second search joins intervals of the finest grid
   until each group has enough of each kind. All groups have the same cuts. With cuts of its own,
   one group's counts could be taken from those of a curve of all patients, and leave another's.
4. The sites test the counts of the chosen grid. That gives the coordinator the tickets without
   which no site forms a sum on it.

Every analysis of the same rows thus chooses among the same cuts. Where no site has a `min_cell`,
as on one machine with no policy, the first search is the only exchange.
"""

import numpy as np

from fedlogit.common.disclosure.blind_tests import NO_TICKET
from fedlogit.common.errors import PolicyError
from fedlogit.common.queries.evaluation import DealSecret
from fedlogit.common.queries.grid import (
    EarlierCuts,
    Fingerprint,
    Found,
    Grid,
    GridCheck,
    GridSearch,
    Proposal,
    SearchLayout,
    Terms,
    layers,
)
from fedlogit.common.stats.grouping import Ints
from fedlogit.common.stats.time_grid import Evidence, spaced, with_cuts
from fedlogit.coordinator.engine.routine import Context, Routine, both

Cuts = tuple[float, ...]


def find_grid(
    context: Context, *, grouped: bool = False, fingerprint: int | None = None
) -> Routine[Grid]:
    """Call it once in an analysis, after the profile. A `Fingerprint` at hand saves an exchange."""
    context = context.without_view()
    study, least = context.study, max(context.rules.min_cell, 1)
    context.announce("grid of times")
    groups, kinds = layers(study, grouped)
    # The analyses of a plan run side by side, and must all come to the same finest grid.
    asked = tuple(spaced({*study.times, *study.periods, *(study.plan.times if study.plan else ())}))
    if least == 1:
        terms = Terms(least=1)
        cuts = yield from _every_cut(context, GridSearch(terms=terms, asked=asked))
        ends = (len(cuts),) * groups
        whole = Proposal(
            terms=terms, fingerprint=0, finest=cuts, cuts=cuts, grouped=grouped, ends=ends
        )
        return Grid(proposal=whole)

    if fingerprint is None:
        fingerprint = yield from context.ask(Fingerprint())
    secret, earlier = yield from both(
        context.ask(DealSecret()), context.ask(EarlierCuts(fingerprint=fingerprint))
    )
    terms, finest = Terms(least=least, secret=secret), earlier or ()
    if earlier is None or not set(asked) <= set(earlier):
        finest, _ = yield from _search(context, GridSearch(terms=terms, asked=asked, among=earlier))
    cuts, ends = finest, (len(finest),)
    if groups * kinds > 1:
        own = tuple(time for time in asked if time in (*study.times, *study.periods))
        search = GridSearch(terms=terms, asked=own, among=finest, grouped=True)
        cuts, ends = yield from _search(context, search)
    proposal = Proposal(
        terms=terms, fingerprint=fingerprint, finest=finest, cuts=cuts, grouped=grouped, ends=ends
    )
    tickets = yield from context.ask(GridCheck(proposal=proposal))
    if (tickets[0] == NO_TICKET).any():
        where = " in one of the groups" * (groups > 1) + " of one kind" * (kinds > 1)
        raise PolicyError(
            "min_cell",
            f"all sites together have some patients or events{where}, but fewer than {least}",
        )
    return Grid(proposal=proposal, tickets=tuple(tuple(each.ravel().tolist()) for each in tickets))


def shared_for(grid: Grid) -> list[str]:
    """For the result's account of what left the sites."""
    if (least := grid.proposal.terms.least) == 1:
        return ["To choose a grid of times: which intervals between round times have an event."]
    return [
        "To choose a grid of times: masked tests of whether intervals between round times have "
        f"enough events, which show no count. Each interval has at least {least} events, or none."
    ]


def _every_cut(context: Context, search: GridSearch) -> Routine[Cuts]:
    """Each time that was asked for, and the end of each cell that has an event."""
    layout, found = search.layout(), (yield from context.ask(search))
    spans = zip(layout.many, found.many[0, 0], strict=True)
    ends = {b for (a, b), has_event in spans if has_event and b == a + 1 < layout.cells}
    if context.study.survival:  # A curve goes on to the end of follow-up.
        ends.update(range(max(ends, default=1), layout.cells))
    return _times(layout, sorted({*ends, *layout.asked}))


def _search(context: Context, search: GridSearch) -> Routine[tuple[Cuts, tuple[int, ...]]]:
    """The cuts, and how many of them each group reaches."""
    layout, found = search.layout(), (yield from context.ask(search))
    cells, (groups, kinds) = layout.cells, found.many.shape[:2]
    evidence = [[_evidence(layout, found, g, k) for k in range(kinds)] for g in range(groups)]
    thin = [_first_failed(layout.enough_at_risk, each, cells) for each in found.enough_at_risk]

    def allows(a: int, b: int) -> bool:
        return all(each.allows(a, b) for own in evidence for each in own)

    def can_end(cut: int) -> bool:
        """A group with few patients left may drop out, but only once its events are over."""
        over = [all(each.none_from <= cut for each in own) for own in evidence]
        return cut < max(thin) and all(cut < at or o for at, o in zip(thin, over, strict=True))

    fixed = []
    if search.among is not None and not search.grouped:
        fixed = [at for at in range(1, cells) if layout.times[at - 1] in search.among]
    cuts = with_cuts(fixed, filter(can_end, layout.asked), cells, allows)
    last = max(each.none_from for own in evidence for each in own)
    cuts = with_cuts(cuts, filter(can_end, range(1, last)), cells, allows)
    return _times(layout, cuts), tuple(int(np.searchsorted(cuts, at)) for at in thin)


def _evidence(layout: SearchLayout, found: Found, group: int, kind: int) -> Evidence:
    many = (span for span, yes in zip(layout.many, found.many[group, kind], strict=True) if yes)
    sound = (span for span, yes in zip(layout.sound, found.sound[group, kind], strict=True) if yes)
    none_from = min(
        _first_failed(layout.events_remain, found.events_remain[group, kind], layout.cells),
        _first_failed(layout.any_at_risk, found.any_at_risk[group], layout.cells),
    )
    return Evidence(layout.cells, many, sound, none_from)


def _first_failed(boundaries: list[int], passed: Ints, otherwise: int) -> int:
    return next((at for at, yes in zip(boundaries, passed, strict=True) if not yes), otherwise)


def _times(layout: SearchLayout, boundaries: list[int]) -> Cuts:
    return tuple(float(layout.times[at - 1]) for at in boundaries)
