"""What is said of a model's measure of effect, its errors, its joint tests and its sites."""

from fedlogit.common.studies.results import StudyResult
from fedlogit.report.numbers import count, counted, fixed, number, p_value

_REGRESSIONS = {"binomial": "Logistic", "gaussian": "Linear", "poisson": "Poisson"}


def regression(found: StudyResult) -> str:
    return _REGRESSIONS[found.family]


def ratio_name(found: StudyResult) -> str:
    """What the exponential of a coefficient is. Empty for a linear model."""
    usual = {"binomial": "odds ratio", "gaussian": "", "poisson": "rate ratio"}
    return found.measure or usual[found.family]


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
    return lines


def chi_squared(statistic: float, df: int, p: float) -> str:
    shown = p_value(p)
    relation = f"< {shown[1:]}" if shown.startswith("<") else f"= {shown}"
    return f"{fixed(statistic, 3)} on {count(df)} df, p {relation}"
