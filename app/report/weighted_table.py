"""Table 1 of an effect's arms, after propensity weighting."""

from fedlogit.common.studies.effects import WeightedMean
from fedlogit.common.studies.results import StudyResult
from fedlogit.report.content import INDENT, Column, Table
from fedlogit.report.numbers import count, number
from fedlogit.report.table_one import HIDDEN, variable_label, variable_level
from fedlogit.report.wording import Wording


def weighted_table(found: StudyResult, control: str, treated: str) -> Table | None:
    """`control` and `treated` are the arms' headings."""
    if not (found.characteristics and found.effect):
        return None
    words, arms, last = Wording(found.variables), (found.effect.control, found.effect.treated), ""
    rows = [["Effective sample size", *(count(arm.effective_n) for arm in arms)]]
    for each in found.characteristics:
        name, cells = variable_label(each.name, words), [_cell(each.control), _cell(each.treated)]
        if each.level is None:
            is_number = each.control and each.control.sd is not None
            rows.append([f"{name}, {'mean (SD)' if is_number else '%'}", *cells])
        else:
            rows += [[f"{name}, %", "", ""]] * (each.name != last)
            rows.append([INDENT + variable_level(each.name, each.level, words), *cells])
        last = each.name
    note = (
        f"{HIDDEN} Hidden, as it rests on fewer than {found.dropped.below} patients, or would give "
        "such a figure away."
    )
    named = zip(("Characteristic", control, treated), zip(*rows, strict=True), strict=True)
    return Table(
        [Column(heading, cells, numeric=False) for heading, cells in named],
        "Characteristics of the patients, after weighting",
        note * any(HIDDEN in row[1:] for row in rows),
    )


def _cell(own: WeightedMean | None) -> str:
    if own is None:
        return HIDDEN
    if own.sd is None:
        return f"{100 * own.mean:.1f}"
    return f"{number(own.mean, brief=True)} ({number(own.sd, brief=True)})"
