"""Firth's penalised likelihood at a site."""

from typing import Any

from fedlogit.common.base.schema import Floats
from fedlogit.common.models.base import get_family
from fedlogit.common.studies.study import Study
from fedlogit.worker.queries.glore import fits, submodel
from fedlogit.worker.queries.registry import Site, answers
from fedlogit.worker.sums.firth import firth_sums


def _penalises(study: Study) -> bool:
    """`extend` falls back on it where the direct fit is separated."""
    return fits(study) and get_family(study.family).binary and (study.firth or bool(study.extend))


@answers(when=_penalises)
def firth_likelihood(
    site: Site,
    beta: Floats,
    anchor: Floats | None,
    root: Floats | float,
    **which: Any,
) -> Floats:
    return firth_sums(*submodel(site, **which), beta, anchor, root)
