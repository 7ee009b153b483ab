"""GLORE at a site (Wu et al. 2012)."""

from fractions import Fraction
from typing import Any

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import DataError
from fedlogit.common.stats.basis import Basis
from fedlogit.common.stats.newton import Sums
from fedlogit.common.studies.profile import product_sums
from fedlogit.common.studies.study import Study
from fedlogit.worker.queries.registry import Site, answers
from fedlogit.worker.sums.likelihood import likelihood_sums, local_fit, rough_sums
from fedlogit.worker.sums.profile import local_profile
from fedlogit.worker.sums.rows import Rows

_LARGEST_OFFSET = 45.0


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
    sums = summed(*submodel(site, **which), beta, site.study.family)
    if site.design.intercept:
        site.cache["totals", repr(which)] = beta, sums.score[0], sums.information[0, 0]
    return sums.to_vector()


def last_totals(site: Site, beta: Floats, **which: Any) -> tuple[float, float] | None:
    """The total residual and its variance, if `likelihood` has just been answered at `beta`."""
    at, residual, variance = site.cache.get(("totals", repr(which)), (None, 0, 0))
    return (float(residual), float(variance)) if np.array_equal(at, beta) else None


def own_quadratic(site: Site, **which: Any) -> tuple[Floats, Sums]:
    """This site's own rough fit, and its sums there."""
    rows, basis = submodel(site, **which)
    beta = local_fit([rows], basis, family=site.study.family)
    return beta, rough_sums(rows, basis, beta, site.study.family)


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


@answers(when=lambda study: study.family == "poisson")
def count_totals(site: Site, **which: Any) -> Floats:
    """For the null model, the sums of y log(y / exposure) and, last, of the exposure.

    Between them, minus the log-likelihood of a model that fits every row.
    """
    from scipy.special import gammaln, xlogy

    rows, _ = submodel(site, **which)
    y, offset = rows.y, np.zeros(rows.n) if rows.offset is None else rows.offset
    if rows.n and np.abs(offset).max() > _LARGEST_OFFSET:
        kind = "an offset that is too large for a logarithm"
        raise DataError(f"there is {kind}; write offset(log(time)), not offset(time)", kind=kind)
    if not site.study.sandwich and (y != np.floor(y)).any():
        kind, name = "a count that is not a whole number", site.design.formula.outcome.name
        advice = "Model the count with offset(log(time)), and not a rate; or use --robust"
        raise DataError(f"`{name}` has {kind}. {advice}", kind=kind, column=name)
    own = xlogy(y, y)
    terms = np.array([own - y * offset, gammaln(y + 1) + y - own, np.exp(offset)])
    return np.asarray(terms.sum(axis=1) if rows.weights is None else terms @ rows.weights)
