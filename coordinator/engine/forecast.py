"""How many more exchanges a synchronous study is likely to take, for `status`."""

from fedlogit.common.models.base import get_family
from fedlogit.common.studies.course import evaluates, is_plain_logistic, repeats_method
from fedlogit.common.studies.features import FEWER_EXCHANGES, WORKING_AHEAD
from fedlogit.common.studies.study import Study
from fedlogit.coordinator.engine.routine import Context

#: An evaluation that none of the fit's rounds could carry.
_EVALUATION = 4


def _until_fitted(study: Study, ahead: bool) -> int:
    """Typical of a few hundred rows and a handful of terms, with the profile."""
    if study.private:
        return 4 if study.describe else 7
    if study.summarises:
        return 6 if study.describe else 13
    if study.effect:
        return (13 if get_family(study.family).several_columns else 9) + 12 * bool(study.impute)
    if study.survival:
        return 6
    if study.validation:
        return 1 if get_family(study.family).binary else 3
    if study.impute:
        return 14 if ahead else 21
    if study.chooses_strength:
        return 4 if get_family(study.family).linear else 10
    if study.select:
        return 12 if ahead else 9 + 4 * len(study.parsed.terms)
    if study.extend:
        return {"synthetic": 9, "cml": 10, "cspml": 14}[study.extend.estimator]
    return (3 if get_family(study.family).linear else 8 if study.firth else 6) + study.sandwich


def _counts_ahead(study: Study) -> bool:
    return bool(study.firth or study.select or study.impute or study.site_model == "fixed")


def exchanges_left(context: Context) -> int:
    """The one that is about to be sent included. A study may overrun, so it is never 0."""
    study, new = context.study, FEWER_EXCHANGES in context.features or not context.exchanges
    ahead = WORKING_AHEAD in context.features if context.exchanges else not context.guarded
    after = _EVALUATION * (evaluates(study) and not study.summarises)
    if study.private:
        after = min(after, 1)
    elif study.cross_validate:
        early_folds = ahead and not (study.select or study.penalty or repeats_method(study))
        after = _EVALUATION if early_folds else after + _EVALUATION
    elif (new and is_plain_logistic(study)) or (ahead and _counts_ahead(study)):
        after = min(after, 1)
    if context.provisional is not None:
        return max(after - (context.exchanges - context.provisional.exchanges), 1)
    return max(_until_fitted(study, ahead) - context.exchanges, 1) + after
