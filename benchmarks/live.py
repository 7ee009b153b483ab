"""A live EXPLORER model: how long new patients wait at a site, and how often drift is told."""

import statistics

import numpy as np
from scipy.special import expit

from fedlogit.common.stats import ep
from fedlogit.common.stats.basis import Basis
from fedlogit.common.wire.messages import Bulletin
from fedlogit.coordinator.explorer.drift import Drift
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.explorer.change import Change
from fedlogit.worker.explorer.exposure import small_sets
from fedlogit.worker.explorer.scoring import scores_of
from fedlogit.worker.explorer.segment import Segment
from fedlogit.worker.reading.sources import open_source
from fedlogit.worker.sums.rows import Rows, load_guarded_rows
from support.cohorts import dealt
from support.data import shared
from support.explorer import live
from support.ordinary import DATA_SETS, series

import rig

#: Each data set's fullest ordinary model.
MODELS = {"heart": 1, "edinburgh": 0, "gusto": 1}
BETA = np.array([-2.0, 0.8, -0.5, 0.3])


def waits(name: str, batches: int = 40) -> list[int]:
    """Patients, drawn at random, reach one site one at a time until the change may go."""
    frame = shared(DATA_SETS[name].file).sample(fraction=1, shuffle=True, seed=0)[:6000]
    world = live(dealt(frame, 2), **series(name, complete_cases=False)[MODELS[name]])
    bulletin, random, found = world.sent(Bulletin)[-1].message, np.random.default_rng(0), []
    source = open_source(frame)
    site = Segment.of(load_guarded_rows(source, bulletin.study, source.parts())[0], None)
    for _ in range(batches):
        order = random.permutation(site.rows.n)
        for size in range(10, site.rows.n):
            new = site.take(np.isin(np.arange(site.rows.n), order[:size]))
            if not small_sets(Change([new], [], [site]), bulletin, Policy(format=2)):
                break
        found.append(size)
    return found


def patients(random: np.random.Generator, n: int, shift: float) -> Rows:
    x = np.vstack([np.ones(n), random.normal(size=(3, n))])
    return Rows(x, (random.random(n) < expit(BETA @ x + shift)).astype(float))


def learned(natural: np.ndarray, rows: Rows) -> np.ndarray:
    """Laplace's update, which stands in for the sites' rounds."""
    beta = ep.Moments.of(natural).mean
    for _ in range(2 + 6 * (rows.n > 200)):
        eta = beta @ rows.x
        weight = expit(eta) * expit(-eta)
        shift = rows.x @ (rows.y - expit(eta) + weight * eta)
        updated = natural + ep.to_natural(shift, (rows.x * weight) @ rows.x.T)
        beta = ep.Moments.of(updated).mean
    return updated


def first_warning(seed: int, batch: int, looks: int, shift: float) -> int | None:
    """After how many patients since the shift, which comes after ten batches."""
    random, drift = np.random.default_rng(seed), Drift()
    natural = learned(ep.to_natural(np.zeros(4), 1e-6 * np.eye(4)), patients(random, 1000, 0))
    for look in range(looks):
        rows = patients(random, batch, shift * (look >= 10))
        new = Segment(rows, *np.zeros((4, rows.n)))
        drift.add(scores_of([new], [], Basis.identity(4), ep.Moments.of(natural)), "now")
        if drift.since:
            return (look - 9) * batch
        natural = learned(natural, rows)
    return None


def measure() -> rig.Figures:
    figures = {f"median wait in rows, {name}": statistics.median(waits(name)) for name in MODELS}
    for batch, looks, runs in (30, 100, 300), (1000, 20, 300):
        warned = sum(first_warning(seed, batch, looks, 0) is not None for seed in range(runs))
        figures[f"% of {runs} stable runs warned, {looks} looks at {batch}"] = 100 * warned / runs
    for shift in 0.5, -0.5, 1.0:
        found = [each for seed in range(50) if (each := first_warning(seed, 30, 110, shift))]
        figures[f"% warned within 3,000 patients of a shift of {shift}"] = 2.0 * len(found)
        figures[f"median patients until then, {shift}"] = statistics.median(found)
    return figures
