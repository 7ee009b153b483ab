"""A plan in `status`. It is listed among the studies, with the method `plan`."""

from collections.abc import Iterator
from typing import Any

from fedlogit.common.runtime.audit import timestamp
from fedlogit.coordinator.lifecycle.plan_progress import PlanProgress
from fedlogit.federation.operating.plans import stage_of
from fedlogit.worker.plans.records import RowChanges

Facts = dict[str, Any]


def at_coordinator(progress: PlanProgress) -> Facts:
    ending = progress.ending
    return {
        "name": progress.name,
        "analyst": progress.analyst,
        "method": "plan",
        "state": progress.state if progress.submitted or progress.state != "running" else "queued",
        "stage": stage_of(progress),
        "exchanges": progress.exchanges,
        "exchanges_left": progress.exchanges_left,
        "submitted": timestamp(progress.submitted) if progress.submitted else None,
        "expires": progress.ends and timestamp(progress.ends),
        "purpose": progress.purpose,
        "revision": progress.revision,
        "sites": list(progress.sites),
        "decisions": {site: each.model_dump() for site, each in progress.sites.items()},
        "waiting_for": [
            {"site": site, "since": timestamp(wait.since), "reason": wait.reason}
            for site, wait in progress.waiting.items()
        ],
        "analyses": progress.analyses,
        "errors": progress.errors,
        "ended": ending and ending.model_dump() | {"time": timestamp(ending.time)},
        "freshness": [],
        "current_key_holders": [],
        "warnings": progress.warnings,
        "error": None,
    }


def lines(plan: Facts, *, whole: bool) -> Iterator[str]:
    """Unless `whole`, the analyses are listed only where they need someone's attention."""
    yield from (_at_site if "new_analyses" in plan else _for_analyst)(plan, whole)


def _for_analyst(plan: Facts, whole: bool) -> Iterator[str]:
    if (left := plan["exchanges_left"]) and plan["state"] == "running":
        visits = f"about {left} more visit{'s' * (left > 1)}"
        yield f"expect {visits} from each site; sites that stay connected together need only one"
    if ended := plan["ended"]:
        by = f" by {ended['by']}" if ended["by"] else ""
        why = f": {ended['reason']}" if ended["reason"] else ""
        yield f"{plan['state']}{by} at {ended['time']}{why}"
    for site, said in plan["decisions"].items():
        if said["decision"] != "waiting" and (whole or said["decision"] != "approved"):
            by = f" by {said['by']}" if said["by"] else ""
            yield f"{site}: {said['decision']}{by}{': ' * bool(said['reason'])}{said['reason']}"
    by_error: dict[str, list[str]] = {}
    for name, error in plan["errors"].items() if whole or not ended else ():
        by_error.setdefault(error, []).append(name)
    yield from (f"{', '.join(names)}: {error}" for error, names in by_error.items())
    if whole:
        yield from (f"{name}: {state}" for name, state in plan["analyses"].items())


def _at_site(plan: Facts, whole: bool) -> Iterator[str]:
    waits = plan["state"] == "awaiting approval"
    yield f"purpose: {plan['purpose']}"
    if waits or whole:
        yield f"revision {plan['revision']}, until {plan['expires']}; {', '.join(plan['sites'])}"
        if waits and not plan["checked"]:
            yield "the worker has yet to check it against the site's data"
        yield from (f"risk {text}" for text in plan["risks"])
        yield from (f"fault {text}" for text in plan["faults"])
        yield from (f"risk {text}" for text in plan["near_earlier"])
        for name, reasons in plan["own_figures"].items():
            if name not in plan["consented"] or waits:
                yield f"{name} needs `approve --own-figures`: {' '.join(reasons)}"
        for name in plan["left_out_of"]:
            yield f"{name} runs without this site, which shows its totals and cannot be stopped"
        for name in plan["live_models"]:
            yield (
                f"{name} is a live model: it follows the site's data, not the frozen rows, and "
                "sends masked changes until the plan ends"
            )
        if plan["allows_variations"]:
            yield "the analyst may drop terms of these models, or add products, without asking"
        if plan["refresh"]:
            yield "it asks for the site's current rows, in place of those that are frozen"
            if changes := plan["row_changes"]:
                yield RowChanges(**changes).sentence
        if frozen := plan["frozen"]:
            erased = "; they have been erased" * frozen["erased"]
            yield f"{frozen['rows']:,} rows were frozen at {frozen['time']}{erased}"
        yield from (f"it changes `{key}`" for key in plan["changed_terms"])
        for name, formula in plan["analyses"].items():
            if whole or name in plan["new_analyses"]:
                yield f"{name}: {formula}"
    yield from (f"{name} was added as a variation of {v}" for name, v in plan["variations"].items())
    for each in plan["decisions"] if whole else plan["decisions"][-1:]:
        yield f"{each['decision']} by {each['by']} at {each['time']}"
    if plan["results"]:
        yield f"{len(plan['results'])} analyses have ended; `fedlogit result` shows them"
