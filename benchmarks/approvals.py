"""How often ordinary studies wait for a person under the default policy, and what it costs."""

import sys

from fedlogit.worker.disclosure.policy import Policy
from support.ordinary import DATA_SETS, series
from support.simulation import World


def waits(world: World, name: str, study: dict[str, object]) -> bool:
    world.submit(name=name, **study)
    world.run()
    record = world.record(name)
    if record.state != "finished":
        why = record.error or next(iter(record.waiting.values())).reason
        print(f"    {study['formula']}: {why}", file=sys.stderr)
        for site in world.data:
            world.decide(site, "reject")
        world.run()
    return bool(record.state != "finished")


def measure() -> dict[str, float]:
    found: dict[str, float] = {}
    for name, data in DATA_SETS.items():
        sites, default = data.sites(), Policy(format=2)
        alone, extra = 0, []
        for study in series(name, complete_cases=False):
            world = World(sites, policy=default)
            if waits(world, "study", study):
                alone += 1
            else:
                extra.append(world.result().exchanges - World(sites).outcome(**study).exchanges)
        found[f"{name}: of 12, each on its own, wait"] = alone
        found[f"{name}: further exchanges, mean"] = sum(extra) / len(extra)
        found[f"{name}: further exchanges, most"] = max(extra)
        for label, same_rows in ("with", True), ("without", False):
            world = World(sites, policy=default)
            studies = enumerate(series(name, complete_cases=same_rows))
            waited = sum(waits(world, f"m{i}", study) for i, study in studies)
            found[f"{name}: of a series {label} complete_cases, wait"] = waited
    return found
