"""Reading a clean million-row file, against polars alone.

Both end with every column in memory: polars as its own frame, with the types that it infers, and
fedlogit as checked float64 arrays, with categories coded. Times are medians of CPU seconds.
"""

import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from fedlogit.common.studies.design import study_needs
from fedlogit.common.studies.study import Study
from fedlogit.worker.reading.sources import open_source

_LEVELS = {"sex": ["female", "male"], "ward": ["cardiac", "general", "intensive", "surgical"]}


def cohort(rows: int) -> pl.DataFrame:
    """An outcome, two whole numbers, seven measurements and two categories."""
    random = np.random.default_rng(0)
    return pl.DataFrame(
        {
            "y": random.integers(0, 2, rows),
            "age": random.integers(18, 95, rows),
            "pulse": random.integers(40, 160, rows),
            **{f"lab{i}": random.lognormal(1, 1, rows).round(4) for i in range(7)},
            **{name: random.choice(levels, rows) for name, levels in _LEVELS.items()},
        }
    )


def _read(path: Path, study: Study) -> object:
    source, needs = open_source(path), study_needs(study)
    return [batch for part in source.parts() for batch in source.read(part, needs)]


def _seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def measure(rows: int = 1_000_000, repeats: int = 9) -> dict[str, float]:
    frame = cohort(rows)
    variables = {name: {"levels": levels} for name, levels in _LEVELS.items()}
    formula = f"y ~ {' + '.join(frame.columns[1:])}"
    study = Study.model_validate({"formula": formula, "variables": variables})
    figures = {}
    with tempfile.TemporaryDirectory() as folder:
        for form in "csv", "parquet":
            path = Path(folder, f"cohort.{form}")
            getattr(frame, f"write_{form}")(path)
            pair = partial(getattr(pl, f"read_{form}"), path), partial(_read, path, study)
            # In turn, so that other load falls on both alike. The first turn warms up.
            turns = [[_seconds(work) for work in pair] for _ in range(repeats + 1)][1:]
            alone, ours = map(statistics.median, zip(*turns, strict=True))
            figures[f"{form}_polars_seconds"] = alone
            figures[f"{form}_seconds"] = ours
            figures[f"{form}_ratio"] = ours / alone
    return figures
