"""How often ordinary studies wait for a person under the default policy, and what it costs."""

import sys

from fedlogit.worker.disclosure.policy import Policy
from support.ordinary import DATA_SETS, series
from support.simulation import World

import rig  # noqa: F401  (it puts the tests' helpers on the path)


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


def main() -> None:
    print("data set      alone  series  series without complete_cases  extra exchanges")
    for name in sys.argv[1:] or DATA_SETS:
        sites, default = DATA_SETS[name].sites(), Policy(format=2)
        alone, extra = 0, []
        for study in series(name, complete_cases=False):
            world, plain = World(sites, policy=default), World(sites)
            if waits(world, "study", study):
                alone += 1
            else:
                extra.append(world.result().exchanges - plain.outcome(**study).exchanges)
        totals = []
        for same_rows in True, False:
            world = World(sites, policy=default)
            studies = enumerate(series(name, complete_cases=same_rows))
            totals.append(sum(waits(world, f"m{i}", study) for i, study in studies))
        print(f"{name:12}  {alone:5}  {totals[0]:6}  {totals[1]:29}  {extra}", flush=True)


if __name__ == "__main__":
    main()
