"""What both sides must agree on about the course that a study takes."""

from fedlogit.common.models.base import get_family
from fedlogit.common.studies.study import Study


def evaluates(study: Study) -> bool:
    wanted = study.evaluate or study.share_predictions or study.validation or study.cross_validate
    return bool(wanted) and not study.effect and get_family(study.family).binary


def repeats_method(study: Study) -> bool:
    """Its cross-validation imputes, or fits the site effects, anew without each fold."""
    return bool(study.cross_validate and (study.impute or study.site_model))


def is_plain_logistic(study: Study) -> bool:
    """One fit by maximum likelihood, each of whose rounds has predictions for every row."""
    other = study.select or study.extend or study.validation or study.impute or study.summarises
    estimator = study.firth or study.site_model or study.penalty or study.group or study.effect
    return get_family(study.family).binary and not (other or estimator)


def starts_early(study: Study) -> bool:
    """Weights and offsets could aim a site's own fit, and are checked only after the profile."""
    simple = study.parsed.intercept and not (study.weighted or study.parsed.offsets)
    return is_plain_logistic(study) and study.start == "warm" and simple


def sums_products_early(study: Study) -> bool:
    """A site's check of its own leverage takes no account of weights or of imputed values."""
    return not (study.weighted or study.impute or study.summarises)
