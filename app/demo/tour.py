"""A plan, a live model and an extended model, on the simulated hospitals."""

import sys
import tempfile
import tomllib
from pathlib import Path

import numpy as np
import polars as pl

from fedlogit import api
from fedlogit.common.base.schema import Floats
from fedlogit.common.intake.loading import load_study
from fedlogit.common.stats.logistic import expit
from fedlogit.common.studies.results import StudyResult
from fedlogit.common.transport.address import Broker
from fedlogit.coordinator.explorer.sites import Timeouts
from fedlogit.demo import records
from fedlogit.local.federation import LocalFederation
from fedlogit.results.files import write_whole
from fedlogit.results.result import Result
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.reading.sources import open_source

#: Short, so that the demo need not wait long for the site that it sends away.
_TIMEOUTS = Timeouts(batch=0.2, settle=0.6, working=30)


def run(broker: str | None) -> None:
    if broker is not None:
        Broker.parse(broker)
    frames = records.hospitals()
    sizes = ", ".join(f"{name} ({frame.height:,})" for name, frame in frames.items())
    print(f"Heart-attack admissions at three hospitals: {sizes}.")
    print(
        "Every record is simulated. Each hospital has its own worker, and sends only masked sums."
    )
    _plan(frames, broker)
    with tempfile.TemporaryDirectory() as folder:
        _explorer(frames, Path(folder), broker)
    _extension(broker)
    print("\nNext, try it on files:\n    fedlogit demo --write data")
    print("    fedlogit run data/plan.toml data/*.csv --report paper.docx")


def _heading(text: str) -> None:
    print(f"\n{text}\n{'=' * len(text)}", flush=True)


def _progress(stage: str) -> None:
    print(f"  {stage}", file=sys.stderr, flush=True)


def _pooled_fit(rows: pl.DataFrame) -> Floats:
    """Plain Newton on all rows in one place, which a real federation could not do."""
    male, killip = pl.col("sex") == "male", pl.col("killip")
    columns = [pl.lit(1), pl.col("age"), male, pl.col("systolic"), killip == "II", killip == "III"]
    named = (c.cast(float).alias(str(j)) for j, c in enumerate([*columns, pl.col("diabetes")]))
    x, y = rows.select(named).to_numpy(), rows["died"].to_numpy()
    beta = np.zeros(x.shape[1])
    for _ in range(15):
        mu = expit(x @ beta)
        beta += np.linalg.solve((x.T * mu * (1 - mu)) @ x, x.T @ (y - mu))
    return beta


def _plan(frames: dict[str, pl.DataFrame], broker: str | None) -> None:
    _heading("1. A plan: a paper's analyses, which each hospital approves once")
    print(records.PLAN, flush=True)
    plan = tomllib.loads(records.PLAN)
    paper = api.run(plan, frames, policy={"format": 3}, broker=broker, progress=_progress)
    result = paper["primary"]
    print(f"The {len(paper)} analyses took {paper.exchanges} exchanges together.\n")
    print(paper["table1"], paper.side_by_side("primary", "over_65"), sep="\n\n")
    table = result.to_frame()
    gaps = (table["estimate"] - _pooled_fit(pl.concat(frames.values()))) / table["std_error"]
    gap = f"{np.abs(gaps).max():.0e} standard errors"
    print(f"\nThe primary model (GLORE) and a fit to the pooled rows differ by at most {gap}.")


def _explorer(frames: dict[str, pl.DataFrame], folder: Path, broker: str | None) -> None:
    _heading("2. EXPLORER: learning while a hospital is away")
    records.write(folder)
    study = load_study(folder / "study.toml")
    study = study.model_copy(update={"method": "explorer", "evaluate": False})
    sources = {name: open_source(folder / f"{name}.csv") for name in frames}
    rows = dict(frames)

    def admit(name: str, count: int) -> None:
        new = records.patients(count, records.HOSPITALS[name][1], seed=count)
        rows[name] = pl.concat([rows[name], new])
        write_whole(folder / f"{name}.csv", rows[name].write_csv())

    def follow(event: str, river: str) -> None:
        def reached(found: StudyResult) -> bool:
            states = {each.site: each.state for each in Result(found).posterior.sites}
            total = sum(frame.height for frame in rows.values())
            return found.converged and (found.n, states["river"]) == (total, river)

        _show(event, federation.wait(study.name, until=reached))

    address = None if broker is None else Broker.parse(broker)
    with LocalFederation(
        sources, policy=Policy(), broker=address, timeouts=_TIMEOUTS
    ) as federation:
        federation.run(study)
        follow("All three hospitals are online.", "current")
        federation.stop_site("river")
        admit("north", 400)
        follow("River drops out, and North admits 400 patients.", "away")
        admit("river", 700)
        federation.start_site("river")
        follow("River returns with 700 new patients.", "current")


def _show(event: str, found: StudyResult) -> None:
    assert found.posterior is not None
    row = next(row for row in found.coefficients if row.term == "diabetes")
    interval = f"{row.odds_ratio_low:.2f} to {row.odds_ratio_high:.2f}"
    print(event)
    print(f"  version {found.posterior.version}, {found.n:,} patients", end="; ")
    print(f"odds ratio of diabetes {row.odds_ratio:.2f} ({interval})")
    print("  " + ", ".join(f"{s.site}: {s.state}" for s in found.posterior.sites), flush=True)


def _extension(broker: str | None) -> None:
    _heading("3. The synthetic data method: adding troponin to a published model")
    published = api.fit(records.FORMULA, [records.patients(20_000, 64, seed=9)], evaluate=False)
    print("A study of 20,000 has published that same model. 150 patients at each hospital have had")
    print("their troponin measured.\n")
    measured = {name: frame[:150] for name, frame in records.hospitals().items()}
    formula = f"{records.FORMULA} + log(troponin)"
    print(api.extend(formula, measured, external=published, replicates=10, broker=broker))
