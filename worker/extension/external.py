"""What the external model predicts for a site's patients."""

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import DataError
from fedlogit.common.extension.options import external_model, job
from fedlogit.common.models.base import get_family
from fedlogit.common.stats.logistic import expit
from fedlogit.worker.queries.registry import Site


def external_eta(site: Site) -> Floats:
    """The linear predictor, which is infinite for a risk of exactly 0 or 1."""
    if "external" not in site.cache:
        site.cache["external"] = _eta(site)
    eta: Floats = site.cache["external"]
    return eta


def external_mean(site: Site) -> Floats:
    eta = external_eta(site)
    return expit(eta) if site.design.family.binary else eta


def _eta(site: Site) -> Floats:
    study, rows = site.study, site.rows
    if (model := external_model(study)) is None:
        given = rows.variables[job(study).risk_column or ""]
        with np.errstate(divide="ignore"):
            return np.log(given) - np.log1p(-given) if get_family(study.family).binary else given
    design, coefficients = model
    offset = design.offset(rows.variables)
    with np.errstate(all="ignore"):
        eta = coefficients @ design.matrix(rows.variables, rows.n)
    if not np.isfinite(eta).all():
        kind = "an infinite prediction of the external model"
        raise DataError(f"{kind}; check its coefficients", kind=kind)
    return eta if offset is None else eta + offset
