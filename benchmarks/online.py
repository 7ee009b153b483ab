"""A hundred new rows at a million-row site, against fitting again, over RabbitMQ."""

import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl

import fedlogit
from fedlogit.common.studies.study import Study
from fedlogit.common.transport.address import Broker
from fedlogit.local.federation import LocalFederation
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.reading.sources import open_source
from support.broker import Node
from support.cohorts import distance

from rig import Figures, agree, cohort, formula, race

LIVE = {"site_effects": "fixed", "half_life": 365, "date": "seen"}


def patients(n: int, seed: int, days: int) -> pl.DataFrame:
    ages = np.random.default_rng(seed).integers(0, days, n)
    seen = np.datetime64("today") - ages.astype("m8[D]")
    return cohort(n, 50, seed).with_columns(seen=pl.Series(seen))


def measure(rows: int = 1_000_000) -> Figures:
    live = update_and_refit(rows, LIVE, ["explorer"])
    plain = update_and_refit(rows, {}, ["explorer", "glore"])
    return plain | {f"{name}, site effects and a half-life": value for name, value in live.items()}


def update_and_refit(rows: int, keys: dict[str, object], methods: list[str]) -> Figures:
    """Each batch is a new file in the site's folder. The clock starts when the site looks."""
    model, published, settled = formula(50), [], []
    with tempfile.TemporaryDirectory() as folder, Node() as node:
        url = node.start().url
        patients(rows, 0, 1000).write_parquet(Path(folder, "first.parquet"))
        sites: dict[str, str | pl.DataFrame] = {"large": folder}
        sites |= {f"small{seed}": patients(1000, seed, 1000) for seed in (1, 2)}
        sources = {name: open_source(data) for name, data in sites.items()}
        with LocalFederation(sources, policy=Policy(), broker=Broker.parse(url)) as federation:
            found = federation.run(Study(formula=model, method="explorer", evaluate=False, **keys))
            for batch in range(7):
                wanted, draft = found.n + 100, Path(folder, ".draft")
                patients(100, 10 + batch, 7).write_parquet(draft)
                draft.rename(Path(folder, f"{batch}.parquet"))
                start = time.perf_counter()
                federation.data_changed("large")
                first = federation.wait("study", until=lambda found, n=wanted: found.n == n)
                published.append(time.perf_counter() - start)
                found = federation.wait("study")
                settled.append(time.perf_counter() - start)
        options = {"broker": url, "evaluate": False, **keys}
        refits = {
            method: lambda method=method: fedlogit.fit(model, sites, method=method, **options)
            for method in methods
        }
        seconds, answers = race(refits, runs=3)
    update, fresh = statistics.median(published), answers["explorer"]
    return {
        "seconds until published": update,
        "seconds until settled": statistics.median(settled),
        "SDs from a refit, as first published": agree("the update", distance(first, fresh), 0.01),
        "SDs from a refit, settled": agree("the settled update", distance(found, fresh), 1e-4),
        **{f"seconds to refit, {method}": value for method, value in seconds.items()},
        **{f"times faster than {method}": value / update for method, value in seconds.items()},
    }
