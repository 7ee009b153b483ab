"""The result that a name stands for at a home, be it a study's or a plan's."""

from collections.abc import Callable

from fedlogit.common.errors import InputError
from fedlogit.federation.home import Home
from fedlogit.federation.operating import plans, site_plans, studies
from fedlogit.results.plan_result import PlanResult
from fedlogit.results.table_one import AnyResult, result_or_table


def result(
    home: Home, name: str, wait: float | None, progress: Callable[[str], None] | None = None
) -> AnyResult | PlanResult:
    """One analysis of a plan is named PLAN.ANALYSIS."""
    if not (home.is_analyst or home.is_coordinator):
        return _at_site(home, name, wait)
    if plans.is_plan(home, name):
        return PlanResult(plans.result(home, name, wait, progress))
    return result_or_table(studies.result(home, name, wait, progress))


def _at_site(home: Home, name: str, wait: float | None) -> AnyResult | PlanResult:
    cuts = [at for at, letter in enumerate(name) if letter == "."]
    parts = [(name, ""), *((name[:at], name[at + 1 :]) for at in reversed(cuts))]
    plan, analysis = next((each for each in parts if site_plans.has_plan(home, each[0])), parts[0])
    for _ in studies.looks(home, wait):
        found = PlanResult(site_plans.result(home, plan))
        if not found.pending or (analysis and analysis not in found.pending):
            break
    try:
        return found[analysis] if analysis else found
    except KeyError as error:
        raise InputError(error.args[0]) from None
