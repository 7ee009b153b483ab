"""A hundred new rows at a million-row site, against fitting again, over RabbitMQ."""

import statistics
import tempfile
import time
from pathlib import Path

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


def measure() -> Figures:
    """Each batch is a new file in the site's folder. The clock starts when the site looks."""
    model, published, settled = formula(50), [], []
    with tempfile.TemporaryDirectory() as folder, Node() as node:
        url = node.start().url
        cohort(1_000_000, 50).write_parquet(Path(folder, "first.parquet"))
        sites: dict[str, str | pl.DataFrame] = {"large": folder}
        sites |= {f"small{seed}": cohort(1000, 50, seed) for seed in (1, 2)}
        sources = {name: open_source(data) for name, data in sites.items()}
        with LocalFederation(sources, policy=Policy(), broker=Broker.parse(url)) as federation:
            found = federation.run(Study(formula=model, method="explorer", evaluate=False))
            for batch in range(7):
                wanted, draft = found.n + 100, Path(folder, ".draft")
                cohort(100, 50, 10 + batch).write_parquet(draft)
                draft.rename(Path(folder, f"{batch}.parquet"))
                start = time.perf_counter()
                federation.data_changed("large")
                first = federation.wait("study", until=lambda found, n=wanted: found.n == n)
                published.append(time.perf_counter() - start)
                found = federation.wait("study")
                settled.append(time.perf_counter() - start)
        options = {"broker": url, "evaluate": False}
        refits = {
            method: lambda method=method: fedlogit.fit(model, sites, method=method, **options)
            for method in ("explorer", "glore")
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
