"""The fit to the complete rows, for comparison. Where it cannot be had, it is left out."""

from dataclasses import dataclass, field

import numpy as np

from fedlogit.common.disclosure.cells import pooled_counts
from fedlogit.common.disclosure.guard import WHOLE
from fedlogit.common.disclosure.rules import check_pooled
from fedlogit.common.errors import FitError, InputError, PolicyError
from fedlogit.common.queries.imputation import CompleteShares
from fedlogit.common.queries.profile import (
    WholeProfile,
)
from fedlogit.common.queries.view import View
from fedlogit.common.studies.imputation import Completion
from fedlogit.common.studies.profile import Profile
from fedlogit.common.studies.results import Coefficient
from fedlogit.coordinator.analyses.diagnosis import check_profile
from fedlogit.coordinator.analyses.fitting.glore import method_of
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.analyses.results import parameter_keys
from fedlogit.coordinator.engine.routine import Context, Routine, both

_TOO_NEAR = "set beside the other totals, it would single out a few patients"
_NO_FIT = "the model cannot be fitted to the complete rows alone"


@dataclass(frozen=True)
class CompleteCases:
    n: int | None = None
    coefficients: list[Coefficient] = field(default_factory=list)
    covariance: list[list[float]] = field(default_factory=list)
    #: Why there is no fit.
    reason: str = ""


def complete_cases(context: Context) -> Routine[CompleteCases]:
    least = context.rules.min_cell
    if least > 1 and context.state.baseline:  # An interval may have just one incomplete event.
        return CompleteCases(reason=_TOO_NEAR)
    if least > 1:
        room = 64 + 4 * len(context.design.names) ** 2
        shares = yield from context.ask(CompleteShares(least=least, room=room))
        if np.any((shares > 0) & (shares < WHOLE)):
            return CompleteCases(reason=_TOO_NEAR)
    return (yield from _fit(context.on(View(completed=Completion(kind="complete")))))


def _fit(context: Context) -> Routine[CompleteCases]:
    study, design, method = context.study, context.design, method_of(context.study)
    totals = yield from context.ask(WholeProfile())
    profile = Profile.from_totals(totals, study)
    try:
        check_profile(study, design, profile)
        check_pooled(context.rules, pooled_counts(profile, study, design))
        problem = Problem.whole(context, profile)
        _, found = yield from both(method.errors.prepare(problem), method.estimate(problem))
    except PolicyError:
        return CompleteCases(reason=_TOO_NEAR)
    except (FitError, InputError):
        return CompleteCases(profile.rows, reason=_NO_FIT)
    keys = parameter_keys(design, found.rows, found.covariance.tolist())
    return CompleteCases(profile.rows, keys["coefficients"], keys["covariance"])
