"""Table 1 and the flow, in the words and digits of a manuscript."""

import math
import re
from collections.abc import Iterator, Sequence

from fedlogit.common.studies.description import Group, Summary
from fedlogit.common.studies.results import StudyResult
from fedlogit.report import inference, naming
from fedlogit.report.content import INDENT, Column, Table
from fedlogit.report.numbers import count, fixed, p_value
from fedlogit.report.wording import Wording, in_words, is_yes_or_no

HIDDEN = "*"
TESTS = (
    "The p-values are from Pearson's chi-squared test for categories, with no continuity "
    "correction, and from Welch's test for means."
)
_SMD = "SMD is the largest absolute standardised difference between two groups."


def flow(found: StudyResult) -> Table | None:
    """None without conditions, where the line on rows says it all."""
    if not found.include:
        return None
    counts = [step.n for step in found.flow]
    left_out, last = [], None
    for n in counts:
        left_out.append("" if n is None or last is None else count(last - n))
        last = last if n is None else n
    note = (
        f"{HIDDEN} Hidden, as it could single out a few patients. "
        "The next count of rows left out includes this step's."
    )
    columns = [
        Column(
            "Flow",
            [found.condition_labels.get(step.step, step.step) for step in found.flow],
            numeric=False,
        ),
        Column("Rows", [HIDDEN if n is None else count(n) for n in counts]),
        Column("Left out", left_out),
    ]
    notes = [note] * (None in counts) + ["These counts have noise."] * bool(found.privacy)
    return Table(columns, note=" ".join(notes))


def columns_of(found: StudyResult) -> dict[str, Group]:
    """Those after the overall one, by their headings."""
    table, words = found.description, Wording(found.variables)
    assert table is not None
    if not table.by:
        return {naming.outcome_class(found, k): own for k, own in table.by_outcome.items()}
    name = variable_label(table.by, words)
    labels: dict[str, Group] = {}
    for level, group in table.by_group.items():
        label = variable_level(table.by, level, words)
        if is_yes_or_no(label) and f"{name}: {label}" not in labels:
            labels[f"{name}: {label}"] = group
            continue
        bare = not label[:1].isalpha() or label in ("Overall", "SMD", "p", *labels)
        labels[f"{name}: {level}" if bare else label] = group
    return labels


def table_one(found: StudyResult) -> Table:
    table = found.description
    assert table is not None
    words = Wording(found.variables)
    groups: dict[str, Group] = {"Overall": table}
    groups |= columns_of(found)
    rows: list[Sequence[str]] = [["n", *(count(group.n) for group in groups.values()), "", ""]]
    for i, overall in enumerate(table.variables):
        difference = fixed(table.standardised_differences.get(overall.name), 3)
        test = p_value(table.p_values.get(overall.name), brief=True)
        own = [group.variables[i] for group in groups.values()]
        # With noise, no count is seen to be 0.
        for line in _lines(own, words, overall.missing not in ((None,) if found.privacy else (0,))):
            rows.append([*line, difference, test])
            difference = test = ""
    notes = [
        "Percentages are of the rows with a value.",
        "SMD is the absolute standardised difference between the outcomes."
        * bool(table.by_outcome),
        _SMD * (len(table.by_group) > 1),
        TESTS * bool(table.p_values),
        f"Each row counts as often as {table.weights} says." * bool(table.weights),
    ]
    why = (
        f"Hidden, as it rests on fewer than {table.hidden_below} patients, or on too few for a "
        "mean or a quartile, or would give such a figure away."
    )
    if found.privacy:
        why = "Left out, as the noise would swamp it."
        notes.append(
            f"Every figure has noise ({inference.guarantee(found)}), so counts need not add up, "
            f"and under {table.hidden_below} missing values go unseen."
        )
    reasons: dict[str, list[str]] = {}
    for each in (each for each in table.variables if each.hidden):
        reasons.setdefault(each.hidden, []).append(variable_label(each.name, words))
    if reasons:
        why = " ".join(["Hidden.", *(f"{', '.join(own)}: {said}" for said, own in reasons.items())])
    if any(HIDDEN in cell for row in rows for cell in row[1:]):
        notes.append(f"{HIDDEN} {why}")
    cells = zip(["Characteristic", *groups, "SMD", "p"], zip(*rows, strict=True), strict=True)
    columns = [Column(head, own, numeric=head in ("SMD", "p")) for head, own in cells]
    return Table(columns, note=" ".join(filter(None, notes)))


def _lines(groups: Sequence[Summary], words: Wording, has_gaps: bool) -> Iterator[list[str]]:
    first = groups[0]
    name = variable_label(first.name, words)
    if first.levels and first.numeric:
        yield [f"{name}, n (%)", *(_share(group, 1) for group in groups)]
    elif first.levels:
        yield [f"{name}, n (%)", *[""] * len(groups)]
        for i, level in enumerate(first.levels):
            yield [
                INDENT + variable_level(first.name, level.level, words),
                *(_share(group, i) for group in groups),
            ]
    else:
        decimals = max(2 - math.floor(math.log10(2 * first.sd)), 0) if first.sd else 1
        decimals -= decimals == 2 and (first.sd or 0) >= 3

        def shown(value: float | None) -> str:
            return HIDDEN if value is None else fixed(value, decimals)

        means = (f"{shown(g.mean)} ({shown(g.sd)})" for g in groups)
        yield [f"{name}, mean (SD)", *means]
        medians = (f"{shown(g.median)} ({shown(g.q1)} to {shown(g.q3)})" for g in groups)
        yield [f"{INDENT}median (IQR)", *medians]
    if has_gaps:
        gaps = (HIDDEN if group.missing is None else count(group.missing) for group in groups)
        yield [f"{INDENT}missing, n", *gaps]


def variable_label(name: str, words: Wording) -> str:
    label = words.with_unit(_column(name))
    return in_words(name[2:-1], words) if label == name and name.startswith("I(") else label


def variable_level(name: str, level: str, words: Wording) -> str:
    return words.level(_column(name), level)


def _column(name: str) -> str:
    """`cp` for factor(cp), and `age` for the bands of cut(age, ...)."""
    called = re.fullmatch(r"(?:C|factor|as\.factor|cut)\((\w+)(?:,.*)?\)", name)
    return called[1] if called else name


def _share(group: Summary, level: int) -> str:
    """With a hidden level, the rows with a value are unknown, and so is a percentage."""
    counts = [each.n for each in group.levels]
    if (n := counts[level]) is None:
        return HIDDEN
    total = 0 if None in counts else sum(filter(None, counts))
    return f"{count(n)} ({100 * n / total:.1f})" if total else count(n)
