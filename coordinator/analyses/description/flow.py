"""The flow of counts from all rows to the rows used."""

from collections.abc import Sequence

import numpy as np

from fedlogit.common.disclosure.guard import WHOLE
from fedlogit.common.queries.description import FlowCounts, FlowShares
from fedlogit.common.studies.cohort import ALL_ROWS, COMPLETE, WITH_OUTCOME
from fedlogit.common.studies.profile import Profile
from fedlogit.common.studies.results import FlowStep, StudyResult
from fedlogit.common.studies.study import Study
from fedlogit.coordinator.analyses.description.hiding import shown_steps
from fedlogit.coordinator.engine.routine import Context, Routine
from fedlogit.coordinator.engine.steps import Section

SHARED_FLOW = "Masked sums: the rows that remain after each condition."


def flow_of(study: Study, profile: Profile, least: int) -> list[FlowStep]:
    removed = [*profile.excluded, profile.dropped]
    if profile.unitemised:
        lost = profile.unitemised
        counts = [None if lost < least else profile.rows + lost, *[None] * len(study.include)]
        return flow_steps(study, [*counts, profile.rows], [True])
    counts = _remaining(profile.rows, removed, least)
    return flow_steps(study, counts, [profile.dropped > 0])


def counted_flow(context: Context, n: int, *, everyone: bool = True) -> Routine[list[FlowStep]]:
    """In a guarded study no count is asked for until it is known that it can be shown."""
    study, least = context.study, context.rules.min_cell
    steps = list(range(len(study.include) + 2))
    if not context.guarded:
        total = yield from context.ask(FlowCounts(steps=steps, everyone=everyone))
        removed = (-np.diff(total, append=0)).tolist()
        return flow_steps(
            study, _remaining(n, removed, least), [count > 0 for count in removed[-2:]]
        )
    shares = yield from context.ask(FlowShares(least=least, everyone=everyone))
    # One row stands for any few, so that few and few are never taken for enough.
    removed = [
        0 if not share else 1 if share < WHOLE else max(least, len(steps) + 1) for share in shares
    ]
    shown = shown_steps(removed, max(least, len(steps) + 1))
    counts: list[int | None] = [n if not any(removed[step:]) else None for step in steps]
    if asked := [step for step in steps if shown[step] and counts[step] is None]:
        total = yield from context.ask(FlowCounts(steps=asked, everyone=everyone))
        for step, lost in zip(asked, total.tolist(), strict=True):
            counts[step] = n + lost
    return flow_steps(study, [*counts, n], [count > 0 for count in removed[-2:]])


def flow_section(context: Context, profile: Profile) -> Routine[Section | None]:
    """A guarded profile does not itemise the rows that were lost, so they are asked for here."""
    if not profile.unitemised or context.in_sample:
        return None
    flow = yield from counted_flow(context, profile.rows)
    included = flow[len(context.study.include)].n
    rows = None if included is None else included - profile.rows

    def added_to(result: StudyResult) -> StudyResult:
        dropped = result.dropped.model_copy(update={"rows": rows})
        shared = [*result.shared, SHARED_FLOW]
        return result.model_copy(update={"flow": flow, "dropped": dropped, "shared": shared})

    return Section(added_to)


def _remaining(n: int, removed: Sequence[int], least: int) -> list[int | None]:
    shown = shown_steps(removed, least)
    return [*(n + sum(removed[i:]) if own else None for i, own in enumerate(shown)), n]


def flow_steps(
    study: Study, counts: Sequence[int | None], needed: Sequence[bool]
) -> list[FlowStep]:
    """`needed` says which of the steps after the conditions remove any rows."""
    names = [ALL_ROWS, *(each.name for each in study.conditions), COMPLETE, WITH_OUTCOME]
    wanted = [*[True] * (len(study.include) + 1), *needed]
    return [
        FlowStep(step=name, n=n) for name, n, on in zip(names, counts, wanted, strict=False) if on
    ]
