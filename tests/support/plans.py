"""Plans in the simulated federation."""

from fedlogit.common.plans.loading import load_plan
from fedlogit.common.runtime.logic import Command
from fedlogit.common.wire.authorship import plan_text
from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.coordinator.lifecycle.plan_records import plan_outcome, plan_submission, read_plan
from fedlogit.worker.plans.records import site_plans


def submit_plan(world, analyses, **heading):
    plan = load_plan({"name": "paper", "purpose": "A test", "analyses": analyses} | heading)
    store = world.stores[COORDINATOR]
    store.queue_command(plan_submission(store, plan_text(plan), world.roster, world.now))


def decide_plan(world, action="approve", sites=None, **detail):
    for site in sites or world.data:
        (known,) = site_plans(world.stores[site])
        shown = {"run": known.run, "revision": known.latest.revision, "by": "officer"}
        command = Command(action=action, study=known.name, detail=shown | detail)
        world.stores[site].queue_command(command)


def run_plan(world, analyses, **heading):
    """Submit it, approve it wherever it waits, and run it to its end."""
    submit_plan(world, analyses, **heading)
    world.run()
    if waiting := [site for site in world.data if awaits(world, site)]:
        decide_plan(world, sites=waiting)
        world.run()
    return outcome_of(world, heading.get("name", "paper"))


def awaits(world, site):
    return any(known.awaits_approval for known in site_plans(world.stores[site]))


def outcome_of(world, name="paper"):
    store = world.stores[COORDINATOR]
    return plan_outcome(store, read_plan(store, name))
