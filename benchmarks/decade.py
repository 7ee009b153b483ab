"""Ten years of a live model at six hospitals, whose risk falls while one slope changes.

The real parties run on a simulated network and clock. Sites connect one at a time, in a random
order, and one is away for the fifth year. Each month's patients are predicted before they are
learned from, with the model that their hospital last received.
"""

import numpy as np
import polars as pl
import statsmodels.api as sm
from scipy.special import expit

from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.common.wire.messages import Bulletin
from fedlogit.worker.explorer.baseline import own_posterior
from fedlogit.worker.explorer.ledger import Ledger
from support.cohorts import distance
from support.explorer import fresh_fit, today
from support.simulation import UnsealedWorld

import rig

FORMULA, TERMS = "y ~ a + b + c", ["a", "b", "c"]
OURS = {"site_effects": "fixed", "half_life": 365, "date": "seen"}
#: Each hospital's log odds at the start, and its patients in a month.
HOSPITALS = {
    "h1": (-2.2, 90), "h2": (-1.8, 70), "h3": (-1.5, 60),
    "h4": (-1.2, 50), "h5": (-0.9, 30), "h6": (-0.6, 20),
}  # fmt: skip
MONTHS, MONTH, AWAY, VISITS = 120, 30, range(48, 60), 9
MODELS = "ours", "0.2.0", "yearly refit", "yearly refit with sites", "true risk"


def patients(random: np.random.Generator, site: str, month: int, day: int) -> pl.DataFrame:
    """The odds halve over the ten years, and the slope of `b` falls from 0.8 to 0.2."""
    (baseline, n), part = HOSPITALS[site], max(month, 0) / MONTHS
    a, b, c = random.normal(size=n), random.normal(size=n), (random.random(n) < 0.3).astype(int)
    risk = expit(baseline - 0.7 * part + 0.7 * a + (0.8 - 0.6 * part) * b + 0.5 * c)
    seen = pl.Series(day - random.integers(0, MONTH, n), dtype=pl.Int32).cast(pl.Date)
    y = (random.random(n) < risk).astype(int)
    return pl.DataFrame({"y": y, "a": a, "b": b, "c": c, "seen": seen, "risk": risk})


def design(rows: pl.DataFrame, site: str | None = None) -> np.ndarray:
    first = [1] if site is None else [site == each for each in HOSPITALS]
    return np.hstack([np.tile(first, (rows.height, 1)), rows[TERMS].to_numpy()])


def refit(frames: dict[str, pl.DataFrame], *, sites: bool) -> np.ndarray:
    x = np.vstack([design(rows, site if sites else None) for site, rows in frames.items()])
    return sm.Logit(pl.concat(frames.values())["y"].to_numpy(), x).fit(disp=False).params


def held_model(world: UnsealedWorld, site: str, bulletin: Bulletin) -> np.ndarray:
    segments = Ledger(world.stores[site], bulletin.run, bulletin.study).segments
    return bulletin.basis.to_user @ own_posterior(segments, bulletin).mean


def stored_bytes(world: UnsealedWorld) -> tuple[float, int]:
    """For each row at the sites, and in all at the coordinator."""
    rows = sum(data.frame.height for data in world.data.values())
    at_sites = sum(len(world.backup(site)) for site in HOSPITALS)
    return at_sites / rows, len(world.backup(COORDINATOR))


def measure() -> rig.Figures:
    random, world = np.random.default_rng(0), UnsealedWorld({})
    for site in HOSPITALS:
        first = [patients(random, site, m, today(world) + MONTH * m) for m in range(-11, 1)]
        world.add_site(site, pl.concat(first))
    world.submit(FORMULA, name="ours", method="explorer", **OURS)
    world.submit(FORMULA, name="plain", method="explorer")
    world.run()
    bulletins, scored, stores = {}, [], {}
    for month in range(MONTHS):
        for seen in world.sent(Bulletin):
            # One that waits in the queue of an absent site has not reached it.
            if seen.message.posterior and seen.message.serial <= heard(world, seen):
                bulletins[seen.recipient, seen.message.study.name] = seen.message
        world.wire[:] = [s for s in world.sent(Bulletin) if s.message.serial > heard(world, s)]
        if month % 12 == 0:
            frames = {site: data.frame for site, data in world.data.items()}
            pooled, with_sites = refit(frames, sites=False), refit(frames, sites=True)
        world.now = (today(world) + MONTH) * 86_400.0
        for site in HOSPITALS:
            world.leave(site)
            new = patients(random, site, month, today(world))
            live = [held_model(world, site, bulletins[site, name]) for name in ("ours", "plain")]
            risks = [expit(design(new) @ beta) for beta in (*live, pooled)]
            risks += [expit(design(new, site) @ with_sites), new["risk"].to_numpy()]
            columns = {"site": site, "y": new["y"], **dict(zip(MODELS, risks, strict=True))}
            scored.append(pl.DataFrame(columns))
            world.data[site].append(new)
        present = [site for site in HOSPITALS if site != "h2" or month not in AWAY]
        for site in random.choice(present, VISITS):
            world.visit(str(site))
        if month + 1 in (MONTHS // 2, MONTHS):
            stores[(month + 1) // 12] = stored_bytes(world)

    world.away.clear()
    world.visiting.clear()
    world.run()
    gap = distance(world.result("ours"), fresh_fit(world, FORMULA, **OURS))
    return figures(pl.concat(scored), stores) | {
        "SDs from a fresh fit": rig.agree("the model after ten years", gap, 1e-4),
        "versions": world.result("ours").posterior.version,
    }


def heard(world: UnsealedWorld, seen) -> int:
    """The serial of the last bulletin of that study which the site has answered."""
    seat = world.stores[COORDINATOR].get(f"run/{seen.message.run}/seat/{seen.recipient}")
    return seat["standing"]["serial"] if seat["standing"] else 0


def figures(scored: pl.DataFrame, stores: dict[int, tuple[float, int]]) -> rig.Figures:
    found = {"patients predicted": scored.height}
    for model in MODELS:
        found[f"1,000 times Brier, {model}"] = 1000 * ((scored[model] - scored["y"]) ** 2).mean()
        for (site,), own in scored.partition_by("site", as_dict=True).items():
            found[f"observed over expected, {site}, {model}"] = own["y"].sum() / own[model].sum()
    assert found["1,000 times Brier, ours"] <= found["1,000 times Brier, yearly refit"]
    for year, (each_row, coordinator) in stores.items():
        found[f"bytes for each row at the sites, year {year}"] = each_row
        found[f"kB at the coordinator, year {year}"] = coordinator / 1000
    return found
