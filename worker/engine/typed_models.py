"""The linear predictors that a study's analyst has typed, on a site's rows."""

from collections.abc import Iterator

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.formulas.recoding import recoded
from fedlogit.common.studies.saved_model import model_design
from fedlogit.worker.extension.external import external_eta
from fedlogit.worker.queries.registry import Site


def typed_predictors(site: Site) -> Iterator[Floats]:
    study, rows = site.study, site.rows
    if rows.offset is not None:
        yield rows.offset
    if study.extend:
        yield external_eta(site)
    if study.validation:
        design, estimates = model_design(study.validation, study.variables)
        eta = np.zeros(rows.n) if rows.offset is None else rows.offset.copy()
        with np.errstate(all="ignore"):
            for column, slope in zip(rows.x, recoded(estimates, design, site.design), strict=True):
                eta += slope * column
        yield eta
