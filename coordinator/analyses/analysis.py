"""A synchronous study from start to end: the profile, its method, and the evaluation."""

from dataclasses import replace
from fractions import Fraction

from fedlogit.common.disclosure.cells import pooled_counts
from fedlogit.common.disclosure.guard import Moments
from fedlogit.common.disclosure.rules import Pooled, check_pooled
from fedlogit.common.errors import PolicyError
from fedlogit.common.studies.course import is_plain_logistic, sums_products_early
from fedlogit.common.studies.features import FEWER_EXCHANGES
from fedlogit.common.studies.profile import Profile, product_sums, profile_size
from fedlogit.common.studies.results import StudyResult
from fedlogit.coordinator.analyses.columns_as_read import with_columns_as_read
from fedlogit.coordinator.analyses.description.flow import with_flow
from fedlogit.coordinator.analyses.description.knots import place_knots
from fedlogit.coordinator.analyses.description.table import describe
from fedlogit.coordinator.analyses.diagnosis import check_profile
from fedlogit.coordinator.analyses.empty_cells import EmptyCells, empty_cells
from fedlogit.coordinator.analyses.evaluation.first_counts import Lookahead
from fedlogit.coordinator.analyses.evaluation.held_out import assess
from fedlogit.coordinator.analyses.evaluation.predictor import deal_secret
from fedlogit.coordinator.analyses.evaluation.validation import Validation
from fedlogit.coordinator.analyses.extension.extend import extend
from fedlogit.coordinator.analyses.fitting.early_start import averaged, own_starts
from fedlogit.coordinator.analyses.fitting.glore import Glore
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.analyses.fitting.site_checks import with_consistency
from fedlogit.coordinator.analyses.imputation.asking import on
from fedlogit.coordinator.analyses.imputation.impute import MultipleImputation
from fedlogit.coordinator.analyses.imputation.shapes import for_checks, with_shapes
from fedlogit.coordinator.analyses.imputation.survey import survey
from fedlogit.coordinator.analyses.privacy.fit import private_fit
from fedlogit.coordinator.analyses.privacy.table import private_table
from fedlogit.coordinator.analyses.results import Remarks
from fedlogit.coordinator.analyses.selection.folds import check_folds
from fedlogit.coordinator.analyses.selection.forward import ForwardSelection
from fedlogit.coordinator.engine.routine import Context, Routine, ask_exact, both


def opening(context: Context) -> Routine[Problem]:
    study, design = context.study, context.design
    size, withheld = profile_size(study, design), product_sums(design)
    totals, (products, starts) = yield from both(
        ask_exact("profile", size), both(_early_products(context), own_starts(context))
    )
    if products:
        for at, total in zip(withheld, products, strict=True):
            totals[at] = total
    elif withheld:
        yield from _checked(context, totals, whole=False)
        totals = yield from ask_exact("whole_profile", size)
    profile = yield from _checked(context, totals, whole=True)
    context.basis = profile.basis(study, design)
    problem = Problem.whole(context, profile)
    return replace(problem, start=(yield from averaged(problem, starts)))


def _early_products(context: Context) -> Routine[list[Fraction]]:
    """Empty unless every site could give its sums of products with the profile."""
    size = len(product_sums(context.design))
    if not (size and context.guarded and sums_products_early(context.study)):
        return []
    spoiled, *totals = yield from ask_exact("early_products", 1 + size)
    return [] if spoiled else totals


def _checked(context: Context, totals: list[Fraction], *, whole: bool) -> Routine[Profile]:
    profile = Profile.from_totals(totals, context.study)
    left_out = empty.aliased if (empty := _empty_cells(context, profile)) else []
    check_profile(context.study, context.design, profile, whole=whole, left_out=left_out)
    context.pooled = yield from _within_rules(context, profile, skip_empty=bool(left_out))
    context.moments = Moments(weight=profile.weight, mean=profile.mean, sd=profile.sd)
    return profile


def _empty_cells(context: Context, profile: Profile) -> EmptyCells | None:
    """Those that the study's fit will do without."""
    study = context.study
    other_job = study.impute or study.select or study.extend or study.validation
    return None if other_job or context.guarded else empty_cells(context.design, profile)


def _within_rules(context: Context, profile: Profile, *, skip_empty: bool) -> Routine[Pooled]:
    """Each site checks this again for itself. Checking here spares an exchange."""
    study, design = context.study, context.design
    pooled = pooled_counts(profile, study, design, skip_empty=skip_empty)
    try:
        check_pooled(context.rules, pooled)
    except PolicyError:
        if not (study.weighted and "counted patients" in context.features):
            raise
        # An aggregated table has few rows, but its sites may vouch for the patients behind them.
        totals = yield from ask_exact("patient_profile", profile_size(study, design))
        patients = Profile.from_totals(totals, study)
        pooled = pooled_counts(patients, study, design, skip_empty=skip_empty)
        check_pooled(context.rules, pooled)
    return pooled


def analyse(context: Context) -> Routine[StudyResult]:
    return with_columns_as_read(context, _analysis(context))


def _analysis(context: Context) -> Routine[StudyResult]:
    study = context.study
    if study.private:
        return (yield from private_table(context) if study.describe else private_fit(context))
    if study.summarises:
        return (yield from describe(context) if study.describe else place_knots(context))
    if study.impute:
        return (yield from _imputed(context))
    validation = study.validation and Validation(context, study.validation)
    selection = study.select and ForwardSelection(context, study.select)
    check_folds(context)
    problem, _ = yield from both(opening(context), deal_secret(context))
    profile = problem.profile
    if validation:
        result = yield from _accompanied(context, profile, validation.result(profile))
    else:
        ahead = Lookahead(context, profile)
        if _counts_ahead(context, profile):
            problem = replace(problem, follow=ahead.follow)
        fit = selection.result(profile) if selection else _fit(problem)
        result = yield from _accompanied(context, profile, fit)
        result = yield from assess(context, profile, result, ahead.counts)
    return result.model_copy(update={"exchanges": context.exchanges})


def _imputed(context: Context) -> Routine[StudyResult]:
    """The same steps, each on completed rows."""
    gaps, _ = yield from both(survey(context), deal_secret(context))
    rough = for_checks(context, gaps).rough
    problem, gaps = yield from both(on(rough, opening(context)), with_shapes(context, gaps))
    profile = problem.profile
    method = MultipleImputation(context, profile, gaps)
    result = yield from on(rough, _accompanied(context, profile, method.result()))
    result = yield from on(method.typical, assess(context, profile, result))
    return result.model_copy(update={"exchanges": context.exchanges})


def _accompanied(
    context: Context, profile: Profile, method: Routine[StudyResult]
) -> Routine[StudyResult]:
    """These share the method's exchanges."""
    return with_flow(context, profile, with_consistency(context, profile, method))


def _fit(problem: Problem) -> Routine[StudyResult]:
    context = problem.context
    if context.study.extend:
        return (yield from extend(context, problem.profile))
    if not (empty := _empty_cells(context, problem.profile)):
        return (yield from Glore(problem).result())
    result = yield from Glore(problem, context.design.without(empty.aliased)).result()
    return Remarks({"aliased": tuple(empty.aliased)}, [empty.warning]).added_to(result)


def _counts_ahead(context: Context, profile: Profile) -> bool:
    study, able = context.study, FEWER_EXCHANGES in context.features
    wanted = study.evaluate and not study.share_predictions and is_plain_logistic(study)
    return able and wanted and profile.rows >= 2 * context.rules.min_group
