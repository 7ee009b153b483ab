"""What a plan adds to the rules of a live model: its sites, and its frozen rows."""

import numpy as np

from fedlogit.common.errors import PolicyError, WaitError
from fedlogit.common.runtime.logic import State
from fedlogit.common.stats.grouping import Ints
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.messages import Bulletin
from fedlogit.worker.disclosure.gate import Gate, SiteStudy
from fedlogit.worker.plans.frozen import frozen_numbers
from fedlogit.worker.plans.records import site_plan


def planned_sites(state: State, study: Study) -> tuple[str, ...]:
    """A bulletin names no sites, and the roster may have grown since the plan was submitted."""
    known = study.plan and site_plan(state, study.plan.run)
    return study.sites or (known.latest.sites if known else ())


def check_bulletin(own: SiteStudy, bulletin: Bulletin) -> None:
    """The approval is for the plan's sites, so no other may join the model or hold its keys."""
    others = {*bulletin.holders, *bulletin.members} - set(own.sites)
    if own.study.plan and (others or bulletin.sites > len(own.sites)):
        raise PolicyError("approval", "the live model has sites that the plan does not name")


def first_rows(state: State, gate: Gate, study: Study, numbers: Ints) -> Ints | None:
    """The rows to start from, if not all of the source's `numbers`. The rest come as a change.

    The plan's other analyses show totals over its frozen rows. A first total over nearly the same
    rows would show the few that differ.
    """
    least = gate.policy.min_new_rows
    if not (study.plan and gate.rules.guards_live_models and least > 1):
        return None
    if (frozen := frozen_numbers(state, study.plan.run)) is None:
        return None
    shared = int(np.isin(frozen, numbers).sum())
    if shared == len(frozen):
        return frozen
    # Rows that have left cannot be put back, so the difference must be large enough by itself.
    if max(len(frozen), len(numbers)) - shared < least:
        raise WaitError(
            "its data differ too little from the plan's frozen rows; it can join when more "
            "have changed, or with `refresh = true`"
        )
    return None
