"""GLORE at a site (Wu et al. 2012)."""

from fractions import Fraction

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.stats.basis import Basis
from fedlogit.common.stats.newton import Sums
from fedlogit.common.studies.profile import product_sums
from fedlogit.common.studies.study import Study
from fedlogit.worker.answers.registry import Site, answers
from fedlogit.worker.sums.likelihood import likelihood_sums, local_fit
from fedlogit.worker.sums.profile import local_profile
from fedlogit.worker.sums.rows import Rows


def fits(study: Study) -> bool:
    return study.validation is None


def submodel(site: Site, columns: list[int] | None) -> tuple[Rows, Basis]:
    if columns is None:
        return site.rows, site.basis
    return site.rows.select(columns), site.basis.select(columns)


@answers(mode="exact", opening=True)
def profile(site: Site) -> list[Fraction | int]:
    withheld = set(product_sums(site.design))
    return [0 if at in withheld else value for at, value in enumerate(whole_profile(site))]


@answers(mode="exact")
def whole_profile(site: Site) -> list[Fraction | int]:
    if "profile" not in site.cache:
        site.cache["profile"] = local_profile(site.rows, site.study, guarded=site.guarded)
    return list(site.cache["profile"])


@answers(when=fits)
def likelihood(site: Site, beta: Floats, columns: list[int] | None = None) -> Floats:
    return likelihood_sums(*submodel(site, columns), beta, site.study.family).to_vector()


@answers(when=fits)
def warm_start(site: Site, columns: list[int] | None = None) -> Floats:
    """The quadratic that matches this site's deviance at its own fit, as Sums at zero."""
    rows, basis = submodel(site, columns)
    beta = local_fit([rows], basis)
    sums = likelihood_sums(rows, basis, beta)
    return Sums(0.0, sums.score + sums.information @ beta, sums.information).to_vector()


@answers(when=fits)
def exposed_events(site: Site, columns: list[int]) -> Floats:
    """For each 0/1 column, the rows with a 1 and the event."""
    event = site.rows.y == 1
    return np.array([np.count_nonzero(event & (site.rows.x[j] == 1)) for j in columns], float)
