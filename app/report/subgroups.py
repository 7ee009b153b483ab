"""Subgroups: their table, their forest plot, and what the methods say of them."""

from collections.abc import Iterator
from functools import partial
from math import log
from typing import NamedTuple

from fedlogit.common.studies.results import Coefficient, StudyResult
from fedlogit.common.studies.subgroups import SubgroupLevel
from fedlogit.report import content, inference
from fedlogit.report.content import INDENT, Column, Table
from fedlogit.report.numbers import count, p_value
from fedlogit.report.table_one import HIDDEN, variable_label, variable_level
from fedlogit.report.wording import Wording, is_yes_or_no


class Line(NamedTuple):
    label: str
    arms: tuple[str, ...] = ("", "")
    value: str = ""
    interaction: str = ""
    #: On the scale of the coefficients. None for a heading, and where the fit failed.
    effect: Coefficient | None = None


def measure(found: StudyResult) -> str:
    return (inference.ratio_name(found) or "difference").capitalize()


def arm_names(found: StudyResult) -> list[str]:
    words, name = Wording(found.variables), found.treatment or ""
    levels = (words.level(name, arm.level) for arm in found.subgroups[0].levels[0].arms)
    return [
        f"{words.label(name)} = {own}" if own.isdigit() or is_yes_or_no(own) else own
        for own in levels
    ]


def cells(found: StudyResult) -> str:
    return "patients" if found.family == "gaussian" else "events / patients"


def lines(found: StudyResult) -> list[Line]:
    words, name = Wording(found.variables), found.treatment
    own = f"{name}[", f"C({name}", f"factor({name}", f"as.factor({name}", f"relevel({name}"
    overall = [row for row in found.coefficients if row.term == name or row.term.startswith(own)]
    rows = []
    for group in found.subgroups:
        test = p_value(group.interaction_p, brief=True)
        rows.append(Line(variable_label(group.variable, words), interaction=test))
        for level in group.levels:
            arms = tuple(_arm(found, arm.events, arm.n) for arm in level.arms)
            label = INDENT + variable_level(group.variable, level.level, words)
            effect = _effect(found, level)
            rows.append(Line(label, arms, _value(found, effect), "", effect))
    return rows + [Line("Overall", value=_value(found, row), effect=row) for row in overall[:1]]


def _arm(found: StudyResult, events: int | None, n: int) -> str:
    if found.family == "gaussian":
        return count(n)
    return f"{HIDDEN if events is None else count(events)} / {count(n)}"


def _effect(found: StudyResult, level: SubgroupLevel) -> Coefficient | None:
    if level.coefficient is None:
        return None
    low, high = level.conf_low, level.conf_high
    if inference.ratio_name(found):
        low, high = (log(low), 2 * level.coefficient - log(low)) if low else (None, None)
    return Coefficient(term=level.level, estimate=level.coefficient, conf_low=low, conf_high=high)


def _value(found: StudyResult, row: Coefficient | None) -> str:
    if row is None:
        return "not estimable"
    (value,), (interval,) = content.effects(found, [row], brief=True)
    return f"{value} ({interval})" if interval else value


def note(found: StudyResult) -> str:
    hidden = [f"{HIDDEN} {why}" for why in {group.hidden for group in found.subgroups} if why]
    said = f"The arms show {cells(found)}. Each variable has a model of its own, on the rows that "
    return " ".join([f"{said}have a value of it.", *hidden])


def table(found: StudyResult) -> Table | None:
    if not found.subgroups:
        return None
    rows, arms = lines(found), arm_names(found)
    columns = [
        Column("Subgroup", [row.label for row in rows], numeric=False),
        *(Column(arms[i], [row.arms[i] for row in rows]) for i in (1, 0)),
        Column(f"{measure(found)} (95% CI)", [row.value for row in rows], numeric=False),
        Column("p for interaction", [row.interaction for row in rows]),
    ]
    return Table(
        columns, f"{measure(found)}s by subgroup, {arms[1]} against {arms[0]}", note(found)
    )


def methods(found: StudyResult) -> Iterator[str]:
    if found.subgroups:
        label = partial(variable_label, words=Wording(found.variables))
        names = ", ".join(label(group.variable) for group in found.subgroups)
        yield (
            f"For each subgroup variable ({names}), the model was fitted again with the variable "
            "and its interaction with the treatment, which was assessed by a Wald test with no "
            "allowance for multiple testing."
        )
