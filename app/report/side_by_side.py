"""Several models in one table, as for a paper's sensitivity analyses."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from fedlogit.common.plans.outcome import PlanOutcome
from fedlogit.common.studies.results import StudyResult
from fedlogit.report import content, inference, naming, treatment_effect
from fedlogit.report.content import INDENT, Column, Table
from fedlogit.report.lateness import lateness
from fedlogit.report.numbers import count, p_value
from fedlogit.report.terms import Terms

#: More models than this do not fit across a page, so each gets a row and not a column.
_MOST_COLUMNS = 4
#: An effect's heading, which may be empty, and its label.
_Key = tuple[str, str]


class _Model(NamedTuple):
    name: str
    outcome: str
    measure: str
    n: str
    #: Each effect with its interval, and its p-value.
    effects: dict[_Key, tuple[str, str]]


def of_plan(outcome: PlanOutcome) -> Iterator[Table]:
    """A table for each set of models that are related by `like` and have the same outcome."""
    groups: dict[tuple[str, str], dict[str, StudyResult]] = {}
    effects: dict[tuple[str, str], dict[str, StudyResult]] = {}
    for name in sorted(outcome.analyses, key=lambda name: bool(outcome.plan.ancestors(name))):
        if (found := outcome.analyses[name].result) and (found.coefficients or found.effect):
            root = [name, *outcome.plan.ancestors(name)][-1]
            label = name + " (later)" * bool(lateness(outcome, name))
            if found.effect:
                effects.setdefault((root, treatment_effect.title(found)), {})[label] = found
            else:
                groups.setdefault((root, naming.subject(found)), {})[label] = found
    yield from (treatment_effect.side_by_side(each) for each in effects.values() if len(each) > 1)
    for models in groups.values():
        if len(models) > 1 and (made := table(models, of_first=True)).rows:
            later = " (later): added or changed after the plan was first submitted."
            yield replace(made, note=made.note + later * any("(" in name for name in models))


def table(results: Mapping[str, StudyResult], *, of_first: bool = False) -> Table:
    """With `of_first`, a table of many models has only the effects that the first one has."""
    models = [_read(name, found) for name, found in results.items()]
    outcomes = list(dict.fromkeys(model.outcome for model in models))
    measures = list(dict.fromkeys(model.measure for model in models))
    intervals = " or ".join(dict.fromkeys(map(content.interval_name, results.values())))
    scale = f"{measures[0].lower()}s" if len(measures) == 1 else "effects"
    title = f"Models side by side: {scale} ({intervals})"
    title += f" for {outcomes[0]}" * (len(outcomes) == 1)
    notes = ["The measures differ, so not all values can be compared."] * (len(measures) > 1)
    notes += dict.fromkeys(filter(None, (Terms(found).note for found in results.values())))
    if len(models) <= _MOST_COLUMNS:
        columns = _across(models, len(outcomes) > 1)
        notes += ["A blank means that the model has no such effect."] * any(
            model.effects.keys() != models[0].effects.keys() for model in models
        )
    else:
        of_first &= bool(models[0].effects)
        columns = _down(models, models[:1] if of_first else models, len(outcomes) > 1)
        notes += [f"The effects shown are those that {models[0].name} has."] * of_first
    return Table(columns, title, " ".join(notes))


def _read(name: str, found: StudyResult) -> _Model:
    terms, effects = Terms(found), {}
    for effect in terms.effects:
        if row := terms.fit.of(effect.weights):
            (value,), (interval,) = content.effects(found, [row], brief=True)
            effects[effect.heading, ", ".join(filter(None, (effect.label, effect.per)))] = (
                f"{value} ({interval})" if interval else value,
                p_value(row.p_value, brief=True) * inference.has_tests(found),
            )
    measure = (inference.ratio_name(found) or "difference").capitalize()
    n = inference.about(found) + count(found.total_weight or found.n)
    return _Model(name, naming.subject(found), measure, n, effects)


def _across(models: list[_Model], with_outcome: bool) -> list[Column]:
    rows = [["Outcome", *(model.outcome for model in models)]] * with_outcome
    rows.append(["Measure", *(model.measure for model in models)])
    rows.append(["Records", *(model.n for model in models)])
    # A heading stands once, even where it is another model's whole effect.
    groups: dict[str, dict[_Key, None]] = {}
    for key in (key for model in models for key in model.effects):
        groups.setdefault(key[0] or key[1], {})[key] = None
    for heading, keys in groups.items():
        for key in dict.fromkeys([("", heading), *keys]):
            cells = (model.effects.get(key, ("", ""))[0] for model in models)
            rows.append([INDENT * bool(key[0]) + key[1], *cells])
    labels, *cells_of = zip(*rows, strict=True)
    own = (Column(model.name, cells) for model, cells in zip(models, cells_of, strict=True))
    return [Column("Predictor", labels, numeric=False), *own]


def _down(models: list[_Model], leading: list[_Model], with_outcome: bool) -> list[Column]:
    rows: list[list[str]] = []
    wanted = dict.fromkeys(key for model in leading for key in model.effects)
    for heading, label in wanted:
        if heading and ("", heading) in wanted:
            continue  # It is listed under the effect that it is a part of.
        rows.append([f"{heading}: {label}" if heading else label, *[""] * 5])
        for model in models:
            for key, cells in model.effects.items():
                within = not heading and key[0] == label
                if within or key == (heading, label):
                    name = INDENT + model.name + f", {key[1]}" * within
                    outcome = model.outcome * with_outcome
                    rows.append([name, outcome, model.n, model.measure, *cells])
    headings = (
        "Effect and analysis",
        "Outcome",
        "Records",
        "Measure",
        "Estimate (95% interval)",
        "p",
    )
    return [
        Column(heading, [row[i] for row in rows], numeric=i in (2, 4, 5))
        for i, heading in enumerate(headings)
    ]
