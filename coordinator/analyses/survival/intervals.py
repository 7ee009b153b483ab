"""Puts a Cox model on the pooled grid of times, if its baseline or its options need one."""

from collections.abc import Iterable

import numpy as np

from fedlogit.common.errors import InputError, PolicyError
from fedlogit.common.queries.cox import GridEvents, GridLikelihood, needs_grid, shares_baseline
from fedlogit.common.queries.grid import Grid, Terms
from fedlogit.common.queries.level_events import LevelEvents
from fedlogit.common.queries.view import View
from fedlogit.common.stats.grouping import Ints
from fedlogit.common.stats.piecewise import Baseline, BaselinePoint, Intervals, PooledBaseline
from fedlogit.common.studies.effects import Columns
from fedlogit.common.studies.follow_up import strata_levels
from fedlogit.coordinator.analyses.fitting.cox_checks import Levels
from fedlogit.coordinator.analyses.survival.grid import find_grid
from fedlogit.coordinator.engine.routine import Context, Routine, both

# More intervals than about this many move no estimate by a hundredth of its standard error.
_MOST_INTERVALS = 100


def put_on_grid(context: Context, levels: Levels | None = None) -> Routine[Grid | None]:
    study = context.study
    if not needs_grid(study):
        return None
    shared = shares_baseline(study)
    grouped = study.effect or (shared and bool(study.parsed.strata))
    grid = yield from find_grid(context, grouped=grouped)
    cuts, asked = grid.proposal.cuts, (*study.periods, *study.times)
    if study.effect and not shared:  # only its curves are on the grid
        return grid
    if lost := [time for time in asked if time not in cuts and not study.effect]:
        raise InputError(
            f"follow-up cannot be cut at {', '.join(f'{time:g}' for time in lost)}: too few events "
            "lie on one side of it, too few patients are at risk then, or it is too near another "
            "cut. Choose other times"
        )
    counting = GridEvents(grid=grid)
    checked = _check_rare_events(context, levels, grid.proposal.terms)
    (events, whole), _ = yield from both(context.ask(counting), checked)
    ends, breaks = counting.ends(study), np.searchsorted(cuts, study.periods, "right").tolist()
    if not np.add.reduceat(events.sum(axis=0), [0, *breaks]).all():
        raise InputError("no events in one of the `periods`; choose other times")
    if not shared:
        return grid
    sizes = tuple(map(len, strata_levels(study)))
    intervals = Intervals(
        cuts=cuts, levels=sizes, owners=_owners(events, ends, breaks), whole=whole
    )
    unknown = Baseline(intervals=intervals, hazards=np.zeros(intervals.count))
    beta = np.zeros(len(context.design.parameters))
    columns, at = None, list(range(len(beta)))
    if study.effect and not study.impute:  # no model of the outcome has its confounders
        treatment = Columns.of(context.design, study.treatment).treatment
        columns, at = (0, treatment), [treatment - 1]
    asking = context.on(View(columns=columns, baseline=unknown)).ask(GridLikelihood(beta=beta[at]))
    totals, means = (yield from asking), np.zeros((len(beta), intervals.count))
    means[at] = totals.means
    null = BaselinePoint(beta, totals.hazards, means, totals.events)
    until = [cuts[end - 1] if end else 0.0 for end in ends]
    deviance = totals.sums(null.hazards, intervals.unit).deviance
    context.state.baseline = PooledBaseline(intervals, until, null, deviance, {})
    return grid


def _check_rare_events(context: Context, levels: Levels | None, terms: Terms) -> Routine[None]:
    """The sums of one baseline give each level's number of events, unlike stratified ones."""
    if not (shares_baseline(context.study) and levels and levels.ones and terms.least > 1):
        return
    query = LevelEvents(terms=terms, ones=levels.ones, zeros=levels.zeros)
    for place, passed in zip(levels.places, (yield from context.ask(query)), strict=True):
        if not passed:
            raise PolicyError(
                "min_cell",
                f"all sites together have fewer than {terms.least} events {place}, which one "
                "baseline would show. Merge levels, or add strata(site)",
            )


def _owners(events: Ints, ends: Iterable[int], breaks: list[int]) -> tuple[tuple[int, ...], ...]:
    """Joins cells into intervals. One without events is left out, as its hazard is zero.

    Its time at risk could also be that of one patient. No interval spans one of the `breaks`.
    """
    owners, count = np.full(events.shape, -1), 0
    for own, counts, end in zip(owners, events, ends, strict=True):
        enough, gathered, first = counts.sum() / _MOST_INTERVALS, 0, 0
        for cell in np.flatnonzero(counts).tolist():
            if not gathered or gathered >= enough or any(first < b <= cell for b in breaks):
                first, gathered, count = cell, 0, count + 1
            own[first : cell + 1] = count - 1
            gathered += counts[cell]
        own[end:] = own[end]
    return tuple(map(tuple, owners.tolist()))
