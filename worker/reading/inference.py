"""Completing a study's dictionary from the data, for a caller who owns all of it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from fedlogit.common import formula
from fedlogit.common.design import study_needs
from fedlogit.common.dictionary import Need, Variable
from fedlogit.common.study import Study
from fedlogit.worker.reading.dataset import Dataset, as_dataset
from fedlogit.worker.reading.levels import Vocabulary
from fedlogit.worker.reading.naming import outcome_levels, predictor_levels
from fedlogit.worker.reading.source import Source
from fedlogit.worker.reading.spelling import listed, looks_numeric, shown, truth
from fedlogit.worker.reading.table import Table, as_series, distinct, is_text
from fedlogit.worker.reading.tally import Tally, pooled

Part = tuple[Dataset, str]


def infer_variables(
    sources: Mapping[str, Source], study: Study
) -> tuple[dict[str, Variable], list[str]]:
    """The study's variables with levels for every category, and warnings about what was assumed."""
    parsed = formula.parse(study.formula)
    parts = [(as_dataset(source), part) for source in sources.values() for part in source.parts()]
    needs = _needs(study, parsed.categorical)
    open_needs = [
        need
        for need in needs
        if not need.variable.levels
        and need.kind not in ("weight", "risk")
        and not (need.kind == "numeric" and (need.variable.range or need.name in parsed.numeric))
        and not (need.kind == "numeric" and _must_be_numeric(need.name, study))
    ]
    unsettled = _unsettled(parts, needs, open_needs)
    tallies = _tallies(parts, needs, unsettled)
    warnings: list[str] = []
    found: dict[str, Need] = {}
    for need in unsettled:
        own = tallies[need.name]
        if need.kind == "binary":
            levels = outcome_levels(need, own)
        else:
            levels = predictor_levels(need, own, warnings)
        if levels:
            found[need.name] = _with_levels(need, levels)
            if not "".join(levels).isascii():
                warnings += filter(None, (t.place.table.encoding_note().strip() for t in own))
    for name, need in found.items():
        if need.kind == "binary" and need.variable.event is None:
            other, event = need.variable.levels or ()
            found[name] = replace(need, variable=need.variable.model_copy(update={"event": event}))
            warnings.append(
                f"`{name}`: {shown(event)} was taken as the event and {shown(other)} as its "
                f"absence. To choose, set `event` under [variables.{name}] in a study file."
            )
    completed = [found.get(need.name, need) for need in needs]
    for name, levels in _used_levels(parts, completed, list(found.values())).items():
        if unused := [v for v in found[name].variable.levels or () if v not in levels]:
            warnings.append(f"`{name}`: left out {listed(unused)}, found only in dropped rows.")
            found[name] = _with_levels(found[name], levels)
    variables = {**study.variables, **{name: need.variable for name, need in found.items()}}
    return variables, list(dict.fromkeys(warnings))


def _tallies(
    parts: Sequence[Part], needs: Sequence[Need], unsettled: Sequence[Need]
) -> dict[str, list[Tally]]:
    tallies: dict[str, list[Tally]] = {need.name: [] for need in unsettled}
    as_text = [replace(n, kind="categorical") if n.name in tallies else n for n in needs]
    for dataset, part in parts if unsettled else ():
        with dataset.table(part, needs) as table:
            own = [Tally(dataset.place(table, n), n, dataset.settings) for n in unsettled]
            # Where parsing is the cost, all of it is done now and kept for the fit.
            wanted = unsettled if table.cheap else as_text
            for chunk in dataset.chunks(part, table, wanted, keep=True):
                for tally in own:
                    tally.add(chunk)
                if all(tally.overflowed for tally in own):
                    break
        for need, tally in zip(unsettled, own, strict=True):
            tallies[need.name].append(tally)
    return tallies
