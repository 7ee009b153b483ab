"""Whether a study puts its rows in order of predicted risk."""

from fedlogit.common.studies.study import Study


def evaluates(study: Study) -> bool:
    wanted = study.evaluate or study.share_predictions or study.validation or study.cross_validate
    return bool(wanted) and study.family == "binomial"
