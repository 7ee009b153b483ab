"""GLORE at a site (Wu et al. 2012)."""

from fractions import Fraction
from typing import Any

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.models.base import get_family
from fedlogit.common.stats.basis import Basis
from fedlogit.common.stats.newton import Sums
from fedlogit.common.studies.design import study_design
from fedlogit.common.studies.profile import product_sums
from fedlogit.common.studies.study import Study
from fedlogit.worker.queries.registry import Site, answers
from fedlogit.worker.sums.likelihood import likelihood_sums, local_fit, rough_sums, sample_of
from fedlogit.worker.sums.profile import local_profile
from fedlogit.worker.sums.rows import Rows


def fits(study: Study) -> bool:
    return study.validation is None


def submodel(site: Site, columns: list[int] | None = None) -> tuple[Rows, Basis]:
    """The rows and columns of one of a study's fits. Its arguments come with every ask for it."""
    if columns is None:
        return site.rows, site.basis
    return site.rows.select(columns), site.basis.select(columns)


@answers(mode="exact", opening=True)
def profile(site: Site) -> list[Fraction | int]:
    return _without_products(site, whole_profile(site))


@answers(mode="exact", opening=True, when=lambda study: study.weighted)
def patient_profile(site: Site) -> list[Fraction | int]:
    """It counts patients if the site has declared the weights as counts, and otherwise rows."""
    patients = site.policy.counts_patients(site.study)
    totals = local_profile(site.rows, site.study, guarded=site.guarded, patients=patients)
    return _without_products(site, totals)


def _without_products(site: Site, totals: list[Fraction | int]) -> list[Fraction | int]:
    withheld = set(product_sums(site.design))
    return [0 if at in withheld else value for at, value in enumerate(totals)]


@answers(mode="exact")
def whole_profile(site: Site) -> list[Fraction | int]:
    if "profile" not in site.cache:
        site.cache["profile"] = local_profile(site.rows, site.study, guarded=site.guarded)
    return list(site.cache["profile"])


@answers(when=fits)
def likelihood(site: Site, beta: Floats, rough: bool = False, **which: Any) -> Floats:
    summed = rough_sums if rough else likelihood_sums
    sums = summed(*submodel(site, **which), beta, site.design.family)
    if site.design.intercept and len(beta):
        site.cache["totals", repr(which)] = beta, sums.score[0], sums.information[0, 0]
    return sums.to_vector()


def last_totals(site: Site, beta: Floats, **which: Any) -> tuple[float, float] | None:
    """The total residual and its variance, if `likelihood` has just been answered at `beta`."""
    at, residual, variance = site.cache.get(("totals", repr(which)), (None, 0, 0))
    return (float(residual), float(variance)) if np.array_equal(at, beta) else None


def own_quadratic(site: Site, **which: Any) -> tuple[Floats, Sums]:
    """This site's own rough fit, and its sums there."""
    rows, basis = submodel(site, **which)
    beta = local_fit([rows], basis, family=site.design.family)
    return beta, rough_sums(rows, basis, beta, site.design.family)


@answers(when=fits)
def warm_start(site: Site, **which: Any) -> Floats:
    """The quadratic that matches this site's deviance at its own fit, as Sums at zero."""
    beta, sums = own_quadratic(site, **which)
    return Sums(0.0, sums.score + sums.information @ beta, sums.information).to_vector()


@answers(when=fits)
def exposed_events(site: Site, columns: list[int]) -> Floats:
    """For each 0/1 column, the rows with a 1 and the event."""
    event = site.rows.y == 1
    return np.array([np.count_nonzero(event & (site.rows.x[j] == 1)) for j in columns], float)


@answers(when=lambda study: study_design(study).family.outcome_size())
def count_totals(site: Site, **which: Any) -> Floats:
    """What the family's null model needs."""
    (rows, basis), design = submodel(site, **which), site.design
    sample, name = sample_of(rows.select([]), basis.select([])), design.formula.outcome.name
    return design.family.outcome_sums(sample, name, sandwich=site.study.sandwich)


@answers(when=lambda study: get_family(study.family).further_sums)
def closing_sums(site: Site, beta: Floats, **which: Any) -> Floats:
    return site.design.family.closing_sums(sample_of(*submodel(site, **which)), beta)
