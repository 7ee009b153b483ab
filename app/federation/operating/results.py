"""The result that a name stands for at a home, be it a study's or a plan's."""

from collections.abc import Callable

from fedlogit.common.base.spelling import printable
from fedlogit.common.errors import FedlogitError, InputError
from fedlogit.federation.home import Home
from fedlogit.federation.operating import plans, site_models, site_plans, studies
from fedlogit.results.plan_result import PlanResult
from fedlogit.results.result import Result
from fedlogit.results.table_one import AnyResult, result_or_table
from fedlogit.worker.disclosure.gate import site_studies


def result(
    home: Home,
    name: str,
    wait: float | None,
    progress: Callable[[str], None] | None = None,
    version: int | None = None,
) -> AnyResult | PlanResult:
    """One analysis of a plan is named PLAN.ANALYSIS. `version` is of a live model at a site."""
    if not (home.is_analyst or home.is_coordinator):
        return _live_model(home, name, wait, version) or _at_site(home, name, wait)
    if version is not None:
        raise InputError(
            "--model-version is for a site's home; here `posterior.history` in the JSON has the "
            "estimates of earlier versions"
        )
    if plans.is_plan(home, name):
        return PlanResult(plans.result(home, name, wait, progress))
    return result_or_table(studies.result(home, name, wait, progress))


def _live_model(home: Home, name: str, wait: float | None, version: int | None) -> Result | None:
    """None if the name stands for none of the site's live models or single studies."""
    for _ in studies.looks(home, wait):
        with studies.view_of(home) as store, store.snapshot():
            model = site_models.named(store, name)
            own = next((s.study for s in site_studies(store) if s.study.name == name), None)
            found = model and Result(site_models.result(store, model, home.name, version))
        is_live = own is not None and own.method == "explorer"
        if not is_live or (found and (version or found.converged)):
            break
    if found:
        return found
    if is_live:
        raise FedlogitError(
            f"this site has yet to be sent a model of {name}; see `fedlogit status`"
        )
    if version is not None:
        raise InputError(f"--model-version is for a live model, and {printable(name)} is none here")
    if own and not own.plan:
        raise InputError(f"a site is sent the results of plans and live models, and not of {name}")
    return None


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
