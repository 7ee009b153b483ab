"""How many more exchanges a synchronous study is likely to take, for `status`."""

from fedlogit.common.models.base import get_family
from fedlogit.common.studies.course import evaluates, is_plain_logistic
from fedlogit.common.studies.features import FEWER_EXCHANGES
from fedlogit.common.studies.study import Study
from fedlogit.coordinator.engine.routine import Context

#: An evaluation that none of the fit's rounds could carry.
_EVALUATION = 4


def _until_fitted(study: Study) -> int:
    """Typical of a few hundred rows and a handful of terms, with the profile."""
    if study.private:
        return 4 if study.describe else 7
    if study.summarises:
        return 6 if study.describe else 13
    if study.validation:
        return 1 if get_family(study.family).binary else 3
    if study.impute:
        return 21
    if study.chooses_strength:
        return 4 if get_family(study.family).linear else 10
    if study.select:
        return 9 + 4 * len(study.parsed.terms)
    if study.extend:
        return {"synthetic": 9, "cml": 10, "cspml": 14}[study.extend.estimator]
    return (3 if get_family(study.family).linear else 8 if study.firth else 6) + study.sandwich


def exchanges_left(context: Context) -> int:
    """The one that is about to be sent included. A study may overrun, so it is never 0."""
    study, new = context.study, FEWER_EXCHANGES in context.features or not context.exchanges
    after = _EVALUATION * (evaluates(study) and not study.summarises)
    if study.private:
        after = min(after, 1)
    elif study.cross_validate:
        after += _EVALUATION
    elif new and is_plain_logistic(study):
        after = min(after, 1)
    if context.provisional is not None:
        return max(after - (context.exchanges - context.provisional.exchanges), 1)
    return max(_until_fitted(study) - context.exchanges, 1) + after
