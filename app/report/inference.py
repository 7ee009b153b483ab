"""What is said of a model's measure of effect, its errors, its joint tests and its sites."""

import math
from collections.abc import Iterator
from statistics import NormalDist

from fedlogit.common.studies.cohort import COMPLETE
from fedlogit.common.studies.results import StudyResult
from fedlogit.report.numbers import count, counted, fixed, number, odds_ratios, p_value
from fedlogit.report.wording import Wording

_REGRESSIONS = {"binomial": "Logistic", "gaussian": "Linear", "poisson": "Poisson"}


def regression(found: StudyResult) -> str:
    return _REGRESSIONS[found.family]


def ratio_name(found: StudyResult) -> str:
    """What the exponential of a coefficient is. Empty for a linear model."""
    usual = {"binomial": "odds ratio", "gaussian": "", "poisson": "rate ratio"}
    return found.measure or usual[found.family]


def has_tests(found: StudyResult) -> bool:
    """A posterior has no p-values, and a validated model's are another study's."""
    return found.method not in ("explorer", "validation")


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
    if effects := found.site_effects:
        spread = "" if effects.sd is None else f" intercepts, SD {number(effects.sd)}"
        lines.append(("Site effects", f"{effects.kind}{spread}. {effects.meaning}"))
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
