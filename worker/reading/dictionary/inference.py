"""Completing a study's dictionary from the data, for a caller who owns all of it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Literal

import numpy as np
import polars as pl

from fedlogit.common.base.spelling import fold
from fedlogit.common.formulas.dictionary import Need, Variable
from fedlogit.common.models.base import get_family
from fedlogit.common.studies import cohort
from fedlogit.common.studies.design import lists_outcome, study_needs
from fedlogit.common.studies.row_choice import select
from fedlogit.common.studies.study import Study
from fedlogit.common.studies.subgroups import FLAG_LEVELS
from fedlogit.worker.reading.coding.levels import Vocabulary
from fedlogit.worker.reading.coding.value_counts import ValueCounts
from fedlogit.worker.reading.dataset import Dataset, as_dataset
from fedlogit.worker.reading.dictionary.agreement import Column, agreed_labels, scale_doubts
from fedlogit.worker.reading.dictionary.naming import one_level, outcome_levels, predictor_levels
from fedlogit.worker.reading.tables.place import Place
from fedlogit.worker.reading.tables.settings import DataSettings
from fedlogit.worker.reading.tables.source import Source
from fedlogit.worker.reading.tables.spelling import (
    listed,
    looks_numeric,
    section,
    shown,
    toml_string,
    truth,
)
from fedlogit.worker.reading.tables.table import distinct, is_text

Part = tuple[Dataset, str]
#: By a column and the sites that were compared.
Doubts = dict[tuple[Need, tuple[str, ...]], list[str]]


def infer_variables(
    sources: Mapping[str, Source],
    study: Study,
    *,
    alone: bool = True,
    doubts: Doubts | None = None,
) -> tuple[dict[str, Variable], list[str]]:
    """The study's variables with levels for every category, and warnings about what was assumed.

    Unless it is `alone`, other studies read the same sources, so it must not change how they read.
    Such studies can share `doubts`, so that each column's scale is examined once.
    """
    doubts = {} if doubts is None else doubts
    parsed = study.parsed
    parts = [(as_dataset(source), part) for source in sources.values() for part in source.parts()]
    for dataset, _ in parts:
        dataset.left_out.clear()
    categorical = cohort.categorical(study)
    grouping = {*cohort.grouping_columns(study)} - {*categorical, *parsed.numeric}
    needs = _needs(study, [*categorical, *grouping])
    open_needs = [
        need
        for need in needs
        if not need.variable.levels
        and need.kind not in ("weight", "risk", "id", "date")
        and not (need.kind == "numeric" and must_be_numeric(need, study))
    ]
    places = _places(sources, needs)
    unsettled = _unsettled(places, open_needs)
    counters = _tallies(parts, needs, unsettled)
    warnings: list[str] = []
    found: dict[str, Need] = {}
    for need in unsettled:
        own = counters[need.name]
        if need.kind == "binary":
            levels = outcome_levels(need, own)
        else:
            levels = predictor_levels(need, own, warnings)
        if need.name in grouping and levels == FLAG_LEVELS:  # its coefficient keeps its name
            needs[needs.index(need)] = replace(need, kind="numeric")
        elif levels:
            if need.name in grouping & {*parsed.predictors} and not study.describe:
                warnings += _as_categories(need.name, levels)
            found[need.name] = _with_levels(need, levels)
            if not "".join(levels).isascii():
                warnings += filter(None, (t.place.table.encoding_note().strip() for t in own))
    for name, need in found.items():
        if need.kind == "binary" and need.variable.event is None:
            other, event = need.variable.levels or ()
            found[name] = replace(need, variable=need.variable.model_copy(update={"event": event}))
            if (truth(other), truth(event)) != (0, 1):
                warnings.append(
                    f"`{name}`: {shown(event)} was taken as the event and {shown(other)} as its "
                    f"absence. To choose, put `event = {toml_string(event)}`, or the other, under "
                    f"{section(name)} in a study file."
                )
    completed = [found.get(need.name, need) for need in needs]
    subjects = {factor.subject for factor in parsed.factors if not study.describe}
    subjects |= {factor.subject for factor in study.subgroup_factors}
    if (family := get_family(study.family)).classes:
        subjects.add(parsed.outcome.name)
    columned = [need for need in found.values() if need.name in subjects]
    for name, levels in _used_levels(parts, completed, columned, study).items():
        if unused := [v for v in found[name].variable.levels or () if v not in levels]:
            if len(levels) == 1:
                raise one_level(name, levels[0])
            if not study.include:
                warnings.append(f"`{name}`: left out {listed(unused)}, found only in dropped rows.")
            if study.include or not alone:  # the flow counts their rows, which are not missing
                found[name] = replace(
                    found[name], variable=cohort.excluding(found[name].variable, levels)
                )
                continue
            found[name] = _with_levels(found[name], levels)
            for dataset, _ in parts:
                dataset.left_out[name] = tuple(unused)
    for need in (found.get(need.name, need) for need in needs):
        columns = places[need.name]
        if (key := (need, tuple(sources))) not in doubts:
            doubts[key] = list(scale_doubts(need, columns))
        warnings += doubts[key]
        if labels := agreed_labels(need, columns, warnings):
            labelled = need.variable.model_copy(update={"labels": labels})
            found[need.name] = replace(need, variable=labelled)
    if family.ordered and (outcome := found.get(parsed.outcome.name)):
        declared = outcome.name in study.variables and study.variables[outcome.name].levels
        if not (declared or all(map(looks_numeric, outcome.variable.levels or ()))):
            warnings.append(
                f"`{outcome.name}`: the levels were taken in the order "
                f"{' < '.join(outcome.variable.levels or ())}. For another, give `levels` under "
                f"{section(outcome.name)} in a study file."
            )
    variables = {**study.variables, **{name: need.variable for name, need in found.items()}}
    return variables, list(dict.fromkeys(warnings))


def _as_categories(name: str, levels: Sequence[str]) -> list[str]:
    """Without the subgroups, a column of numbers would have had one slope."""
    said = f"`{name}` makes subgroups, so the model too takes its numbers as categories."
    return [said] * (len(levels) > 2 and all(map(looks_numeric, levels)))


def _needs(study: Study, categorical: Sequence[str]) -> list[Need]:
    return [
        replace(need, kind="categorical") if need.name in categorical else need
        for need in study_needs(study)
    ]


def must_be_numeric(need: Need, study: Study) -> bool:
    parsed = study.parsed
    names = {*parsed.numeric, *(() if lists_outcome(study) else parsed.outcome.variables)}
    if study.extend and study.extend.risk_column:
        names.add(study.extend.risk_column)
    # A given model has one coefficient for each variable that it has no levels for.
    if model := study.validation or (study.extend and study.extend.external):
        terms = [fold(row.term).replace("`", "") for row in model.coefficients]
        levelled = any(f":{fold(need.name)}[" in f":{term}" for term in terms)
        names.update(() if levelled else model.parsed.predictors)
    return need.name in names or need.variable.range is not None


def _with_levels(need: Need, levels: tuple[str, ...]) -> Need:
    kind: Literal["binary", "categorical"] = "binary" if need.kind == "binary" else "categorical"
    variable = need.variable.model_copy(update={"levels": levels})
    return Need(need.name, kind, variable, imputed=need.imputed)


def _places(sources: Mapping[str, Source], needs: Sequence[Need]) -> dict[str, list[Column]]:
    places: dict[str, list[Column]] = {need.name: [] for need in needs}
    for site, source in sources.items():
        dataset = as_dataset(source)
        for part in dataset.parts():
            with dataset.table(part, needs) as table:
                for need in dataset.present(table, needs):
                    places[need.name].append(
                        Column(site, dataset.place(table, need), dataset.settings)
                    )
    return places


def _unsettled(places: Mapping[str, list[Column]], asked: Sequence[Need]) -> list[Need]:
    """Those that must be read in full. The others begin as numbers, and are held to that."""
    seen: dict[str, set[str]] = {need.name: set() for need in asked}
    for need in asked:
        for _, place, settings in places[need.name]:
            seen[need.name] |= _first_values(place, need, settings)
    return [
        need
        for need in asked
        if need.kind == "categorical"
        or (need.kind == "numeric" and seen[need.name] != {"number"})
        # Ones alone may be the start of an outcome that is coded 1/2.
        or (need.kind == "binary" and seen[need.name] not in ({"no"}, {"no", "yes"}))
        or (need.kind == "binary" and need.variable.event is not None)
    ]


def _first_values(place: Place, need: Need, settings: DataSettings) -> set[str]:
    """Which of number, no, yes and other the column begins with."""
    cells = place.checked(place.table.sample(place.index))
    cells = cells if isinstance(cells, pl.Series) else pl.Series(cells)
    labels = place.labels
    if labels or cells.dtype in (pl.Enum, pl.Categorical):
        return {"other"}
    if need.kind == "numeric" and not settings.variable(need.name).codes:
        numbers = cells.cast(pl.Float64, strict=False).is_finite().sum() if is_text(cells) else 0
        # A count such as 0, 1, 2, 3+ is categories.
        plain = numbers * 2 > len(cells) and not cells.str.contains("[+>≥]|more").any()
        if plain or not (is_text(cells) or cells.dtype == pl.Null):
            return {"number"}
    words = Vocabulary(need, settings, labels)
    texts = filter(None, (words.translate(text, labelled=False) for text in distinct(cells)[0]))
    if need.kind == "binary":
        return {{0: "no", 1: "yes", None: "other"}[truth(text)] for text in texts}
    return {"number" if looks_numeric(text) else "other" for text in texts}


def _used_levels(
    parts: Sequence[Part], needs: Sequence[Need], inferred: Sequence[Need], study: Study
) -> dict[str, tuple[str, ...]]:
    """A level that only incomplete rows have would give a column of zeros."""
    levels = {n.name: n.variable.levels or () for n in inferred if n.kind == "categorical"}
    used = {name: np.zeros(len(own), bool) for name, own in levels.items()}
    study = study.model_copy(update={"variables": {need.name: need.variable for need in needs}})
    for dataset, part in parts:
        if all(seen.all() for seen in used.values()):
            break
        for batch in dataset.batches(part, needs, keep=True):
            complete = select(batch.columns, len(batch.columns[needs[0].name]), study).kept
            for name, seen in used.items():
                values = batch.columns[name][complete]
                seen[values[~np.isnan(values)].astype(np.intp)] = True
            if all(seen.all() for seen in used.values()):
                break
    return {name: tuple(compress(levels[name], seen)) for name, seen in used.items() if seen.any()}


def _tallies(
    parts: Sequence[Part], needs: Sequence[Need], unsettled: Sequence[Need]
) -> dict[str, list[ValueCounts]]:
    counters: dict[str, list[ValueCounts]] = {need.name: [] for need in unsettled}
    as_text = [replace(n, kind="categorical") if n.name in counters else n for n in needs]
    for dataset, part in parts if unsettled else ():
        with dataset.table(part, needs) as table:
            present = dataset.present(table, unsettled)
            own = [ValueCounts(dataset.place(table, n), n, dataset.settings) for n in present]
            # Where parsing is the cost, all of it is done now and kept for the fit.
            wanted = present if table.cheap else dataset.present(table, as_text)
            for chunk in dataset.chunks(part, table, wanted, keep=True):
                for counter in own:
                    counter.add(chunk)
                if all(counter.overflowed for counter in own):
                    break
        for need, counter in zip(present, own, strict=True):
            counters[need.name].append(counter)
    return counters
