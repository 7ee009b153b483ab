"""The synthetic data method at a site (Gu et al. 2019)."""

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.extension.columns import Columns
from fedlogit.common.models.gaussian import GAUSSIAN
from fedlogit.common.queries.extension import (
    CompletedFirth,
    CompletedLikelihoods,
    ExtensionTotals,
    ExternalCalibration,
    MarkerLikelihood,
    MarkerProducts,
)
from fedlogit.common.stats.firth import FirthSums
from fedlogit.common.stats.linalg import to_triangle
from fedlogit.worker.disclosure.sets import RowSet, cells_of
from fedlogit.worker.extension.columns import observed
from fedlogit.worker.extension.completed import block_rows, completed_sums
from fedlogit.worker.extension.external import external_eta
from fedlogit.worker.extension.synthetic import Synthetic
from fedlogit.worker.queries.registry import Site, answers, study_rows
from fedlogit.worker.sums.firth import firth_sums
from fedlogit.worker.sums.likelihood import likelihood_sums
from fedlogit.worker.sums.profile import exact_sums, shifted_sums
from fedlogit.worker.sums.rows import Rows

# A calculator may print a risk of 0 or 1. In the calibration check it counts as 6e-6 from that.
_LARGEST_LOGIT = 12.0


def _cells_with_the_outcome(site: Site, query: ExtensionTotals) -> Iterator[RowSet]:
    """An imputation model crosses the outcome with whatever a marker interacts with."""
    columns = Columns(site.study, site.design, query.chain)
    for column in columns.all:
        if len(column) > 1 and columns.outcome in column:
            yield from cells_of(site.study, [part.factor for part in column], site.rows.variables)


@answers(ExtensionTotals, over=_cells_with_the_outcome, predictor="none")
def extension_profile(site: Site, query: ExtensionTotals) -> list[Fraction | int]:
    sums = shifted_sums(observed(site, query.chain).x, None)
    return [total for column in sums for total in exact_sums(column, site.rows.n)]


@answers(ExternalCalibration, over=study_rows, predictor="another model")
def external_calibration(site: Site, query: ExternalCalibration) -> Floats:
    eta, family = external_eta(site), site.design.family
    if family.binary:
        eta = eta.clip(-_LARGEST_LOGIT, _LARGEST_LOGIT)
    rows = Rows(np.array([np.ones(len(eta)), eta])[: len(query.beta)], site.rows.y, offset=eta)
    return likelihood_sums(rows, query.basis, query.beta, family).to_vector()


@answers(MarkerProducts, over=study_rows, predictor="none")
def marker_products(site: Site, query: MarkerProducts) -> Floats:
    rows = replace(site.rows, x=observed(site, query.chain).x[query.columns], offset=None)
    basis, beta = query.basis.select(query.columns), np.zeros(len(query.columns))
    return to_triangle(likelihood_sums(rows, basis, beta, GAUSSIAN).information)


@answers(MarkerLikelihood, over=study_rows, predictor="another model")
def marker_likelihood(site: Site, query: MarkerLikelihood) -> Floats:
    real = observed(site, query.chain)
    rows = Rows(real.x[query.columns], real.x[real.columns.links[query.link].target])
    return firth_sums(rows, query.basis.select(query.columns), query.beta, query.anchor, query.root)


@answers(CompletedLikelihoods, over=study_rows, predictor="another model")
def completed_likelihoods(site: Site, query: CompletedLikelihoods) -> Floats:
    return completed_sums(site, query.plan, query.numbers, query.draws, query.betas).ravel()


@answers(CompletedFirth, over=study_rows, predictor="fitted")
def completed_firth(site: Site, query: CompletedFirth) -> Floats:
    total = np.zeros(FirthSums.size(len(site.design.names)))
    for block in Synthetic(site, query.plan).blocks([query.number], query.draw[None]):
        total += firth_sums(
            block_rows(site, block), site.basis, query.beta, query.anchor, query.root
        )
    return total
