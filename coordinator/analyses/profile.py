"""The pooled profile, which the rules on pooled counts are checked against."""

from dataclasses import replace
from fractions import Fraction

from fedlogit.common.disclosure.cells import pooled_counts
from fedlogit.common.disclosure.guard import Moments
from fedlogit.common.disclosure.rules import Pooled, check_pooled
from fedlogit.common.errors import PolicyError
from fedlogit.common.queries.profile import (
    EarlyProducts,
    OpeningProfile,
    PatientProfile,
    WholeProfile,
)
from fedlogit.common.studies.course import sums_products_early
from fedlogit.common.studies.profile import Profile, product_sums
from fedlogit.coordinator.analyses.diagnosis import check_profile
from fedlogit.coordinator.analyses.empty_cells import EmptyCells, empty_cells
from fedlogit.coordinator.analyses.fitting.early_start import averaged, own_starts
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.engine.routine import Context, Routine, both


def opening(context: Context) -> Routine[Problem]:
    study, design = context.study, context.design
    withheld = product_sums(design)
    totals, (products, starts) = yield from both(
        context.ask(OpeningProfile()), both(_early_products(context), own_starts(context))
    )
    if products:
        for at, total in zip(withheld, products, strict=True):
            totals[at] = total
    elif withheld:
        yield from _checked(context, totals, whole=False)
        totals = yield from context.ask(WholeProfile())
    profile = yield from _checked(context, totals, whole=True)
    context.state.basis = profile.basis(study, design)
    problem = Problem.whole(context, profile)
    return replace(problem, start=(yield from averaged(problem, starts)))


def _early_products(context: Context) -> Routine[list[Fraction]]:
    """Empty unless every site could give its sums of products with the profile."""
    if not (
        product_sums(context.design) and context.guarded and sums_products_early(context.study)
    ):
        return []
    replaced, *totals = yield from context.ask(EarlyProducts())
    return [] if replaced else totals


def _checked(context: Context, totals: list[Fraction], *, whole: bool) -> Routine[Profile]:
    profile = Profile.from_totals(totals, context.study)
    left_out = empty.aliased if (empty := cells_left_out(context, profile)) else []
    check_profile(context.study, context.design, profile, whole=whole, left_out=left_out)
    context.state.pooled = yield from _within_rules(context, profile, skip_empty=bool(left_out))
    context.state.moments = Moments(weight=profile.weight, mean=profile.mean, sd=profile.sd)
    return profile


def cells_left_out(context: Context, profile: Profile) -> EmptyCells | None:
    """The empty cells that the study's fit will do without."""
    study = context.study
    other_job = study.impute or study.select or study.extend or study.validation or study.effect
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
        totals = yield from context.ask(PatientProfile())
        patients = Profile.from_totals(totals, study)
        pooled = pooled_counts(patients, study, design, skip_empty=skip_empty)
        check_pooled(context.rules, pooled)
    return pooled
