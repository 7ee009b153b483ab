"""Firth's penalised likelihood at a site."""

from fedlogit.common.base.schema import Floats
from fedlogit.common.queries.fitting import FirthLikelihood
from fedlogit.worker.queries.registry import Site, answers, study_rows
from fedlogit.worker.sums.firth import firth_sums


@answers(FirthLikelihood, over=study_rows, predictor="fitted")
def firth_likelihood(site: Site, query: FirthLikelihood) -> Floats:
    return firth_sums(site.rows, site.basis, query.beta, query.anchor, query.root)
