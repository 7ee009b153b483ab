"""A synchronous study from start to end: the profile, its method, and the evaluation."""

from fedlogit.common.disclosure import check_pooled
from fedlogit.common.profile import Profile, products, profile_size
from fedlogit.common.results import Findings
from fedlogit.coordinator.diagnosis import check_profile
from fedlogit.coordinator.extension.extend import extend
from fedlogit.coordinator.routine import Context, Routine, ask_exact
from fedlogit.coordinator.routines.evaluation import evaluate
from fedlogit.coordinator.routines.glore import Glore
from fedlogit.coordinator.routines.selection import ForwardSelection
from fedlogit.coordinator.routines.validation import Validation


def opening(context: Context) -> Routine[Profile]:
    study, design = context.study, context.design
    functions = ["profile", "whole_profile"] if products(design) else ["profile"]
    for function in functions:
        totals = yield from ask_exact(function, profile_size(study, design))
        profile = Profile.from_totals(totals, study)
        check_profile(study, design, profile, whole=function == functions[-1])
        context.pooled = profile.pooled(study, design)
        # Each site checks this again for itself. Checking here spares an exchange.
        check_pooled(context.rules, context.pooled)
    context.basis = profile.basis(study, design)
    return profile


def analyse(context: Context) -> Routine[Findings]:
    study = context.study
    validation = study.validation and Validation(context, study.validation)
    selection = study.select and ForwardSelection(context, study.select)
    profile = yield from opening(context)
    if validation:
        findings = yield from validation.findings(profile)
    else:
        findings = yield from selection.findings(profile) if selection else _fit(context, profile)
        wanted = study.evaluate or study.share_predictions
        # After a selection for EXPLORER, the model to evaluate is yet to be fitted.
        if wanted and study.family == "binomial" and study.method != "explorer":
            findings = yield from evaluate(context, profile, findings)
    return findings.model_copy(update={"exchanges": context.exchanges})


def _fit(context: Context, profile: Profile) -> Routine[Findings]:
    return extend(context, profile) if context.study.extend else Glore(context, profile).findings()
