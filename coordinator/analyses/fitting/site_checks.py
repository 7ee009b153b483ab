"""Whether the sites differ, from sums that travel in exchanges that are needed anyway."""

from dataclasses import dataclass, replace

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import quoted
from fedlogit.common.models.glm import as_glm
from fedlogit.common.queries.checks import (
    Consistency,
    SiteResidual,
)
from fedlogit.common.stats.performance import chi_squared_tail
from fedlogit.common.studies import consistency as layout
from fedlogit.common.studies.profile import Profile
from fedlogit.common.studies.results import Heterogeneity, StudyResult
from fedlogit.coordinator.analyses.fitting.labels import compare_labels
from fedlogit.coordinator.analyses.fitting.method import Estimator
from fedlogit.coordinator.analyses.fitting.newton import Fit
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.analyses.results import Remarks
from fedlogit.coordinator.engine.routine import Context, Routine, both
from fedlogit.coordinator.engine.steps import Section

FEATURE = "site_checks"

_SHARED_RESIDUAL = "For the test of heterogeneity: a masked sum of the sites' squared residuals."
SHARED_FLAGS = (
    "Masked counts of sites: those with rows, and for each variable those where it looks unlike "
    "the others'. For this the sites were told each column's pooled mean, SD and share of zeros."
)
# Every fit is tested, so a warning needs more than the usual evidence.
_WARN_BELOW = 1e-4
# A model with the site as a column fits every site's total, which leaves nothing to test.
_NO_RESIDUAL = 1e-9


@dataclass(frozen=True)
class WithHeterogeneity(Estimator):
    """Any round may prove the last, so the sum rides on each."""

    inner: Estimator

    def fit(self, problem: Problem) -> Routine[Fit]:
        family = as_glm(problem.family)
        rounds: list[Floats] = []
        running = True

        def fitting() -> Routine[Fit]:
            nonlocal running
            fit = yield from self.inner.fit(replace(problem, on_round=rounds.append))
            running = False
            return fit

        def residuals() -> Routine[Floats]:
            """`both` resumes the fit first, so its round for this exchange is already known."""
            totals = np.zeros(5)
            while running:
                if rounds:
                    query = SiteResidual(beta=rounds.pop(), damping=family.damping)
                    totals = yield from problem.context.ask(query)
                else:
                    yield []
            return totals

        fit, totals = yield from both(fitting(), residuals())
        return replace(
            fit, remarks=fit.remarks + _tested(totals, family.spread(problem.fitted(fit)))
        )


def _tested(totals: Floats, spread: float) -> Remarks:
    squares, damped, residual, variance, sites = totals.tolist()
    df = round(sites) - 1
    if df < 1 or spread < 1e-20 or squares < _NO_RESIDUAL * spread:
        return Remarks(shared=[_SHARED_RESIDUAL])
    # Nothing, unless the fit is penalised or has no intercept.
    common = residual**2 / variance
    statistic = max(squares - common, 0) / spread
    test = Heterogeneity(statistic=statistic, df=df, p_value=chi_squared_tail(statistic, df))
    # One event where 0.02 were expected passes for proof in the plain statistic.
    clear = chi_squared_tail(max(damped - common, 0) / spread, df) < _WARN_BELOW
    warning = (
        "The outcome differs between sites by more than the predictors explain (heterogeneity "
        f"{statistic:.1f} on {df} df). Consider --site-effects fixed or random."
    )
    return Remarks({"heterogeneity": test}, [warning] * clear, [_SHARED_RESIDUAL])


def consistency_section(context: Context, profile: Profile) -> Routine[Section | None]:
    """The checks of values and of labels, which take one exchange."""
    if FEATURE not in context.features or len(context.sites) < 2 or context.in_sample:
        return None
    variables = layout.checked_variables(context.design)
    names = [variable.name for variable in variables]
    zeros = np.array(profile.zeros) / profile.rows
    check = Consistency(patients=profile.weight, mean=profile.mean, sd=profile.sd, zeros=zeros)
    totals, labels = yield from both(context.ask(check), compare_labels(context))
    sites, compared, *flags = totals.tolist()
    table = list(zip(variables, np.reshape(flags, (len(names), -1)).tolist(), strict=True))
    odd = {each.name: count for each, counts in table if (count := odd_sites(counts, compared))}
    of_site = sum(len(each.columns) for each, counts in table if _describes_site(counts, compared))
    warnings = [unlike_warning(name, count, sites) for name, count in odd.items()]
    keys = {"sites_with_rows": sites, "inconsistent": odd}

    def added_to(result: StudyResult) -> StudyResult:
        if context.study.firth and result.heterogeneity and of_site >= result.heterogeneity.df:
            # The site is in the model, and only the penalty keeps its residuals from 0.
            result = result.model_copy(update={"heterogeneity": None})
        return (labels + Remarks(keys, warnings, [SHARED_FLAGS])).added_to(result)

    return Section(added_to)


def _describes_site(counts: list[int], compared: int) -> bool:
    """The variable is constant within each site, as its number of beds is."""
    return counts[layout.FLAT] + counts[layout.STUCK] == compared > 1


def odd_sites(counts: list[int], compared: int) -> int:
    """How many sites stand out, from the totals of one variable's flags."""
    if _describes_site(counts, compared):
        return 0
    graded = next(filter(None, counts[: len(layout.GRADES)]), 0)
    return graded or (counts[layout.VARIED] and counts[layout.STUCK])


def unlike_warning(name: str, count: int, sites: int) -> str:
    if sites == 2:
        where = "at one site looks unlike that at the other"
    elif count == 1:
        where = "at one site looks unlike that at the others"
    else:
        where = f"at {count} sites looks unlike that at the others"
    return (
        f"{quoted(name)} {where}. Look for another unit or coding, a level that never occurs, or "
        "a missing-value code that is not declared. The site's own log has the detail."
    )
