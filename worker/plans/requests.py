"""Holds each request of an analysis to what the approved text implies.

A site cannot verify a coefficient or a quantile, which come from pooled totals. It checks what the
text does fix, and accepts one choice where many could close in on a patient.
"""

import numpy as np

from fedlogit.common.base.limits import MAX_DEALS
from fedlogit.common.errors import PolicyError
from fedlogit.common.queries.evaluation import (
    EventsBetween,
    GroupedOutcomes,
    RankedOutcomes,
    RowsBelow,
)
from fedlogit.common.queries.view import View
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.stats.performance import threshold_bounds, thresholds_of_risk
from fedlogit.common.studies.design import study_design
from fedlogit.common.studies.study import Study
from fedlogit.common.studies.subgroups import subgroup_study
from fedlogit.common.wire.messages import Task
from fedlogit.common.wire.packing import digest
from fedlogit.worker.plans.records import choices_of
from fedlogit.worker.queries.registry import Asked

#: They count outcomes between cuts, so two sets of cuts would give those of the rows in between.
_BY_GROUP = GroupedOutcomes, EventsBetween, RankedOutcomes


def as_approved(study: Study, approved: Study) -> Study:
    """A task's study, with the keys that tasks leave out. It may be a later step of the other."""
    return study.model_copy(update={"crude": approved.crude, "threshold": approved.threshold})


def check_request(turn: Turn, study: Study, task: Task, asked: Asked) -> None:
    """`study` is `as_approved`."""
    query, view = asked.query, asked.view
    if task.basis and task.basis.event != 1 and study.parsed.outcome.kind != "Surv":
        raise _refusal("another event")
    if view.completed and not study.impute:
        raise _refusal("imputed rows")
    if view.subgroup is not None:
        if not 0 <= view.subgroup < len(study.subgroups):
            raise _refusal("those subgroups")
        study = subgroup_study(study, view.subgroup)
    if (columns := view.columns) is not None:
        whole = range(len(study_design(study).names))
        if len(set(columns)) < len(columns) or not all(j in whole for j in columns):
            raise _refusal("those terms")
    deal = view.fold.assignment if view.fold else getattr(query, "deal", None)
    if deal is not None and not (study.folds and 0 <= deal < MAX_DEALS):
        raise _refusal("those folds")
    if view.fold and not 0 <= view.fold.number < study.count_folds(len(task.sites)):
        raise _refusal("that fold")
    if view.fold or (deal is not None and isinstance(query, _BY_GROUP)):
        _check_once(turn, task, "folds", None, deal)
    # A site is not sent a single study's `threshold`.
    if study.plan and isinstance(query, RowsBelow | EventsBetween):
        allowed = threshold_bounds(thresholds_of_risk(study.threshold))
        if not (np.abs(query.bounds[:, None] - allowed) < 1e-12).any(axis=1).all():
            raise _refusal("that threshold of risk")
    if isinstance(query, _BY_GROUP):
        chosen = query.model_dump(exclude={"relayed", "secret"})
        _check_once(turn, task, "groups of risk", [query.name, deal, _data_set(view)], chosen)
    if view.weighting:
        model = view.weighting.control, view.weighting.beta
        _check_once(turn, task, "weights", _data_set(view), model)


def _data_set(view: View) -> object:
    """Only those parts of a view of which the text allows few, or each would admit a choice."""
    completed = view.completed and (view.completed.kind, view.completed.number)
    return completed, view.subgroup, view.treatment_as_outcome is not None


def _check_once(turn: Turn, task: Task, what: str, purpose: object, choice: object) -> None:
    """A coordinator can begin any number of runs, so those on the same frozen rows count as one."""
    key = f"run/{task.run}/chosen/{digest([what, purpose]).hex()}"
    if (mark := task.study.plan) and not task.rows_of:
        text = task.study.model_copy(update={"plan": None})
        same = digest([text, mark.varies, sorted(task.sites), what, purpose]).hex()
        key = choices_of(mark.run, mark.analysis) + same
    if (first := turn.get(key)) is None:
        turn.put(key, digest(choice))
    elif first != digest(choice):
        raise PolicyError("approval", f"the site accepts one set of {what} for each analysis")


def _refusal(what: str) -> PolicyError:
    return PolicyError("approval", f"the analysis as it was approved does not ask for {what}")
