"""A site's answers for a Cox model, beside those that every family gives."""

import numpy as np

from fedlogit.common.queries.cox import AnyEvents, StatusCodes
from fedlogit.worker.queries.registry import Site, answers, study_rows


def noise_if(raised: object) -> int | None:
    """It tells neither how many rows, nor how many sites, raised it."""
    return None if raised else 0


@answers(AnyEvents, over=study_rows, predictor="none")
def any_events(site: Site, query: AnyEvents) -> list[int | None]:
    x, events = site.rows.x, site.rows.y == 1
    found = [(x[j][events] == 1).any() for j in query.ones]
    found += (np.all([x[j][events] == 0 for j in own], axis=0).any() for own in query.zeros)
    return list(map(noise_if, found))


@answers(StatusCodes, over=study_rows, predictor="none")
def status_codes(site: Site, query: StatusCodes) -> list[int | None]:
    status = site.design.where_defined(site.study.parsed.outcome.inner[-1], site.rows.variables)
    codes = set(np.unique(status[~np.isnan(status)]).tolist())
    return [noise_if(0 in codes), noise_if(2 in codes), noise_if(codes - {0, 1, 2})]
