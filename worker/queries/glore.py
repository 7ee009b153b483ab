"""GLORE at a site (Wu et al. 2012)."""

from fractions import Fraction

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.queries.fitting import (
    ClosingSums,
    ExposedEvents,
    Likelihood,
    OutcomeSums,
    WarmStart,
)
from fedlogit.common.queries.profile import (
    OpeningProfile,
    PatientProfile,
    WholeProfile,
)
from fedlogit.common.stats.newton import Sums
from fedlogit.common.studies.profile import product_sums
from fedlogit.worker.queries.registry import Site, answers, study_rows
from fedlogit.worker.sums.likelihood import likelihood_sums, local_fit, rough_sums, sample_of
from fedlogit.worker.sums.profile import local_profile


@answers(OpeningProfile, over=study_rows, predictor="none")
def profile(site: Site, query: OpeningProfile) -> list[Fraction | int]:
    return _without_products(site, own_profile(site))


@answers(PatientProfile, over=study_rows, predictor="none")
def patient_profile(site: Site, query: PatientProfile) -> list[Fraction | int]:
    patients = site.policy.counts_patients(site.study)
    totals = local_profile(site.rows, site.study, guarded=site.guarded, patients=patients)
    return _without_products(site, totals)


def _without_products(site: Site, totals: list[Fraction | int]) -> list[Fraction | int]:
    withheld = set(product_sums(site.design))
    return [0 if at in withheld else value for at, value in enumerate(totals)]


@answers(WholeProfile, over=study_rows, predictor="none")
def whole_profile(site: Site, query: WholeProfile) -> list[Fraction | int]:
    return own_profile(site)


def own_profile(site: Site) -> list[Fraction | int]:
    if "profile" not in site.cache:
        site.cache["profile"] = local_profile(
            site.rows, site.study, guarded=site.guarded, shared=site.cache.get("column sums")
        )
    return list(site.cache["profile"])


@answers(Likelihood, over=study_rows, predictor="fitted")
def likelihood(site: Site, query: Likelihood) -> Floats:
    summed = rough_sums if query.rough else likelihood_sums
    sums = summed(site.rows, site.basis, query.beta, site.design.family)
    if site.design.intercept and len(query.beta) and not site.view.fold:
        site.cache["totals", site.view.columns] = query.beta, sums.score[0], sums.information[0, 0]
    return sums.to_vector()


def last_totals(site: Site, beta: Floats) -> tuple[float, float] | None:
    """The total residual and its variance, if `likelihood` has just been answered at `beta`."""
    at, residual, variance = site.cache.get(("totals", site.view.columns), (None, 0, 0))
    return (float(residual), float(variance)) if np.array_equal(at, beta) else None


def own_quadratic(site: Site) -> tuple[Floats, Sums]:
    """This site's own rough fit, and its sums there."""
    rows, basis = site.rows, site.basis
    beta = local_fit([rows], basis, family=site.design.family)
    return beta, rough_sums(rows, basis, beta, site.design.family)


@answers(WarmStart, over=study_rows, predictor="none")
def warm_start(site: Site, query: WarmStart) -> Floats:
    beta, sums = own_quadratic(site)
    return Sums(0.0, sums.score + sums.information @ beta, sums.information).to_vector()


@answers(ExposedEvents, over=study_rows, predictor="none")
def exposed_events(site: Site, query: ExposedEvents) -> Floats:
    event = site.rows.y == 1
    return np.array([np.count_nonzero(event & (site.rows.x[j] == 1)) for j in query.columns], float)


@answers(OutcomeSums, over=study_rows, predictor="none")
def count_totals(site: Site, query: OutcomeSums) -> Floats:
    rows, basis, design = site.rows, site.basis, site.design
    sample, name = sample_of(rows.select([]), basis.select([])), design.formula.outcome.name
    return design.family.outcome_sums(sample, name, sandwich=site.study.sandwich)


@answers(ClosingSums, over=study_rows, predictor="fitted")
def closing_sums(site: Site, query: ClosingSums) -> Floats:
    return site.design.family.closing_sums(sample_of(site.rows, site.basis), query.beta)
