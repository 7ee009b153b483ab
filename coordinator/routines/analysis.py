"""A synchronous study from start to end: the profile, its method, and the evaluation."""

from fedlogit.common.disclosure import check_pooled
from fedlogit.common.profile import Profile, profile_size
from fedlogit.common.results import Findings
from fedlogit.coordinator.diagnosis import check_profile
from fedlogit.coordinator.routine import Context, Routine, ask_exact
from fedlogit.coordinator.routines.glore import Glore


def opening(context: Context) -> Routine[Profile]:
    study, design = context.study, context.design
    totals = yield from ask_exact("profile", profile_size(study, design))
    profile = Profile.from_totals(totals, study)
    check_profile(study, design, profile)
    context.pooled = profile.pooled(study, design)
    # Each site checks this again for itself. Checking here spares an exchange.
    check_pooled(context.rules, context.pooled)
    context.basis = profile.basis(study, design)
    return profile


def analyse(context: Context) -> Routine[Findings]:
    profile = yield from opening(context)
    findings = yield from Glore(context, profile).findings()
    return findings.model_copy(update={"exchanges": context.exchanges})
