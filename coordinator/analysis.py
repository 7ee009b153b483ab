"""A synchronous study from start to end: the profile, its method, and the evaluation."""

from fedlogit.common.disclosure.cells import pooled_counts
from fedlogit.common.disclosure.guard import Moments
from fedlogit.common.disclosure.rules import Pooled, check_pooled
from fedlogit.common.errors import PolicyError
from fedlogit.common.studies.profile import Profile, products, profile_size
from fedlogit.common.studies.results import StudyResult
from fedlogit.coordinator.description.flow import with_flow
from fedlogit.coordinator.description.knots import place_knots
from fedlogit.coordinator.description.table import describe
from fedlogit.coordinator.diagnosis import check_profile
from fedlogit.coordinator.evaluation.held_out import assess
from fedlogit.coordinator.evaluation.predictor import deal_secret
from fedlogit.coordinator.evaluation.validation import Validation
from fedlogit.coordinator.extension.extend import extend
from fedlogit.coordinator.fitting.glore import Glore
from fedlogit.coordinator.fitting.site_checks import with_consistency
from fedlogit.coordinator.imputation.asking import on
from fedlogit.coordinator.imputation.impute import MultipleImputation
from fedlogit.coordinator.imputation.survey import survey
from fedlogit.coordinator.routine import Context, Routine, ask_exact, both
from fedlogit.coordinator.selection.folds import check_folds
from fedlogit.coordinator.selection.forward import ForwardSelection


def opening(context: Context) -> Routine[Profile]:
    study, design = context.study, context.design
    functions = ["profile", "whole_profile"] if products(design) else ["profile"]
    for function in functions:
        totals = yield from ask_exact(function, profile_size(study, design))
        profile = Profile.from_totals(totals, study)
        check_profile(study, design, profile, whole=function == functions[-1])
        context.pooled = yield from _within_rules(context, profile)
        context.moments = Moments(weight=profile.weight, mean=profile.mean, sd=profile.sd)
    context.basis = profile.basis(study, design)
    return profile


def _within_rules(context: Context, profile: Profile) -> Routine[Pooled]:
    """Each site checks this again for itself. Checking here spares an exchange."""
    study, design = context.study, context.design
    pooled = pooled_counts(profile, study, design)
    try:
        check_pooled(context.rules, pooled)
    except PolicyError:
        if not (study.weighted and "counted patients" in context.features):
            raise
        # An aggregated table has few rows, but its sites may vouch for the patients behind them.
        totals = yield from ask_exact("patient_profile", profile_size(study, design))
        pooled = pooled_counts(Profile.from_totals(totals, study), study, design)
        check_pooled(context.rules, pooled)
    return pooled


def analyse(context: Context) -> Routine[StudyResult]:
    study = context.study
    if study.summarises:
        return (yield from describe(context) if study.describe else place_knots(context))
    if study.impute:
        return (yield from _imputed(context))
    validation = study.validation and Validation(context, study.validation)
    selection = study.select and ForwardSelection(context, study.select)
    check_folds(context)
    profile, _ = yield from both(opening(context), deal_secret(context))
    if validation:
        result = yield from _accompanied(context, profile, validation.result(profile))
    else:
        fit = selection.result(profile) if selection else _fit(context, profile)
        result = yield from _accompanied(context, profile, fit)
        result = yield from assess(context, profile, result)
    return result.model_copy(update={"exchanges": context.exchanges})


def _imputed(context: Context) -> Routine[StudyResult]:
    """The same steps, each on completed rows."""
    gaps, _ = yield from both(survey(context), deal_secret(context))
    profile = yield from on(gaps.rough, opening(context))
    method = MultipleImputation(context, profile, gaps)
    result = yield from on(gaps.rough, _accompanied(context, profile, method.result()))
    result = yield from on(method.typical, assess(context, profile, result))
    return result.model_copy(update={"exchanges": context.exchanges})


def _accompanied(
    context: Context, profile: Profile, method: Routine[StudyResult]
) -> Routine[StudyResult]:
    """These share the method's exchanges."""
    return with_flow(context, profile, with_consistency(context, profile, method))


def _fit(context: Context, profile: Profile) -> Routine[StudyResult]:
    return extend(context, profile) if context.study.extend else Glore(context, profile).result()
