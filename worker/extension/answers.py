"""The synthetic data method at a site (Gu et al. 2019)."""

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.extension.columns import Columns
from fedlogit.common.extension.imputation import Chain, Imputation
from fedlogit.common.models.gaussian import GAUSSIAN
from fedlogit.common.stats.basis import Basis
from fedlogit.common.stats.firth import FirthSums
from fedlogit.common.stats.linalg import to_triangle
from fedlogit.common.studies.study import Study
from fedlogit.worker.disclosure.sets import RowSet, cells_of
from fedlogit.worker.extension.columns import observed
from fedlogit.worker.extension.completed import block_rows, completed_sums
from fedlogit.worker.extension.external import external_eta
from fedlogit.worker.extension.synthetic import Synthetic
from fedlogit.worker.queries.registry import Site, answers
from fedlogit.worker.sums.firth import firth_sums
from fedlogit.worker.sums.likelihood import likelihood_sums
from fedlogit.worker.sums.profile import exact_sums, shifted_sums
from fedlogit.worker.sums.rows import Rows

# A calculator may print a risk of 0 or 1. In the calibration check it counts as 6e-6 from that.
_LARGEST_LOGIT = 12.0


def _extends(study: Study) -> bool:
    return study.extend is not None


def _models_markers(study: Study) -> bool:
    return study.extend is not None and study.extend.estimator != "cspml"


def _imputes(study: Study) -> bool:
    return study.extend is not None and study.extend.estimator == "synthetic"


def _cells_with_the_outcome(site: Site, chain: Chain) -> Iterator[RowSet]:
    """An imputation model crosses the outcome with whatever a marker interacts with."""
    columns = Columns(site.study, site.design, Chain.model_validate(chain))
    for column in columns.all:
        if len(column) > 1 and columns.outcome in column:
            yield from cells_of(site.study, [part.factor for part in column], site.rows.variables)


@answers(mode="exact", when=_extends, over=_cells_with_the_outcome)
def extension_profile(site: Site, chain: Chain) -> list[Fraction | int]:
    """For each column its sum, its sum of squares, and its counts of zeros and ones."""
    sums = shifted_sums(observed(site, chain).x, None)
    return [total for column in sums for total in exact_sums(column, site.rows.n)]


@answers(when=_extends)
def external_calibration(site: Site, beta: Floats, basis: Basis) -> Floats:
    """Sums for Y on the external prediction, with that as the offset too."""
    eta, family = external_eta(site), site.design.family
    if family.binary:
        eta = eta.clip(-_LARGEST_LOGIT, _LARGEST_LOGIT)
    rows = Rows(np.array([np.ones(len(eta)), eta])[: len(beta)], site.rows.y, offset=eta)
    return likelihood_sums(rows, Basis.model_validate(basis), beta, family).to_vector()


@answers(when=_models_markers)
def marker_products(site: Site, chain: Chain, basis: Basis, columns: list[int]) -> Floats:
    """The cross-products of standardised columns, over the real rows."""
    rows = replace(site.rows, x=observed(site, chain).x[columns], offset=None)
    basis, beta = Basis.model_validate(basis).select(columns), np.zeros(len(columns))
    return to_triangle(likelihood_sums(rows, basis, beta, GAUSSIAN).information)


@answers(when=_models_markers)
def marker_likelihood(
    site: Site, chain: Chain, basis: Basis, columns: list[int], link: int, **point: Any
) -> Floats:
    """FirthSums for a binary marker's imputation model."""
    real = observed(site, chain)
    rows = Rows(real.x[columns], real.x[real.columns.links[link].target])
    return firth_sums(rows, Basis.model_validate(basis).select(columns), **point)


@answers(when=_imputes)
def completed_likelihoods(
    site: Site, plan: Imputation, numbers: list[int], draws: Floats, betas: Floats
) -> Floats:
    return completed_sums(site, Imputation.model_validate(plan), numbers, draws, betas).ravel()


@answers(when=_imputes)
def completed_firth(
    site: Site, plan: Imputation, number: int, draw: Floats, **point: Any
) -> Floats:
    total = np.zeros(FirthSums.size(len(site.design.names)))
    for block in Synthetic(site, Imputation.model_validate(plan)).blocks([number], draw[None]):
        total += firth_sums(block_rows(site, block), site.basis, **point)
    return total
