"""What is said of a model's measure of effect, its errors, its joint tests and its sites."""

import math
from collections.abc import Iterator
from statistics import NormalDist

from fedlogit.common.models.base import get_family
from fedlogit.common.studies.cohort import COMPLETE
from fedlogit.common.studies.results import ENDED, OWN_ROWS, StudyResult
from fedlogit.report.numbers import count, counted, fixed, number, odds_ratios, p_value
from fedlogit.report.wording import Wording

#: Above this, one patient may change the chance of a result some 150 times or more.
_WEAK_EPSILON = 5


def regression(found: StudyResult) -> str:
    title = get_family(found.family).title
    return title[0].upper() + title[1:]


def ratio_name(found: StudyResult) -> str:
    """What the exponential of a coefficient is. Empty for a linear model."""
    return found.measure or get_family(found.family).ratio


def scale(found: StudyResult) -> str:
    """What the coefficients are measured in, as in "on the log odds scale"."""
    ratio = ratio_name(found).removesuffix(" ratio")
    return f"on the log {ratio} scale" if ratio else "in the outcome's units"


def has_tests(found: StudyResult) -> bool:
    """A posterior or penalised fit has no p-values, and a validated model's are another study's."""
    return found.method not in ("explorer", "validation") and not found.penalty


def is_own_evaluation(found: StudyResult) -> bool:
    """It is run as a validation, but on the rows that the EXPLORER model was fitted to."""
    return OWN_ROWS in found.warnings


def is_validation(found: StudyResult) -> bool:
    return found.method == "validation" and not is_own_evaluation(found)


def has_ended(found: StudyResult) -> bool:
    """Whether it is the last model of an EXPLORER study that was cancelled or has failed."""
    return any(warning.startswith(ENDED) for warning in found.warnings)


def about(found: StudyResult) -> str:
    """Goes before a count, which in a private study has noise."""
    return "about " * bool(found.privacy)


def protection(found: StudyResult) -> str:
    assert found.privacy
    epsilon = found.privacy.epsilon
    if epsilon > _WEAK_EPSILON:
        return f"At an epsilon of {epsilon:g}, that guarantees a patient little or no privacy."
    return (
        f"At an epsilon of {epsilon:g}, one patient's presence changes the chance of any result "
        f"by a factor of at most {math.ceil(math.exp(epsilon) * 100) / 100:g}, apart from a chance "
        f"of {found.privacy.delta:g}."
    )


def drops_incomplete(found: StudyResult) -> bool:
    return any(step.step == COMPLETE for step in found.flow)


def site_count(found: StudyResult) -> int:
    """Those that gave rows, where the sites could say."""
    return min(len(found.sites), found.sites_with_rows or len(found.sites))


def sites(found: StudyResult) -> str:
    names, giving = ", ".join(found.sites), site_count(found)
    if giving == len(found.sites):
        return f"{giving} ({names})"
    return f"{giving} with rows, of {len(found.sites)} asked ({names})"


def options(found: StudyResult) -> list[tuple[str, str]]:
    """How the model was fitted, where that is not the plain way."""
    lines = []
    if penalty := found.penalty:
        said = f"{penalty.kind}, strength {penalty.strength:.6g}"
        said += " (cross-validated)" * bool(penalty.path)
        if penalty.kind == "lasso":
            said += f", keeping {penalty.nonzero} of {counted(penalty.penalised, 'coefficient')}"
        lines.append(("Penalty", f"{said}. Shrunken estimates have no errors or tests."))
    if effects := found.site_effects:
        spread = "" if effects.sd is None else f" intercepts, SD {number(effects.sd)}"
        lines.append(("Site effects", f"{effects.kind}{spread}. {effects.meaning}"))
    if groups := found.group_effects:
        which = f"{counted(groups.groups, 'group')} by {groups.column}, SD {number(groups.sd)}"
        lines.append(("Random intercept", f"{which}. {groups.meaning}"))
    if found.cluster and found.clusters:
        lines.append(
            ("Errors", f"robust, in {counted(found.clusters, 'cluster')} by {found.cluster}")
        )
    elif found.robust:
        lines.append(("Errors", "robust (HC0)"))
    if found.privacy:
        left_out = "The deviance, calibration and checks between sites are left out."
        lines.append(("Privacy", f"{guarantee(found)}. Even the counts have noise. {left_out}"))
    return lines


def guarantee(found: StudyResult) -> str:
    assert found.privacy
    return f"epsilon {found.privacy.epsilon:g}, delta {found.privacy.delta:g}"


def between_sites(found: StudyResult) -> Iterator[str]:
    if test := found.heterogeneity:
        said = "differs" if test.p_value < 0.05 else "was not found to differ"
        yield (
            f"The outcome {said} between the sites by more than the predictors explain "
            f"(chi-squared {chi_squared(test.statistic, test.df, test.p_value)}). "
            "The model has no site effects."
        )
    if effects := found.site_effects:
        yield (
            f"Each site has its own {effects.kind} intercept, so the effects compare patients "
            "within a site. They are taken to be the same at every site."
        )
        if effects.sd and (ratio := ratio_name(found)):
            # Larsen et al. (2000)
            (median,) = odds_ratios(math.sqrt(2) * NormalDist().inv_cdf(0.75) * effects.sd)
            yield (
                f"The intercepts have an SD of {number(effects.sd, brief=True)}. For the same "
                "patient at two sites, the higher against the lower, "
                f"the median {ratio} is {median}."
            )
    for name, sites in found.inconsistent.items():
        label = Wording(found.variables).label(name)
        yield f"At {counted(sites, 'site')}, {label} looks unlike that at the others."


def chi_squared(statistic: float, df: int, p: float) -> str:
    shown = p_value(p)
    relation = f"< {shown[1:]}" if shown.startswith("<") else f"= {shown}"
    return f"{fixed(statistic, 3)} on {count(df)} df, p {relation}"
