"""The flow of counts, as the boxes of a chart."""

from typing import NamedTuple

from fedlogit.common.studies.cohort import ALL_ROWS, COMPLETE, IN_A_GROUP, WITH_OUTCOME
from fedlogit.common.studies.results import StudyResult
from fedlogit.report import content, inference, naming, table_one
from fedlogit.report.numbers import count
from fedlogit.report.wording import Wording

#: What remains after a step that is no condition, and why the rest do not.
_STEPS = {
    ALL_ROWS: ("All records", ""),
    COMPLETE: ("Complete records", "a missing value"),
    IN_A_GROUP: ("In one of the groups", "in no group"),
    WITH_OUTCOME: ("With a known outcome", "no outcome"),
}


class Box(NamedTuple):
    step: str
    n: str
    #: What was left out on the way here, and any details of it.
    left_out: list[str]


def boxes(found: StudyResult) -> list[Box]:
    if len(found.flow) < 2:
        return []
    words, drawn, last = Wording(found.variables), [], None
    reasons: list[str] = []
    about = inference.about(found)
    for step in found.flow:
        name, reason = _STEPS.get(step.step, ("", "not eligible"))
        name = name or naming.condition(found, step.step)
        if step.step == COMPLETE and found.imputation:
            name, reason = "Analysed", "a missing value that was not imputed"
        reasons += filter(None, [reason])
        left_out = []
        if step.n is not None:
            if reasons:
                number = "" if last is None else f"{about}{count(last - step.n)} "
                left_out = [f"{number}left out: {', or '.join(dict.fromkeys(reasons))}"]
            last, reasons = step.n, []
        if step.step == COMPLETE and left_out:
            gaps = found.dropped.by_variable.items()
            left_out += [f"{words.label(k)}: {content.hidden_count(found, n)}" for k, n in gaps]
        drawn.append(Box(name, "hidden" if step.n is None else about + count(step.n), left_out))
    return drawn


def outcomes(found: StudyResult) -> list[tuple[str, str]]:
    """The last box, split. Weighted events would not add up to its rows."""
    about = inference.about(found)
    if found.description and (found.description.by or found.description.weights):
        groups = {} if found.description.weights else table_one.columns_of(found)
        return [(name, count(group.n)) for name, group in groups.items() if len(groups) <= 4]
    if found.description:
        groups = found.description.by_outcome
        sizes = {naming.outcome_class(found, level): group.n for level, group in groups.items()}
        if sizes and (unknown := found.n - sum(sizes.values())) > bool(found.privacy):  # rounding
            sizes["Outcome unknown"] = unknown
        return [(name, about + count(n)) for name, n in sizes.items()]
    if found.events is None or found.total_weight:
        return []
    without = about + count(found.n - found.events)
    return [("Without the event", without), ("With the event", about + count(found.events))]
