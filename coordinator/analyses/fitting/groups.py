"""What a fit with a random intercept for groups checks and reports, whatever its family."""

from fedlogit.common.base.spelling import quoted
from fedlogit.common.errors import InputError
from fedlogit.common.studies.results import GroupEffects
from fedlogit.common.studies.study import Study
from fedlogit.coordinator.analyses.fitting import fixed_sites
from fedlogit.coordinator.analyses.results import Remarks

_SHARED = (
    "For the random intercept: sums over all groups, from which each group's intercept had been "
    "integrated out, and counts of groups. No id and no group's own intercept left a site."
)
_MEANING = (
    "The slopes are for a given group, and the groups' intercepts are normal. Predictions and any "
    "evaluation are for the median group, and their intervals leave out the spread between groups."
)
_ENOUGH_GROUPS = 5


def check_groups(column: str, groups: int) -> None:
    if groups < 2:
        raise InputError(
            f"{quoted(column)} gives only one group, and a random intercept needs two or more"
        )


def one_row_each(column: str) -> InputError:
    return InputError(
        f"each group of {quoted(column)} has one row, so the variance between groups cannot be "
        "told from that between rows; fit the model without the random intercept"
    )


def group_remarks(study: Study, sd: float, groups: int, sites: int) -> Remarks:
    assert study.group is not None
    name, warnings = quoted(study.group), []
    if sd == 0 and not study.impute:
        warnings.append(
            f"The variance between the groups of {name} is estimated as 0, which lme4 calls a "
            "singular fit. The estimates are those of the model without the random intercept."
        )
    if groups < _ENOUGH_GROUPS:
        warnings.append(
            f"The variance between the groups of {name} is poorly estimated from fewer than "
            f"{_ENOUGH_GROUPS} of them."
        )
    if study.impute:
        warnings.append(
            f"Missing values are imputed row by row, without regard to {name}. That can bias the "
            "estimates, above all for a predictor that is the same throughout a group."
        )
    effects = GroupEffects(column=study.group, groups=groups, sd=sd, meaning=_MEANING)
    # The null model has no random intercept, so nothing is measured from it.
    keys = {"group_effects": effects, "null_deviance": None, "nagelkerke_r2": None}
    remarks = Remarks(keys, warnings, [_SHARED])
    return remarks + fixed_sites.site_remarks(sites) if study.site_model else remarks
